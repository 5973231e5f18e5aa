"""A file's bytes, out of any compression, and within the limit on size."""

import bz2
import contextlib
import gzip
import io
import lzma
import mmap
import os
import re
import zipfile
from pathlib import Path, PurePosixPath

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._limits import require_within
from jaxcredit._core._threads import map_in_threads

_OPENERS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".dta")
_CHUNK = 1 << 24
ZIP = b"PK\x03\x04"


Content = bytes | mmap.mmap


def _content(path: Path) -> Content:
    """A copy of the file. Mapping it would kill the process if another program cut it short meanwhile."""
    with path.open("rb") as file:
        before = os.fstat(file.fileno())
        require_within("file_bytes", before.st_size)
        if before.st_size >= _CHUNK and hasattr(mmap, "MADV_HUGEPAGE") and hasattr(os, "preadv"):
            data = _huge_pages(before.st_size)
            size = _copy_in_parts(file.fileno(), data)
        else:
            data = file.read(before.st_size)
            size = len(data)
        after = os.fstat(file.fileno())
    if not size == before.st_size == after.st_size or before.st_mtime_ns != after.st_mtime_ns:
        raise InputError("It changed while it was being read. Wait until it has been written, and try again.")
    return data


def _copy_in_parts(descriptor: int, memory: mmap.mmap) -> int:
    """On all cores. Gives the number of bytes that arrived."""

    def copy(start: int) -> int:
        part, done = memoryview(memory)[start : start + _CHUNK], 0
        # A network drive may deliver less than was asked for.
        while done < len(part) and (more := os.preadv(descriptor, [part[done:]], start + done)):
            done += more
        return done

    return sum(map_in_threads(copy, range(0, len(memory), _CHUNK)))


def _huge_pages(size: int) -> mmap.mmap:
    """Memory that fills several times faster than that of `bytes`, which arrives a small page at a time."""
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # a kernel that was built without them
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def unpacked(path: Path) -> Content:
    """What a file holds is told from its first bytes, because exports often have the wrong suffix."""
    data = _content(path)
    for magic, opener in _OPENERS.items():
        if re.match(magic, data):
            with opener(io.BytesIO(data)) as stream:
                # Measure first, so that a file above the limit never reaches the memory.
                size = 0
                while chunk := stream.read(_CHUNK):
                    require_within("file_bytes", size := size + len(chunk), "It holds at least")
                stream.seek(0)
                return stream.read(size)
    if data[: len(ZIP)] != ZIP:
        return data
    with opened_zip(data) as archive:
        is_workbook = {"[Content_Types].xml", "content.xml"} & set(archive.namelist())
        return data if is_workbook else archive.read(_only_table(archive))


def opened_zip(data: Content) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    require_within("file_bytes", sum(member.file_size for member in archive.infolist()))
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError("The archive has a password. Unpack it first.")
    return archive


def _only_table(archive: zipfile.ZipFile) -> str:
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)] or names
    if len(tables) != 1:
        raise InputError(
            f"The archive must hold one table, but holds {listing(tables) or 'none'}. Unpack it."
        )
    return tables[0]
