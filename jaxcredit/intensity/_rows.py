"""A panel as one model sees it: arrays that JAX can transform."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.data._panels._panel import Panel


class Rows(eqx.Module):
    """The rows of a panel as a pytree. Get them from `model.rows(panel)`.

    Every leaf has one entry for each row, so `jax.tree.map(lambda leaf: leaf[batch], rows)` is a minibatch. Every
    leaf is a float, so `jax.grad` takes the whole tree.

    Attributes:
        design: the model's `columns`.
        event: 1 if the row ends in the model's event, and otherwise 0.
        weight: what multiplies the row's log-likelihood. A row of weight 0 may be padding.
        exposure: the years for which the row was at risk. In discrete timing that is the whole period.
        period: the row's place among the panel's periods.
        group: the row's place among the panel's groups, or 0.
        log_baseline: the log of the baseline's rate on the day of the event, or 0.
        period_length: Δt, in years.
        n_periods: how many periods the panel has.
        n_groups: how many groups it has, or 1.
        most_rows: room for the rows of any one period.
        most_events: room for the events of any one period.
    """

    design: Float[Any, "*rows columns"]
    event: Float[Any, "*rows"]
    weight: Float[Any, "*rows"]
    exposure: Float[Any, "*rows"]
    period: Float[Any, "*rows"]
    group: Float[Any, "*rows"]
    log_baseline: Float[Any, "*rows"]
    period_length: float = eqx.field(static=True)
    n_periods: int = eqx.field(static=True)
    n_groups: int = eqx.field(static=True)
    most_rows: int = eqx.field(static=True)
    most_events: int = eqx.field(static=True)

    def replace(self, **fields: Any) -> "Rows":
        """Change some fields, as in `rows.replace(design=moved)`.

        Args:
            **fields: the new values, by name.

        Returns:
            A copy with those values.
        """
        return dataclasses.replace(self, **fields)

    def sum_by_period(self, values: Float[Any, "rows *rest"]) -> Float[Array, "periods *rest"]:
        """Add up values by period, each multiplied by its row's weight.

        Args:
            values: an array with the rows on its first axis.

        Returns:
            The sums, with the periods on the first axis.
        """
        weight = jnp.reshape(self.weight, (-1,) + (1,) * (values.ndim - 1))
        return jax.ops.segment_sum(weighted(weight, values), self.period.astype(int), self.n_periods)


def weighted(weight: Float[Any, "*#shape"], values: Float[Any, "*shape"]) -> Float[Array, "*shape"]:
    """The product, in which a weight of 0 also silences an infinite value."""
    return weight * jnp.where((weight == 0) & ~jnp.isfinite(values), 0.0, values)


def room(count: int) -> int:
    """One of two sizes in each doubling, so that similar panels share a compilation."""
    unit = 2 ** max(int(count - 1).bit_length() - 2, 4)
    return max(-(-int(count) // unit), 1) * unit


def plain_rows(panel: Panel, design: Float[np.ndarray, "rows columns"]) -> Rows:
    """Rows that are at risk for their whole period, and survive it."""
    view = panel.view
    count = len(panel)
    group, groups = (np.zeros(count), [None]) if view.group is None else view.categories(view.group)
    return Rows(
        design=design,
        event=np.zeros(count),
        weight=np.ones(count) if view.weight is None else view.weight,
        exposure=np.full(count, panel.period_length),
        period=view.position.astype(float),
        group=group.astype(float),
        log_baseline=np.zeros(count),
        period_length=panel.period_length,
        n_periods=len(view.bounds) - 1,
        n_groups=len(groups),
        most_rows=room(np.diff(view.bounds).max()),
        most_events=room(0),
    )


def with_events(rows: Rows, happened: np.ndarray) -> Rows:
    """With twice the room that the events need, so that a user can resample or redraw them."""
    most = int(np.bincount(rows.period.astype(int), happened).max())
    return rows.replace(event=happened.astype(float), most_events=2 ** (2 * most + 31).bit_length())


def by_period(rows: Rows) -> Rows:
    """Kernel: the rows on the axes (periods, most_rows), filled up with copies of weight 0.

    A period with more rows than there is room for gets weights of NaN.
    """
    period = jax.lax.stop_gradient(jnp.asarray(rows.period))
    order = jax.lax.cond(
        (jnp.diff(period) >= 0).all(),
        lambda: jnp.arange(len(period), dtype=int),
        lambda: jnp.argsort(period).astype(int),
    )
    counts = jnp.bincount(period.astype(int), length=rows.n_periods)[:, None]
    first = jnp.cumsum(counts, axis=0) - counts
    place = jnp.arange(min(rows.most_rows, len(period)))[None]
    chosen = order[jnp.minimum(first + jnp.where(place < counts, place, 0), len(period) - 1)]
    stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], rows)
    weight = jnp.where(counts > place.size, jnp.nan, stacked.weight * (place < counts))
    return stacked.replace(weight=weight, period=jnp.zeros_like(weight), n_periods=1)


def one_period(rows: Rows, start: int, stop: int) -> Rows:
    """The rows from `start` up to `stop`, as in `by_period` but in NumPy. There may be none."""
    place = start + np.arange(rows.most_rows)
    chosen = np.where(place < stop, place, min(start, len(rows.weight) - 1))
    own = jax.tree.map(lambda leaf: leaf[chosen], rows)
    return own.replace(weight=own.weight * (place < stop), period=np.zeros(len(place)), n_periods=1)


def each_period(rows: Rows, bounds: Int[np.ndarray, " periods+1"]) -> Iterator[tuple[slice, Rows]]:
    """Where each period's rows lie, and those rows."""
    for start, stop in itertools.pairwise(bounds):
        yield slice(start, stop), one_period(rows, start, stop)


def rows_ahead(
    design: Float[Array, "rows columns"], group: Int[Any, " rows"], n_groups: int, period_length: float
) -> Rows:
    """Kernel: one period's rows, of which only the covariates are known."""
    zeros = jnp.zeros(len(design))
    return Rows(
        design=design,
        event=zeros,
        weight=zeros + 1,
        exposure=zeros + period_length,
        period=zeros,
        group=zeros + group,
        log_baseline=zeros,
        period_length=period_length,
        n_periods=1,
        n_groups=n_groups,
        most_rows=len(design),
        most_events=0,
    )
