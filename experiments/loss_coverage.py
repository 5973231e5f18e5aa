"""How often 95% intervals hold the true loss figures, when everything is estimated from one simulated history.

A history has 400 firms, each replaced when it goes, with an autoregressive macro series and an autoregressive
covariate of their own. The default model, the exit model and the dynamics are fitted to it. The truth is the
forecast from the same last rows under the true parameters. The book has 192 of the survivors.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxcredit as jc
from experiments.loss_books import loans
from experiments.size import sized
from jaxcredit import risk

FIRMS, BOOK = 400, 192
COVARIATES = ["macro", "own"]
DEFAULTS = jc.Intensity(COVARIATES).with_params({"intercept": -3.6, "macro": 0.5, "own": 0.7})
EXITS = jc.Intensity(["own"], event="exit").with_params({"intercept": -2.7, "own": -0.2})
MEASURES = [risk.ExpectedLoss(), risk.ExpectedShortfall(0.99)]


class Setting(NamedTuple):
    """Both covariates have a variance of 1."""

    frequency: str
    periods: int
    persistence: np.ndarray
    horizon: int

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(1 - self.persistence**2)

    @property
    def dynamics(self) -> risk.Dynamics:
        common, own = np.diag(self.spread**2 * [1, 0]), np.diag(self.spread**2 * [0, 1])
        parts = np.stack([common, 0 * own, own])
        return risk.Dynamics(COVARIATES, self.frequency, np.zeros(2), self.persistence, parts)  # pyright: ignore[reportArgumentType]


SETTINGS = {
    "120 months": Setting("month", 120, np.array([0.95, 0.97]), 1),
    "25 years": Setting("year", 25, np.array([0.6, 0.7]), 1),
}


def history(setting: Setting, seed: int) -> jc.Panel:
    random, is_monthly = np.random.default_rng(seed), setting.frequency == "month"
    labels = (
        pd.period_range("2000-01", periods=setting.periods, freq="M")
        if is_monthly
        else 2000 + np.arange(setting.periods)
    )
    names, macro, own, rows = np.arange(FIRMS), random.normal(), random.normal(size=FIRMS), []
    for label in labels:
        rates = np.exp(
            [
                DEFAULTS.params @ np.stack([own**0, macro + 0 * own, own]),
                EXITS.params @ np.stack([own**0, own]),
            ]
        )
        defaulted, left = random.exponential(size=(2, FIRMS)) < rates / (12 if is_monthly else 1)
        event = np.where(defaulted, 1, 2 * left)
        rows.append(
            pd.DataFrame({"obligor": names, "period": label, "event": event, "macro": macro, "own": own})
        )
        macro = setting.persistence[0] * macro + setting.spread[0] * random.normal()
        shock = random.normal(size=FIRMS)
        own = np.where(event > 0, shock, setting.persistence[1] * own + setting.spread[1] * shock)
        names = np.where(event > 0, names.max() + np.cumsum(event > 0), names)
    return jc.Panel.from_frame(pd.concat(rows, ignore_index=True))


def trial(setting: Setting, seed: int) -> pd.DataFrame:
    panel = history(setting, seed)
    fit, exits = jc.fit(DEFAULTS, panel), jc.fit(EXITS, panel)
    book = loans(fit.forecast(panel)["obligor"].sample(BOOK, random_state=seed), seed)
    options = {"horizon": setting.horizon, "points": 256}
    dynamics = risk.fit_dynamics(panel, COVARIATES)
    found = risk.forecast(fit, panel, book, exits=exits, dynamics=dynamics, paths=64, seed=seed, **options)
    truth = risk.forecast(
        DEFAULTS, panel, book, exits=EXITS, dynamics=setting.dynamics, paths=256, seed=10**6 + seed, **options
    )
    rows = {}
    for measure, true in zip(MEASURES, truth.figures(MEASURES)["value"], strict=True):
        interval, sources = found.interval(measure), found.uncertainty(measure)
        from_fits = special.ndtri(0.975) * np.linalg.norm(sources["std_error"][["coefficients", "exits"]])
        rows[str(measure)] = {
            "held": interval["lower"] <= true <= interval["upper"],
            "too low": true > interval["upper"],
            "held by the fits' error alone": abs(np.log(true / interval["value"]))
            <= from_fits / interval["value"],
            "upper / lower": interval["upper"] / interval["lower"],
            "share of dynamics": sources["share"]["dynamics"],
        }
    return pd.DataFrame(rows, dtype=float).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=sized(200, 1))
    histories = parser.parse_args().histories
    # The short lattice is for speed. Its rounding is far inside the intervals.
    warnings.filterwarnings("ignore", ".*rounded to a lattice")
    for name, setting in SETTINGS.items():
        trials = pd.concat([trial(setting, seed) for seed in range(histories)])
        print(f"{name}, means over {histories} histories")
        print(trials.groupby(level=0, sort=False).mean().to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
