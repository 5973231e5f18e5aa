"""Damped Newton steps as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxcredit._core._errors import InputError
from jaxcredit._core._lapack import one_at_a_time

# Curvature below this share of the largest is lost in rounding.
CURVATURE_FLOOR = 1e-14
# Near the optimum, a true decrease is smaller than the rounding error of the value.
VALUE_NOISE = 1e-12
FIRST_RADIUS = 2.0


class NewtonState(NamedTuple):
    """The last accepted point, the Newton direction there, and how far along it to go."""

    anchor: Float[Array, " params"]
    value: Float[Array, ""]
    direction: Float[Array, " params"]
    radius: Float[Array, ""]


def holds_newton(state: PyTree) -> bool:
    """Whether an optimiser with this state has Newton's step anywhere in its chain."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, NewtonState))
    return any(isinstance(part, NewtonState) for part in parts)


@one_at_a_time
def principal_axes(matrix: Float[Array, "params params"]) -> tuple[Array, Array]:
    return jnp.linalg.eigh(matrix)


@one_at_a_time
def _solve_definite(matrix: Float[Array, "params params"], vector: Float[Array, " params"]) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), vector)


class Descent(NamedTuple):
    """−H⁻¹g, as moves along the Hessian's principal axes, or along the parameters if there are no `axes`."""

    moves: Float[Array, " params"]
    axes: Float[Array, "params params"] | None

    @classmethod
    def of(
        cls, gradient: Float[Array, " params"], hessian: Float[Array, "params params"], convex: bool
    ) -> "Descent":
        """Unless `convex`, negative curvature counts as positive, so that the direction leads downhill."""
        tiny = jnp.finfo(hessian.dtype).tiny
        if convex:
            floor = CURVATURE_FLOOR * jnp.abs(jnp.diag(hessian)) + tiny
            moves = -_solve_definite(hessian + jnp.diag(floor), gradient)
            # Rounding can leave a nearly singular Hessian indefinite. Go downhill as far as the radius allows.
            return cls(jnp.where(jnp.isfinite(moves).all(), moves, -gradient / CURVATURE_FLOOR), None)
        curvature, axes = principal_axes(hessian)
        curvature = jnp.abs(curvature)
        return cls(-gradient @ axes / jnp.maximum(curvature, CURVATURE_FLOOR * curvature.max() + tiny), axes)

    def direction(self, reach: Float[Array, ""] | float = jnp.inf) -> Float[Array, " params"]:
        """The move along each principal axis is cut at `reach`, so a flat ridge does not hold back the rest."""
        return self.moves if self.axes is None else self.axes @ jnp.clip(self.moves, -reach, reach)


def newton(*, convex: bool = False, radius: float = FIRST_RADIUS) -> optax.GradientTransformationExtraArgs:
    """Damped Newton's method, as an optax transformation. Every fit uses it by default.

    There is no line search, so each step costs one evaluation. A step that raised the value is taken back by the
    next update, which tries a quarter of it instead.

    Args:
        convex: promise a positive semi-definite Hessian, which allows a cheaper factorisation.
        radius: the most that any parameter moves in the first step. It grows while steps succeed.

    Returns:
        The optimiser. Call its `update(gradient, state, params, value=..., hessian=...)`, where `hessian` is a
            square matrix over the parameters in the order of `jax.flatten_util.ravel_pytree`.

    Examples:
        >>> optimizer, x = jc.optim.newton(), np.zeros(1)  # to minimise (x − 1)², from x = 0
        >>> step, _ = optimizer.update(2 * (x - 1), optimizer.init(x), x, value=1.0, hessian=2 * np.eye(1))
        >>> print(x + step)
        [1.]
    """

    def init(params: PyTree) -> NewtonState:
        flat, _ = ravel_pytree(params)
        infinity = jnp.asarray(jnp.inf, flat.dtype)
        first_radius = jnp.asarray(radius, flat.dtype)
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
        # The solve loop has factorised the Hessian already.
        descent = extra_args.get("_descent") or Descent.of(
            ravel_pytree(updates)[0], extra_args["hessian"], convex
        )
        direction = descent.direction(reach)
        improved = value <= state.value + VALUE_NOISE * (1 + jnp.abs(state.value))
        accepted = improved & jnp.isfinite(value) & jnp.isfinite(direction).all()
        forward = NewtonState(here, value, direction, reach)
        back = state._replace(radius=last_step / 4)
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), forward, back)
        length = jnp.abs(state.direction).max()
        share = jnp.where(length > state.radius, state.radius / length, 1.0)
        return unravel(state.anchor - here + share * state.direction), state

    return optax.GradientTransformationExtraArgs(init, update)
