"""Damped Newton steps as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxcredit._errors import InputError

# Curvature below this share of the largest is lost in rounding.
_CURVATURE_FLOOR = 1e-14
# Near the optimum, a true decrease is smaller than the rounding error of the value.
_VALUE_NOISE = 1e-12


class NewtonState(NamedTuple):
    """The last accepted point, the Newton direction there, and how far along it to go."""

    anchor: Float[Array, " params"]
    value: Float[Array, ""]
    direction: Float[Array, " params"]
    radius: Float[Array, ""]


def newton_direction(
    gradient: Float[Array, " params"],
    hessian: Float[Array, "params params"],
    convex: bool,
    reach: Float[Array, ""] | float = jnp.inf,
) -> Float[Array, " params"]:
    """−H⁻¹g. Unless `convex`, negative curvature counts as positive, so the direction leads downhill.

    The move along each principal axis is then also cut at `reach`, so a flat ridge does not hold back the rest.
    """
    if convex:
        floor = _CURVATURE_FLOOR * jnp.abs(jnp.diag(hessian)) + jnp.finfo(hessian.dtype).tiny
        factor = jnp.linalg.cholesky(hessian + jnp.diag(floor), symmetrize_input=False)
        direction = -jax.scipy.linalg.cho_solve((factor, True), gradient)
        # Rounding can leave a nearly singular Hessian indefinite. Go downhill as far as the radius allows.
        return jnp.where(jnp.isfinite(direction).all(), direction, -gradient / _CURVATURE_FLOOR)
    curvature, axes = jnp.linalg.eigh(hessian)
    curvature = jnp.abs(curvature)
    floor = _CURVATURE_FLOOR * curvature.max() + jnp.finfo(hessian.dtype).tiny
    return -axes @ jnp.clip(gradient @ axes / jnp.maximum(curvature, floor), -reach, reach)


def newton(*, convex: bool = False, radius: float = 2.0) -> optax.GradientTransformationExtraArgs:
    """Damped Newton's method. Call `update(gradient, state, params, value=..., hessian=...)`.

    There is no line search, so each step costs one evaluation. A step that raised the value is
    taken back by the next update, which tries a quarter of it instead.

    Args:
        convex: promise a positive semi-definite Hessian, which allows a cheaper factorisation.
        radius: the most that any parameter moves in the first step. It grows while steps succeed.

    `hessian` is a square matrix over the parameters in the order of `jax.flatten_util.ravel_pytree`.
    """

    def init(params: PyTree) -> NewtonState:
        flat, _ = ravel_pytree(params)
        infinity, first_radius = jnp.asarray(jnp.inf, flat.dtype), jnp.asarray(radius, flat.dtype)
        return NewtonState(flat, infinity, jnp.zeros_like(flat), first_radius)

    def update(
        updates: PyTree, state: Any, params: PyTree | None = None, **extra_args: Any
    ) -> tuple[PyTree, NewtonState]:
        if params is None or not {"value", "hessian"} <= extra_args.keys():
            raise InputError("Newton's method needs update(gradient, state, params, value=..., hessian=...).")
        here, unravel = ravel_pytree(params)
        value = extra_args["value"]
        last_step = jnp.abs(here - state.anchor).max()
        reach = jnp.maximum(state.radius, 2 * last_step)
        direction = newton_direction(ravel_pytree(updates)[0], extra_args["hessian"], convex, reach)
        improved = value <= state.value + _VALUE_NOISE * (1 + jnp.abs(state.value))
        accepted = improved & jnp.isfinite(value) & jnp.isfinite(direction).all()
        forward = NewtonState(here, value, direction, reach)
        back = state._replace(radius=last_step / 4)
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), forward, back)
        length = jnp.abs(state.direction).max()
        share = jnp.where(length > state.radius, state.radius / length, 1.0)
        return unravel(state.anchor - here + share * state.direction), state

    return optax.GradientTransformationExtraArgs(init, update)
