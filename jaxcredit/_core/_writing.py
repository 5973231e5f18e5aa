"""Files and folders that appear whole or not at all."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from jaxcredit._core._errors import InputError

_SCRATCH = ".jaxcredit-draft-"
_LOCK = "lock"
_EARLIER = "earlier"
# The lock is held, or the file system has no locks.
_NOT_LOCKED = (OSError, NotImplementedError)


class WriteError(InputError):
    """The disk is full, or the place cannot be written to."""


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Say which path a fault of the disk is about."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write to {str(path)!r}: {error.strerror or error}.") from error


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden folder for drafts of `path`, on the same disk. Those that killed processes left are cleared."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(path.parent)
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=path.parent))
    # The system frees a lock when its process ends, however it ends.
    lock = FileLock(scratch / _LOCK)
    try:
        with suppress(*_NOT_LOCKED):
            lock.acquire()
        (scratch / _EARLIER).mkdir()
        yield scratch
    finally:
        lock.release()
        _clear(scratch)


def swap_in(draft: Path, folder: Path) -> None:
    """Put a folder from `scratch_beside` in the place of another, which comes back if this is cut short."""
    if folder.exists():
        folder.rename(draft.parent / _EARLIER / folder.name)
    draft.rename(folder)


def _clear_abandoned(parent: Path) -> None:
    # A scratch folder gets its folder for earlier results only once it is locked.
    for scratch in [earlier.parent for earlier in parent.glob(f"{_SCRATCH}*/{_EARLIER}")]:
        with suppress(*_NOT_LOCKED):
            with FileLock(scratch / _LOCK, blocking=False):
                pass
            _clear(scratch)


def _clear(scratch: Path) -> None:
    for earlier in (scratch / _EARLIER).glob("*"):
        if not (scratch.parent / earlier.name).exists():
            earlier.rename(scratch.parent / earlier.name)
    shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing_file(path: Path, signature: bytes, what: str) -> Iterator[Path]:
    """Give a draft, which takes the place of `path` only if the block succeeds.

    An existing file is replaced only if it is empty, or shows by a `signature` near its start that it is ours.
    """
    with writing_to(path):
        path = path.resolve()
        if path.exists() and not (path.is_file() and _is_ours(path, signature)):
            raise InputError(f"{str(path)!r} exists and is not {what}, so it will not be replaced.")
        with scratch_beside(path) as scratch:
            yield scratch / "draft"
            (scratch / "draft").replace(path)


def _is_ours(path: Path, signature: bytes) -> bool:
    with path.open("rb") as file:
        start = file.read(len(signature) + 32)
    return not start or signature in start
