"""Parquet and Stata files, which store their columns' types."""

import io
import warnings

import pandas as pd

from smfi.errors import SmfiError, listing, warn


def _damaged(name: str, kind: str, error: Exception) -> SmfiError:
    return SmfiError(f"{name} is not a {kind} file, or is damaged ({error}). Export it again.")


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise SmfiError(f"Reading {name} needs pyarrow. Run: pip install pyarrow") from None
    try:
        stored = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw)).read()
        frame = stored.to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise _damaged(name, "Parquet", error) from error
    named = [level for level in frame.index.names if level is not None and level not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    for k, (_, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            # Only pandas keeps the order of unordered levels. Elsewhere it is an accident.
            if not column.cat.ordered and not stored.schema.pandas_metadata:
                frame.isetitem(k, column.cat.reorder_categories(sorted(column.cat.categories)))
        elif column.dtype == object:
            kind = pd.api.types.infer_dtype(column)
            # Whole numbers past 2^53 are identifiers, which floats would merge.
            if kind == "decimal" or (kind == "integer" and column.dropna().abs().max() < 2**53):
                frame.isetitem(k, column.astype(float))
    return frame


def read_stata(raw: bytes, name: str) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The stored values, and as categories the columns in which every value has a label."""

    def read(labelled: bool, columns: list[str] | None = None) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
            return pd.read_stata(
                io.BytesIO(raw),
                convert_categoricals=labelled,
                preserve_dtypes=False,
                columns=columns,
            ).reset_index(drop=True)

    try:
        frame = read(False)
    except Exception as error:  # pandas reads a damaged file until something breaks
        raise _damaged(name, "Stata", error) from error
    try:
        found = dict(read(True).items())
    except ValueError:  # some column gives two values one label
        found = {}
        for column in frame:
            try:
                found[column] = read(True, [column])[column]
            except ValueError:
                warn(
                    f"Column {column!r} of {name} gives several values one label, so it was read "
                    f"as numbers. Write factor({column}) if they are levels."
                )
    labels = {}
    for column, values in found.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            words = [each for each in values.cat.categories if isinstance(each, str)]
            if len(words) == len(values.cat.categories):
                labels[column] = values.cat.as_unordered()
            elif words:
                shown = (f"{frame[column][values == w].iloc[0]:g} = {w!r}" for w in words)
                warn(
                    f"Column {column!r} of {name} labels only some values ({listing(shown)}), so "
                    "it was read as numbers. List any that mark missing values in na_values."
                )
    return frame, labels
