"""Rerun the studies of the five papers, and print our figures beside theirs."""

import argparse
import re
import sys
from functools import partial
from pathlib import Path

import figures
import fractional
import han_lee_kim
import pandas as pd
import sung_geyer
import wang_chen
import yang_kim

DOCS = Path(__file__).resolve().parent.parent
sys.path.append(str(DOCS / "studies"))

from study import simulate  # noqa: E402

PAPERS = {
    paper.__name__.replace("_", "-"): paper.STUDIES
    for paper in (yang_kim, fractional, sung_geyer, han_lee_kim, wang_chen)
}
STUDIES = {study.name: study for studies in PAPERS.values() for study in studies}


def section(study, samples=None, jobs=1, cache=None):
    """A study's tables in Markdown, with the number of samples behind them."""
    samples = (samples or study.samples) if study.samples else 1
    parts = simulate(partial(figures.attempt, study.work), samples, jobs, cache)
    fitted = [part for part in parts if "refused" not in part]
    refusals = [part.refused[0] for part in parts if "refused" in part]
    if len(fitted) < min(samples, 2):
        raise SystemExit(f"{study.name}: {refusals[0]}")
    ratio = len(fitted) / study.paper_samples if study.paper_samples else 0
    tables = study.report(pd.concat(fitted, ignore_index=True))
    text = "\n\n".join(figures.markdown(table, ratio) for table in tables)
    if study.samples:
        text += f"\n\n{len(fitted):,} simulated samples"
        text += f"; the paper has {study.paper_samples:,}." if study.paper_samples else "."
        if warned := sum(part.warned.any() for part in fitted):
            text += f" In {warned:,} of ours a fit warned; they are kept."
        if refusals:
            text += f" Another {len(refusals)} could not be fitted: {refusals[0]}"
    return text


def replace(page, name, text):
    """Put `text` between the page's two comments that carry the study's name."""
    start, end = f"<!-- {name} -->\n", f"<!-- end {name} -->"
    pattern = f"{re.escape(start)}.*?{re.escape(end)}"
    old = page.read_text(encoding="utf-8")
    new, found = re.subn(pattern, lambda _: f"{start}\n{text}\n\n{end}", old, flags=re.DOTALL)
    if not found:
        raise SystemExit(f"{page} has no place for {name}.")
    page.write_text(new, encoding="utf-8")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    known = ", ".join(PAPERS | STUDIES)
    parser.add_argument("names", nargs="*", help=f"papers or studies, by default all: {known}")
    parser.add_argument("--samples", type=int, help="for every simulation; by default the page's")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default one a core")
    parser.add_argument("--cache", help="a folder that keeps finished samples between runs")
    parser.add_argument("--write", action="store_true", help="update docs/replication.md")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.names if name not in PAPERS | STUDIES]:
        parser.error(f"{unknown[0]} is not one of {known}")
    if given.samples is not None and given.samples < 2:
        parser.error("a Monte Carlo error needs at least 2 samples")
    for name in given.names or PAPERS:
        for study in PAPERS.get(name) or [STUDIES[name]]:
            print(f"## {study.name}\n", flush=True)
            if study.needs and not figures.outside(study.needs):
                print(f"Skipped: SMFI_TEST_DATA does not name a folder with {study.needs}.csv.\n")
                continue
            text = section(study, given.samples, given.jobs, given.cache)
            print(f"{text}\n", flush=True)
            if given.write:
                replace(DOCS / "replication.md", study.name, text)


if __name__ == "__main__":
    main()
