"""Which of many starts are worth finishing."""

import numpy as np
from jaxtyping import Bool, Float, Int


def shortlist(
    score: Float[np.ndarray, "problems starts"], places: int, least_gap: float
) -> tuple[Int[np.ndarray, "problems places"], Bool[np.ndarray, "problems places"]]:
    """Each problem's best distinct starts, the highest score first, and which of the places they fill.

    A start that scores within `least_gap` of the next better one is on its way to the same optimum. Such
    repeats come last, and only pad the list.
    """
    order = np.argsort(-score, axis=1, kind="stable")
    ranked = np.take_along_axis(score, order, axis=1)
    distinct = np.ones(score.shape, bool)
    distinct[:, 1:] = ranked[:, 1:] < ranked[:, :-1] - least_gap
    chosen = np.argsort(~distinct, axis=1, kind="stable")[:, :places]
    return np.take_along_axis(order, chosen, axis=1), np.take_along_axis(distinct, chosen, axis=1)
