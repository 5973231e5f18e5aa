"""Files that appear whole or not at all."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcredit._core._errors import InputError


@contextmanager
def replacing_file(path: Path, signature: bytes, what: str) -> Iterator[Path]:
    """Give a draft, which takes the place of `path` only if the block succeeds.

    An existing file is replaced only if it is empty, or shows by a `signature` near its start that it is ours.
    """
    try:
        path = path.resolve()
        if path.exists() and not (path.is_file() and _is_ours(path, signature)):
            raise InputError(f"{str(path)!r} exists and is not {what}, so it will not be replaced.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxcredit-", dir=path.parent) as scratch:
            yield (draft := Path(scratch, "draft"))
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error


def _is_ours(path: Path, signature: bytes) -> bool:
    with path.open("rb") as file:
        start = file.read(len(signature) + 32)
    return not start or signature in start
