"""What a forecast must simulate, by which kernel, and on how many paths."""

import numbers

import jax
import numpy as np

from jaxcredit._core._devices import platform
from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import limit, require_within
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._model import DefaultModel, predicted
from jaxcredit.intensity._rows import plain_rows
from jaxcredit.risk._indexed import IndexedProjection, is_indexed
from jaxcredit.risk._levers import Spread
from jaxcredit.risk._motion import Motion, Pinned
from jaxcredit.risk._origin import Origin
from jaxcredit.risk._projection import Block, Projection
from jaxcredit.risk._sampling import BATCH, Schedule
from jaxcredit.risk._valuation import Precision

_FIRST_PATHS, _MOST_PATHS = 512, 8192
# The most paths, and paths × obligors, in a GPU's batch.
_WIDE_PATHS, _WIDE_CASES = 512, 2**25


def projection_of(
    model: DefaultModel,
    exits: DefaultModel | None,
    origin: Origin,
    motion: Motion,
    errors: Spread | None,
    ahead: Panel,
    inputs: dict[str, np.ndarray],
    pinned: Pinned | None,
) -> tuple[Projection, Block, bool]:
    """The kernel, the obligors as it takes them, and whether anything has to be drawn."""
    model._require_usable(ahead)
    rows = plain_rows(ahead, model.design(ahead))
    rows = rows.replace(weight=np.ones(len(ahead)))
    model = model._sharpened(origin.state, rows)
    shape = jax.eval_shape(predicted, model, origin.state, rows)
    several = motion.periods > 1
    draws_shocks = several and (shape.common is not None or shape.group is not None)
    draws_cases = several and (model.has_state or len(shape.weights) > 1)

    groups = rows.group.astype(int)
    has_shared_course = errors is None and (pinned is None or pinned.shape[-1] == 1)
    kind = IndexedProjection if has_shared_course and is_indexed(model) and is_indexed(exits) else Projection
    projection = kind(
        model,
        exits,
        origin,
        motion,
        errors,
        ahead.period_length,
        tuple(inputs),
        int(groups.max()) + 1,
        draws_shocks,
    )
    obligors = Block(np.stack(list(inputs.values())), groups, rows.weight, pinned)
    return projection, obligors, motion.is_random or draws_shocks or draws_cases or errors is not None


def simulation_of(
    paths: int | None, precision: float, seed: int | None, obligors: int, points: int, is_random: bool
) -> tuple[Schedule, Precision | None]:
    if paths is not None:
        require_count("paths", paths, 2)
    if not (isinstance(precision, numbers.Real) and 0 < precision < 1):
        raise InputError(
            f"precision is a share of the figure, between 0 and 1, such as 0.01: not {precision!r}."
        )
    if not is_random:
        return Schedule(1), None
    if seed is None:
        raise InputError(
            "This forecast simulates covariates, shocks or parameters, so it needs a seed, such as seed=0."
        )
    require_count("seed", seed, 0)
    count = _FIRST_PATHS if paths is None else int(paths)
    sets = -(-count // BATCH)
    require_within(
        "simulations", sets * obligors, f"Each obligor counts as one simulation in every {BATCH} paths."
    )
    schedule = Schedule(count, _sets_at_once(sets, obligors, points))
    most_sets = min(_MOST_PATHS // BATCH, limit("simulations") // max(obligors, BATCH * points))
    return schedule, Precision(precision, most_sets // schedule.multiple) if paths is None else None


def _sets_at_once(sets: int, obligors: int, points: int) -> int:
    """How many sets of `BATCH` paths go into a batch: one on a CPU, and on a GPU as many as it can hold."""
    if platform() == "cpu":
        return 1
    most_paths = min(_WIDE_PATHS, _WIDE_CASES // obligors, limit("lattice") // points)
    batches = -(-sets // max(most_paths // BATCH, 1))
    return -(-sets // batches)
