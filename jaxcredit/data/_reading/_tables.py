"""Any table that a caller holds, as the plain pandas frame that the rest of the package reads.

Plain means NumPy's numbers and times, pandas' periods and categories, and `TEXT`.
"""

from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcredit._core._errors import InputError
from jaxcredit._core._pandas import TEXT
from jaxcredit.data._reading._arrow import from_arrow_column, from_arrow_table
from jaxcredit.data._reading._columns import joined, matching


class ArrowStream(Protocol):
    """A polars frame, an Arrow table, a DuckDB relation, or whatever else can hand its columns to Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class LazyFrame(Protocol):
    def collect(self) -> Any: ...


Frame = pd.DataFrame | pd.Series | ArrowStream | LazyFrame

_ARROW_EXPORTS = ("__arrow_c_stream__", "__arrow_c_array__")


def is_frame(source: object) -> bool:
    """Whether `as_frame` takes it. A series counts, as a table of one column."""
    return isinstance(source, pd.DataFrame | pd.Series) or _exports_arrow(source) or _is_lazy(source)


def is_series(source: object) -> bool:
    """Whether it is one column, of pandas, polars or Arrow."""
    if isinstance(source, pd.Series | pa.Array | pa.ChunkedArray):
        return True
    return _exports_arrow(source) and hasattr(type(source), "dtype")


def is_dated(cells: pd.Series | pd.Index) -> bool:
    return isinstance(cells.dtype, pd.PeriodDtype) or cells.dtype.kind == "M"


def as_frame(source: Any, *keys: object, time: object = None, what: str = "The data") -> pd.DataFrame:
    """A plain frame, which may share memory with `source`: never write to it.

    Args:
        keys: columns that the caller reads. If one is in the index, all its named levels become columns.
            Anything but a name is passed over, such as None for a role that no column plays.
        time: one more key, for the period or date. An unnamed index of dates or periods can stand in for it.
        what: the table's name in a message.
    """
    if not is_frame(source):
        raise InputError(
            f"{what} must be a table, such as a pandas or polars DataFrame or an Arrow table, not a "
            f"{type(source).__name__}."
        )
    if is_series(source):
        values = as_series(source)
        frame = values.to_frame("value" if values.name is None else values.name)
    elif isinstance(source, pd.DataFrame):
        frame = plain_frame(source)
    else:
        frame = plain_frame(from_arrow_table(source.collect() if _is_lazy(source) else source, what))
    names = [name for key in (*keys, time) for name in (key if isinstance(key, list | tuple) else [key])]
    return _with_keys(frame, [name for name in names if isinstance(name, str)], time)


def as_series(source: Any) -> pd.Series:
    """A plain series, from anything that `is_series`."""
    if isinstance(source, pd.Series):
        return _plain_column(source).set_axis(_plain_index(source.index))
    return from_arrow_column(source).rename(getattr(source, "name", None) or None)


def square_frame(source: Any) -> pd.DataFrame:
    """A matrix with labels. Without an index, its rows go by its column of text, or else by its columns."""
    frame = as_frame(source)
    if not isinstance(frame.index, pd.RangeIndex):
        return frame
    if len(labels := frame.columns[frame.dtypes == TEXT]) == 1:
        return frame.set_index(labels[0])
    return frame.set_axis(frame.columns) if len(frame) == frame.shape[1] else frame


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The same cells, index and `attrs`, in plain types."""
    if not all(map(_is_plain, set(frame.dtypes))):
        frame = joined([_plain_column(values) for _, values in frame.items()], frame)
    index = _plain_index(frame.index)
    return frame if index is frame.index else frame.set_axis(index)


def _exports_arrow(source: object) -> bool:
    # The type is asked, since a frame may answer to any attribute with a column.
    return any(hasattr(type(source), name) for name in _ARROW_EXPORTS)


def _is_lazy(source: object) -> bool:
    return hasattr(type(source), "collect_schema") and hasattr(type(source), "collect")


def _is_plain(kind: Any) -> bool:
    if isinstance(kind, np.dtype):
        return kind.kind != "O"
    if isinstance(kind, pd.CategoricalDtype):
        return not isinstance(kind.categories.dtype, pd.ArrowDtype)
    return isinstance(kind, pd.PeriodDtype | pd.DatetimeTZDtype | pd.IntervalDtype) or kind == TEXT


def _plain_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(place) for place in range(index.nlevels)]
        is_plain = all(level.dtype == object or _is_plain(level.dtype) for level in levels)
        return index if is_plain else pd.MultiIndex.from_arrays(list(map(_plain_index, levels)))
    if index.dtype == object or _is_plain(index.dtype):
        return index
    return pd.Index(_plain_column(index.to_series()), name=index.name)


def _plain_column(values: pd.Series) -> pd.Series:
    kind = values.dtype
    if _is_plain(kind):
        return values
    if isinstance(kind, pd.CategoricalDtype):
        return values.cat.rename_categories(_plain_index(kind.categories))
    if isinstance(kind, pd.SparseDtype):
        return _plain_column(values.sparse.to_dense())
    if isinstance(kind, pd.StringDtype) or (kind == np.dtype(object) and _holds_text(values)):
        return values.astype(TEXT)
    if isinstance(kind, pd.ArrowDtype) or kind.kind in "biuf":
        plain = from_arrow_column(pa.array(values)).set_axis(values.index).rename(values.name)
        plain.attrs = values.attrs
        return plain
    return values


def _holds_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values, skipna=True) == "string"


def _with_keys(frame: pd.DataFrame, keys: list[str], time: object) -> pd.DataFrame:
    """The frame with the named levels of its index as columns, if a key is among them."""
    index, names = frame.index, list(frame.index.names)
    absent = [key for key in keys if not matching(key, frame.columns)]
    levels = [index.get_level_values(place) for place in range(index.nlevels)]
    unnamed = [level for level in levels if level.name is None]
    if time in absent and not matching(time, names) and len(unnamed) == 1 and is_dated(unnamed[0]):
        names[names.index(None)] = time
    if not any(matching(key, names) for key in absent):
        return frame
    lifted = {
        name: level.array
        for name, level in zip(names, levels, strict=True)
        if name is not None and name not in frame.columns
    }
    flat = pd.concat([plain_frame(pd.DataFrame(lifted)), frame.reset_index(drop=True)], axis=1)
    # The rows have no line numbers, so a message must not point into a file.
    flat.attrs = {name: value for name, value in frame.attrs.items() if name != "file"}
    return flat
