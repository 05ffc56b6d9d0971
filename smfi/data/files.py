"""Delimited text files. What could be read in two ways is refused, never guessed."""

import codecs
import csv
import io
from pathlib import Path

import pandas as pd

from smfi.errors import SmfiError

_GAPS = ("", "NA", "NaN", "nan")
_TRUTHS = {"true": True, "false": False}


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SmfiError(f"Cannot read {path}: {error.strerror}.") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise SmfiError(f"{path} is not UTF-8 text. Save it as CSV in UTF-8.")
    return text


def _column(cells: pd.Series) -> pd.Series:
    cells = cells.where(~cells.isin(_GAPS))
    try:
        return pd.to_numeric(cells)
    except (ValueError, TypeError):
        truths = cells.str.lower().map(_TRUTHS)
        return truths if truths.count() == cells.count() else cells


def read_delimited(path: Path) -> pd.DataFrame:
    """A file with a header line, separated by commas, tabs or semicolons.

    Rows are labelled by their line, so that a message about one points into the file.
    """
    text = _text(path)
    first = next((line for line in text.splitlines() if line.strip()), "")
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=max(",\t;", key=lambda mark: len(next(csv.reader([first], delimiter=mark), []))),
        skipinitialspace=True,
        strict=True,
    )
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise SmfiError(f"Cannot read line {reader.line_num} of {path}: {error}.") from error
    rows = {line: row for line, row in rows.items() if any(row)}
    if not rows:
        raise SmfiError(f"{path} is empty.")
    header = rows.pop(top := min(rows))
    for line, row in rows.items():
        if len(row) != len(header):
            raise SmfiError(
                f"Line {line} of {path} has {len(row)} fields, but the header on line {top} has "
                f"{len(header)}. The file must start with its column names, one for each field."
            )
    frame = pd.DataFrame(list(rows.values()), list(rows), range(len(header)), dtype=object)
    return pd.DataFrame({k: _column(frame[k]) for k in frame}).set_axis(header, axis=1)
