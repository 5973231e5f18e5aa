"""Prices as vendors deliver them: filled in, thinned out, suspended, and with slips in their other columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.merton import Prices, fit, fit_rolling, simulate_prices
from tests.merton.test_fit import implied_assets

methods = pytest.mark.parametrize("method", ["inversion", "kmv", "duan"])
HOLIDAYS = pd.to_datetime(["2001-01-15", "2001-02-19", "2001-05-28", "2001-07-04", "2001-09-03"])


def firms(count=1, days=250):
    """`day` counts the trading days, which is the clock that the prices were simulated on."""
    frame = simulate_prices(count, days, asset_vol=0.15, seed=3)
    return frame.assign(day=frame.groupby("obligor").cumcount())


def on_calendar(frame, start="2001-01-01", **calendar):
    dates = np.busday_offset(start, frame["day"].to_numpy(), "forward", **calendar)
    return frame.assign(date=dates)


def filled(frame, step="D"):
    parts = [rows.set_index("date").asfreq(step, "ffill") for _, rows in frame.groupby("obligor")]
    return pd.concat(parts).reset_index()


def suspended(frame, first, last):
    price = frame["equity"].mask(frame["day"].between(first, last) & (frame["obligor"] == 1))
    return frame.assign(equity=price.ffill())


def reference(rows, method, days_per_year=252):
    """The asset volatility of one firm, from its real prices and the true time between them."""
    step, equity = np.diff(rows["day"]) / days_per_year, rows["equity"].to_numpy()

    def growth_and_vol(values):
        returns = np.diff(np.log(values))
        growth = returns.sum() / step.sum()
        return growth, np.sqrt(np.mean((returns - growth * step) ** 2 / step))

    def miss(vol):
        assets, delta = implied_assets(rows, vol)
        if method == "kmv":
            return growth_and_vol(assets)[1] - vol
        return growth_and_vol(equity)[1] - vol * assets[-1] * delta[-1] / equity[-1]

    def misfit(vol):
        assets, delta = implied_assets(rows, vol)
        density = stats.norm(growth_and_vol(assets)[0] * step, vol * np.sqrt(step))
        return np.log(assets * delta)[1:].sum() - density.logpdf(np.diff(np.log(assets))).sum()

    if method == "duan":
        return optimize.minimize_scalar(misfit, bounds=(0.02, 1), options={"xatol": 1e-9}).x
    return optimize.brentq(miss, 0.02, 1)


def vol_of(frame, method="kmv", **options):
    return fit(Prices.from_frame(frame, **options), method, min_days=20).params.loc[1, "asset_vol"]


THINNED = {
    "every second day": lambda day: day % 2 == 0,
    "every third day": lambda day: day % 3 == 1,
    "Fridays": lambda day: day % 5 == 4,
    "three days a week": lambda day: day % 5 % 2 == 0,
    "irregular": lambda day: np.random.default_rng(0).random(len(day)) < 0.7,
    "a month's gap": lambda day: ~day.between(100, 122),
}


@pytest.mark.slow
@methods
@pytest.mark.parametrize("kept", THINNED.values(), ids=THINNED)
def test_a_return_spans_the_time_since_the_last_price(kept, method):
    rows = firms()[lambda frame: kept(frame["day"])]
    assert vol_of(rows, method) == pytest.approx(reference(rows, method), rel=1e-6)


def test_weekly_prices_may_be_dated_on_sundays():
    rows = firms()[4::5]
    sundays = rows.assign(date=rows["date"] + pd.Timedelta(days=2))
    assert vol_of(sundays) == pytest.approx(reference(rows, "kmv"))


@pytest.mark.slow
@methods
@pytest.mark.parametrize(("count", "step"), [(1, "D"), (4, "D"), (4, "B")])
def test_prices_carried_over_weekends_and_holidays_change_nothing(count, step, method):
    clean = on_calendar(firms(count), holidays=HOLIDAYS.date.tolist())
    found, expected = (fit(Prices.from_frame(frame), method) for frame in (filled(clean, step), clean))
    assert found.params.iloc[0, 0] == pytest.approx(reference(clean[:250], method), rel=1e-6)
    for name in "params", "std_errors", "distances", "n_days", "status":
        pd.testing.assert_frame_equal(*(pd.DataFrame(getattr(each, name)) for each in (found, expected)))


def test_empty_weekends_are_no_trading_days():
    frame = firms().set_index("date").asfreq("D").reset_index().assign(obligor=1)
    assert vol_of(frame) == pytest.approx(reference(firms(), "kmv"))


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda frame: frame, filled], ids=["as traded", "filled"])
def test_markets_with_different_weeks_do_not_lengthen_each_others(change):
    frame = firms(2)
    gulf = on_calendar(frame[:250], "2000-12-31", weekmask="Sun Mon Tue Wed Thu")
    found = fit(Prices.from_frame(change(pd.concat([gulf, frame[250:]])))).params["asset_vol"]
    assert_allclose(found, [reference(frame[:250], "kmv"), reference(frame[250:], "kmv")], rtol=1e-7)


def test_a_market_that_never_closes_needs_its_days_per_year():
    rows = on_calendar(firms(), weekmask="1111111")
    with pytest.warns(UserWarning, match="365 trading days a year, but days_per_year is 252"):
        Prices.from_frame(rows)
    rows = rows[rows["day"] % 7 != 6]
    assert vol_of(rows, days_per_year=365) == pytest.approx(reference(rows, "kmv", 365))


@methods
@pytest.mark.parametrize(("first", "last"), [(60, 200), (70, 249), (1, 100)])
def test_a_suspension_is_left_out_and_flagged(first, last, method):
    frame = firms(2)
    real = frame[:250][lambda rows: ~rows["day"].between(first, last)]
    with pytest.warns(jc.EstimationWarning, match=r"1 of 2 obligors \('1'\).*suspended"):
        found = fit(Prices.from_frame(filled(suspended(frame, first, last))), method)
    assert found.status.tolist() == ["stale_prices", "converged"]
    assert found.params.loc[1, "asset_vol"] == pytest.approx(reference(real, method), rel=1e-6)
    assert (found.n_days[1], found.distances.loc[1, "date"]) == (len(real), real["date"].iloc[-1])


def test_a_price_may_stay_for_a_day_or_two_by_chance():
    rows = suspended(suspended(firms(), 50, 51), 249, 249)
    assert vol_of(rows) == pytest.approx(reference(rows, "kmv"))


def test_weekly_prices_that_are_repeated_daily_count_once():
    rows = firms()[::5]
    assert vol_of(filled(rows, "B")) == pytest.approx(reference(rows, "kmv"))


def test_too_few_real_prices_give_no_estimate():
    frame = suspended(firms(3), 30, 249)
    with pytest.warns(jc.EstimationWarning, match="Too few"):
        found = fit(Prices.from_frame(frame.assign(debt=frame["debt"].mask(frame["obligor"] == 3))))
    assert found.status.tolist() == ["few_prices", "converged", "few_prices"]
    with pytest.warns(jc.EstimationWarning, match="Too few"):
        found = fit(Prices.from_frame(frame.assign(debt=frame["debt"].mask(frame["obligor"] == 1))))
    assert found.n_days.tolist() == [0, 250, 250]


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_a_rolling_window_knows_only_the_repeats_that_it_has_seen():
    """The suspension begins on the last two days of June, which alone could be chance."""
    frame = filled(suspended(firms(), 128, 160))
    whole, until_june = (
        fit_rolling(Prices.from_frame(rows), window=6)
        for rows in (frame, frame[frame["date"] < "2001-07-01"])
    )
    assert_allclose(whole.params.iloc[:6], until_june.params, rtol=1e-12)
    assert whole.status[1][["2001-07", "2001-08"]].tolist() == ["converged", "stale_prices"]
    rows = firms()[
        lambda rows: rows["date"].between("2001-04-01", "2001-09-30") & ~rows["day"].between(128, 160)
    ]
    assert whole.params.loc[(1, "2001-10"), "asset_vol"] == pytest.approx(reference(rows, "kmv"))
    assert whole.distances.loc[(1, "2001-08"), "date"] == firms()["date"][127]


@pytest.mark.parametrize(
    "rate",
    [np.linspace(0.09, 0.75, 250), np.linspace(-0.5, -0.1, 250), np.linspace(0.01, 0.12, 250).round(2)],
)
def test_rates_that_look_like_percentages_get_a_warning(rate):
    with pytest.warns(UserWarning, match=f"read as {100 * rate[0]:.3g}% to .*divide it by 100"):
        Prices.from_frame(firms().assign(rate=rate))


def test_plausible_rates_get_none():
    with pytest.warns(UserWarning, match="read as 75% a year"):
        Prices.from_frame(firms(), rate=0.75)
    assert Prices.from_frame(firms().assign(rate=np.linspace(-0.008, 0.17, 250).round(4))).skipped == 0


@pytest.mark.slow
@pytest.mark.parametrize("residue", [-7e-15, 7e-15, -3e-6])
def test_what_a_subtraction_leaves_is_no_liability(residue, x64):
    frame = firms().assign(rest=residue * (np.arange(250) % 2))
    found = fit(Prices.from_frame(frame, long_debt="rest", other_liabilities="rest"), "duan")
    assert found.params.iloc[0].tolist()[::2] == pytest.approx([reference(frame, "duan"), 0], rel=1e-6)
    assert jc.merton.default_point(60.0, 80.0, residue, 0.5) == pytest.approx(100)
    assert jc.merton.solve(50.0, 0.3, -abs(residue), 0.02).pd == 0


def test_a_liability_that_is_really_negative_is_still_invalid():
    with pytest.warns(jc.EstimationWarning, match="impossible"):
        fit(Prices.from_frame(firms().assign(rest=-0.01), other_liabilities="rest"), other_share=0.5)
