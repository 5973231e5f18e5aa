import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from tests.peers import as_panel, glm

RATIOS = ["leverage", "profitability", "liquidity", "log_size"]


def truncated_powers(values, knots):
    """Hastie, Tibshirani and Friedman's basis of the natural cubic splines (their eq. 5.4 and 5.5)."""

    def divided(knot):
        cubes = np.maximum(values - knot, 0) ** 3 - np.maximum(values - knots[-1], 0) ** 3
        return cubes / (knots[-1] - knot)

    return {f"basis{k}": divided(knot) - divided(knots[-2]) for k, knot in enumerate(knots[:-2])}


def test_a_spline_fit_equals_statsmodels_on_another_basis(panel, frame):
    fit = jc.fit(jc.Intensity([jc.Spline("dtd", df=3), "tbill"]), panel)
    knots = np.quantile(frame["dtd"], [0.05, 0.35, 0.65, 0.95], method="inverted_cdf")
    basis = truncated_powers(frame["dtd"], knots)
    peer = glm(frame.assign(**basis), ["dtd", *basis, "tbill"])
    assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-11)
    assert_allclose(fit.predict(panel)["pd"], peer.fittedvalues, rtol=1e-6)
    assert_allclose(fit.std_errors["tbill"], peer.bse["tbill"], rtol=1e-6)


def test_coefficients_are_heights_at_the_knots_and_the_ends_are_straight():
    model = jc.Intensity([jc.Spline("x", knots=[0, 1, 3])])
    values = pd.DataFrame({"obligor": range(9), "period": 2001, "x": [0, 1, 3, 4, 5, 1e6, -1, -2, -3]})
    rows = jc.Panel.from_frame(values, event=None, frequency="year")
    heights = model.design(rows) @ [0, 2.0, -1.0]
    assert model.names == ["intercept", "spline(x)[1]", "spline(x)[2]"]
    assert_allclose(heights[:3], [0, 2, -1], atol=1e-14)
    assert_allclose(heights[5], heights[3] + (1e6 - 4) * (heights[4] - heights[3]))
    assert_allclose(np.diff(heights[[0, 6, 7, 8]], 2), 0, atol=1e-13)


def test_interactions_equal_statsmodels_with_errors(panel, frame):
    terms = ["dtd", "tbill", jc.Interaction("dtd", "tbill"), jc.Interaction("stock_return", "sector")]
    fit = jc.fit(jc.Intensity(terms), panel, "robust")
    products = {"dtd:tbill": frame["dtd"] * frame["tbill"]} | {
        f"stock_return:sector[{sector}]": frame["stock_return"] * (frame["sector"] == sector)
        for sector in sorted(frame["sector"].unique())[1:]
    }
    peer = glm(frame.assign(**products), ["dtd", "tbill", *products], cov_type="HC0")
    assert fit.model.names == list(peer.params.index)
    assert_allclose(fit.params, peer.params, rtol=0, atol=1e-7)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-6)


def test_no_knot_of_a_rolling_fit_knows_a_forecasts_future(panel, frame):
    model = jc.Intensity([jc.Spline("dtd", df=3)])
    changed = frame.assign(dtd=frame["dtd"].mask(frame["period"] >= "2003-01", frame["dtd"] + 3))
    one, two = (jc.fit_rolling(model, rows, 24, step=12) for rows in (panel, as_panel(changed)))
    assert_array_equal(one.model.design(panel), two.model.design(panel))
    # A fitted model places its knots afresh on other data, unless the user chose them.
    again = jc.fit(one.at("2003-01").model, panel)
    assert_array_equal(again.params, jc.fit(model, panel).params)


def test_a_line_is_nested_in_a_spline_but_another_spline_is_not(panel):
    line, three, four = (
        jc.fit(jc.Intensity([term]), panel) for term in ("dtd", jc.Spline("dtd", 3), jc.Spline("dtd", 4))
    )
    assert jc.likelihood_ratio(line, three).df == 2
    with pytest.raises(jc.InputError, match=r"lacks 'spline\(dtd\)'"):
        jc.likelihood_ratio(three, four)


def test_gradients_and_scenarios_act_on_the_covariate_beneath(panel, frame):
    terms = [jc.Spline("dtd", df=3), jc.Interaction("dtd", "tbill")]
    fit, measure = jc.fit(jc.Intensity(terms, offset="stock_return"), panel), jc.risk.ExpectedDefaults()
    slopes = jc.risk.forecast(fit, panel).sensitivities(measure).loc["covariate", "derivative"]

    def expected(**columns):
        return fit.forecast(as_panel(frame.assign(**columns)))["pd"].sum()

    assert list(slopes.index) == ["dtd", "tbill", "stock_return"]
    for name, slope in slopes.items():
        higher, lower = (expected(**{name: frame[name] + step}) for step in (1e-5, -1e-5))
        assert_allclose(slope, (higher - lower) / 2e-5, rtol=1e-6)
    scenario = pd.DataFrame({"period": ["2004-01"], "dtd": [1.0]})
    pinned = jc.risk.forecast(fit, panel, scenario=scenario).figures([measure])["value"].item()
    assert_allclose(pinned, expected(dtd=1.0), rtol=1e-10)


@pytest.mark.slow
def test_slopes_in_a_rows_covariates_equal_fitting_again(panel, frame):
    model = jc.Intensity([jc.Spline("dtd", knots=[0, 2, 6]), "stock_return"], ridge=2.0)
    fit, measure = jc.fit(model, panel), jc.risk.ExpectedLoss()
    row = int(np.argmax(frame["event"] == 1))

    def refitted(step):
        moved = frame["dtd"] + step * (frame.index == row)
        again = jc.fit(model, as_panel(frame.assign(dtd=moved)))
        return np.array([again.params["stock_return"], again.forecast(panel)["pd"].sum()])

    found = [
        jc.risk.covariate_slopes(fit, panel, "stock_return"),
        jc.risk.forecast(fit, panel).covariate_slopes(measure),
    ]
    assert list(found[0].columns) == ["obligor", "period", "dtd", "stock_return"]
    assert_allclose(
        [table["dtd"][row] for table in found], (refitted(1e-3) - refitted(-1e-3)) / 2e-3, rtol=1e-4
    )


@pytest.mark.slow
def test_a_config_takes_terms_and_the_report_draws_each_curve(command, panel, frame, tmp_path):
    frame.to_csv(tmp_path / "firms.csv", index=False)
    terms = '[{ spline = "dtd", df = 3 }, { interaction = ["dtd", "tbill"] }]'
    (tmp_path / "study.toml").write_text(
        f'[data]\npath = "firms.csv"\n[models.bent]\ncovariates = {terms}\noffset = "stock_return"\n'
    )
    assert command("run", "study.toml", "--out", "out")[0] == 0
    fit = jc.fit(
        jc.Intensity([jc.Spline("dtd", 3), jc.Interaction("dtd", "tbill")], offset="stock_return"), panel
    )
    assert_allclose(jc.load("out/fits/bent.fit").params, fit.params, rtol=1e-7)
    curve = pd.read_csv("out/curves.csv")
    rows = pd.DataFrame(
        {"obligor": curve.index, "period": "2004-01", "dtd": curve["at"], "tbill": 0, "stock_return": 0}
    )
    logs = np.log(fit.predict(jc.Panel.from_frame(rows, event=None))["intensity"])
    assert_allclose(np.diff(curve["value"]), np.diff(logs), atol=1e-7)
    assert command("predict", "out", "firms.csv")[0] == 0


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: jc.Spline("few"), "needs 5 different values of 'few', but it has 3"),
        (lambda: jc.Spline("sector"), "'sector' is text"),
        (lambda: jc.Spline("dtd", df=1), "df of the spline in 'dtd'"),
        (lambda: jc.Spline("dtd", knots=[1, 3, 2]), "three or more rising numbers"),
        (lambda: jc.Interaction("dtd"), "two or more columns"),
    ],
)
def test_a_term_that_cannot_be_built_is_refused_by_name(frame, term, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(jc.Intensity([term()]), as_panel(frame.assign(few=frame.index % 3)))


def test_splines_rank_us_bankruptcies_better_out_of_sample(bankruptcies):
    forecasts = [
        jc.fit_rolling(jc.Intensity(terms), bankruptcies, 8, expanding=True).predict(bankruptcies)
        for terms in (RATIOS, [jc.Spline(name) for name in RATIOS])
    ]
    ratios = [jc.diagnostics.accuracy(forecast, bankruptcies).accuracy_ratio for forecast in forecasts]
    assert_allclose(ratios, [0.792, 0.833], atol=0.01)
