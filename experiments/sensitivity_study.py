"""A sensitivity study of a year's expected shortfall on a simulated panel, with each answer put to the test.

1. What moves the figure, and how far the first-order effects are from revaluing in full.
2. Which periods drive it through the fit, against leaving them out and fitting again.
3. The reverse stress test, against a forecast under that move.
"""

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from jaxcredit import risk

PARAMS = {
    "intercept": -1.0,
    "dtd": -0.55,
    "stock_return": -0.9,
    "tbill": -0.08,
    "industrial_production": -0.12,
}
MODEL = jc.Intensity(list(PARAMS)[1:])
TRUTH = MODEL.with_params(PARAMS)
SHORTFALL = risk.ExpectedShortfall(0.99)
PANEL = jc.simulate_panel(TRUTH, obligors=sized(500, 100), periods=120, seed=0)


def exposures() -> pd.DataFrame:
    obligors = jc.fit(MODEL, PANEL).forecast(PANEL)["obligor"]
    amounts = np.random.default_rng(0).lognormal(2, 0.8, len(obligors))
    return pd.DataFrame({"obligor": obligors, "exposure": amounts, "lgd": 0.45})


def outlook(model: object, book: pd.DataFrame, panel: jc.Panel = PANEL) -> risk.Forecast:
    return risk.forecast(model, panel, book, horizon=1, exits=0.07, unit=0.5, points=sized(2048, 512))


def shortfall(model: object, book: pd.DataFrame, panel: jc.Panel = PANEL) -> float:
    return outlook(model, book, panel).figures([SHORTFALL])["value"].item()


def shifted(moves: dict[str, float]) -> jc.Panel:
    frame = PANEL.to_frame()
    return jc.Panel.from_frame(frame.assign(**{name: frame[name] + move for name, move in moves.items()}))


def effects(fit: jc.Fit, book: pd.DataFrame) -> pd.DataFrame:
    table, base = outlook(fit, book).sensitivities(SHORTFALL).loc["covariate"], shortfall(fit, book)
    for side, sign in (("revalued up", 1), ("revalued down", -1)):
        table[side] = [
            shortfall(fit, book, shifted({name: sign * step})) - base for name, step in table["step"].items()
        ]
    return table


def left_out(fit: jc.Fit, book: pd.DataFrame) -> pd.DataFrame:
    influence, frame = outlook(fit, book).influence(SHORTFALL), PANEL.to_frame()
    periods = influence.abs().nlargest(5).index
    refits = (jc.fit(MODEL, jc.Panel.from_frame(frame[frame["period"] != period])) for period in periods)
    changes = [shortfall(refit, book) - shortfall(fit, book) for refit in refits]
    return pd.DataFrame({"predicted": -influence[periods], "refitted": changes})


def main() -> None:
    pd.set_option("display.float_format", "{:.4g}".format, "display.width", 120, "display.max_columns", 10)
    fit, book = jc.fit(MODEL, PANEL), exposures()
    print(PANEL, outlook(fit, book).interval(SHORTFALL), effects(fit, book), left_out(fit, book), sep="\n\n")
    stress = outlook(fit, book).reverse_stress(SHORTFALL, 1.5 * shortfall(fit, book))
    again = shortfall(fit, book, shifted(stress.moves["move"].to_dict()))
    print(
        f"\n{stress.moves}\nTarget {stress.value:.3f} at a distance of {stress.distance:.2f}; revalued {again:.3f}"
    )


if __name__ == "__main__":
    main()
