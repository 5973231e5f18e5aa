"""Result folders, which appear whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxcredit._core._errors import InputError, listing

RECORD = "run.json"
FORMAT_VERSION = 1
_SHAPE = {"format_version": int, "config": dict, "files": list}
# What a file browser leaves in any folder that it shows.
_LITTER = (".DS_Store", "Thumbs.db")


def _record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text("utf-8-sig"))
        if "jaxcredit" in record["versions"] and all(
            isinstance(record[key], kind) for key, kind in _SHAPE.items()
        ):
            return record
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{str(folder)!r} is not a result folder: its {RECORD} is missing or damaged.")


def read_record(folder: Path) -> dict[str, Any]:
    record = _record(folder)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{str(folder)!r} has format version {record['format_version']}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade jaxcredit."
        )
    if not all(key in record for key in ("config_as_given", "paths_from", "fits")):
        raise InputError(f"The {RECORD} in {str(folder)!r} is incomplete. Run the study again.")
    return record


def paths_from(folder: Path) -> str:
    """The working folder as seen from the results, so that a record's paths hold when both are moved."""
    try:
        return Path(os.path.relpath(Path.cwd(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path.cwd().as_posix()


def require_replaceable(folder: Path) -> None:
    """Only a folder that is absent, is empty, or holds nothing but an earlier run's files may be replaced."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{str(folder)!r} is a file. Give --out a folder.")
    try:
        ours = {RECORD, *_record(folder)["files"]}
    except InputError:
        ours = set()
    present = (
        path.relative_to(folder).as_posix()
        for path in folder.rglob("*")
        if (path.is_symlink() or not path.is_dir()) and path.name not in _LITTER
    )
    if foreign := sorted(name for name in present if name not in ours):
        raise InputError(
            f"The folder {str(folder)!r} holds files that jaxcredit did not write ({listing(foreign, 3)}), so it "
            "will not be replaced. Move them, or choose another folder with --out."
        )


def require_writable(folder: Path) -> None:
    """Find out before a long run that its results could not be put there."""
    _scratch_beside(folder.resolve()).rmdir()


def _scratch_beside(folder: Path) -> Path:
    require_replaceable(folder)
    if folder == Path.cwd() or folder in Path.cwd().parents:
        raise InputError(
            "Results cannot replace the folder that you are working in. Name another with --out."
        )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    except OSError as error:
        raise InputError(f"Cannot write to {str(folder)!r}: {error.strerror}.") from error


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Give a draft folder, which takes the place of `folder` only if the block succeeds."""
    folder = folder.resolve()
    scratch = _scratch_beside(folder)
    draft, earlier = scratch / "draft", scratch / "earlier"
    try:
        draft.mkdir()
        yield draft
        require_replaceable(folder)
        if folder.exists():
            folder.rename(earlier)
        draft.rename(folder)
    finally:
        if earlier.exists() and not folder.exists():
            earlier.rename(folder)
        shutil.rmtree(scratch, ignore_errors=True)
