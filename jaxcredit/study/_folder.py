"""Result folders, which appear whole or not at all."""

import json
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._writing import scratch_beside, swap_in, writing_to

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


def require_not_a_result(file: Path) -> None:
    """Refuse to replace a file that a run wrote."""
    file = file.resolve()
    for folder in file.parents if file.exists() else ():
        try:
            ours = [RECORD, *_record(folder)["files"]]
        except InputError:
            continue
        if any((folder / name).exists() and file.samefile(folder / name) for name in ours):
            raise InputError(
                f"{str(file)!r} is one of the study's own results, so it will not be replaced. Name a file outside "
                "the result folder with --out."
            )


def require_writable(folder: Path) -> None:
    """Find out before a long run that its results could not be put there."""
    with _scratch_beside(folder.resolve()):
        pass


@contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    require_replaceable(folder)
    if folder == Path.cwd() or folder in Path.cwd().parents:
        raise InputError(
            "Results cannot replace the folder that you are working in. Name another with --out."
        )
    with writing_to(folder), scratch_beside(folder) as scratch:
        yield scratch


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Give a draft folder, which is removed unless the block hands it to `publish`."""
    with _scratch_beside(folder.resolve()) as scratch:
        (scratch / "draft").mkdir()
        yield scratch / "draft"


def publish(draft: Path, folder: Path, failed: Collection[str]) -> Path:
    """Put a draft in the place of `folder` or, if that would lose results, beside it. Gives the place.

    `failed` names the parts of the study that the draft lacks.
    """
    whole = folder if folder.name not in ("", "..") and not folder.is_symlink() else folder.resolve()
    beside = whole.with_name(f"{whole.name}.incomplete")
    place = beside if _holds_more(folder, failed) else folder
    require_replaceable(place)
    swap_in(draft, place.resolve())
    if place == folder:
        # The incomplete results of an earlier run are now out of date, unless someone has added to them.
        with suppress(InputError):
            if _record(beside).get("failures"):
                require_replaceable(beside)
                shutil.rmtree(beside, ignore_errors=True)
    return place


def _holds_more(folder: Path, failed: Collection[str]) -> bool:
    """Whether the folder has results of an earlier run in which one of these parts did not fail."""
    try:
        failed_before = {failure["part"] for failure in _record(folder).get("failures", [])}
    except InputError:
        return False
    return not set(failed) <= failed_before
