"""Exposures: who is in the portfolio, and what each default would cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column, in_file, matching, refuse_cells
from jaxcredit.data._reading._files import FilePath, frame_or_file
from jaxcredit.data._reading._labels import as_text, label_codes
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame

Exposures = Frame | FilePath


@dataclass(frozen=True, eq=False)
class Book:
    """One entry for each obligor, however many loans it has."""

    obligors: pd.Index
    exposure: Float[np.ndarray, " obligors"]
    lgd: Float[np.ndarray, " obligors"]
    groups: pd.Index | None

    @property
    def losses(self) -> Float[np.ndarray, " obligors"]:
        return self.exposure * self.lgd

    def places_of(self, names: tuple[object, ...] | None) -> Int[np.ndarray, " chosen"]:
        if names is None:
            return np.arange(len(self.obligors))
        known = pd.Index(as_text(self.obligors.to_series()))
        places = known.get_indexer(as_text(pd.Series(names, dtype=object)))
        if (places < 0).any():
            raise InputError(f"The obligor {names[np.argmin(places)]!r} is not in the portfolio.")
        return places


def obligor_table(what: str, source: Any) -> pd.DataFrame:
    return frame_or_file(source, "obligor", "group", time="period", text=["obligor", "group"], what=what)


def book_of(table: pd.DataFrame) -> tuple[Book, Int[np.ndarray, " loans"]]:
    """The book of a table of loans, in order of first appearance, and each loan's place in it."""
    names = column(table, "obligor", "obligor column")
    refuse_cells(names, (names.isna() | (names == "")).to_numpy(bool), "does not name an obligor")
    amounts, rates = (column(table, name, f"{name} column") for name in ("exposure", "lgd"))
    exposure, lgd = parse_numbers(amounts), parse_numbers(rates)
    _refuse_loans(names, amounts, ~((exposure >= 0) & np.isfinite(exposure)), "an exposure of 0 or more")
    _refuse_loans(names, rates, ~((lgd >= 0) & (lgd <= 1)), "a loss rate between 0 and 1, such as 0.45")
    if not (exposure * lgd).any():
        raise InputError(f"{in_file(table)}No obligor has both an exposure and a loss rate above 0.")
    places, obligors = pd.factorize(names)
    total, loss = np.bincount(places, exposure), np.bincount(places, exposure * lgd)
    rate = np.divide(loss, total, out=np.bincount(places, lgd) / np.bincount(places), where=total > 0)
    return Book(pd.Index(obligors, name="obligor"), total, rate, _groups(table, places)), places


def _refuse_loans(names: pd.Series, cells: pd.Series, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        refuse_cells(cells, bad, f"for the obligor {str(names.iloc[np.argmax(bad)])!r} is not {wanted}")


def shared_by_loans(cells: pd.Series, values: np.ndarray, places: Int[np.ndarray, " loans"]) -> np.ndarray:
    """Each obligor's value, which all its loans must agree on."""
    own = values[np.unique(places, return_index=True)[1]]
    refuse_cells(cells, values != own[places], "differs from an earlier row of the same obligor")
    return own


def _groups(table: pd.DataFrame, places: Int[np.ndarray, " loans"]) -> pd.Index | None:
    if not matching("group", table.columns):
        return None
    cells = column(table, "group")
    codes, labels = label_codes(cells)
    refuse_cells(cells, codes < 0, "does not name a group")
    return pd.Index(labels).take(shared_by_loans(cells, codes, places))


def book_in_panel(
    exposures: Exposures | None, panel: Panel, covariates: list[str] | None = None
) -> tuple[Book, Panel, pd.Index]:
    """The book in the panel's order, its obligors' rows for the next period, and the obligors left out."""
    if panel.view.is_counts or (panel.view.weight is not None and exposures is None):
        what = "counts" if panel.view.is_counts else "a weighted sample"
        raise InputError(
            f"A portfolio needs a row for each of its obligors, and this panel holds {what}. Forecast with the "
            "same fit on a panel of the obligors themselves."
        )
    ahead = panel.view.next_period(covariates)
    at_risk = ahead.view.obligors.take(ahead.view.obligor).rename("obligor")
    if exposures is None:
        exposures = pd.DataFrame({"obligor": at_risk, "exposure": 1.0, "lgd": 1.0})
    table = obligor_table("exposures", exposures)
    book, loans = book_of(table)
    names = column(table, "obligor")
    codes = panel.view.index.places_of(names)
    refuse_cells(names, codes < 0, "is not an obligor of the panel")
    rows = pd.Index(ahead.view.obligor).get_indexer(codes)
    refuse_cells(
        names,
        rows < 0,
        f"is not at risk after {panel.periods[-1]}",
        "It has defaulted or left, or has no row in that last period. Remove its exposure.",
    )
    rows, first = np.unique(rows, return_index=True)
    order, held = loans[first], np.isin(np.arange(len(ahead)), rows)
    ahead, groups = ahead.view.take(held), None if book.groups is None else book.groups.take(order)
    if groups is None and panel.view.group is not None:
        codes, labels = ahead.view.categories(panel.view.group)
        groups = pd.Index(labels).take(codes)
    return Book(at_risk[held], book.exposure[order], book.lgd[order], groups), ahead, at_risk[~held]
