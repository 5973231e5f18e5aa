"""Running a study: config to steps to result folder."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from jaxcredit._core._compiling import on_one_cpu
from jaxcredit._core._devices import use_devices
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import in_float64
from jaxcredit._core._progress import working
from jaxcredit._core._threads import in_background
from jaxcredit.data._panels._view import MISSING_REMEDY
from jaxcredit.data._reading._files import FilePath
from jaxcredit.intensity import DefaultModel
from jaxcredit.plots._style import tolerating_faults
from jaxcredit.study._config import load_config
from jaxcredit.study._failures import Failure, step_part
from jaxcredit.study._folder import require_writable
from jaxcredit.study._opening import opening_of
from jaxcredit.study._output import write_results
from jaxcredit.study._painter import Painter
from jaxcredit.study._parts import resumable
from jaxcredit.study._processes import from_first_process, is_first_process
from jaxcredit.study._questions import Answer
from jaxcredit.study._review import review, without_wild_row_warnings
from jaxcredit.study._sections import Section
from jaxcredit.study._steps import all_steps
from jaxcredit.study._study import Study


@dataclass(frozen=True)
class Results:
    """Where a study's results are, and what they say.

    Attributes:
        folder: the result folder.
        findings: every finding of every section of the report, in plain sentences.
        answers: those that open the report, each after its question.
        cautions: what to know before acting on them, with the config's own `notes`.
    """

    folder: Path
    findings: list[str]
    answers: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def report(self) -> Path:
        """The report's HTML file."""
        return self.folder / "report.html"


@dataclass(frozen=True)
class Attempt:
    """A study's results, with whatever failed or was skipped.

    Attributes:
        intended: the folder asked for. Incomplete results go elsewhere if it holds better ones.
        resumed: what became of an interrupted run, in words.
    """

    results: Results
    failures: list[Failure]
    intended: Path
    answers: list[Answer]
    resumed: list[str]

    @property
    def whereabouts(self) -> str:
        """Where incomplete results are."""
        text = f"The report of the rest is {self.results.report}."
        if self.results.folder == self.intended:
            return text
        return f"{text} {self.intended} still holds the results of an earlier run."


def run(
    config: FilePath,
    *,
    data: FilePath | None = None,
    out: FilePath | None = None,
    device: str | None = None,
    memory: float | None = None,
    models: Mapping[str, DefaultModel] | None = None,
) -> Results:
    """Run the study in a TOML file, as `jaxcredit run` does. An interrupted run resumes.

    If a step fails, the others are still run and reported. The first error is then raised, with a note that says
    where the report is.

    Args:
        config: the study's TOML file.
        data: a panel file to use in place of the config's.
        out: the result folder; by default results/ and the config's name.
        device: "cpu" or "gpu"; by default JAX's choice.
        memory: as in `use_devices`.
        models: more models by name, such as a `ModuleIntensity` or your own, which no config can describe.

    Returns:
        Where the results are, with the report's answers, cautions and findings.
    """
    done = attempt(config, data=data, out=out, device=device, memory=memory, models=models)
    for failure in done.failures:
        if failure.error is not None:
            failure.error.add_note(done.whereabouts)
            raise failure.error
    return done.results


@in_float64
def attempt(
    config: FilePath,
    *,
    data: FilePath | None = None,
    out: FilePath | None = None,
    device: str | None = None,
    memory: float | None = None,
    models: Mapping[str, DefaultModel] | None = None,
) -> Attempt:
    """As `run`, but a failure is raised only if it leaves nothing to report."""
    study = Study(load_config(Path(config), None if data is None else Path(data), models))
    intended = Path("results", Path(config).stem) if out is None else Path(out)
    folder = intended
    with (
        use_devices(device, memory=memory) as devices,
        study.reading(),
        resumable(intended, study) as parts,
        Painter() as painter,
    ):
        if is_first_process():
            require_writable(intended)
        with in_background(_warm_ups(study)):
            sections = _run_steps(study, painter)
        errors = study.failures.errors
        if errors and not sections:
            raise errors[0]
        warnings, listings = review(study, sections)
        opening = opening_of(study, sections, warnings)
        if is_first_process():
            with working("Writing the report"):
                folder = write_results(
                    study, sections + listings, opening, warnings, devices, intended, painter
                )
        if errors:
            # A process that leaves with an error ends them all, so each waits until the report is written.
            from_first_process(bytes)
    findings = parts.notes + [str(finding) for section in sections for finding in section.findings]
    findings += [f"Warning: {warning}" for warning in warnings]
    results = Results(folder, findings, list(map(str, opening.answers)), opening.cautions)
    return Attempt(results, study.failures.all, intended, opening.answers, parts.notes)


def _warm_ups(study: Study) -> list[Callable[[], None]]:
    steps = (step for step in all_steps() if getattr(study.config, step.table) is not None)
    return [step.warm_up for step in steps if step.warm_up is not None and on_one_cpu()]


def _run_steps(study: Study, painter: Painter) -> list[Section]:
    sections: list[Section] = []
    for step in all_steps():
        if (settings := getattr(study.config, step.table)) is None:
            continue
        lacks_input = any(study.failures.holds(step_part(table)) for table in step.needs)
        if lacks_input and step.seldom_used and not settings.model_fields_set:
            continue
        if is_first_process():
            painter.begin(figure for section in sections for figure in section.figures)
        with working(f"[{step.table}]"), study.failures.noting(step_part(step.table)):
            study.require(*step.needs)
            if step.extend_panel is not None:
                study.require("data")
            with tolerating_faults(), without_wild_row_warnings(), _advice_that_applies(study):
                sections += step.run(study, settings)
    return sections


@contextmanager
def _advice_that_applies(study: Study) -> Iterator[None]:
    """An error that advises `drop_missing` cannot know that the config has it, and that it covers only the models."""
    try:
        yield
    except InputError as error:
        if MISSING_REMEDY in str(error) and study.config.data is not None and study.config.data.drop_missing:
            remedy = "Fill it in: drop_missing drops rows only for the covariates of [models]."
            error.args = (str(error).replace(MISSING_REMEDY, remedy),)
        raise
