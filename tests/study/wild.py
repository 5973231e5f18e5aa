"""A simulated yearly panel with one normal covariate of slope 1, into which tests put a wild value."""

from pathlib import Path

import numpy as np
import pandas as pd


def normal_firms(seed=0, firms=600, years=12):
    random, alive, rows = np.random.default_rng(seed), np.arange(firms), []
    for year in range(2000, 2000 + years):
        x = random.normal(size=len(alive))
        failed = random.random(len(alive)) < -np.expm1(-np.exp(-4 + x))
        names = [f"F{firm}" for firm in alive]
        rows.append(pd.DataFrame({"obligor": names, "period": year, "event": failed * 1, "x": x}))
        alive = alive[~failed]
    return pd.concat(rows, ignore_index=True)


def with_wild_value(frame, value, year, event=0):
    """The frame with that value in one row of that year and event, and the row's obligor."""
    row = frame.index[(frame["period"] == year) & (frame["event"] == event)][0]
    return frame.assign(x=frame["x"].mask(frame.index == row, value)), frame.loc[row, "obligor"]


def run_study(command, config, frame, data="", covariate="x"):
    """Run a config that has places for more of `[data]` and for a covariate. Gives the output on one line."""
    frame.to_csv("firms.csv", index=False)
    Path("a.toml").write_text(config.format(data, covariate))
    code, output, errors = command("run", "a.toml", "--out", "out")
    assert (code, errors) == (0, "")
    return " ".join(output.split())
