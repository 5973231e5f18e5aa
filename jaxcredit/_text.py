"""Text for people to read: summaries, and users' own text made harmless to show."""

import re

# Control characters move a terminal's cursor or change its colours, and direction marks reorder a line.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """The text with every control character but the newline written out, as in \\x1b."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))


class Summary(str):
    """Text that also shows as text, not as a quoted string, in a notebook."""

    def __repr__(self) -> str:
        return str(self)
