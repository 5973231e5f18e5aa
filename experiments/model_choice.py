"""How often each model forecasts counts best out of sample, under each of three simulated truths.

With `--data FOLDER` it compares the three on us_bankruptcies.csv instead, and a spline model and a network too.
"""

import argparse
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments import frailty_histories as simulated
from experiments.size import sized

MONTHS, FIRST_WINDOW, STEP = 180, 108, 36
RATIOS = ["leverage", "profitability", "liquidity", "log_size"]


def simulated_winners(histories: int) -> pd.DataFrame:
    winners = {}
    for number, truth in enumerate(("standard", "shocks", "frailty")):
        scores = []
        for seed in range(histories):
            panel = simulated.history(truth, MONTHS, np.random.default_rng([number, seed])).counts
            rolled = {
                name: jc.fit_rolling(model, panel, FIRST_WINDOW, step=STEP, expanding=True)
                for name, model in simulated.MODELS.items()
            }
            scores.append(
                {
                    name: jc.diagnostics.count_forecast(one, panel).log_score.sum()
                    for name, one in rolled.items()
                }
            )
        # A model that found nothing is the standard model, which then takes the tie.
        best = pd.DataFrame(scores).round(4).idxmax(axis=1)
        winners[truth] = best.value_counts(normalize=True).reindex(simulated.MODELS, fill_value=0)
    return pd.DataFrame(winners).T.rename_axis(index="truth", columns="winner")


def on_bankruptcies(folder: Path) -> pd.DataFrame:
    panel = jc.read_panel(folder / "us_bankruptcies.csv", obligor="firm", period="year")
    models = {
        "standard": jc.Intensity(RATIOS),
        "shocks": jc.HierarchicalIntensity(RATIOS, jc.Shock(impact=["leverage"]), link="exp"),
        "frailty": jc.FrailtyIntensity(RATIOS),
        "splines": jc.Intensity([jc.Spline(name) for name in RATIOS]),
        "network": jc.ModuleIntensity(eqx.nn.MLP(4, "scalar", 16, 2, key=jax.random.key(0)), RATIOS),
    }
    rows = {}
    for name, model in models.items():
        rolling = jc.fit_rolling(model, panel, 8, expanding=True)
        counts, forecast = jc.diagnostics.count_forecast(rolling, panel), rolling.predict(panel)
        rows[name] = {
            "log score of counts": counts.log_score.sum(),
            "years beyond 99%": (counts.observed > (counts.pmf.cumsum(axis=1) < 0.99).sum(axis=1)).sum(),
            "accuracy ratio": jc.diagnostics.accuracy(forecast, panel).accuracy_ratio,
            "log score of rows": jc.diagnostics.log_score(forecast, panel).sum(),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=sized(50, 1), help="under each truth")
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.EstimationWarning)
    table = on_bankruptcies(options.data) if options.data else simulated_winners(options.histories)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
