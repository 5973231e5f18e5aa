"""Text for people to read: summaries, and users' own text made harmless to show."""

import math
import re

# Control characters move a terminal's cursor or change its colours, and direction marks reorder a line.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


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


class Summary(str):
    """Text that also shows as text, not as a quoted string, in a notebook."""

    def __repr__(self) -> str:
        return str(self)
