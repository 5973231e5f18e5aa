"""Whether a forecast's stated simulation errors are true: each figure's spread over seeds, beside its mean error.

The book is 250 simulated obligors over a year of months, at the default precision. With 30 seeds, the ratio of
the two has a standard error of 0.13.
"""

import argparse
from typing import Any

import pandas as pd

import jaxcredit as jc
from experiments.loss_books import loans
from experiments.size import sized
from jaxcredit import risk

OWN = {"intercept": -1.5, "dtd": -0.55}
LEVELS = 0.99, 0.999
MEASURES = [
    risk.ExpectedLoss(),
    *(kind(level) for level in LEVELS for kind in (risk.ValueAtRisk, risk.ExpectedShortfall)),
]


def settings(panel: jc.Panel) -> dict[str, tuple[Any, risk.Dynamics | None]]:
    covariates = ["dtd", "industrial_production"]
    standard = jc.Intensity(covariates).with_params(OWN | {"industrial_production": -0.15})
    # A common shock comes once in 50 years, and each sector's once in 150.
    shocks = {
        "common.arrival.intercept": -3.9,
        "common.impact.intercept": -1.0,
        "common.impact.dtd": -0.3,
        "group.arrival.intercept": -5.0,
        "group.impact.intercept": -1.5,
    }
    rare = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), jc.Shock(), link="exp")
    frail = jc.FrailtyIntensity(["dtd"]).with_params(OWN | {"frailty.sd": 0.6, "frailty.persistence": 0.95})
    return {
        "dynamics": (standard, risk.fit_dynamics(panel, covariates)),
        "rare shocks": (rare.with_params({f"individual.{name}": OWN[name] for name in OWN} | shocks), None),
        "frailty": (frail, None),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(30, 2))
    parser.add_argument("--only", default=sized(None, "dynamics"), help="one of the settings")
    arguments = parser.parse_args()
    panel = jc.simulate_panel(jc.Intensity(["dtd"]).with_params(OWN), obligors=300, periods=120, seed=0)
    last = panel.between(panel.periods[-1]).to_frame()
    book = loans(last.query("event == 0")["obligor"].head(250))
    for name, (model, dynamics) in settings(panel).items():
        if arguments.only not in (None, name):
            continue
        tables = []
        for seed in range(arguments.seeds):
            found = risk.forecast(
                model, panel, book, horizon=1, exits=0.07, dynamics=dynamics, seed=seed, points=512
            )
            tables.append(found.figures(MEASURES).assign(paths=found.paths))
        by_figure = pd.concat(tables).groupby("figure", sort=False)
        table = by_figure.mean().assign(spread=by_figure["value"].std())
        # Shocks alone leave the expected loss exact.
        table["spread / error"] = table["spread"] / table["simulation_error"].where(
            table["simulation_error"] > 1e-9
        )
        print(name, table.to_string(float_format="{:.4g}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main()
