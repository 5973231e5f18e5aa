import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import jaxcredit as jc
from jaxcredit.merton import Prices, fit, fit_rolling, simulate_prices

# Every test has at least 16 windows of 225 to 256 days, so each method is compiled once.
FIRMS, DAYS, STEP = 100, 253, 1 / 252
BANKS = {"other_liabilities": "other_liabilities"}


@pytest.fixture(scope="module")
def firms():
    return simulate_prices(FIRMS, DAYS, asset_vol=0.3, seed=0)


@pytest.fixture(scope="module")
def banks():
    return simulate_prices(FIRMS, DAYS, asset_vol=0.15, other_share=0.3, seed=0)


@pytest.fixture(scope="module")
def kmv(firms):
    return fit(Prices.from_frame(firms))


@pytest.fixture(scope="module")
def duan(banks):
    return fit(Prices.from_frame(banks, **BANKS), "duan")


def implied_assets(rows, vol, share=0.0):
    """The assets and N(d1) on each day, by bisection."""
    equity = rows["equity"].to_numpy()
    strike = ((rows["debt"] + share * rows["other_liabilities"]) * np.exp(-rows["rate"])).to_numpy()
    low, high = equity, equity + strike
    for _ in range(55):
        assets = (low + high) / 2
        d1 = np.log(assets / strike) / vol + vol / 2
        above = assets * special.ndtr(d1) - strike * special.ndtr(d1 - vol) > equity
        low, high = np.where(above, low, assets), np.where(above, assets, high)
    return assets, special.ndtr(d1)


def log_likelihood(params, rows):
    vol, drift, share = params
    assets, delta = implied_assets(rows, vol, share)
    density = stats.norm.logpdf(np.diff(np.log(assets)), (drift - vol**2 / 2) * STEP, vol * np.sqrt(STEP))
    return density.sum() - np.log(assets * delta / rows["equity"].to_numpy())[1:].sum()


def most_levered(frame):
    return (frame["equity"] / frame["debt"]).groupby(frame["obligor"]).min().idxmin()


@pytest.mark.slow
def test_kmv_equals_the_plain_iteration(firms, kmv):
    for firm in (1, most_levered(firms)):
        rows, vol = firms[firms["obligor"] == firm], 0.5
        for _ in range(150):
            assets, _ = implied_assets(rows, vol)
            vol = np.diff(np.log(assets)).std() / np.sqrt(STEP)
        distance = (np.log(assets[-1] / rows["debt"].iloc[-1]) + 0.03 - vol**2 / 2) / vol
        assert kmv.params.loc[firm, "asset_vol"] == pytest.approx(vol, rel=1e-8)
        assert kmv.distances.loc[firm, "distance_to_default"] == pytest.approx(distance, rel=1e-7)


@pytest.mark.slow
def test_duan_equals_scipys_maximum_and_its_curvature(banks, duan):
    for firm in (duan.std_errors["other_share"].first_valid_index(), most_levered(banks)):
        rows = banks[banks["obligor"] == firm]
        bounds, options = [(0.01, 1), (-2, 2), (0, 1)], {"xatol": 1e-7, "fatol": 1e-10}
        theirs = optimize.minimize(
            lambda x, rows: -log_likelihood(x, rows),
            [0.2, 0, 0.4],
            rows,
            "Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        np.testing.assert_allclose(duan.params.loc[firm], theirs.x, atol=1e-5)
        assert duan.log_likelihood[firm] == pytest.approx(-theirs.fun, abs=1e-7)
        errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(theirs.x, log_likelihood, 1e-4, (rows,)))))
        np.testing.assert_allclose(duan.std_errors.loc[firm].iloc[[0, 2]], errors[[0, 2]], rtol=2e-3)
        assert duan.std_errors.loc[firm, "drift"] == pytest.approx(errors[1], rel=0.1)


def test_inversion_uses_the_historical_equity_volatility(firms):
    found, rows = fit(Prices.from_frame(firms), "inversion"), firms[firms["obligor"] == most_levered(firms)]
    vol = found.params.loc[most_levered(firms), "asset_vol"]
    assets, delta = implied_assets(rows, vol)
    observed = np.diff(np.log(rows["equity"])).std() / np.sqrt(STEP)
    assert vol * assets[-1] * delta[-1] / rows["equity"].iloc[-1] == pytest.approx(observed, rel=1e-9)


@pytest.mark.slow
def test_simulated_parameters_are_recovered(kmv, duan):
    for estimates, truth in [
        (kmv.params["asset_vol"], 0.3),
        (duan.params["asset_vol"], 0.15),
        (duan.params["drift"], 0.06),
    ]:
        assert abs(estimates.mean() - truth) < 3 * estimates.sem()
    assert duan.converged.all()
    # The bounds pull the mean share towards the middle, but leave its median alone.
    share = duan.params["other_share"]
    assert stats.binomtest((share > 0.3).sum(), FIRMS).pvalue > 0.01
    assert stats.binomtest((share > 0.5).sum(), FIRMS).pvalue < 1e-4


def test_a_share_at_its_bound_is_marked_and_is_the_best_one(firms):
    found = fit(Prices.from_frame(firms, **BANKS), "duan")
    bound = found.status == "at_bound"
    assert found.converged.all()
    assert 0.3 < bound.mean() < 0.7
    assert found.params.loc[bound, "other_share"].isin([0, 1]).all()
    assert found.std_errors["other_share"].isna().equals(bound)
    firm = found.params["other_share"].idxmin()
    at, rows = found.params.loc[firm].to_numpy(), firms[firms["obligor"] == firm]
    assert log_likelihood(at + np.array([0, 0, 1e-3]), rows) < log_likelihood(at, rows)


def test_the_unit_of_money_and_the_order_of_rows_do_not_matter(banks, duan):
    scaled = banks.assign(**{name: banks[name] * 1e9 for name in ("equity", "debt", "other_liabilities")})
    found = fit(Prices.from_frame(scaled.sample(frac=1, random_state=0), **BANKS), "duan")
    np.testing.assert_allclose(found.params, duan.params, atol=1e-8)


def test_book_assets_keep_a_firms_growth_out_of_its_volatility(firms, kmv):
    size = np.where(firms["date"] > "2001-07-01", 2.0, 1.0)
    grown = firms.assign(equity=firms["equity"] * size, debt=firms["debt"] * size, book=size)
    np.testing.assert_allclose(
        fit(Prices.from_frame(grown, book_assets="book")).params, kmv.params, atol=1e-9
    )
    assert (fit(Prices.from_frame(grown)).params["asset_vol"] > 0.6).all()


def test_the_drift_of_the_distance_can_be_chosen(firms, kmv):
    vol, ratio = kmv.params["asset_vol"], np.log(kmv.distances["assets"] / kmv.distances["default_point"])
    for drift, growth in {"neutral": 0, "estimated": kmv.params["drift"] - vol**2 / 2}.items():
        found = fit(Prices.from_frame(firms), drift=drift)
        np.testing.assert_allclose(found.distances["distance_to_default"], (ratio + growth) / vol)


def test_a_bad_firm_gets_a_status_and_leaves_the_others(firms, kmv):
    frame, firm = firms.copy(), firms["obligor"]
    frame.loc[5, "equity"] = -1
    frame.loc[firm == 2, "equity"] = 7
    frame.loc[firm == 3, "equity"] = np.nan
    frame.loc[(firm == 4) & (frame["date"] > "2001-02-01"), "debt"] = np.nan
    frame.loc[firm == 5, "debt"] = 0
    with pytest.warns(jc.EstimationWarning, match="does not move") as caught:
        found = fit(Prices.from_frame(frame))
    assert len(caught) == 1
    assert found.status[:5].tolist() == [
        "invalid_input",
        "flat_prices",
        "few_prices",
        "few_prices",
        "converged",
    ]
    assert found.distances.drop(columns="date")[:4].isna().all(axis=None)
    assert found.distances.loc[5, "pd"] == 0
    np.testing.assert_allclose(found.params[5:], kmv.params[5:], atol=1e-10)
    assert "96 of 100 obligors" in found.summary()


def test_filters_mark_firms_that_are_as_good_as_in_default(firms, kmv):
    with pytest.warns(jc.EstimationWarning, match="95%"):
        found = fit(Prices.from_frame(firms), filters=True)
    assert (found.status == "filtered").equals(
        kmv.distances["default_point"] > 0.95 * kmv.distances["assets"]
    )


def test_gaps_count_as_time_and_holidays_do_not(firms, kmv):
    gappy = firms.assign(equity=firms["equity"].mask(np.random.default_rng(0).random(len(firms)) < 0.05))
    prices = Prices.from_frame(gappy)
    assert prices.skipped == gappy["equity"].isna().sum()
    change = fit(prices).params["asset_vol"] - kmv.params["asset_vol"]
    assert abs(change.mean()) < 3 * change.sem() < 0.002
    later = firms["date"].mask(firms["date"] >= "2001-07-04", firms["date"] + pd.offsets.BDay())
    np.testing.assert_allclose(fit(Prices.from_frame(firms.assign(date=later))).params, kmv.params)


@pytest.fixture(scope="module")
def history():
    return simulate_prices(10, 400, seed=1)


def rolled(frame):
    with pytest.warns(jc.EstimationWarning, match="Too few days"):
        return fit_rolling(Prices.from_frame(frame), window=11)


def test_a_rolling_row_uses_the_periods_before_it(history):
    rolling = rolled(history)
    rows = history[(history["obligor"] == 3) & history["date"].between("2001-04-01", "2002-02-28")]
    vol = rolling.params.loc[(3, "2002-03"), "asset_vol"]
    assert np.diff(np.log(implied_assets(rows, vol)[0])).std() / np.sqrt(STEP) == pytest.approx(vol, rel=1e-9)
    assert rolling.n_days[3, "2002-03"] == len(rows)
    assert str(rolling.params.index[-1][1]) == "2002-08"


def test_later_prices_change_no_earlier_distance(history):
    changed = history.assign(
        equity=history["equity"].mask(history["date"] >= "2002-01-01", history["equity"] / 3)
    )
    before, after = (rolled(frame).distances["distance_to_default"] for frame in (history, changed))
    known = before.index.get_level_values("period") <= "2002-01"
    np.testing.assert_allclose(after[known], before[known], rtol=1e-12)
    assert (after[~known] < before[~known]).all()


def test_distances_become_a_column_of_a_panel(history, kmv):
    rolling = rolled(history)
    rows = pd.DataFrame({"obligor": ["3", "3", "99"], "period": ["2001Q1", "2002Q2", "2002Q2"], "event": 0})
    panel = jc.Panel.from_frame(rows)
    expected = rolling.distances.loc[(3, "2002-04"), "distance_to_default"]
    np.testing.assert_array_equal(rolling.add_to(panel).to_frame()["dtd"], [np.nan, expected, np.nan])
    assert rolling.add_to(panel, "capped", cap=0.01).to_frame()["capped"][1] == 0.01
    with pytest.raises(jc.InputError, match="look ahead"):
        kmv.add_to(panel)
    with pytest.raises(jc.InputError, match="same identifiers"):
        rolling.add_to(jc.Panel.from_frame(rows.assign(obligor=["a", "a", "b"])))


def test_a_balance_sheet_counts_from_its_publication_until_it_is_stale():
    dates = ["2001-03-30", "2001-04-02", "2001-06-29", "2001-07-02", "2003-06-02"]
    frame = pd.DataFrame({"obligor": ["a"] * 5 + ["b"], "date": [*dates, "2001-07-02"], "equity": 1.0})
    accounts = pd.DataFrame(
        {"obligor": "a", "date": ["2001-03-31", "2000-12-31"], "debt": [2, 1], "long": 10}
    )
    prices = Prices.from_frame(frame, long_debt="long", rate=0.03, accounts=accounts)
    assert prices._days.date.astype(str).tolist() == dates[1:4]
    assert prices._days.debt.tolist() == [6, 6, 7]
    assert prices.skipped == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: Prices.from_frame(f, equity="equty"), "Did you mean 'equity'"),
        (lambda f: Prices.from_frame(pd.concat([f, f[:1]])), "twice on one date"),
        (lambda f: Prices.from_frame(f.assign(rate=3.0)), "as a fraction"),
        (lambda f: Prices.from_frame(f, rate=5), "as a fraction"),
        (lambda f: Prices.from_frame(f.assign(debt=np.nan)), "No row has"),
        (lambda f: fit(Prices.from_frame(f), horizon="1"), "horizon must be"),
        (lambda f: fit(f), "Prices.from_frame"),
        (lambda f: fit(Prices.from_frame(f), "KVM"), "Unknown method"),
        (lambda f: fit(Prices.from_frame(f, **BANKS)), "or set other_share"),
        (lambda f: fit(Prices.from_frame(f), other_share=0.5), "needs other_liabilities"),
        (lambda f: fit_rolling(Prices.from_frame(f), window=0), "window must be"),
    ],
)
def test_bad_input_is_named(history, call, message):
    with pytest.raises(jc.InputError, match=message):
        call(history)
