"""Make bxd_eye_sim.csv, a simulated stand-in for the data of Wang and Chen (2009), section 6.

No value is a measurement. Random numbers are shifted and scaled so that the regressions on the 45
complete strains equal the left half of the paper's Table 3.
"""

from pathlib import Path

import numpy as np
import pandas as pd

STRAINS, COMPLETE = 83, 45
MEAN, SD = 21.4644, 1.8670  # of eye weight in the complete strains, in mg
GENES = {  # intercept, slope and correlation
    "H3071E5": (-21.99, 10.16, 0.5757),
    "Slc26a8": (73.59, -6.352, -0.5533),
    "Tex9": (-23.81, 5.101, 0.5296),
    "Rps16": (-13.52, 6.766, 0.5256),
}


def standardised(values):
    return (values - values.mean()) / values.std(ddof=1)


def make():
    rng = np.random.default_rng(0)
    complete = np.sort(rng.permutation(STRAINS)[:COMPLETE])
    z = rng.standard_normal(STRAINS)
    z[complete] = standardised(z[complete])
    names = [f"sim{k:02}" for k in range(1, STRAINS + 1)]
    data = pd.DataFrame({"strain": names, "eye_weight": MEAN + SD * z})
    for gene, (intercept, slope, r) in GENES.items():
        noise, seen = rng.standard_normal(COMPLETE), z[complete]
        noise = standardised(noise - seen * (noise @ seen) / (seen @ seen))
        level = r * seen + np.sqrt(1 - r**2) * noise
        data.loc[complete, gene] = (MEAN - intercept) / slope + r * SD / slope * level
    return data.round(6)


if __name__ == "__main__":
    make().to_csv(Path(__file__).with_name("bxd_eye_sim.csv"), index=False, lineterminator="\n")
