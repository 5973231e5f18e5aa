"""Time rescaling (Das, Duffie and Kapadia, section 2): a right model's defaults become a Poisson process."""

import numbers
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._text import html_of, numbers_of
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._clock import MOST_HAZARD, Spread, accumulate, has_date, outlived, row_ends
from jaxcredit.diagnostics._sources import Kind, Source, model_of, row_intensities
from jaxcredit.intensity._baseline import Baseline, estimate_weights, flat_baseline
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.intensity._simulate import one_row_each

RescaledPicture = Literal["bins", "gaps", "calendar"]


@dataclass(frozen=True, eq=False, repr=False)
class Rescaled:
    """Defaults on a clock that advances by one for each default that the model expects.

    Attributes:
        times: the defaults' times on that clock, in order.
        notes: what was left out or placed at random.
    """

    times: Float[np.ndarray, " defaults"]
    notes: tuple[str, ...]
    _by_period: Float[np.ndarray, " periods"]
    _panel: Panel
    _on_overdue: str = ""
    _estimated: Fit | RollingFit | None = None
    # How much less, and how much more, may be expected where the exposure of exits is in doubt.
    _exit_doubt: tuple[float, float] = (0.0, 0.0)

    @property
    def expected(self) -> float:
        """The clock's last reading: the intensity accumulated over all rows."""
        return float(self._by_period.sum())

    @property
    def observed(self) -> int:
        """How many defaults are on the clock."""
        return len(self.times)

    @property
    def gaps(self) -> Float[np.ndarray, " defaults-1"]:
        """The times between successive defaults."""
        return np.diff(self.times)

    def counts(self, bin_size: float) -> Int[np.ndarray, " bins"]:
        """Cut the clock into bins, and count the defaults in each.

        Args:
            bin_size: how many defaults the model expects in a bin.

        Returns:
            The count in each bin. A last, incomplete bin is left out.
        """
        require_bin_size(bin_size)
        require_within("lattice", self.expected / bin_size, f"Bins of {bin_size:g} are too small.")
        bins = int(self.expected / bin_size)
        return np.bincount((self.times / bin_size).astype(int), minlength=bins)[:bins]

    def plot(self, kind: RescaledPicture = "bins", bin_size: float | None = None) -> Figure:
        """Draw the defaults against a Poisson process, which they follow if the model is right.

        Args:
            kind: "bins" for the histogram of defaults per bin, "gaps" for the times between defaults, or
                "calendar" for the bins in calendar time.
            bin_size: how many defaults a bin expects. By default 8, and the histogram also shows 2.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, kind, bin_size)

    def _repr_html_(self) -> str:
        title = "Rescaled simulated defaults" if self._panel.simulated else "Rescaled defaults"
        return html_of(title, numbers_of(self, "observed", "expected"), *self.notes)

    def __repr__(self) -> str:
        defaults = counted(self.observed, "simulated default" if self._panel.simulated else "default")
        return "\n".join([f"Rescaled({defaults}, {self.expected:,.1f} expected)", *self.notes])


def require_bin_size(size: object) -> None:
    if isinstance(size, bool) or not isinstance(size, numbers.Real) or not 0 < float(size) < np.inf:
        raise InputError(f"A bin size is a positive number of expected defaults, not {size!r}.")


def rescale(
    source: Source,
    panel: Panel,
    *,
    kind: Kind | None = None,
    horizon: float | None = None,
    baseline: Baseline | Literal["model"] | None = "model",
    spread: Spread = "day",
    seed: int = 0,
) -> Rescaled:
    """Put a panel's defaults on a clock that advances by one for each default that is expected.

    If the intensities are right and defaults are otherwise independent, the defaults on that clock are a Poisson
    process of rate 1. A row that outlives a default which the model held to be certain counts as one expected
    default, with a note.

    Args:
        source: a fit, a rolling fit, a model with parameters, the name of a panel column, or a frame with obligor,
            period, and intensity or pd. Rows that a frame or a rolling fit lacks are left out.
        panel: what happened.
        kind: whether a column holds yearly intensities ("intensity") or PDs ("pd"). A frame's column of that name
            is used.
        horizon: the years that the PDs cover; by default one period.
        baseline: the "model"'s own, None, or any other. Weights that are not fixed are estimated from the default
            dates: inside each window for a rolling fit.
        spread: a default is placed at random within its "day", its run of days in one baseline "segment", or its
            "period". With "none" it stays at noon. One without a date is placed within its period.
        seed: for the random places.

    Returns:
        The defaults' times on the clock, ready for `clustering`.

    Raises:
        InputError: for a model whose obligors default together, such as by shocks or frailty. Use `backtest`.

    Examples:
        >>> rows = pd.DataFrame({"obligor": "a", "period": [2001, 2002, 2003], "event": [0, 0, 1], "rate": 0.5})
        >>> panel = jc.Panel.from_frame(rows.assign(day=[None, None, "2003-07-02"]), event_date="day")
        >>> rescaled = jc.diagnostics.rescale("rate", panel, kind="intensity", spread="none")
        >>> print(rescaled.times.round(2))  # after two and a half years at a rate of 0.5
        [1.25]
    """
    if not isinstance(panel, Panel):
        raise InputError(f"The second argument must be a Panel, not {type(panel).__name__}.")
    require_choice("spread", spread, get_args(Spread))
    require_count("seed", seed, least=0)
    intensity = row_intensities(source, panel, kind, horizon)
    if panel.view.weight is not None:
        copies = panel.view.weight.astype(int)
        panel = one_row_each(panel, "Time rescaling")
        intensity = np.repeat(intensity, copies)
    covered = ~np.isnan(intensity)
    hazard = np.minimum(np.where(covered, intensity, 0.0) * panel.period_length, MOST_HAZARD)
    calendar, weights = _calendar(source, panel, baseline)
    # The 2 picks a random stream of its own, so the seed that simulated a panel can be used here too.
    ends = row_ends(panel, hazard, calendar, weights, spread, np.random.default_rng([seed, 2]))
    overdue = outlived(hazard, ends)
    hazard[overdue] = -np.expm1(-hazard[overdue]) / ends[overdue]
    by_period, times = accumulate(
        panel.view.position, hazard, ends, covered & (panel.view.event == DEFAULTED)
    )
    if not by_period.sum() > 0:
        raise InputError("Every intensity is 0, so there is no clock to put the defaults on.")
    on_overdue = _on_overdue(panel, overdue)
    notes = (*_notes(source, panel, covered, spread, seed), *filter(None, [on_overdue]))
    estimated = source if isinstance(source, Fit | RollingFit) else None
    doubt = _exit_doubt(source, kind, panel, np.where(overdue, 0.0, hazard), ends)
    return Rescaled(times, notes, by_period, panel, on_overdue, estimated, doubt)


def _exit_doubt(
    source: Source,
    kind: Kind | None,
    panel: Panel,
    hazard: Float[np.ndarray, " rows"],
    ends: Float[np.ndarray, " rows"],
) -> tuple[float, float]:
    """How far the expected defaults may lie below and above the clock's last reading.

    An exit without a date counts for its whole period, yet may have come at any time in it. A fit has absorbed that,
    but intensities from elsewhere may not have. A dated exit stops the clock, yet a PD may already allow for exits.
    """
    left = (panel.view.event != SURVIVED) & (panel.view.event != DEFAULTED)
    undated = left & ~has_date(panel)
    less = 0.0
    if undated.any() and not isinstance(source, Fit | RollingFit):
        # On average an exit misses a little over half of its period: one that would have come late is more often
        # forestalled by a default. `less` is the hazard that those missed parts hold.
        leaving = -np.log1p(-min(left.mean(), 0.99))
        either = np.clip(hazard[undated] + leaving, 1e-6, 50)
        less = float(hazard[undated] @ (1 - 1 / either + 1 / np.expm1(either)))
    model = model_of(source)
    stops_at_exits = kind == "intensity" if model is None else model.timing == "continuous"
    more = 0.0 if stops_at_exits else float(hazard[left] @ (1 - ends[left]))
    return less, more


def _on_overdue(panel: Panel, overdue: Bool[np.ndarray, " rows"]) -> str:
    if not overdue.any():
        return ""
    first = int(np.argmax(overdue))
    count = int(overdue.sum())
    who = str(panel.view.obligors[panel.view.obligor[first]])
    when = panel.view.timeline.name(panel.view.period[first])
    others = f" and {counted(count - 1, 'more row')}" if count > 1 else ""
    return (
        f"Obligor {who!r} in {when}{others} outlived a default that the model held to be certain, and "
        f"{'each ' if others else ''}counts as one expected default."
    )


def _calendar(
    source: Source, panel: Panel, choice: Baseline | str | None
) -> tuple[Baseline, Float[np.ndarray, "periods segments"]]:
    """The baseline, and the weights that hold in each period."""
    own = isinstance(choice, str) and choice == "model"
    model = model_of(source)
    baseline = (model and model.baseline) if own else choice
    baseline = flat_baseline() if baseline is None else baseline
    if not isinstance(baseline, Baseline):
        raise InputError(f'baseline must be a Baseline, None or "model", not {choice!r}.')
    periods = np.arange(panel.view.period[0], panel.view.period[-1] + 1)
    rolling = source if isinstance(source, RollingFit) else None
    if baseline.fixed or (own and rolling is None and baseline._weights is not None):
        return baseline, np.tile(baseline.weights.to_numpy(), (len(periods), 1))
    if rolling is None:
        return baseline, _estimated(baseline, panel, np.ones((1, len(periods)), bool)).repeat(len(periods), 0)
    weights, sample = rolling._estimates.baseline, rolling._sample
    if not own or weights is None:
        weights = _estimated(
            baseline, panel, (sample.start[:, None] <= periods) & (periods < sample.stop[:, None])
        )
    return baseline, weights[np.maximum(rolling._window_for(periods), 0)]


def _estimated(
    baseline: Baseline, panel: Panel, covers: Bool[np.ndarray, "windows periods"]
) -> Float[np.ndarray, "windows segments"]:
    dated = has_date(panel) & (panel.view.event == DEFAULTED)
    if panel.view.event_date is None or not dated.any():
        raise InputError("A baseline is estimated from default dates. Name their column with event_date.")
    counts = np.zeros((covers.shape[1], len(baseline.segments)))
    np.add.at(counts, (panel.view.position[dated], baseline._segment_of(panel.view.event_date[dated])), 1)
    days = baseline._days_in(panel.view.timeline, panel.view.period[0] + np.arange(len(counts)))
    return estimate_weights(covers @ counts, covers * counts.sum(1), days)


def _notes(
    source: Source, panel: Panel, covered: Bool[np.ndarray, " rows"], spread: Spread, seed: int
) -> tuple[str, ...]:
    defaulted = panel.view.event == DEFAULTED
    missing = ~covered
    notes = []
    rolled = isinstance(source, RollingFit)
    if isinstance(source, RollingFit):
        missing &= source._window_for(panel.view.period) >= 0
    if missing.any():
        notes.append(
            f"Left out: {counted(int(missing.sum()), 'row')} with "
            f"{counted(int((missing & defaulted).sum()), 'default')}, "
            f"{'whose window gave no estimate' if rolled else 'which the frame does not cover'}."
        )
    dated = covered & defaulted & has_date(panel)
    if undated := int((covered & defaulted & ~dated).sum()):
        notes.append(
            f"Placed at random within the {panel.frequency} for want of a date: {counted(undated, 'default')} "
            f"(seed {seed}). Clustering within a {panel.frequency} cannot be seen in them."
        )
    if panel.view.event_date is not None and dated.any():
        if spread != "none":
            span = panel.frequency if spread == "period" else spread
            notes.append(f"Each dated default is placed at random within its {span} (seed {seed}).")
        elif ties := int(pd.Index(panel.view.event_date[dated]).duplicated().sum()):
            notes.append(
                f"Defaults on one day count as simultaneous. That gives {counted(ties, 'gap')} of 0, which "
                'the tests read as clustering; spread="day" avoids it.'
            )
    return tuple(notes)
