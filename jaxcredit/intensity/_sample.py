"""What a result remembers of the data it came from."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._ranges import Range


@dataclass(frozen=True, eq=False)
class Sample:
    """Each window's periods, from `start` up to `stop` on the timeline, with its rows and events."""

    timeline: Timeline
    start: Int[np.ndarray, " windows"]
    stop: Int[np.ndarray, " windows"]
    rows: Int[np.ndarray, " windows"]
    events: Int[np.ndarray, " windows"]
    simulated: bool
    ranges: tuple[Range, ...] = ()
    weighting: Literal["none", "counts", "sampling"] = "none"

    @classmethod
    def of(cls, panel: Panel, windows: Windows, event: int, ranges: tuple[Range, ...] = ()) -> "Sample":
        view = panel.view
        rows = np.diff(view.bounds)
        happened = view.event == event
        events = np.diff(np.searchsorted(np.flatnonzero(happened), view.bounds))
        if view.weight is not None and view.is_counts:
            rows, events = (
                np.bincount(view.position, view.weight * part).astype(int) for part in (1, happened)
            )
        return cls(
            view.timeline,
            view.period[0] + windows.start,
            view.period[0] + windows.stop,
            windows.total(rows),
            windows.total(events),
            panel.simulated,
            ranges,
            "none" if view.weight is None else "counts" if view.is_counts else "sampling",
        )

    def same_as(self, other: "Sample") -> bool:
        parts = "start", "stop", "rows", "events"
        same_counts = all(np.array_equal(getattr(self, part), getattr(other, part)) for part in parts)
        return same_counts and (self.timeline, self.weighting) == (other.timeline, other.weighting)

    def lies_within(self, panel: Panel) -> bool:
        """Whether the panel spans all these periods."""
        first, last = panel.view.period[[0, -1]]
        return bool(
            panel.view.timeline == self.timeline and first <= self.start[0] and self.stop[-1] <= last + 1
        )

    def span(self, window: int) -> str:
        return f"{self.timeline.name(self.start[window])} to {self.timeline.name(self.stop[window] - 1)}"

    def require_same_timeline(self, panel: Panel) -> None:
        if panel.view.timeline != self.timeline:
            raise InputError(
                f"The model was fitted on {self.timeline.frequency}s, which this panel's periods "
                f"({panel.frequency}s from {panel.periods[0]}) do not match."
            )
