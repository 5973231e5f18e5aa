"""Results to JSON and back. A JSON list is a tuple, and a JSON object names its `type`."""

import datetime
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError
from jaxcredit._core._pandas import TEXT, with_usual_text
from jaxcredit._storage._kinds import KINDS
from jaxcredit._storage._own_models import OWN_MODEL, rebuilt, taken_apart
from jaxcredit.intensity import DefaultModel
from jaxcredit.optim._status import Status, statuses

_NAMES = {kind.type: name for name, kind in KINDS.items()}


class UnknownTypeError(ValueError):
    pass


def encode(value: Any, keep: Callable[[np.ndarray], str]) -> Any:
    """`keep` stores an array of plain numbers or text, and gives the name to find it by."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is tuple:
        return [encode(part, keep) for part in value]
    if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return {"type": "array", "file": keep(np.asarray(value))}
    name, parts = _taken_apart(value)
    return {"type": name} | {key: encode(part, keep) for key, part in parts.items()}


def decode(stored: Any, fetch: Callable[[str], np.ndarray], like: object = None) -> Any:
    """`like` gives the code of a model that holds a user's own."""
    if isinstance(stored, list):
        return tuple(decode(part, fetch, like) for part in stored)
    if not isinstance(stored, dict):
        return stored
    if (name := stored["type"]) == "array":
        return fetch(stored["file"])
    if name not in KINDS and name not in _BUILDERS and name != OWN_MODEL:
        raise UnknownTypeError(name)
    parts = {key: decode(part, fetch, like) for key, part in stored.items() if key != "type"}
    if name == OWN_MODEL:
        return rebuilt(parts, like)
    if name in _BUILDERS:
        return _BUILDERS[name](**parts)
    if KINDS[name].coded_status:
        parts["status"] = np.array([Status(status).code for status in parts["status"]])
    return KINDS[name].build(parts)


def _taken_apart(value: Any) -> tuple[str, dict[str, Any]]:
    if name := _NAMES.get(type(value)):
        parts = {key: getattr(value, attribute) for key, attribute in KINDS[name].attributes.items()}
        if KINDS[name].coded_status:
            parts["status"] = tuple(status.value for status in statuses(parts["status"]))
        return name, parts
    match value:
        case DefaultModel():
            return OWN_MODEL, taken_apart(value)
        case Status():
            return "status", {"name": value.value}
        case float():
            return "float", {"text": repr(value)}
        case datetime.datetime():
            return "time", {"text": value.isoformat()}
        case datetime.date():
            return "date", {"text": value.isoformat()}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
        case np.ndarray():
            codes, distinct = pd.factorize(value.ravel(), use_na_sentinel=False)
            return "objects", {"distinct": tuple(distinct), "codes": codes.reshape(value.shape)}
    return _table_apart(value)


def _table_apart(value: Any) -> tuple[str, dict[str, Any]]:
    match value:
        case pd.DataFrame():
            axes = {"index": value.index, "columns": value.columns}
            if set(value.dtypes) <= {np.dtype(float)}:
                return "matrix", axes | {"values": value.to_numpy(float)}
            return "frame", axes | {"values": tuple(_cells(cells) for _, cells in value.items())}
        case pd.Series():
            return "series", {"values": _cells(value), "index": value.index, "name": value.name}
        case pd.MultiIndex():
            return "levels", {"levels": tuple(map(value.get_level_values, range(value.nlevels)))}
        case pd.Index():
            step = value.freqstr if isinstance(value, pd.DatetimeIndex) else None
            return "index", {"values": _cells(value), "name": value.name, "step": step}
        case pd.Categorical():
            return "categories", {"codes": value.codes, "labels": value.categories, "ordered": value.ordered}
        case pd.arrays.PeriodArray():
            return "periods", {"ordinals": value.asi8, "frequency": value.freqstr}
        case pd.arrays.DatetimeArray():
            return "zoned times", {"utc": value.tz_convert(None).to_numpy(), "zone": str(value.tz)}
        case pd.api.extensions.ExtensionArray() if isinstance(value.dtype, pd.StringDtype):
            return "text", {"values": value.to_numpy(object, na_value=None)}
        case pd.api.extensions.ExtensionArray() if value.dtype.kind in "biuf" and not value.isna().any():
            return "numbers", {"values": value.to_numpy()}
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Label the data with text, numbers or periods."
    )


def _cells(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _index(values: Any, name: Any, step: str | None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    return index if step is None else pd.DatetimeIndex(index, freq=step)


def _frame(values: tuple, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.concat(map(_series, values), axis=1).set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "status": lambda name: Status(name),
    "float": lambda text: float(text),
    "time": lambda text: pd.Timestamp(text),
    "date": lambda text: datetime.date.fromisoformat(text),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "objects": lambda distinct, codes: np.fromiter(distinct, object)[codes.ravel()].reshape(codes.shape),
    "matrix": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "frame": _frame,
    "series": _series,
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "categories": lambda codes, labels, ordered: pd.Categorical.from_codes(codes, labels, ordered),
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array,
    "zoned times": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "text": lambda values: with_usual_text(pd.Index(values, TEXT)).values,
    "numbers": lambda values: values,
}
