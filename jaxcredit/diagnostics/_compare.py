"""Whether one forecast is better than another by more than chance."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft, special

from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.data._reading._tables import Frame
from jaxcredit.diagnostics._accuracy import accuracy, horizon_periods
from jaxcredit.diagnostics._calibration import log_score
from jaxcredit.diagnostics._scored import match
from jaxcredit.optim._results import Summarised

_COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value", "not_run"]
_FEWEST_PERIODS = 4
# Scores that differ by less than this differ only by rounding, or by where an optimiser stopped.
_SAME = 1e-6


def mean_interval(by_period: pd.Series, overlap: int = 1, level: float = 0.95) -> dict[str, float | str]:
    """The mean over periods, with an interval and a two-sided test of 0.

    A whole period is one observation, which allows for any dependence within it. The variance is that of the series'
    slowest cosine waves, which allows for dependence across periods, and Student's t allows for how few they are.

    Args:
        overlap: how many periods each value looks ahead.
    """
    values = by_period.dropna().to_numpy(float)
    periods = len(values)
    found: dict[str, float | str] = dict.fromkeys(_COLUMNS, np.nan)
    found["estimate"] = mean = float(values.mean()) if periods else np.nan
    fewest = max(_FEWEST_PERIODS, 2 * (overlap + 1))
    if periods < fewest:
        return found | {"not_run": f"needs {counted(fewest, 'period')}, and has {periods}"}
    if not np.isfinite(values).all():
        return found | {"not_run": "needs finite scores"}
    waves = max(3, round(0.4 * periods ** (2 / 3)))
    if overlap > 1:
        waves = min(waves, max(2, periods // (2 * overlap)))
    slowest = np.asarray(fft.dct(values, norm="ortho"))[1 : waves + 1]
    error = float(np.sqrt((slowest**2).mean() / periods))
    margin = float(special.stdtrit(waves, (1 + level) / 2)) * error
    p_value = float(2 * special.stdtr(waves, -abs(mean) / max(error, _SAME)))
    interval = {"std_error": error, "lower": mean - margin, "upper": mean + margin}
    return found | interval | {"p_value": p_value, "not_run": ""}


@dataclass(frozen=True, eq=False)
class Contest:
    """One score of several models, with a row for each period and a column for each model. Higher is better."""

    scores: pd.DataFrame
    overlap: int = 1
    level: float = 0.95

    @property
    def leader(self) -> str:
        return str(self.scores.mean().fillna(-np.inf).idxmax())

    @property
    def ratios(self) -> pd.DataFrame:
        """Each model's mean, for scores that lie between −1 and 1."""
        rows = {name: mean_interval(self.scores[name], self.overlap, self.level) for name in self.scores}
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model")).drop(columns="p_value")
        return table.assign(lower=table["lower"].clip(lower=-1), upper=table["upper"].clip(upper=1))

    @property
    def differences(self) -> pd.DataFrame:
        """Of each pair: the model with the higher mean, less the other."""
        ranked = self.scores.mean().sort_values(ascending=False, kind="stable").index
        pairs = list(itertools.combinations(ranked, 2))
        rows = [self._difference(*pair) for pair in pairs]
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["model", "less"]), _COLUMNS)

    @property
    def rivals(self) -> list[str]:
        """The models that the leader is not shown to beat."""
        leader = self.leader
        others = [str(name) for name in self.scores if name != leader]
        return [
            name for name in others if not float(self._difference(leader, name)["p_value"]) <= 1 - self.level
        ]

    def in_words(self, measure: str) -> str:
        """A sentence that names the best model, if there is one. There must be two models or more."""
        leader, rivals = self.leader, self.rivals
        if not rivals:
            return f"By {measure}, {leader!r} is best."
        reason = self._difference(leader, rivals[0])["not_run"]
        why = f": the test {reason}" if reason else ""
        named = " or ".join(map(repr, rivals)) if len(rivals) <= 3 else f"{len(rivals)} others"
        return f"By {measure}, the data cannot tell {leader!r} apart from {named}{why}."

    def _difference(self, model: str, other: str) -> dict[str, float | str]:
        return mean_interval(self.scores[model] - self.scores[other], self.overlap, self.level)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """Forecasts compared by accuracy ratio and by log score, on the rows that all of them cover."""

    _contests: dict[str, Contest]

    @property
    def accuracy_ratios(self) -> pd.DataFrame:
        """Each model's accuracy ratio, with its interval."""
        return self._contests["accuracy_ratio"].ratios

    @property
    def differences(self) -> pd.DataFrame:
        """By measure and pair of models: the mean difference per period, with its interval and p-value."""
        return pd.concat({name: one.differences for name, one in self._contests.items()}, names=["measure"])

    @property
    def best(self) -> dict[str, str | None]:
        """By measure, the model that beats every other by more than chance, or None."""
        return {name: None if one.rivals else one.leader for name, one in self._contests.items()}

    @property
    def verdict(self) -> str:
        """The result in plain words. Empty for a single forecast."""
        if len(self.accuracy_ratios) == 1:
            return ""
        return " ".join(one.in_words(name.replace("_", " ")) for name, one in self._contests.items())

    def summary(self) -> str:
        """The verdict, the accuracy ratios and the differences.

        Returns:
            Text, which a notebook shows as tables.
        """
        differences = ["", Table(self.differences)] if len(self.differences) else []
        return Summary(self.verdict, "", Table(self.accuracy_ratios), *differences)


def compare(
    forecasts: Mapping[str, Frame],
    panel: Panel,
    horizon: float | None = None,
    *,
    event: Event = "default",
    level: float = 0.95,
) -> Comparison:
    """Intervals for accuracy ratios, and for the differences between forecasts in accuracy and in log score.

    They allow for dependence within and across periods. Use forecasts made out of sample: in sample, a larger model
    always looks better.

    Args:
        forecasts: by name, frames with the columns obligor, period and pd, as `predict` gives them.
        panel: what happened.
        horizon: of the accuracy ratio, in years; by default one period. The log score is always of one period.
        event: what the forecasts are of.
        level: the intervals' confidence.

    Returns:
        The `accuracy_ratios`, the `differences`, and the `best` model by each measure if there is one.

    Examples:
        >>> panel = jc.simulate_panel(obligors=500, periods=15, frequency="year", seed=0)
        >>> forecast = jc.fit(jc.Intensity(["dtd"]), panel).predict(panel)
        >>> result = jc.diagnostics.compare({"model": forecast, "flat": forecast.assign(pd=0.01)}, panel)
        >>> result.best
        {'accuracy_ratio': 'model', 'log_score': 'model'}
    """
    require_panel(panel)
    if not (isinstance(forecasts, Mapping) and forecasts):
        raise InputError('compare takes forecasts by name, such as {"base": rolling.predict(panel)}.')
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    pds = np.full((len(forecasts), len(panel)), np.nan)
    for own, forecast in zip(pds, forecasts.values(), strict=True):
        scored = match(forecast, panel, event)
        own[scored.rows] = scored.probability
    shared = ~np.isnan(pds).any(0)
    if not shared.any():
        raise InputError("No row has a forecast from every model, so they cannot be compared.")
    frames = {
        str(name): panel.view.labelled({"pd": own})[shared] for name, own in zip(forecasts, pds, strict=True)
    }
    ratios = {name: accuracy(frame, panel, horizon, event=event).by_period for name, frame in frames.items()}
    scores = {name: log_score(frame, panel, event=event) for name, frame in frames.items()}
    by_period = pd.DataFrame({name: table["accuracy_ratio"] for name, table in ratios.items()})
    return Comparison(
        {
            "accuracy_ratio": Contest(by_period, horizon_periods(horizon, panel), level),
            "log_score": Contest(pd.DataFrame(scores), 1, level),
        }
    )
