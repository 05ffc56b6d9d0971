"""An Excel sheet as rows of cells."""

import io
import warnings
from typing import Any

from smfi.data.cells import tidy_text
from smfi.data.layout import Grid
from smfi.errors import SmfiError, listing, suggestion


def _open(raw: bytes, name: str, values: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(style|extension|header or footer)", UserWarning)
            return openpyxl.load_workbook(io.BytesIO(raw), data_only=values, keep_links=False)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise SmfiError(
            f"{name} is not an Excel workbook, or is damaged ({error}). Save it as .xlsx or CSV."
        ) from error


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str | bool):  # as a number, True would equal 1
        return tidy_text(str(value))
    return "" if value is None else value


def _values(sheet: Any) -> dict[tuple[int, int], Any]:
    # iter_rows would create every cell up to the last formatted one, which may be a million down.
    found = {place: _value(cell) for place, cell in sheet._cells.items()}
    for span in sheet.merged_cells.ranges:  # a cell merged down several rows belongs to each
        for row in range(span.min_row + 1, span.max_row + 1):
            found[row, span.min_col] = found.get((span.min_row, span.min_col), "")
    return {place: value for place, value in found.items() if value != ""}


def _choose(book: Any, name: str, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise SmfiError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, sheets)}")
        return sheets[wanted]
    places = {title: _values(s) for title, s in sheets.items() if s.sheet_state == "visible"}
    used = [title for title in places if places[title]]
    # A sheet of notes is one row, or one column of text.
    tables = [
        title
        for title in used
        if len({row for row, _ in places[title]}) > 1
        and (
            len({column for _, column in places[title]}) > 1
            or not all(isinstance(value, str) for value in places[title].values())
        )
    ]
    if not used:
        raise SmfiError(f"{name} is empty, or its data are on a hidden sheet. If so, give sheet.")
    if len(found := tables or used) > 1:
        raise SmfiError(
            f"{name} has data on several sheets: {listing(map(repr, found), 12)}. Give sheet."
        )
    return sheets[found[0]]


def _check_computed(raw: bytes, name: str, sheet: Any) -> None:
    """A program may save a formula without its value, which would then pass for a missing one."""
    blank = [at for at, cell in sheet._cells.items() if (cell.value, cell.data_type) == (None, "n")]
    if not blank:
        return
    formulas = _open(raw, name, values=False)[sheet.title]
    for row, column in blank:
        if (cell := formulas.cell(row, column)).data_type == "f":
            raise SmfiError(
                f"Cell {cell.coordinate} of {name} holds a formula that was never computed. Open "
                "the file in a spreadsheet program and save it."
            )


def read_workbook(raw: bytes, name: str, wanted: str | None) -> Grid:
    sheet = _choose(_open(raw, name, values=True), name, wanted)
    _check_computed(raw, name, sheet)
    values = _values(sheet)
    width = max((column for _, column in values), default=0)
    rows = {row: [""] * width for row in sorted({row for row, _ in values})}
    for (row, column), value in values.items():
        rows[row][column - 1] = value
    return Grid(f"{name} (sheet {sheet.title!r})", rows)
