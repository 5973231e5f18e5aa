import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.study._check import check

COUNTS = pd.DataFrame(
    {
        "year": [2002, 2001, 2001, 2002, 2002],
        "rating": ["A", "A", "B", "B", "C"],
        "obligors": [40, 30, 12, 0, 3],
        "defaults": [1, 0, 2, 0, 3],
        "spread": [1.5, 1.0, 4.0, 5.0, 9.0],
    }
)
TAPE = pd.DataFrame(
    {
        "obligor": ["b", "a", "a", "b", "c"],
        "period": [2002, 2002, 2001, 2001, 2002],
        "event": [1, 0, 0, 0, 0],
        "x": [4.0, 2.0, 1.0, 3.0, np.nan],
        "w": [1.0, 10.0, 0.0, 2.5, 7.0],
    }
)


def counts(frame=COUNTS, **options):
    return jc.Panel.from_counts(frame, period="year", **options)


def test_a_weight_stays_with_its_rows_event():
    panel = jc.Panel.from_frame(TAPE, weight="w")
    assert panel.columns == ["x"]
    assert panel.to_frame()["weight"].tolist() == [0, 2.5, 10, 1, 7]
    assert panel.between(first=2002).drop_missing().view.weight.tolist() == [10, 1]
    lagged = jc.Panel.from_frame(TAPE, weight="w", lag=1).to_frame()
    assert lagged[["x", "weight"]].to_numpy().tolist() == [[1, 10], [3, 1]]
    assert (panel.n_defaults, panel.view.is_counts) == (1, False)
    with pytest.raises(jc.InputError, match="sampling weights"):
        panel.view.expanded()


@pytest.mark.parametrize("bad", ["-1", "", "inf"])
def test_a_bad_weight_is_refused_by_name_and_line(tmp_path, bad):
    TAPE.assign(w=["1", "2", bad, "1", "1"]).to_csv(path := tmp_path / "tape.csv", index=False)
    with pytest.raises(jc.InputError, match=r"tape\.csv: Column 'w', line 4: .* is not a weight"):
        jc.read_panel(path, weight="w")


def test_counts_become_weighted_rows():
    panel = counts(group="rating")
    rows = panel.to_frame()
    assert rows[["period", "event", "weight", "rating"]].to_numpy().tolist() == [
        [2001, 0, 30, "A"],
        [2001, 0, 10, "B"],
        [2001, 1, 2, "B"],
        [2002, 0, 39, "A"],
        [2002, 1, 1, "A"],
        [2002, 1, 3, "C"],
    ]
    assert rows["obligor"].is_unique
    assert rows["obligor"][2] == "B, row 2, defaults"
    assert (panel.n_obligors, panel.n_defaults, panel.columns) == (85, 6, ["rating", "spread"])
    assert "85 obligor-years" in repr(panel)


def test_expanded_counts_have_a_row_for_each_obligor(monkeypatch):
    rows = counts().view.expanded().to_frame()
    assert rows["obligor"].is_unique
    assert "weight" not in rows
    found = rows.groupby(["period", "rating"])["event"].agg(["size", "sum"])
    assert found.to_numpy().tolist() == [[30, 0], [12, 2], [40, 1], [3, 3]]
    monkeypatch.setenv("JAXCREDIT_MAX_EXPANDED_ROWS", "84")
    with pytest.raises(jc.InputError, match=r"85 rows made from counts .* above the limit of 84"):
        counts().view.expanded()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("defaults", 13, "more defaults than there are obligors"),
        ("defaults", 0.02, "is not a count"),
        ("obligors", -12, "is not a count"),
        ("obligors", np.nan, "is not a count"),
        ("obligors", np.inf, "is not a count"),
    ],
)
def test_a_bad_count_is_refused_by_name_and_line(tmp_path, name, value, message):
    frame = COUNTS.astype({name: float})
    frame.loc[2, name] = value
    frame.to_csv(path := tmp_path / "counts.csv", index=False)
    with pytest.raises(jc.InputError, match=f"Column '{name}', line 4: .*{message}"):
        counts(path)


def test_pooled_columns_of_counts_equal_those_of_their_obligors():
    recipes = {"mean": jc.data.PeriodMean("spread"), "clipped": jc.data.Winsorise("spread", 0.72, 0.94)}
    weighted = counts().derive(**recipes).view.expanded().to_frame()
    for _, rows in weighted.groupby("period"):
        np.testing.assert_allclose(rows["mean"], rows["spread"].mean())
        np.testing.assert_allclose(
            rows["clipped"], rows["spread"].clip(*np.quantile(rows["spread"], [0.72, 0.94]))
        )


def test_what_follows_an_obligor_refuses_counts():
    with pytest.raises(jc.InputError, match=r"lag of 'spread' follows each obligor.*counts"):
        counts().derive(before=jc.data.Lag("spread"))
    with pytest.raises(jc.InputError, match="counts"):
        counts().with_events(pd.DataFrame({"obligor": ["A"], "date": [2001]}))


def test_a_config_reads_counts(tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)
    config = tmp_path / "counts.toml"
    config.write_text('title = "Counts"\n[data]\npath = "counts.csv"\nperiod = "year"\n[data.counts]\n')
    found = check(config)
    assert not found.problems
    assert "85 obligor-years" in " ".join(found.facts)
