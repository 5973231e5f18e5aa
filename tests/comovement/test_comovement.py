import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats import multivariate

import jaxcredit as jc
from jaxcredit import comovement
from jaxcredit.comovement import _median

LAYOUT = {"obligor": "obligor", "value": "pd", "group": "rating"}
PANDAS_NAMES = {"pearson": "pearson", "rank": "spearman"}


@pytest.fixture(scope="module")
def pds():
    return comovement.simulate_pds(firms=60, seed=0)


@pytest.fixture(scope="module")
def firms(pds):
    return comovement.from_pds(pds, **LAYOUT)


@pytest.fixture(scope="module")
def regimes(pds):
    return pds.groupby("period")["regime"].first()


@pytest.fixture(scope="module")
def wide(pds):
    return -np.log(1 - pds.pivot(index="period", columns="obligor", values="pd"))


def pandas_median(table, method="pearson", min_periods=3):
    matrix = table.corr(PANDAS_NAMES[method], min_periods=min_periods).to_numpy()
    return np.nanmedian(matrix[np.triu_indices(len(matrix), 1)])


def residuals(table):
    return table.apply(lambda own: sm.OLS(own, sm.add_constant(own.shift()), missing="drop").fit().resid)


def test_pds_become_intensities_from_any_layout(pds, firms, wide):
    assert_allclose(firms.values, wide, rtol=1e-9)
    shouted = comovement.from_pds(
        pds.drop(columns="regime").rename(columns=str.upper), obligor="obligor", group="rating"
    )
    assert_frame_equal(shouted.group_means(), firms.group_means())
    ratings = pds.groupby("obligor")["rating"].first()
    quarterly = comovement.from_pds(1 - np.exp(-wide / 4), group=ratings.to_dict(), horizon=0.25)
    assert_frame_equal(quarterly.group_means(), firms.group_means())
    assert_allclose(firms.group_means()["low grade"], wide.loc[:, 41:].mean(axis=1))


@pytest.mark.parametrize("method", ["pearson", "rank"])
def test_medians_equal_pandas_by_span_regime_and_group(firms, wide, regimes, method):
    table = comovement.correlations(firms, spans=[("1990-07", "1993")], regimes=regimes)[method]
    for group, part in ("all firms", wide), ("medium grade", wide.loc[:, 21:40]):
        for shock, find in ("change", pd.DataFrame.diff), ("residual", residuals):
            span, high = find(part["1990-07":"1993-12"]), find(part).reindex(regimes.index[regimes == "high"])
            assert_allclose(
                table["1990-07 to 1993-12", group, shock], pandas_median(span, method), atol=1e-10
            )
            assert_allclose(table["high regime", group, shock], pandas_median(high, method), atol=1e-10)


def test_gaps_drop_a_firm_unless_pairs_may_share_fewer_periods(wide):
    holed = wide.mask(np.random.default_rng(0).random(wide.shape) < np.linspace(-0.2, 0.5, 60))
    holed[1], holed[2] = 0.01, 0.001 * np.arange(166)
    firms, moving = comovement.from_series(holed), holed.drop(columns=[1, 2])
    complete = comovement.correlations(firms, shocks="change").iloc[0]
    assert complete["firms"] == moving.dropna(axis=1).shape[1] < 30
    assert_allclose(complete["pearson"], pandas_median(moving.dropna(axis=1).diff()))
    pairwise = comovement.correlations(firms, min_periods=40)
    assert_allclose(
        pairwise["pearson"], [pandas_median(s, min_periods=40) for s in (moving.diff(), residuals(moving))]
    )
    assert_allclose(pairwise["rank"].iloc[0], pandas_median(moving.diff().rank(), min_periods=40))


@pytest.mark.parametrize("pilot", ["typical", "too high", "too low"])
@pytest.mark.parametrize("count", [1_201, 1_202])
def test_the_median_of_many_firms_is_exact_even_when_the_pilot_misleads(pilot, count):
    random = np.random.default_rng(0)
    in_pilot = np.arange(count) % _median._PILOT_STRIDE == 0
    loading = {"typical": np.ones(count), "too high": 3.0 * in_pilot, "too low": 3.0 * ~in_pilot}[pilot]
    table = random.normal(size=(12, count)) + random.normal(size=(12, 1)) * loading
    expected = np.median(np.corrcoef(table.T)[np.triu_indices(count, 1)])
    assert_allclose(_median.median_correlation(table, 3), expected, rtol=0, atol=1e-14)


def test_the_simulated_correlations_are_recovered():
    pds = comovement.simulate_pds(firms=90, periods=3_000, seed=0)
    firms, regimes = comovement.from_pds(pds, **LAYOUT), pds.groupby("period")["regime"].first()
    medians = comovement.correlations(firms, regimes=regimes, shocks="change")["pearson"].xs(
        "high grade", level=1
    )
    assert_allclose(medians, [0.01, 0.38], atol=0.05)


def test_a_firm_belongs_to_its_usual_group_within_each_span(pds):
    moved = pds["rating"].astype(str).mask((pds["obligor"] == 1) & (pds["period"] >= "1996-01"), "low grade")
    firms = comovement.from_pds(pds.assign(rating=moved.mask(pds["obligor"] == 60)), **LAYOUT)
    table = comovement.summary(firms, spans=2)
    assert list(table.xs("high grade", level="group")["firms"]) == [20, 19]
    assert list(table.xs("no group", level="group")["firms"]) == [1, 1]
    early = pds[(pds["period"] <= "1993-11") & (pds["rating"] == "medium grade")]
    assert_allclose(table["mean"]["1987-01 to 1993-11", "medium grade"], early["pd"].mean())
    assert comovement.correlations(firms).xs("no group", level="group")["pearson"].isna().all()


@pytest.mark.parametrize("standardise", [False, True])
def test_component_shares_equal_eigenvalues(firms, wide, standardise):
    table = comovement.principal_components(firms, spans=4, shocks="change", standardise=standardise)
    changes = wide[:"1990-06"].diff()
    variances = np.linalg.eigvalsh(changes.corr() if standardise else changes.cov())[::-1]
    assert_allclose(table.iloc[0], [60, 41, *np.cumsum(variances[:2]) / variances.sum()])


def test_boxs_statistic_equals_statsmodels(wide, regimes):
    row = comovement.covariance_test(comovement.from_series(wide.loc[:, :8]), regimes, seed=0).iloc[0]
    parts = [part for _, part in residuals(wide.loc[:, :8]).groupby(regimes)]
    peer = multivariate.test_cov_oneway(
        [part.cov().to_numpy() for part in parts], [len(part) for part in parts]
    )
    assert_allclose(
        row[["statistic", "degrees_of_freedom", "p_value"]], [peer.statistic_chi2, 36, peer.pvalue_chi2]
    )
    assert row["simulated_p_value"] == 0.001


def test_the_simulated_p_value_is_uniform_under_fat_tails_where_chi_square_is_not(wide, regimes):
    shocks = pd.DataFrame(np.random.default_rng(0).standard_t(3, (166, 2_000)), wide.index)
    firms = comovement.from_series(shocks, group={firm: firm // 10 for firm in shocks})
    table = comovement.covariance_test(firms, regimes, seed=0, size=10, shock="level", simulations=99)
    assert abs(table["simulated_p_value"].mean() - 0.5) < 3 * np.sqrt(1 / 12 / 200)
    assert (table["p_value"] < 0.05).mean() > 0.2


def test_singular_covariances_are_refused(firms, wide):
    regimes = pd.Series(np.where(np.arange(166) >= 136, "high", "low"), wide.index)
    with pytest.raises(jc.InputError, match="30 firms is singular on the 30 periods of the high regime"):
        comovement.covariance_test(firms, regimes, size=30, seed=0)
    twins = comovement.from_series(wide.loc[:, :4].assign(twin=2 * wide[1]))
    with pytest.raises(jc.InputError, match="exact combinations"):
        comovement.covariance_test(twins, regimes, seed=0)


def test_the_regression_equals_statsmodels_newey_west(wide):
    factors = pd.DataFrame({"vol": 1e6 * wide[45], "debt": wide[25]})
    result = comovement.regression(wide.mean(axis=1)[10:], factors)
    changes = factors[10:].diff().assign(both=lambda table: table["vol"] * table["debt"])[1:]
    peer = sm.OLS(wide.mean(axis=1).diff()[11:], sm.add_constant(changes)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 6}
    )
    assert list(result.params.index) == ["intercept", "vol", "debt", "vol:debt"]
    assert_allclose(
        result.table(), np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues]), rtol=1e-6
    )
    assert_allclose(result.adjusted_r_squared, peer.rsquared_adj)
    assert comovement.regression(wide[1].drop(wide.index[50]), factors).n_periods == 163


def test_predictions_are_read_as_intensities(panel):
    predictions = jc.fit(jc.Intensity(["dtd"]), panel).predict(panel)
    firms = comovement.from_predictions(predictions.assign(side=predictions.index % 2), group="side")
    wide = predictions.pivot(index="period", columns="obligor", values="intensity")
    assert_allclose(firms.mean(), wide.mean(axis=1))
    assert_allclose(
        comovement.correlations(firms)["pearson"].iloc[0], pandas_median(wide.dropna(axis=1).diff())
    )


def test_percentages_are_refused_with_a_hint(pds):
    with pytest.raises(jc.InputError, match=r"Obligor '\d+', period 1987-01.*look like percentages"):
        comovement.from_pds(pds.assign(pd=100 * pds["pd"]), **LAYOUT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda firms: comovement.correlations(firms.values), "from_pds"),
        (lambda firms: comovement.correlations(firms, spans=100), "more than 3 periods"),
        (lambda firms: comovement.correlations(firms, spans=[(2005, 2006)]), "run from 1987-01 to 2000-10"),
        (
            lambda firms: comovement.correlations(firms, spans=["1987-01", "1990-06"]),
            "pairs of first and last",
        ),
        (lambda firms: comovement.correlations(firms, shocks="changes"), "Did you mean 'change'"),
        (
            lambda firms: comovement.correlations(firms, regimes=pd.Series("low", [1990, 1991])),
            "indexed by years",
        ),
        (lambda firms: comovement.from_pds(firms.values, horizon=0), "positive number of years"),
        (lambda firms: comovement.from_pds(firms.values, group="rating"), "mapping from firm to group"),
        (lambda firms: comovement.from_pds(firms.values, group={"x": "A"}), "none of the firms"),
        (lambda firms: comovement.regression(firms.mean(), np.arange(166)), "'x' are constant"),
    ],
)
def test_bad_input_is_refused(firms, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(firms)
