"""Which kernel a book goes to, and its inputs in the few fixed shapes that the kernels are compiled for."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit._core._compiling import IN_THREADS, UNOPTIMISED, light_jit, tuned_jit
from jaxcredit._core._devices import platform
from jaxcredit._core._precision import is_traced
from jaxcredit.portfolio._convolve import in_blocks, in_blocks_by_group
from jaxcredit.portfolio._lattice import convolve_lattice, lattice_block_size
from jaxcredit.portfolio._layers import ShockLayer, by_state, marginal, mixed
from jaxcredit.portfolio._sizes import padded_size
from jaxcredit.portfolio._transform import transform_lattice

# A loss this close to a lattice point, in units, lies on it.
ON_POINT = 1e-9
# A group's FFTs cost as much as convolving this many obligors.
_OBLIGORS_PER_GROUP = 64
# On a CPU, convolving this many obligors × points takes a millisecond, and compiles in a third of the time.
_CONVOLVED_POINTS = 2**20
# The slopes of so many members × obligors × points take about 10 ms without optimised code.
_TINY_POINTS = 2**19
# The most groups × points × lanes that one transform holds.
_TRANSFORMED_POINTS = 2**23
_LANES, _WIDE_LANES = 16, 512
_MOST_UNROLLED_CHUNKS = 8


class Members(NamedTuple):
    """A batch of portfolios on one axis. A layer's group codes, which they share, are left out."""

    pds: Float[Any, "members obligors"]
    common: ShockLayer | None
    group: ShockLayer | None


class Shared(NamedTuple):
    """What the members share. Only the first `real` obligors are not padding.

    Attributes:
        tilt: zeros, in which the result's slope weighs each outcome by that obligor's loss.
    """

    losses: Float[Any, " obligors"]
    codes: Int[Any, " obligors"]
    unit: Float[Any, ""]
    real: int
    tilt: Float[Any, " obligors"] | None


class OnLattice(NamedTuple):
    pmf: Float[Any, "*batch points"]
    expected_loss: Float[Any, "*batch"]
    rounding_variance: Float[Any, "*batch"]


def is_convolved(obligors: int, groups: int, points: int) -> bool:
    """Whether adding obligors one at a time is the better way."""
    is_quick = platform() == "cpu" and obligors * points <= _CONVOLVED_POINTS
    return is_quick or obligors <= _OBLIGORS_PER_GROUP * groups or 4 * groups * points > _TRANSFORMED_POINTS


def on_lattice(
    pds: Any,
    losses: Any,
    common: ShockLayer | None,
    group: ShockLayer | None,
    unit: Any,
    points: int,
    tilt: Any = None,
) -> OnLattice:
    """The inputs are those of `loss_distribution`, checked."""
    batch, obligors = pds.shape[:-1], pds.shape[-1]
    count = math.prod(batch)
    groups = 1 if group is None else np.shape(group.probability)[-1]
    if is_convolved(obligors, groups, points):
        size, width = padded_size(obligors), max(count, 1)
        is_tiny = platform() == "cpu" and width * size * points <= _TINY_POINTS
        kernel = _convolved_tiny if is_tiny else _convolved
    else:
        kernel, size = _transformed, padded_size(obligors, 1)
        states = (1 if common is None else 2) * (1 if group is None else 2)
        lanes = min(_LANES if platform() == "cpu" else _WIDE_LANES, _TRANSFORMED_POINTS // (groups * points))
        width = min(max(lanes // states, 1), padded_size(count, 1))

    def flat(values: Any) -> Any:
        return values.reshape(count, *values.shape[len(batch) :])

    def filled(values: Any) -> Any:
        return _padded(values, size, axis=-1)

    common, uncoded = (
        layer and ShockLayer(flat(layer.probability), filled(flat(layer.impact))) for layer in (common, group)
    )
    members = Members(filled(flat(pds)), common, uncoded)
    codes = np.zeros(size, int) if group is None else filled(group.group)
    shared = Shared(filled(losses), codes, unit, obligors, None if tilt is None else filled(tilt))
    found = _in_chunks(functools.partial(kernel, shared=shared, points=points), members, width)
    return OnLattice(*(part.reshape((*batch, *part.shape[1:])) for part in found))


def _padded(values: Any, size: int, axis: int) -> Any:
    if values.shape[axis] == size:
        return values
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, size - values.shape[axis])
    return (jnp if is_traced(values) else np).pad(values, widths)


def _in_chunks(kernel: Any, members: Members, width: int) -> OnLattice:
    count = len(members.pds)
    if count in (0, width):
        return kernel(members)
    chunks = -(-count // width)
    members = jax.tree.map(lambda part: _padded(part, chunks * width, axis=0), members)
    if chunks > _MOST_UNROLLED_CHUNKS and is_traced(members, kernel.keywords):
        found = jax.lax.map(
            kernel, jax.tree.map(lambda part: part.reshape(chunks, width, *part.shape[1:]), members)
        )
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], found)
    parts = [
        kernel(jax.tree.map(lambda part, start=start: part[start : start + width], members))
        for start in range(0, count, width)
    ]
    if is_traced(parts):
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
    return jax.tree.map(lambda *leaves: jax.device_put(np.concatenate(leaves)[:count]), *parts)


def split(losses: Array, unit: Array) -> tuple[Array, Array]:
    """Each loss as whole units, and the probability of one more."""
    units = losses / unit
    whole = jnp.floor(units + ON_POINT)
    rest = units - whole
    rest -= jax.lax.stop_gradient(jnp.where(rest < ON_POINT, rest, 0.0))
    return whole, jnp.where(units >= 0, rest, jnp.nan)


def _by_state(members: Members) -> Float[Array, "states lanes obligors"]:
    """A state is that of the group's shock. A lane is a member, without the common shock or with it."""
    states = by_state(by_state(members.pds, members.common), members.group)
    return states.reshape(len(states), math.prod(states.shape[1:-1]), states.shape[-1])


def _arrivals(members: Members) -> Float[Array, "groups lanes"]:
    assert members.group is not None
    return jnp.tile(jnp.asarray(members.group.probability).T, 1 if members.common is None else 2)


def _taps_given_default(shared: Shared) -> tuple[Array, Array, Array]:
    """The whole units, and the weights of losing those and of losing one more."""
    whole, rest = split(shared.losses, shared.unit)
    tilt = 0.0 if shared.tilt is None else shared.tilt
    return (
        jnp.minimum(whole, 2**30).astype(jnp.int32),
        (1 - rest) * (1 + tilt * whole),
        rest * (1 + tilt * (whole + 1)),
    )


def _convolved(members: Members, shared: Shared, points: int) -> OnLattice:
    """Compiled in three parts, so that the kernel's code serves values, gradients and contributions."""
    pmfs = convolve_lattice(*_for_convolution(members, shared), points)
    return _summarised(pmfs, members, shared._replace(tilt=None))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _convolved_tiny(members: Members, shared: Shared, points: int) -> OnLattice:
    """Compiling is nearly all the cost, so one unoptimised function gives every slope, from the inputs alone."""
    return _convolved(members, shared, points)


def _tiny_forwards(members: Members, shared: Shared, points: int) -> tuple[OnLattice, tuple[Members, Shared]]:
    return _convolved(members, shared._replace(tilt=None), points), (members, shared)


def _tiny_backwards(points: int, inputs: tuple[Members, Shared], cotangent: OnLattice) -> tuple[Members, Any]:
    members, shared = inputs
    by_members, by_losses, by_unit, by_tilt = _tiny_slopes(
        members, shared._replace(tilt=None), cotangent, points
    )
    by_shared: Any = by_losses, None, by_unit, None, None if shared.tilt is None else by_tilt
    return by_members, Shared(*by_shared)


_convolved_tiny.defvjp(_tiny_forwards, _tiny_backwards)


@tuned_jit(UNOPTIMISED, static_argnames="points")
def _tiny_slopes(members: Members, shared: Shared, cotangent: OnLattice, points: int) -> tuple[Any, ...]:
    def on_inputs(members: Members, losses: Array, unit: Array, tilt: Array) -> OnLattice:
        return _convolved(members, shared._replace(losses=losses, unit=unit, tilt=tilt), points)

    return jax.vjp(on_inputs, members, shared.losses, shared.unit, jnp.zeros_like(shared.losses))[1](
        cotangent
    )


def _transformed(members: Members, shared: Shared, points: int) -> OnLattice:
    pmfs = transform_lattice(*_for_transform(members, shared), points=points, wide=platform() != "cpu")
    return _summarised(pmfs, members, shared._replace(tilt=None))


@light_jit(IN_THREADS)
def _for_convolution(members: Members, shared: Shared) -> tuple[Array, Array, Array | None]:
    pds = _by_state(members)
    obligors = len(shared.losses)
    columns = jnp.stack(_taps_given_default(shared))
    if members.group is None:
        size, swaps = lattice_block_size(obligors, 1), None
        pds, columns = in_blocks(pds, size), in_blocks(columns, size)
    else:
        arrivals = _arrivals(members)
        size = lattice_block_size(obligors, len(arrivals))
        pds, swaps = in_blocks_by_group(pds, shared.codes, arrivals, size)
        columns, _ = in_blocks_by_group(columns, shared.codes, arrivals, size)
    _, near, far = columns[:, None, None]
    taps = jnp.stack([1 - pds, pds * near, pds * far])
    return taps.transpose(3, 1, 4, 0, 2), columns[0].astype(jnp.int32), swaps


@tuned_jit(IN_THREADS)
def _for_transform(members: Members, shared: Shared) -> tuple[Array, ...]:
    pds = _by_state(members).transpose(2, 0, 1)
    whole, near, far = _taps_given_default(shared)
    weights = jnp.ones((1, *pds.shape[1:]))
    if members.group is not None:
        arrivals = _arrivals(members)
        are_known = ((shared.codes >= 0) & (shared.codes < len(arrivals))).all()
        weights = jnp.where(are_known, jnp.stack([1 - arrivals, arrivals], axis=1), jnp.nan)
    if shared.tilt is not None:
        # The transform needs taps that add up to 1, so their sum moves into the weights, to first order.
        total = near + far
        gains = pds * (total - 1)[:, None, None]
        weights *= 1 + jax.ops.segment_sum(gains, shared.codes, len(weights))
        pds += gains * (1 - pds)
        far /= total
    return pds, whole, far, shared.codes, weights, jnp.asarray(shared.real)


@light_jit(IN_THREADS)
def _summarised(pmfs: Float[Array, "lanes points"], members: Members, shared: Shared) -> OnLattice:
    pds, common, group = members
    pmf = mixed(pmfs.reshape(1 if common is None else 2, len(pds), pmfs.shape[-1]), common)
    total = marginal(pds, common, group and ShockLayer(group.probability, group.impact, shared.codes))
    _, rest = split(shared.losses, shared.unit)
    return OnLattice(pmf, total @ shared.losses, total @ (rest * (1 - rest)) * shared.unit**2)
