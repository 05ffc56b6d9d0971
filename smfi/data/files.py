"""Delimited text files. What could be read in two ways is refused, never guessed."""

import codecs
import csv
import io
import unicodedata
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
    return unicodedata.normalize("NFC", text)  # or one accented label could be two levels


def _delimiter(text: str) -> str:
    first = next((line for line in text.splitlines() if line.strip()), "")
    unquoted = "".join(first.split('"')[::2])
    return max(",\t;", key=unquoted.count)


def _check_points(frame: pd.DataFrame, path: Path) -> None:
    """Where semicolons separate the fields, 1.234 often means 1234."""
    cells = frame.melt(ignore_index=False)["value"]
    pointed = cells[cells.str.fullmatch(r"[-+]?\d*\.\d+").astype(bool)]
    if len(pointed) and pointed.str.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}").all():
        raise SmfiError(
            f"Line {pointed.index[0]} of {path} holds {pointed.iloc[0]}, and nothing shows whether "
            "the point marks decimals or thousands. Save the file with commas between its fields "
            "and no thousands marks."
        )


def _column(cells: pd.Series) -> pd.Series:
    cells = cells.where(~cells.isin(_GAPS))
    try:
        numbers = pd.to_numeric(cells)
        shown = cells.dropna()
        if (numbers.abs() >= 2**53).any() and shown.str.fullmatch(r"[-+]?\d+").all():
            # Identifiers, which floats would merge.
            return pd.Series(list(map(int, shown)), shown.index, object).reindex(cells.index)
        return numbers
    except (ValueError, TypeError):
        truths = cells.str.lower().map(_TRUTHS)
        return truths if truths.count() == cells.count() else cells


def read_delimited(path: Path) -> pd.DataFrame:
    """A file with a header line, separated by commas, tabs or semicolons.

    Rows are labelled by their line, so that a message about one points into the file.
    """
    text = _text(path)
    delimiter = _delimiter(text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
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
        if row == header:
            raise SmfiError(f"Line {line} of {path} repeats the header. Remove that line.")
    frame = pd.DataFrame(list(rows.values()), list(rows), range(len(header)), dtype=object)
    # R and pandas write their row names first, under no name. They must not enter `y ~ .`.
    if nameless := [k for k in frame if k and not header[k] and (frame[k] != "").any()]:
        raise SmfiError(
            f"Line {top} of {path} gives column {nameless[0] + 1} no name. The file must start "
            "with its column names, one for each field."
        )
    named = [k for k in frame if header[k]]
    if delimiter == ";":
        _check_points(frame[named], path)
    columns = pd.DataFrame({k: _column(frame[k]) for k in named})
    return columns.set_axis([header[k] for k in named], axis=1)
read_data = None
