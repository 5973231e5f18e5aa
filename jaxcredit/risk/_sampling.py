"""Which paths to draw, so that many of them lie in the tail.

Paths come in independent replicates, whose spread gives the simulation error. Within one, the paths are evenly
spaced along the direction in which losses grow fastest, under a normal distribution that is moved and widened
towards high losses. Weights undo that.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxcredit._core._compiling import IN_THREADS, tuned_jit
from jaxcredit._core._devices import platform
from jaxcredit.risk._shocks import CLOCKS, RUNGS, ShockDraws

BATCH = 32
_FEWEST_REPLICATES = 8
# A third of the paths then lie beyond the worst 2%, and no weight exceeds 2.6.
_CENTRE, _WIDTH = 1.25, 1.75
# Multiples of these spread evenly over the unit cube.
_GOLDEN_STEPS = np.sqrt([[5 / 4, 2], [3, 13 / 4]])
_TRENDS = 3
_BLOCK = 2**15


class Normals(NamedTuple):
    """The standard normal numbers that a path's obligors share, or the shapes of those.

    Attributes:
        common: for the covariates' common shocks.
        group: for their shocks within each group.
        state: for the model's own state, if it has one.
        errors: for the errors in the estimates, where the forecast averages over those.
    """

    common: Any
    group: Any
    state: Any
    errors: Any


class Draws(NamedTuple):
    """What is random in some paths, which are on the first axis, but for the obligors' own noise.

    Attributes:
        uniforms: in each period, one that picks among the model's cases.
        lane: which pool of own noise the path reads, times `BATCH`, plus its place among that pool's paths.
        shares: each path's weight in each of the batch's replicates.
    """

    normals: Float[Any, "paths normals"]
    uniforms: Float[Any, "paths periods"]
    shocks: ShockDraws
    lane: Int[Any, " paths"]
    shares: Float[Any, "paths replicates"]


class Schedule(NamedTuple):
    """How `paths` are dealt into batches and replicates. Batches beyond those are as the first.

    Attributes:
        multiple: how many times `BATCH` paths a batch has room for. A GPU takes many at once.
    """

    paths: int
    multiple: int = 1

    @property
    def batches(self) -> int:
        return -(-self.paths // self.width)

    @property
    def width(self) -> int:
        return self.multiple * BATCH if self.paths > 1 else 1

    @property
    def replicates(self) -> int:
        """In each batch. None has more than `BATCH` paths."""
        return min(max(-(-_FEWEST_REPLICATES // self.batches), self.multiple), self.paths)

    @property
    def pools(self) -> int:
        """Of own noise, in each batch. One serves at most `BATCH` paths."""
        return 1 if self.multiple == 1 else self.replicates

    def sizes(self, batch: int) -> Int[np.ndarray, " replicates"]:
        paths = (self.paths + self.batches - 1 - batch % self.batches) // self.batches
        return (paths + np.arange(self.replicates)) // self.replicates

    def replicate_of(self, batch: int) -> Int[np.ndarray, " width"]:
        """Each path's replicate within the batch, or −1 for one that only fills the batch up."""
        numbers = np.repeat(np.arange(self.replicates), self.sizes(batch))
        return np.pad(numbers, (0, self.width - len(numbers)), constant_values=-1)


def split(normals: Float[Array, " normals"], shapes: Normals) -> Normals:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    return Normals(
        *(part.reshape(shape) for part, shape in zip(jnp.split(normals, ends[:-1]), shapes, strict=True))
    )


def normal_blocks(count: int, *seeds: int) -> list[Array]:
    """At least `count` standard normal numbers on the device.

    On a CPU they come in blocks of one size, which compiles once. A GPU draws them in one step.
    """
    size = _BLOCK if platform() == "cpu" else count
    keys = np.random.SeedSequence(seeds).generate_state(2 * -(-count // size)).reshape(-1, 2)
    return [_normal_block(key, size) for key in keys]


@tuned_jit(IN_THREADS, static_argnames="size")
def _normal_block(key: Array, size: int) -> Array:
    """Single precision draws faster, and is far finer than a simulation can tell."""
    return jax.random.normal(jax.random.wrap_key_data(key, impl="threefry2x32"), (size,), jnp.float32)


@tuned_jit(IN_THREADS, static_argnames="shape")
def in_shape(blocks: list[Array], shape: tuple[int, ...]) -> Array:
    return jnp.concatenate(blocks)[: math.prod(shape)].reshape(shape)


def draw(
    schedule: Schedule,
    seed: int,
    batch: int,
    direction: Float[np.ndarray, " normals"],
    periods: int,
    groups: int,
) -> tuple[Draws, Float[np.ndarray, " paths"]]:
    """One batch's draws, and the log weights that undo the move along `direction`."""
    replicate = schedule.replicate_of(batch)
    is_used = replicate >= 0
    position = np.arange(schedule.width) - np.searchsorted(replicate[is_used], replicate)
    # A filler repeats the last path. A mild one among severe ones would slow the loss kernel.
    position = np.where(is_used, position, schedule.sizes(batch)[-1] - 1)
    random = np.random.default_rng([seed, batch, 1])

    offsets = random.random(schedule.replicates)[replicate]
    standard = special.ndtri((position + offsets) / schedule.sizes(batch)[replicate])
    severity = _CENTRE + _WIDTH * standard
    log_weights = (np.log(_WIDTH) + (standard**2 - severity**2) / 2) * direction.any()
    log_weights = np.where(is_used, log_weights, -np.inf)

    rung = (position + random.integers(RUNGS, size=schedule.replicates)[replicate]) % RUNGS
    starts = random.random((schedule.replicates, RUNGS, 2, CLOCKS))[replicate, rung]
    waits = -np.log1p(-((starts + (position // RUNGS)[:, None, None] * _GOLDEN_STEPS[None]) % 1))

    blocks = normal_blocks(schedule.width * (len(direction) + periods * (2 + groups)), seed, batch, 0)
    normals, picks, uniforms = _steered(blocks, severity, direction, periods, groups)
    shares = np.exp(log_weights)[:, None] * (replicate[:, None] == np.arange(schedule.replicates)[None])
    shocks = ShockDraws(rung, waits.cumsum(2), uniforms)
    lanes = np.arange(BATCH) if schedule.pools == 1 else np.maximum(replicate, 0) * BATCH + position
    return Draws(normals, picks, shocks, lanes, shares), log_weights


@tuned_jit(IN_THREADS, static_argnames=("periods", "groups"))
def _steered(
    blocks: list[Array], severity: Array, direction: Array, periods: int, groups: int
) -> tuple[Array, Array, Array]:
    """The normal numbers with `severity` along the direction, and the uniform ones for cases and for shocks."""
    drawn = in_shape(blocks, (len(severity), len(direction) + periods * (2 + groups))).astype(float)
    normals, rest = jnp.split(drawn, [len(direction)], axis=1)
    normals += jnp.outer(severity - normals @ direction, direction)
    uniforms = (1 + jax.lax.erf(rest / np.sqrt(2))).reshape(len(severity), periods, 2 + groups) / 2
    return normals, uniforms[..., 0], uniforms[..., 1:]


def undrawn(
    schedule: Schedule, normals: Float[np.ndarray, "paths normals"], periods: int, groups: int
) -> Draws:
    """Given normal numbers, with nothing else left to chance."""
    width = schedule.width
    shocks = ShockDraws(
        np.zeros(width, int), np.ones((width, 2, CLOCKS)), np.ones((width, periods, 1 + groups))
    )
    shares = np.ones((width, schedule.replicates))
    return Draws(normals, np.full((width, periods), 0.5), shocks, np.arange(width), shares)


def trial_directions(
    shapes: Normals, group_losses: Float[np.ndarray, " groups"]
) -> Float[np.ndarray, "trials normals"]:
    """Orthonormal directions whose span nearly holds the steepest one: a few smooth trends in each shock."""
    periods = shapes.common[0]
    powers = np.vander(np.linspace(-1, 1, periods), _TRENDS, increasing=True)
    trends = np.linalg.qr(powers)[0].T
    # A state's first number draws today's level, which matters more than any later step.
    state_trends = np.linalg.qr(np.column_stack([np.eye(periods, 1), powers]))[0].T
    groups = group_losses[None] / np.linalg.norm(group_losses)
    blocks = [
        np.kron(trends, np.eye(shapes.common[1])),
        np.kron(trends, np.kron(groups, np.eye(shapes.group[2]))),
        np.kron(state_trends, np.eye(shapes.state[1])),
        np.eye(shapes.errors[0]),
    ]
    ends = np.cumsum([block.shape[1] for block in blocks])
    return np.vstack(
        [
            np.pad(block, ((0, 0), (end - block.shape[1], ends[-1] - end)))
            for block, end in zip(blocks, ends, strict=True)
        ]
    )


def steepest(
    trials: Float[np.ndarray, "trials normals"], growth: Float[np.ndarray, " trials"]
) -> Float[np.ndarray, " normals"]:
    """A unit vector, or zero if nothing moves the losses.

    It is rounded, so that a slightly different model draws the very same paths.
    """
    direction = np.nan_to_num(growth, posinf=0.0, neginf=0.0) @ trials
    if not np.abs(direction).max(initial=0) > 1e-9:
        return 0 * direction
    direction = np.round(32 * direction / np.abs(direction).max())
    return direction / np.linalg.norm(direction)
