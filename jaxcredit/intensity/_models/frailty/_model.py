"""The frailty model of Duffie, Eckner, Horel and Saita (2009)."""

from collections.abc import Mapping
from typing import Any, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcredit._core._arguments import NOT_NEGATIVE, between, one_number, possible
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import require_choice
from jaxcredit._core._precision import is_traced
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import Covariates
from jaxcredit.intensity._applied import Applied
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._outcomes import Timing
from jaxcredit.intensity._exhibits import Exhibits
from jaxcredit.intensity._model import Ability, DefaultModel
from jaxcredit.intensity._models.frailty._filter import (
    MOST_PERSISTENCE,
    Belief,
    Evidence,
    Known,
    drawn_levels,
    update,
)
from jaxcredit.intensity._models.frailty._fit import estimate
from jaxcredit.intensity._models.frailty._paths import exhibits_of, factor_paths
from jaxcredit.intensity._models.frailty._quick import QuickFrailty
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._parameters import predictor_by_row
from jaxcredit.intensity._prediction import Prediction
from jaxcredit.intensity._rows import Rows, weighted

SD, PERSISTENCE = "frailty.sd", "frailty.persistence"
_PERSISTENCES = between(-MOST_PERSISTENCE, MOST_PERSISTENCE)
# A prediction's cases span so many of Y's standard deviations each way.
_CASES_REACH = 9.0
_FEWEST_CASES = 32

# With fewer independent draws of the factor than this, normal intervals for its mean and spread are too narrow.
_ENOUGH_DRAWS = 20


class FrailtyIntensity(DefaultModel):
    """Obligors default at the yearly rate λ = exp(intercept + x·β + offset + sd·Y), independently given Y.

    Y is a factor that all obligors share and nobody observes. It is standard normal in every period, and follows Y′
    = persistence·Y + noise. The parameters are the coefficients, `frailty.sd` and `frailty.persistence`.

    Args:
        covariates: columns of the panel, splines and interactions.
        timing: "discrete" or "continuous", as in `Intensity`. Y is constant within a period.
        persistence: Y's correlation from one period to the next, to hold it there. By default it is estimated.
        ridge: as in `Intensity`, on the slopes.
        offset: a column with a fixed coefficient of 1.

    Examples:
        >>> jc.FrailtyIntensity(["dtd"]).names
        ['intercept', 'dtd', 'frailty.sd', 'frailty.persistence']
    """

    persistence: float | None = eqx.field(static=True, default=None)
    _cases: int = eqx.field(static=True, default=_FEWEST_CASES)

    def __init__(
        self,
        covariates: Covariates = (),
        timing: Timing = "discrete",
        persistence: float | None = None,
        *,
        ridge: float = 0.0,
        offset: str | None = None,
    ) -> None:
        require_choice("timing", timing, get_args(Timing))
        super().__init__(covariates, offset=offset, ridge=ridge)
        self.timing = timing
        self.persistence = (
            None if persistence is None else one_number("persistence", persistence, _PERSISTENCES)
        )
        self._cases = _FEWEST_CASES

    @property
    def names(self) -> list[str]:
        """The coefficients' names, and then `frailty.sd` and `frailty.persistence`."""
        return [*super().names, SD, PERSISTENCE]

    def with_params(self, params: Mapping[str, Any] | pd.Series) -> Self:
        """Set parameters by name.

        Args:
            params: a value for some of `names`. A model that has none yet needs them all, except a held
                persistence.

        Returns:
            A copy of the model with those values.
        """
        held = (
            {}
            if self.persistence is None or self.coefficients is not None
            else {PERSISTENCE: self.persistence}
        )
        model = super().with_params(held | dict(params.items()))
        model._factor()
        return model

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: the probability of default within one period, averaged over a standard normal Y.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: the length of the period, in years.

        Returns:
            Each row's probability.
        """
        levels = np.linspace(-_CASES_REACH, _CASES_REACH, 2 * _FEWEST_CASES)
        return jnp.tensordot(jax.nn.softmax(-(levels**2) / 2), self._pds(design, horizon, levels), 1)

    def start(self, rows: Rows) -> Float[Array, " params"]:
        """Kernel: where a search begins.

        Args:
            rows: those of the window being fitted.

        Returns:
            The start of `DefaultModel`, with an sd of 0.5, and a persistence of 0.5 unless it is held.
        """
        persistence = 0.5 if self.persistence is None else self.persistence
        return super().start(rows).at[-2:].set(jnp.array([0.5, persistence]))

    def initial_state(self) -> Belief:
        """Kernel: what is known before the first period.

        Returns:
            Y as a standard normal.
        """
        return Belief.stationary()

    def period_log_likelihood(self, state: Belief, rows: Rows) -> tuple[Float[Array, ""], Belief]:
        """Kernel: the log-likelihood of one period, integrated over Y.

        Args:
            state: what earlier periods left known, in the form of `initial_state`.
            rows: one period's rows.

        Returns:
            The log-likelihood, and what is known of Y once the period has been seen.
        """
        return update(state, self._evidence(rows), self.timing, *self._factor())

    def prediction(self, state: Belief | Known, rows: Rows) -> Prediction:
        """Kernel: what to expect of one period's rows.

        Args:
            state: what earlier periods left known of Y, or Y itself from `state_path`.
            rows: one period's rows.

        Returns:
            A case for each level of Y on a grid, or a single case if Y is known.
        """
        if isinstance(state, Known):
            return Prediction(self._pds(rows.design, rows.period_length, state.level[None]))
        _, persistence = self._factor()
        mean, spread = state.moments(persistence)
        levels = mean + spread * np.linspace(-_CASES_REACH, _CASES_REACH, self._cases)
        weights = jax.nn.softmax(state.log_density(persistence, levels))
        return Prediction(self._pds(rows.design, rows.period_length, levels), weights)

    def state_path(self, state: Belief, normals: Float[Array, " periods"]) -> Known:
        """Kernel: draw a path of Y.

        Args:
            state: what earlier periods left known, in the form of `initial_state`.
            normals: a standard normal number for each period ahead.

        Returns:
            Y in each of those periods.
        """
        _, persistence = self._factor()

        def step(level: Array, normal: Array) -> tuple[Array, Array]:
            level = persistence * level + jnp.sqrt(1 - persistence**2) * normal
            return level, level

        first = state.quantile(persistence, normals[0])
        return Known(jnp.append(first, jax.lax.scan(step, first, normals[1:])[1]))

    def null(self) -> Intensity:
        """The model without its factor, for `bootstrap_likelihood_ratio`.

        Returns:
            The standard model with the same terms.
        """
        return Intensity(self._features, timing=self.timing, ridge=self.ridge, offset=self.offset)

    def exhibits(self, fit: Any, panel: Panel) -> Exhibits:
        """What a study's report shows of the factor.

        Args:
            fit: the model's `Fit`.
            panel: the panel that was fitted.

        Returns:
            Sentences on the factor, and its path over the default rate.
        """
        return exhibits_of(fit, panel)

    @property
    def description(self) -> str:
        """The model in a line, for summaries."""
        held = [] if self.persistence is None else [f"persistence held at {self.persistence:g}"]
        return ", ".join(["Frailty intensity", f"{self.timing} timing", *held, *self._options_in_words])

    @property
    def refusals(self) -> dict[Ability, str]:
        """What the model cannot do, each with the reason, such as time rescaling and the χ² likelihood ratio."""
        found = super().refusals
        found["time rescaling"] = (
            "its intensities hold a factor that nobody observes, so the defaults of a period come together even "
            "if the model is right"
        )
        return found

    def _factor(self) -> tuple[Any, Any]:
        """sd and persistence. One outside its range is refused, or is NaN under a JAX transformation."""
        sd = self._coefficients[-2]
        persistence = self._coefficients[-1]
        # The likelihood is the same at −sd as at sd, so a traced value, as in an optimiser, may be negative.
        if not is_traced(sd):
            sd = possible(SD, sd, NOT_NEGATIVE)
        return sd, possible(PERSISTENCE, persistence, _PERSISTENCES)

    def _pds(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Any, levels: Float[Any, " cases"]
    ) -> Float[Array, "cases *rows"]:
        hazard = jnp.exp(jnp.minimum(self.linear_predictor(design), 300.0)) * horizon
        return -jnp.expm1(-jnp.tensordot(jnp.exp(self._factor()[0] * levels), hazard, 0))

    def _evidence(self, rows: Rows) -> Evidence:
        predictor = self.linear_predictor(rows.design)
        happened = rows.event > 0
        exposure, events = rows.exposure, predictor
        if self.timing == "discrete":
            exposure, events = jnp.where(happened, 0.0, exposure), predictor + jnp.log(exposure)
        hazard = weighted(rows.weight * exposure, jnp.exp(jnp.minimum(predictor, 300.0))).sum()
        # Survivors enter through `hazard` alone, so only the rows with an event are picked out. Padding may copy
        # such a row with a weight of 0, so the real ones are ranked first.
        room = min(rows.most_events, len(predictor))
        _, chosen = jax.lax.top_k((happened * (1 + (rows.weight != 0))).astype(jnp.float32), room)
        fits = (happened & (rows.weight != 0)).sum() <= room
        return Evidence(jnp.where(fits, hazard, jnp.nan), events[chosen], (rows.weight * happened)[chosen])

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(self, panel, windows, settings)

    @property
    def _held_params(self) -> list[str]:
        return [] if self.persistence is None else [PERSISTENCE]

    def _clipped(self, coefficients: Float[Any, "*draws params"]) -> Float[Any, "*draws params"]:
        lowest = np.append(np.full(len(self.names) - 2, -np.inf), [0.0, -MOST_PERSISTENCE])
        highest = np.append(np.full(len(self.names) - 1, np.inf), MOST_PERSISTENCE)
        arrays = np if isinstance(coefficients, np.ndarray) else jnp
        shape = coefficients.shape
        return arrays.clip(coefficients, np.broadcast_to(lowest, shape), np.broadcast_to(highest, shape))

    def _cautions(self, periods: int) -> list[str]:
        sd, persistence = map(float, self._coefficients[-2:])
        if not (sd > 0 and persistence > 0):
            return []
        draws = periods * (1 - persistence) / (1 + persistence)
        if draws >= _ENOUGH_DRAWS:
            return []
        return [
            f"The {periods} periods amount to about {max(round(draws), 1)} independent looks at the factor, so the "
            "intervals of the intercept and of frailty.sd are likely to be too narrow."
        ]

    def _draw_all(
        self, panel: Panel, random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        sd, persistence = self._factor()
        levels = drawn_levels(persistence, len(panel.periods), random)
        only_set = np.asarray(self._coefficients)[None], np.zeros(len(panel), int)
        predictor = predictor_by_row(self._features, panel, *only_set, self.offset)
        rate = np.exp(np.minimum(predictor + sd * levels[panel.view.position], 300.0))
        return random.exponential(size=len(panel)) < rate * panel.period_length, rate

    def _lasting_factors(
        self, fit: Any, panel: Panel, paths: int, random: np.random.Generator
    ) -> Float[np.ndarray, "periods paths"]:
        sd, persistence = (np.full(paths, value) for value in self._factor())
        if fit._sample.lies_within(panel):
            rows = panel.view.expanded()
            sd, persistence = QuickFrailty(fit, rows).plausible_factors(rows, paths, random)
        return np.exp(sd * drawn_levels(persistence, len(panel.periods), random) - sd**2 / 2)

    def _quick_estimator(self, fit: Any, panel: Panel) -> QuickFrailty:
        return QuickFrailty(fit, panel)

    def _sharpened(self, state: Belief, rows: Rows, seen: float = 0) -> Self:
        # A count of n pins sd·Y down to about 1/√n, and the cases must lie no further apart than that.
        width, high_count = map(float, _spread_and_high_count(self, state, rows))
        needed = 2 * _CASES_REACH * width * np.sqrt(max(high_count, seen) + 8)
        return self._replace(_cases=max(2 ** int(np.ceil(needed)).bit_length(), _FEWEST_CASES))

    def _state_levers(self, state: Belief) -> dict[str, tuple[float, float]]:
        mean, spread = state.moments(self._factor()[1])
        return {"frailty.level": (float(mean), float(spread))}

    def _moved_state(self, state: Belief, moves: Float[Array, " levers"]) -> Belief:
        return state._replace(shift=state.shift + moves[0])

    def _nudged_state(self, state: Belief, change: Belief) -> Belief:
        # A change that is right to first order could make a negligible tail dominate, so it is bounded.
        tilt = 3 * jnp.tanh(change.log_weights / 3)
        return Belief(state.levels + change.levels, state.log_weights + tilt, state.shift)

    def _frailty(self, applied: Applied) -> pd.DataFrame:
        return factor_paths(applied)


@light_jit(QUICK_TO_COMPILE)
def _spread_and_high_count(model: FrailtyIntensity, state: Belief, rows: Rows) -> tuple[Array, Array]:
    """The standard deviation of sd·Y, and the defaults expected if Y is three of its own above its mean."""
    sd, persistence = model._factor()
    mean, spread = state.moments(persistence)
    high_pds = model._pds(rows.design, rows.period_length, (mean + 3 * spread)[None])[0]
    return sd * spread, high_pds @ rows.weight
