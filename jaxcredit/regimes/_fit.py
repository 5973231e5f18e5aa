"""The result of one regime fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import EstimationError, counted, listing, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table
from jaxcredit.optim._covariance import standard_errors
from jaxcredit.optim._results import Summarised
from jaxcredit.optim._status import Status
from jaxcredit.regimes import _paths
from jaxcredit.regimes._chain import long_run_shares
from jaxcredit.regimes._estimates import RegimeEstimates, model_of, parameter_names
from jaxcredit.regimes._filter import most_likely_path
from jaxcredit.regimes._lanes import with_room
from jaxcredit.regimes._model import SwitchingAR, SwitchingPDs
from jaxcredit.regimes._rivals import rival_likelihoods
from jaxcredit.regimes._sample import RegimeSample, future_covariates


@dataclass(frozen=True, eq=False, repr=False)
class RegimeFit(Summarised):
    """Regimes estimated from one series, or from default counts. They run from the lowest to the highest."""

    _estimates: RegimeEstimates
    _sample: RegimeSample

    @property
    def model(self) -> SwitchingAR | SwitchingPDs:
        """An equinox module that holds the estimates."""
        return model_of(self._estimates, self._sample)

    @property
    def regimes(self) -> list[str]:
        """Their names: "low" and "high", with "middle" between them if there are three."""
        return self._estimates.regimes

    @property
    def params(self) -> pd.Series:
        """The estimates, named by regime and parameter, such as `high.theta`."""
        names = parameter_names(self._sample, self.regimes)
        return pd.Series(self._estimates.params, index=pd.Index(names, name="parameter"), name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors from the observed information. That of a probability estimated at 0 or 1 is NaN."""
        return pd.Series(standard_errors(self._estimates.covariance), self.params.index, name="std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, from the observed information."""
        return pd.DataFrame(self._estimates.covariance, index=self.params.index, columns=self.params.index)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates. For a series, it is conditional on the first value."""
        return float(self._estimates.log_likelihood)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the observed periods as the sample size. Lower is better."""
        shared = 2 * (len(self.regimes) - 1) if self.status == Status.ONLY_MEANS_SWITCH else 0
        return self._bic(self.log_likelihood, len(self.params) - shared)

    @cached_property
    def rivals(self) -> pd.Series:
        """The BIC of each model with a single regime. Volatility may grow with a series that is never negative."""
        own = float(self._estimates.one_regime_log_likelihood)
        if self._sample.obligors is not None:
            found = {"constant PDs": (own, self._sample.values.shape[1])}
        else:
            others = (
                rival_likelihoods(self._sample.values.iloc[:, 0].to_numpy(float)) if np.isfinite(own) else {}
            )
            found = {"constant volatility": (own, 3), **others}
        return pd.Series({name: self._bic(*rival) for name, rival in found.items()}, name="bic").rename_axis(
            "rival"
        )

    @property
    def one_regime_bic(self) -> float:
        """The lowest BIC among the `rivals`. If it is below `bic`, the regimes may be noise."""
        return float(self.rivals.min())

    def _bic(self, log_likelihood: float, size: int) -> float:
        return float(size * np.log(max(self._estimates.n_observed, 1)) - 2 * log_likelihood)

    @property
    def status(self) -> Status:
        """How the estimation ended."""
        return Status(str(self._estimates.status))

    @property
    def converged(self) -> bool:
        """Whether there are estimates to use."""
        return self.status.usable

    @property
    def message(self) -> str:
        """The status in words, with its cause and remedy."""
        if self.status == Status.AT_BOUND:
            names = listing(self.params.index[self.std_errors.isna()])
            return f"A probability is estimated at 0 or 1, through {names}. {self.status.message}"
        if self.status == Status.SHORT_SERIES:
            return f"The fit has {counted(int(self._estimates.n_observed), 'observation')}. {self.status.message}"
        return self.status.message

    @property
    def filtered(self) -> pd.DataFrame:
        """Each regime's probability, given the data up to that period and the whole sample's estimates."""
        return pd.DataFrame(self._estimates.filtered, index=self._sample.index, columns=self.regimes)

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each regime's probability, given all the data."""
        return pd.DataFrame(self._estimates.smoothed, index=self._sample.index, columns=self.regimes)

    @property
    def classified(self) -> pd.Series:
        """Each period's most probable regime, given all the data."""
        self._require_estimates()
        return self._named(self._estimates.smoothed.argmax(1))

    @property
    @in_float64
    def most_likely_path(self) -> pd.Series:
        """The single most probable sequence of regimes."""
        self._require_estimates()
        model, sample = self.model, self._sample
        # The series is padded to a standard length, so that series of many lengths share one compilation. A padded
        # period has no observation, and the chain stays where it is.
        periods = len(sample.index)
        values = with_room(sample.values.to_numpy(float))
        is_real = np.arange(len(values)) < periods
        if sample.obligors is None:
            data = (np.where(is_real, values[:, 0], np.nan),)
        else:
            data = values, with_room(sample.obligors.to_numpy(float))
        moves, initial = model._chain(len(values), with_room(sample.covariates.to_numpy(float)))
        moves = np.where(is_real[1:, None, None], np.asarray(moves), np.eye(len(self.regimes)))
        return self._named(
            np.asarray(most_likely_path(model._log_densities(*data), moves, initial))[:periods]
        )

    def _named(self, places: np.ndarray) -> pd.Series:
        names = pd.Categorical.from_codes(places, self.regimes, ordered=True)
        return pd.Series(names, index=self._sample.index, name="regime")

    @property
    def transition(self) -> pd.DataFrame:
        """The probability of moving from the row's regime to the column's, with any covariates at their means."""
        matrix = self._moves(self._sample.covariates.to_numpy(float).mean(0, keepdims=True))[0]
        return pd.DataFrame(matrix, index=pd.Index(self.regimes, name="regime"), columns=self.regimes)

    @property
    def durations(self) -> pd.Series:
        """How many periods a spell of each regime lasts on average, under `transition`."""
        return (1 / (self.transition * (1 - np.eye(len(self.regimes)))).sum(axis=1, skipna=False)).rename(
            "duration"
        )

    @property
    @in_float64
    def long_run_shares(self) -> pd.Series:
        """The share of time spent in each regime, under `transition`."""
        matrix = self.transition
        return pd.Series(np.asarray(long_run_shares(matrix.to_numpy())), matrix.index, name="long_run_share")

    @in_float64
    def _moves(self, covariates: Float[np.ndarray, "steps covariates"]) -> _paths.Moves:
        return np.asarray(self.model.transitions(covariates))

    def _origin(self, horizon: int, covariates: Any) -> tuple[int, _paths.Moves]:
        """The last period with a value, and the moves from it to the end of the horizon."""
        self._require_estimates()
        require_count("horizon", horizon)
        require_within("simulations", horizon, "Each period ahead counts as one.")
        last = int(np.flatnonzero(self._sample.values.iloc[:, 0].notna())[-1])
        known = self._sample.covariates.to_numpy(float)[last:]
        return last, self._moves(
            np.concatenate([known, future_covariates(self._sample, covariates, horizon)])
        )

    def forecast(self, horizon: int = 1, covariates: Any = None) -> pd.DataFrame:
        """Forecast the periods after the data, taking the estimates as known.

        Args:
            horizon: how many periods.
            covariates: their values in the forecast periods. By default they stay at the last known ones.

        Returns:
            A row for each period, with a column for each regime's probability. A series also has its expected
                `level` and `level_std`, and counts have each class's expected PD as `pd.CLASS`.
        """
        last, moves = self._origin(horizon, covariates)
        model = self.model
        now = self._estimates.filtered[last]
        shares = np.array(list(_paths.regime_forecasts(now, moves)))
        if isinstance(model, SwitchingPDs):
            names = [f"pd.{name}" for name in self._sample.values]
            levels = shares @ model.pd
        else:
            steps = _paths.level_forecasts(model, now, self._sample.values.iat[last, 0], moves)
            names = ["level", "level_std"]
            levels = np.array(list(steps))
        table = np.hstack([shares, levels])[-horizon:]
        return pd.DataFrame(table, index=self._sample.ahead(horizon), columns=self.regimes + names)

    def simulate(
        self, horizon: int, *, seed: int, paths: int = 1, covariates: Any = None
    ) -> _paths.Simulation:
        """Draw the periods that `forecast` describes. Counts are drawn for the last period's obligors.

        Args:
            horizon: how many periods.
            seed: the same seed gives the same paths.
            paths: how many to draw.
            covariates: their values in the forecast periods. By default they stay at the last known ones.

        Returns:
            The series, or the number of defaults, and the regimes, with a column for each path.
        """
        last, moves = self._origin(horizon, covariates)
        model = self.model
        sample = self._sample
        random = _paths.generator(horizon, paths, seed)
        regimes = _paths.draw_regimes(self._estimates.filtered[last], moves, paths, random)
        if isinstance(model, SwitchingAR):
            values = _paths.draw_levels(model, regimes, sample.values.iat[last, 0], random)
        else:
            assert sample.obligors is not None
            values = random.binomial(sample.obligors.iloc[-1].to_numpy(int), model.pd[regimes]).sum(2)
        return _paths.labelled_paths(values[-horizon:], regimes[-horizon:], sample.ahead(horizon))

    def plot(self, horizon: int | None = None, *, rolling: Any = None) -> Figure:
        """Draw the series with its regimes shaded, above the probability of the highest regime.

        Args:
            horizon: how many periods of forecast to add. By default a year's.
            rolling: the result of `fit_rolling` on the same series. Its probabilities, which were known in real
                time, are added as dots.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, horizon, rolling)

    def summary(self) -> str:
        """Describe the estimates and the regimes' spells, with any reason to doubt them.

        Returns:
            Text, which a notebook shows as HTML.
        """
        sample = self._sample
        kind = "Switching AR(1)" if sample.obligors is None else "Switching binomial default counts"
        first, last = (sample.timeline.name(period) for period in sample.periods[[0, -1]])
        lines: list[str | Table] = [f"{kind}, {len(self.regimes)} regimes, {first} to {last}"]
        if self.converged:
            table = pd.concat([self.params, self.std_errors], axis=1).rename_axis(None)
            spells = pd.concat([self.durations, self.long_run_shares], axis=1).rename_axis(None)
            lines += [
                f"Log-likelihood {self.log_likelihood:,.3f}   BIC {self.bic:,.1f}   "
                f"BIC of one regime {self.one_regime_bic:,.1f}",
                "Standard errors: observed information",
                "",
                Table(table, float_format="{:.5g}".format),
                "",
                Table(spells, float_format="{:.5g}".format),
                "",
                *self._cautions(),
            ]
        ending = "" if self.status == Status.CONVERGED else f" {self.message}"
        return Summary(*lines, f"Status: {self.status}.{ending}")

    def _cautions(self) -> list[str]:
        """What a reader could take from the estimates, but should not."""
        cautions = []
        if self.bic > self.one_regime_bic:
            cautions.append(
                f"A single regime has the lower BIC ({self.rivals.idxmin()}), so these regimes may be noise."
            )
        for regime in self.regimes if self._sample.obligors is None else []:
            if self.params[f"{regime}.beta"] + 2 * self.std_errors[f"{regime}.beta"] >= 1:
                cautions.append(f"Regime {regime!r} shows no clear mean reversion, so its theta says little.")
            if (theta := self.params[f"{regime}.theta"]) < 0 <= self._sample.values.min().iloc[0]:
                cautions.append(
                    f"Regime {regime!r} reverts to a negative mean ({theta:.3g}), though the series is never negative. "
                    "Fit its logarithm instead."
                )
        return cautions

    def _require_estimates(self) -> None:
        if not self.converged:
            raise EstimationError(f"This fit has no estimates. {self.message}")
