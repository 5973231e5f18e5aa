"""Guesses at the path of the regimes. Each ranks the periods by some score and cuts the ranking."""

import numpy as np
import scipy
from jaxtyping import Float, Int

# The score (see `_scores`) and the share of the periods that go to the top regime.
_RECIPES = [
    (0, 0.2),
    (1, 0.15),
    (2, 0.25),
    (3, 0.15),
    (4, 0.3),
    (5, 0.5),
    (0, 0.5),
    (6, 0.5),
    (2, 0.8),
    (2, 0.06),
]
_WAVES = 6
_MEANS_STEPS = 10


def _scores(
    level: Float[np.ndarray, "periods series"], shock: Float[np.ndarray, "periods series"]
) -> Float[np.ndarray, "series scores periods"]:
    """Regimes show in the level, in the drift, in the size of the shocks, or as eras."""

    def smooth(values: np.ndarray, width: int) -> np.ndarray:
        return scipy.ndimage.convolve1d(values, np.ones(width) / np.sqrt(width), mode="constant")

    seen = ~np.isnan(shock.T)
    level, shock = np.nan_to_num(level.T), np.nan_to_num(shock.T)
    size = np.where(seen, np.abs(shock) - 0.8, 0.0)
    time = np.cumsum(seen, 1) / seen.sum(1, keepdims=True)
    waves = [np.cos(np.pi * cycles * time) for cycles in range(2, 2 + _WAVES)]
    return np.stack(
        [level, shock, smooth(shock, 5), size, smooth(size, 5), smooth(size, 15), time, *waves], 1
    )


def guess_paths(
    level: Float[np.ndarray, "periods series"],
    shock: Float[np.ndarray, "periods series"],
    regimes: int,
    starts: int,
    seed: int,
) -> Int[np.ndarray, "periods members"]:
    """`starts` paths for each series in turn: the fixed recipes, and then random blends of the scores."""
    scores, random = _scores(level, shock), np.random.default_rng(seed)
    blends, shares = random.normal(size=(starts, scores.shape[1])), random.uniform(0.1, 0.5, starts)
    for start, (score, share) in zip(range(starts), _RECIPES, strict=False):
        blends[start], shares[start] = np.arange(scores.shape[1]) == score, share
    seen = ~np.isnan(shock.T)[:, None]
    blended = np.where(seen, blends @ scores, np.inf)
    quantiles = (np.arange(1, regimes) / regimes) ** -np.log2(1 - shares)[:, None]
    places = (quantiles * (seen.sum(2, keepdims=True) - 1)).astype(int)
    cuts = np.take_along_axis(np.sort(blended, axis=2), places, axis=2)
    if regimes > 2:
        # Fixed shares seldom suit several regimes at once.
        cuts[:, ::2] = _natural_breaks(np.where(seen, blended, np.nan)[:, ::2], regimes)
    return _cut(blended, cuts).reshape(-1, len(shock)).T


def _cut(
    scores: Float[np.ndarray, "*batch periods"], cuts: Float[np.ndarray, "*batch cuts"]
) -> Int[np.ndarray, "*batch periods"]:
    return (scores[..., None, :] > cuts[..., None]).sum(-2, dtype=np.int8)


def _natural_breaks(
    scores: Float[np.ndarray, "*batch periods"], regimes: int
) -> Float[np.ndarray, "*batch cuts"]:
    """The boundaries of k-means, from centres spread evenly over the scores. NaN marks a gap."""
    low, high = np.nanquantile(scores, [0.02, 0.98], axis=-1)
    centres = np.linspace(low, high, regimes, axis=-1)
    for _ in range(_MEANS_STEPS):
        nearest = _cut(scores, (centres[..., 1:] + centres[..., :-1]) / 2)
        members = (nearest[..., None, :] == np.arange(regimes)[:, None]) & ~np.isnan(scores)[..., None, :]
        # The old centre counts as a member, so an empty cluster stays where it is.
        centres = (centres + np.where(members, scores[..., None, :], 0.0).sum(-1)) / (1 + members.sum(-1))
    return (centres[..., 1:] + centres[..., :-1]) / 2
