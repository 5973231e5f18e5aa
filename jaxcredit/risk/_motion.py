"""How covariates move over a forecast: by their dynamics, along a scenario, or not at all."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcredit._core._errors import InputError, suggest
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._periods import periods_in
from jaxcredit.data._reading._columns import column, in_file, matching, refuse_cells
from jaxcredit.data._reading._files import FilePath
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame
from jaxcredit.risk._book import obligor_table
from jaxcredit.risk._dynamics import Dynamics, square_root
from jaxcredit.risk._levers import Spread

Scenario = Frame | FilePath
# A scenario's values, and NaN where it has none.
Pinned = Float[np.ndarray, "periods columns #obligors"]


class Guide(NamedTuple):
    """The macro series that a scenario sets, as the first obligor sees them.

    Attributes:
        gain: how a surprise in those moves the common shocks of the other columns.
    """

    today: Float[Any, " columns"]
    pinned: Float[Any, "periods columns"]
    gain: Float[Any, "periods columns columns"]


class Motion(eqx.Module):
    """One period's step for every column of the state. A column without dynamics has persistence 1.

    A vector of `errors` moves it: first each column's next value, then each one's persistence about its `centre`,
    and last the logs of the sizes of the common and of the group shocks.

    Attributes:
        roots: square roots of the covariances of the common, group and own shocks.
        guide: None unless a scenario sets a macro series that has shocks.
    """

    constant: Float[np.ndarray, " columns"]
    persistence: Float[np.ndarray, " columns"]
    centre: Float[np.ndarray, " columns"]
    roots: tuple[Float[np.ndarray, "_ columns"], ...]
    guide: Guide | None
    periods: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        columns: list[str],
        today: Float[np.ndarray, "columns obligors"],
        periods: int,
        dynamics: Dynamics | None,
        pinned: Pinned | None,
    ) -> "Motion":
        size = len(columns)
        constant, persistence, centre = np.zeros(size), np.ones(size), np.zeros(size)
        roots = (np.zeros((0, size)),) * 3
        if dynamics is not None:
            places = [columns.index(name) for name in dynamics.covariates]
            constant[places], persistence[places] = dynamics._constant, dynamics._persistence
            centre[places] = 0.0 if dynamics._errors is None else dynamics._errors.centre
            # Roots are taken in the dynamics' own order, so that all models see the same shocks.
            spread = np.sqrt(np.diag(dynamics._covariances.sum(0)))
            roots = tuple(square_root(part, spread) @ np.eye(size)[places] for part in dynamics._covariances)
        guide = None if pinned is None else _guide(roots, today, pinned)
        return cls(constant, persistence, centre, roots, guide, periods)

    @property
    def is_random(self) -> bool:
        return any(len(root) for root in self.roots)

    @property
    def n_errors(self) -> int:
        return 2 * len(self.constant) + 2

    def drifts(
        self,
        errors: Float[Array, " errors"],
        common: Float[Array, "periods common_rank"],
        group: Float[Array, "periods groups group_rank"],
    ) -> tuple[Float[Array, " columns"], Float[Array, "periods columns groups"]]:
        """Kernel: the persistence, and all that each period adds but for the obligors' own shocks."""
        size = len(self.constant)
        level, slope, log_sizes = jnp.split(errors, [size, 2 * size])
        persistence = slope + self.persistence
        drift: Any = (self.constant + level - slope * self.centre)[None] + jnp.exp(
            log_sizes[0]
        ) * common @ self.roots[0]

        def guided(before: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            drift, pinned, gain = period
            is_free = jnp.isnan(pinned)
            drift += jnp.where(is_free, 0.0, jnp.nan_to_num(pinned) - persistence * before - drift) @ gain
            return jnp.where(is_free, persistence * before + drift, pinned), drift

        if self.guide is not None:
            drift = jax.lax.scan(guided, self.guide.today, (drift, self.guide.pinned, self.guide.gain))[1]
        return persistence, (drift[:, None] + jnp.exp(log_sizes[1]) * group @ self.roots[1]).swapaxes(1, 2)

    def without_explosion(self, errors: Float[Array, " errors"]) -> Float[Array, " errors"]:
        """Kernel: the same, but that the persistence stays within ±1."""
        slopes = slice(len(self.constant), 2 * len(self.constant))
        return errors.at[slopes].set(jnp.clip(errors[slopes], -1 - self.persistence, 1 - self.persistence))


def errors_of(dynamics: Dynamics | None, columns: list[str]) -> Spread:
    """The distribution of a motion's `errors`."""
    size = len(columns)
    if dynamics is None or dynamics._errors is None:
        return Spread(np.zeros(2 * size + 2), np.zeros((0, 2 * size + 2)))
    places = np.array([columns.index(name) for name in dynamics.covariates])
    placing = np.eye(2 * size + 2)[[*places, *(size + places), -2, -1]]
    covariance = dynamics._errors.covariance
    return Spread(
        dynamics._errors.mean @ placing, square_root(covariance, np.sqrt(np.diag(covariance))) @ placing
    )


def _guide(roots: tuple[np.ndarray, ...], today: np.ndarray, pinned: Pinned) -> Guide | None:
    parts = np.stack([root.T @ root for root in roots])
    scale = np.sqrt(np.diag(parts.sum(0)))
    macro = (scale > 0) & (np.diag(parts[1] + parts[2]) == 0)
    given = macro & (pinned == pinned[..., :1]).all(2)
    if not given.any():
        return None
    return Guide(today[:, 0], pinned[..., 0], np.stack([_gain(parts[0], chosen, scale) for chosen in given]))


def _gain(
    covariance: np.ndarray, given: np.ndarray, scale: np.ndarray
) -> Float[np.ndarray, "columns columns"]:
    """The regression of all common shocks on the given ones."""
    gain, units = np.zeros_like(covariance), np.outer(scale[given], scale[given])
    gain[given] = np.linalg.pinv(covariance[np.ix_(given, given)] / units, 1e-10) / units @ covariance[given]
    return gain


def pinned_by(scenario: Scenario, columns: list[str], ahead: Panel, periods: int) -> Pinned:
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
    return pinned.swapaxes(1, 2)
