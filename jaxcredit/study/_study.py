"""A running study, and what a step must offer to take part in one."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._files import require_file
from jaxcredit.data._reading._notes import noting
from jaxcredit.data._reading._options import configured_by
from jaxcredit.diagnostics._counts import CountForecast, count_forecast
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.study._answers._evidence import Evidence
from jaxcredit.study._failures import Failures, UnavailableError, step_part
from jaxcredit.study._file_settings import options_of
from jaxcredit.study._sections import Section

T = TypeVar("T")


@dataclass(eq=False)
class Study:
    """The config, and what the steps so far have made.

    Attributes:
        config: has `title`, `notes`, `seed`, and an attribute for each step's table, which is None when absent.
        results: what a step leaves for later ones, under the name of its table.
        evidence: what steps leave for the answers that open the report.
        notes: what was guessed or left out in reading the files.
        before_dropping: the panel as it was before `drop_missing`.
        failures: the steps, models and figures that have no result.
    """

    config: Any
    fits: dict[str, Fit] = field(default_factory=dict)
    rolling: dict[str, RollingFit] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    evidence: Evidence = field(default_factory=Evidence)
    hashes: dict[str, str] = field(default_factory=dict)
    simulated: bool = False
    notes: list[str] = field(default_factory=list)
    before_dropping: Panel | None = None
    failures: Failures = field(default_factory=Failures)
    _count_forecasts: dict[str, CountForecast] = field(default_factory=dict)

    @property
    def panel(self) -> Panel:
        self.require("data")
        return self.results["data"]

    def require(self, *tables: str) -> None:
        """Skip the running step if the step of any of these tables failed or was skipped."""
        self.failures.require(map(step_part, tables))

    def require_model(self, name: str | None) -> None:
        """Skip the running step if this model could not be fitted. Without a name, any model will do."""
        self.require("models")
        if name is not None:
            self.failures.require([step_part("models", name)])

    def each_model(self, table: str, work: Callable[[str], T], names: Iterable[str]) -> dict[str, T]:
        """Do a step's work for each model. One that fails is noted and left out; the step fails only if all do."""
        done, tried = {}, False
        for name in names:
            tried = True
            with self.failures.noting(step_part(table, name)):
                self.failures.require([step_part("models", name)])
                done[name] = work(name)
        if tried and not done:
            raise UnavailableError
        return done

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Steps run within this block, where `read_table` honours `[files]` and its guesses go to `notes`."""
        with configured_by(lambda path: options_of(self.config.files, path)), noting(self.notes):
            yield

    def input(self, path: Path) -> Path:
        """Note a file's hash for `run.json`. Every file that a step reads passes through here."""
        require_file(path)
        with path.open("rb") as file:
            self.hashes[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        return path

    @property
    def judged(self) -> dict[str, Fit] | dict[str, RollingFit]:
        """The rolling fits if they forecast any period of the panel, and otherwise the whole-panel fits."""
        rolled = self.rolling and all(result.converged.iloc[:-1].any() for result in self.rolling.values())
        return self.rolling if rolled else self.fits

    def net_of_parameters(self, scores: pd.DataFrame) -> pd.DataFrame:
        """Log scores by period and model. In sample, each parameter costs 1, which is what it gains by chance."""
        if self.judged is self.rolling:
            return scores
        return scores - pd.Series({name: self.fits[name].n_params for name in scores}) / len(scores)

    def count_forecast(self, name: str) -> CountForecast:
        """That of a `judged` model, which several steps use."""
        if name not in self._count_forecasts:
            self._count_forecasts[name] = count_forecast(self.judged[name], self.panel)
        return self._count_forecasts[name]

    @cached_property
    def in_sample(self) -> dict[str, pd.DataFrame]:
        return {name: fit.predict(self.panel) for name, fit in self.fits.items()}

    @cached_property
    def out_of_sample(self) -> dict[str, pd.DataFrame]:
        return {name: rolling.predict(self.panel) for name, rolling in self.rolling.items()}


@dataclass(frozen=True)
class StudyStep:
    """What one table of the config switches on. Each module of `_steps` has one, named `STEP`.

    Attributes:
        settings: the type that the table is checked against.
        run: does the work, given the study and the table's settings.
        order: steps run, and appear in the report, in rising order.
        needs: the tables that must be present too.
        implied_by: a table whose presence runs this step with its default settings.
        extend_panel: adds columns to the panel, before those that `[data]` derives.
        seldom_used: whether an implied step has work in so few studies that skipping it goes unmentioned.
        vet: given the whole config, refuses before any step runs what the table's settings alone cannot judge.
        warm_up: compiles what the step will need whatever the data. It runs beside the earlier steps.
    """

    table: str
    settings: Any
    run: Callable[[Study, Any], list[Section]]
    order: int
    needs: tuple[str, ...] = ()
    implied_by: str | None = None
    extend_panel: Callable[[Study, Any, Panel], Panel] | None = None
    seldom_used: bool = False
    vet: Callable[[Any], None] | None = None
    warm_up: Callable[[], None] | None = None
