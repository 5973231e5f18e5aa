"""Text for people to read: summaries, and users' own text made harmless to show."""

import html
import math
import re
from typing import Any, Self

import pandas as pd

# Control characters move a terminal's cursor or change its colours, and direction marks reorder a line.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_ROWS = 60


def printable(text: object) -> str:
    """The text with every control character but the newline written out, as in \\x1b."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def in_words(p_value: float, simulations: float = math.inf) -> str:
    """A p-value at the limit of what simulating or printing can show is only a bound."""
    least = max(1 / (simulations + 1), 0.0001)
    return f"p ≤ {least:.2g}" if p_value <= least else f"p = {p_value:.{4 if p_value < 0.01 else 3}f}"


def p_value_cell(p_value: float, simulations: float = math.inf) -> str:
    """`in_words` for a table."""
    return (
        "not run"
        if math.isnan(p_value)
        else in_words(p_value, simulations).removeprefix("p ").removeprefix("= ")
    )


def amount(value: float) -> str:
    """Four digits, but a large sum in full."""
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.4g}"


def years(count: float) -> str:
    """A horizon in words."""
    months = count * 12
    weeks = round(count * 52, 6)
    if weeks % 1 == 0 and weeks % 13:
        return "1 week" if weeks == 1 else f"{weeks:g} weeks"
    if count < 1:
        return "1 month" if round(months, 6) == 1 else f"{months:g} months"
    return "1 year" if count == 1 else f"{count:g} years"


class Table:
    """A frame within a `Summary`. The options are those of pandas' `to_string`."""

    def __init__(self, frame: pd.DataFrame, **options: Any) -> None:
        self.frame = frame
        self.options = {"float_format": "{:.4g}".format} | options

    def __str__(self) -> str:
        return self.frame.to_string(**self.options)

    def html(self) -> str:
        options = {"max_rows": _MOST_ROWS} | self.options
        options.pop("min_rows", None)  # `to_html` has no such option
        return self.frame.to_html(**options, escape=True, border=0)


def numbers_of(result: object, *attributes: str) -> Table:
    """One row, with a column for each of these attributes of a result."""
    return Table(
        pd.DataFrame([{name: getattr(result, name) for name in attributes}]), index=False, float_format=amount
    )


class Summary(str):
    """Lines of text and tables. It is plain text, which a notebook shows as HTML."""

    _parts: tuple[str | Table, ...]

    def __new__(cls, *parts: str | Table) -> Self:
        summary = super().__new__(cls, "\n".join(map(str, parts)).strip("\n"))
        summary._parts = parts
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_of(*self._parts)


def html_of(*parts: str | Table) -> str:
    """Lines of text and tables for a notebook, in which users' text is neither markup nor a formula."""
    blocks = [
        part.html()
        if isinstance(part, Table)
        else f'<div style="white-space: pre-wrap">{html.escape(part)}</div>'
        for part in parts
        if part
    ]
    # The two classes keep MathJax 2 and 3 from typesetting what stands between dollar signs.
    return printable(f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>')
