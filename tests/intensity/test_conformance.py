"""Every model goes through every consumer, which gives a consistent answer or the model's own refusal."""

import functools
import re
import warnings
from contextlib import nullcontext

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcredit as jc
import jaxcredit.study
from tests.intensity.own_models import BLOCKS, Aftershock, Logit, Storms

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")]

MODULE = eqx.nn.MLP(1, "scalar", 3, 1, activation=jax.nn.tanh, key=jax.random.key(0))
MODELS = {
    "standard": jc.Intensity([jc.Spline("dtd", df=2)], timing="continuous"),
    "hierarchical": jc.HierarchicalIntensity(["dtd"], jc.Shock(), link="exp", starts=2),
    "frailty": jc.FrailtyIntensity(["dtd"]),
    "module": jc.ModuleIntensity(MODULE, ["dtd"], batch_size=256),
    "logit": Logit(["dtd"]),
    "aftershock": Aftershock(["dtd"]),
    "storms": Storms(["dtd"]),
}
EVERY_MODEL = pytest.mark.parametrize("name", MODELS)
WINDOW = 18


@functools.cache
def firms():
    truth = {"intercept": 0.2, "dtd": -0.5, "frailty.sd": 0.9, "frailty.persistence": 0.5}
    return jc.simulate_panel(
        MODELS["frailty"].with_params(truth), obligors=500, periods=24, start=2001, seed=0
    )


@functools.cache
def fitted(name):
    return jc.fit(MODELS[name], firms())


@functools.cache
def rolled(name):
    return jc.fit_rolling(MODELS[name], firms(), WINDOW, step=4)


def unless_refused(name, ability):
    reason = MODELS[name].refusals.get(ability)
    return nullcontext() if reason is None else pytest.raises(jc.InputError, match=re.escape(reason))


@EVERY_MODEL
def test_the_likelihood_is_a_kernel_in_the_model_and_the_rows(name, x64):
    fit = fitted(name)
    rows = fit.model.rows(firms())
    value, (by_model, by_rows) = jax.jit(jax.value_and_grad(jc.log_likelihood, (0, 1)))(fit.model, rows)
    assert_allclose(value, fit.log_likelihood, rtol=1e-9)
    if name != "module":
        assert np.abs(by_model.params * fit.std_errors).max() < 1e-4

    step = np.zeros(rows.design.shape)
    step[np.argmax(rows.event), 1] = 1e-4
    both = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(rows.replace(design=rows.design + s) for s in (step, -step))
    )
    higher, lower = jax.vmap(jc.log_likelihood, (None, 0))(fit.model, both)
    assert_allclose((by_rows.design * step).sum(), (higher - lower) / 2, rtol=1e-5)

    order = np.random.default_rng(0).permutation(len(firms()))
    assert_allclose(
        jc.log_likelihood(fit.model, jax.tree.map(lambda leaf: leaf[order], rows)), value, rtol=1e-12
    )


@EVERY_MODEL
def test_each_covariance_is_the_sandwich_that_it_says(name, x64):
    with unless_refused(name, "standard errors"):
        clustered = jc.fit(MODELS[name], firms(), "period")
        # Influence is the inverse information times the scores, by automatic differentiation.
        pulls = jc.risk.influence(fitted(name), firms(), "period").to_numpy()
        rows, size = len(firms()), len(clustered.params)
        factor = 24 / 23 * ((rows - 1) / (rows - size) if MODELS[name].has_independent_rows else 1)
        assert_allclose(clustered.covariance, factor * pulls.T @ pulls, rtol=1e-4)
        assert "clustered by period" in clustered.summary()
    if "standard errors" not in MODELS[name].refusals:
        with unless_refused(name, "errors by obligor"):
            assert jc.fit(MODELS[name], firms(), "obligor").std_errors.notna().all()


@EVERY_MODEL
def test_a_rolling_forecast_uses_nothing_from_its_own_period_or_later(name):
    frame = firms().to_frame()
    cut = firms().periods[WINDOW + 2]
    later = frame["period"] >= cut
    changed = frame.assign(
        event=frame["event"].mask(later, 0),
        event_date=frame["event_date"].mask(later),
        dtd=frame["dtd"].mask(frame["period"] > cut, frame["dtd"] * 0.5),
    )
    other = jc.Panel.from_frame(changed, event_date="event_date", group="sector")
    one, two = (
        rolled(name).predict(firms()),
        jc.fit_rolling(MODELS[name], other, WINDOW, step=4).predict(other),
    )
    known = one["period"] <= cut
    assert_allclose(one["pd"][known], two["pd"][known], rtol=1e-9)
    assert not np.allclose(one["pd"][~known], two["pd"][~known], rtol=1e-3)


@EVERY_MODEL
def test_a_saved_fit_forecasts_the_same_from_the_last_rows_alone(name, tmp_path):
    like = MODULE if name == "module" else type(MODELS[name])()
    last = firms().between(firms().periods[-1])
    for result in (fitted(name), rolled(name)):
        jc.save(result, tmp_path / "saved.fit")
        loaded = jc.load(tmp_path / "saved.fit", like=like)
        assert loaded.summary() == result.summary()
        assert_frame_equal(loaded.forecast(last), result.forecast(firms()), rtol=1e-7)


@EVERY_MODEL
def test_counts_losses_and_pds_agree(name):
    fit, panel = fitted(name), firms()
    counts = jc.diagnostics.count_forecast(rolled(name), panel)
    expected = rolled(name).predict(panel).groupby("period")["pd"].sum()
    assert_allclose(counts.pmf @ counts.pmf.columns, expected, rtol=1e-7)

    ahead = jc.risk.forecast(fit, panel)
    pds = fit.forecast(panel)["pd"]
    defaults = ahead.counts["probability"]
    mean = defaults @ defaults.index
    assert_allclose(mean, pds.sum(), rtol=1e-7)
    variance, if_independent = defaults @ (defaults.index - mean) ** 2, pds @ (1 - pds)
    if name in ("hierarchical", "frailty", "storms"):
        assert variance > 1.5 * if_independent
    else:
        assert_allclose(variance, if_independent, rtol=1e-6)

    with unless_refused(name, "long horizons"):
        first = jc.risk.forecast(fit, panel, horizon=0.25, paths=64, seed=0).term_structure
        first = first[first["period"] == first["period"].min()]
        assert abs(first["pd"].sum() - pds.sum()) <= 1e-7 + 4 * first["simulation_error"].sum()


@EVERY_MODEL
def test_slopes_of_a_figure_equal_finite_differences(name):
    fit, measure = fitted(name), jc.risk.ExpectedLoss()
    forecast = jc.risk.forecast(fit, firms())
    parameter = fit.model.names[1]

    def moved(step):
        model = fit.model.with_params({parameter: fit.model.params[parameter] + step})
        return jc.risk.forecast(model, firms()).figures([measure])["value"].item()

    slope = forecast.sensitivities(measure).loc[("parameter", parameter), "derivative"]
    assert_allclose(slope, (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-5)
    with unless_refused(name, "standard errors"):
        interval = forecast.interval(measure)
        assert interval["lower"] < interval["value"] < interval["upper"]


@EVERY_MODEL
def test_simulated_events_come_as_often_as_predicted(name):
    model = fitted(name).model
    simulated = jc.simulate_events(model, firms(), seed=1)
    counts = jc.diagnostics.count_forecast(fitted(name), simulated)
    mean = counts.pmf @ counts.pmf.columns
    variance = counts.pmf @ counts.pmf.columns**2 - mean**2
    assert abs((counts.observed - mean).sum()) < 4 * np.sqrt(variance.sum())


@EVERY_MODEL
def test_the_tests_run_or_are_refused(name):
    with unless_refused(name, "bootstrap"):
        test = jc.bootstrap_likelihood_ratio(fitted(name), firms(), replications=4, seed=0)
        null = jc.fit(MODELS[name].null(), firms())
        assert_allclose(test.statistic, 2 * (fitted(name).log_likelihood - null.log_likelihood), atol=1e-3)
        assert 0 <= test.simulated.min() <= test.simulated.max() < test.statistic
    with unless_refused(name, "time rescaling"):
        assert jc.diagnostics.rescale(fitted(name), firms()).observed == firms().n_defaults


def test_a_model_of_joint_defaults_is_sent_from_time_rescaling_to_the_backtest():
    with pytest.raises(
        jc.InputError, match=r"independent\. Judge its counts with jaxcredit\.diagnostics\.backtest"
    ):
        jc.diagnostics.rescale(fitted("hierarchical"), firms())


def test_a_study_reports_on_every_model(tmp_path):
    firms().to_frame().to_csv(tmp_path / "firms.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[data]\npath = "firms.csv"\nevent_date = "event_date"\ngroup = "sector"\n'
        '[models.logit]\nkind = "python"\ncov = "obligor"\n'
        '[portfolio]\nmodels = ["module", "frailty"]\n[sensitivity]\n'
    )
    with warnings.catch_warnings(action="ignore"):
        results = jc.study.run(tmp_path / "study.toml", out=tmp_path / "out", models=MODELS)
    table = pd.read_csv(results.folder / "models.csv", index_col="model")
    assert_allclose(
        table.loc[list(MODELS), "log_likelihood"], [fitted(name).log_likelihood for name in MODELS]
    )
    assert set(pd.read_csv(results.folder / "count_scores.csv")["model"]) == set(MODELS)
    curves = pd.read_csv(results.folder / "curves.csv")
    assert set(curves["model"]) == {"standard", "frailty"}
    assert "clustered by obligor" in results.report.read_text("utf-8")
    with pytest.raises(jc.InputError, match=r"give it to jaxcredit\.study\.run"):
        jc.study.run(tmp_path / "study.toml", out=tmp_path / "out")


@pytest.mark.parametrize("name", ["standard", "hierarchical", "frailty"])
def test_each_fast_estimator_equals_the_generic_one(name, monkeypatch):
    fast = jc.fit_rolling(MODELS[name], firms(), WINDOW, step=6, cov="period")
    kind = type(MODELS[name])
    monkeypatch.setattr(kind, "_estimate", jc.DefaultModel._estimate)
    if name == "hierarchical":
        # Its likelihood has several peaks, and the generic estimator climbs the nearest.
        monkeypatch.setattr(kind, "start", lambda self, rows: fitted(name).params.to_numpy() + 0.05)
    generic = jc.fit_rolling(MODELS[name], firms(), WINDOW, step=6, cov="period")
    assert_allclose(generic.params, fast.params, atol=2e-6)
    assert_allclose(generic.std_errors, fast.std_errors, rtol=1e-5)
    assert_allclose(generic.log_likelihood, fast.log_likelihood, rtol=1e-9)
    assert_allclose(generic.predict(firms())["pd"], fast.predict(firms())["pd"], rtol=1e-5)


@pytest.mark.parametrize("cov", ["hessian", "robust", "obligor", "period"])
def test_the_manuals_logit_equals_statsmodels(cov):
    frame = firms().to_frame()
    options = {"hessian": {}, "robust": {"cov_type": "HC0"}}.get(cov)
    if options is None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(frame[cov])[0]}}
    peer = sm.Logit(frame["event"] == 1, sm.add_constant(frame[["dtd"]])).fit(
        disp=False, tol=1e-12, **options
    )
    fit = jc.fit(MODELS["logit"], firms(), cov)
    assert_allclose(fit.params, peer.params, rtol=1e-7)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-6)
    assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-11)


def test_the_manuals_models_are_short_and_use_only_public_names():
    assert len(BLOCKS[0].splitlines()) < 50
    assert not re.search(r"\._\w", "".join(BLOCKS))


def test_a_model_cannot_be_fitted_with_dependence_and_forecast_without():
    class Forgetful(jc.DefaultModel):
        probability = Storms.probability
        period_log_likelihood = Storms.period_log_likelihood

    with pytest.raises(jc.InputError, match="both period_log_likelihood and prediction"):
        Forgetful(["dtd"])


def test_a_changed_built_in_model_is_not_fitted_as_the_original():
    class Doubled(jc.Intensity):
        def intensity(self, design):
            return 2 * super().intensity(design)

    with pytest.raises(jc.InputError, match="Doubled changes intensity"):
        jc.fit(Doubled(["dtd"]), firms())


def test_loading_a_users_model_needs_its_own_class(tmp_path):
    jc.save(fitted("logit"), tmp_path / "logit.fit")
    impostor = type("Logit", (jc.DefaultModel,), {"probability": Aftershock.probability})
    for like, message in [
        (None, "like=.... with a Logit"),
        (Storms(), "not a Storms"),
        (impostor(), "other prob"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.load(tmp_path / "logit.fit", like=like)
