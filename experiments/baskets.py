"""Exhibits 13 to 16 of Das, Freed, Geng and Kapadia (2006), from the printed parameters.

The covariances behind Exhibits 15 and 16 are not printed, so those of Exhibit 13 stand in for them.
"""

import jax
import numpy as np
import pandas as pd

from jaxcredit.portfolio import CountDistribution, FactorIntensity, mixture, poisson_lognormal

# Regime, rating class, then θ and v* in percent, and ρ.
PARAMETERS = {
    ("high", "high"): (0.25, 0.1225, 0.38),
    ("high", "medium"): (1.48, 0.1701, 0.25),
    ("high", "low"): (4.81, 0.2191, 0.17),
    ("low", "high"): (0.11, 0.0707, 0.01),
    ("low", "medium"): (0.41, 0.2500, 0.02),
    ("low", "low"): (2.38, 0.4243, 0.02),
}
# The probabilities of 0 to 4 defaults among ten bonds, and of 5 or more.
EXHIBIT_13 = np.array(
    [
        [0.975327, 0.024387, 0.000284, 0.000002, 0.000000, 0.000000],
        [0.862451, 0.128565, 0.008632, 0.000344, 0.000008, 0.000001],
        [0.618184, 0.304590, 0.067539, 0.008875, 0.000765, 0.000047],
        [0.989063, 0.010883, 0.000054, 0.000000, 0.000000, 0.000000],
        [0.959859, 0.039405, 0.000728, 0.000008, 0.000000, 0.000000],
        [0.788274, 0.189786, 0.020562, 0.001320, 0.000056, 0.000002],
    ]
)


def baskets(bonds: int) -> CountDistribution:
    mean, volatility, loading = np.array(list(PARAMETERS.values())).T[..., None].repeat(bonds, -1)
    return FactorIntensity(mean / 100, volatility / 100, loading).count_distribution()


def exhibit_13() -> np.ndarray:
    counts = baskets(10)
    return np.column_stack([counts.pmf[:, :5], counts.tail(5)])


def low_grade_market(firms: int = 106) -> CountDistribution:
    """The Poisson-lognormal counts in the high regime and in the low one."""
    mean, volatility, loading = np.array([PARAMETERS["high", "low"], PARAMETERS["low", "low"]]).T[
        ..., None, None
    ]
    covariance = (volatility / 100) ** 2 * (loading**2 + (1 - loading**2) * np.eye(firms)[None])
    return poisson_lognormal(mean[:, 0].repeat(firms, 1) / 100, covariance)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    index = pd.MultiIndex.from_tuples(list(PARAMETERS), names=["regime", "rating"])
    tables = {"ours": exhibit_13(), "paper": EXHIBIT_13}
    frames = {name: pd.DataFrame(table, index, [0, 1, 2, 3, 4, "5+"]) for name, table in tables.items()}
    print(pd.concat(frames).to_string(float_format="{:.6f}".format))
    print(f"Largest difference: {np.abs(tables['ours'] - EXHIBIT_13).max():.2e}\n")
    large = baskets(100)
    print(
        "100 bonds. For the low rating the paper gives 5% for 11 or more (high regime) and 7 or more (low)."
    )
    tails = {f"{count} or more": large.tail(count) for count in (5, 6, 7, 9, 10, 11)}
    print(pd.DataFrame(tails, index).to_string(float_format="{:.4f}".format))
    market, counts = low_grade_market(), np.arange(13)
    columns = {"high less low": market.pmf[0, :13] - market.pmf[1, :13]}
    columns |= dict(zip(("at least, high", "at least, low"), market.tail(counts[:, None]).T, strict=True))
    columns["at least, even mix"] = mixture(market, [0.5, 0.5]).tail(counts)
    print("\n106 low-grade firms, Poisson-lognormal.")
    print(pd.DataFrame(columns).rename_axis("defaults").to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
