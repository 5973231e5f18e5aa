"""A run's finished batches, kept beside its result folder until it ends, so that a killed run can resume."""

import hashlib
import io
import json
import re
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np

from jaxcredit._core._batches import Arrays, kept_by
from jaxcredit._core._errors import JaxcreditError, counted
from jaxcredit._core._writing import WriteError, writing_to
from jaxcredit.study._processes import from_first_process, is_first_process
from jaxcredit.study._study import Study

_PART = re.compile(r"(\d+)-[0-9a-f]{32}\.(npz|unfinished)")


class Parts:
    """Batches are numbered as a run meets them, and named after everything that they depend on."""

    def __init__(self, folder: Path, study: Study) -> None:
        self.folder, self.study = folder, study
        self.number, self.resumed, self.outdated = 0, 0, False
        # Nothing shows whether a user's own code has changed, so a run with such a model is never resumed.
        self._has_python_models = any(
            table.kind == "python" for table in (study.config.models or {}).values()
        )
        self._run = uuid.uuid4().hex

    def __call__(self, label: str, work: Callable[[], Arrays]) -> Arrays:
        self.number += 1
        path = self.folder / f"{self.number}-{self._key(label)}.npz"
        if stored := from_first_process(lambda: self._read(path)):
            self.resumed += 1
            return _arrays(stored)
        arrays = work()
        if is_first_process():
            with writing_to(path):
                self.folder.mkdir(parents=True, exist_ok=True)
                unfinished = path.with_suffix(".unfinished")
                with unfinished.open("wb") as file:
                    np.savez(file, allow_pickle=False, **arrays)
                unfinished.replace(path)
        return arrays

    @property
    def notes(self) -> list[str]:
        resumed = (
            [f"Resumed {counted(self.resumed, 'finished part')} of an interrupted run."]
            if self.resumed
            else []
        )
        changed = "The data, config or settings have changed since an interrupted run, so it was not resumed."
        return resumed + ([changed] if self.outdated else [])

    def discard(self) -> None:
        """Remove our files, and the folder unless someone has put others in it."""
        for path in self.folder.glob("*") if is_first_process() else ():
            if _PART.fullmatch(path.name):
                path.unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def _key(self, label: str) -> str:
        identity = [
            label,
            self.study.config.model_dump(mode="json"),
            list(self.study.hashes.values()),
            version("jaxcredit"),
            self._run if self._has_python_models else "",
        ]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]

    def _read(self, path: Path) -> bytes:
        """Nothing, if the part is absent or damaged."""
        self.outdated |= not path.exists() and any(self.folder.glob(f"{self.number}-*.npz"))
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
            stored = path.read_bytes()
            _arrays(stored)
            return stored
        return b""


def _arrays(stored: bytes) -> Arrays:
    with np.load(io.BytesIO(stored), allow_pickle=False) as archive:
        return dict(archive)


@contextmanager
def resumable(results: Path, study: Study) -> Iterator[Parts]:
    parts = Parts(results.resolve().with_name(f"{results.resolve().name}.parts"), study)
    inherited = parts.folder.exists()
    try:
        with kept_by(parts):
            yield parts
    except JaxcreditError as error:
        _settle(parts, [error], inherited)
        raise
    _settle(parts, study.failures.errors, inherited)


def _settle(parts: Parts, errors: list[Exception], inherited: bool) -> None:
    """Keep the parts if a second run could use them."""
    # The remedy for bad input nearly always changes the data or the config, which outdates new parts.
    bad_input = all(
        isinstance(error, JaxcreditError) and not isinstance(error, WriteError) for error in errors
    )
    if not errors or (bad_input and not inherited):
        parts.discard()
