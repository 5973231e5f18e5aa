"""One study run by several processes. All compute everything together, and the first writes."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcredit._core._errors import InputError, JaxcreditError

_HEARTBEAT_SECONDS = 30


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


@contextmanager
def joined(
    distributed: bool, coordinator: str | None, processes: int | None, process: int | None
) -> Iterator[None]:
    """Join the other processes, as the command line describes them."""
    given = [option is not None for option in (coordinator, processes, process)]
    if not (distributed or any(given)):
        yield
        return
    if any(given) and not all(given):
        raise InputError(
            "--coordinator, --processes and --process go together. Under Slurm, give only --distributed."
        )
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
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
