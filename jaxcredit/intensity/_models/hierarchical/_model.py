"""Duan's hierarchical intensity model."""

import functools
from collections.abc import Iterable, Mapping
from typing import Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._errors import InputError, require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import require_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import Term, Terms, coefficient_names, plain_terms
from jaxcredit.data._panels._events import DEFAULTED, Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine import _links
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._model import DefaultModel, Risks, require_ridge
from jaxcredit.intensity._models.hierarchical._cells import Blocks, ShockCells, block_slices
from jaxcredit.intensity._models.hierarchical._fit import estimate
from jaxcredit.intensity._models.hierarchical._mixture import (
    COMMON,
    GROUP,
    INDIVIDUAL,
    SHOCKS,
    Mixture,
    by_state,
    hazards,
    log_arrival,
    log_default,
)
from jaxcredit.intensity._models.hierarchical._search import Search, entrants
from jaxcredit.intensity._models.standard._model import linear_predictor
from jaxcredit.portfolio._pairs import Pair


class Shock(eqx.Module):
    """A layer of shocks, each of which can default many obligors at once.

    Args:
        arrival: covariates of the rate at which shocks come. They must be the same for all whom it strikes.
        impact: covariates of an obligor's probability of defaulting in a shock, through a logit.
    """

    arrival: tuple[str, ...] = eqx.field(static=True)
    impact: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, arrival: Iterable[str] = (), impact: Iterable[str] = ()) -> None:
        self.arrival, self.impact = (
            tuple(term.covariate for term in plain_terms(part)) for part in (arrival, impact)
        )


class HierarchicalIntensity(DefaultModel):
    """Obligors default on their own, in a shock to their group, or in a shock common to all.

    Timing is discrete, with at most one shock of each kind in a period. Any layer may be None.

    Args:
        individual: covariates of an obligor's own intensity.
        link: from predictors to the own intensity and to the arrival rates.
        ridge: as in `Intensity`, on the slopes of every layer.
        starts: how many starting points the search tries.
        min_gain: the log-likelihood that each parameter of a shock must add for the fit to keep it. The
            default is Akaike's criterion, and 0 is plain maximum likelihood.
    """

    coefficients: Float[ArrayLike, " params"] | None
    link: Link = eqx.field(static=True)
    event: Event = eqx.field(static=True)
    ridge: float = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    min_gain: float = eqx.field(static=True)
    _encoding: tuple[tuple[str, Terms], ...] = eqx.field(static=True)

    def __init__(
        self,
        individual: Iterable[str] | None = (),
        common: Shock | None = None,
        group: Shock | None = None,
        link: Link = "softplus",
        *,
        ridge: float = 0.0,
        starts: int = 6,
        min_gain: float = 1.0,
    ) -> None:
        require_choice("link", link, get_args(Link))
        require_count("starts", starts)
        require_within("starts", starts)
        require_ridge(ridge)
        if not 0 <= min_gain < np.inf:
            raise InputError(f"min_gain must be 0 or more, not {min_gain!r}.")
        blocks = {} if individual is None else {INDIVIDUAL: individual}
        for layer, shock in zip(SHOCKS, (common, group), strict=True):
            if not isinstance(shock, Shock | None):
                raise InputError(
                    f"{layer} must be a Shock(arrival=[...], impact=[...]) or None, not {shock!r}."
                )
            if shock is not None:
                blocks |= {f"{layer}.arrival": shock.arrival, f"{layer}.impact": shock.impact}
        if not blocks:
            raise InputError("A hierarchical model needs at least one layer.")
        self._encoding = tuple((block, plain_terms(covariates)) for block, covariates in blocks.items())
        self.coefficients, self.link, self.event = None, link, "default"
        self.ridge, self.starts, self.min_gain = float(ridge), starts, float(min_gain)

    @property
    def names(self) -> list[str]:
        return [f"{block}.{name}" for block, terms in self._encoding for name in coefficient_names(terms)]

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: each row's probability of default within one period of `horizon` years (eq. 22)."""
        return -jnp.expm1(-_period_hazard(*self._rates(design), horizon))

    def pair(
        self,
        design: Float[ArrayLike, "*batch 2 columns"],
        period_length: Float[ArrayLike, ""],
        *,
        same_group: bool = False,
        exit_rates: Float[ArrayLike, "*batch 2"] | None = None,
    ) -> Pair:
        """Kernel: two rows of one period as a `Pair`, for double default and default correlation.

        A period has at most one shock of each kind, so the pair's shocks come at the yearly rate that this
        model expects of them: P(shock) / `period_length`. That tends to the arrival rate in short periods.
        """
        own, shocks = self._rates(design)
        shocks = {
            layer: (-jnp.expm1(-rate * period_length) / period_length, impact)
            for layer, (rate, impact) in shocks.items()
        }
        (common_rate, common), (group_rates, group) = (
            shocks.get(layer, (0 * own, 0 * own)) for layer in SHOCKS
        )
        return Pair(
            own,
            common_rate=common_rate[..., 0],
            common_impacts=common,
            group_rates=group_rates,
            group_impacts=group,
            same_group=same_group,
            exit_rates=0 * own if exit_rates is None else exit_rates,
        )

    @property
    def _blocks(self) -> Blocks:
        return dict(self._encoding)

    @property
    def _layers(self) -> list[str]:
        return list(dict.fromkeys(block.partition(".")[0] for block in self._blocks))

    @property
    def _description(self) -> str:
        ridge = f", ridge {self.ridge:g}" if self.ridge else ""
        return f"Hierarchical intensity ({' + '.join(self._layers)}), {self.link} link{ridge}"

    @property
    def _terms(self) -> Terms:
        return tuple(dict.fromkeys(term for _, terms in self._encoding for term in terms))

    @property
    def _search(self) -> Search:
        return Search(self._blocks, self.link, self.ridge, self.starts, self.min_gain)

    def _with_terms(self, terms: Mapping[str, Term]) -> Self:
        encoding = tuple(
            (block, tuple(terms[term.covariate] for term in old)) for block, old in self._encoding
        )
        return self._replace(coefficients=None, _encoding=encoding)

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(self._search, panel, windows, settings)

    def _window_bytes(self, panel: Panel, span: int) -> int:
        groups = (
            panel.view.covariates[panel.view.group].nunique()
            if GROUP in self._layers and panel.view.group
            else 1
        )
        defaults = 2 * panel.n_defaults * min(span / len(panel.periods), 0.5)
        states = 2 ** len(self._search.shocks)
        by_cell = sum((len(coefficient_names(terms)) + 2) ** 2 for terms in self._blocks.values())
        per_start = 8 * (
            2 * span * groups * by_cell + 4 * states * len(self.names) * (span * groups + defaults)
        )
        return int(per_start * len(entrants(len(self._search.shocks), self.starts)))

    def _predictors(self, design: Float[ArrayLike, "*rows columns"]) -> dict[str, Array]:
        require_float64()
        places = {name: place for place, name in enumerate(self.columns)}
        return {
            block: jnp.asarray(design)[
                ..., np.array([places[name] for name in coefficient_names(self._blocks[block])])
            ]
            @ self._coefficients[part]
            for block, part in block_slices(self._blocks).items()
        }

    def _row_predictors(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        slices = block_slices(self._blocks)
        return {
            block: linear_predictor(terms, panel, params[:, slices[block]], which)
            for block, terms in self._encoding
        }

    def _rates(self, design: Float[ArrayLike, "*rows columns"]) -> Risks:
        return _risks(self.link, self._predictors(design))

    def _row_rates(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Risks:
        ShockCells.of(self._blocks, panel)
        return jax.device_get(_risks(self.link, self._row_predictors(panel, params, which)))

    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        risks = _risks(self.link, self._row_predictors(panel, params, which))
        return np.asarray(_period_hazard(*risks, panel.period_length)) / panel.period_length

    def _mixture(
        self,
        panel: Panel,
        cells: ShockCells,
        predictors: Mapping[str, ArrayLike],
        weights: ArrayLike | None = None,
    ) -> tuple[Mixture, dict[str, Array]]:
        shape = len(panel.view.bounds) - 1, len(cells.groups)
        weights = np.ones(len(panel)) if weights is None else weights
        rows = panel.view.event == DEFAULTED, cells.cell, weights
        return _mixture_of_rows(self.link, shape, predictors, *rows, cells.leaders, panel.period_length)

    def _log_likelihood(
        self, panel: Panel, weights: Float[ArrayLike, " rows"] | None = None
    ) -> Float[Array, ""]:
        cells = ShockCells.of(self._blocks, panel)
        return self._mixture(panel, cells, self._predictors(self.design(panel)), weights)[
            0
        ].log_likelihood.sum()

    def _shock_probabilities(
        self,
        panel: Panel,
        params: Float[np.ndarray, "sets params"],
        which: Int[np.ndarray, " rows"],
        prior: bool,
    ) -> pd.DataFrame:
        cells = ShockCells.of(self._blocks, panel)
        if not cells.leaders:
            return super()._shock_probabilities(panel, params, which, prior)
        mixture, arrivals = self._mixture(panel, cells, self._row_predictors(panel, params, which))
        found = (
            {layer: np.exp(np.asarray(logs)[..., 1]) for layer, logs in arrivals.items()}
            if prior
            else mixture.posterior
        )
        names = {COMMON: [COMMON], GROUP: [f"{GROUP}[{name}]" for name in cells.groups]}
        frames = [
            pd.DataFrame(
                np.where(leaders < 0, np.nan, found[layer]), index=panel.periods, columns=names[layer]
            )
            for layer, leaders in cells.leaders.items()
        ]
        return pd.concat(frames, axis=1)

    def _draw(self, panel: Panel, random: np.random.Generator) -> Bool[np.ndarray, " rows"]:
        units = {COMMON: panel.view.position, GROUP: ShockCells.of(self._blocks, panel).cell}
        own, shocks = self._row_rates(panel, self._coefficients[None], np.zeros(len(panel), int))
        defaulted = random.exponential(size=len(panel)) < np.asarray(own) * panel.period_length
        for layer, (rate, impact) in shocks.items():
            struck = (
                random.exponential(size=units[layer].max() + 1)[units[layer]]
                < np.asarray(rate) * panel.period_length
            )
            defaulted |= struck & (random.random(len(panel)) < np.asarray(impact))
        return defaulted


@functools.partial(jax.jit, static_argnums=0)
def _risks(link: Link, predictors: Mapping[str, Array]) -> Risks:
    own = (
        _links.intensity(link, predictors[INDIVIDUAL])
        if INDIVIDUAL in predictors
        else 0 * next(iter(predictors.values()))
    )
    shocks = {
        layer: (
            _links.intensity(link, predictors[f"{layer}.arrival"]),
            jax.nn.sigmoid(predictors[f"{layer}.impact"]),
        )
        for layer in SHOCKS
        if f"{layer}.arrival" in predictors
    }
    return Risks(own, shocks)


@jax.jit
def _period_hazard(
    own: Array, shocks: Mapping[str, tuple[Array, Array]], years: Float[ArrayLike, ""]
) -> Array:
    """−log of the probability of surviving one period."""
    return sum(
        (-jnp.log1p(jnp.expm1(-rate * years) * impact) for rate, impact in shocks.values()), own * years
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mixture_of_rows(
    link: Link,
    shape: tuple[int, int],
    predictors: Mapping[str, Float[Array, " rows"]],
    defaulted: Bool[Array, " rows"],
    cell: Int[Array, " rows"],
    weights: Float[Array, " rows"],
    leaders: Mapping[str, Int[Array, "periods groups"]],
    years: Float[Array, ""],
) -> tuple[Mixture, dict[str, Array]]:
    hazard = by_state(hazards(link, predictors, years))
    rows = weights[:, None, None] * jnp.where(defaulted[:, None, None], log_default(hazard), -hazard)
    cells = jax.ops.segment_sum(rows, cell, shape[0] * shape[1]).reshape(*shape, *rows.shape[1:])
    arrivals = {
        layer: log_arrival(link, jnp.where(row < 0, 0.0, predictors[f"{layer}.arrival"][row]), years)
        for layer, row in leaders.items()
    }
    return Mixture.of(cells, arrivals), arrivals
