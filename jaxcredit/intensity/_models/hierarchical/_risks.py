"""The hierarchical model row by row, without tiles, so that it can be differentiated to any order."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special

from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit.intensity._engine import _links
from jaxcredit.intensity._engine._links import Link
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
from jaxcredit.intensity._rows import Rows, weighted


class Risks(NamedTuple):
    """Each row's own yearly rate and, by layer, each shock's yearly rate and its impact on the row."""

    own: Float[Any, "*rows"]
    shocks: dict[str, tuple[Float[Any, "*rows"], Float[Any, "*rows"]]]


@functools.partial(jax.jit, static_argnums=0)
def risks(link: Link, predictors: Mapping[str, Array]) -> Risks:
    return _risks(functools.partial(_links.intensity, link), jax.nn.sigmoid, predictors)


def host_risks(link: Link, predictors: Mapping[str, np.ndarray]) -> Risks:
    """`risks` in NumPy, for one pass over a panel's rows."""
    return _risks(functools.partial(_links.host_intensity, link), special.expit, predictors)


def _risks(rate: Callable[[Any], Any], chance: Callable[[Any], Any], predictors: Mapping[str, Any]) -> Risks:
    own = rate(predictors[INDIVIDUAL]) if INDIVIDUAL in predictors else 0 * next(iter(predictors.values()))
    shocks = {
        layer: (rate(predictors[f"{layer}.arrival"]), chance(predictors[f"{layer}.impact"]))
        for layer in SHOCKS
        if f"{layer}.arrival" in predictors
    }
    return Risks(own, shocks)


def period_hazard(
    own: Float[Any, "*rows"], shocks: Mapping[str, tuple[Any, Any]], years: Float[ArrayLike, ""]
) -> Float[Any, "*rows"]:
    """−log of the probability of surviving one period, in NumPy or JAX."""
    xp = own.__array_namespace__()
    with np.errstate(divide="ignore", invalid="ignore"):
        return sum(
            (-xp.log1p(xp.expm1(-rate * years) * impact) for rate, impact in shocks.values()), own * years
        )


def mean_by(
    unit: Int[ArrayLike, " rows"], values: Float[Array, " rows"], units: int
) -> Float[Array, " units"]:
    """The mean in each unit, or 0 in one without rows."""
    total, count = (jax.ops.segment_sum(part, unit, units) for part in (values, jnp.ones_like(values)))
    return total / jnp.maximum(count, 1)


@light_jit(QUICK_TO_COMPILE, static_argnums=0)
def mixture_of_rows(
    link: Link, predictors: Mapping[str, Float[Array, " rows"]], rows: Rows
) -> tuple[Mixture, dict[str, Float[Array, "periods groups 2"]]]:
    """Each period's mixture over its shocks, and their log probabilities of not arriving and of arriving."""
    period, years = rows.period.astype(int), rows.period_length
    groups = rows.n_groups if f"{GROUP}.arrival" in predictors else 1
    cell = period * groups + rows.group.astype(int) if groups > 1 else period
    hazard = by_state(hazards(link, predictors, years))
    terms = jnp.where(rows.event[:, None, None] > 0, log_default(hazard), -hazard)
    cells = jax.ops.segment_sum(weighted(rows.weight[:, None, None], terms), cell, rows.n_periods * groups)
    arrivals = {}
    for layer, unit, width in ((COMMON, period, 1), (GROUP, cell, groups)):
        if (block := f"{layer}.arrival") in predictors:
            shared = mean_by(unit, predictors[block], rows.n_periods * width)
            arrivals[layer] = log_arrival(link, shared.reshape(-1, width), years)
    return Mixture.of(cells.reshape(-1, groups, *terms.shape[1:]), arrivals), arrivals
