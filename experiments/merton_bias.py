"""The small-sample bias of `jc.merton.fit`, on simulated daily prices."""

import warnings

import pandas as pd

import jaxcredit as jc
from experiments.size import sized

FIRMS = sized(1_000, 4)
# The method, the days, and the true asset volatility and share of other liabilities.
CASES = [
    ("inversion", 253, 0.3, 0.0),
    ("kmv", 253, 0.3, 0.0),
    ("duan", 253, 0.3, 0.0),
    ("duan", 253, 0.15, 0.3),
    ("duan", 1_009, 0.15, 0.3),
]


def measure(method: str, days: int, vol: float, share: float) -> dict[str, float]:
    frame = jc.merton.simulate_prices(FIRMS, days, asset_vol=vol, other_share=share, seed=0)
    prices = jc.merton.Prices.from_frame(frame, other_liabilities="other_liabilities" if share else None)
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        fit = jc.merton.fit(prices, method)
    row = {"estimated": fit.converged.mean(), "at a bound": (fit.status == "at_bound").mean()}
    for name, truth in {"asset_vol": vol, "drift": 0.06, "other_share": share}.items():
        values = fit.params[name]
        row |= {f"{name} mean": values.mean(), f"{name} error": values.sem(), f"{name} spread": values.std()}
        row[f"{name} 95% coverage"] = (((values - truth).abs() / fit.std_errors[name]).dropna() < 1.96).mean()
    return row


def main() -> None:
    print(
        pd.DataFrame({case: measure(*case) for case in sized(CASES, CASES[3:4])}).to_string(
            float_format="{:.4f}".format
        )
    )


if __name__ == "__main__":
    main()
