"""Reading numbers, and telling a column of numbers from a column of categories."""

import re
from collections.abc import Sequence
from numbers import Number
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._columns import describe_cells, refuse_cells
from jaxcredit.data._reading._labels import as_text, means_missing
from jaxcredit.data._reading._notes import note_column
from jaxcredit.data._reading._options import Mark, how_to_set

_SPACES = " '’\u00a0\u2009\u202f"
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_PLAIN = {
    mark: re.compile(f"-?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?") for mark in _OTHER
}
COMMONLY_MISSING = ("", "NA", ".", "NULL", "#N/A", "n/a", "NaN", "nan")
_GLANCE = 200
# Rating scales such as 1, 2, 3A, 4+, 5.1 and D.
_GRADE = r"[0-9]{1,2}(?:\.[0-9])?[A-Za-z]{0,2}[-+]?|[A-Za-z]{1,3}[0-9]?[-+]?"
_MOST_GRADES = 40
_FULL_WIDTH = {0xFEE0 + letter: letter for letter in range(ord("!"), ord("~") + 1)}


def _grammar(mark: Mark) -> str:
    grouped = f"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACES}][0-9]{{3}})+"
    lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    plain = f"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"[+-]?(?:{plain}|(?:{grouped}{lakhs})(?:[{mark}][0-9]*)?|(?i:inf|infinity))"


class AmbiguousMarkError(InputError):
    """Every `mark` in a column could be a decimal mark or a thousands separator."""

    mark: Mark = "."


class Reading(NamedTuple):
    """A column's numbers, and the decimal mark that the column itself proves."""

    numbers: Float[np.ndarray, " rows"]
    proven: Mark | None


def parse_numbers(values: pd.Series) -> Float[np.ndarray, " rows"]:
    """float64 values. Missing cells become NaN; any other text that is not a number is refused."""
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    # Text that Python wrote has decimal points.
    return read_numbers(values, if_unclear=None if "file" in values.attrs else ".").numbers


def read_numbers(values: pd.Series, if_unclear: Mark | None = None) -> Reading:
    """Read text. `if_unclear` is the decimal mark to assume where 1,234 or 1.234 could be read either way."""
    if values.dtype == object:
        # A spreadsheet's column can hold numbers beside text.
        native = np.array([isinstance(cell, Number | np.bool_) for cell in values], bool)
        rest = read_numbers(as_text(values[~native]), if_unclear)
        numbers = np.empty(len(values))
        numbers[native], numbers[~native] = values[native].to_numpy(np.float64), rest.numbers
        return Reading(numbers, rest.proven)
    text = values if isinstance(values.dtype, pd.StringDtype) else as_text(values)
    if values.attrs.get("decimal") != "," and (plain := _plain(text)) is not None:
        return plain
    return _spelled(as_text(values), if_unclear)


def _cast(text: pd.Series) -> Float[np.ndarray, " rows"]:
    return pc.cast(pa.array(text), pa.float64()).to_numpy(zero_copy_only=False)


def proves_mark(cells: Sequence[str], mark: Mark) -> bool:
    """Whether these are numbers as programs write them, and one of them can only have this decimal mark."""
    written = [cell for cell in cells if cell not in COMMONLY_MISSING]
    return all(map(_PLAIN[mark].fullmatch, written)) and any(
        mark in cell and not re.fullmatch(_EITHER_WAY, cell) for cell in written
    )


def _plain(text: pd.Series) -> Reading | None:
    """The fast path: plain numbers, where the first cells prove the decimal point or no cell has one."""
    text = text.mask(absent) if (absent := text.isin(COMMONLY_MISSING)).any() else text
    head = text.dropna().iloc[:_GLANCE] if text.iloc[:_GLANCE].hasnans else text.iloc[:_GLANCE]
    try:
        _cast(head)
        numbers = _cast(text)
    except pa.ArrowInvalid:
        return None
    if proves_mark(head.dropna().tolist(), "."):
        return Reading(numbers, ".")
    return None if _has(text, ".").any() else Reading(numbers, None)


def _has(text: pd.Series, part: str) -> Bool[np.ndarray, " rows"]:
    return text.str.contains(part, regex=False, na=False).to_numpy(bool)


def _matches(text: pd.Series, pattern: str) -> Bool[np.ndarray, " rows"]:
    return text.str.fullmatch(f"(?:{pattern})", na=False).to_numpy(bool)


def _spelled(text: pd.Series, if_unclear: Mark | None) -> Reading:
    missing = means_missing(text)
    bare = _undecorated(text.mask(missing))
    fits: dict[Mark, np.ndarray] = {mark: _matches(bare, _grammar(mark)) | missing for mark in _OTHER}
    if (faulty := ~(fits["."] | fits[","])).any():
        refuse_cells(text, faulty, "is not a number", _remedy(text, faulty))
    mark, proven = _decimal_mark(text, bare, fits, if_unclear)
    numbers = _cast(bare.str.replace(f"[{_OTHER[mark]}{_SPACES}+]", "", regex=True).str.replace(",", "."))
    if (percent := _has(text, "%") | _has(text, "％")).any():
        refuse_cells(
            text,
            ~percent & ~missing & (numbers != 0),
            "has no percent sign, though other cells have one",
            "Write the whole column in one way.",
        )
        note_column(text, "has percent signs, so 5% is read as 0.05.")
        numbers = numbers / 100
    return Reading(numbers, mark if proven else None)


def _remedy(text: pd.Series, faulty: Bool[np.ndarray, " rows"]) -> str:
    """Calling a grade such as 3A missing would lose its rows, so labels get other advice than stray words."""
    file, distinct = text.attrs.get("file"), pd.Series(text.dropna().unique())
    has_digit = text[faulty].str.contains("[0-9]").any()
    could_be_grades = len(distinct) <= _MOST_GRADES and _matches(distinct, _GRADE).all()
    if file is None:
        return (
            'If the column holds labels, convert it with astype("category").'
            if has_digit or could_be_grades
            else ""
        )
    as_labels = f'If the column holds labels, set categories = ["{text.name}"] under [files."{file}"].'
    if has_digit:
        return f"{as_labels} Otherwise correct the cell."
    as_missing = f'Correct it, or list it in missing = [...] under [files."{file}"].'
    return (
        f"{as_labels} If the cell marks a gap, list it in missing = [...] there."
        if could_be_grades
        else as_missing
    )


def _undecorated(text: pd.Series) -> pd.Series:
    """Without percent and currency signs, and with any minus sign in front."""
    if not text.str.contains("[%$€£¥(−–！-～]|-$", na=False).any():
        return text
    gap, text = " *", text.str.replace("[−–]", "-", regex=True)
    if text.str.contains("[！-～]", na=False).any():
        text = text.str.translate(_FULL_WIDTH)
    # One currency only: amounts in several are not one column of numbers.
    sign = next((sign for sign in "$€£¥" if _has(text, sign).any()), "$")
    text = text.str.replace(f"^([-+(]?){gap}[{sign}]{gap}", r"\1", regex=True)
    text = text.str.replace(f"{gap}[%{sign}]([)-]?)$", r"\1", regex=True)
    return text.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace("^(.+)-$", r"-\1", regex=True)


def _decimal_mark(
    text: pd.Series, bare: pd.Series, fits: dict[Mark, Bool[np.ndarray, " rows"]], if_unclear: Mark | None
) -> tuple[Mark, bool]:
    """The column's decimal mark, and whether its own cells prove it."""
    if (stated := text.attrs.get("decimal")) is not None:
        refuse_cells(text, ~fits[stated], f'is not a number with decimal = "{stated}"')
        return stated, False
    likelier: Mark = "." if fits["."].sum() >= fits[","].sum() else ","
    refuse_cells(
        text,
        ~fits[likelier],
        f"does not have the decimal mark {likelier!r} of other cells",
        "Write the whole column in one way.",
    )
    if not fits[_OTHER[likelier]].all():
        return likelier, True
    unclear, has_comma = _matches(bare, _EITHER_WAY), _has(bare, ",").any()
    if not unclear.any():
        return ".", False
    if if_unclear is not None and ("file" in text.attrs or not has_comma):
        return if_unclear, False
    remedy = how_to_set('decimal = "." or decimal = ","', text.attrs.get("file"))
    error = AmbiguousMarkError(
        describe_cells(text, unclear, "could have a decimal mark or a thousands separator", remedy)
    )
    error.mark = "," if has_comma else "."
    raise error


def look_like_numbers(values: pd.Series) -> Bool[np.ndarray, " present"]:
    """For each cell that is not missing, whether it is a number under either decimal mark."""
    text = as_text(values)
    bare = _undecorated(text[~means_missing(text)])
    return _matches(bare, f"{_grammar('.')}|{_grammar(',')}")


def holds_categories(values: pd.Series) -> bool:
    """Whether a column is text. One of mostly numbers is not, so a stray word never makes dummies of it."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.is_datetime64_any_dtype(values):
        return False
    distinct = as_text(pd.Series(values.dropna().unique()))
    # Numbers with a unit or a footnote, such as 1.5x, are faulty numbers too.
    faulty = _matches(distinct, r"[<>~]? ?[+-]?[0-9]+[.,][0-9]+ ?[A-Za-z*]{1,3}")
    numeric = look_like_numbers(distinct[~faulty])
    return len(numeric) > 0 and bool(numeric.sum() + faulty.sum() < (len(numeric) + faulty.sum()) / 2)
