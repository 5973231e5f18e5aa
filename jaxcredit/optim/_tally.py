"""How the members of a batch ended, in brief."""

from collections.abc import Callable

import pandas as pd

from jaxcredit._core._errors import counted, listing
from jaxcredit.optim._status import Status


def tally(
    status: pd.Series, noun: str, explain: Callable[[Status], str] = lambda kind: kind.message
) -> list[str]:
    """A sentence for each way in which members fell short: how many, the first few, the cause and the remedy."""
    sentences = []
    for kind in Status:
        labels = status.index[(status == kind).to_numpy(bool)]
        if kind != Status.CONVERGED and len(labels):
            names = (" in ".join(map(str, label)) if isinstance(label, tuple) else label for label in labels)
            sentences.append(
                f"{len(labels):,} of {counted(len(status), noun)} ({listing(names, 2)}): {explain(kind)}"
            )
    return sentences


def quartiles(estimates: pd.DataFrame) -> pd.DataFrame:
    """A row for each column. Nothing is interpolated, since a member's value can be infinite."""
    found = estimates.quantile([0.25, 0.5, 0.75], interpolation="nearest")
    return found.set_axis(["lower quartile", "median", "upper quartile"]).T
