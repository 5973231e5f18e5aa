"""Saved fits: a zip of one JSON description and its arrays. Nothing in it is code."""

import io
import json
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxcredit._core._errors import InputError
from jaxcredit._core._limits import require_within
from jaxcredit._core._writing import replacing_file
from jaxcredit._storage._codec import UnknownTypeError, decode, encode
from jaxcredit._storage._kinds import RESULTS
from jaxcredit.data._reading._files import FilePath, require_file
from jaxcredit.data._reading._unpack import opened_zip

FORMAT_VERSION = 2
# The zip's first member. Its name then stands near the start of the file, which is how a saved fit is recognised.
_DESCRIPTION = "jaxcredit.json"
_RESULT_TYPES = tuple(kind.type for kind in RESULTS.values())


def save(result: Any, path: FilePath) -> None:
    """Write a fit to a file, which this and every later release can `load`.

    Args:
        result: a fit or a rolling fit: of a default model, of regimes, of square-root intensities or of Merton's
            model.
        path: the file to write. An existing one is replaced only if it is a saved fit too.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> jc.save(jc.fit(jc.Intensity(), jc.Panel.from_counts(counts)), "constant.fit")
        >>> jc.load("constant.fit").n_events
        40
    """
    if type(result) not in _RESULT_TYPES:
        raise InputError(f"save takes a fit or a rolling fit and then a path, not a {type(result).__name__}.")
    arrays: dict[str, bytes] = {}

    def keep(array: np.ndarray) -> str:
        np.lib.format.write_array(stream := io.BytesIO(), array, allow_pickle=False)
        arrays[name := f"{len(arrays)}.npy"] = stream.getvalue()
        return name

    description = {
        "format_version": FORMAT_VERSION,
        "written_by": version("jaxcredit"),
        "result": encode(result, keep),
    }
    members = {_DESCRIPTION: json.dumps(description, indent=1, allow_nan=False), **arrays}
    with (
        replacing_file(Path(path), _DESCRIPTION.encode(), "a saved fit") as draft,
        zipfile.ZipFile(draft, "w") as archive,
    ):
        for name, content in members.items():
            # ZipInfo's date is fixed, so the same fit gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def load(path: FilePath, like: object = None) -> Any:
    """Read what `save` wrote. It runs no code from the file, and builds only jaxcredit's result types.

    Args:
        path: the saved file.
        like: the code that no file holds. For a `ModuleIntensity`, pass a module of the same shape, with any
            weights. For a model of your own class, pass an instance of it. The file gives the covariates and the
            estimates.

    Returns:
        The fit, of the type that was saved.

    Raises:
        InputError: if the file is missing, damaged, or in the format of a later release.
    """
    require_file(path := Path(path))
    require_within("file_bytes", path.stat().st_size)
    data = path.read_bytes()
    try:
        with opened_zip(data) as archive:
            return _read(archive, like)
    except InputError as error:
        raise InputError(f"Cannot load {str(path)!r}: {error}") from error
    except UnknownTypeError as error:
        raise InputError(
            f"Cannot load {str(path)!r}: it holds a {str(error)!r}, which this release does not know. "
            "Upgrade jaxcredit."
        ) from None
    except Exception as error:  # damage shows in the zip, the JSON, an array or a field, each in its own way
        fault = "is damaged" if _DESCRIPTION.encode() in data else "is not a fit that jaxcredit saved"
        raise InputError(
            f"Cannot load {str(path)!r}: it {fault} ({type(error).__name__}: {error})."
        ) from error


def _read(archive: zipfile.ZipFile, like: object) -> Any:
    description = json.loads(archive.read(_DESCRIPTION))
    if (written := description["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"it has format version {written}, from jaxcredit {description.get('written_by')}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade jaxcredit."
        )

    def fetch(name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)

    result = decode(description["result"], fetch, like)
    if written < 1 or type(result) not in _RESULT_TYPES:
        raise ValueError("no result in a known format")
    # Parts that do not fit together should fail here, and not in the user's next call.
    _ = result.params, result.converged
    return result
