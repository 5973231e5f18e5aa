"""`[clustering]`: test whether defaults cluster more than each model, or each column of intensities, allows."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field, model_validator

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit._core._progress import track
from jaxcredit.data._reading._notes import Caution
from jaxcredit.diagnostics._clock import Spread
from jaxcredit.diagnostics._clustering import BIN_SIZES, clustering
from jaxcredit.diagnostics._histories import Refit, history_count
from jaxcredit.diagnostics._p_values import require_resolution
from jaxcredit.diagnostics._rescale import Rescaled, rescale
from jaxcredit.diagnostics._simulated import compile_kernels
from jaxcredit.plots import _clustering as plots
from jaxcredit.plots._calendar import bins_on_calendar, dated_events
from jaxcredit.study._answers._clustering import usual_bin_size
from jaxcredit.study._answers._evidence import Tested
from jaxcredit.study._hindsight import rolled_sample
from jaxcredit.study._model_settings import BaselineKey
from jaxcredit.study._sections import Chart, Folded, Section
from jaxcredit.study._settings import Count, Settings, Years
from jaxcredit.study._steps import _clustering_tables as tables
from jaxcredit.study._steps._clustering_tables import Case, Results
from jaxcredit.study._steps._exhibits import day_charts
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study, StudyStep

_TITLE = "Do defaults cluster more than the model allows?"
_METHOD = (
    "Time is rescaled so that each model expects one default per unit, and cut into bins that each expect the "
    "same number. If the model is right and defaults are otherwise independent, the bins' counts are Poisson "
    "and the gaps between defaults exponential. A rejection says that the intensities are wrong or that "
    "defaults depend on each other. It does not show contagion. The papers take the forecast as given, so "
    "noise in its estimates counts against it. The verdict on a fitted model allows for that noise: it compares the "
    "data with histories that were simulated from the model and estimated again in the same way."
)


class ClusteringSettings(Settings):
    bin_sizes: list[Annotated[float, Field(gt=0)]] = Field(default=list(BIN_SIZES), min_length=1)
    macro: list[str] = Field(default_factory=list)
    baseline: BaselineKey | None = None
    spread: Spread = "day"
    simulations: Count = 10_000
    significance: float = 0.05
    histories: Count | None = None
    refit: Refit = "quick"
    intensity_columns: list[str] = Field(default_factory=list)
    pd_columns: list[str] = Field(default_factory=list)
    pd_horizon: Years | None = None

    @model_validator(mode="after")
    def _check(self) -> "ClusteringSettings":
        require_resolution(self.simulations, self.significance)
        history_count(self.histories, self.refit, self.significance)
        if self.pd_horizon is not None and not self.pd_columns:
            raise ValueError("pd_horizon describes pd_columns, but there are none.")
        return self


def run(study: Study, settings: ClusteringSettings) -> list[Section]:
    names = [*study.fits, *settings.intensity_columns, *settings.pd_columns]
    if not names:
        study.require("models")
        raise InputError("[clustering] has nothing to test. Add [models], intensity_columns or pd_columns.")
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"[clustering] tells models and columns apart by name, but {listing(repeated)} repeats."
        )
    skipped = [
        f"Model {name!r} is not tested for clustering by time rescaling: {reason}."
        + ("" if fit.model.has_independent_rows else " The backtest of its counts judges it instead.")
        for name, fit in study.fits.items()
        if (reason := fit.model.refusals.get("time rescaling"))
    ]
    options = settings.model_dump(
        include={"bin_sizes", "macro", "simulations", "significance", "histories", "refit"}
    )

    def test(name: str) -> Results:
        cases = _cases(study, settings, name)
        return {case: clustering(rescaled, **options, seed=study.config.seed) for case, rescaled in cases}

    tested = study.each_model("clustering", test, track(names, "Testing"))
    results = {case: result for cases in tested.values() for case, result in cases.items()}
    if not results:
        return [Section(_TITLE, skipped, [])]
    # A model is judged with its baseline, which comes last, if it has one.
    judged = {(case.model, case.sample): case for case in results}
    leading = {case: results[case] for case in judged.values()}
    findings = [*_findings(leading, results), *skipped]
    # Likewise its last sample, which is out of sample if it was rolled.
    study.evidence.clustering = {
        case.model: Tested(_subject(case), result, _TITLE) for case, result in leading.items()
    }
    blocks = [
        *tables.verdicts(results),
        *_bins_on_calendar(study),
        Folded("How clustering is tested", [_METHOD, *_notes(results)]),
        Folded("Counts and gaps against chance", _charts(leading)),
        Folded("Defaults by day", _by_day(study, settings)),
        Folded("The tests one by one", tables.grids(results)),
        *tables.files(results),
    ]
    return [Section(_TITLE, findings, blocks)]


def _sources(study: Study, settings: ClusteringSettings, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each sample of a model or column, with the arguments that rescale it."""
    panel = study.panel
    if name not in study.fits:
        is_pd = name in settings.pd_columns
        kind = {"kind": "pd", "horizon": settings.pd_horizon} if is_pd else {"kind": "intensity"}
        rows = panel.drop_missing([name]) if study.config.data.drop_missing else panel
        yield "as given", {"source": name, "panel": rows, **kind}
    elif "time rescaling" not in study.fits[name].model.refusals:
        yield "in sample", {"source": study.fits[name], "panel": panel}
        # The last window forecasts the period after the data.
        if name in study.rolling and study.rolling[name].converged.iloc[:-1].any():
            yield (
                rolled_sample(study.config, [study.fits[name].model]),
                {"source": study.rolling[name], "panel": panel},
            )


def _cases(study: Study, settings: ClusteringSettings, name: str) -> Iterator[tuple[Case, Rescaled]]:
    for sample, arguments in _sources(study, settings, name):
        baselines: dict[str, Any] = {"without": None}
        if name in study.fits and study.fits[name].model.baseline is not None:
            baselines["with"] = "model"
        elif settings.baseline is not None:
            baselines["with"] = settings.baseline.build()
        for label, baseline in baselines.items():
            with about_model(name):
                rescaled = rescale(
                    **arguments, baseline=baseline, spread=settings.spread, seed=study.config.seed
                )
            yield Case(name, sample, label), rescaled


def _subject(case: Case) -> str:
    return f"Column {case.model!r}" if case.sample == "as given" else f"Model {case.model!r}, {case.sample}"


def _findings(leading: Results, results: Results) -> Iterator[str]:
    for case, result in leading.items():
        # A fit reproduces the number of defaults that it was fitted to, which is no finding.
        by_construction = case.sample == "in sample" and result.level_p_value > result.significance
        flat = results[case._replace(baseline="without")]
        sentences = [
            f"{_subject(case)}: {result._on_clustering}.",
            "Without its baseline it fails." if flat.clustered and not result.clustered else "",
            "" if by_construction else result._on_level,
            result._on_macro,
        ]
        yield " ".join(filter(None, sentences))
        if result.rescaled._on_overdue:
            yield Caution(f"{_subject(case)}: {result.rescaled._on_overdue}")


def _notes(results: Results) -> list[str]:
    """What was left out or placed at random, and which tests did not run. Each is said once."""
    about: dict[str, dict[str, None]] = {}
    for case, result in results.items():
        tests = result.tests[result.tests["not_run"] != ""]
        reasons = [
            f"Not run, at bin size {size:g}: {listing(group['test'].unique())} ({reason})."
            for (size, reason), group in tests.groupby(["bin_size", "not_run"])
        ]
        reasons += [
            f"Not run: {listing(group['test'].unique())} ({reason})."
            for reason, group in tests[tests["bin_size"].isna()].groupby("not_run")
        ]
        dropped = result.rescaled._panel.dropped if case.sample == "as given" else {}
        reasons += [f"Dropped: {counted(rows, 'row')}, {why}." for why, rows in dropped.items()]
        for note in [*result.rescaled.notes, *reasons]:
            about.setdefault(note, {})[f"{case.model!r} {case.sample}"] = None
    everyone = len({case[:2] for case in results})
    by_subject: dict[str, list[str]] = {}
    for note, cases in about.items():
        by_subject.setdefault("" if len(cases) == everyone else f"For {', '.join(cases)}. ", []).append(note)
    return [subject + " ".join(notes) for subject, notes in by_subject.items()]


def _bins_on_calendar(study: Study) -> list[Chart]:
    """For the model that the report's answer is about."""
    tested = study.evidence.clustering
    subject, result, _ = tested[study.evidence.lead_among(list(tested))]
    if (size := usual_bin_size(result)) is None:
        return []
    caption = (
        f"{subject}. A bin lasts until another {size:g} defaults have been expected, so bins are short when risk is "
        "high. About one in twenty should lie outside the range."
    )
    return [Chart(bins_on_calendar(result.rescaled, size), caption)]


def _by_day(study: Study, settings: ClusteringSettings) -> list[Chart]:
    """Nothing if a model has a baseline of its own, since this is then drawn among its exhibits."""
    days, _ = dated_events(study.panel)
    if not len(days) or any(fit.model.baseline is not None for fit in study.fits.values()):
        return []
    baseline = None if settings.baseline is None else settings.baseline.build()
    if baseline is not None and not baseline.fixed:
        baseline = baseline.estimate(days)
    return day_charts(study.panel, baseline, "default", "the baseline of [clustering]")


def _charts(leading: Results) -> list[Chart]:
    by_sample: dict[str, dict[str, Rescaled]] = {}
    for case, result in leading.items():
        if result.clustered is not None:
            by_sample.setdefault(case.sample, {})[case.model] = result.rescaled
    if not by_sample:
        return []
    gaps = Chart(
        plots.gap_distributions(by_sample), "Clustering makes both very short and very long gaps too common."
    )
    sizes = sorted({size for result in leading.values() for size in result.moments["bin_size"].dropna()})
    if not sizes:
        return [gaps]
    # The paper draws a small and a large bin size: of the usual seven, 2 and 8.
    shown = sorted({sizes[len(sizes) // 4], sizes[2 * len(sizes) // 3]})
    caption = "Defaults per bin. Clustering makes both nearly empty and very full bins too common."
    return [Chart(plots.bin_histograms(by_sample, shown), caption), gaps]


STEP = StudyStep("clustering", ClusteringSettings, run, order=60, needs=("data",), warm_up=compile_kernels)
