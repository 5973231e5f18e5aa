import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.study import run
from jaxcredit.study._config import load_config
from jaxcredit.study._steps._data import load_panel
from jaxcredit.study._study import Study

DATA = '[data]\npath = "firms.csv"\n'
SNAPSHOT = '[merton]\nequity_vol = "vol"\nlong_debt = "long"\nrate = 0.05\n'


def config(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def study_panel(path):
    study = Study(load_config(path))
    return load_panel(study, study.config.data)


def panel_of(path):
    return study_panel(path).to_frame()


@pytest.mark.slow
def test_prices_and_accounts_become_the_dtd_column(tmp_path):
    daily = jc.merton.simulate_prices(10, 400, seed=1)
    accounts = daily.drop_duplicates(["obligor", "debt"])[["obligor", "date", "debt"]]
    daily.drop(columns="debt").to_csv(tmp_path / "prices.csv", index=False)
    accounts.to_csv(tmp_path / "accounts.csv", index=False)
    rows = pd.DataFrame({"obligor": [3, 3, 7], "period": ["2001-02", "2002-03", "2002-03"], "event": 0})
    rows.to_csv(tmp_path / "firms.csv", index=False)
    merton = '[merton]\npath = "prices.csv"\naccounts = "accounts.csv"\naccounts_lag = 0\nwindow = 11\n'
    # Alone, 2001-02 and 2002-03 would be fiscal years.
    path = config(tmp_path, DATA + 'frequency = "month"\n' + merton)

    with pytest.warns(jc.EstimationWarning):
        direct = jc.merton.fit_rolling(jc.merton.Prices.from_frame(daily), window=11).distances
    expected = direct.loc[[(3, "2002-03"), (7, "2002-03")], "distance_to_default"]
    np.testing.assert_allclose(panel_of(path)["dtd"], [np.nan, *expected], rtol=1e-9)
    results = run(path, out=tmp_path / "out")
    assert any("170 of 190 windows" in finding for finding in results.findings)
    assert len(pd.read_csv(results.folder / "merton_distances.csv")) == 190


@pytest.mark.slow
def test_simulated_prices_need_no_panel(tmp_path):
    path = config(tmp_path, "[merton]\nwindow = 11\n[merton.simulate]\nobligors = 10\ndays = 400")
    assert "190 simulated windows" in run(path, out=tmp_path / "out").findings[0]


@pytest.mark.slow
def test_rows_with_a_volatility_are_inverted_with_or_without_a_panel(tmp_path, x64):
    firms = {"obligor": ["a", "b", "c"], "period": 2001, "event": 0, "equity": [45.63363370957471, -1, 9]}
    balance = {"vol": 0.7306450094667433, "debt": [60, 60, 0], "long": [80, 80, 0]}
    pd.DataFrame(firms | balance).to_csv(tmp_path / "firms.csv", index=False)
    distance = (np.log(1.4) + 0.05 - 0.25**2 / 2) / 0.25
    path = config(tmp_path, DATA + SNAPSHOT + "cap = 20")
    np.testing.assert_allclose(panel_of(path)["dtd"], [distance, np.nan, 20])
    assert any("The panel has 20" in finding for finding in run(path, out=tmp_path / "out").findings)

    results = run(config(tmp_path, SNAPSHOT + 'path = "firms.csv"'), out=tmp_path / "out")
    table = pd.read_csv(results.folder / "merton_distances.csv")
    np.testing.assert_allclose(table["assets"], [140, np.nan, 9])
    assert "1 of 3 rows ('b'): An input is impossible" in results.findings[1]


def test_the_newest_rows_get_a_distance_of_their_own(tmp_path):
    rows = {"obligor": "a", "period": [2001, 2002], "event": [0, None], "equity": [90, 45.63363370957471]}
    balance = {"vol": 0.7306450094667433, "debt": 60, "long": 80}
    pd.DataFrame(rows | balance).to_csv(tmp_path / "firms.csv", index=False)
    newest = study_panel(config(tmp_path, DATA + SNAPSHOT)).view.next_period().to_frame()
    np.testing.assert_allclose(newest["dtd"], (np.log(1.4) + 0.05 - 0.25**2 / 2) / 0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[merton]", "give path"),
        (SNAPSHOT, r"needs a \[data\] table"),
        (SNAPSHOT + "window = 6", "window is for daily prices"),
        ("[merton.simulate]\ndays = 20", "Too few days"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    with pytest.raises(jc.JaxcreditError, match=message):
        run(config(tmp_path, text), out=tmp_path / "out")
