"""Which periods each member of a batch is estimated on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._limits import require_within

_CHECK_PERIODS = "Check the first and last periods of the panel."


@dataclass(frozen=True, eq=False)
class Windows:
    """Periods `start` up to `stop`, counted from the panel's first. Both never fall from one to the next."""

    start: Int[np.ndarray, " windows"]
    stop: Int[np.ndarray, " windows"]
    n_periods: int

    @classmethod
    def whole(cls, n_periods: int) -> "Windows":
        require_within("periods", n_periods, _CHECK_PERIODS)
        return cls(np.array([0]), np.array([n_periods]), n_periods)

    @classmethod
    def rolling(cls, n_periods: int, window: int, step: int, expanding: bool) -> "Windows":
        """Every `step`-th window from the first, and always the one that ends with the data."""
        require_within("periods", n_periods, _CHECK_PERIODS)
        return cls.sliding(n_periods, window, step, expanding, "the data, which span")

    @classmethod
    def sliding(
        cls, n_periods: int, window: int, step: int, expanding: bool, span: str = "the series, which spans"
    ) -> "Windows":
        """As `rolling`, for a single series, which may be longer than any panel. `span` is for the message."""
        require_count("window", window)
        require_count("step", step)
        if window > n_periods:
            raise InputError(
                f"window = {window} is longer than {span} {counted(n_periods, 'period')}. "
                "A window is counted in periods."
            )
        stop = np.append(np.arange(window, n_periods, step), n_periods)
        return cls(np.zeros_like(stop) if expanding else stop - window, stop, n_periods)

    @classmethod
    def trailing(cls, n_periods: int, window: int) -> "Windows":
        """One that ends with each period. The first ones are short."""
        require_count("window", window)
        stop = np.arange(1, n_periods + 1)
        return cls(np.maximum(stop - window, 0), stop, n_periods)

    def __len__(self) -> int:
        return len(self.start)

    def take(self, members: Int[np.ndarray, " members"]) -> "Windows":
        return Windows(self.start[members], self.stop[members], self.n_periods)

    @cached_property
    def covers(self) -> Bool[np.ndarray, "windows periods"]:
        periods = np.arange(self.n_periods)
        return (self.start[:, None] <= periods) & (periods < self.stop[:, None])

    def cut(
        self, by_period: Float[np.ndarray, "periods *rest"]
    ) -> Float[np.ndarray, "longest *rest windows"]:
        """Each window's own periods, followed by NaN if it is shorter than the longest."""
        places = self.start + np.arange((self.stop - self.start).max())[:, None]
        padded = np.concatenate([by_period, np.full_like(by_period[:1], np.nan)])
        return np.moveaxis(padded[np.where(places < self.stop, places, -1)], 1, -1)

    def total(self, by_period: Shaped[np.ndarray, "periods *rest"]) -> Shaped[np.ndarray, "windows *rest"]:
        """Sum over each window. Differences of a running sum would let one window's rounding reach the next."""
        return np.stack(
            [by_period[start:stop].sum(0) for start, stop in zip(self.start, self.stop, strict=True)]
        )
