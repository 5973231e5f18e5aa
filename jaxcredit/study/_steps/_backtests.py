"""The backtest of counts, which `[forecasts]` reports for every model."""

from typing import Any

import pandas as pd

from jaxcredit._core._errors import InputError
from jaxcredit._core._progress import track
from jaxcredit._core._text import p_value_cell
from jaxcredit.diagnostics._backtest import Backtest, backtest_given
from jaxcredit.intensity._simulate import one_row_each
from jaxcredit.plots._validation import count_bands
from jaxcredit.study._answers._evidence import Backtests
from jaxcredit.study._hindsight import judged_sample
from jaxcredit.study._sections import Chart, Folded, Section, Table, by_model
from jaxcredit.study._study import Study

_METHOD = (
    "Each period's count is placed in the distribution that the model forecast for it. The tests ask whether the "
    "total is right, whether too many periods lie beyond the 95% and 99% quantiles, whether counts vary too much, "
    "and whether errors persist. The p-value allows for the number of tests. As given, it judges the forecasts, "
    "with the noise in their estimates. Refitted, it judges the specification: it compares the data with histories "
    "that were simulated from the model and estimated again in the same way."
)


def backtest_section(
    study: Study, names: list[str], lead: str, options: dict[str, Any]
) -> tuple[Section, Backtests]:
    """Of the models of one event. `lead` is the one whose verdict opens the section in full."""
    event = study.fits[lead].model.event
    title = f"Backtest of {event} counts"
    try:
        panel = one_row_each(study.panel, "It")
    except InputError as error:
        return Section(title, [f"The backtest of counts is not run. {error}"], []), Backtests({}, title)
    results: dict[str, Backtest] = {}
    for name in track(names, "Backtesting"):
        with study.failures.noting(f"the backtest of model {name!r}"):
            whole = study.fits[name]
            is_shared = whole.model.timing == "discrete" and not whole.model.has_independent_rows
            counts = study.count_forecast(name) if is_shared else None
            results[name] = backtest_given(
                study.judged[name], panel, whole, counts, **options, seed=study.config.seed
            )
    if not results:
        return Section(title, [], []), Backtests({}, title)
    sample = judged_sample(study, results)
    sentences = {
        name: f"Model {name!r}, {judged_sample(study, [name]).lower()}: {result.verdict[0].lower()}{result.verdict[1:]}"
        for name, result in results.items()
    }
    findings = list(sentences.values())
    if len(results) > 2 and lead in results:
        findings = [sentences[lead], _others({name: one for name, one in results.items() if name != lead})]
    prefix = "" if event == "default" else "exit_"
    verdicts = pd.DataFrame([_row(result) for result in results.values()], pd.Index(results, name="model"))
    blocks: list = [
        Chart(count_bands(results), f"{sample}: each period's {event}s within the range that was forecast."),
        Table(
            None, _shown(results), f"{sample}. In brackets, how many periods should lie beyond the quantile."
        ),
        Folded("How the counts are tested", [_METHOD]),
        Folded("The other verdicts in full", [text for text in sentences.values() if text not in findings]),
        Table(f"{prefix}backtest_verdicts", verdicts),
        Table(f"{prefix}backtest_tests", by_model({name: one.tests for name, one in results.items()})),
        Table(f"{prefix}backtest_periods", by_model({name: one.by_period for name, one in results.items()})),
    ]
    return Section(title, findings, blocks), Backtests(results, title)


def _outcome(result: Backtest) -> str:
    if result.rejected is None:
        return "not tested"
    if result.rejected:
        return "fails as given" if result.not_refitted else "fails"
    return "noisy estimates" if result._is_noisy else "passes"


def _others(results: dict[str, Backtest]) -> str:
    by_outcome: dict[str, list[str]] = {}
    for name, result in results.items():
        by_outcome.setdefault(_outcome(result), []).append(repr(name))
    parts = (f"{', '.join(names)} ({outcome})" for outcome, names in by_outcome.items())
    return f"The backtests of the other models: {'; '.join(parts)}."


def _row(result: Backtest) -> dict[str, Any]:
    seen, usual = result.tests["statistic"], result.tests["expected"]
    return {
        "verdict": _outcome(result),
        "p_value": result.p_value,
        "histories": result.histories,
        "as_given_p_value": result.as_given_p_value,
        "periods": len(result.by_period),
        "beyond_95": seen["beyond_95"],
        "expected_beyond_95": usual["beyond_95"],
        "beyond_99": seen["beyond_99"],
        "expected_beyond_99": usual["beyond_99"],
        "dispersion": seen["dispersion"],
        "not_refitted": result.not_refitted,
    }


def _shown(results: dict[str, Backtest]) -> pd.DataFrame:
    def cells(result: Backtest) -> dict[str, Any]:
        seen, usual = result.tests["statistic"], result.tests["expected"]
        beyond = {
            f"beyond {level}%": f"{seen[f'beyond_{level}']:.0f} ({usual[f'beyond_{level}']:.1f})"
            for level in (95, 99)
            if result.rejected is not None
        }
        return {
            "verdict": _outcome(result),
            **beyond,
            "dispersion": round(seen["dispersion"] / usual["dispersion"], 2),
            "p, as given": p_value_cell(result.as_given_p_value, result._simulations),
            "p, refitted": "not run"
            if result.not_refitted
            else p_value_cell(result.p_value, result.histories),
        }

    return pd.DataFrame([cells(result) for result in results.values()], pd.Index(results, name="model"))
