"""The data sets that come with the package."""

import re
from pathlib import Path

import pandas as pd

from smfi.errors import SmfiError, suggestion

__all__ = ["describe", "load", "names"]

_PACKAGE = Path(__file__).parent
_CATEGORIES = {
    "airquality": [],
    "bxd": ["line"],
    "cbpp": ["herd", "period"],
    "nhanes": ["age", "hyp"],
    "salamander": ["experiment", "season", "female", "male", "female_pop", "male_pop", "cross"],
    "schizophrenia": ["id"],
    "sleepstudy": ["Subject"],
    "tobin": [],
    "two_by_two": [],
}


def _folder(name: str) -> Path:
    if not isinstance(name, str) or name not in _CATEGORIES:
        raise SmfiError(f"There is no data set {name!r}. {suggestion(str(name), _CATEGORIES)}")
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    packaged = _PACKAGE / "data" / "bundled"
    return packaged if packaged.is_dir() else _PACKAGE.parent / "datasets"


def names() -> list[str]:
    """The names that `load` and `describe` take.

    Examples
    --------
    >>> import smfi
    >>> "salamander" in smfi.datasets.names()
    True
    """
    return list(_CATEGORIES)


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set, with identifiers and labels as categories.

    Examples
    --------
    >>> import smfi
    >>> smfi.datasets.load("sleepstudy").shape
    (180, 3)
    """
    frame = pd.read_csv(_folder(name) / f"{name}.csv")
    return frame.astype(dict.fromkeys(_CATEGORIES[name], "category"))


def describe(name: str) -> str:
    """What a data set holds, where it comes from, and under what terms.

    Examples
    --------
    >>> import smfi
    >>> print(smfi.datasets.describe("tobin"))
    tobin
    ...
    """
    text = (_folder(name) / "README.md").read_text(encoding="utf-8")
    sections = re.split(r"^## ", text, flags=re.MULTILINE)
    return next(each for each in sections if each.startswith(f"{name}\n")).strip()
