"""Keeps batches of arrays: in memory while they fit its budget, and then in temporary files.

Reading a batch back takes a hundredth of the time that simulating it again would.
"""

import contextlib
import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcredit._core._devices import batch_size

# Bytes of disk that are always left free.
_SPARE_DISK = 5e9


class Shelf:
    """A batch for which there is no room is not kept, and its owner makes it again."""

    def __init__(self) -> None:
        self._in_memory: dict[int, PyTree] = {}
        self._on_disk: dict[int, tuple[Path, Any]] = {}

    def put(self, batch: int, arrays: PyTree) -> None:
        leaves, structure = jax.tree.flatten(arrays)
        size = sum(leaf.nbytes for leaf in leaves)
        # Half of the memory budget is left to work in.
        if batch < batch_size(2 * size):
            self._in_memory[batch] = arrays
            return
        with contextlib.suppress(OSError):
            if shutil.disk_usage(self._folder).free > size + _SPARE_DISK:
                path = self._folder / str(batch)
                with path.open("wb") as file:
                    for leaf in leaves:
                        np.save(file, leaf)
                self._on_disk[batch] = path, structure

    def get(self, batch: int) -> Any:
        """None if the batch is not kept."""
        if batch in self._on_disk:
            path, structure = self._on_disk[batch]
            with contextlib.suppress(OSError), path.open("rb") as file:
                return structure.unflatten([np.load(file) for _ in range(structure.num_leaves)])
        return self._in_memory.get(batch)

    @cached_property
    def _folder(self) -> Path:
        folder = tempfile.mkdtemp(prefix="jaxcredit-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)
