"""Duan's Table 1 and Figures 1 to 5, on a simulated panel of his size. The figures go to results/duan."""

import argparse
from pathlib import Path

import matplotlib as mpl
import pandas as pd

import jaxcredit as jc
from experiments.duan_panel import INDIVIDUAL, TRUTH, duan_panel, shock_model
from jaxcredit import diagnostics
from jaxcredit.plots import _forecasts, _shocks, _style

# Table 1's four columns, with his log-likelihoods.
MODELS = {
    "DSW-exp": (jc.Intensity(INDIVIDUAL, "exp"), -5878.7),
    "DSW-log": (jc.Intensity(INDIVIDUAL, "softplus"), -5887.4),
    "HIM-log, all firms": (shock_model(["bailout", "average_dtd"]), -5744.5),
    "HIM-log, financial": (shock_model(["bailout", "financial_dtd"]), -5742.3),
}


def table_1(fits: dict[str, jc.Fit]) -> pd.DataFrame:
    columns = {"simulated from": pd.Series(TRUTH).map("{:.4f}".format)}
    for name, fit in fits.items():
        cells = fit.params.map("{:.4f}".format) + fit.std_errors.map(" ({:.4f})".format)
        cells = cells if isinstance(fit.model, jc.HierarchicalIntensity) else cells.add_prefix("individual.")
        rest = {
            "log-likelihood": f"{fit.log_likelihood:.1f}",
            "on his data": MODELS[name][1],
            "status": fit.status,
        }
        columns[name] = pd.concat([cells, pd.Series(rest)])
    table = pd.concat(columns, axis=1).fillna("").replace("nan (nan)", "unbounded")
    return table.sort_index(key=lambda names: ~names.str.contains(".", regex=False), kind="stable")


def figures(panel: jc.Panel, standard: jc.Fit, shocks: jc.Fit) -> dict[str, mpl.figure.Figure]:
    fits = {"firm-specific": standard, "common + firm-specific": shocks}
    counts = {name: diagnostics.count_forecast(fit, panel) for name, fit in fits.items()}
    own, common = counts.values()
    financial = panel.to_frame().groupby("period")["financial_dtd"].first()
    thirds = {
        f"Financial firms' distance to default: {third}": {
            name: each.signature(financial).loc[third] for name, each in counts.items()
        }
        for third in ("bottom third", "top third")
    }
    curves = {name: diagnostics.accuracy(fit.predict(panel), panel) for name, fit in fits.items()}
    return {
        "1_defaults": _shocks.shock_probabilities(own.observed, shocks.shock_probabilities(panel)),
        "2_signature": _shocks.signatures(
            {"All periods": {name: each.signature() for name, each in counts.items()}}
        ),
        "3_terciles": _shocks.signatures(thirds),
        "4_power_curves": _forecasts.power_curves({"1 month": curves}),
        "5_distance": _shocks.distances(
            {"hierarchical from standard": diagnostics.kullback_leibler(common, own)}, financial
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=0, help="for the bootstrap of his footnote 1")
    replications, folder = parser.parse_args().replications, Path("results/duan")
    panel = duan_panel()
    fits = {name: jc.fit(model, panel) for name, (model, _) in MODELS.items()}
    print(panel, table_1(fits).to_string(), sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(_style.STYLE):
        for name, figure in figures(panel, fits["DSW-log"], fits["HIM-log, financial"]).items():
            figure.suptitle("Simulated data", x=0.99, ha="right", fontsize=8)
            figure.savefig(folder / f"figure_{name}.png", dpi=150)
    if replications:
        test = jc.bootstrap_likelihood_ratio(
            fits["HIM-log, financial"], panel, replications=replications, seed=0
        )
        print(f"{test}, 5% critical value {test.critical_value():.2f} (his: 290.2 and 7.08)")


if __name__ == "__main__":
    main()
