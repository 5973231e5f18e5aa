"""Where the work runs, and how it is shared among devices.

With several devices, `use_devices` sets a one-axis mesh. Everything is then replicated, except what the
helpers below split. They read the mesh while tracing, and are plain calls without one.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxcredit._core._arguments import POSITIVE, Range, one_number
from jaxcredit._core._batches import batches_of
from jaxcredit._core._errors import InputError, require_choice, require_count

_AXIS = "jaxcredit"
_CPU_BUDGET = 1.5e9


class _Choice(NamedTuple):
    devices: list[Any]
    memory: float | None


_choice: ContextVar[_Choice | None] = ContextVar("devices", default=None)


@contextmanager
def use_devices(
    kind: str | None = None, *, count: int | None = None, memory: float | None = None
) -> Iterator[list[Any]]:
    """Run the calls in this block on all devices of a kind, and give the list of them.

    After `jax.distributed.initialize` that means the devices of every process, and every process must make the same
    calls on the same data.

    Args:
        kind: "cpu" or "gpu"; by default JAX's choice. One that is absent is an error.
        count: use only so many devices.
        memory: gigabytes of working memory for one batch on each device, beside the rows themselves. By default 1.5
            on a CPU and a quarter of a GPU.

    Yields:
        The devices in use.

    Raises:
        InputError: if there is no device of that kind, or fewer than `count`.

    Examples:
        >>> with jc.use_devices("cpu", count=1) as devices:
        ...     print(len(devices), devices[0].platform)
        1 cpu
    """
    devices = _find(kind, count)
    if memory is not None:
        one_number("memory", memory, Range(POSITIVE.holds, "a number of gigabytes above 0"))
    with ExitStack() as stack:
        stack.callback(_choice.reset, _choice.set(_Choice(devices, memory)))
        stack.enter_context(jax.default_device(jax.local_devices(backend=kind)[0]))
        if len(devices) > 1 or _is_shared():
            stack.enter_context(jax.set_mesh(Mesh(np.array(devices), (_AXIS,))))
        yield devices


def _find(kind: str | None, count: int | None) -> list[Any]:
    if kind is not None:
        require_choice("device", kind, ("cpu", "gpu"))
    try:
        devices = jax.devices(kind)
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {kind} on this machine. For an NVIDIA card, install an extra: "
            'pip install ".[cuda13]", or ".[cuda12]" for a V100 or a driver older than 580.'
        ) from error
    if count is None:
        return devices
    require_count("count", count)
    if count > len(devices) or (count < len(devices) and jax.process_count() > 1):
        raise InputError(
            f"count is {count}, but JAX has {len(devices)} devices, and several processes must use all."
        )
    return devices[:count]


def _local_device() -> Any:
    choice = _choice.get()
    return jax.local_devices(backend=None if choice is None else choice.devices[0].platform)[0]


def platform() -> str:
    return _local_device().platform


def _is_shared() -> bool:
    mesh = jax.sharding.get_abstract_mesh()
    return _AXIS in mesh.axis_names and _AXIS not in mesh.manual_axes


def device_count() -> int:
    return jax.sharding.get_abstract_mesh().shape[_AXIS] if _is_shared() else 1


def batch_size(bytes_each: float, most: int | None = None) -> int:
    """How many members fit the memory budget."""
    choice = _choice.get()
    device = _local_device()
    if choice is not None and choice.memory is not None:
        budget = choice.memory * 1e9
    else:
        budget = (
            _CPU_BUDGET
            if device.platform == "cpu"
            else (device.memory_stats() or {}).get("bytes_limit", 4 * _CPU_BUDGET) / 4
        )
    size = max(int(budget // bytes_each), 1)
    return size if most is None else min(size, most)


def _place(array: Any, spec: PartitionSpec) -> jax.Array:
    # Every process holds the whole array, so none needs to be sent.
    array = np.asarray(array)
    return jax.make_array_from_callback(
        array.shape, NamedSharding(jax.sharding.get_mesh(), spec), array.__getitem__
    )


def replicate(tree: PyTree) -> Any:
    """Move host arrays to every device, once. Arrays already there stay as they are."""
    if not _is_shared():
        return jax.device_put(tree)
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else _place(leaf, PartitionSpec()), tree
    )


def deal(tree: PyTree) -> Any:
    """Deal the first axis out to the devices in turn, so that each gets a like share of any stretch of it."""
    if not _is_shared():
        return jax.device_put(tree)
    hands = device_count()
    return jax.tree.map(
        lambda leaf: _place(
            np.concatenate([leaf[hand::hands] for hand in range(hands)]), PartitionSpec(_AXIS)
        ),
        tree,
    )


def release_borrowed_memory() -> None:
    """On a CPU, JAX uses an array's memory without a copy, and lets go of it only at its next transfer."""
    jax.device_put(np.zeros(()))


def sum_over_shards(function: Callable[[Any, Any], jax.Array], dealt: PyTree, shared: PyTree) -> jax.Array:
    """Add up `function(own share of dealt, shared)` over the devices. It may not close over traced arrays."""
    if not _is_shared():
        return function(dealt, shared)
    on_each = jax.shard_map(
        lambda *arguments: jax.lax.psum(function(*arguments), _AXIS),
        in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return on_each(dealt, shared)


def spread(function: Callable[[Any], PyTree], members: PyTree) -> Any:
    """`jax.vmap`, with the members divided among the devices."""
    if not _is_shared():
        return jax.vmap(function)(members)
    count, filled = _filled(members, 0)
    shares = jax.lax.with_sharding_constraint(filled, PartitionSpec(_AXIS))
    return _joined(jax.vmap(function)(shares), count, 0)


def divided(function: Callable[..., PyTree], members: PyTree, *shared: Any, axis: int) -> Any:
    """`function(members, *shared)`, with each device running all of it on its own share along `axis`.

    Unlike in `spread`, a loop ends on each device when its own members are done. The function may not close
    over traced arrays.
    """
    if not _is_shared():
        return function(members, *shared)

    def on_each(share: PyTree, shared: tuple[Any, ...]) -> PyTree:
        return _moved(function(_moved(share, 0, axis), *shared), axis, 0)

    count, filled = _filled(members, axis)
    own = PartitionSpec(_AXIS)
    whole = PartitionSpec()
    found = jax.shard_map(on_each, in_specs=(own, whole), out_specs=own, check_vma=False)(filled, shared)
    return _joined(found, count, axis)


def _moved(tree: PyTree, source: int, destination: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _filled(members: PyTree, axis: int) -> tuple[int, Any]:
    """How many members there are, and them on the first axis, with the last repeated until they divide evenly."""
    count = jax.tree.leaves(members)[0].shape[axis]
    filled = batches_of(count, device_count()).ravel()
    return count, jax.tree.map(lambda leaf: leaf[filled], _moved(members, axis, 0))


def _joined(shares: PyTree, count: int, axis: int) -> Any:
    """Undo `_filled`, and give every device the whole."""
    whole = jax.lax.with_sharding_constraint(shares, PartitionSpec())
    return _moved(jax.tree.map(lambda leaf: leaf[:count], whole), 0, axis)
