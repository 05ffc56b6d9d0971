"""How often the quick calibration rejects, for simulated columns unrelated to the response."""

import numpy as np
import pandas as pd

import smfi

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for n_observed in (20, 45):
        noise = rng.normal(size=(83, 300))
        noise[rng.random(noise.shape).argsort(axis=0) >= n_observed] = np.nan
        data = pd.DataFrame(noise).add_prefix("c").assign(y=rng.normal(size=83))
        options = {"method": "empirical", "calibration": "chi2"}
        pvalues = smfi.screen("y ~ {}", data, data.columns[:-1], **options).pvalue
        print(f"| {n_observed} | {(pvalues < 0.05).mean():.1%} | {(pvalues < 0.01).mean():.1%} |")
