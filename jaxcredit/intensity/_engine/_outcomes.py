"""What happened in each row and for how long it was at risk, as the likelihood needs them."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._baseline import Baseline, estimate_weights, flat_baseline
from jaxcredit.intensity._engine._design import row_weights
from jaxcredit.intensity._engine._links import Link, intensity, log_event_probability, log_intensity

Timing = Literal["discrete", "continuous"]


def row_log_likelihood(
    link: Link,
    timing: Timing,
    predictor: Float[Array, "*rows"],
    happened: Bool[ArrayLike, "*#rows"],
    exposure: Float[ArrayLike, "*#rows"],
) -> Float[Array, "*rows"]:
    """Each row's term, for an exposure in years."""
    if timing == "continuous":
        return jnp.where(happened, log_intensity(link, predictor), 0.0) - exposure * intensity(
            link, predictor
        )
    # An event's intensity may overflow, and must not reach the gradient through the other branch.
    survival = -intensity(link, jnp.where(happened, 0.0, predictor)) * exposure
    return jnp.where(
        happened, log_event_probability(log_intensity(link, predictor) + jnp.log(exposure)), survival
    )


def among(sorted_rows: Int[np.ndarray, " chosen"], run: slice) -> slice:
    """The part of some sorted rows that lies within a run of rows."""
    return slice(*np.searchsorted(sorted_rows, [run.start, run.stop]))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Most rows survive a whole period. The others are `eventful`, and the arrays below describe them.

    `before` and `total` count each baseline segment's days up to noon on the event's day, and in the
    whole period. In discrete timing the two are equal.
    """

    panel: Panel
    timing: Timing
    baseline: Baseline
    happened: Bool[np.ndarray, " rows"]
    eventful: Int[np.ndarray, " events"]
    segment: Int[np.ndarray, " events"]
    before: Float[np.ndarray, "events segments"]
    total: Float[np.ndarray, "events segments"]

    @classmethod
    def of(cls, panel: Panel, event: int, timing: Timing, baseline: Baseline | None = None) -> "Outcomes":
        """An event of the other kind may lack a date; its row then counts for the whole period."""
        happened, baseline = panel.view.event == event, baseline or flat_baseline()
        if timing == "discrete":
            rows = np.flatnonzero(happened)
            whole = np.ones((len(rows), 1))
            return cls(panel, timing, baseline, happened, rows, np.zeros_like(rows), whole, whole)
        if panel.view.event_date is None:
            raise InputError(
                'timing="continuous" needs the day of each event. Name its column with event_date, or use '
                'timing="discrete".'
            )
        undated = np.isnat(panel.view.event_date)
        panel.view.refuse(
            undated & happened, "the event has no date", 'Give it one, or use timing="discrete".'
        )
        rows = np.flatnonzero((panel.view.event != SURVIVED) & ~undated)
        days, periods = panel.view.event_date[rows], panel.view.period[rows]
        segment = baseline._segment_of(days)
        before = baseline._days_between(panel.view.timeline.first_day(periods), days)
        before[np.arange(len(rows)), segment] += 0.5
        return cls(
            panel,
            timing,
            baseline,
            happened,
            rows,
            segment,
            before,
            baseline._days_in(panel.view.timeline, periods),
        )

    @property
    def counts(self) -> Float[np.ndarray, "periods segments"]:
        """The total weight of the modelled events in each period and segment."""
        period = self.panel.view.period
        counts = np.zeros((len(self.panel.view.bounds) - 1, self.total.shape[1]))
        weight = self.happened[self.eventful] * row_weights(self.panel, self.eventful)
        np.add.at(counts, (period[self.eventful] - period[0], self.segment), weight)
        return counts

    def exposure(
        self, weights: Float[np.ndarray, " segments"], rows: slice | None = None
    ) -> Float[np.ndarray, " rows"]:
        """The years at risk, on the baseline's clock, of all rows or of a run of them."""
        rows = rows or slice(0, len(self.panel))
        own = among(self.eventful, rows)
        exposure = np.full(rows.stop - rows.start, self.panel.period_length)
        exposure[self.eventful[own] - rows.start] *= self.before[own] @ weights / (self.total[own] @ weights)
        return exposure

    def log_baseline(self, weights: Float[np.ndarray, " segments"], rows: slice = slice(0, np.inf)) -> float:
        """The weighted sum of log μ over the days of the modelled events among the rows."""
        chosen = self.happened[self.eventful] & (rows.start <= self.eventful) & (self.eventful < rows.stop)
        total = self.total[chosen]
        logs = np.log(weights[self.segment[chosen]] * total.sum(1) / (total @ weights))
        return float(logs @ row_weights(self.panel, self.eventful[chosen]))

    def window_weights(self, windows: Windows) -> Float[np.ndarray, "windows segments"]:
        """The baseline of each window, from the events inside it unless the weights are fixed."""
        if self.baseline.fixed:
            return np.tile(self.baseline.weights.to_numpy(), (len(windows), 1))
        periods, counts = self.panel.view.period[0] + np.arange(windows.n_periods), self.counts
        days = self.baseline._days_in(self.panel.view.timeline, periods)
        by_segment, by_period = windows.total(counts), windows.covers * counts.sum(1)
        if self.panel.view.is_counts:
            return estimate_weights(by_segment, by_period, days)
        # The estimate adds one default of its own, which must not depend on the scale of sampling weights.
        unit = self.mean_event_weight(windows)[:, None]
        return estimate_weights(by_segment / unit, by_period / unit, days)

    def event_rows(self, windows: Windows) -> Int[np.ndarray, " windows"]:
        """How many of each window's rows have the modelled event, and some weight."""
        counted = self.happened[self.eventful] & (row_weights(self.panel, self.eventful) > 0)
        so_far = np.searchsorted(self.eventful[counted], self.panel.view.bounds)
        return so_far[windows.stop] - so_far[windows.start]

    def mean_event_weight(self, windows: Windows) -> Float[np.ndarray, " windows"]:
        """The mean weight of those rows, or 1 if there are none."""
        rows = self.event_rows(windows)
        return np.where(rows > 0, windows.total(self.counts.sum(1)) / np.maximum(rows, 1), 1.0)
