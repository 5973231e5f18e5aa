"""The batched minimisation loop. It takes any optax optimiser and decides the status itself."""

import functools
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcredit._core._devices import spread
from jaxcredit._core._errors import InputError
from jaxcredit.optim._newton import Descent, holds_newton, newton, principal_axes
from jaxcredit.optim._status import Status

RUNNING = -1
# A Newton step this long that gains nothing means that the optimum lies at infinity.
_RUNAWAY_STEP = 0.02
_SETTLED_STEP = 1e-4
RETREATS = 5


class Quadratic(NamedTuple):
    """Each member's objective with its first two derivatives."""

    value: Float[Any, " members"]
    gradient: Float[Any, "members params"]
    hessian: Float[Any, "members params params"]

    def penalised(
        self, params: Float[Array, "members params"], ridge: Float[ArrayLike, " params"]
    ) -> "Quadratic":
        """Add Σ ridge · params² / 2."""
        pull = jnp.asarray(ridge)[None] * params
        return Quadratic(
            self.value + (pull * params).sum(1) / 2,
            self.gradient + pull,
            self.hessian + jnp.diag(ridge)[None],
        )


# Called with every member's parameters and with which members still run; it may skip the others.
Evaluate = Callable[[Float[Array, "members params"], Bool[Array, " members"]], Quadratic]


class Minima(NamedTuple):
    """Where each member ended. `direction` is the Newton step left, which names runaway parameters."""

    params: Float[Array, "members params"]
    value: Float[Array, " members"]
    hessian: Float[Array, "members params params"]
    direction: Float[Array, "members params"]
    status: Int[Array, " members"]
    steps: Int[Array, " members"]


def by_autodiff(
    objective: Callable[[Float[Array, " params"], Any], Float[Array, ""]], data: PyTree
) -> Evaluate:
    """Evaluate `objective(params, member_data)` for all members. `data` has a leading member axis."""

    def one(params: Float[Array, " params"], member_data: PyTree) -> Quadratic:
        def gradient_and_rest(at: Float[Array, " params"]) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(objective)(at, member_data)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradient_and_rest, has_aux=True)(params)
        return Quadratic(value, gradient, hessian)

    return lambda params, _: spread(lambda member: one(*member), (params, data))


def hold_fixed(quadratic: Quadratic, free: Bool[Array, "members params"]) -> Quadratic:
    """Make the objective look already minimised in the parameters that are not `free`."""
    identity = jnp.eye(free.shape[1])[None]
    hessian = jnp.where(free[:, :, None] & free[:, None, :], quadratic.hessian, identity)
    return Quadratic(quadratic.value, jnp.where(free, quadratic.gradient, 0.0), hessian)


def require_optimizer(optimizer: object) -> None:
    """Refuse anything but an optax optimiser, or None, which stands for the default."""
    has_methods = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if optimizer is None or (has_methods and not isinstance(optimizer, type)):
        return
    if callable(optimizer) and hasattr(optimizer, "__name__"):
        found = f"{optimizer.__name__} itself. Call it to make one"
    else:
        found = reprlib.repr(optimizer)
    raise InputError(
        f"optimizer must be an optax optimiser, such as optax.adam(0.01) or jc.optim.newton(), not {found}."
    )


def solve(
    evaluate: Evaluate,
    start: Float[Array, "members params"],
    optimizer: optax.GradientTransformation | None = None,
    *,
    convex: bool = False,
    tolerance: Float[Array, "*members"] | float = 1e-12,
    runaway_gain: Float[Array, ""] | float = 1e-9,
    max_steps: Int[Array, ""] | int = 200,
    wanted: Bool[Array, " members"] | None = None,
) -> Minima:
    """Minimise a batch of objectives whose parameters are all of order one. Call it under `jit`.

    A member converges when its Newton decrement g·H⁻¹g, twice the gain still to be had, is under
    `tolerance`. It then takes that last step unevaluated and stops, so no member affects another.
    One whose step stays long while its decrement falls under `runaway_gain` too has no finite optimum.
    Members that are not `wanted` never run, and keep their start.
    """
    transformation = optax.with_extra_args_support(newton(convex=convex) if optimizer is None else optimizer)
    members, size = start.shape
    wanted = jnp.ones(members, bool) if wanted is None else wanted
    tolerance = jnp.broadcast_to(tolerance, (members,))
    first_state = jax.vmap(transformation.init)(start)
    steps_back = holds_newton(first_state)

    def advance(carry: tuple[Minima, PyTree]) -> tuple[Minima, PyTree]:
        before, state = carry
        running = before.status == RUNNING
        here = evaluate(before.params, running)
        descent = jax.vmap(functools.partial(Descent.of, convex=convex))(here.gradient, here.hessian)
        direction = jax.vmap(Descent.direction)(descent)
        status = judge(here, direction, tolerance, runaway_gain)
        # Newton's method steps back from an overflow by itself, but has nowhere to go from a bad start.
        stuck = ~jnp.isfinite(here.value) & ((before.steps == 0) | (not steps_back))
        status = jnp.where(stuck, Status.NOT_FINITE.code, status)
        # Out of steps, Newton's method first takes back a step that failed.
        retreating = ~(here.value <= before.value) & (before.steps < max_steps + RETREATS) & steps_back
        spent = (status == RUNNING) & (before.steps >= max_steps) & ~retreating
        status = jnp.where(spent, Status.MAX_STEPS.code, status)

        second_order = {"hessian": here.hessian} | ({"_descent": descent} if optimizer is None else {})
        updates, state = _update(transformation, evaluate, here, second_order, state, before.params)
        converged = status == Status.CONVERGED.code
        move = jnp.where(converged[:, None], direction, jnp.where((status == RUNNING)[:, None], updates, 0.0))
        value = jnp.where(status == RUNNING, jnp.fmin(here.value, before.value), here.value)
        after = Minima(before.params + move, value, here.hessian, direction, status, before.steps + 1)
        return jax.tree.map(jax.vmap(jnp.where), Minima(*[running] * len(after)), after, before), state

    first = Minima(
        params=start,
        value=jnp.full(members, jnp.inf, start.dtype),
        hessian=jnp.zeros((members, size, size), start.dtype),
        direction=jnp.zeros_like(start),
        status=jnp.where(wanted, RUNNING, Status.MAX_STEPS.code).astype(int),
        steps=jnp.zeros(members, int),
    )
    solution, _ = jax.lax.while_loop(
        lambda carry: (carry[0].status == RUNNING).any(),
        advance,
        (first, first_state),
    )
    return solution if convex else _reject_saddles(solution)


def judge(
    here: Quadratic,
    direction: Float[Any, "members params"],
    tolerance: Float[Any, " members"],
    runaway_gain: Float[Any, ""] | float,
) -> Int[Any, " members"]:
    """Each member's status, given its Newton step. It takes the arrays of NumPy as well as those of JAX."""
    xp = direction.__array_namespace__()
    decrement = -(here.gradient * direction).sum(1)
    step = xp.abs(direction).max(1)
    finite = xp.isfinite(here.value)
    # A loose tolerance allows a long last step, so the bound on the step follows it.
    settled = (decrement < tolerance) & (step < xp.maximum(_SETTLED_STEP, xp.sqrt(tolerance)))
    runaway = (decrement < xp.minimum(tolerance, runaway_gain)) & (step > _RUNAWAY_STEP)
    status = xp.where(finite & runaway, Status.NO_FINITE_ESTIMATE.code, RUNNING)
    return xp.where(finite & settled, Status.CONVERGED.code, status).astype(int)


def _reject_saddles(solution: Minima) -> Minima:
    curvature, _ = jax.vmap(principal_axes)(solution.hessian)
    saddle = (solution.status == Status.CONVERGED.code) & ~(curvature[:, 0] > 0)
    return solution._replace(status=jnp.where(saddle, Status.NOT_AN_OPTIMUM.code, solution.status))


def _update(
    transformation: optax.GradientTransformationExtraArgs,
    evaluate: Evaluate,
    here: Quadratic,
    second_order: dict[str, Any],
    state: PyTree,
    params: Float[Array, "members params"],
) -> tuple[Any, PyTree]:
    """Update every member, offering the optimiser all that optax's conventions let it ask for."""
    value_fn = _member_objective(evaluate, params)

    def one(
        here: Quadratic, second_order: dict[str, Any], state: PyTree, params: Float[Array, " params"]
    ) -> tuple[Any, PyTree]:
        offered = {"value": here.value, "grad": here.gradient, "value_fn": value_fn}
        return transformation.update(here.gradient, state, params, **offered, **second_order)

    return eqx.filter_vmap(one)(here, second_order, state, params)


def _member_objective(evaluate: Evaluate, params: Float[Array, "members params"]) -> Callable[..., Array]:
    """One member's objective, for line searches. Under `vmap` the calls merge into one evaluation."""

    # optax's line searches refuse any keyword that the objective does not name, and Newton's step needs this one.
    def objective(own: Float[Array, " params"], hessian: Array | None = None) -> Float[Array, ""]:
        # Custom rules cannot close over traced arrays, so the data travel as an argument.
        batched = eqx.filter_closure_convert(lambda at: evaluate(at, jnp.ones(len(at), bool))[:2], params)
        data, code = eqx.partition(batched, eqx.is_array)

        @jax.custom_batching.custom_vmap
        def value_and_gradient(data: PyTree, own: Float[Array, " params"]) -> tuple[Array, Array]:
            return own.sum(), own  # traced for its shapes only: the rule below replaces it

        @value_and_gradient.def_vmap
        def _(_size: int, mapped: Any, data: PyTree, at: Float[Array, "members params"]) -> tuple[Any, Any]:
            # A branch in the line search hands over copies of the data, one for each member.
            data = jax.tree.map(lambda leaf, copied: leaf[0] if copied else leaf, data, mapped[0])
            return eqx.combine(data, code)(at), (True, True)

        value = jax.custom_jvp(lambda data, own: value_and_gradient(data, own)[0])

        @value.defjvp
        def _(primals: tuple[PyTree, Array], tangents: tuple[PyTree, Array]) -> tuple[Array, Array]:
            here, gradient = value_and_gradient(*primals)
            return here, gradient @ tangents[1]

        return value(data, own)

    return objective
