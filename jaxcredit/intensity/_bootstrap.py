"""Whether a model improves on its null: the likelihood ratio, by parametric bootstrap (Duan, footnote 1)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._batches import in_batches
from jaxcredit._core._errors import EstimationError, InputError, counted, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import html_of, in_words, numbers_of
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._fitting import fit, require_model_and_panel
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._simulate import one_row_each, redrawn
from jaxcredit.optim._status import Status

# Replications between two points from which a study can resume.
_BATCH = 20


@dataclass(frozen=True, eq=False)
class BootstrapTest:
    """The result of `bootstrap_likelihood_ratio`.

    Attributes:
        statistic: twice the log-likelihood that the model adds to its null.
        simulated: the same in each history that was simulated from the null.

    Examples:
        >>> test = jc.BootstrapTest(statistic=18.5, simulated=np.arange(1.0, 20.0))
        >>> test.p_value  # one of the 19 histories reaches the statistic: (1 + 1) / (19 + 1)
        0.1
    """

    statistic: float
    simulated: Float[np.ndarray, " replications"]

    @property
    def p_value(self) -> float:
        """The share of histories that reach the statistic, with the data counted as one of them."""
        return float(1 + (self.simulated >= self.statistic - 1e-4).sum()) / (1 + len(self.simulated))

    @property
    def p_value_error(self) -> float:
        """The Monte Carlo standard error of `p_value`."""
        return float(np.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated)))

    def critical_value(self, level: float = 0.05) -> float:
        """The value above which the statistic rejects the null.

        Args:
            level: the test's significance.

        Returns:
            The quantile of `simulated` at 1 − level.
        """
        return float(np.quantile(self.simulated, 1 - level))

    def __repr__(self) -> str:
        at_floor = self.p_value <= 1 / (1 + len(self.simulated))
        p_value = f" ≤ {self.p_value:.4f}" if at_floor else f"={self.p_value:.4f} ± {self.p_value_error:.4f}"
        return f"BootstrapTest(statistic={self.statistic:.3f}, p_value{p_value})"

    def _repr_html_(self) -> str:
        replications = len(self.simulated)
        title = f"Bootstrap test from {counted(replications, 'replication')}: {in_words(self.p_value, replications)}"
        return html_of(title, numbers_of(self, "statistic", "p_value", "p_value_error"))


@in_float64
def bootstrap_likelihood_ratio(
    model: DefaultModel | Fit, panel: Panel, *, replications: int = 199, seed: int
) -> BootstrapTest:
    """Test a model against its `null`, which for shocks and frailty is the standard model without them.

    Each replication redraws every row's outcome from the fitted null, keeping the rows at risk, and fits both
    models by maximum likelihood. The data themselves go through the same search.

    Args:
        model: a model, or its fit.
        panel: rows with the model's covariates, and their events.
        replications: how many histories to simulate. No p-value can be below 1 / (replications + 1).
        seed: the same seed gives the same histories.

    Returns:
        The statistic, its simulated values and its p-value. A small one favours the model.

    Raises:
        EstimationError: if a history gives no estimate.
    """
    model = model.model if isinstance(model, Fit) else model
    require_model_and_panel(model, panel)
    model._require("bootstrap", "The bootstrap test does not apply to this model")
    require_count("replications", replications)
    require_within("simulations", replications)
    require_count("seed", seed, least=0)
    panel = one_row_each(panel, "The bootstrap test")
    null = model.null()
    if null is None:
        raise InputError("The bootstrap test needs a null model, but this model's null() gives None.")
    null_fit = fit(null, panel)
    ratios = model._bootstrap_ratios(panel, null_fit, replications, seed)
    if ratios is None:
        ratios = _ratios(model, panel, null_fit.model, replications, seed)
    if not np.isfinite(ratios).all():
        raise EstimationError(
            f"In the bootstrap, {np.isnan(ratios).sum():,} of {len(ratios):,} histories gave no estimate. Look for "
            "extreme values in the covariates, or for a category with few events."
        )
    return BootstrapTest(float(ratios[0]), ratios[1:])


def _ratios(
    model: DefaultModel, panel: Panel, null: DefaultModel, replications: int, seed: int
) -> Float[np.ndarray, " replications+1"]:
    """Of the data, and then of each simulated history."""

    def ratio(history: int) -> float:
        rows = redrawn(null, panel, np.random.default_rng([seed, history])) if history else panel
        if not (rows.view.event == EVENT_CODES[model.event]).any():
            return 0.0
        return max(2 * (_highest(model, rows) - _highest(null, rows)), 0.0)

    def work(histories: Int[np.ndarray, " batch"]) -> dict[str, np.ndarray]:
        return {"ratios": np.array([ratio(int(history)) for history in histories])}

    return in_batches(work, replications + 1, _BATCH, "Bootstrap")["ratios"]


def _highest(model: DefaultModel, panel: Panel) -> float:
    found = fit(model, panel, throw=False)
    if found.status != Status.NO_FINITE_ESTIMATE:
        return found.log_likelihood
    # A category may draw no events, and its coefficient then tends to −∞. The likelihood still rises to a finite
    # limit, which a faint ridge penalty finds.
    return fit(model._replace(ridge=1e-6), panel, throw=False).log_likelihood
