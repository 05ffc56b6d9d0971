"""Hold the JSON on standard input against values.json. See README.md.

Each difference is given as a share of what test_reference.py allows smfi.
"""

import json
import sys
from pathlib import Path

import numpy as np

LARGEST_SHARE = 0.25  # a reference must be well inside the tolerance that it sets


def yardstick(values):
    """Stands in for a standard error that values.json lacks."""
    return np.maximum(0.3 * np.abs(values), 0.1)


def shares(found, stored):
    """The label and the share of each figure that was computed."""
    tolerance = stored["tolerance"]
    allowed = {
        "coef": lambda old: tolerance * np.array(stored.get("coef_se", yardstick(old))),
        "coef_se": lambda old: tolerance * np.array(old),
        "coef_p": lambda old: 1e-3 * np.array(old) * np.abs(np.log(old)),
        "named": lambda old: tolerance * yardstick(old),
        "llf": lambda old: tolerance,
        "bic": lambda old: 2 * tolerance,
        "profile": lambda old: 2 * tolerance * np.ptp(old) / 3.92,
    }
    for key in (key for key in allowed if key in found and key in stored):
        news, olds = (
            each[key] if key in ("named", "profile") else {"": each[key]}
            for each in (found, stored)
        )
        for name, old in olds.items():
            share = np.abs(np.array(news[name], float) - old) / allowed[key](old)
            yield f"{key} {name}".strip(), np.nan_to_num(share, nan=np.inf).max()


if __name__ == "__main__":
    values = json.loads(Path(__file__).with_name("values.json").read_text())
    failed = False
    for case, found in json.load(sys.stdin).items():
        label, share = max(shares(found, values[case]), key=lambda pair: pair[1])
        skipped = sorted(values[case].keys() - found.keys() - {"source", "tolerance"})
        remark = f" (not computed: {', '.join(skipped)})" if skipped else ""
        print(f"{case:20} {share:8.2%} of the tolerance, in {label}{remark}")
        failed |= share > LARGEST_SHARE
    sys.exit(int(failed))
