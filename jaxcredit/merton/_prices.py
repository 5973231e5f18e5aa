"""Daily market values of equity, each with the balance sheet that was public on that day."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, counted, listing, require_count
from jaxcredit.data._panels._periods import parse_dates
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame

# A yearly report that is half a year overdue no longer describes the firm.
_STALE = np.timedelta64(548, "D")
_RATE_REMEDY = "Write it as a fraction, such as 0.05."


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
        """Check a long frame with a row for each obligor and trading day. Most arguments name its columns.

        Args:
            equity: the market value of all shares, in the same unit as the liabilities.
            debt: counted in full: the short-term debt, or a ready default point.
            long_debt: counted at half.
            other_liabilities: counted at a share that the fit estimates or is given.
            book_assets: if given, returns are those of the assets over this, so that a firm's growth by
                raising money is not taken for volatility.
            rate: a column or one number: the riskless rate, as a continuously compounded fraction.
            accounts: balance sheets, with the `obligor` and `date` columns. The liabilities and the book
                assets are then read from here, each from `accounts_lag` months after its date.
            days_per_year: trading days.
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
        equities = parse_numbers(column(frame, equity, "equity column"))
        days = Days(firm, dates, equities[order], rates(frame, rate)[order], *sheets)
        complete = ~np.isnan(np.stack(days[2:])).any(0)
        if not complete.any():
            raise InputError(
                "No row has an equity value, a rate and a balance sheet that was public by then."
            )
        return cls(
            obligors,
            Days(*(values[complete] for values in days)),
            _trading_days(dates)[complete] / days_per_year,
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
    names, written = column(frame, obligor, "obligor column"), column(frame, date, "date column")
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


def balance_sheets(
    frame: pd.DataFrame, debt: str, long_debt: str | None, other: str | None, book: str | None
) -> Float[np.ndarray, "3 rows"]:
    """The KMV default point, the other liabilities and the book assets."""

    def values(name: str | None, absent: float) -> Float[np.ndarray, " rows"]:
        return np.full(len(frame), absent) if name is None else parse_numbers(column(frame, name))

    short, long = values(debt, 0.0), values(long_debt, 0.0)
    # A negative part must not hide in a positive sum.
    point = np.where((short < 0) | (long < 0), -1.0, np.abs(short) + np.abs(long) / 2)
    return np.stack([point, values(other, 0.0), values(book, 1.0)])


def rates(frame: pd.DataFrame, rate: str | float) -> Float[np.ndarray, " rows"]:
    if not isinstance(rate, str):
        if not (isinstance(rate, numbers.Real) and abs(float(rate)) < 1):
            raise InputError(f"rate must be a column's name or a yearly rate, not {rate!r}. {_RATE_REMEDY}")
        return np.full(len(frame), float(rate))
    written = column(frame, rate, "rate column")
    values = parse_numbers(written)
    refuse_cells(written, np.abs(values) >= 1, "is too large for a yearly rate", _RATE_REMEDY)
    return values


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


def _trading_days(dates: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """A running count of weekdays, less holidays: lone weekdays on which no firm has a row."""
    distinct, place = np.unique(dates, return_inverse=True)
    apart = np.busday_count(distinct[:-1], distinct[1:])
    return np.append(0, np.cumsum(np.where(apart <= 2, 1, apart)))[place]
