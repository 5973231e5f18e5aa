"""Text in any encoding to UTF-8."""

import codecs
import re

import pyarrow as pa

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._notes import note
from jaxcredit.data._reading._options import how_to_set
from jaxcredit.data._reading._unpack import Content

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has its accents singly or in pairs, and no use for these bytes. Other scripts show either sign,
# and the last pattern is UTF-8 among bytes that are not.
_NOT_WESTERN = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{3}|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9d]|[\xc2-\xc5][\x80-\xbf]|[\xa1-\xbf]{2}"
)


def as_utf8(data: Content, encoding: str | None, file: str) -> Content:
    """A byte-order mark outranks `encoding`, because it cannot be there by mistake."""
    marked = next((name for mark, name in _MARKS.items() if data[:4].startswith(mark)), None)
    if data[:4].startswith(codecs.BOM_UTF8):
        data, marked = data[len(codecs.BOM_UTF8) :], "utf-8"
    encoding = marked or encoding or _unmarked_utf16(data[:4096], file)
    if encoding in (None, "utf-8") and _is_utf8(data):
        return data
    encoding = encoding or _code_page(data, file)
    try:
        return str(data, encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "ignore").count("\n") + 1
        raise InputError(
            f"Line {line} is not text in the encoding {encoding}. Save the file again."
        ) from None


def _is_utf8(data: Content) -> bool:
    """Arrow checks the bytes where they are. Decoding them would take a copy."""
    offsets = pa.array([0, len(data)], pa.int64()).buffers()[1]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _unmarked_utf16(head: bytes, file: str) -> str | None:
    """UTF-16 shows by its zero bytes. Other control bytes mean that this is not text."""
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and 0 not in low:
            note(f"{file}: read as UTF-16.")
            return encoding
    if re.search(rb"[\x01-\x08\x0e-\x19]", head):
        raise InputError("This is not a CSV, TSV, Parquet, Excel or Stata file. Export it as one of those.")
    return None


def _code_page(data: Content, file: str) -> str:
    if odd := _NOT_WESTERN.search(data):
        line = data[: odd.start()].count(b"\n") + 1
        raise InputError(
            f"The file is not UTF-8 throughout, and line {line} does not look like the Western code page "
            "cp1252 either. " + how_to_set('encoding, such as "cp1251", "gbk" or "cp932",', file)
        )
    note(f"{file}: not UTF-8, so read in the Western code page cp1252. If names look wrong, set encoding.")
    return "cp1252"
