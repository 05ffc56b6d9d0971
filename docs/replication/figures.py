"""A study, and a figure of ours with its Monte Carlo error beside the printed one."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import smfi

Z = 1.959964  # the normal quantile of a 95% interval


@dataclass(frozen=True)
class Study:
    """`work(rng)` gives one sample's rows, and `report` turns all of them into a table's rows."""

    name: str
    work: Callable
    report: Callable
    samples: int | None = None  # None for an analysis of one given data set
    paper_samples: int | None = None
    needs: str | None = None  # a data set that may not be redistributed


@dataclass(frozen=True)
class Figure:
    value: float
    error: float = 0.0
    paper: str | None = None  # text, so that it keeps the printed digits
    digits: int = 3
    paper_error: float | None = None  # where it does not follow from ours

    def differs(self, ratio):
        """Is it off by over three Monte Carlo errors? `ratio` is our samples over the paper's."""
        if self.paper is None:
            return False
        theirs = self.error * np.sqrt(ratio) if self.paper_error is None else self.paper_error
        rounding = 0.5 * 10.0 ** -len(self.paper.partition(".")[2])
        difference = abs(self.value - float(self.paper))
        return not difference <= rounding + 3 * np.hypot(self.error, theirs)

    def text(self, ratio):
        text = f"{self.value:z.{self.digits}f}"
        if round(self.error, self.digits):
            text += f" ({self.error:.{self.digits}f})"
        if self.paper is not None:
            text += f" / **{self.paper}**" if self.differs(ratio) else f" / {self.paper}"
        return text


def mean(values, paper=None, digits=3):
    return Figure(values.mean(skipna=False), values.sem(), paper, digits)


def variance(values, paper=None, digits=3):
    squares = (values - values.mean()) ** 2
    return Figure(values.var(skipna=False), squares.sem(), paper, digits)


def sd(values, paper=None, digits=3):
    squared = variance(values)
    return Figure(np.sqrt(squared.value), squared.error / values.std() / 2, paper, digits)


def share(hits, paper=None, digits=3, unit=1):
    """A proportion. Its error is Agresti and Coull's, which is not zero when all samples agree."""
    centre = (hits.sum() + 2) / (len(hits) + 4)
    error = np.sqrt(centre * (1 - centre) / (len(hits) + 4))
    return Figure(unit * hits.mean(), unit * error, paper, digits)


def printed(text, keys=1):
    """A paper's table from lines of words: the first `keys` of a line map to the rest."""
    lines = [[None if w == "-" else w for w in line.split()] for line in text.strip().splitlines()]
    return {tuple(line[:keys]) if keys > 1 else line[0]: line[keys:] for line in lines}


def outside(name):
    """The file of a data set that may not be redistributed, or None."""
    folder = os.environ.get("SMFI_TEST_DATA")
    path = Path(folder or "") / f"{name}.csv"
    return path if folder and path.exists() else None


def attempt(work, rng):
    """One sample's rows. A refusal is kept, to be counted, and does not end a long run."""
    try:
        return work(rng)
    except smfi.SmfiError as error:
        return pd.DataFrame({"refused": [str(error)]})


def markdown(table, ratio):
    lines = [list(table[0]), ["---"] * len(table[0])]
    for row in table:
        lines.append([c.text(ratio) if isinstance(c, Figure) else str(c) for c in row.values()])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
