"""Yu's eq. 11: the adjustment a/(t + b) whose conditional default rates are nearest to a curve's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.optim._solve import by_autodiff, hold_fixed, solve
from jaxcredit.optim._status import Status

# From a spike at time 0 to an adjustment that is constant.
_LOG_B = np.linspace(np.log(1e-2), np.log(1e6), 49)


class _Curve(NamedTuple):
    """One obligor's problem, with an entry for each interval between horizons."""

    ends: Float[Array, " horizons"]
    unadjusted: Float[Array, " horizons"]
    target: Float[Array, " horizons"]

    def unit(self) -> Float[Array, ""]:
        """The size of the hazards, in which the total adjustment is a number of order one."""
        return jax.lax.stop_gradient(jnp.abs(self.unadjusted).sum() + self.target.sum() + 1e-12)

    def shares(self, log_b: Array) -> Float[Array, " horizons"]:
        """The part of the total adjustment that falls in each interval."""
        integral = jnp.log1p(self.ends * jnp.exp(-log_b))
        return jnp.diff(integral, prepend=0.0) / integral[-1]

    def residuals(self, total: Array, log_b: Array) -> Float[Array, " horizons"]:
        adjusted = self.unadjusted - total * self.unit() * self.shares(log_b)
        return (-jnp.expm1(-adjusted) - self.target) / self.unit()

    def best_total(self, log_b: Array) -> tuple[Array, Array]:
        """For a given b the problem is almost linear, so a few Gauss-Newton steps solve it."""

        def improve(_: Array, total: Array) -> Array:
            residuals, slope = jax.jvp(lambda at: self.residuals(at, log_b), (total,), (jnp.ones(()),))
            return total - residuals @ slope / (slope @ slope)

        start = (self.unadjusted + jnp.log1p(-self.target)).sum() / self.unit()
        total = jax.lax.fori_loop(0, 8, improve, start)
        return total, (self.residuals(total, log_b) ** 2).sum()


def _objective(params: Float[Array, " 2"], data: tuple[_Curve, Array]) -> Float[Array, ""]:
    curve, scale = data
    return (curve.residuals(params[0], params[1]) ** 2).sum() / scale


def _start(curve: _Curve) -> tuple[Array, Array, Array]:
    """The best point of the grid, whether it lies inside it, and the size of the misfit there."""
    totals, misfits = jax.vmap(curve.best_total)(_LOG_B)
    misfits = jnp.where(jnp.isnan(misfits), jnp.inf, misfits)
    # Where b makes no difference, as when no adjustment is needed, take the constant one.
    best = jnp.where(misfits[-1] <= misfits.min() + 1e-28, len(_LOG_B) - 1, misfits.argmin())
    inside = (best > 0) & (best < len(_LOG_B) - 1)
    return jnp.stack([totals[best], jnp.asarray(_LOG_B)[best]]), inside, misfits[best] + 1e-10


@jax.jit
def best_adjustment(
    horizons: Float[Array, " horizons"],
    hazards: Float[Array, "horizons obligors"],
    cumulative: Float[Array, "horizons obligors"],
) -> tuple[Float[Array, " obligors"], Float[Array, " obligors"], Int[Array, " obligors"]]:
    """a, b and a status, from the unadjusted cumulative `hazards` and the wanted `cumulative` PDs."""
    target = -jnp.expm1(jnp.diff(jnp.log1p(-cumulative.T), prepend=0.0))
    curves = _Curve(jnp.broadcast_to(horizons, target.shape), jnp.diff(hazards.T, prepend=0.0), target)
    fixed = jax.lax.stop_gradient(curves)
    start, inside, scale = jax.vmap(_start)(fixed)
    free = jnp.stack([jnp.ones_like(inside), inside], axis=1)
    evaluate = by_autodiff(_objective, (fixed, scale))
    solution = solve(lambda at, running: hold_fixed(evaluate(at, running), free), start)

    # A Newton step of length zero, whose derivative is the implicit function theorem's.
    gradient = jnp.where(free, jax.vmap(jax.grad(_objective))(solution.params, (curves, scale)), 0.0)
    converged = solution.status == Status.CONVERGED.code
    hessian = jnp.where(converged[:, None, None], solution.hessian, jnp.eye(2)[None])
    nudge = jnp.linalg.solve(hessian, (gradient - jax.lax.stop_gradient(gradient))[..., None])[..., 0]
    total, log_b = (solution.params - nudge).T

    b = jnp.exp(log_b)
    a = total * jax.vmap(_Curve.unit)(curves) / jnp.log1p(horizons[-1] / b)
    status = jnp.where(converged & ~inside, Status.AT_BOUND.code, solution.status)
    possible = ((target >= 0) & jnp.isfinite(curves.unadjusted)).all(1)
    status = jnp.where(possible, status, Status.INVALID_INPUT.code)
    return jnp.where(converged & possible, a, jnp.nan), jnp.where(converged & possible, b, 1.0), status
