"""Models that hold a user's code. A file keeps their numbers and settings, and `load` takes the code from `like`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import in_float64
from jaxcredit.intensity import DefaultModel, ModuleIntensity

OWN_MODEL = "own model"
_SHARED = ("coefficients", "_encoding", "baseline")


def taken_apart(model: DefaultModel) -> dict[str, Any]:
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    kept = tuple((name, value) for name, value in values.items() if name in _SHARED or _is_plain(value))
    return {
        "class": type(model).__name__,
        "fields": kept,
        "names": tuple(model.names),
        "probe": _probe(model),
    }


def rebuilt(parts: dict[str, Any], like: object) -> DefaultModel:
    kind = parts["class"]
    is_module = kind == ModuleIntensity.__name__
    wanted = "the module that it was built with" if is_module else f"a {kind}"
    if like is None:
        raise InputError(
            f"its model is a {kind}, whose code no file holds. In Python, use jc.load(path, like=...) with {wanted}."
        )
    model: Any = ModuleIntensity(like, []) if is_module and not isinstance(like, DefaultModel) else like  # pyright: ignore[reportArgumentType]
    if not isinstance(model, DefaultModel) or type(model).__name__ != kind:
        raise InputError(f"like must be {wanted}, not a {type(like).__name__}.")
    own = {field.name for field in dataclasses.fields(model)}
    model = model._replace(**{name: value for name, value in parts["fields"] if name in own})
    if tuple(model.names) != parts["names"]:
        raise InputError(f"like must be {wanted}, but its parameters have other names or shapes.")
    if not np.allclose(_probe(model), parts["probe"], rtol=1e-6, atol=0, equal_nan=True):
        raise InputError(f"like must be {wanted}, but it gives other probabilities from the same parameters.")
    return model


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


@in_float64
def _probe(model: DefaultModel) -> Float[np.ndarray, " 4"]:
    """Probabilities at arbitrary parameters and covariates, which tell apart code that has the same shapes."""
    size, columns = len(model.names), len(model.columns)
    arbitrary = np.sin(np.arange(1, size + 1)) / np.sqrt(size)
    coefficients = model._clipped(arbitrary)
    design = np.cos(np.arange(4 * columns)).reshape(4, columns)
    return np.asarray(model._replace(coefficients=coefficients).probability(design, 0.01))
