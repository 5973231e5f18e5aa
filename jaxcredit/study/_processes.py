"""One study run by several processes. All compute everything together, and the first writes."""

import os
import re
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax._src import distributed as jax_distributed
from jax.experimental import multihost_utils

from jaxcredit._core._errors import InputError, JaxcreditError

_HEARTBEAT_SECONDS = 30
_MEETING_MILLISECONDS = 60_000


def is_first_process() -> bool:
    return jax.process_index() == 0


def from_first_process(read: Callable[[], bytes]) -> bytes:
    """What the first process reads, in every process. They need no shared disk, and cannot disagree."""
    data = read() if is_first_process() else b""
    if jax.process_count() == 1:
        return data
    with jax.set_mesh(None):
        size = int(multihost_utils.broadcast_one_to_all(np.array(len(data))))
        if not size:
            return b""
        return np.asarray(
            multihost_utils.broadcast_one_to_all(np.frombuffer(data.ljust(size), np.uint8)), np.uint8
        ).tobytes()


def _only_card() -> list[int] | None:
    """A process that was shown one card knows it as 0, but under Slurm JAX asks for the task's number on its node."""
    shown = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    return [0] if shown and "," not in shown and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None


def _share_cards(processes: int, process: int) -> None:
    """Processes that see the same cards take one each, as JAX arranges only under a cluster's launcher.

    Each would otherwise claim most of every card's memory. One that is alone on its machine keeps them all.
    """
    # No public call can exchange a value before the devices are opened.
    client = jax_distributed.global_state.client
    if client is None:
        return
    shown = [os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "NVIDIA_VISIBLE_DEVICES")]
    view = repr([socket.gethostname(), *shown])
    client.key_value_set(f"jaxcredit/cards/{process}", view)
    views = [
        client.blocking_key_value_get(f"jaxcredit/cards/{other}", _MEETING_MILLISECONDS)
        for other in range(processes)
    ]
    if views.count(view) > 1 and jax.config.values["jax_cuda_visible_devices"] == "all":
        for setting in "jax_cuda_visible_devices", "jax_rocm_visible_devices":
            jax.config.update(setting, str(views[:process].count(view)))


@contextmanager
def joined(
    distributed: bool,
    coordinator: str | None,
    processes: int | None,
    process: int | None,
    local_devices: list[int] | None = None,
) -> Iterator[None]:
    """Join the other processes, as the command line describes them."""
    given = [option is not None for option in (coordinator, processes, process)]
    if not (distributed or any(given)):
        if local_devices:
            raise InputError(
                "--local-device goes with --coordinator or --distributed. Set CUDA_VISIBLE_DEVICES instead."
            )
        yield
        return
    if any(given) and not all(given):
        raise InputError(
            "--coordinator, --processes and --process go together. Under Slurm, give only --distributed."
        )
    if coordinator is not None and not re.fullmatch(r".+:\d+", coordinator):
        raise InputError(f"--coordinator is HOST:PORT, such as 10.0.0.1:7001, not {coordinator!r}.")
    local_devices = local_devices or _only_card()
    # JAX's handler takes SIGTERM as notice for a program that polls it. We resume from parts, so we just end.
    jax.config.update("jax_enable_preemption_service", False)
    # Only the first process writes to the cache. Its stored code can wait for ever on code that another compiled anew.
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            local_device_ids=local_devices,
            # Left to itself, the coordinator listens on every interface.
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate" if all(given) else None,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Outside Slurm, give --coordinator, --processes and --process."
        ) from error
    try:
        if processes is not None and process is not None:
            _share_cards(processes, process)
        yield
    except Exception as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        print(f"Error in process {jax.process_index()}: {cause}", file=sys.stderr)
        if not isinstance(error, JaxcreditError):
            print(
                "Another process may have died. The finished parts are kept: run again to resume.",
                file=sys.stderr,
            )
        sys.stderr.flush()
        # An ordinary exit would wait for the other processes.
        os._exit(1)
