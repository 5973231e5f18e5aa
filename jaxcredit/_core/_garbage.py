"""Sparing Python's garbage collector the objects of modules, which are many and never become garbage.

Searching them would take a tenth of a short run.
"""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collecting_only_new_objects() -> Iterator[None]:
    """For a command, which owns its process. Nothing is searched when that ends, either."""
    gc.freeze()
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.unfreeze()
