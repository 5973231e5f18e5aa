"""How covariates move over a forecast: by their dynamics, along a scenario, or not at all."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, suggest
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._periods import periods_in
from jaxcredit.data._reading._columns import column, in_file, matching, refuse_cells
from jaxcredit.data._reading._files import FilePath
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame
from jaxcredit.risk._book import obligor_table
from jaxcredit.risk._dynamics import Dynamics, square_root

Scenario = Frame | FilePath


@dataclass(frozen=True, eq=False)
class Motion:
    """One period's step for every column of the state. A column without dynamics has persistence 1.

    Attributes:
        roots: square roots of the covariances of the common, group and own shocks.
        pinned: the scenario's values, and NaN where it has none.
        gain: how a surprise in the pinned macro series moves the common shocks of the others.
    """

    constant: Float[np.ndarray, " columns"]
    persistence: Float[np.ndarray, " columns"]
    roots: tuple[Float[np.ndarray, "_ columns"], ...]
    pinned: Float[np.ndarray, "periods #obligors columns"]
    gain: Float[np.ndarray, "periods columns columns"]

    @classmethod
    def of(
        cls,
        columns: list[str],
        ahead: Panel,
        periods: int,
        dynamics: Dynamics | None,
        scenario: Scenario | None,
    ) -> "Motion":
        size = len(columns)
        constant, persistence, roots = np.zeros(size), np.ones(size), (np.zeros((0, size)),) * 3
        if dynamics is not None:
            places = [columns.index(name) for name in dynamics.covariates]
            constant[places], persistence[places] = dynamics._constant, dynamics._persistence
            # Roots are taken in the dynamics' own order, so that all models see the same paths.
            spread = np.sqrt(np.diag(dynamics._covariances.sum(0)))
            roots = tuple(square_root(part, spread) @ np.eye(size)[places] for part in dynamics._covariances)
        parts = np.stack([root.T @ root for root in roots])
        scale = np.sqrt(np.diag(parts.sum(0)))
        pinned = np.full((periods, 1, size), np.nan)
        if scenario is not None:
            pinned = _pinned(scenario, columns, ahead, periods)
        macro = (scale > 0) & (np.diag(parts[1] + parts[2]) == 0)
        given = macro & (pinned == pinned[:, :1]).all(1)
        gain = np.stack([_gain(parts[0], chosen, scale) for chosen in given])
        return cls(constant, persistence, roots, pinned, gain)

    @property
    def is_random(self) -> bool:
        return any(len(root) for root in self.roots)

    def simulate(
        self,
        today: Float[np.ndarray, "obligors columns"],
        groups: Int[np.ndarray, " obligors"],
        paths: int,
        random: np.random.Generator,
    ) -> Float[np.ndarray, "periods paths obligors columns"]:
        periods, counts = len(self.pinned), (1, groups.max() + 1, len(today))
        common, shared, states = (
            random.standard_normal((periods, paths, count, len(root))) @ root
            for count, root in zip(counts, self.roots, strict=True)
        )
        before, step = np.broadcast_to(today, states.shape[1:]), np.diag(self.persistence)
        for period, (pinned, gain) in enumerate(zip(self.pinned, self.gain, strict=True)):
            moved, drift = before @ step, self.constant + common[period]
            surprise = np.nan_to_num(pinned[:1] - moved[:, :1] - drift)
            states[period] += moved + (drift + surprise @ gain + shared[period]).take(groups, axis=1)
            if (given := ~np.isnan(pinned)).any():
                np.copyto(states[period], pinned, where=given)
            before = states[period]
        return states


def _gain(
    covariance: np.ndarray, given: np.ndarray, scale: np.ndarray
) -> Float[np.ndarray, "columns columns"]:
    """The regression of all common shocks on the given ones."""
    gain, units = np.zeros_like(covariance), np.outer(scale[given], scale[given])
    gain[given] = np.linalg.pinv(covariance[np.ix_(given, given)] / units, 1e-10) / units @ covariance[given]
    return gain


def _pinned(
    scenario: Scenario, columns: list[str], ahead: Panel, periods: int
) -> Float[np.ndarray, "periods #obligors columns"]:
    table = obligor_table("scenario", scenario)
    labels = column(table, "period", "scenario's period column")
    step = periods_in(labels, ahead.view.timeline) - ahead.view.period[0]
    keys, row = [labels.name], np.zeros(len(table), int)
    if by_obligor := matching("obligor", table.columns):
        names, keys = column(table, "obligor"), keys + by_obligor
        row = pd.Index(ahead.view.obligor).get_indexer(ahead.view.index.places_of(names))
        refuse_cells(names, row < 0, "is not in the portfolio")
    refuse_cells(labels, pd.MultiIndex.from_arrays([step, row]).duplicated(), "appears twice in the scenario")
    used, pinned = (
        (step >= 0) & (step < periods),
        np.full((periods, len(ahead) if by_obligor else 1, len(columns)), np.nan),
    )
    for name in table.columns.drop(keys):
        if not (found := matching(name, columns[1:])):
            raise InputError(
                f"{in_file(table)}The scenario's column {name!r} is no covariate of the model or its dynamics. "
                f"{suggest(name, columns[1:])}"
            )
        cells = column(table, name)
        values = parse_numbers(cells)
        refuse_cells(cells, np.isinf(values), "is not finite")
        pinned[step[used], row[used], columns.index(found[0])] = values[used]
    if np.isnan(pinned).all():
        first, last = (ahead.view.timeline.name(ahead.view.period[0] + step) for step in (0, periods - 1))
        raise InputError(
            f"{in_file(table)}The scenario has no value for the forecast periods, {first} to {last}."
        )
    return pinned
