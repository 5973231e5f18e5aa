"""From a model to weighted cases, in each of which the portfolio kernels apply, and back for gradients.

An engine's `run` also gives the mean PDs up to each period, with their simulation errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._progress import track
from jaxcredit.portfolio._factor import FactorIntensity
from jaxcredit.risk._motion import Motion
from jaxcredit.risk._projection import Cases, Draws, Levers, Projection

Curves = Float[Any, "2 periods obligors"]

_ROWS_AT_ONCE = 2**16
_KEPT_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Paths:
    """An intensity model on simulated paths, a few at a time.

    No lever moves the covariates' paths, so NumPy draws them, which is faster and compiles nothing. They
    are kept for the gradients if they are small, and otherwise drawn again.
    """

    projection: Projection
    motion: Motion
    today: Float[np.ndarray, "obligors columns"]
    paths: int
    seed: int
    _kept: dict[int, Draws] = field(default_factory=dict)

    @property
    def periods(self) -> int:
        return len(self.motion.pinned)

    @property
    def groups(self) -> Any:
        return self.projection.groups

    def run(self, levers: Levers, anchor: Levers) -> tuple[Cases, Curves]:
        parts, first, sums = [], None, 0
        for wanted, draws in self._batches():
            cases, curves = jax.device_get(self.projection(levers, anchor, draws))
            parts.append(cases)
            # Gaps from the first path, so that paths that agree leave no variance.
            first = curves[0] if first is None else first
            gaps = curves[: wanted.stop - wanted.start] - first
            sums += np.stack([gaps.sum(0), np.square(gaps).sum(0)])
        mean, square = np.divide(sums, self.paths)
        error = np.sqrt(np.maximum(square - mean**2, 0) / max(self.paths - 1, 1))
        cases = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self.paths], *parts)
        return cases, np.stack([first + mean, error])

    def pull_back(self, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        def padded(leaf: np.ndarray) -> np.ndarray:
            return np.pad(leaf, [(0, -len(leaf) % self._width)] + [(0, 0)] * (leaf.ndim - 1))

        slopes, parts = jax.tree.map(padded, jax.device_get(slopes)), []
        for wanted, draws in self._batches():
            own = jax.tree.map(lambda leaf, start=wanted.start: leaf[start : start + self._width], slopes)
            parts.append(jax.device_get(self.projection.pull_back(levers, anchor, draws, own)))
        return jax.tree.map(lambda *leaves: sum(leaves), *parts)

    @property
    def _width(self) -> int:
        return min(max(_ROWS_AT_ONCE // (self.periods * len(self.today)), 1), self.paths)

    def _batches(self) -> Iterator[tuple[slice, Draws]]:
        """All have one shape, so the last may hold more paths than are wanted."""
        keep = self.paths * self.periods * self.today.nbytes <= _KEPT_BYTES
        for start in track(range(0, self.paths, self._width), "Simulating"):
            draws = self._kept.get(start) or self._draw(np.random.default_rng([self.seed, start]))
            if keep:
                self._kept[start] = draws
            yield slice(start, min(start + self._width, self.paths)), draws

    def _draw(self, random: np.random.Generator) -> Draws:
        states = self.motion.simulate(self.today, self.groups, self._width, random)
        uniforms = random.random((self.periods, self._width, 1 + self.projection.n_groups))
        normals = random.standard_normal((self.periods, self._width, 2))
        return jax.device_put(Draws(states, uniforms, normals))


class OnePeriod(Paths):
    """One period at known covariates, in which all of a model's cases can be kept and nothing is drawn."""

    def run(self, levers: Levers, anchor: Levers) -> tuple[Cases, Curves]:
        cases = jax.device_get(self.projection.all_cases(levers, self._inputs))
        mean = (np.exp(cases.log_weights) @ cases.marginal)[None]
        return cases, np.stack([mean, 0 * mean])

    def pull_back(self, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        return jax.vjp(lambda at: self.projection.all_cases(at, self._inputs), levers)[1](slopes)[0]

    @property
    def _inputs(self) -> Float[np.ndarray, "obligors columns"]:
        return self.motion.simulate(self.today, self.groups, 1, np.random.default_rng(0))[0, 0]


class Factors(eqx.Module):
    """The factor model over regimes. Its columns are each regime's mean, volatility and loading."""

    parameters: Float[ArrayLike, "regimes 3 obligors"]
    probabilities: Float[ArrayLike, " regimes"]
    horizon: Float[ArrayLike, ""]
    nodes: int = eqx.field(static=True)
    groups: None = None

    @eqx.filter_jit
    def run(self, levers: Levers, anchor: Levers) -> tuple[Cases, Float[Array, "2 1 obligors"]]:
        stretch, shift = (part.reshape(-1, 3, 1) for part in (levers.stretch, levers.shift))
        model = FactorIntensity(*(self.parameters * (1 + stretch) + shift).swapaxes(0, 1))
        pds, weights = model.conditional_pds(self.horizon, self.nodes)
        pds = pds.reshape(-1, pds.shape[-1])
        weights = jnp.outer(weights, jnp.asarray(self.probabilities)).ravel()
        mean = (weights @ pds)[None]
        return Cases(pds, None, None, pds, jnp.log(weights)), jnp.stack([mean, 0 * mean])

    @eqx.filter_jit
    def pull_back(self, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        return jax.vjp(lambda at: self.run(at, anchor)[0], levers)[1](slopes)[0]
