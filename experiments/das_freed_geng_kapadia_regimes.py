"""Rebuilds Exhibits 2 to 12 of Das, Freed, Geng and Kapadia (2006) on simulated data.

The paper's PDs are proprietary. Here the regimes follow its Exhibit 9, the rating classes its Exhibit 11, and
the firms' correlations its Exhibit 13. The paper gives no process for debt, volatility or the short rate, so
those are made up below: the exhibits that use them show the method, and their figures mean nothing.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special

import jaxcredit as jc
from experiments.size import sized
from jaxcredit.plots._comovement import means_over_time
from jaxcredit.plots._regimes import regimes_over_time
from jaxcredit.regimes._paths import draw_levels
from jaxcredit.regimes._published import CLASSES, CORRELATIONS, ECONOMY

SEED = 0
SPANS = [("1987-01", "1990-06"), ("1990-07", "1993-12"), ("1994-01", "1997-06"), ("1997-07", "2000-10")]
LAYOUT = {"obligor": "obligor", "group": "rating"}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title} (simulated)\n{table.to_string(float_format='{:.3g}'.format)}")


def wandering(random: np.random.Generator, shape: tuple[int, ...], size: float) -> np.ndarray:
    return size * signal.lfilter([1], [1, -0.95], random.standard_normal(shape), axis=0)


def with_balance_sheets(frame: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Made-up debt ratios, and the volatilities at which eq. 1 gives about each firm's PD."""
    months, firms = frame["period"].nunique(), frame["obligor"].nunique()
    debt = special.expit(
        -1 + wandering(random, (months, 1), 0.01) + wandering(random, (months, firms), 0.03)
    ).ravel()
    volatility = (
        (1 - debt) / -special.ndtri(frame["pd"]) * np.exp(wandering(random, (months, firms), 0.01).ravel())
    )
    market = random.standard_normal(months).repeat(firms)
    returns = volatility / np.sqrt(12) * (0.3 * market + np.sqrt(0.91) * random.standard_normal(len(frame)))
    return frame.assign(
        debt=debt, volatility=volatility, returns=returns, dli=special.ndtr((debt - 1) / volatility)
    )


def determinants(frame: pd.DataFrame) -> None:
    def medians(value: str, shock: str, method: str) -> pd.Series:
        firms = jc.comovement.from_series(frame, value=value, **LAYOUT)
        return jc.comovement.correlations(firms, spans=SPANS, shocks=shock, methods=method)[method].droplevel(
            "shock"
        )

    shocks = {"returns": "level", "debt": "change", "volatility": "change"}
    columns = {value: medians(value, shock, "pearson") for value, shock in shocks.items()}
    show("Exhibit 2: median correlations", pd.DataFrame(columns))
    means = frame.groupby("period")[["pd", "volatility", "debt"]].mean()
    for factors in ["volatility"], ["debt"], ["volatility", "debt"]:
        print(f"\nExhibit 5 (simulated)\n{jc.comovement.regression(means['pd'], means[factors])}")
    show(
        "Exhibit 8: rank correlations of changes in the DLI",
        medians("dli", "change", "rank").unstack("sample", sort=False),
    )


def switching_models(frame: pd.DataFrame, random: np.random.Generator, out: Path) -> None:
    """The economy's and the classes' series are drawn from their own exhibits, along the firms' regimes."""
    economy = jc.regimes.simulate(ECONOMY, pd.Index(frame["period"].unique()), seed=SEED)
    series, path = economy.values[0].rename("Simulated mean intensity"), economy.regimes.to_numpy()
    drivers = {
        "A": None,
        "B": 5.5 + wandering(random, (len(series),), 0.4),
        "C": frame.groupby("period")["volatility"].mean().rename("x"),
    }
    fits = {panel: jc.regimes.fit(series, covariates=driver) for panel, driver in drivers.items()}
    panels = {
        name: pd.DataFrame({"estimate": f.params, "t": f.params / f.std_errors}) for name, f in fits.items()
    }
    table = pd.concat(panels, axis=1)
    for place, regime in enumerate(fits["A"].regimes):
        for name in "beta", "theta", "v", "a":
            table.loc[f"{regime}.{name}", ("paper", "A")] = getattr(ECONOMY, name)[place].item()
    show("Exhibit 9: the switching model", table)
    regimes_over_time(fits["A"], series, fits["A"].forecast(12), None, True).savefig(out / "exhibit_10.png")

    levels = {
        name: draw_levels(model, path, model.theta[path[0]], random)[:, 0] for name, model in CLASSES.items()
    }
    classes = jc.regimes.fit_classes(pd.DataFrame(levels, series.index), fits["A"])
    paper = np.concatenate(
        [np.column_stack([model.beta, model.theta, model.v]) for model in CLASSES.values()]
    )
    parts = {"estimate": classes.params, "std_error": classes.std_errors, "paper": 0 * classes.params + paper}
    show("Exhibit 11: classes by regime", pd.concat(parts, axis=1))


def firm_tables(frame: pd.DataFrame, out: Path) -> None:
    firms = jc.comovement.from_pds(frame, value="pd", **LAYOUT)
    show("Exhibit 3: mean PDs", jc.comovement.summary(firms, spans=SPANS))
    means = frame.groupby("period")["pd"].mean().to_frame("all firms")
    means_over_time(means, "Simulated mean PD", None, True).savefig(out / "exhibit_4.png")
    fit = jc.regimes.fit(firms.mean())
    show("Exhibit 6: median correlations", jc.comovement.correlations(firms, spans=SPANS, regimes=fit))
    print("Simulated with these in the low and the high regime:", CORRELATIONS)
    show(
        "Exhibit 7: principal components", jc.comovement.principal_components(firms, spans=SPANS, regimes=fit)
    )
    show("Exhibit 12: equal covariances", jc.comovement.covariance_test(firms, fit, size=30, seed=SEED))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results", "das_freed_geng_kapadia"))
    out, random = parser.parse_args().out, np.random.default_rng([SEED, 1])
    out.mkdir(parents=True, exist_ok=True)
    frame = with_balance_sheets(jc.comovement.simulate_pds(firms=sized(900, 240), seed=SEED), random)
    determinants(frame)
    firm_tables(frame, out)
    switching_models(frame, random, out)
    print(f"\nExhibits 4 and 10 are in {out}")


if __name__ == "__main__":
    main()
