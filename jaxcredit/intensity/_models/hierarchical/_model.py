"""Duan's hierarchical intensity model."""

from collections.abc import Callable
from typing import Any, Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._arguments import NOT_NEGATIVE, within
from jaxcredit._core._errors import InputError, require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import require_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import (
    Covariates,
    Spline,
    Term,
    Terms,
    coefficient_names,
    sources_of,
    terms_of,
)
from jaxcredit.intensity._applied import Applied
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._model import Ability, DefaultModel, State
from jaxcredit.intensity._models.hierarchical._bootstrap import bootstrap_ratios
from jaxcredit.intensity._models.hierarchical._cells import Blocks, ShockCells, block_slices
from jaxcredit.intensity._models.hierarchical._fit import estimate
from jaxcredit.intensity._models.hierarchical._mixture import (
    COMMON,
    GROUP,
    INDIVIDUAL,
    SHOCKS,
)
from jaxcredit.intensity._models.hierarchical._quick import QuickShocks
from jaxcredit.intensity._models.hierarchical._risks import (
    Risks,
    host_risks,
    mean_by,
    mixture_of_rows,
    period_hazard,
    risks,
)
from jaxcredit.intensity._models.hierarchical._search import Search, entrants
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._parameters import predictor_by_row
from jaxcredit.intensity._prediction import Prediction
from jaxcredit.intensity._rows import Rows
from jaxcredit.portfolio._layers import ShockLayer
from jaxcredit.portfolio._pairs import Pair


class Shock(eqx.Module):
    """A layer of a `HierarchicalIntensity`: shocks, each of which can default many obligors at once.

    Args:
        arrival: covariates of the rate at which shocks come. They must be the same for all whom it strikes.
        impact: covariates of an obligor's probability of defaulting in a shock, through a logit.
    """

    arrival: tuple[Any, ...] = eqx.field(static=True)
    impact: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, arrival: Covariates = (), impact: Covariates = ()) -> None:
        self.arrival, self.impact = (
            tuple(term.covariate if isinstance(term, Term) else term for term in terms_of(part))
            for part in (arrival, impact)
        )


class HierarchicalIntensity(DefaultModel):
    """Obligors default on their own, in a shock to their group, or in a shock common to all.

    Timing is discrete, with at most one shock of each kind in a period. Any layer may be None.

    Args:
        individual: covariates of an obligor's own intensity.
        common: the layer of shocks to all obligors.
        group: the layer of shocks to each group. It needs a panel with a group column.
        link: "softplus", as in Duan's paper, or "exp": from predictors to the own intensity and to the arrival
            rates.
        ridge: as in `Intensity`, on the slopes of every layer.
        starts: how many starting points the search tries.
        min_gain: the log-likelihood that each parameter of a shock must add for the fit to keep it. The default is
            Akaike's criterion, and 0 is plain maximum likelihood.
        offset: a column that adds to the individual layer's predictor with a coefficient of 1.

    Examples:
        >>> jc.HierarchicalIntensity(["dtd"], common=jc.Shock(arrival=[], impact=["dtd"])).names
        ['individual.intercept', 'individual.dtd', 'common.arrival.intercept', 'common.impact.intercept',
         'common.impact.dtd']
    """

    link: Link = eqx.field(static=True, default="softplus")
    starts: int = eqx.field(static=True, default=6)
    min_gain: float = eqx.field(static=True, default=1.0)

    def __init__(
        self,
        individual: Covariates | None = (),
        common: Shock | None = None,
        group: Shock | None = None,
        link: Link = "softplus",
        *,
        ridge: float = 0.0,
        starts: int = 6,
        min_gain: float = 1.0,
        offset: str | None = None,
    ) -> None:
        require_choice("link", link, get_args(Link))
        require_count("starts", starts)
        require_within("starts", starts)
        if offset is not None and individual is None:
            raise InputError("An offset belongs to the individual layer, which this model lacks.")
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
        super().__init__(offset=offset, ridge=ridge)
        self._encoding = tuple((block, terms_of(covariates)) for block, covariates in blocks.items())
        self.link = link
        self.starts = starts
        self.min_gain = float(within("min_gain", min_gain, NOT_NEGATIVE))
        splines = [term.label for term in self._features if isinstance(term, Spline)]
        if len(set(splines)) < len(splines):
            raise InputError("The splines in one covariate must have the same df and knots in every layer.")

    @property
    def names(self) -> list[str]:
        """The parameters' names, each led by its block, such as `common.impact.dtd`."""
        return [f"{block}.{name}" for block, terms in self._encoding for name in coefficient_names(terms)]

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: the probability of default within one period, from all layers (Duan's eq. 22).

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: the length of the period, in years.

        Returns:
            Each row's probability.
        """
        return -jnp.expm1(-period_hazard(*self._rates(design), horizon))

    def layers(
        self,
        design: Float[ArrayLike, "rows columns"],
        horizon: Float[ArrayLike, ""],
        group: Int[ArrayLike, " rows"] | None = None,
        n_groups: int | None = None,
    ) -> tuple[Float[Array, " rows"], ShockLayer | None, ShockLayer | None]:
        """Kernel: one period's rows, as the kernels of `jaxcredit.portfolio` take them.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: the length of the period, in years.
            group: each row's group, counted from 0. A model with a group layer needs it.
            n_groups: how many groups there are. It is needed only when `group` is traced.

        Returns:
            Each row's own PD, the common layer and the group layer. A layer that the model lacks is None.
        """
        own, shocks = self._rates(design)
        common = grouped = None
        if COMMON in shocks:
            rate, impact = shocks[COMMON]
            common = ShockLayer(-jnp.expm1(-rate.mean() * horizon), impact)
        if GROUP in shocks:
            if group is None:
                raise InputError("The model has a group layer, so it needs each row's group.")
            n_groups = int(np.max(group)) + 1 if n_groups is None else n_groups
            rate, impact = shocks[GROUP]
            grouped = ShockLayer(-jnp.expm1(-mean_by(group, rate, n_groups) * horizon), impact, group)
        return -jnp.expm1(-own * horizon), common, grouped

    def period_log_likelihood(self, state: State, rows: Rows) -> tuple[Float[Array, ""], State]:
        """Kernel: the log-likelihood of one period, mixed over which shocks struck.

        Args:
            state: None, since periods do not depend on each other.
            rows: one period's rows.

        Returns:
            The log-likelihood, and the state as it was.
        """
        return self._period_terms(rows).sum(), state

    def prediction(self, state: State, rows: Rows) -> Prediction:
        """Kernel: what to expect of one period's rows.

        Args:
            state: None, since periods do not depend on each other.
            rows: one period's rows.

        Returns:
            One case, with the model's layers of shocks.
        """
        pds, *layers = self.layers(rows.design, rows.period_length, rows.group.astype(int), rows.n_groups)
        common, group = (
            layer
            and ShockLayer(jnp.asarray(layer.probability)[None], jnp.asarray(layer.impact)[None], layer.group)
            for layer in layers
        )
        return Prediction(pds[None], common=common, group=group)

    def null(self) -> Intensity | None:
        """The model without its shocks, for `bootstrap_likelihood_ratio`.

        Returns:
            The standard model with this one's individual layer. None if there is no such layer, or no shock.
        """
        return None if "bootstrap" in self.refusals else self._individual_model()

    @property
    def description(self) -> str:
        """The model in a line, for summaries."""
        kind = f"Hierarchical intensity ({' + '.join(self._layers)})"
        return ", ".join([kind, f"{self.link} link", *self._options_in_words])

    @property
    def refusals(self) -> dict[Ability, str]:
        """What the model cannot do, each with the reason, such as time rescaling and the χ² likelihood ratio."""
        found = super().refusals
        found["likelihood ratio"] = (
            "the ratio is not χ² for a hierarchical model, so use bootstrap_likelihood_ratio"
        )
        found["time rescaling"] = (
            "a shock defaults several obligors at once, so they are not conditionally independent"
        )
        if not (INDIVIDUAL in self._blocks and self._shock_layers):
            found["bootstrap"] = "it needs a hierarchical model with an individual layer and a shock"
        return found

    def pair(
        self,
        design: Float[ArrayLike, "*batch 2 columns"],
        period_length: Float[ArrayLike, ""],
        *,
        same_group: bool = False,
        exit_rates: Float[ArrayLike, "*batch 2"] | None = None,
    ) -> Pair:
        """Kernel: two rows of one period as a `Pair`, for double default and default correlation.

        A period has at most one shock of each kind, so the pair's shocks come at the yearly rate that this model
        expects of them: P(shock) / `period_length`. That tends to the arrival rate in short periods.

        Args:
            design: two rows from `design(panel)`. Leading axes hold more pairs.
            period_length: that of the panel that was fitted, in years.
            same_group: whether the two share their group's shocks.
            exit_rates: the yearly rate at which each leaves for another reason. By default 0.

        Returns:
            The pair, whose `outcomes` give the probabilities at any horizon.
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
    def _features(self) -> Terms:
        return tuple(dict.fromkeys(term for _, terms in self._encoding for term in terms))

    @property
    def _linear_blocks(self) -> list[tuple[slice, Terms]]:
        return [(part, self._blocks[block]) for block, part in block_slices(self._blocks).items()]

    @property
    def _ties_obligors(self) -> bool:
        return bool(self._shock_layers)

    @property
    def _shock_layers(self) -> dict[str, list[str]]:
        return {
            layer: [term.covariate for term in sources_of(self._blocks[f"{layer}.arrival"])]
            for layer in self._search.shocks
        }

    @property
    def _search(self) -> Search:
        return Search(self._blocks, self.link, self.ridge, self.starts, self.min_gain)

    def _with_terms(self, change: Callable[[Terms], Terms]) -> Self:
        return self._replace(_encoding=tuple((block, change(terms)) for block, terms in self._encoding))

    def _require_usable(self, panel: Panel) -> None:
        ShockCells.of(self._blocks, panel)

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(self._search, panel, windows, settings, offset=self.offset)

    def _window_bytes(self, panel: Panel, span: int) -> int:
        groups = (
            panel.view.covariates[panel.view.group].nunique()
            if GROUP in self._layers and panel.view.group
            else 1
        )
        defaults = 2 * np.count_nonzero(panel.view.event == DEFAULTED) * min(span / len(panel.periods), 0.5)
        states = 2 ** len(self._search.shocks)
        by_cell = sum((len(coefficient_names(terms)) + 2) ** 2 for terms in self._blocks.values())
        per_start = 8 * (
            2 * span * groups * by_cell + 4 * states * len(self.names) * (span * groups + defaults)
        )
        return int(per_start * len(entrants(len(self._search.shocks), self.starts)))

    def _bootstrap_ratios(
        self, panel: Panel, null_fit: Any, replications: int, seed: int
    ) -> Float[np.ndarray, " replications+1"]:
        model = self._fitted_to(panel)
        probability = null_fit.predict(panel)["pd"].to_numpy()
        cost = model._window_bytes(panel, len(panel.periods))
        return bootstrap_ratios(model._search, self.offset, panel, probability, replications, seed, cost)

    def _individual_model(self) -> Intensity:
        return Intensity(self._blocks[INDIVIDUAL], self.link, ridge=self.ridge, offset=self.offset)

    def _quick_estimator(self, fit: Any, panel: Panel) -> QuickShocks:
        return QuickShocks(fit, panel)

    def _predictors(self, design: Float[ArrayLike, "*rows columns"]) -> dict[str, Array]:
        require_float64()
        places = {name: place for place, name in enumerate(self.columns)}
        found = {}
        for block, part in block_slices(self._blocks).items():
            columns = np.array([places[name] for name in coefficient_names(self._blocks[block])])
            predictor = jnp.asarray(design)[..., columns] @ self._coefficients[part]
            found[block] = self._plus_offset(predictor, design) if block == INDIVIDUAL else predictor
        return found

    def _row_predictors(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> dict[str, Float[np.ndarray, " rows"]]:
        return {
            block: predictor_by_row(
                self._blocks[block],
                panel,
                params[:, part],
                which,
                self.offset if block == INDIVIDUAL else None,
            )
            for block, part in block_slices(self._blocks).items()
        }

    def _rates(self, design: Float[ArrayLike, "*rows columns"]) -> Risks:
        return risks(self.link, self._predictors(design))

    def _period_terms(self, rows: Rows) -> Float[Array, " periods"]:
        return mixture_of_rows(self.link, self._predictors(rows.design), rows)[0].log_likelihood

    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        rates = host_risks(self.link, self._row_predictors(panel, params, which))
        return period_hazard(*rates, panel.period_length) / panel.period_length

    def _shock_probabilities(self, applied: Applied, prior: bool) -> pd.DataFrame:
        panel = applied.panel
        cells = ShockCells.of(self._blocks, panel)
        if not cells.leaders:
            return super()._shock_probabilities(applied, prior)
        predictors = self._row_predictors(panel, applied.params, applied.which)
        mixture, arrivals = mixture_of_rows(self.link, predictors, self.rows(panel))
        priors = {layer: np.exp(np.asarray(logs)[..., 1]) for layer, logs in arrivals.items()}
        found = priors if prior else mixture.posterior
        names = {COMMON: [COMMON], GROUP: [f"{GROUP}[{name}]" for name in cells.groups]}
        frames = [
            pd.DataFrame(
                np.where(leaders < 0, np.nan, found[layer]), index=panel.periods, columns=names[layer]
            )
            for layer, leaders in cells.leaders.items()
        ]
        return pd.concat(frames, axis=1)

    def _draw_all(
        self, panel: Panel, random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        years = panel.period_length
        units = {COMMON: panel.view.position, GROUP: ShockCells.of(self._blocks, panel).cell}
        only_set = np.asarray(self._coefficients)[None], np.zeros(len(panel), int)
        own, shocks = host_risks(self.link, self._row_predictors(panel, *only_set))
        defaulted = random.exponential(size=len(panel)) < own * years
        for layer, (rate, impact) in shocks.items():
            struck = random.exponential(size=units[layer].max() + 1)[units[layer]] < rate * years
            defaulted |= struck & (random.random(len(panel)) < impact)
        return defaulted, period_hazard(own, shocks, years) / years
