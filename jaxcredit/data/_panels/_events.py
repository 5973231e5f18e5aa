"""What happened during a row."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._labels import label_places

SURVIVED, DEFAULTED, EXITED = 0, 1, 2
# Only while a panel is being made. No row of a finished one has this code.
UNKNOWN = -1

Event = Literal["default", "exit"]
EVENT_CODES: dict[Event, int] = {"default": DEFAULTED, "exit": EXITED}

_USUAL_WORDS: dict[str, int] = {
    **dict.fromkeys(["0", "0.0", "false", "no", "n", "survived"], SURVIVED),
    **dict.fromkeys(["1", "1.0", "true", "yes", "y", "default", "defaulted"], DEFAULTED),
    **dict.fromkeys(["2", "2.0", "exit", "exited"], EXITED),
}


def parse_events(
    values: pd.Series, codes: Mapping[str, int] | None = None, may_be_empty: bool = False
) -> Int[np.ndarray, " rows"]:
    """The user's `codes` replace the usual ones altogether, since their 2 may mean something else."""
    words = _USUAL_WORDS if codes is None else codes
    for word, code in words.items():
        if code not in (SURVIVED, DEFAULTED, EXITED):
            raise InputError(f"event_codes gives {word!r} the code {code!r}. Use 0, 1 or 2.")
    if may_be_empty:
        words = {"": UNKNOWN, **words}
    places = label_places(values, words)
    remedy = (
        "Use 0 for survived, 1 for defaulted and 2 for left for another reason, or map your own labels, as in "
        "event_codes = { alive = 0, failed = 1 }."
        if codes is None
        else "Add it to event_codes."
    )
    refuse_cells(values, places < 0, "is not an event code", remedy)
    return np.array(list(words.values()), np.int8)[places]
