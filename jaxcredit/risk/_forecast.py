"""A portfolio's forecast, and all that can be asked of it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxcredit._core._arguments import FINITE, within
from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Table, amount, html_of
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._fit import Fit
from jaxcredit.portfolio._gaussian import basel_correlation, gaussian_quantile
from jaxcredit.risk._engines import Paths
from jaxcredit.risk._lattices import rounding_variances
from jaxcredit.risk._levers import Spread
from jaxcredit.risk._loss_measures import ExpectedShortfall, ValueAtRisk, require_gradient
from jaxcredit.risk._measures import ExpectedDefaults, ExpectedLoss, Measure, require_measure
from jaxcredit.risk._stress import Stress, reverse_stress
from jaxcredit.risk._tables import count_table, expected_losses, figure_table, loss_table, shortfall_parts
from jaxcredit.risk._through_fit import By, data_slopes, normal_quantile, row_slopes, slope_table
from jaxcredit.risk._uncertainty import Errors, bounds, sources_of_error
from jaxcredit.risk._valuation import Valuation

# The step in an input that has no standard deviation, as a share of its value.
STEP_SHARE = 0.1

ForecastPicture = Literal["losses", "defaults", "sensitivities", "influence"]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """A portfolio's defaults and losses over a horizon. Make one with `forecast` or `factor_forecast`.

    Attributes:
        horizon: in years.
        without_exposure: the obligors at risk that were left out because they have no exposure.

    Examples:
        >>> panel = jc.Panel.from_frame(pd.DataFrame({"obligor": ["a", "b"], "period": 2001, "event": 0}))
        >>> model = jc.Intensity().with_params({"intercept": np.log(-np.log(0.9))})  # a yearly PD of 10%
        >>> jc.risk.forecast(model, panel).counts["probability"].round(2).tolist()
        [0.81, 0.18, 0.01]
    """

    horizon: float
    without_exposure: pd.Index
    _valuation: Valuation
    _periods: pd.DataFrame
    # The value and the step of each input that figures have a slope in. A column without a row here is not one of
    # the model's inputs.
    _parameters: pd.DataFrame
    _columns: pd.DataFrame
    _fits: tuple[Fit | None, ...] = ()
    _panel: Panel | None = None
    _dynamics_errors: Spread | None = None

    @property
    def exposures(self) -> pd.DataFrame:
        """By obligor: `exposure`, `lgd`, and `group` if there is one."""
        book = self._valuation.sample.book
        group = {} if book.groups is None else {"group": book.groups}
        return pd.DataFrame(group | {"exposure": book.exposure, "lgd": book.lgd}, book.obligors)

    @property
    def paths(self) -> int:
        """How many paths have been simulated, or 0 if every figure is exact. A figure may ask for more."""
        return self._valuation.sample.paths

    @property
    @in_float64
    def term_structure(self) -> pd.DataFrame:
        """Each obligor's probability (`pd`) of defaulting by the end of each period, before any other exit."""
        mean, error = self._valuation.sample.curves.transpose(0, 2, 1).reshape(2, -1)
        table = self._valuation.sample.book.obligors.to_frame(index=False).merge(self._periods, how="cross")
        return table.assign(pd=mean, simulation_error=error)

    @cached_property
    @in_float64
    def counts(self) -> pd.DataFrame:
        """The probability of each number of defaults, and of `at_least` it, until under 1e-12 is left."""
        return count_table(self._valuation)

    @cached_property
    @in_float64
    def losses(self) -> pd.DataFrame:
        """The probability of each loss on the lattice, and of `at_least` it."""
        return loss_table(self._valuation)

    @property
    @in_float64
    def unit(self) -> float:
        """The spacing of the lattice of `losses`. A figure may have a finer one of its own."""
        return self._valuation.lattice.unit

    @property
    @in_float64
    def rounding_error(self) -> float:
        """The root mean square of the gap between the loss on the lattice of `losses` and the true loss."""
        valuation = self._valuation
        return float(
            np.sqrt(valuation.mean_pds @ rounding_variances(valuation.sample.losses, valuation.lattice))
        )

    @in_float64
    def figures(self, measures: Iterable[Measure] | None = None) -> pd.DataFrame:
        """Compute risk figures.

        Args:
            measures: those to compute. By default: expected defaults and loss, and value at risk and expected
                shortfall at 99%.

        Returns:
            Each one's `value` and `simulation_error`. If the lattice's rounding could move any of them by 1%, there
                is also a column `rounding_error`.
        """
        if measures is None:
            measures = ExpectedDefaults(), ExpectedLoss(), ValueAtRisk(), ExpectedShortfall()
        chosen: list[Any] = list(measures) if isinstance(measures, Iterable) else [measures]
        return figure_table(self._valuation, chosen)

    @in_float64
    def contributions(self, level: float = 0.99, by: Literal["obligor", "group"] = "obligor") -> pd.DataFrame:
        """Share the expected loss and the expected shortfall out among obligors or groups.

        Args:
            level: that of the expected shortfall.
            by: "obligor", or "group" if the exposures or the panel have a group column.

        Returns:
            Each one's `exposure`, and its parts of the `expected_loss` and the `expected_shortfall`, which add up
                to those figures.
        """
        require_choice("by", by, ("obligor", "group"))
        valuation, book = self._valuation, self._valuation.sample.book
        if by == "group" and book.groups is None:
            raise InputError("Contributions by group need a group column, in the exposures or in the panel.")
        shortfall = shortfall_parts(valuation, ExpectedShortfall(level))
        parts = {"expected_loss": expected_losses(valuation), "expected_shortfall": shortfall}
        table = self.exposures.drop(columns="lgd").assign(**parts)
        return table if by == "obligor" else table.groupby("group").sum()

    @in_float64
    def gaussian_quantile(self, level: float = 0.999, correlation: float | None = None) -> float:
        """The loss quantile of the one-factor Gaussian model with this forecast's PDs, as a yardstick.

        Args:
            level: the quantile's probability.
            correlation: the asset correlation; by default Basel's for corporates, from each obligor's PD per year.

        Returns:
            The quantile, in the money of the exposures. It takes no account of large names.
        """
        pds = np.minimum(self._valuation.mean_pds, 1.0)
        chosen = (
            basel_correlation(1 - (1 - pds) ** (1 / self.horizon)) if correlation is None else correlation
        )
        return float(gaussian_quantile(pds, self._valuation.sample.losses, level, chosen))

    @in_float64
    def shifted(self, moves: Mapping[str, float] | pd.Series) -> "Forecast":
        """The forecast computed again, on the same paths, with covariates moved in every period.

        Args:
            moves: what to add to each covariate, for all obligors. The factor model's parameters can move too.

        Returns:
            The forecast after the moves.
        """
        levers = self._valuation.sample.levers
        columns = self._columns.copy()
        shift = levers.shift.copy()
        if not isinstance(moves, Mapping | pd.Series):
            raise InputError(
                f'moves must give an amount for each name, as in {{"dtd": -1.0}}, not {moves!r}.'
            )
        for name, move in moves.items():
            require_choice("covariate", name, columns.index)
            amount = float(within(f"The move in {name!r}", move, FINITE))
            shift[columns["place"][name]] += amount
            columns.loc[name, "value"] += amount
        levers = levers._replace(shift=shift)
        return dataclasses.replace(self, _valuation=self._valuation.at(levers, levers), _columns=columns)

    @in_float64
    def sensitivities(self, measure: Measure) -> pd.DataFrame:
        """A figure's slope in every parameter, covariate and exposure.

        A covariate moves for all obligors and in all periods at once. Effects are to first order: `shifted` gives a
        large move's effect in full.

        Args:
            measure: a figure, such as `ExpectedShortfall(0.99)`. Value at risk has no gradient, and is refused.

        Returns:
            A row for each input, by `kind` ("parameter", "covariate" or "exposure") and `name`. It has the input's
                `value`, the `derivative`, the `elasticity`, a `step`, and the `effect`, which is the derivative
                times the step. The step is a parameter's standard error, a covariate's standard deviation in the
                panel, or else a tenth of the value.
        """
        require_gradient(measure)
        (figure, levers, by_loss) = self._valuation.gradient(measure)
        book = self._valuation.sample.book
        parameters = self._parameters
        columns = self._columns
        exposure = pd.Series(book.exposure, book.obligors)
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
        """A confidence interval for a figure, from all the sources of its `uncertainty`.

        The delta method works on the log of an amount and on the logit of a probability, and the bounds allow for
        the bias. Value at risk takes the interval of the tail probability there, and reads it back as quantiles.

        Args:
            measure: any figure, such as `ExpectedShortfall(0.99)`.
            level: the interval's confidence.

        Returns:
            The figure's `value` and `std_error`, and the `lower` and `upper` bounds.

        Raises:
            InputError: unless the forecast was made from a fit with standard errors, and without
                `parameter_uncertainty`.
        """
        quantile = normal_quantile(level)
        error = np.linalg.norm(self.uncertainty(measure)["std_error"])
        value = self.figures([measure])["value"].item()
        lower, upper = bounds(self._valuation, self._errors(), measure, quantile)
        return pd.Series(
            {"value": value, "std_error": error, "lower": lower, "upper": upper}, name=str(measure)
        )

    @in_float64
    def uncertainty(self, measure: Measure) -> pd.DataFrame:
        """Where the measure's error comes from: the "coefficients", "exits", "dynamics" and "simulation".

        Args:
            measure: any figure, such as `ExpectedShortfall(0.99)`.

        Returns:
            For each source its `std_error`, the `bias` that it leaves in the figure, and its `share` of the
                variance.
        """
        require_measure(measure)
        return sources_of_error(self._valuation, self._errors(), measure)

    @in_float64
    def influence(self, measure: Measure, by: By = "period") -> pd.Series:
        """How the measure moves, through the fit, with the weight of each of the panel's periods or obligors.

        Leaving one out of the fit changes the measure by about minus its influence.

        Args:
            measure: a figure, such as `ExpectedShortfall(0.99)`. Value at risk has no gradient, and is refused.
            by: "period" or "obligor".

        Returns:
            The slope of the figure in each one's weight.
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

        Args:
            measure: a figure, such as `ExpectedShortfall(0.99)`. Value at risk has no gradient, and is refused.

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

        The move is added to the covariates in every period of the forecast, as by `shifted`. The most plausible one
        has the least Mahalanobis distance.

        Args:
            measure: a figure, such as `ExpectedShortfall(0.99)`. Value at risk has no gradient, and is refused.
            target: the value that the figure is to reach.
            covariates: those that may move; by default all of the model's that obligors share.
            covariance: the covariance matrix of the moves, with the covariates' names on both axes. By default it
                is that of the panel's moves of the same shape, which are each horizon's mean less the value before
                it.

        Returns:
            The move, how unusual it is, and the figure before and after.

        Raises:
            EstimationError: if the search finds no move that reaches the target.
        """
        require_gradient(measure)
        if self._panel is None:
            raise InputError("A reverse stress test moves macro covariates, and the factor model has none.")
        return reverse_stress(self._valuation, self._panel, measure, target, covariates, covariance)

    def plot(
        self,
        kind: ForecastPicture = "losses",
        measure: Measure | None = None,
        *,
        level: float = 0.99,
        label: str = "forecast",
        beside: Mapping[str, "Forecast"] | None = None,
    ) -> Figure:
        """Draw a distribution with its tail, or what moves a measure.

        Args:
            kind: the distribution of "losses" or of "defaults"; the largest effects among the "sensitivities"; or
                the "influence" of each period and of the five most influential obligors.
            measure: for the last two kinds. By default the expected shortfall at `level`.
            level: where a dashed line crosses a distribution's tail, at its quantile.
            label: this distribution's name in the legend.
            beside: other forecasts whose distributions to draw too, by their labels.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, kind, measure, level, label, beside)

    def _repr_html_(self) -> str:
        figures = self.figures()  # first, since they may simulate more paths
        return html_of(repr(self), Table(figures, float_format=amount))

    def __repr__(self) -> str:
        how = f"{counted(self.paths, 'simulated path')}" if self.paths else "exact"
        obligors = counted(len(self._valuation.sample.book.obligors), "obligor")
        return f"Forecast({obligors}, horizon {self.horizon:.4g}, {how})"

    def _by_fit(self, measure: Measure) -> list[tuple[Fit, np.ndarray]]:
        """Each fitted model, with the measure's gradient in its coefficients."""
        if not self._fits or self._fits[0] is None:
            raise InputError(
                "This needs a forecast from the result of jaxcredit.fit, not from given parameters."
            )
        gradient = self._valuation.gradient(measure).levers.coefficients
        parts = np.split(gradient, [len(self._fits[0].model.names)])
        return [(fit, part) for fit, part in zip(self._fits, parts, strict=True) if fit is not None]

    def _errors(self) -> Errors:
        sample = self._valuation.sample
        if not isinstance(sample.engine, Paths) or self._dynamics_errors is None:
            raise InputError(
                "This needs a forecast from the result of jaxcredit.fit, not from given parameters."
            )
        projection = sample.engine.projection
        if projection.errors is not None:
            raise InputError(
                "This forecast already averages over the errors in its parameters. For an interval, make it "
                "without parameter_uncertainty."
            )
        return Errors.of(
            self._fits, len(sample.levers.coefficients), projection.origin, self._dynamics_errors
        )

    @cached_property
    def _data_slopes(self) -> list[dict[str, pd.DataFrame]]:
        panel: Any = self._panel
        return [data_slopes(fit, panel) for fit in self._fits if fit is not None]
