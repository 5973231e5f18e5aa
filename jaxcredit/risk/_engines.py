"""From a model to batches of weighted cases, in each of which the portfolio kernels apply, and back for gradients.

Asked for curves, an engine's `run` also gives the PDs up to each period, summed over each replicate's cases with
their weights.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._devices import batch_size, platform
from jaxcredit.portfolio._factor import FactorIntensity
from jaxcredit.portfolio._sizes import padded_size
from jaxcredit.risk._levers import Cases, Levers
from jaxcredit.risk._noise import pool_size
from jaxcredit.risk._projection import Block, Outcome, Pool, Projection
from jaxcredit.risk._sampling import (
    Draws,
    Schedule,
    draw,
    in_shape,
    normal_blocks,
    steepest,
    trial_directions,
    undrawn,
)
from jaxcredit.risk._shocks import RUNGS, Ladder, ladder_for

Curves = Float[Any, "periods replicates obligors"]

# The most obligors, and periods × paths × obligors, in one call on a CPU. They then stay in its cache.
_BLOCK, _ROWS = 2**11, 2**20
# A GPU's call takes so many obligors, and as many paths as fit its memory.
_WIDE_BLOCK = 2**16
_LEAST_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Paths:
    """A model on simulated paths, or on the one path that there is if nothing is random.

    Attributes:
        obligors: all of them, as one block.
        losses: with `levers`, they say which way the tail lies.
    """

    projection: Projection
    obligors: Block
    losses: Float[np.ndarray, " obligors"]
    levers: Levers
    schedule: Schedule
    seed: int

    @property
    def groups(self) -> Int[np.ndarray, " obligors"]:
        return self.obligors.groups

    @property
    def has_moving_weights(self) -> bool:
        """Whether the levers can move the cases' weights."""
        return not self.projection.model.has_independent_rows

    def run(
        self, batch: int, levers: Levers, anchor: Levers, with_curves: bool = False
    ) -> tuple[Cases, Curves]:
        draws, log_weights = self._draws(batch)
        cases, curves, _ = self._outcome(batch, levers, anchor, self._proposal[1], draws, with_curves)
        return cases._replace(
            log_weights=cases.log_weights + log_weights, marginal_log_weights=log_weights
        ), curves

    def pull_back(self, batch: int, part: slice, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        size, parts = len(self._blocks[0].groups), []
        draws = jax.tree.map(lambda leaf: leaf[part], jax.device_get(self._draws(batch)[0]))
        ladder = self._proposal[1]
        for number, block in enumerate(self._blocks):
            own = slopes.by_obligor(
                lambda values, first=number * size: _filled(values[:, first : first + size], size, "constant")
            )
            pool = self._pool(batch, number)
            for some_slopes, some_draws in self._in_slices((own, draws)):
                parts.append(
                    self.projection.pull_back(some_slopes, levers, anchor, block, pool, ladder, some_draws)
                )
        return jax.tree.map(lambda *leaves: sum(leaves), *jax.device_get(parts))

    def _outcome(
        self,
        batch: int | None,
        levers: Levers,
        anchor: Levers,
        ladder: Ladder,
        draws: Draws,
        with_curves: bool = False,
    ) -> Outcome:
        projection = self.projection.with_curves() if with_curves else self.projection
        by_block = []
        for number, block in enumerate(self._blocks):
            pool = self._pool(batch, number)
            parts = [
                projection.run(levers, anchor, block, pool, ladder, some) for some in self._in_slices(draws)
            ]
            cases, curves, shocks = zip(*jax.device_get(parts), strict=True)
            by_block.append(
                Outcome(jax.tree.map(_stacked, *cases), sum(curves[1:], curves[0]), _stacked(*shocks))
            )

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts, axis=-1)[..., : len(self.losses)]

        cases, curves, shocks = zip(*by_block, strict=True)
        return Outcome(cases[0].by_obligor(joined, *cases[1:]), joined(*curves), shocks[0])

    @cached_property
    def _blocks(self) -> list[Block]:
        """A model that ties obligors together must see them all at once."""
        count = len(self.losses)
        if self.projection.model.has_independent_rows:
            size = min(
                padded_size(max(count, _LEAST_BLOCK), 1), _BLOCK if platform() == "cpu" else _WIDE_BLOCK
            )
        else:
            size = _LEAST_BLOCK * padded_size(-(-count // _LEAST_BLOCK))

        def cut(values: Any, first: int, mode: str = "edge") -> Any:
            return jax.device_put(_filled(values[..., first : first + size], size, mode))

        today, groups, weight, pinned = self.obligors
        is_shared = pinned is None or pinned.shape[-1] == 1
        return [
            Block(
                cut(today, first),
                cut(groups, first),
                cut(weight, first, "constant"),
                pinned if is_shared else cut(pinned, first),
            )
            for first in range(0, count, size)
        ]

    def _in_slices(self, by_path: Any) -> Iterator[Any]:
        rows = self.projection.motion.periods * len(self._blocks[0].groups)
        # A gradient keeps each row's columns and a few probabilities.
        in_memory = batch_size(8 * rows * (len(self.projection.columns) + 6))
        most = max(_ROWS // rows, 1) if platform() == "cpu" else in_memory
        paths = len(jax.tree.leaves(by_path)[0])
        if most >= paths:
            yield by_path
            return
        width, by_path = 1 << (most.bit_length() - 1), jax.device_get(by_path)
        for first in range(0, paths, width):
            yield jax.tree.map(lambda leaf, first=first: leaf[first : first + width], by_path)

    def _pool(self, batch: int | None, block: int) -> Pool:
        """Without a batch there is no noise."""
        motion = self.projection.motion
        size = self.schedule.pools * pool_size(len(self._blocks[0].groups))
        shape = motion.periods, len(motion.roots[2]), size
        if batch is None or not shape[1]:
            return np.zeros(shape, np.float32)
        return in_shape(normal_blocks(math.prod(shape), self.seed, batch, 2 + block), shape)

    def _draws(self, batch: int) -> tuple[Draws, Float[np.ndarray, " paths"]]:
        if self.schedule.paths == 1:
            return self._undrawn(self._proposal[0][None]), np.zeros(1)
        periods, groups = self.projection.motion.periods, self.projection.n_groups
        return draw(self.schedule, self.seed, batch, self._proposal[0], periods, groups)

    def _undrawn(self, normals: np.ndarray) -> Draws:
        return undrawn(self.schedule, normals, self.projection.motion.periods, self.projection.n_groups)

    @cached_property
    def _proposal(self) -> tuple[Float[np.ndarray, " normals"], Ladder]:
        """The direction in which losses grow fastest and the shocks' ladder, from a few trial paths."""
        by_group = np.bincount(self.groups, self.losses, self.projection.n_groups)
        trials = trial_directions(self.projection.normal_shapes, by_group)
        flat = np.zeros((RUNGS, 2))
        if self.schedule.paths == 1:
            return np.zeros(trials.shape[1]), flat
        width = self.schedule.width
        normals = np.pad(trials, ((1, -(len(trials) + 1) % width), (0, 0)))
        outcomes = [
            self._outcome(None, self.levers, self.levers, flat, self._undrawn(some))
            for some in np.split(normals, len(normals) // width)
        ]
        losses = np.concatenate([outcome.cases.total @ self.losses for outcome in outcomes])
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = np.log(losses[1 : 1 + len(trials)] / losses[0])
        return steepest(trials, growth), ladder_for(outcomes[0].shocks[0], self.projection.motion.periods)


def _filled(values: np.ndarray, size: int, mode: Any) -> np.ndarray:
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])], mode)


def _stacked(*parts: np.ndarray) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class OnePeriod(Paths):
    """One period at known covariates, in which all of a model's cases can be kept and nothing is drawn."""

    def run(
        self, batch: int, levers: Levers, anchor: Levers, with_curves: bool = False
    ) -> tuple[Cases, Curves]:
        cases = jax.device_get(self.projection.all_cases(levers, self._inputs, self.obligors))
        return cases, (np.exp(cases.log_weights) @ cases.total)[None, None]

    def pull_back(self, batch: int, part: slice, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        return self.projection.pull_back_all_cases(slopes, levers, self._inputs, self.obligors)

    @cached_property
    def _inputs(self) -> Float[np.ndarray, "obligors columns"]:
        motion, pinned = self.projection.motion, self.obligors.pinned
        moved = motion.constant[:, None] + motion.persistence[:, None] * self.obligors.today
        return (moved if pinned is None else np.where(np.isnan(pinned[0]), moved, pinned[0])).T


class Factors(eqx.Module):
    """The factor model over regimes. Its columns are each regime's mean, volatility and loading."""

    parameters: Float[ArrayLike, "regimes 3 obligors"]
    probabilities: Float[ArrayLike, " regimes"]
    horizon: Float[ArrayLike, ""]
    nodes: int = eqx.field(static=True)
    groups: None = None
    schedule: Schedule = eqx.field(static=True, default=Schedule(1))
    has_moving_weights: bool = eqx.field(static=True, default=False)

    @eqx.filter_jit
    def run(
        self, batch: int, levers: Levers, anchor: Levers, with_curves: bool = False
    ) -> tuple[Cases, Float[Array, "1 1 obligors"]]:
        stretch, shift = (part.reshape(-1, 3, 1) for part in (levers.stretch, levers.shift))
        model = FactorIntensity(*(self.parameters * (1 + stretch) + shift).swapaxes(0, 1))
        pds, weights = model.conditional_pds(self.horizon, self.nodes)
        pds = pds.reshape(-1, pds.shape[-1])
        weights = jnp.outer(weights, jnp.asarray(self.probabilities)).ravel()
        return Cases(pds, None, None, None, jnp.log(weights), jnp.log(weights)), (weights @ pds)[None, None]

    def pull_back(self, batch: int, part: slice, levers: Levers, anchor: Levers, slopes: Cases) -> Levers:
        return jax.vjp(lambda at: self.run(batch, at, anchor)[0], levers)[1](slopes)[0]
