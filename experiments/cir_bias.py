"""The small-sample bias of `jc.cir.fit`, on simulated one-year PDs with κ = 0.5, θ = 0.03 and σ = 0.08."""

import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized

PROCESS, FIRMS = jc.cir.CIR(0.5, 0.03, 0.08), sized(2_000, 20)
# The months, and the estimator of the volatility.
CASES = sized([(60, "level"), (166, "level"), (166, "mean"), (1_200, "level")], [(166, "level")])


def measure(simulated: pd.DataFrame, volatility: str) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fit = jc.cir.fit(simulated, obligor="obligor", value="pd", volatility=volatility)
    row = {f"share {kind}": (fit.status == kind).mean() for kind in ("converged", "negative_intensity")}
    for name, values in fit.params.items():
        row |= {f"{name} mean": values.mean(), f"{name} error": values.sem(), f"{name} spread": values.std()}
    truth, fitted = simulated["intensity"], simulated["obligor"].map(fit.converged)
    for name, values in {"fit": fit.to_frame()["intensity"], "constant": -np.log1p(-simulated["pd"])}.items():
        miss = (values / truth - 1).abs()
        row |= {
            f"median miss of {name}": miss.median(),
            f"the same, fitted firms ({name})": miss[fitted].median(),
        }
        row |= {f"total of {name} / truth": values.sum() / truth.sum()}
    return row


def main() -> None:
    longest = jc.cir.simulate_pds(PROCESS, FIRMS, 1_200, seed=0)
    month = longest.groupby("obligor").cumcount()
    columns = {
        (months, volatility): measure(longest[month < months].reset_index(drop=True), volatility)
        for months, volatility in CASES
    }
    print(pd.DataFrame(columns).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
