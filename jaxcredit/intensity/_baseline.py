"""A recurring calendar pattern in the timing of defaults (Kramer and Löffler, section 4)."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int, Shaped

from jaxcredit._core._errors import InputError, listing, require_choice, require_count
from jaxcredit.data._panels._periods import parse_dates
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._tables import as_series, is_series

Cycle = Literal["day_of_month", "day_of_week"]
Weights = Iterable[float] | Mapping[str, float]

_CYCLE_DAYS: dict[Cycle, int] = {"day_of_month": 31, "day_of_week": 7}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Baseline(eqx.Module):
    """A calendar pattern that shifts intensity between the days of a period, and keeps the period's total.

    Args:
        segments: the days in each named segment. Days of the month count from 1, and days of the week from Monday
            as 1. Every day belongs to one segment.
        by: which kind of day the segments list: "day_of_month" or "day_of_week".
        roll_forward: days of the month that, on a weekend, keep their segment until the Monday.
        weights: each segment's daily rate, on any scale, in order or by name. Without them, a fit estimates them.

    Attributes:
        fixed: whether the weights were given, so that a fit leaves them alone.

    Examples:
        >>> week = jc.Baseline({"working": range(1, 6), "weekend": [6, 7]}, by="day_of_week", weights=[1, 0.1])
        >>> week.weights.to_dict()
        {'working': 1.0, 'weekend': 0.1}
    """

    segments: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    by: Cycle = eqx.field(static=True)
    roll_forward: tuple[int, ...] = eqx.field(static=True)
    fixed: bool = eqx.field(static=True)
    _weights: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        segments: Mapping[str, Iterable[int]],
        by: Cycle = "day_of_month",
        roll_forward: Iterable[int] = (),
        weights: Weights | None = None,
    ) -> None:
        require_choice("calendar", by, _CYCLE_DAYS)
        if not isinstance(segments, Mapping):
            raise InputError(
                'segments maps names to days, such as {"week": [1, 2, 3, 4, 5], "weekend": [6, 7]}.'
            )
        self.segments = tuple((name, _days(f"segment {name!r}", days)) for name, days in segments.items())
        self.by = by
        self.roll_forward = _days("roll_forward", roll_forward)
        self.fixed = weights is not None
        self._weights = None if weights is None else _in_order(weights, list(segments))

    def __check_init__(self) -> None:
        listed = [day for _, days in self.segments for day in days]
        cycle = range(1, _CYCLE_DAYS[self.by] + 1)
        if wrong := [day for day in sorted({*cycle, *listed}) if listed.count(day) != 1 or day not in cycle]:
            raise InputError(
                f"The segments must list each day from 1 to {cycle[-1]} once. Check {listing(wrong)}."
            )
        if not all(days for _, days in self.segments):
            raise InputError("Every segment needs at least one day.")
        if self.roll_forward and (self.by != "day_of_month" or not set(self.roll_forward) <= set(cycle)):
            raise InputError(
                "roll_forward lists days of the month, from 1 to 31, in a calendar by day_of_month."
            )
        weights = self._weights
        if weights is not None and (
            len(weights) != len(self.segments) or not all(0 < w < np.inf for w in weights)
        ):
            raise InputError(
                f"A baseline needs one positive weight for each of its {len(self.segments)} segments."
            )

    @classmethod
    def intra_month(cls, weights: Weights | None = None) -> "Baseline":
        """Kramer and Löffler's four segments, with the two coupon dates rolled over weekends.

        Args:
            weights: each segment's daily rate, on any scale, in order or by name. Without them, a fit estimates
                them.

        Returns:
            The baseline, with the segments "1st", "first half", "15th" and "second half".
        """
        segments = {"1st": [1], "first half": range(2, 15), "15th": [15], "second half": range(16, 32)}
        return cls(segments, "day_of_month", roll_forward=(1, 15), weights=weights)

    @classmethod
    def day_of_week(cls, weights: Weights | None = None) -> "Baseline":
        """A segment for each day of the week.

        Args:
            weights: each segment's daily rate, on any scale, in order or by name. Without them, a fit estimates
                them.

        Returns:
            The baseline, with the segments "Monday" to "Sunday".
        """
        return cls({name: [day] for day, name in enumerate(_WEEKDAYS, 1)}, "day_of_week", weights=weights)

    @property
    def names(self) -> list[str]:
        """The segments' names, in order."""
        return [name for name, _ in self.segments]

    @property
    def weights(self) -> pd.Series:
        """Each segment's daily rate. Estimated rates are relative to the average day."""
        if self._weights is None:
            raise InputError("This baseline has no weights yet. Give them, estimate them, or fit its model.")
        return pd.Series(self._weights, index=pd.Index(self.names, name="segment"), name="weight")

    def estimate(self, dates: Iterable[object]) -> "Baseline":
        """Estimate the weights from default dates, month by month.

        Args:
            dates: the days of defaults, as dates or text. Missing ones are left out.

        Returns:
            This calendar with those weights, which later fits hold fixed.
        """
        if is_series(dates):
            dates = as_series(dates)
        else:
            dates = pd.Series([dates] if isinstance(dates, str) else list(dates), name="dates")
        days = parse_dates(dates)
        days = days[~np.isnat(days)]
        if not len(days):
            raise InputError("A baseline cannot be estimated without default dates.")
        months = Timeline("month")
        periods, counts = np.unique(months.containing(days), return_counts=True)
        defaults = np.bincount(self._segment_of(days), minlength=len(self.segments))
        weights = estimate_weights(defaults, counts, self._days_in(months, periods))
        return Baseline(dict(self.segments), self.by, self.roll_forward, weights.tolist())

    def _with_weights(self, weights: Float[ArrayLike, " segments"]) -> "Baseline":
        """The weights that a fit found. Another fit estimates them afresh, unless they are `fixed`."""
        fitted = copy.copy(self)
        object.__setattr__(fitted, "_weights", tuple(np.asarray(weights).tolist()))
        return fitted

    def _identified(self, timeline: Timeline) -> int:
        """How many weights the data can tell: only segments that share a period are compared."""
        days = self._days_in(timeline, np.arange(4 * timeline.per_year)).astype(bool)
        linked = np.linalg.matrix_power(days.T @ days, len(self.segments))
        return len(self.segments) - len(np.unique(linked, axis=0))

    def _segment_of(self, days: Shaped[np.ndarray, " days"]) -> Int[np.ndarray, " days"]:
        table = np.zeros(32, int)
        for index, (_, members) in enumerate(self.segments):
            table[list(members)] = index
        weekday = (days.astype(np.int64) + 3) % 7 + 1
        if self.by == "day_of_week":
            return table[weekday]
        segment = table[_day_of_month(days)]
        # A rolled day that falls on a weekend passes its segment on: from Saturday to Sunday and Monday, and from
        # Sunday to Monday.
        for back, weekdays in ((1, (7, 1)), (2, (1,))):
            earlier = _day_of_month(days - np.timedelta64(back, "D"))
            rolled = np.isin(weekday, weekdays) & np.isin(earlier, self.roll_forward)
            segment = np.where(rolled, table[earlier], segment)
        return segment

    def _days_between(
        self, start: Shaped[np.ndarray, " spans"], stop: Shaped[np.ndarray, " spans"]
    ) -> Float[np.ndarray, "spans segments"]:
        """How many days of each segment lie from `start` up to, but not including, `stop`."""
        if not len(start):
            return np.zeros((0, len(self.segments)))
        origin = start.min()
        marks = np.eye(len(self.segments))[self._segment_of(np.arange(origin, stop.max()))]
        so_far = np.concatenate([np.zeros((1, len(self.segments))), marks.cumsum(0)])
        return so_far[(stop - origin).astype(int)] - so_far[(start - origin).astype(int)]

    def _days_in(
        self, timeline: Timeline, periods: Int[np.ndarray, " periods"]
    ) -> Float[np.ndarray, "periods segments"]:
        return self._days_between(timeline.first_day(periods), timeline.first_day(periods + 1))


def _days(what: str, days: Iterable[int]) -> tuple[int, ...]:
    listed: list[Any] = list(days) if isinstance(days, Iterable) else [days]
    for day in listed:
        require_count(f"Each day of {what}", day)
    return tuple(map(int, listed))


def _in_order(weights: Any, names: list[str]) -> tuple[float, ...]:
    """Labelled weights, such as another baseline's, go by their labels."""
    if isinstance(weights, Mapping) or (
        isinstance(weights, pd.Series) and weights.index.inferred_type == "string"
    ):
        if set(weights.keys()) != set(names):
            raise InputError(
                f"The weights are for {listing(weights.keys())}, but the segments are {listing(names)}."
            )
        weights = [weights[name] for name in names]
    try:
        return tuple(float(weight) for weight in weights)
    except (TypeError, ValueError):
        raise InputError(
            f"A baseline's weights are numbers, one for each segment, not {weights!r}."
        ) from None


def flat_baseline() -> Baseline:
    """No pattern: what a model without a baseline assumes."""
    return Baseline({"all days": range(1, 32)}, weights=[1.0])


def _day_of_month(days: Shaped[np.ndarray, " days"]) -> Int[np.ndarray, " days"]:
    return (days - days.astype("datetime64[M]")).astype(int) + 1


def estimate_weights(
    by_segment: Float[np.ndarray, "*batch segments"],
    by_period: Float[np.ndarray, "*batch periods"],
    days: Float[np.ndarray, "periods segments"],
) -> Float[np.ndarray, "*batch segments"]:
    """Daily rates that maximise the likelihood of each default's day, given its period.

    One extra default is spread evenly over the days, so that no segment gets a rate of zero.
    """
    total = by_period.sum(-1, keepdims=True)
    share_of_days = by_period @ (days / days.sum(1, keepdims=True)) / np.maximum(total, 1)
    defaults = by_segment + share_of_days
    weights = np.ones_like(defaults)
    for _ in range(50):
        exposure = (by_period / (weights @ days.T)) @ days * (1 + 1 / np.maximum(total, 1))
        weights = np.divide(defaults, exposure, out=np.ones_like(weights), where=exposure > 0)
    return weights / np.where(total > 0, (weights * share_of_days).sum(-1, keepdims=True), 1.0)
