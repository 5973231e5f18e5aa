"""Arrow's columns as pandas columns of plain types. polars and others arrive by way of Arrow."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit._core._errors import InputError
from jaxcredit._core._pandas import TEXT, text_mapper


def from_arrow_table(source: Any, what: str) -> pd.DataFrame:
    """A table that was made from a pandas frame gets back its index, and the order of its categories."""
    try:
        table = _table(_exported(source))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{what} has a column that Arrow cannot take: {error}. Leave it out.") from error
    origin = table.schema.pandas_metadata or {"columns": [], "index_columns": []}
    categorical = {each["field_name"] for each in origin["columns"] if each["pandas_type"] == "categorical"}
    levels = [name for name in origin["index_columns"] if name in table.column_names]
    index = table.select(levels).to_pandas(date_as_object=False).index
    table = table.drop_columns(levels)
    columns = [
        from_arrow_column(cells, keeps_order=name in categorical)
        for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(table.num_rows), copy=False)
    frame.columns = table.column_names
    return frame.set_axis(index) if len(index) == len(frame) else frame


def from_arrow_column(source: Any, keeps_order: bool = False) -> pd.Series:
    """`keeps_order` says that a dictionary's order was chosen, even if it is not marked as ordered."""
    cells = _exported(source)
    if not isinstance(cells, pa.ChunkedArray):
        cells = pa.chunked_array([cells] if isinstance(cells, pa.Array) else cells)
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return _categories(cells, keeps_order or kind.ordered)
    if pa.types.is_run_end_encoded(kind):
        return from_arrow_column(pc.run_end_decode(cells))
    if pa.types.is_decimal(kind):
        return _decimals(cells)
    if pa.types.is_string_view(kind) or pa.types.is_string(kind):
        cells = cells.cast(pa.large_string())
    elif pa.types.is_null(kind) or (pa.types.is_boolean(kind) and cells.null_count):
        cells = cells.cast(pa.float64())
    elif pa.types.is_date(kind):
        cells = cells.cast(pa.timestamp("s"))
    return cells.to_pandas(types_mapper=text_mapper).rename(None)


def _categories(cells: pa.ChunkedArray, keeps_order: bool) -> pd.Series:
    """A dictionary of text or codes holds categories. One of other values only saves space."""
    cells = cells.unify_dictionaries().combine_chunks()
    labels = from_arrow_column(cells.dictionary)
    codes = cells.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    if labels.dtype != TEXT and labels.dtype.kind not in "iu":
        return labels.reindex(codes).reset_index(drop=True)
    # Most dictionaries list their labels as they came, which must not choose a model's reference category.
    known = labels.dropna().drop_duplicates()
    known = pd.Index(known if keeps_order else known.sort_values())
    places = np.append(known.get_indexer(labels), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(places, known, cells.type.ordered))


def _decimals(cells: pa.ChunkedArray) -> pd.Series:
    """By way of text, which rounds correctly. Whole numbers may be identifiers, too long for a float."""
    text = cells.cast(pa.large_string())
    if cells.type.scale != 0 or cells.null_count:
        return from_arrow_column(text.cast(pa.float64()))
    try:
        return from_arrow_column(text.cast(pa.int64()))
    except pa.ArrowInvalid:
        return from_arrow_column(text)


def _table(source: Any) -> pa.Table:
    """Arrow's own objects do not go through its C interface, where string views crash pyarrow 21."""
    if isinstance(source, pa.RecordBatchReader):
        return source.read_all()
    if isinstance(source, pa.RecordBatch):
        return pa.Table.from_batches([source])
    return source if isinstance(source, pa.Table) else pa.table(source)


def _exported(source: Any) -> Any:
    """Asked this way, polars chooses types that every version of Arrow can convert."""
    return source.to_arrow() if hasattr(type(source), "to_arrow") else source
