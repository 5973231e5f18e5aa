"""Where the search for sd and persistence begins: the best of a coarse grid, by an approximate filter."""

import numpy as np
from jaxtyping import Float

_SDS = np.array([0.08, 0.15, 0.27, 0.45, 0.7, 1.1, 1.8])
_PERSISTENCES = np.array([-0.6, 0.0, 0.4, 0.7, 0.86, 0.94, 0.98])


def best_start(
    expected: Float[np.ndarray, "windows span"],
    events: Float[np.ndarray, "windows span"],
    persistence: Float[np.ndarray, " windows"],
) -> tuple[Float[np.ndarray, " windows"], Float[np.ndarray, " windows"]]:
    """The likelihood can have several peaks in persistence, and this picks among them.

    Args:
        expected: each period's events under the standard model.
        persistence: NaN where it is free, and otherwise the value that it is held at.
    """
    sd, kept = (grid.ravel() for grid in np.meshgrid(_SDS, _PERSISTENCES))
    kept = np.where(np.isnan(persistence)[:, None], kept, persistence[:, None])
    mean, variance, total = np.zeros(kept.shape), np.ones(kept.shape), np.zeros(kept.shape)
    for hazard, seen in zip(expected.T[..., None], events.T[..., None], strict=True):
        # The intercept falls by sd²/2, so that the mean rate stays.
        hazard = hazard * np.exp(-(sd**2) / 2)
        level, precision = mean, 1 / variance
        for _ in range(4):
            rate = hazard * np.exp(sd * level)
            precision = 1 / variance + sd**2 * rate
            step = (sd * (seen - rate) - (level - mean) / variance) / precision
            level = level + np.clip(step, -1.5 / sd, 1.5 / sd)
        total += seen * (sd * level - sd**2 / 2) - hazard * np.exp(sd * level)
        total -= ((level - mean) ** 2 / variance + np.log(variance * precision)) / 2
        mean, variance = kept * level, kept**2 / precision + 1 - kept**2
    best = np.nan_to_num(total, nan=-np.inf).argmax(1)
    return sd[best], kept[np.arange(len(kept)), best]
