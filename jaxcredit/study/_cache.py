"""The command line's cache of compiled code: where it is, how large it grows, and mending it."""

import contextlib
import os
import re
import zlib
from pathlib import Path

import filelock
import jax
import platformdirs
import pyarrow as pa

_MOST_BYTES = 250_000_000
_UNBOUNDED = -1
# JAX's own names for an entry, for the time of its last use, and for the lock.
_ENTRY = re.compile(r"(.+-[0-9a-f]{64})-cache")
_LAST_USE, _LOCK = "{}-atime", ".lockfile"
_CHECKED = ".jaxcredit-checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_WAIT_SECONDS = 2


def keep_compiled_code() -> None:
    """In the user's cache folder, unless they chose a place for it. Without a place to write to, nothing is kept."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError):
        if settings["jax_compilation_cache_dir"] is None:
            _use_own_folder()
        if (folder := jax.config.values["jax_compilation_cache_dir"]) and Path(folder).is_dir():
            mend(Path(folder), is_bounded=jax.config.values["jax_compilation_cache_max_size"] != _UNBOUNDED)


def _use_own_folder() -> None:
    folder = platformdirs.user_cache_path("jaxcredit", appauthor=False)
    # What is in it gets executed, so only its owner may write there.
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)


def mend(folder: Path, is_bounded: bool) -> None:
    """Delete the entries that a killed run or a full disk cut short, since JAX never replaces one.

    A bounded cache also stops taking entries while any lacks the time of its last use, as those written
    without a bound do.
    """
    with filelock.FileLock(folder / _LOCK, timeout=_WAIT_SECONDS):
        mark, draft = folder / _CHECKED, folder / f"{_CHECKED}.draft"
        checked_until = mark.stat().st_mtime_ns if mark.exists() else 0
        draft.touch()  # dated before the check, and in force only once it is done
        for path in list(folder.iterdir()):
            if not (entry := _ENTRY.fullmatch(path.name)):
                continue
            facts, last_use = path.stat(), folder / _LAST_USE.format(entry[1])
            if max(facts.st_mtime_ns, facts.st_ctime_ns) >= checked_until and not _is_whole(
                path.read_bytes()
            ):
                path.unlink()
                last_use.unlink(missing_ok=True)
            elif is_bounded and not last_use.exists():
                last_use.write_bytes(facts.st_mtime_ns.to_bytes(8, "little"))
        draft.replace(mark)


def _is_whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard where that is installed, and otherwise with zlib."""
    try:
        if entry.startswith(_ZSTANDARD):
            pa.input_stream(pa.py_buffer(entry), compression="zstd").read()
        else:
            zlib.decompress(entry)
    except (OSError, zlib.error):
        return False
    return True
