"""Regressions of bin counts on macro variables (Das, Duffie and Kapadia, section 6)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit.data._panels._panel import Panel


@dataclass(frozen=True, eq=False)
class Regression:
    """Counts of every bin ("excess") or of the upper quartile's bins, on a constant and `values`."""

    of: Literal["excess", "upper_tail"]
    bin_size: float
    timing: Literal["prior", "current"]
    variables: tuple[str, ...]
    values: Float[np.ndarray, "bins variables"]

    @property
    def key(self) -> str:
        return repr((self.of, self.timing, self.variables))

    def standardised(self, capacity: int) -> Float[np.ndarray, "capacity terms"]:
        design = np.zeros((capacity, 1 + len(self.variables)))
        design[: len(self.values)] = _standardise(self.values)[0]
        return design


class LeastSquares(NamedTuple):
    estimates: Float[np.ndarray, " terms"]
    std_errors: Float[np.ndarray, " terms"]
    r_squared: float


def _standardise(
    values: Float[np.ndarray, "bins variables"],
) -> tuple[Float[np.ndarray, "bins terms"], Float[np.ndarray, "terms terms"]]:
    """A well-conditioned design with a constant, and the map from its coefficients to the original ones."""
    centre, scale = values.mean(0), values.std(0)
    # What is left of a constant variable is rounding error, and must stay too small to regress on.
    scale = np.where(scale > 1e-10 * np.abs(centre), scale, 1 + np.abs(centre))
    to_original = np.diag(np.append(1.0, 1 / scale))
    to_original[0, 1:] = -centre / scale
    return np.column_stack([np.ones(len(values)), (values - centre) / scale]), to_original


def least_squares(
    outcome: Float[np.ndarray, " bins"], values: Float[np.ndarray, "bins variables"], robust: bool
) -> LeastSquares:
    """On a constant and `values`, with White's standard errors or the classical ones."""
    design, to_original = _standardise(values)
    solver = np.linalg.pinv(design)
    squares = (outcome - design @ (solver @ outcome)) ** 2
    variances = squares if robust else np.full(len(outcome), squares.sum() / (len(design) - design.shape[1]))
    influence = to_original @ solver
    return LeastSquares(
        influence @ outcome, np.sqrt(influence**2 @ variances), float(1 - squares.mean() / outcome.var())
    )


def macro_by_period(panel: Panel, name: str, used: np.ndarray) -> Float[np.ndarray, " periods"]:
    """A column's value in each of the `used` periods. Elsewhere it may be missing."""
    kept = panel.view.take(used[panel.view.position]) if not used.all() else panel
    values, position = kept.view.numbers(name), kept.view.period - panel.view.period[0]
    first = values[np.searchsorted(position, position)]
    kept.view.refuse(
        ~np.isclose(values, first, rtol=1e-9, atol=0),
        f"the macro variable {name!r} differs from the other obligors' in that period",
        "It must be the same for all. To use a firm variable, derive its period mean.",
    )
    by_period = np.zeros(len(used))
    by_period[position] = values
    return by_period[used]


def macro_regressions(
    macro: Mapping[str, Float[np.ndarray, " periods"]],
    by_period: Float[np.ndarray, " periods"],
    bins: Mapping[float, int],
) -> Iterable[Regression]:
    """Each variable alone and all together, as known when a bin began and as averaged over the bin."""
    if not macro:
        return
    names, table, clock = list(macro), np.column_stack(list(macro.values())), np.append(0, by_period.cumsum())
    groups = [[place] for place in range(len(names))] + ([list(range(len(names)))] if len(names) > 1 else [])
    centre = table.mean(0)
    integrals = np.vstack([np.zeros(len(names)), (by_period[:, None] * (table - centre)).cumsum(0)])
    for size, count in bins.items():
        edges = size * np.arange(count + 1)
        at_edges = np.column_stack([np.interp(edges, clock, integral) for integral in integrals.T])
        prior = table[np.searchsorted(clock, edges[:-1], side="right") - 1]
        for of in ("excess", "upper_tail"):
            for timing in ("prior", "current"):
                values = prior if timing == "prior" else centre + np.diff(at_edges, axis=0) / size
                for group in groups:
                    yield Regression(
                        of, size, timing, tuple(names[place] for place in group), values[:, group]
                    )
