"""What a result remembers of the data it came from."""

from dataclasses import dataclass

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

    @classmethod
    def of(cls, panel: Panel, windows: Windows, event: int, ranges: tuple[Range, ...] = ()) -> "Sample":
        first, bounds = panel.view.period[0], panel.view.bounds
        events = np.searchsorted(np.flatnonzero(panel.view.event == event), bounds)
        rows, events = (so_far[windows.stop] - so_far[windows.start] for so_far in (bounds, events))
        return cls(
            panel.view.timeline,
            first + windows.start,
            first + windows.stop,
            rows,
            events,
            panel.simulated,
            ranges,
        )

    def same_as(self, other: "Sample") -> bool:
        parts = "start", "stop", "rows", "events"
        same_counts = all(np.array_equal(getattr(self, part), getattr(other, part)) for part in parts)
        return same_counts and self.timeline == other.timeline

    def span(self, window: int) -> str:
        return f"{self.timeline.name(self.start[window])} to {self.timeline.name(self.stop[window] - 1)}"

    def require_same_timeline(self, panel: Panel) -> None:
        if panel.view.timeline != self.timeline:
            raise InputError(
                f"The model was rolled over {self.timeline.frequency}s, which this panel's periods "
                f"({panel.frequency}s from {panel.periods[0]}) do not match."
            )
