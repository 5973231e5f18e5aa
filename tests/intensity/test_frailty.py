import functools

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcredit as jc
from jaxcredit.intensity._models.frailty._paths import asset_correlation
from tests.peers import as_panel

RATIOS = ["leverage", "profitability", "liquidity", "log_size"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")]


def frailty(sd, persistence, covariates=(), timing="discrete", offset=None, **params):
    model = jc.FrailtyIntensity(covariates, timing, offset=offset)
    return model.with_params({"frailty.sd": sd, "frailty.persistence": persistence} | params)


def counts(defaults, obligors=1000, **columns):
    frame = pd.DataFrame(
        {"year": 1801 + np.arange(len(defaults)), "obligors": obligors, "defaults": defaults}
    )
    return jc.Panel.from_counts(frame.assign(**columns), period="year")


def drawn_defaults(sd, persistence, periods, obligors, rate, seed):
    random = np.random.default_rng(seed)
    levels = [random.normal()]
    while len(levels) < periods:
        levels.append(persistence * levels[-1] + np.sqrt(1 - persistence**2) * random.normal())
    return random.binomial(obligors, -np.expm1(-rate * np.exp(sd * np.array(levels))))


def on_a_fine_grid(defaults, obligors, intercept, sd, persistence, nodes=3001):
    """The plain forward and backward sums on one grid: the log-likelihood, and Y's distributions."""
    levels = np.linspace(-9, 9, nodes)
    hazard = np.exp(intercept + sd * levels)
    logs = np.outer(defaults, np.log(-np.expm1(-hazard))) - np.outer(obligors - np.array(defaults), hazard)
    seen = np.exp(logs - logs.max(1, keepdims=True))
    moves = stats.norm.pdf(levels, persistence * levels[:, None], np.sqrt(1 - persistence**2)) * (
        18 / (nodes - 1)
    )
    predicted, filtered, total = [stats.norm.pdf(levels) * 18 / (nodes - 1)], [], logs.max(1).sum()
    for evidence in seen:
        joint = predicted[-1] * evidence
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted.append(filtered[-1] @ moves)
    later, smoothed = np.ones(nodes), []
    for evidence, belief in zip(seen[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, belief * later / (belief @ later))
        later = moves @ (evidence * later)
        later /= later.max()
    return total, levels, {"predicted": predicted, "filtered": filtered, "smoothed": smoothed}


@pytest.mark.parametrize("timing", ["discrete", "continuous"])
def test_the_likelihood_equals_brute_force_integration_on_a_tiny_panel(timing):
    frame = pd.DataFrame(
        {
            "obligor": list("abcdabcab"),
            "period": ["2001-01"] * 4 + ["2001-02"] * 3 + ["2001-04"] * 2,
            "event": [0, 0, 0, 1, 0, 0, 1, 2, 1],
            "day": [0, 0, 0, 10, 0, 0, 20, 5, 28],
            "x": [0.3, -1.0, 0.5, 1.2, 0.1, -0.8, 0.9, 0.0, -0.4],
            "w": [1, 2, 1, 1, 0.5, 3, 2, 1, 1],
            "v": np.linspace(-0.4, 0.4, 9),
        }
    )
    month = pd.PeriodIndex(frame["period"], freq="M")
    frame["event_date"] = (month.to_timestamp() + pd.to_timedelta(frame["day"] - 1, "D")).where(
        frame["day"] > 0
    )
    sd, persistence = 0.8, 0.7
    nodes, weights = special.roots_hermitenorm(60)
    first, second, third = np.meshgrid(nodes, nodes, nodes, indexing="ij")
    february = persistence * first + np.sqrt(1 - persistence**2) * second
    levels = {1: first, 2: february, 4: persistence**2 * february + np.sqrt(1 - persistence**4) * third}
    total = 0
    for row, period in zip(frame.itertuples(), month, strict=True):
        rate = np.exp(1.0 + 0.6 * row.x + row.v + sd * levels[period.month])
        if timing == "discrete":
            term = np.log(-np.expm1(-rate / 12)) if row.event == 1 else -rate / 12
        else:
            share = (row.day - 0.5) / period.days_in_month if row.event else 1
            term = (row.event == 1) * np.log(rate) - rate * share / 12
        total = total + row.w * term
    expected = np.log(np.einsum("ijk,i,j,k", np.exp(total), *[weights / weights.sum()] * 3))
    model = frailty(sd, persistence, ["x"], timing, "v", intercept=1.0, x=0.6)
    assert_allclose(jc.log_likelihood(model, as_panel(frame, weight="w")), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("sd", "persistence", "obligors", "rate"),
    [
        (0.8, 0.5, 100_000, 0.05),  # thousands of defaults: the posterior is a spike
        (0.6, 0.995, 100_000, 0.03),
        (0.5, 0.995, 20, 0.01),  # hardly any defaults: the posterior is wide, and Y's steps are short
        (2.5, -0.6, 300, 0.01),  # many years without defaults: the posterior is skewed
        (0.7, 0.9, 5_000, 0.6),
    ],
)
def test_the_grids_stay_exact_where_they_are_hardest_to_place(sd, persistence, obligors, rate):
    defaults = drawn_defaults(sd, persistence, 24, obligors, rate, seed=0)
    panel = counts(defaults, obligors)
    model = frailty(sd, persistence, intercept=np.log(rate))
    expected = on_a_fine_grid(defaults, obligors, np.log(rate), sd, persistence)[0]
    assert_allclose(jc.log_likelihood(model, panel), expected, rtol=0, atol=1e-8)
    fit = jc.fit(jc.FrailtyIntensity(), panel)
    assert_allclose(
        fit.log_likelihood, on_a_fine_grid(defaults, obligors, *fit.model.params)[0], rtol=0, atol=1e-8
    )
    assert fit.log_likelihood >= expected


def test_one_wild_period_is_followed_far_into_the_tail():
    defaults = np.random.default_rng(0).binomial(20_000, 0.002, 100)
    defaults[50] = 6_000
    panel = counts(defaults, 20_000)
    fit = jc.fit(jc.FrailtyIntensity(), panel)
    assert fit.frailty(panel)["smoothed"].max() > 9
    # With persistence held at 0 the periods are independent, and each is one integral.
    fit = jc.fit(jc.FrailtyIntensity(persistence=0), panel)
    levels = np.linspace(-15, 15, 30_001)
    hazard = np.exp(fit.params["intercept"] + fit.params["frailty.sd"] * levels)
    logs = np.outer(defaults, np.log(-np.expm1(-hazard))) - np.outer(20_000 - defaults, hazard)
    expected = special.logsumexp(logs + stats.norm.logpdf(levels), b=1e-3, axis=1).sum()
    assert_allclose([fit.log_likelihood, jc.log_likelihood(fit.model, panel)], expected, rtol=0, atol=1e-7)


@functools.cache
def history():
    defaults = drawn_defaults(0.6, 0.8, 24, 1000, 0.02, seed=1)
    return defaults, counts(defaults), jc.fit(jc.FrailtyIntensity(), counts(defaults))


def test_gradients_and_standard_errors_equal_finite_differences(x64):
    defaults, panel, fit = history()

    def brute(params):
        return on_a_fine_grid(defaults, 1000, *params, nodes=601)[0]

    at, steps = np.array([-3.5, 0.9, 0.6]), 1e-4 * np.eye(3)
    slopes = jax.grad(jc.log_likelihood)(frailty(0.9, 0.6, intercept=-3.5), panel).params
    assert_allclose(slopes, [(brute(at + step) - brute(at - step)) / 2e-4 for step in steps], rtol=1e-6)
    at = fit.params.to_numpy()

    def second_differences(size):
        def of_pair(a, b):
            return brute(at + a + b) - brute(at + a - b) - brute(at - a + b) + brute(at - a - b)

        moves = size * np.eye(3)
        return np.array([[of_pair(a, b) for a in moves] for b in moves]) / (4 * size**2)

    # Richardson's extrapolation allows steps so long that rounding does not swamp a covariance near zero.
    hessian = (4 * second_differences(2e-3) - second_differences(4e-3)) / 3
    assert_allclose(fit.covariance, -np.linalg.inv(hessian), rtol=2e-3)


def test_paths_equal_the_fine_grids():
    defaults, panel, fit = history()
    _, levels, beliefs = on_a_fine_grid(defaults, 1000, *fit.params)
    paths = fit.frailty(panel)
    for kind, weights in beliefs.items():
        mean, square = np.array(weights[:24]) @ levels, np.array(weights[:24]) @ levels**2
        assert_allclose(paths[kind], mean, atol=1e-8)
        assert_allclose(paths[f"{kind}_sd"], np.sqrt(square - mean**2), atol=1e-8)


def test_a_fit_goes_on_filtering_on_later_data_and_across_a_gap(tmp_path):
    defaults, panel, _ = history()
    early = jc.fit(jc.FrailtyIntensity(), panel.between(last=1816))
    jc.save(early, tmp_path / "early.fit")
    loaded = jc.load(tmp_path / "early.fit")
    _, levels, beliefs = on_a_fine_grid(defaults, 1000, *early.params)
    expected = np.array(beliefs["predicted"]) @ levels
    assert_allclose(loaded.frailty(panel.between(1817))["predicted"], expected[16:24], atol=1e-7)
    after_a_gap = loaded.frailty(panel.between(1820))["predicted"].iloc[0]
    assert_allclose(after_a_gap, expected[16] * early.params["frailty.persistence"] ** 3, atol=1e-7)


def test_between_its_steps_a_rolling_fit_filters_with_its_latest_estimates():
    defaults, panel, _ = history()
    rolling = jc.fit_rolling(jc.FrailtyIntensity(), panel, 16, step=4)
    paths = rolling.frailty(panel)
    _, levels, beliefs = on_a_fine_grid(defaults[4:], 1000, *rolling.params.loc[1821])
    assert_allclose(paths.loc[1821:, "predicted"], np.array(beliefs["predicted"][16:20]) @ levels, atol=1e-7)
    assert "smoothed" not in paths


def test_the_count_forecast_is_the_mixture_of_binomials():
    defaults, panel, fit = history()
    _, levels, beliefs = on_a_fine_grid(defaults, 1000, *fit.params)
    pds = -np.expm1(-np.exp(fit.params["intercept"] + fit.params["frailty.sd"] * levels))
    forecast = jc.diagnostics.count_forecast(fit, panel.between(last=1803))
    expected = np.array(beliefs["predicted"][:3]) @ stats.binom.pmf(forecast.pmf.columns, 1000, pds[:, None])
    assert_allclose(forecast.pmf, expected, atol=1e-9)


def test_a_long_forecast_equals_the_recursion_over_the_grid():
    defaults, _, fit = history()
    today = jc.Panel.from_frame(
        pd.DataFrame({"obligor": list("ab"), "period": 1824, "event": 0}), frequency="year"
    )
    intercept, sd, persistence = fit.params
    _, levels, beliefs = on_a_fine_grid(defaults, 1000, *fit.params, nodes=601)
    moves = special.softmax(
        -((levels - persistence * levels[:, None]) ** 2) / (2 - 2 * persistence**2), axis=1
    )

    def survival(obligors, shift=0.0):
        chance = np.ones(len(levels))
        for year in reversed(range(5)):
            hazard = np.exp(intercept + sd * (levels + shift * persistence**year))
            chance = np.exp(-obligors * hazard) * (moves @ chance)
        return beliefs["predicted"][-1] @ chance

    one, both = survival(1), survival(2)
    forecast = jc.risk.forecast(fit, today, horizon=5, paths=4096, seed=0)
    found = forecast.figures([jc.risk.ExpectedDefaults(), jc.risk.DefaultCorrelation("a", "b")])
    expected = [2 * (1 - one), (both - one**2) / (one * (1 - one))]
    assert (np.abs(found["value"] - expected) < 4 * found["simulation_error"]).all()
    assert (found["simulation_error"] < 0.03 * found["value"]).all()
    slope = forecast.sensitivities(jc.risk.ExpectedDefaults()).loc[
        ("parameter", "frailty.level"), "derivative"
    ]
    assert_allclose(slope, -2 * (survival(1, 1e-5) - survival(1, -1e-5)) / 2e-5, rtol=0.02)
    with pytest.raises(jc.InputError, match="goes back as far"):
        forecast.interval(jc.risk.ExpectedDefaults())


def test_with_no_spread_it_is_the_standard_model(panel):
    standard = jc.fit(jc.Intensity(["dtd"], timing="continuous"), panel)
    model = frailty(0.0, 0.9, ["dtd"], "continuous", **standard.params)
    assert_allclose(jc.log_likelihood(model, panel), standard.log_likelihood, rtol=1e-12)


def test_a_covariate_that_leaves_the_factor_nothing_is_a_status():
    cycle = np.sin(np.arange(24))
    panel = counts(np.round(20 * np.exp(cycle)).astype(int), cycle=cycle)
    assert jc.fit(jc.FrailtyIntensity(), panel).params["frailty.sd"] > 0.5
    fit, standard = (jc.fit(kind(["cycle"]), panel) for kind in (jc.FrailtyIntensity, jc.Intensity))
    assert (fit.status, fit.converged, fit.params["frailty.sd"]) == ("no_frailty", True, 0)
    assert np.isnan(fit.params["frailty.persistence"])
    assert_allclose(fit.table().iloc[:2], standard.table(), rtol=1e-6, atol=1e-12)
    assert_allclose(fit.predict(panel)["pd"], standard.predict(panel)["pd"], rtol=1e-7)


@pytest.mark.parametrize(
    ("defaults", "status", "persistence"),
    [([5, 40, 20, 80], "unclear_persistence", 0), ([10, 60] * 12, "at_bound", -0.998)],
)
def test_persistence_that_cannot_be_estimated_is_a_status_with_usable_estimates(
    defaults, status, persistence
):
    fit = jc.fit(jc.FrailtyIntensity(), counts(defaults))
    assert (fit.status, fit.converged) == (status, True)
    assert_allclose(fit.params["frailty.persistence"], persistence, atol=1e-7)
    assert fit.std_errors.isna().tolist() == [False, False, True]
    assert_allclose(fit.log_likelihood, on_a_fine_grid(defaults, 1000, *fit.params)[0], atol=1e-8, rtol=0)


def test_a_short_history_of_a_slow_factor_gets_a_caution_and_possible_intervals():
    slow = jc.fit(jc.FrailtyIntensity([]), counts(np.linspace(5, 60, 30).round().astype(int)))
    persistence = slow.table().loc["frailty.persistence"]
    assert persistence["estimate"] + 1.96 * persistence["std_error"] > 1 > persistence["upper"]
    assert "likely to be too narrow" in slow.summary()
    quick = jc.fit(jc.FrailtyIntensity([], persistence=0.0), counts([5, 60] * 15))
    assert "too narrow" not in quick.summary()


def test_windows_without_defaults_or_with_a_constant_column_are_marked():
    defaults = np.append(np.zeros(8, int), history()[0][:16])
    panel = counts(defaults, late=np.arange(24) >= 20)
    rolling = jc.fit_rolling(jc.FrailtyIntensity(["late"]), panel, 8, step=8)
    assert rolling.status.iloc[0] == "no_events"
    assert rolling.params.notna().to_numpy()[:, :3].tolist() == [[False] * 3, [True, False, True], [True] * 3]
    assert rolling.predict(panel).groupby("period")["pd"].count().gt(0).tolist() == [False] * 8 + [True] * 8


def test_another_optimiser_finds_the_same_estimates():
    _, panel, fit = history()
    other = jc.fit(jc.FrailtyIntensity(), panel, optimizer=optax.lbfgs())
    assert_allclose(other.table(), fit.table(), rtol=1e-4, atol=1e-9)


def test_the_asset_correlation_matches_simulated_joint_defaults():
    sd, persistence, probability = 0.8, 0.9, 0.05
    random = np.random.default_rng(0)
    levels = random.normal(size=(12, 400_000))
    for month in range(1, 12):
        levels[month] = persistence * levels[month - 1] + np.sqrt(1 - persistence**2) * levels[month]
    exposure, scale = np.exp(sd * levels).sum(0), 0.003
    for _ in range(10):
        scale *= probability / np.mean(-np.expm1(-scale * exposure))
    both = np.mean(np.expm1(-scale * exposure) ** 2)
    correlation = asset_correlation(sd, persistence, 12, probability)
    gaussian = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0, abseps=1e-8)
    assert_allclose(gaussian.cdf([special.ndtri(probability)] * 2), both, rtol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.FrailtyIntensity(persistence=1.0), "persistence must be between -0.998 and 0.998"),
        (lambda: frailty(-1.0, 0.5, intercept=0), "frailty.sd must be"),
        (lambda: frailty(1.0, 1.5, intercept=0), "frailty.persistence must be"),
        (lambda: jc.fit(jc.Intensity(), history()[1]).frailty(history()[1]), "no frailty"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("persistence", "levels", "sd", "kept", "log_likelihood"),
    [
        # R's lme4 with 25 nodes, and then a fine grid.
        (0, [-7.92728, -6.23173, -4.75801, -3.08612, -1.58331], 0.49743, 0, -2559.10406),
        (None, [-7.92889, -6.23368, -4.76081, -3.08896, -1.59008], 0.48640, 0.2893, -2558.58283),
    ],
)
def test_the_fits_to_standard_and_poors_counts(real_data, persistence, levels, sd, kept, log_likelihood):
    panel = jc.Panel.from_counts(real_data / "sp_default_counts.csv", period="year")
    fit = jc.fit(jc.FrailtyIntensity(["rating"], persistence=persistence), panel)
    gaps = [0, *(fit.params[f"rating[{rating}]"] for rating in ("BBB", "BB", "B", "CCC"))]
    assert_allclose(fit.params["intercept"] + np.array(gaps), levels, atol=2e-5)
    assert_allclose(fit.params.iloc[-2:], [sd, kept], atol=5e-5)
    assert_allclose(fit.log_likelihood, log_likelihood, atol=1e-5, rtol=0)
    assert fit.n_params == 6 + (persistence is None)


def test_the_fit_to_us_bankruptcies_and_its_forecasts_of_counts(bankruptcies):
    rolling = jc.fit_rolling(jc.FrailtyIntensity(RATIOS), bankruptcies, 8, expanding=True)
    fit = rolling.at(2020)
    assert_allclose(fit.params, [-8.4883, 5.0588, -1.4615, 0.0863, 0.0176, 1.167, 0.916], atol=3e-4)
    # R's glmmTMB, by Laplace's approximation.
    assert_allclose(fit.std_errors[:5], [0.927, 0.206, 0.139, 0.115, 0.0191], rtol=3e-3)
    assert_allclose(fit.log_likelihood, -2741.6780, atol=1e-4, rtol=0)
    forecast = jc.diagnostics.count_forecast(rolling, bankruptcies)
    assert_allclose(forecast.log_score.sum(), -47.9, atol=0.05)
    assert (forecast.observed <= (forecast.pmf.cumsum(axis=1) < 0.99).sum(axis=1)).all()
