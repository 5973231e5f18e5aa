"""Whether the shocks are needed: the likelihood ratio, by parametric bootstrap (Duan, footnote 1)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._batches import in_batches
from jaxcredit._core._devices import batch_size, device_count
from jaxcredit._core._errors import EstimationError, InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._estimates import FitSettings
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._fitting import fit, require_model_and_panel
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._models.hierarchical._data import ShockData, ShockLikelihood
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL
from jaxcredit.intensity._models.hierarchical._model import HierarchicalIntensity
from jaxcredit.intensity._models.hierarchical._search import Search, find_optima
from jaxcredit.intensity._models.standard._model import Intensity

# Replications per device at once. Few enough that slow ones hold up little, and that progress shows.
_BATCH = 20


@dataclass(frozen=True, eq=False)
class BootstrapTest:
    """Twice the log-likelihood that the shocks add, and what it came to in histories simulated without them."""

    statistic: float
    simulated: Float[np.ndarray, " replications"]

    @property
    def p_value(self) -> float:
        return float(1 + (self.simulated >= self.statistic - 1e-4).sum()) / (1 + len(self.simulated))

    @property
    def p_value_error(self) -> float:
        """The Monte Carlo standard error of `p_value`."""
        return float(np.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated)))

    def critical_value(self, level: float = 0.05) -> float:
        return float(np.quantile(self.simulated, 1 - level))

    def __repr__(self) -> str:
        return f"BootstrapTest(statistic={self.statistic:.3f}, p_value={self.p_value:.4f} ± {self.p_value_error:.4f})"


@in_float64
def bootstrap_likelihood_ratio(
    model: DefaultModel | Fit, panel: Panel, *, replications: int = 199, seed: int
) -> BootstrapTest:
    """Test a hierarchical model, or its fit, against the standard model with its individual layer.

    Each replication redraws every row's outcome from the fitted standard model, keeping the rows at risk,
    and fits both models by plain maximum likelihood. The data themselves go through the same search.
    """
    model = model.model if isinstance(model, Fit) else model
    require_model_and_panel(model, panel)
    if not (
        isinstance(model, HierarchicalIntensity) and INDIVIDUAL in model._blocks and model._search.shocks
    ):
        raise InputError(
            "The bootstrap test needs a hierarchical model with an individual layer and a shock."
        )
    require_count("replications", replications)
    require_within("simulations", replications)
    require_count("seed", seed, least=0)
    standard = Intensity(
        [term.covariate for term in model._blocks[INDIVIDUAL]], model.link, ridge=model.ridge
    )
    probability = fit(standard, panel).predict(panel)["pd"].to_numpy()
    # Certain defaults add nothing to either likelihood, and their huge hazards would spoil the shared sums.
    panel, probability = panel.view.take(probability < 1), probability[probability < 1]
    model = model._fitted_to(panel)
    search = model._search._replace(min_gain=0.0)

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
    )
    room, size = (
        max(map(len, histories)),
        batch_size(model._window_bytes(panel, len(panel.periods)), most=_BATCH * device_count()),
    )

    def fit_histories(members: Int[np.ndarray, " batch"]) -> dict[str, np.ndarray]:
        return {"ratios": _ratios(search, data, [histories[member] for member in members], room)}

    ratios = in_batches(fit_histories, len(histories), size, "Bootstrap")["ratios"]
    if not np.isfinite(ratios).all():
        raise EstimationError(
            "The likelihood was not finite in the bootstrap. Look for extreme values in the covariates."
        )
    return BootstrapTest(float(ratios[0]), ratios[1:])


def _ratios(
    search: Search, data: ShockData, histories: list[Int[np.ndarray, " defaults"]], room: int
) -> Float[np.ndarray, " histories"]:
    data = data.take(np.zeros(len(histories), int))
    likelihood = ShockLikelihood(data, data.window_rows(histories, room), search.link, search.ridge)
    finalists = find_optima(search, likelihood, FitSettings(max_steps=32))
    loss = np.where(likelihood.rows.weight.any(1, keepdims=True), finalists.solution.value, 0.0)
    return 2 * (loss[:, 0] - np.fmin.reduce(loss, axis=1))
