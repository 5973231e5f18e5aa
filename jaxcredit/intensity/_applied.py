"""Estimates applied to a panel: which parameters serve each period, in which state, and what they predict."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._model import DefaultModel, State, next_state
from jaxcredit.intensity._rows import Rows, each_period, one_period, plain_rows

_ALWAYS = np.iinfo(np.int64).min


class Schedule(NamedTuple):
    """Sets of parameters, each of which serves from a period until the next set takes over.

    Attributes:
        serves_from: those periods, as numbers on the timeline.
        states: for a model with a state, the one in which each set's data left it, flattened.
        states_at: the periods that those states are for.
    """

    model: DefaultModel
    params: Float[np.ndarray, "sets params"]
    serves_from: Int[np.ndarray, " sets"] = np.array([_ALWAYS])
    states: Float[np.ndarray, "sets size"] | None = None
    states_at: Int[np.ndarray, " sets"] = np.array([_ALWAYS])

    @classmethod
    def of(cls, model: DefaultModel) -> "Schedule":
        """A model's own parameters, for all time."""
        return cls(model, np.asarray(model._coefficients)[None])

    @property
    def is_fixed(self) -> bool:
        """Whether one set serves for all time."""
        return self.serves_from[0] == _ALWAYS

    def serving(self, periods: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """The set that serves each period, or −1."""
        return np.searchsorted(self.serves_from, periods, side="right") - 1

    def model_of(self, which: int) -> DefaultModel:
        return self.model._replace(coefficients=self.params[which])

    def stored_state(self, which: int) -> State:
        assert self.states is not None
        return ravel_pytree(self.model_of(which).initial_state())[1](self.states[which])


class Period(NamedTuple):
    """One period of an application. Its `rows` are padded, and those of the panel lie at `place`."""

    number: int
    place: slice
    model: DefaultModel
    state: State
    rows: Rows


@dataclass(frozen=True, eq=False)
class Applied:
    """A schedule on the rows of a panel, all of which it serves.

    Attributes:
        history: the rows whose events move the state. They may begin or end before the panel's.
    """

    schedule: Schedule
    panel: Panel
    history: Panel

    @property
    def model(self) -> DefaultModel:
        return self.schedule.model

    @property
    def params(self) -> Float[np.ndarray, "sets params"]:
        return self.schedule.params

    @cached_property
    def which(self) -> Int[np.ndarray, " rows"]:
        """The set of parameters that serves each row."""
        return self.schedule.serving(self.panel.view.period)

    def intensities(self) -> Float[np.ndarray, " rows"]:
        """Each row's yearly λ, such that its event has the probability 1 − exp(−λΔt). NaN without estimates."""
        found = self.model._intensities(self.panel, self.params, self.which)
        if found is not None:
            return found
        probability = np.full(len(self.panel), np.nan)
        for period in self.periods():
            padded = np.asarray(_probability(period.model, period.state, period.rows))
            probability[period.place] = padded[: period.place.stop - period.place.start]
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(probability, 1.0)) / self.panel.period_length

    def periods(self) -> Iterator[Period]:
        """The periods that have both rows and estimates."""
        view = self.panel.view
        self.model._require_usable(self.panel)
        rows = plain_rows(self.panel, self.model.design(self.panel))
        for number, (place, own) in enumerate(each_period(rows, view.bounds), view.period[0]):
            which = int(self.schedule.serving(np.array(number)))
            if place.stop > place.start and np.isfinite(self.params[which]).all():
                yield Period(number, place, self.schedule.model_of(which), self.states.get(number), own)

    @cached_property
    def states(self) -> dict[int, State]:
        """The state as each period began, from the events before it alone. Empty for a model without one."""
        if not self.model.has_state:
            return {}
        schedule, found, state = self.schedule, {}, None
        first = max(self.history.view.period[0], schedule.serves_from[0])
        if schedule.states is not None:
            # Data that begin after a fit's own go on from where it ended.
            first = min(first, schedule.states_at[schedule.serving(first)])
        for number in range(first, self.panel.view.period[-1] + 1):
            which = int(schedule.serving(np.array(number)))
            model = schedule.model_of(which)
            if schedule.states is not None and schedule.states_at[which] == number:
                state = schedule.stored_state(which)
            elif number == first:
                state = model.initial_state()
            else:
                state = next_state(model, state, self.observed(number - 1))
            found[number] = state
        return found

    def observed(self, number: int) -> Rows:
        """What the history holds of a period, which may be nothing."""
        start, stop = np.searchsorted(self.history.view.period, [number, number + 1])
        return one_period(self._history_rows, start, stop)

    @cached_property
    def _history_rows(self) -> Rows:
        if self.history.view.has_events:
            return self.model.rows(self.history)
        unseen = plain_rows(self.history, self.model.design(self.history))
        return unseen.replace(weight=np.zeros(len(self.history)))


@light_jit(QUICK_TO_COMPILE)
def _probability(model: DefaultModel, state: State, rows: Rows) -> Float[Array, " rows"]:
    return model.prediction(state, rows).probability
