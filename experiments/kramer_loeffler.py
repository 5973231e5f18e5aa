"""Kramer and Löffler's Tables 1 and 3 to 7, on a simulated panel of their size.

Covariates move every half-month, and defaults come from specification V with an intra-month baseline. The
month-end models see only the values that opened each month. The specifications and the true parameters are
those of configs/kramer_loeffler.toml. p-values are the paper's own; the verdict beside them is ours.
"""

import argparse
import tomllib
from pathlib import Path

import pandas as pd

import jaxcredit as jc
from experiments.size import sized

CONFIG = tomllib.loads((Path(__file__).parents[1] / "configs" / "kramer_loeffler.toml").read_text("utf-8"))
TESTS = {
    "Fisher's dispersion test": "dispersion",
    "Upper-quartile test": "upper_quartile_mean",
    "Autocorrelation test": "autoregression",
}


def model(covariates: list[str], weights: list[float] | None = None) -> jc.Intensity:
    return jc.Intensity(covariates, timing="continuous", baseline=jc.Baseline.intra_month(weights))


def half_month_panel(seed: int) -> jc.Panel:
    design = CONFIG["data"]["simulate"]
    truth = model(design["model"]["covariates"], design["model"]["baseline"]["weights"])
    return jc.simulate_panel(
        truth.with_params(design["params"]),
        obligors=sized(design["obligors"], 600),
        periods=2 * design["periods"],
        frequency="half-month",
        seed=seed,
    )


def month_end_panel(half_months: jc.Panel) -> jc.Panel:
    """Each month's opening covariates, with the event of either half."""
    frame = half_months.to_frame()
    frame["month"] = frame["period"].dt.to_period("M")
    outcomes = frame.groupby(["obligor", "month"])[["event", "event_date"]].transform("max")
    opening = frame.assign(**outcomes)[frame["period"].dt.day == 1].drop(columns="period")
    return jc.Panel.from_frame(opening, period="month", event_date="event_date")


def print_tables(results: dict) -> None:
    def show(title: str, rows: dict) -> None:
        table = pd.DataFrame(rows).T.rename_axis(["estimation", "baseline", "model"]).sort_index()
        print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}")

    def papers(result: object, test: str) -> pd.Series:
        rows = result.tests[result.tests["test"] == test].drop_duplicates("bin_size")
        return rows.set_index("bin_size")["p_value"].rename("{:g}".format)

    for title, test in TESTS.items():
        show(title, {case: papers(result, test) for case, result in results.items()})
    overall = {
        case: {
            "Prahl": papers(result, "prahl").iloc[0],
            "mean gap": result.rescaled.gaps.mean(),
            "level": result.level_p_value,
            "verdict": result.p_value,
        }
        for case, result in results.items()
    }
    show("Prahl's test, the level and the verdict", overall)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--simulations", type=int, default=sized(10_000, 199))
    options = parser.parse_args()
    half_months = half_month_panel(options.seed)
    months = month_end_panel(half_months)
    # As in the paper, every test starts when the first five-year window ends.
    tested = months.between(1985)
    print(f"Simulated: {tested}")

    def test(source: object, panel: jc.Panel, baseline: str | None = "model") -> object:
        rescaled = jc.diagnostics.rescale(source, panel, baseline=baseline, seed=options.seed)
        return jc.diagnostics.clustering(
            rescaled, simulations=options.simulations, seed=options.seed, refit="none"
        )

    fits, monthly, half_monthly = {}, {}, {}
    for name in sized(list(CONFIG["models"]), ["V"]):
        table = CONFIG["models"][name]
        specification = model(table["covariates"])
        fits[name] = jc.fit(specification, tested)
        for estimation, source in {
            "fixed": fits[name],
            "rolling": jc.fit_rolling(specification, months, 60),
        }.items():
            monthly[estimation, "without", name] = test(source, tested, None)
            monthly[estimation, "with", name] = test(source, tested)
        if "stock_return" in table["covariates"]:
            half_monthly["rolling", "with", name] = test(
                jc.fit_rolling(specification, half_months, 120), half_months
            )

    estimates = pd.concat({name: fit.params for name, fit in fits.items()}, axis=1)
    estimates["true"] = pd.Series(CONFIG["data"]["simulate"]["params"])
    print(f"\nEstimates in sample (Table 1)\n{estimates.to_string(float_format='{:.3f}'.format, na_rep='')}")
    print(f"\nThe baseline\n{fits['V'].model.baseline.weights.round(2).to_string()}")
    print("\nMonth-end covariates (Tables 3 to 6)")
    print_tables(monthly)
    print("\nHalf-month covariates (Table 7)")
    print_tables(half_monthly)


if __name__ == "__main__":
    main()
