"""`[comovement]`: how firms' default risks move together, by group, sub-period and regime."""

import datetime
from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, model_validator

from jaxcredit import comovement
from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import in_words, p_value_cell, years
from jaxcredit.comovement import FirmSeries
from jaxcredit.comovement._firms import EVERY_FIRM
from jaxcredit.comovement._samples import LEAST_PERIODS, Shock
from jaxcredit.plots import _comovement as plots
from jaxcredit.regimes import RegimeFit
from jaxcredit.regimes._published import MONTHS
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._regime_inputs import MarketFile, TableKeys, comovement_firms, market_series
from jaxcredit.study._sections import Chart, Section, Table, by_model
from jaxcredit.study._settings import Count, Settings
from jaxcredit.study._study import Study, StudyStep

Span = Annotated[list[str | int | datetime.date], Field(min_length=2, max_length=2)]

# The paper's sub-periods are 42 months long.
_PERIODS_PER_SPAN = 42
_SHUFFLES = 999
_SHOCK_NAMES = {"change": "changes", "residual": "AR(1) residuals", "level": "levels"}


class SimulateSettings(Settings):
    firms: Count = 300
    periods: Count = MONTHS


class FactorSettings(MarketFile):
    lags: Annotated[int, Field(ge=0)] = 6


class ComovementSettings(TableKeys):
    simulate: SimulateSettings | None = None
    model: str | None = None
    spans: Count | list[Span] | None = None
    shocks: list[Shock] = Field(default=["change", "residual"], min_length=1)
    min_periods: Annotated[int, Field(ge=LEAST_PERIODS)] | None = None
    test_firms: Annotated[int, Field(ge=2)] | None = None
    factors: FactorSettings | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "ComovementSettings":
        if self.path is None:
            self.refuse_keys(
                {"obligor", "period", "value", "frequency", "kind", "pd_horizon"}, "without path"
            )
        else:
            self.refuse_keys({"simulate", "model"}, "beside path")
        if self.simulate is not None:
            self.refuse_keys({"model", "group"}, "beside [comovement.simulate]")
        if self.kind == "series":
            self.refuse_keys({"pd_horizon"}, 'beside kind = "series"')
        return self


def run(study: Study, settings: ComovementSettings) -> list[Section]:
    firms, fit = comovement_firms(study), _regimes_of(study)
    spans = settings.spans or max(round(len(firms.values) / _PERIODS_PER_SPAN), 1)
    samples: dict[str, Any] = {"spans": spans, "regimes": fit}
    sections = [_levels(firms, samples, settings), _correlations(firms, samples, settings)]
    if fit is not None:
        sections.append(_covariances(firms, fit, settings, study.config.seed))
    if settings.factors is not None:
        factors = market_series(study, settings.factors, settings, firms._timeline)
        sections.append(_regressions(firms, factors, settings.factors.lags))
    return sections


def _regimes_of(study: Study) -> RegimeFit | None:
    fit, timeline = study.results.get("regimes"), comovement_firms(study)._timeline
    if fit is not None and timeline.dated and fit._sample.timeline != timeline:
        raise InputError(
            f"[comovement] has {timeline.frequency}s, but [regimes] has other periods. Leave out the path of "
            "[regimes] to find the regimes from these firms."
        )
    return fit


def _by_group(cells: pd.Series) -> pd.DataFrame:
    """A row for each sample and a column for each group, both in their first order."""
    rows, columns = (cells.index.unique(level) for level in ("sample", "group"))
    return cells.unstack("group").reindex(index=rows, columns=columns).rename_axis(columns=None)


def _cells(values: pd.Series, form: str, brackets: pd.Series, bracket_form: str) -> pd.DataFrame:
    text = values.map(lambda value: format(value, form)) + brackets.map(
        lambda value: f" ({value:{bracket_form}})"
    )
    return _by_group(text.where(values.notna(), ""))


def _levels(firms: FirmSeries, samples: dict[str, Any], settings: ComovementSettings) -> Section:
    table, fit = comovement.summary(firms, **samples, min_periods=settings.min_periods), samples["regimes"]
    means = pd.concat(
        [firms.mean().rename(EVERY_FIRM), *([firms.group_means()] if firms.groups else [])], axis=1
    )
    fractions = firms._horizon is not None
    what = "value" if firms._horizon is None else f"PD over {years(firms._horizon)}"
    who = (
        "throughout the sample"
        if settings.min_periods is None
        else f"in {settings.min_periods} periods or more"
    )
    caption = "The average over the firms of each period."
    if len(firms.groups) > plots.MOST_GROUPS:
        caption += f" Only the first {plots.MOST_GROUPS} groups are drawn; the tables have all."
    title, classified = (
        "Mean intensity" if fractions else "Mean value",
        None if fit is None else fit.classified,
    )
    blocks: list = [
        Chart(plots.means_over_time(means, title, classified, fractions), caption),
        Table(
            None,
            _cells(table["mean"], ".2%" if fractions else ".4g", table["firms"], ","),
            f"The mean {what} of the firms seen {who}, with their number in brackets.",
        ),
        Table("comovement_summary", table),
        Table("comovement_means", means),
    ]
    return Section("Default risk over time" if fractions else "The series over time", [], blocks)


def _correlations(firms: FirmSeries, samples: dict[str, Any], settings: ComovementSettings) -> Section:
    medians = comovement.correlations(
        firms, **samples, shocks=settings.shocks, min_periods=settings.min_periods
    )
    shares = comovement.principal_components(firms, **samples, shocks=settings.shocks)
    if medians["pearson"].isna().all():
        raise InputError(
            "[comovement]: no two firms are seen, and move, throughout any sample. Use shorter spans, or set "
            "min_periods to use the periods that each pair shares."
        )
    lead = medians.xs(settings.shocks[0], level="shock")["pearson"]
    shocks = _SHOCK_NAMES[settings.shocks[0]]
    figure = plots.correlation_bars(_by_group(lead), f"Median correlation of {shocks}")
    blocks: list = [
        Chart(figure, "Pearson's correlation of each pair of firms, and the median over the pairs.")
    ]
    for shock in dict.fromkeys(settings.shocks):
        part = medians.xs(shock, level="shock")
        caption = (
            f"Median correlation of {_SHOCK_NAMES[shock]}: Pearson's, with the rank correlation in brackets."
        )
        blocks.append(Table(None, _cells(part["pearson"], ".2f", part["rank"], ".2f"), caption))
    first = shares.xs(settings.shocks[0], level="shock")
    caption = (
        f"The share of the variance of {shocks} in the first principal component, and in brackets the first two. "
        "Short samples raise it by chance."
    )
    blocks += [
        Table(None, _cells(first["first_1"], ".0%", first["first_2"], ".0%"), caption),
        Table("comovement_correlations", medians),
        Table("comovement_components", shares),
    ]
    overall, title = lead.xs(EVERY_FIRM, level="group"), "How firms move together"
    findings = _findings(overall, shocks, samples["regimes"])
    span = " to ".join(dict.fromkeys(f"{value:.2f}" for value in (overall.min(), overall.max())))
    answer = Answer(Question.COMOVEMENT, f"A median correlation of {span}", " ".join(findings), title)
    return Section(title, findings, blocks, answers=[answer])


def _findings(medians: pd.Series, shocks: str, fit: RegimeFit | None) -> list[str]:
    """`medians` holds the sub-periods and then the regimes."""
    split = len(medians) - (0 if fit is None else len(fit.regimes))
    spans, by_regime = medians.iloc[:split].dropna(), medians.iloc[split:].dropna()
    lead, findings = f"The median correlation of firms' {shocks}", []
    if len(spans) == 1:
        findings.append(f"{lead} is {spans.iloc[0]:.2f} from {spans.index[0]}.")
    elif len(spans) > 1:
        findings.append(
            f"{lead} runs from {spans.min():.2f} ({spans.idxmin()}) to {spans.max():.2f} ({spans.idxmax()})."
        )
    if len(by_regime) > 1:
        findings.append(
            f"{lead} is {' and '.join(f'{value:.2f} in the {name}' for name, value in by_regime.items())}."
        )
    if missing := int(medians.isna().sum()):
        findings.append(
            f"In {counted(missing, 'sample')}, no two firms are seen for long enough to be correlated. min_periods "
            "sets how long that is."
        )
    return findings


def _covariances(firms: FirmSeries, fit: RegimeFit, settings: ComovementSettings, seed: int) -> Section:
    title, shock = "Covariances across regimes", settings.shocks[-1]
    try:
        table = comovement.covariance_test(
            firms, fit, seed=seed, size=settings.test_firms, shock=shock, simulations=_SHUFFLES
        )
    except InputError as error:
        if settings.test_firms is not None:
            raise InputError(f"[comovement] test_firms: {error}") from error
        return Section(title, [f"Equal covariances across regimes were not tested. {error}"], [])
    size, p_value = table.at[EVERY_FIRM, "firms"], table.at[EVERY_FIRM, "simulated_p_value"]
    if pd.isna(p_value):
        return Section(
            title, ["Equal covariances across regimes were not tested: too few firms span the sample."], []
        )
    verdict = "differs" if p_value <= 0.05 else "does not differ significantly"
    caption = (
        f"Box's test of equal covariances of {_SHOCK_NAMES[shock]}, on a random choice of firms. Trust the simulated "
        "p-value: the χ² one needs normal shocks. A change in volatility alone also rejects."
    )
    formats = {
        "statistic": ",.1f",
        "p_value": p_value_cell,
        "simulated_p_value": partial(p_value_cell, simulations=_SHUFFLES),
        "simulation_error": ".4f",
    }
    finding = (
        f"The covariance matrix of {size} randomly chosen firms {verdict} across regimes "
        f"({in_words(p_value, _SHUFFLES)})."
    )
    short = (
        "Covariances do, though volatility alone may be why"
        if p_value <= 0.05
        else "The test does not show it"
    )
    blocks = [Table("comovement_covariance_test", table, caption, formats)]
    return Section(title, [finding], blocks, answers=[Answer(Question.COVARIANCES, short, finding, title)])


def _regressions(firms: FirmSeries, factors: pd.DataFrame, lags: int) -> Section:
    mean, what = firms._as_given().mean(axis=1), "value" if firms._horizon is None else "PD"
    choices = {name: [name] for name in factors} | {" and ".join(factors): list(factors)}
    fits = {name: comovement.regression(mean, factors[chosen], lags=lags) for name, chosen in choices.items()}
    tables = {
        name: fit.table().assign(adjusted_r_squared=fit.adjusted_r_squared) for name, fit in fits.items()
    }
    full = next(reversed(fits))
    caption = (
        f"Changes in the mean {what} on changes in each factor, and on all with their products. Standard errors are "
        f"Newey-West with {counted(lags, 'lag')}."
    )
    finding = (
        f"Changes in {full} explain {max(fits[full].adjusted_r_squared, 0):.0%} of the variance of changes in the mean "
        f"{what} (adjusted R²)."
    )
    formats = {"t": ".2f", "p_value": p_value_cell, "adjusted_r_squared": ".1%"}
    title, blocks = (
        "What moves the mean",
        [Table("comovement_regressions", by_model(tables), caption, formats)],
    )
    return Section(title, [finding], blocks, answers=[_factors_answer(tables[full], finding, title)])


def _factors_answer(table: pd.DataFrame, finding: str, title: str) -> Answer:
    """`table` is the regression on all factors. Its clearest slope must stand out among so many."""
    slopes = table.iloc[1:]
    clearest = slopes["t"].abs().fillna(0).idxmax()
    t, p_value = slopes.loc[clearest, ["t", "p_value"]]
    verdict = repr(clearest) if p_value * len(slopes) <= 0.05 else "No factor stands out"
    evidence = f"{finding} The clearest slope is that of {clearest!r} (t = {t:.1f})."
    return Answer(Question.FACTORS, verdict, evidence, title)


STEP = StudyStep("comovement", ComovementSettings, run, order=75)
