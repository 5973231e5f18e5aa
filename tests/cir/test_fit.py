import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from experiments.cir_peer import appendix_b
from jaxcredit.cir import CIR, simulate_pds

TRUTH = {"kappa": 0.5, "theta": 0.03, "sigma": 0.08}
FIRMS, MONTHS = 60, 2400


@pytest.fixture(scope="module")
def simulated():
    return simulate_pds(CIR(**TRUTH), FIRMS, MONTHS, seed=0)


@pytest.fixture(scope="module")
def ragged(simulated):
    """166 months with late entries, early exits and gaps."""
    wide = simulated.pivot(index="period", columns="obligor", values="pd")[:166]
    random, month = np.random.default_rng(0), np.arange(166)[:, None]
    listed = (month >= random.integers(0, 30, FIRMS)) & (month < random.integers(130, 200, FIRMS))
    return wide.where(listed & (random.random(wide.shape) > 0.05))


def quiet_fit(pds, **options):
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        return jc.cir.fit(pds, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("volatility", "horizon"), [("level", 1.0), ("mean", 1.0), ("level", 0.25)])
def test_each_firm_equals_the_papers_iteration(ragged, volatility, horizon):
    fit, compared = quiet_fit(ragged, volatility=volatility, horizon=horizon), 0
    for firm in ragged.columns[fit.converged]:
        if (
            theirs := appendix_b(ragged[firm].to_numpy(), 1 / 12, horizon, volatility == "level")
        ) is not None:
            np.testing.assert_allclose(fit.params.loc[firm], theirs[0], rtol=1e-7)
            np.testing.assert_allclose(fit.intensities[firm], theirs[1], rtol=1e-6)
            compared += 1
    assert compared > FIRMS / 2


@pytest.mark.slow
def test_the_intensities_give_the_pds_back(ragged, x64):
    fit = quiet_fit(ragged)
    rows = fit.to_frame().join(fit.params, on="obligor").dropna()
    process = CIR(rows["kappa"], rows["theta"], rows["sigma"])
    np.testing.assert_allclose(process.default_probability(rows["intensity"]), rows["pd"], rtol=1e-12)
    assert len(fit.to_frame()) == ragged.count().sum()


def test_long_histories_recover_the_parameters_and_the_intensities(simulated):
    fit = quiet_fit(simulated, obligor="obligor", value="pd")
    assert fit.converged.mean() > 0.8
    np.testing.assert_allclose(fit.params.mean(), list(TRUTH.values()), rtol=0.05)
    assert (fit.to_frame()["intensity"] / simulated["intensity"] - 1).abs().median() < 0.02


def test_firms_that_no_process_describes_fall_back_openly(ragged):
    odd, month = ragged.copy(), np.arange(166)
    odd[1] = 0.001 * 1.02**month
    odd[2] = 0.02
    odd[3] = 0.02 + 0.01 * (-1.0) ** month
    odd[4] = np.where(month == 80, 1e-5, 0.02 + 0.001 * np.sin(month / 3))
    odd[5] = odd[5].where(month % 2 == 0)
    odd[6] = np.nan
    with pytest.warns(jc.EstimationWarning, match=r"of 60 obligors \('1', '2'.*constant intensity") as caught:
        fit = jc.cir.fit(odd, horizon=2)
    assert len(caught) == 1
    assert (
        fit.status[:6].tolist() == ["no_mean_reversion"] * 3 + ["negative_intensity"] + ["short_history"] * 2
    )
    assert fit.params[:6].isna().all(axis=None)
    np.testing.assert_allclose(fit.intensities.iloc[:, :6], -np.log(1 - odd.iloc[:, :6]) / 2, rtol=1e-10)
    np.testing.assert_allclose(fit.params[6:], quiet_fit(ragged, horizon=2).params[6:], rtol=1e-12)
    assert (fit.to_frame()["intensity"] > 0).all()
    assert "Too few consecutive PDs" in fit.summary()


def test_intensities_join_a_panel_with_a_lag(ragged):
    fit = quiet_fit(ragged)
    panel = jc.Panel.from_frame(pd.DataFrame({"obligor": "7", "period": ["1995-03", "2030-01"], "event": 0}))
    expected = [fit.intensities.loc["1995-02", 7], np.nan]
    assert expected[0] > 0
    np.testing.assert_array_equal(fit.add_to(panel, lag=1).to_frame()["intensity"], expected)


@pytest.mark.parametrize(
    ("scale", "options", "message"),
    [
        (100, {}, "percentages"),
        (-1, {}, "not a default probability"),
        (np.nan, {}, "every value is missing"),
        (1, {"horizon": 0}, "horizon must be"),
        (1, {"volatility": "levels"}, "Did you mean 'level'"),
    ],
)
def test_bad_input_is_named(ragged, scale, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.cir.fit(ragged * scale, **options)


def test_one_period_is_a_short_history():
    fit = quiet_fit(pd.DataFrame({"period": ["2001-01"], "a": 0.01}))
    assert fit.status.tolist() == ["short_history"]
