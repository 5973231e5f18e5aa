"""A small fit of each kind, on simulated data, and what a user can see of it.

`python -m tests.storage.examples` saves those that the folder of the present format version lacks. Saved
files are never made again: they stand for what users have on disk.
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcredit as jc
from jaxcredit._storage._archive import FORMAT_VERSION

SHOCKS = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), jc.Shock([], []), starts=2)
INTENSITY = jc.Intensity(
    ["dtd", "sector"], timing="continuous", ridge=1.0, baseline=jc.Baseline.intra_month()
)
WITH_TERMS = jc.Intensity([jc.Spline("dtd", 3), jc.Interaction("dtd", "sector")])
FRAILTY = jc.FrailtyIntensity(["dtd"])
SHOWN = "params std_errors log_likelihood status converged covariance baseline filtered distances intensities"


@functools.cache
def firms():
    truth = pd.Series([-1.5, -0.5, 0.5, -2.0, -0.4, 0.0, -1.8], SHOCKS.names)
    return jc.simulate_panel(SHOCKS.with_params(truth), obligors=400, periods=60, start=2001, seed=0)


def levels():
    model = jc.regimes.SwitchingAR([0.5, 0.5], [1.0, 3.0], [0.1, 0.3], [2.5, 2.5])
    months = pd.period_range("2001-01", periods=100, freq="M")
    return jc.regimes.simulate(model, months, seed=0, paths=2).values.set_axis(["A", "B"], axis=1)


def counts():
    defaults = np.random.default_rng(0).binomial(1000, np.tile([0.01] * 6 + [0.05] * 4, 3))
    return pd.DataFrame({"period": range(1981, 2011), "obligors": 1000, "defaults": defaults})


def prices():
    return jc.merton.Prices.from_frame(jc.merton.simulate_prices(2, 130, seed=0))


EXAMPLES = {
    "intensity": lambda: jc.fit(INTENSITY, firms(), "obligor"),
    "intensity_rolling": lambda: jc.fit_rolling(INTENSITY, firms(), window=40, step=10),
    "hierarchical": lambda: jc.fit(SHOCKS, firms()),
    "hierarchical_rolling": lambda: jc.fit_rolling(SHOCKS, firms(), window=50, step=10),
    "intensity_terms": lambda: jc.fit(WITH_TERMS, firms()),
    "frailty": lambda: jc.fit(FRAILTY, firms()),
    "frailty_rolling": lambda: jc.fit_rolling(FRAILTY, firms(), window=50, step=10),
    "regimes": lambda: jc.regimes.fit(levels()["A"]),
    "regimes_batch": lambda: jc.regimes.fit(levels()),
    "regimes_rolling": lambda: jc.regimes.fit_rolling(levels()["A"], 90, step=10),
    "regimes_counts": lambda: jc.regimes.fit_counts(counts()),
    "regimes_classes": lambda: jc.regimes.fit_classes(
        levels(), (levels()["A"] > 2).map({False: "low", True: "high"})
    ),
    "cir": lambda: jc.cir.fit(
        jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.02, 0.05), 2, 40, seed=0), obligor="obligor", value="pd"
    ),
    "merton_rolling": lambda: jc.merton.fit_rolling(prices(), window=4),
}


def new_rows():
    """Rows to score, which no simulator has a hand in."""
    rows = {"obligor": ["a", "b"], "period": "2006-01", "dtd": [0.5, 3.0], "sector": ["energy", "energy"]}
    return jc.Panel.from_frame(pd.DataFrame(rows), event=None, group="sector")


def shown(result):
    """The result's public tables as CSV text, which holds their labels and every digit."""
    tables = {}
    for name in SHOWN.split():
        try:
            tables[name] = getattr(result, name)
        except (AttributeError, jc.InputError):
            continue
    if hasattr(result, "predict"):
        tables["predict"] = result.predict(new_rows())
    return {
        name: (table if isinstance(table, pd.DataFrame) else pd.Series(table))
        .tail(12)
        .to_csv(lineterminator="\n")
        for name, table in tables.items()
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", jc.EstimationWarning)
    for name, make in EXAMPLES.items():
        if not (path := folder / f"{name}.fit").exists():
            jc.save(result := make(), path)
            path.with_suffix(".json").write_text(json.dumps(shown(result), indent=1) + "\n", "utf-8")
