"""The bootstrap of the hierarchical model, in which all histories share one pass over the rows."""

import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._batches import in_batches
from jaxcredit._core._devices import batch_size, device_count
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._estimates import FitSettings
from jaxcredit.intensity._models.hierarchical._data import ShockData, ShockLikelihood
from jaxcredit.intensity._models.hierarchical._search import Search, find_optima

# Replications per device at once. Few enough that slow ones hold up little, and that progress shows.
_BATCH = 20


def bootstrap_ratios(
    search: Search,
    offset: str | None,
    panel: Panel,
    probability: Float[np.ndarray, " rows"],
    replications: int,
    seed: int,
    history_bytes: int,
) -> Float[np.ndarray, " replications+1"]:
    """The likelihood ratio of the data, and then of each history drawn with the null model's `probability`."""
    # Certain defaults add nothing to either likelihood, and their huge hazards would spoil the shared sums.
    panel, probability = panel.view.take(probability < 1), probability[probability < 1]
    search = search._replace(min_gain=0.0)

    random, defaulted = np.random.default_rng(seed), panel.view.event == DEFAULTED
    histories = [np.flatnonzero(defaulted)]
    histories += [np.flatnonzero(random.random(len(panel)) < probability) for _ in range(replications)]
    data = ShockData.of(
        search.blocks,
        panel,
        Windows.whole(len(panel.periods)),
        defaulted,
        penalised=search.ridge > 0,
        overlapping=True,
        offset=offset,
    )
    room, size = (
        max(map(len, histories)),
        batch_size(history_bytes, most=_BATCH * device_count()),
    )

    def fit_histories(members: Int[np.ndarray, " batch"]) -> dict[str, np.ndarray]:
        return {"ratios": _ratios(search, data, [histories[member] for member in members], room)}

    return in_batches(fit_histories, len(histories), size, "Bootstrap")["ratios"]


def _ratios(
    search: Search, data: ShockData, histories: list[Int[np.ndarray, " defaults"]], room: int
) -> Float[np.ndarray, " histories"]:
    data = data.take(np.zeros(len(histories), int))
    likelihood = ShockLikelihood(data, data.window_rows(histories, room), search.link, search.ridge)
    finalists = find_optima(search, likelihood, FitSettings(max_steps=32))
    loss = np.where(likelihood.rows.weight.any(1, keepdims=True), finalists.solution.value, 0.0)
    return 2 * (loss[:, 0] - np.fmin.reduce(loss, axis=1))
