"""Gradients of a minimiser, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxcredit._core._errors import EstimationError
from jaxcredit.optim._covariance import inverse_information
from jaxcredit.optim._status import Status

Objective = Callable[[Float[Array, " params"], PyTree], Float[Array, ""]]


def minimiser_slopes(
    objective: Objective,
    minimiser: Float[np.ndarray, " params"],
    inputs: PyTree[Float[np.ndarray, " _"]],
    free: Bool[np.ndarray, " params"],
) -> PyTree[Float[np.ndarray, "params _"]]:
    """How the minimiser of `objective(params, inputs)` moves with each input: −H⁻¹·∂²f/∂params∂inputs.

    Parameters that are not `free` stay where they are.
    """
    # The data that the objective closes over travel as arguments, or XLA would fold them as it compiles.
    converted = eqx.filter_closure_convert(objective, minimiser, inputs)
    hessian, mixed = jax.device_get(_second_derivatives(converted, minimiser, inputs))
    inverse = _inverse(hessian, free)
    return jax.tree.map(lambda rows: -inverse[:, free] @ rows[free], mixed)


def minimiser_pull_back(
    objective: Objective,
    minimiser: Float[np.ndarray, " params"],
    inputs: PyTree,
    free: Bool[np.ndarray, " params"],
    gradient: Float[np.ndarray, " params"],
) -> PyTree:
    """`gradient` times `minimiser_slopes`, in the memory of one gradient however many the inputs are."""
    converted = eqx.filter_closure_convert(objective, minimiser, inputs)
    direction = -_inverse(np.asarray(_hessian(converted, minimiser, inputs)), free) @ gradient
    return jax.device_get(_mixed_derivative(converted, minimiser, inputs, direction))


def _inverse(
    hessian: Float[np.ndarray, "params params"], free: Bool[np.ndarray, " params"]
) -> Float[np.ndarray, "params params"]:
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(free, free)] = inverse_information(hessian[np.ix_(free, free)])
    if np.isnan(inverse).any():
        raise EstimationError(f"The estimate has no gradient. {Status.NOT_AN_OPTIMUM.message}")
    return inverse


@eqx.filter_jit
def _hessian(objective: Objective, params: Any, inputs: PyTree) -> Float[Array, "params params"]:
    return _second_derivatives(objective, params, inputs)[0]


@eqx.filter_jit
def _mixed_derivative(objective: Objective, params: Any, inputs: PyTree, direction: Any) -> PyTree:
    return jax.jvp(lambda at: jax.grad(objective, 1)(at, inputs), (params,), (direction,))[1]


@eqx.filter_jit
def _second_derivatives(objective: Objective, params: Any, inputs: PyTree) -> Any:
    def gradients(at: Array) -> Any:
        return jax.grad(objective, (0, 1))(at, inputs)

    # One parameter at a time, so that memory stays that of one gradient.
    return jax.lax.map(lambda axis: jax.jvp(gradients, (params,), (axis,))[1], jnp.eye(len(params)))
