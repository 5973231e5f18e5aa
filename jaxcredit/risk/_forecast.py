"""A portfolio's forecast, and all that can be asked of it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, special

from jaxcredit._core._errors import InputError, counted, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._fit import Fit
from jaxcredit.portfolio._counts import count_distribution, enough_counts
from jaxcredit.portfolio._losses import shortfall_contributions
from jaxcredit.risk._engines import Paths
from jaxcredit.risk._measures import (
    ExpectedDefaults,
    ExpectedLoss,
    ExpectedShortfall,
    LossAtLeast,
    Measure,
    ValueAtRisk,
    require_gradient,
    require_measure,
)
from jaxcredit.risk._stress import Stress, reverse_stress
from jaxcredit.risk._through_fit import (
    By,
    data_slopes,
    known_covariance,
    normal_quantile,
    row_slopes,
    slope_table,
)
from jaxcredit.risk._valuation import Valuation

# The step in an input that has no standard deviation, as a share of its value.
STEP_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """A portfolio's defaults and losses over a horizon. Make one with `forecast` or `factor_forecast`.

    Attributes:
        horizon: in years.
        without_exposure: the obligors at risk that were left out because they have no exposure.
    """

    horizon: float
    without_exposure: pd.Index
    _valuation: Valuation
    _periods: pd.DataFrame
    # Each lever's value and step. A column without a row here is not one of the model's inputs.
    _parameters: pd.DataFrame
    _columns: pd.DataFrame
    _fits: tuple[Fit | None, ...] = ()
    _panel: Panel | None = None

    @property
    def exposures(self) -> pd.DataFrame:
        """By obligor: `exposure`, `lgd`, and `group` if there is one."""
        book = self._valuation.book
        group = {} if book.groups is None else {"group": book.groups}
        return pd.DataFrame(group | {"exposure": book.exposure, "lgd": book.lgd}, book.obligors)

    @property
    def paths(self) -> int:
        """How many paths were simulated, or 0 if every figure is exact."""
        return self._valuation.paths

    @property
    def term_structure(self) -> pd.DataFrame:
        """Each obligor's probability (`pd`) of defaulting by the end of each period, before any other exit."""
        mean, error = self._valuation.outcome[1].transpose(0, 2, 1).reshape(2, -1)
        table = self._valuation.book.obligors.to_frame(index=False).merge(self._periods, how="cross")
        return table.assign(pd=mean, simulation_error=error)

    @cached_property
    @in_float64
    def counts(self) -> pd.DataFrame:
        """The probability of each number of defaults, and of `at_least` it, until under 1e-12 is left."""
        inputs = self._valuation.cases[:3]
        found = count_distribution(*inputs, max_count=enough_counts(*inputs))
        return self._table(found, pd.RangeIndex(found.pmf.shape[-1], name="defaults"))

    @cached_property
    @in_float64
    def losses(self) -> pd.DataFrame:
        """The probability of each loss on the lattice, and of `at_least` it."""
        unit, points = self._valuation.lattice
        return self._table(
            self._valuation.by_case(ValueAtRisk()), pd.Index(unit * np.arange(points), name="loss")
        )

    @property
    def unit(self) -> float:
        """The spacing of the lattice."""
        return self._valuation.lattice.unit

    @property
    @in_float64
    def rounding_error(self) -> float:
        """The root mean square of the gap between the loss on the lattice and the true loss."""
        return float(np.sqrt(self._valuation.average(ValueAtRisk())._rounding_variance))

    @in_float64
    def figures(self, measures: Iterable[Measure] | None = None) -> pd.DataFrame:
        """Each measure's `value` and `simulation_error`.

        By default: expected defaults and loss, and value at risk and expected shortfall at 99%.
        """
        if measures is None:
            measures = ExpectedDefaults(), ExpectedLoss(), ValueAtRisk(), ExpectedShortfall()
        chosen = list(measures) if isinstance(measures, Iterable) else [measures]
        index = pd.Index([str(measure) for measure in chosen], name="figure")
        return pd.DataFrame(
            [self._figure(measure) for measure in chosen], index, ["value", "simulation_error"]
        )

    @in_float64
    def contributions(self, level: float = 0.99, by: Literal["obligor", "group"] = "obligor") -> pd.DataFrame:
        """Parts of the expected loss and of the expected shortfall, which add up to those figures."""
        require_choice("by", by, ("obligor", "group"))
        valuation, book = self._valuation, self._valuation.book
        if by == "group" and book.groups is None:
            raise InputError("Contributions by group need a group column, in the exposures or in the panel.")
        valuation.value(ExpectedShortfall(level))
        cases, weights = valuation.cases, valuation.weights
        shortfall = shortfall_contributions(
            cases.pds,
            book.losses,
            cases.common,
            cases.group,
            level=level,
            weights=weights,
            **valuation.lattice._asdict(),
        )
        parts = {
            "expected_loss": weights @ cases.marginal * book.losses,
            "expected_shortfall": np.asarray(shortfall),
        }
        table = self.exposures.drop(columns="lgd").assign(**parts)
        return table if by == "obligor" else table.groupby("group").sum()

    @in_float64
    def sensitivities(self, measure: Measure) -> pd.DataFrame:
        """The measure's slopes, by `kind` ("parameter", "covariate" or "exposure") and `name`.

        A covariate moves for all obligors and in all periods at once. `effect` is the derivative times
        `step`: a parameter's standard error, a covariate's standard deviation in the panel, or else a tenth
        of the value.
        """
        require_gradient(measure)
        (figure, levers, by_loss), book = self._valuation.gradient(measure), self._valuation.book
        parameters, columns, exposure = (
            self._parameters,
            self._columns,
            pd.Series(book.exposure, book.obligors),
        )
        shift, stretch = (part[columns["place"].to_numpy(int)] for part in (levers.shift, levers.stretch))
        tables = {
            "parameter": slope_table(
                figure, parameters["value"], np.append(levers.coefficients, levers.state), parameters["step"]
            ),
            # The factor model's columns are its parameters, and it has no others.
            "covariate" if self._fits else "parameter": slope_table(
                figure, columns["value"], shift, columns["step"], stretch
            ),
            "exposure": slope_table(figure, exposure, by_loss * book.lgd, STEP_SHARE * exposure),
        }
        return pd.concat(tables, names=["kind", "name"])

    @in_float64
    def interval(self, measure: Measure, level: float = 0.95) -> pd.Series:
        """The measure's `value`, with the `std_error`, `lower` and `upper` bounds that the fit's error gives.

        The delta method works on the log of an amount and on the logit of a probability. Value at risk takes
        the interval of the tail probability there, and reads it back as quantiles.
        """
        quantile, value = normal_quantile(level), self._figure(measure)[0]
        if isinstance(measure, ValueAtRisk):
            tail = self._tail_at(value)
            spread = self._fit_error(tail) / self._valuation.value(tail)[0]
            error = float(np.diff(self._quantiles_around(measure, spread))[0] / 2)
            bounds = self._quantiles_around(measure, quantile * spread)
        else:
            error = self._fit_error(measure)
            bounds = _bounds(measure, value, quantile * error)
        return pd.Series([value, error, *bounds], ["value", "std_error", "lower", "upper"], name=str(measure))

    @in_float64
    def influence(self, measure: Measure, by: By = "period") -> pd.Series:
        """How the measure moves, through the fit, with the weight of each of the panel's periods or obligors.

        Leaving one out of the fit changes the measure by about minus its influence.
        """
        require_choice("by", by, get_args(By))
        require_gradient(measure)
        return sum(
            slopes[by] @ gradient
            for slopes, (_, gradient) in zip(self._data_slopes, self._by_fit(measure), strict=True)
        ).rename("influence")  # pyright: ignore[reportAttributeAccessIssue]

    @in_float64
    def covariate_slopes(self, measure: Measure) -> pd.DataFrame:
        """How the measure moves, through the fit, with each numeric covariate in each of the panel's rows.

        It shows which cells of the data a figure rests on. The forecast's own covariates stay as they are.

        Returns:
            The columns obligor and period, and one of slopes for each covariate.
        """
        require_gradient(measure)
        panel: Any = self._panel
        parts = [row_slopes(fit, panel, gradient) for fit, gradient in self._by_fit(measure)]
        return panel.view.labelled(functools.reduce(lambda total, part: total.add(part, fill_value=0), parts))

    @in_float64
    def reverse_stress(
        self,
        measure: Measure,
        target: float,
        *,
        covariates: Sequence[str] | None = None,
        covariance: pd.DataFrame | None = None,
    ) -> Stress:
        """The most plausible move in the macro covariates that takes the measure to `target`.

        The move is added to the covariates in every period of the forecast. The most plausible one has the
        least Mahalanobis distance.

        Args:
            covariates: those that may move; by default all of the model's that obligors share.
            covariance: of the moves; by default that of the panel's changes over the horizon.
        """
        require_gradient(measure)
        if self._panel is None:
            raise InputError("A reverse stress test moves macro covariates, and the factor model has none.")
        return reverse_stress(self._valuation, self._panel, measure, target, covariates, covariance)

    def __repr__(self) -> str:
        how = f"{counted(self.paths, 'simulated path')}" if self.paths else "exact"
        return f"Forecast({counted(len(self._valuation.book.obligors), 'obligor')}, horizon {self.horizon:.4g}, {how})"

    def _table(self, by_case: Any, index: pd.Index) -> pd.DataFrame:
        pmf, weights = np.asarray(by_case.pmf), self._valuation.weights
        tails = pmf[:, ::-1].cumsum(1)[:, ::-1] + np.asarray(by_case.truncated_mass)[:, None]
        error = tails.std(0, ddof=1) / np.sqrt(self.paths) if self.paths else 0.0
        return pd.DataFrame(
            {"probability": weights @ pmf, "at_least": weights @ tails, "simulation_error": error}, index
        )

    def _figure(self, measure: Measure) -> tuple[float, float]:
        require_measure(measure)
        value, error = self._valuation.value(measure)
        if isinstance(measure, ValueAtRisk) and self.paths:
            tail = self.losses.iloc[round(value / self.unit)]
            error = float(
                np.diff(self._quantiles_around(measure, tail["simulation_error"] / tail["at_least"]))[0] / 2
            )
        return value, error

    def _tail_at(self, loss: float) -> LossAtLeast:
        # P(L ≥ 0) is 1 whatever the parameters, so a quantile of 0 is judged by the next point.
        return LossAtLeast(max(loss, self.unit))

    def _quantiles_around(self, measure: ValueAtRisk, spread: float) -> Float[np.ndarray, " 2"]:
        """The quantiles if the tail were lighter and heavier by the factor exp(spread). NaN past the lattice."""
        tails, limits = self.losses["at_least"].to_numpy(), (1 - measure.level) * np.exp([spread, -spread])
        points = (tails[None, 1:] > limits[:, None]).sum(1)
        possible = self.losses["probability"].iloc[-1] < tails[-1] - limits
        return np.where(possible, np.nan, points * self.unit)

    def _by_fit(self, measure: Measure) -> list[tuple[Fit, np.ndarray]]:
        """Each fitted model, with the measure's gradient in its coefficients."""
        if not self._fits or self._fits[0] is None:
            raise InputError(
                "This needs a forecast from the result of jaxcredit.fit, not from given parameters."
            )
        gradient = self._valuation.gradient(measure).levers.coefficients
        parts = np.split(gradient, [len(self._fits[0].model.names)])
        return [(fit, part) for fit, part in zip(self._fits, parts, strict=True) if fit is not None]

    def _fit_error(self, measure: Measure) -> float:
        fits, parts = zip(*self._by_fit(measure), strict=True)
        engine = self._valuation.engine
        if isinstance(engine, Paths) and engine.projection.origin.jacobian is None:
            raise InputError(
                "The interval depends on what the fit's own data say of today's state, so it needs a panel that "
                "goes back as far as they do."
            )
        gradient = np.concatenate(parts)
        return float(np.sqrt(gradient @ linalg.block_diag(*map(known_covariance, fits)) @ gradient))

    @cached_property
    def _data_slopes(self) -> list[dict[str, pd.DataFrame]]:
        panel: Any = self._panel
        return [data_slopes(fit, panel) for fit in self._fits if fit is not None]


def _bounds(measure: Measure, value: float, margin: float) -> Float[np.ndarray, " 2"]:
    margins = np.array([-margin, margin])
    if measure._range == "probability" and 0 < value < 1:
        return special.expit(special.logit(value) + margins / (value * (1 - value)))
    return value * np.exp(margins / value) if measure._range == "positive" and value > 0 else value + margins
