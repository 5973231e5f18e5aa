"""Box's test that firms' shocks have the same covariance matrix in every regime."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._limits import require_within
from jaxcredit.comovement import _samples
from jaxcredit.comovement._firms import FirmSeries
from jaxcredit.comovement._samples import Shock, Table

_MOST_FIRMS = 30
_SHUFFLES_AT_ONCE = 200
_RESULTS = ["statistic", "degrees_of_freedom", "p_value", "simulated_p_value", "simulation_error"]


def covariance_test(
    firms: FirmSeries,
    regimes: Any,
    *,
    seed: int,
    size: int | None = None,
    shock: Shock = "residual",
    simulations: int = 999,
) -> pd.DataFrame:
    """Box's test that firms' shocks have the same covariance matrix in every regime.

    Each group is tested on a random choice of its firms that are seen throughout. A group with too few gives NaN.

    Args:
        firms: the result of `from_pds`, `from_predictions` or `from_series`.
        regimes: a regime fit, or each period's regime.
        seed: for the choice of firms and the shuffles.
        size: how many firms to choose. By default half the periods of the shortest regime, up to 30.
        shock: "change", "residual" of each firm's AR(1), or "level" for a series that is already a return.
        simulations: how many times to shuffle the periods among the regimes.

    Returns:
        By group: how many `firms` were used, the `statistic`, its `degrees_of_freedom`, and two p-values. `p_value`
            is from the χ² approximation, which needs normal shocks and many more periods than firms.
            `simulated_p_value` is from the shuffles, needs neither, and has a `simulation_error`.
    """
    require_count("seed", seed, least=0)
    require_count("simulations", simulations)
    require_within("simulations", simulations)
    (whole,) = _samples.samples(firms, None, None)
    (kind,) = _samples.choices("shock", [shock], Shock)
    values = firms.values.to_numpy()
    shocks = _samples.shocks_of(values, kind)
    parts = {}
    usable = np.ones(values.shape[1], bool)
    for sample in _samples.by_regime(firms, regimes):
        parts[sample.name], complete = _samples.observed(shocks[sample.rows], None)
        usable &= complete & _samples.varies(parts[sample.name], values)
    size = _size(parts, size)
    random = np.random.default_rng(seed)
    rows = {}
    for group, members in _samples.groups_of(firms, whole):
        chosen = random.permutation(np.flatnonzero(usable & members))[:size]
        tables = [part[:, chosen] for part in parts.values()]
        results = _test(group, tables, simulations, random) if len(chosen) > 1 else [np.nan] * len(_RESULTS)
        rows[group] = {"firms": len(chosen), **dict(zip(_RESULTS, results, strict=True))}
    return _samples.labelled(rows, "group")


def _size(parts: dict[str, Table], size: int | None) -> int:
    if len(parts) < 2:
        raise InputError("The test needs at least two regimes.")
    shortest = min(parts, key=lambda name: len(parts[name]))
    periods = len(parts[shortest])
    size = min(max(periods // 2, 2), _MOST_FIRMS) if size is None else size
    require_count("size", size, least=2)
    if size >= periods:
        remedy = f"Choose at most {periods - 1} firms." if periods > 2 else "The test needs a longer history."
        raise InputError(
            f"The covariance matrix of {size} firms is singular on the {counted(periods, 'period')} of the "
            f"{shortest}. {remedy}"
        )
    return size


def _test(group: str, tables: list[Table], simulations: int, random: np.random.Generator) -> list[float]:
    counts = np.array([len(table) for table in tables])
    firms = tables[0].shape[1]
    # Each regime's mean is removed, so that periods can be shuffled among regimes. That shrinks the variance of n
    # periods by 1 − 1/n, which the division undoes.
    pooled = np.concatenate([_samples.centred(table) / np.sqrt(1 - 1 / len(table)) for table in tables])
    if any(
        np.linalg.matrix_rank(_samples.centred(table) / table.std(0), rtol=1e-7) < firms for table in tables
    ):
        raise InputError(
            f"In {group!r} some firms' shocks are exact combinations of the others', so the covariance matrix is "
            "singular. Remove repeated firms, or choose fewer."
        )
    statistic = float(_box([table / pooled.std(0) for table in tables]))
    reached = 0
    pooled = pooled / pooled.std(0)
    for done in range(0, simulations, _SHUFFLES_AT_ONCE):
        orders = random.random((min(_SHUFFLES_AT_ONCE, simulations - done), len(pooled))).argsort(1)
        reached += np.count_nonzero(
            _box(np.split(pooled[orders], np.cumsum(counts)[:-1], axis=1)) >= statistic
        )
    freedom = firms * (firms + 1) * (len(counts) - 1) // 2
    share = (reached + 1) / (simulations + 1)
    return [
        statistic,
        freedom,
        special.chdtrc(freedom, statistic),
        share,
        np.sqrt(share * (1 - share) / simulations),
    ]


def _box(tables: list[Float[np.ndarray, "*batch periods firms"]]) -> Float[np.ndarray, "*batch"]:
    """M·h, from each regime's scatter matrix."""
    freedoms = np.array([table.shape[-2] - 1 for table in tables])
    firms = tables[0].shape[-1]
    deviations = [table - table.mean(-2, keepdims=True) for table in tables]
    scatters = [np.swapaxes(part, -1, -2) @ part for part in deviations]

    def weighted(scatter: Any, freedom: int) -> np.ndarray:
        return freedom * np.linalg.slogdet(scatter / freedom).logabsdet

    ratio = weighted(sum(scatters), freedoms.sum()) - sum(map(weighted, scatters, freedoms))
    factor = (2 * firms**2 + 3 * firms - 1) / (6 * (firms + 1) * (len(tables) - 1))
    return ratio * (1 - factor * ((1 / freedoms).sum() - 1 / freedoms.sum()))
