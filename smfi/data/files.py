"""Data files as frames. What could be read in two ways is refused or warned of, never guessed."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from smfi.data.cells import tidy_text, typed_columns
from smfi.data.codes import codes_by_column, warn_of_doubts
from smfi.data.delimited import read_delimited
from smfi.data.layout import check_first_row, table_of
from smfi.data.stored import read_parquet, read_stata
from smfi.data.workbook import read_workbook
from smfi.errors import SmfiError, check_choice, check_count

_OPTIONS = {
    "text": ("sep", "decimal", "encoding", "skiprows"),
    "Excel": ("sheet", "decimal", "skiprows"),
    "Parquet": (),
    "Stata": (),
}


def _content(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise SmfiError(f"read_data takes the path of a file, not {type(path).__name__}.")
    try:
        return Path(path).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise SmfiError(
            f"Cannot read {str(path)[:200]!r}: {reason}. Give the path of a data file."
        ) from error


def _kind(raw: bytes, name: str) -> str:
    """By content where possible, since programs save text under names such as data.xls."""
    suffix = Path(name).suffix.lower()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise SmfiError(
            f"{name} is an old (.xls) or encrypted Excel file. Save it as .xlsx, with no password."
        )
    if raw.startswith(b"PK\x03\x04"):
        return "Excel"
    if raw.startswith(b"PAR1\x15") or suffix == ".parquet":
        return "Parquet"
    return "Stata" if raw.startswith(b"<stata_dta>") or suffix == ".dta" else "text"


def _check_options(options: dict[str, Any], kind: str, name: str) -> None:
    for option, value in options.items():
        if value is None:
            continue
        if option not in _OPTIONS[kind]:
            raise SmfiError(
                f"{option} does not apply to {kind} files such as {name}. Leave it out."
            )
        if option == "skiprows":
            check_count(option, value, 0)
        elif option == "decimal":
            check_choice(option, value, (".", ","))
        elif not isinstance(value, str):
            raise SmfiError(f"{option} must be text, not {value!r}.")
        elif option == "sep" and (len(value) != 1 or value in '"\r\n'):
            raise SmfiError(f"sep must be one character, such as ';' or a tab, not {value!r}.")


def _tidied(column: pd.Series) -> pd.Series:
    """Stored text without its padding. In Stata, missing text is an empty string."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    return column.map({each: tidy_text(each) or None for each in column.dropna().unique()})


def _with_missing(column: pd.Series, marked: Any) -> pd.Series:
    if column.dtype.kind in "iu" and marked.any() and column.abs().max() >= 2**53:
        column = column.astype(object)  # identifiers, which floats would merge
    column = column.mask(marked)
    categories = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.remove_unused_categories() if categories and marked.any() else column


def read_by_line(path: Any, na_values: Any = None, **options: Any) -> pd.DataFrame:
    """`read_data`, with each row labelled by its place in the file, for messages to point at."""
    raw, name = _content(path), str(path)
    kind, get = _kind(raw, name), options.get
    _check_options(options, kind, name)
    labels: dict[str, pd.Series] = {}
    if kind in ("text", "Excel"):
        if kind == "text":
            grid = read_delimited(raw, name, get("sep"), get("encoding"))
        else:
            grid = read_workbook(raw, name, get("sheet"))
        cells = table_of(grid, get("skiprows"))
        codes = codes_by_column(na_values, cells.columns)
        words = {column: each.words for column, each in codes.items()}
        check_first_row(cells, set().union(*words.values()), grid.source)
        frame = typed_columns(cells, words, grid.source, grid.sep, get("decimal"))
    else:
        frame, labels = read_stata(raw, name) if kind == "Stata" else (read_parquet(raw, name), {})
        codes = codes_by_column(na_values, frame.columns)
        for k, (_, column) in enumerate(frame.items()):
            frame.isetitem(k, _tidied(column))
    for k, (title, column) in enumerate(frame.items()):
        marked = codes[title].marked(column)
        if title in labels:  # a code may be given as the number or as its label
            column, marked = labels[title], marked | codes[title].marked(labels[title])
        frame.isetitem(k, _with_missing(column, marked))
    warn_of_doubts(frame, codes, name)
    return frame if kind in ("text", "Excel") else frame.set_axis(frame.index + 1)


def read_data(
    path: str | os.PathLike[str],
    *,
    na_values: Any = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skiprows: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx), Parquet or Stata file.

    The separator, decimal mark, encoding and header are found from the file. Where it can be
    read in two ways, an error or a warning names the option that settles it.

    Parameters
    ----------
    path : str or path
    na_values : number, str, list or dict, optional
        Missing-value codes, beside an empty cell, ``NA``, ``N/A``, ``n/a``, ``#N/A``, ``NaN`` and
        ``.``. A dict gives them by column, and its key None stands for every column. An empty
        list says that a column has none, which silences the warning about values such as -99.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then mark thousands.
    encoding : str, optional
        Such as "cp1250".
    skiprows : int, optional
        The number of lines above the column names.
    sheet : str, optional
        The name of an Excel sheet. It is needed if several hold tables.

    Returns
    -------
    DataFrame
        With rows numbered from 0.

    Examples
    --------
    >>> import pathlib, tempfile, smfi
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Trial 7\\n\\ndose;pain\\n0,5;7\\n1,5;n/a\\n2,5;-99\\n")
    ...     smfi.read_data(path, na_values=-99)
       dose  pain
    0   0.5   7.0
    1   1.5   NaN
    2   2.5   NaN
    """
    frame = read_by_line(
        path, na_values, sep=sep, decimal=decimal, encoding=encoding, skiprows=skiprows, sheet=sheet
    )
    return frame.reset_index(drop=True)
