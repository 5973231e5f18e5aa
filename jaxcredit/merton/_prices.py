"""Daily market values of equity, each with the balance sheet that was public on that day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, counted, listing, require_count
from jaxcredit.data._panels._periods import parse_dates
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._notes import note_or_warn
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame
from jaxcredit.merton._calendar import Repeats, trading_days, trading_week
from jaxcredit.merton._inputs import balance_sheets, liabilities, rates

# A yearly report that is half a year overdue no longer describes the firm.
_STALE = np.timedelta64(548, "D")


class Days(NamedTuple):
    """A row for each firm and day, sorted so. `debt` is the KMV default point."""

    firm: Int[np.ndarray, " days"]
    date: Shaped[np.ndarray, " days"]
    equity: Float[np.ndarray, " days"]
    rate: Float[np.ndarray, " days"]
    debt: Float[np.ndarray, " days"]
    other: Float[np.ndarray, " days"]
    book: Float[np.ndarray, " days"]

    def impossible(self) -> Bool[np.ndarray, " days"]:
        signs = (self.equity > 0) & (self.debt >= 0) & (self.other >= 0) & (self.book > 0)
        return ~(signs & np.isfinite(np.stack(self[2:])).all(0))


@dataclass(frozen=True, eq=False, repr=False)
class Prices:
    """Firms' daily equity values, liabilities and rates. Make one with `from_frame`.

    Attributes:
        skipped: how many rows were left out because a value was missing, or no balance sheet was public.
    """

    _obligors: pd.Index
    _days: Days
    _clock: Float[np.ndarray, " days"]
    _repeats: Repeats
    _has_other: bool
    _has_book: bool
    skipped: int

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        obligor: str = "obligor",
        date: str = "date",
        equity: str = "equity",
        debt: str = "debt",
        long_debt: str | None = None,
        other_liabilities: str | None = None,
        book_assets: str | None = None,
        rate: str | float = "rate",
        accounts: Frame | None = None,
        accounts_lag: int = 3,
        days_per_year: int = 252,
    ) -> "Prices":
        """Check a long frame with a row for each obligor and date. Most arguments name its columns.

        Prices may be daily, weekly or irregular. One that was only carried forward, over a weekend, a holiday or a
        suspension, is passed over, and the next return spans the whole time.

        Args:
            frame: the prices, in any order.
            obligor: the column that identifies a firm.
            date: the column of days.
            equity: the market value of all shares, in the same unit as the liabilities.
            debt: counted in full: the short-term debt, or a ready default point.
            long_debt: counted at half.
            other_liabilities: counted at a share that the fit estimates or is given.
            book_assets: if given, returns are those of the assets over this, so that a firm's growth by raising
                money is not taken for volatility.
            rate: a column or one number: the riskless rate, as a continuously compounded fraction.
            accounts: balance sheets, with the `obligor` and `date` columns. The liabilities and the book assets are
                then read from here, each from `accounts_lag` months after its date.
            accounts_lag: the months from a balance sheet's date until it is public.
            days_per_year: the trading days in a year. From 340, as for a market that never closes, weekends count
                as time.

        Returns:
            The prices, ready for `fit` and `fit_rolling`.
        """
        require_count("accounts_lag", accounts_lag, least=0)
        require_count("days_per_year", days_per_year)
        frame = as_frame(frame, obligor, time=date, what="The prices")
        obligors, firm, dates, order = _sorted_keys(frame, obligor, date)
        names = debt, long_debt, other_liabilities, book_assets
        if accounts is None:
            sheets = balance_sheets(frame, *names)[:, order]
        else:
            accounts = as_frame(accounts, obligor, time=date, what="The accounts")
            their_obligors, their_firm, their_dates, their_order = _sorted_keys(accounts, obligor, date)
            public = (pd.DatetimeIndex(their_dates) + pd.DateOffset(months=accounts_lag)).to_numpy()
            latest = _latest(
                their_firm, public.astype(dates.dtype), _match(obligors, their_obligors)[firm], dates
            )
            sheets = np.where(latest >= 0, balance_sheets(accounts, *names)[:, their_order[latest]], np.nan)
        equities = parse_numbers(column(frame, equity, "equity column"))[order]
        days = Days(firm, dates, equities, rates(frame, rate)[order], *liabilities(sheets, equities))
        complete = ~np.isnan(np.stack(days[2:])).any(0)
        if not complete.any():
            raise InputError(
                "No row has an equity value, a rate and a balance sheet that was public by then."
            )
        week = trading_week(days_per_year)
        clock, carried = trading_days(firm, dates, equities, week)
        days = Days(*(values[complete] for values in days))
        in_week = np.is_busday(dates[complete], week)
        repeats = Repeats.of(days.firm, days.equity, carried[complete], in_week)
        _warn_of_long_weeks(days, clock[complete], days_per_year)
        return cls(
            obligors,
            days,
            clock[complete] / days_per_year,
            repeats,
            other_liabilities is not None,
            book_assets is not None,
            int((~complete).sum()),
        )

    def __repr__(self) -> str:
        dates = self._days.date
        sizes = f"{counted(len(dates), 'row')}, {counted(len(self._obligors), 'obligor')}"
        return f"Prices({sizes}, {dates.min()} to {dates.max()}, {self.skipped:,} skipped)"


def keys(firm: Int[np.ndarray, " rows"], time: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Integers that rise with the firm and then with the day or period."""
    return firm.astype(np.int64) * 2**32 + time.astype(np.int64)


def _sorted_keys(
    frame: pd.DataFrame, obligor: str, date: str
) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """The obligors, each sorted row's firm and date, and where that row stood in the frame."""
    names = column(frame, obligor, "obligor column")
    written = column(frame, date, "date column")
    if len(frame) == 0:
        raise InputError("The table has no rows.")
    refuse_cells(names, (names.isna() | names.isin([""])).to_numpy(), "names no obligor")
    dates = parse_dates(written)
    refuse_cells(written, np.isnat(dates), "is not a date")
    firm, obligors = pd.factorize(names, sort=True)
    key = keys(firm, dates)
    refuse_cells(names, pd.Index(key).duplicated(), "appears twice on one date", "Keep one row for each.")
    order = np.argsort(key, kind="stable")
    return pd.Index(np.asarray(obligors), name="obligor"), firm[order], dates[order], order


def _warn_of_long_weeks(days: Days, clock: Int[np.ndarray, " days"], days_per_year: int) -> None:
    """Prices that move on six or seven days a week would spread a year's variance over too many years."""
    same_firm = np.diff(days.firm) == 0
    calendar_days = np.diff(days.date).astype(int)[same_firm].sum()
    found = 365.25 * np.diff(clock)[same_firm].sum() / max(calendar_days, 1)
    if calendar_days >= 60 and found > 1.15 * days_per_year:
        note_or_warn(
            f"The prices cover {found:.0f} trading days a year, but days_per_year is {days_per_year}, so "
            "volatilities will be too low. Raise days_per_year, or drop weekend prices that were interpolated."
        )


def _match(obligors: pd.Index, theirs: pd.Index) -> Int[np.ndarray, " obligors"]:
    found = theirs.astype(str).get_indexer(obligors.astype(str))
    if (found < 0).all():
        raise InputError(
            f"No obligor has accounts: the prices have {listing(obligors, 3)}, and the accounts "
            f"{listing(theirs, 3)}. Use the same identifiers in both."
        )
    return found


def _latest(their_firm: np.ndarray, public: np.ndarray, firm: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """For each day, the firm's last balance sheet that was public and not stale, or −1."""
    found = np.searchsorted(keys(their_firm, public), keys(firm, dates), side="right") - 1
    return np.where((found >= 0) & (their_firm[found] == firm) & (dates - public[found] <= _STALE), found, -1)
