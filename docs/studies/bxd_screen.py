"""Screen real BXD eye weights against every trait observed on at least 20 of the same strains."""

import argparse
import time

import smfi

EYE = "10799"
METHODS = {
    "ML": {},
    "Empirical likelihood": {"method": "empirical", "calibration": "chi2", "donors": "values"},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder")
    parser.add_argument("--url")
    given = parser.parse_args()
    data = smfi.datasets.fetch_bxd(folder=given.folder, url=given.url).dropna(subset=EYE)
    traits = data.columns[data.count() >= 20].drop(EYE)
    for label, options in METHODS.items():
        began = time.perf_counter()
        found = smfi.screen(f"`{EYE}` ~ {{}}", data, traits, n_jobs=given.jobs, **options)
        print(
            f"{label}: {len(found):,} traits in {time.perf_counter() - began:.0f} s; "
            f"{(found.error != '').sum()} failed, {(found.warning != '').sum()} warned, "
            f"{(found.pvalue_adjusted < 0.05).sum()} at a false discovery rate of 5%"
        )
        for kind in ("error", "warning"):
            reasons = found[kind][found[kind] != ""].str.replace(r"\d+", "#", regex=True).str[:70]
            print(reasons.value_counts().head().to_string(header=False), flush=True)
