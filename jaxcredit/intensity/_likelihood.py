"""The log-likelihood of any model, on a panel or on its rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._precision import in_float64, is_traced, require_float64
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._model import DefaultModel, require_model
from jaxcredit.intensity._rows import Rows


def log_likelihood(model: DefaultModel, panel: Panel | Rows) -> Any:
    """The weighted log-likelihood at the model's parameters, without any penalty.

    Args:
        model: any model with parameters.
        panel: a panel, or the `Rows` of one from `model.rows(panel)`, or a selection of those.

    Returns:
        On a panel, a float; with float64 switched on, it can be differentiated in the model. On rows, an array: it
            is then a kernel in both arguments, and needs float64.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> model = jc.Intensity().with_params({"intercept": np.log(-np.log(0.98))})  # a yearly PD of 2%
        >>> round(jc.log_likelihood(model, jc.Panel.from_counts(counts)), 2)  # 40·log(0.02) + 1960·log(0.98)
        -196.08
    """
    require_model(model)
    if isinstance(panel, Rows):
        require_float64()
        _require_own(model, panel)
        return _total(model, panel)
    if is_traced(model):
        require_float64()
        return _total(model, model.rows(panel))
    return float(in_float64(_total)(model, model.rows(panel)))


def _require_own(model: DefaultModel, rows: Rows) -> None:
    shape = jnp.shape(rows.design)
    if len(shape) != 2 or shape[1] != len(model.columns):
        raise InputError(
            f"The rows have a design of shape {shape}, but the model needs a row of {listing(model.columns)} for "
            "each. Get them from this model's rows(panel), and use jax.vmap for a batch of them."
        )


@jax.jit
def _total(model: DefaultModel, rows: Rows) -> Float[Array, ""]:
    return model._period_terms(rows).sum()
