"""What the simulation studies share: seeded samples on all cores, and a table of their results."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import smfi


def _one(work, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", smfi.SmfiWarning)
        rows = work(np.random.default_rng(seed))
    return rows.assign(warned=any("missing='drop'" not in str(each.message) for each in caught))


def simulate(work, samples, jobs, cache=None):
    """The rows of `work(rng)` for each sample. Those in the folder `cache` are not made again."""
    one = Memory(cache, verbose=0).cache(_one) if cache else _one
    seeds = np.random.SeedSequence(0).spawn(samples)
    return Parallel(jobs)(delayed(one)(work, seed) for seed in seeds)


def run(work, samples, description):
    """Print the bias and coverage of what `work(rng)` returns, with their Monte Carlo errors."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    rows = pd.concat(simulate(work, given.samples, given.jobs))
    rows["error"] = rows.estimate - rows.truth
    print("| Method | Parameter | Bias | SD | Coverage, % |\n|---|---|---|---|---|")
    for (method, name), part in rows.groupby(["method", "name"], sort=False):
        print(
            f"| {method} | `{name}` | {part.error.mean():.3f} ({part.error.sem():.3f}) "
            f"| {part.error.std():.3f} | {part.covered.mean():.1f} ({part.covered.sem():.1f}) |"
        )
    print(f"\n{given.samples} samples, of which {rows.warned.mean():.1%} warned.")
