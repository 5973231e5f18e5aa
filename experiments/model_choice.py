"""How often each model forecasts counts best out of sample, under each of three simulated truths."""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments import frailty_histories as simulated
from experiments.size import sized

MONTHS, FIRST_WINDOW, STEP = 180, 108, 36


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=sized(50, 1), help="under each truth")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.EstimationWarning)
    table = simulated_winners(options.histories)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
