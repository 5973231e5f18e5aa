"""The state that a forecast starts from, and how it depends on the parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._compiling import QUICK_TO_COMPILE, tuned_jit
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._applied import Applied, Schedule
from jaxcredit.intensity._engine._generic import filtered
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._model import DefaultModel, State
from jaxcredit.intensity._rows import Rows, by_period


class Origin(eqx.Module):
    """A model's state after the panel, to first order in its coefficients.

    Other coefficients read the same history differently: with a higher intercept, frailty is lower. Without that
    slope, intervals would be far too wide.

    Attributes:
        jacobian: None if the state was carried over from a fit whose data the panel lacks.
    """

    state: State
    coefficients: Float[ArrayLike, " params"]
    jacobian: Float[ArrayLike, "size params"] | None

    @classmethod
    def of(cls, model: DefaultModel, fit: Fit | None, panel: Panel, ahead: Panel) -> "Origin":
        coefficients = np.asarray(model._coefficients)
        if not model.has_state:
            return cls(None, coefficients, np.zeros((0, len(coefficients))))
        if panel.view.has_events and (fit is None or fit._is_within(panel)):
            jacobian, state = _filtered_with_slopes(model, model.rows(panel))
            return cls(state, coefficients, jacobian)
        applied = Applied(Schedule.of(model), ahead, panel) if fit is None else fit._applied_to(ahead, panel)
        return cls(applied.states[ahead.view.period[0]], coefficients, None)

    def at(self, model: DefaultModel) -> State:
        if self.state is None or self.jacobian is None:
            return self.state
        change = jnp.asarray(self.jacobian) @ (model._coefficients - self.coefficients)
        return model._nudged_state(self.state, ravel_pytree(self.state)[1](change))


@tuned_jit(QUICK_TO_COMPILE)
def _filtered_with_slopes(model: DefaultModel, rows: Rows) -> tuple[Float[Array, "size params"], State]:
    periods = by_period(rows)

    def last_state(coefficients: Array) -> tuple[Array, Any]:
        state = filtered(model._replace(coefficients=coefficients), periods)[1]
        return ravel_pytree(state)[0], state

    return jax.jacfwd(last_state, has_aux=True)(model._coefficients)
