"""The reverse stress test: the least unusual move in the macro covariates that brings a figure to a target."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import EstimationError, InputError, counted, listing, suggest
from jaxcredit._core._progress import working
from jaxcredit._core._text import Table, html_of, numbers_of
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import plain_terms
from jaxcredit.data._reading._tables import is_frame, square_frame
from jaxcredit.optim._covariance import inverse_information
from jaxcredit.optim._newton import newton
from jaxcredit.risk._dynamics import is_macro
from jaxcredit.risk._engines import Paths
from jaxcredit.risk._lattices import lattice_for
from jaxcredit.risk._levers import Levers
from jaxcredit.risk._loss_measures import ExpectedShortfall
from jaxcredit.risk._measures import Measure
from jaxcredit.risk._valuation import Valuation

# The weight of the penalty for missing the target, relative to the move's own length. Each round of the method of
# multipliers cuts the miss by about this factor.
_STIFFNESS = 1e3
_ROUNDS, _STEPS = 8, 12
_SETTLED, _ON_TARGET = 1e-3, 1e-6
# The search gives up on a move of more standard deviations than this, which is no plausible scenario.
_ABSURD = 100.0


@dataclass(frozen=True, eq=False)
class Stress:
    """The result of a reverse stress test.

    Attributes:
        moves: for each covariate, its `last` value, the `move`, and the move in its own standard deviations
            (`std_devs`).
        baseline: the figure without the move.
        value: the figure with it.
        distance: the move's Mahalanobis length, in standard deviations.
        largest_seen: the greatest such distance among the panel's own moves.
    """

    moves: pd.DataFrame
    baseline: float
    value: float
    distance: float
    largest_seen: float

    def _repr_html_(self) -> str:
        figures = numbers_of(self, "baseline", "value", "distance", "largest_seen")
        return html_of("Reverse stress test", figures, Table(self.moves))


class Point(NamedTuple):
    """A move in standard units, the log of the figure over its target, and the gradient of that."""

    move: Float[np.ndarray, " covariates"]
    miss: float
    slope: Float[np.ndarray, " covariates"]


def reverse_stress(
    valuation: Valuation,
    panel: Panel,
    measure: Measure,
    target: float,
    covariates: Sequence[str] | None,
    covariance: pd.DataFrame | None,
) -> Stress:
    engine, levers = valuation.sample.engine, valuation.sample.levers
    assert isinstance(engine, Paths)
    history = _macro_history(engine, panel, covariates)
    periods = engine.projection.motion.periods
    # The move is held over the whole horizon. So it is compared with past moves of the same shape: the mean over a
    # horizon, less the value just before it.
    changes = (history.rolling(periods).mean() - history.shift(periods)).dropna()
    root = _root(changes, covariance, periods, panel)
    baseline, _, _, plan = valuation.estimate(measure)
    if not (0 < target < (1 if measure._range == "probability" else np.inf)):
        raise InputError(f"The target {target!r} is not a value that the {measure} can take.")
    if baseline <= 0:
        raise InputError(f"The {measure} is {baseline:g} before any stress, and the search needs it above 0.")
    if (
        isinstance(measure, ExpectedShortfall)
        and plan.lattice is not None
        and 1.5 * target > plan.lattice.end
    ):
        plan = plan._replace(lattice=lattice_for(valuation.sample.losses, 1.5 * target, valuation.points))
    # From a move in standard units to a shift of the engine's columns.
    loadings = np.zeros((len(engine.projection.columns), len(root)))
    loadings[[engine.projection.columns.index(name) for name in history.columns]] = root

    def moved(move: np.ndarray) -> Levers:
        return levers._replace(shift=levers.shift + loadings @ move)

    def evaluate(move: np.ndarray, anchor: Levers) -> Point:
        found = valuation.at(moved(move), anchor).gradient(measure, plan)
        value = found.value if found.value > 0 else np.nan
        return Point(move, np.log(value / target), found.levers.shift @ loadings / value)

    move = np.zeros(len(root))
    miss = np.log(baseline / target)
    with working("Reverse stress test"):
        # Shocks drawn for calm times say little about a stress, so they are drawn again at the first answer.
        for _ in range(2 if _moves_drawn_shocks(engine, history.columns) else 1):
            at = functools.partial(evaluate, anchor=moved(move))
            move, miss, _ = _nearest(at, move)
            if not abs(miss) < _ON_TARGET:
                raise EstimationError(
                    f"No move in {listing(history.columns)} was found that takes the {measure} from "
                    f"{baseline:.4g} to {target:.4g}. The search ended at {target * np.exp(miss):.4g}. Choose a "
                    "nearer target, or more covariates."
                )
    shift = root @ move
    moves = {"last": history.iloc[-1], "move": shift, "std_devs": shift / np.linalg.norm(root, axis=1)}
    seen = np.linalg.norm(np.linalg.solve(root, changes.to_numpy().T), axis=0).max(initial=0)
    table = pd.DataFrame(moves).rename_axis("covariate")
    return Stress(table, baseline, float(target * np.exp(miss)), float(np.linalg.norm(move)), float(seen))


def _moves_drawn_shocks(engine: Paths, covariates: Sequence[str]) -> bool:
    layers = engine.projection.model._shock_layers if engine.projection.draws_shocks else {}
    return any(name in covariates for arrival in layers.values() for name in arrival)


def _macro_history(engine: Paths, panel: Panel, covariates: Sequence[str] | None) -> pd.DataFrame:
    model, exits = engine.projection.model, engine.projection.exits
    terms = model._terms + (() if exits is None else exits._terms)
    numeric = {
        term.covariate: panel.view.numbers(term.covariate) for term in terms if term.categories is None
    }
    macro = [name for name, values in numeric.items() if is_macro(values, panel)]
    if not macro:
        raise InputError(
            "A reverse stress test moves macro covariates, which all obligors share. The model has none."
        )
    names = macro if covariates is None else [term.covariate for term in plain_terms(covariates)]
    for name in names or [""]:
        if name not in macro:
            raise InputError(f"{name!r} is not a macro covariate of the model. {suggest(name, macro)}")
    first = panel.view.bounds[:-1]
    occupied = np.diff(panel.view.bounds) > 0
    return pd.DataFrame({name: np.where(occupied, numeric[name][first], np.nan) for name in names})


def _root(
    changes: pd.DataFrame, covariance: Any, periods: int, panel: Panel
) -> Float[np.ndarray, "covariates covariates"]:
    names = list(changes.columns)
    if covariance is None:
        if len(changes) < len(names) + 2:
            raise InputError(
                f"The panel has only {counted(len(changes), 'move')} over {counted(periods, panel.frequency)}, "
                "too few to say which are plausible. Shorten the horizon, or give a covariance."
            )
        covariance = changes.cov()
    elif is_frame(covariance):
        covariance = square_frame(covariance)
    if not isinstance(covariance, pd.DataFrame) or not set(names) <= set(covariance.index) & set(
        covariance.columns
    ):
        raise InputError(
            f"covariance must be a DataFrame with a row and a column for each of {listing(names)}."
        )
    matrix = covariance.loc[names, names].to_numpy(float)
    if not np.allclose(matrix, matrix.T) or np.isnan(inverse_information(matrix)).any():
        raise InputError(
            f"The covariance of the moves in {listing(names)} is not symmetric and positive definite. Leave "
            "out a covariate that is constant, or that follows from the others."
        )
    return np.linalg.cholesky(matrix)


_OPTIMIZER = newton(convex=True, radius=4.0)
_start = jax.jit(_OPTIMIZER.init)
_update = jax.jit(_OPTIMIZER.update)


def _nearest(evaluate: Callable[[np.ndarray], Point], start: np.ndarray) -> Point:
    """Minimise |move|²/2 subject to a miss of 0, by the method of multipliers.

    The loop is on the host, so that it reuses the compiled gradient rather than compiling it again.
    """
    best = evaluate(start)
    if not (steepness := float(best.slope @ best.slope)) > 0:
        return best
    stiffness = _STIFFNESS / steepness
    multiplier = -float(best.move @ best.slope) / steepness
    for _ in range(_ROUNDS):
        best = _descend(evaluate, best, stiffness, multiplier)
        if abs(best.miss) < _ON_TARGET or np.linalg.norm(best.move) > _ABSURD:
            break
        multiplier += stiffness * best.miss
    return best


def _descend(
    evaluate: Callable[[np.ndarray], Point], best: Point, stiffness: float, multiplier: float
) -> Point:
    """Gauss-Newton steps on the augmented Lagrangian."""

    def merit(point: Point) -> float:
        return float(point.move @ point.move) / 2 + point.miss * (multiplier + stiffness * point.miss / 2)

    here = best
    state = _start(best.move)
    for step in range(_STEPS):
        gradient = here.move + (multiplier + stiffness * here.miss) * here.slope
        hessian = np.eye(len(gradient)) + stiffness * np.outer(here.slope, here.slope)
        update: Any
        update, state = _update(gradient, state, here.move, value=np.float64(merit(here)), hessian=hessian)
        move = np.asarray(optax.apply_updates(here.move, update))
        if step and np.abs(move - best.move).max() < _SETTLED:
            break
        here = evaluate(move)
        best = here if merit(here) <= merit(best) else best
    return best
