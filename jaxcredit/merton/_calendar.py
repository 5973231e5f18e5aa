"""How much trading time passes between prices, and which prices were only carried forward.

A row's treatment depends on no later price, so a rolling window knows nothing of its future.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

Dates = Shaped[np.ndarray, " rows"]
Rows = Int[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]

_DAY = np.timedelta64(1, "D")
# With this many trading days in a year, weekends count too.
_EVERY_DAY = 340
# A day on which so many firms all repeat their price is a day on which the market was shut.
_WITNESSES = 3
# Holidays are judged over the last year, or over the first quarter until that has passed.
_YEAR, _QUARTER = 252, 60
# Few markets shut on more than this share of weekdays. A quarter can hold some more.
_HOLIDAY_SHARE, _SPARE_HOLIDAYS = 0.08, 3
# One or two unchanged prices can be chance. This many are not, and a week's worth is a suspension.
_STALE_REPEATS, _SUSPENDED_REPEATS = 3, 5


def trading_week(days_per_year: int) -> str:
    """As NumPy's `weekmask`."""
    return "1111111" if days_per_year >= _EVERY_DAY else "1111100"


def trading_days(
    firm: Rows, date: Dates, equity: Float[np.ndarray, " rows"], week: str
) -> tuple[Rows, Flags]:
    """A running count of each firm's trading days, and the rows that carry a price over a day without trading."""
    priced, in_week = ~np.isnan(equity), np.is_busday(date, week)
    repeats, moves = np.zeros((2, len(date)), bool)
    repeats[priced] = _repeats(firm[priced], equity[priced])
    moves[priced] = ~repeats[priced] & ~_begins(firm[priced])
    shut = _shut(date, repeats, moves, in_week)
    carried = repeats & (shut | ~in_week | _ends_early_week(firm, date, priced & ~repeats))
    traded = priced & ~carried
    holidays = _holidays(np.unique(date[traded | (in_week & ~priced & ~shut)]), week)
    after = date[traded] + _DAY
    steps = np.zeros(len(date), int)
    # A price that moves is a day of trading, whatever the day of the week.
    steps[np.flatnonzero(traded)[1:]] = np.maximum(np.busday_count(after[:-1], after[1:], week, holidays), 1)
    return np.cumsum(steps), carried


def _begins(firm: Rows) -> Flags:
    return np.diff(firm, prepend=-1) != 0


def _repeats(firm: Rows, equity: Float[np.ndarray, " rows"]) -> Flags:
    return (equity == np.roll(equity, 1)) & ~_begins(firm)


def _shut(date: Dates, repeats: Flags, moves: Flags, in_week: Flags) -> Flags:
    """Rows of the days on which no price moves, if many firms show it or the weekends are filled in too."""
    day = (date - date.min()).astype(int)
    repeated, moved, weekend = (np.bincount(day, flags) for flags in (repeats, moves, repeats & ~in_week))
    is_filled = np.cumsum(weekend) > 0
    return ((moved == 0) & (repeated >= np.where(is_filled, 1, _WITNESSES)))[day]


def _ends_early_week(firm: Rows, date: Dates, new_price: Flags) -> Flags:
    """Fridays of a firm that traded on the Sunday before. Its market's week ends on Thursday."""
    is_sunday = new_price & np.is_busday(date, "Sun")
    sunday = _latest(is_sunday)
    return is_sunday[sunday] & (firm[sunday] == firm) & (date - date[sunday] == 5 * _DAY)


def _holidays(open_days: Shaped[np.ndarray, " days"], week: str) -> Shaped[np.ndarray, " holidays"]:
    """Lone weekdays without a price, where they are rare enough. Among sparse prices they are just gaps."""
    after = open_days + _DAY
    apart = np.busday_count(after[:-1], after[1:], week)
    gaps = np.append(0, np.cumsum(apart > 1))
    stop = np.clip(np.arange(1, len(gaps)), min(_QUARTER, len(apart)), None)
    start = np.maximum(stop - _YEAR, 0)
    is_daily = gaps[stop] - gaps[start] <= _HOLIDAY_SHARE * (stop - start) + _SPARE_HOLIDAYS * (
        stop >= _QUARTER
    )
    return np.busday_offset(after[:-1][is_daily & (apart == 2)], 0, "forward", week)


class Repeats(NamedTuple):
    """For each row, what is known of the run of equal prices that it belongs to.

    Attributes:
        run: the row on which the price last moved.
        length: how many weekdays have repeated that price, up to this row.
        traded: the latest row that is not carried over a day without trading.
        fresh: the latest row that is not stale either, as seen once the run has ended.
    """

    run: Rows
    length: Rows
    traded: Rows
    fresh: Rows

    @classmethod
    def of(cls, firm: Rows, equity: Float[np.ndarray, " rows"], carried: Flags, in_week: Flags) -> "Repeats":
        repeats = _repeats(firm, equity)
        run, so_far = _latest(~repeats), np.cumsum(repeats & in_week)
        length = so_far - so_far[run]
        number = np.cumsum(~repeats) - 1
        is_stale = np.bincount(number, repeats & in_week)[number] >= _STALE_REPEATS
        return cls(run, length, _latest(~(repeats & carried)), _latest(~(repeats & (carried | is_stale))))

    def trimmed(self, first: Rows, last: Rows) -> tuple[Rows, Rows]:
        """Windows that begin and end on a price of their own. One with no such price ends before it begins."""
        priced = np.where(self.length[last] >= _STALE_REPEATS, self.run[last], self.traded[last])
        return np.searchsorted(self.fresh, first), np.minimum(priced, last)

    def sources(
        self, rows: Int[np.ndarray, "windows days"], last: Int[np.ndarray, " windows"]
    ) -> Int[np.ndarray, "windows days"]:
        """The row whose price stands for each. A trimmed window's last run is not yet known to be stale."""
        return np.where(self.run[rows] == self.run[last, None], self.traded[rows], self.fresh[rows])

    def prices_in(self, first: Rows, last: Rows) -> Rows:
        """How many prices each trimmed window uses."""
        fresh, traded = (np.cumsum(rows == np.arange(len(rows))) for rows in (self.fresh, self.traded))
        run, begin = self.run[last], np.minimum(first, last)
        return np.where(first <= last, fresh[run] - fresh[begin] + traded[last] - traded[run] + 1, 0)

    def suspended(self, first: Rows, last: Rows) -> Flags:
        """Whether a price stood still for a week or more, on some row of each window."""
        total = np.append(0, np.cumsum(self.length >= _SUSPENDED_REPEATS))
        return total[last + 1] > total[first]


def _latest(flags: Flags) -> Rows:
    """For each row, the latest one that is flagged."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))
