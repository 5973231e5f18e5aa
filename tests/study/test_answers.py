"""What a report opens with: short answers that follow the evidence, and the cautions."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.diagnostics._compare import Contest
from jaxcredit.study import _report, run
from jaxcredit.study._answers import _clustering, _forecasts
from jaxcredit.study._answers._evidence import Backtests, Evidence, Judgement, Scores
from jaxcredit.study._failures import Failures
from jaxcredit.study._painter import Painter
from jaxcredit.study._questions import Answer, Question, first_screen
from jaxcredit.study._sections import Section, Table
from tests.study.pages import words_of

CONFIG = """
notes = ["<b>Mind</b> the gap & {{ 7 * 7 }}.", "A second\\u001b[31m note."]
[data]
path = "firms.csv"
[models."<i>good"]
covariates = ["dtd", "stock_return"]
[models.blind]
covariates = ["log_size"]
[rolling]
window = 12
step = 12
[forecasts]
horizons = [0.25]
"""


@pytest.fixture(scope="module")
def results(panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    panel.to_frame().to_csv(folder / "firms.csv", index=False)
    (folder / "study.toml").write_text(CONFIG)
    return run(folder / "study.toml", out=folder / "out")


@pytest.mark.slow
def test_answers_give_the_tables_numbers(results):
    rank, level, clustering, choice = results.answers
    ratio = pd.read_csv(results.folder / "accuracy.csv", index_col="model").loc["<i>good"]
    assert f"Yes. Out of sample, '<i>good' has an accuracy ratio of {ratio['accuracy_ratio']:.2f}" in rank
    assert f"(95% interval {ratio['lower']:.2f} to {ratio['upper']:.2f})" in rank
    totals = pd.read_csv(results.folder / "scores.csv", index_col="model")
    expected, observed = totals.loc["<i>good", ["expected", "observed"]]
    assert f"expected {expected:,.1f} defaults, and {observed:,.0f} happened" in level
    assert clustering.startswith(Question.CLUSTERING.value)
    margin = (totals["log_score"]["<i>good"] - totals["log_score"]["blind"]) / 24
    assert f"used? '<i>good'. Out of sample, by log score, '<i>good' leads 'blind' by {margin:.2g}" in choice


@pytest.mark.slow
def test_each_answer_links_to_its_section_and_comes_before_them(results):
    page = results.report.read_text("utf-8")
    titles = dict(re.findall('<h2 id="(.*?)">(.*?)</h2>', page))
    links = re.findall('href="#(.*?)"', page.partition('class="answers"')[2].partition("</section>")[0])
    assert [titles[link] for link in links] == [
        "Power curves",
        "Backtest of default counts",
        "Backtest of default counts",
        "Expected against observed defaults",
    ]
    assert page.index('class="answers"') < page.index('id="cautions"') < page.index("<h2")


def test_no_finding_is_lost(results):
    text = words_of(results.folder)
    assert len(results.findings) > 6
    assert [finding for finding in results.findings if finding not in text] == []


def test_notes_are_cautions_and_stay_text(results):
    assert results.cautions[0] == "<b>Mind</b> the gap & {{ 7 * 7 }}."
    page = results.report.read_text("utf-8")
    assert "<li>&lt;b&gt;Mind&lt;/b&gt; the gap &amp; {{ 7 * 7 }}.</li>" in page
    assert not any(markup in page for markup in ("<b>", "<i>", "\x1b", "<script"))
    assert json.loads((results.folder / "run.json").read_text())["cautions"] == results.cautions


@pytest.mark.slow
def test_the_terminal_prints_only_answers_and_cautions(command, frame):
    frame.to_csv("firms.csv", index=False)
    Path("a.toml").write_text(
        'notes = "Mine."\n[data]\npath = "firms.csv"\n[models.base]\ncovariates = ["dtd"]'
    )
    code, output, _ = command("run", "a.toml", "--out", "out")
    answers = json.loads(Path("out/run.json").read_text())["answers"]
    said = " ".join("{question} {verdict}. {evidence}".format(**answer) for answer in answers)
    assert (code, len(answers)) == (0, 3)
    assert " ".join(output.split()) == f"{said} Cautions - Mine. Report: {Path('out/report.html')}"


def test_only_the_first_six_questions_are_answered():
    answers = [Answer(question, "", "", "") for question in reversed(Question)]
    assert [answer.question for answer in first_screen(answers)] == list(Question)[:6]


def test_a_format_can_be_a_function():
    table = Table(None, pd.DataFrame({"p": [0.025, np.nan]}), "Tests.", {"p": "≤ {}".format})
    (block,) = _report.lay_out([Section("", [], [table])], Failures(), Painter())[0]["blocks"]
    assert list(block["rows"]) == [("≤ 0.025",), ("–",)]


def scores(**means):
    """Sixty periods, in which each model's score is its mean plus noise of the same size and no drift."""
    noise = np.random.default_rng(0).normal(size=(60, len(means)))
    return Scores(
        Contest(pd.DataFrame(noise - noise.mean(0) + list(means.values()), columns=list(means))), "", ""
    )


def judgement(pds, totals=None, backtests=None):
    return Judgement("default", pds, totals, Backtests(backtests or {}, ""), None)


@pytest.mark.parametrize(
    ("pds", "counts", "verdict"),
    [
        ({"a": 5, "b": 0}, None, "'a'"),
        ({"a": 0.01, "b": 0}, None, "The data cannot tell 'a' from 'b'"),
        ({"a": 0.01, "b": 0}, {"a": 0, "b": 5}, "'b'"),
        ({"a": 5, "b": 0}, {"a": 0, "b": 0.01}, "'a'"),
        ({"a": 5, "b": 0}, {"a": 0, "b": 5}, "'b', but 'a' for single PDs"),
    ],
)
def test_a_model_is_chosen_only_by_a_clear_lead(pds, counts, verdict):
    evidence = Evidence(judgement(scores(**pds)), counts and scores(**counts))
    assert _forecasts.choice(evidence).verdict == verdict


def judged_counts(defaults):
    """A forecast of 40 defaults a year, against these."""

    def counts(first, defaults):
        rows = pd.DataFrame(
            {"period": first + np.arange(len(defaults)), "obligors": 1000, "defaults": defaults}
        )
        return jc.Panel.from_counts(rows)

    fit = jc.fit(jc.Intensity([]), counts(1900, [40] * 100))
    result = jc.diagnostics.backtest(fit, counts(2000, defaults))
    totals = result.by_period[["expected", "observed"]].sum().to_frame("base").T
    return judgement(scores(base=0), totals, {"base": result})


@pytest.mark.parametrize(
    ("defaults", "level", "clustering"),
    [
        ([40, 34, 47, 43, 36, 41], "Yes, as far as", "The backtest of 'base' does not show it"),
        ([60, 54, 67, 63, 56, 61], "No, it is too low", "Perhaps, but a wrong level alone"),
        ([20, 14, 27, 23, 16, 21], "No, it is too high", "Perhaps, but a wrong level alone"),
        ([5, 10, 140, 8, 12, 9], "Not period by period", "Yes, more than 'base' allows"),
    ],
)
def test_a_wrong_level_is_told_from_counts_that_vary(defaults, level, clustering):
    judged = judged_counts(defaults)
    assert _forecasts.level(judged, "base").verdict.startswith(level)
    assert _clustering.by_dispersion(judged, "base", {}).verdict.startswith(clustering)


@pytest.mark.parametrize(
    ("statistic", "verdict"),
    [
        (100, "The bootstrap says so, but the backtest does not"),
        (5, "The backtest of 'base' does not show it"),
    ],
)
def test_a_quiet_backtest_does_not_hide_shocks_that_the_bootstrap_found(statistic, verdict):
    bootstraps = {"shocks": jc.BootstrapTest(statistic, np.arange(39.0))}
    answer = _clustering.by_dispersion(judged_counts([40, 34, 47, 43, 36, 41]), "base", bootstraps)
    assert answer.verdict == verdict
    assert ("bootstrap p ≤ 0.025" in answer.evidence) == (statistic == 100)
