"""A simulated economy: persistent macro series, and firms that enter, drift, leave and default."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._events import EXITED
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.data._panels._timeline import PERIODS_PER_YEAR, Frequency, Timeline
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._simulate import simulate_events

# Mean, standard deviation, and the years in which a deviation decays by a factor of e.
_MACRO = {
    "tbill": (5.0, 2.2, 4.0),
    "market_return": (0.09, 0.16, 0.9),
    "industrial_production": (2.5, 3.5, 1.2),
    "term_spread": (1.3, 1.0, 2.0),
}
_SECTORS = ("consumer", "energy", "financial", "health", "industrial", "technology")
_EXIT_RATE = 0.07

TRUE_PARAMS = {
    "intercept": -3.85,
    "dtd": -0.55,
    "stock_return": -0.9,
    "rating": 0.16,
    "log_size": -0.1,
    "tbill": -0.04,
    "market_return": 0.4,
    "industrial_production": -0.17,
    "term_spread": 0.1,
}


def simulated_truth() -> Intensity:
    """The model, with its parameters, that `simulate_panel` draws defaults from unless given another.

    Returns:
        An `Intensity` in continuous timing, on the panel's four firm covariates and four macro covariates.

    Examples:
        >>> print(jc.simulated_truth().params["dtd"])
        -0.55
    """
    return Intensity(list(TRUE_PARAMS)[1:], timing="continuous").with_params(TRUE_PARAMS)


def simulate_panel(
    model: DefaultModel | None = None,
    *,
    obligors: int = 1_200,
    periods: int = 304,
    frequency: Frequency = "month",
    start: object = 1980,
    seed: int,
) -> Panel:
    """Simulate firms that enter, drift, leave and default, with exact event dates.

    The panel has the size of Kramer and Löffler's, unless you choose another. Firm covariates are `dtd`,
    `stock_return`, `rating` (1 best to 21 worst) and `log_size`. Macro covariates are `tbill`, `market_return`,
    `industrial_production` and `term_spread`. The group is `sector`, and `sector_return` is shared within it.

    Args:
        model: any model with parameters on those columns; by default `simulated_truth()`.
        obligors: the most that are at risk at once. A firm that leaves is replaced in time.
        periods: how many periods to simulate.
        frequency: their length, from "year" to "week".
        start: the first period, such as 1980 or "2001-07".
        seed: the same seed gives the same panel.

    Returns:
        The panel, marked as `simulated`.

    Examples:
        >>> panel = jc.simulate_panel(obligors=100, periods=8, frequency="quarter", start=2001, seed=0)
        >>> print(panel.periods[0], panel.periods[-1], panel.simulated)
        2001Q1 2002Q4 True
    """
    require_count("obligors", obligors)
    require_count("periods", periods)
    require_within("periods", periods)
    require_within("simulations", obligors * periods, "Each obligor has a row in every period.")
    require_count("seed", seed, least=0)
    require_choice("frequency", frequency, PERIODS_PER_YEAR)
    timeline = Timeline(frequency)
    random = np.random.default_rng([seed, 1])
    population = _population(obligors, periods, timeline, parse_period(start, timeline), random)
    return simulate_events(simulated_truth() if model is None else model, population, seed=seed)


def _persistent(
    restart: Bool[np.ndarray, "periods series"], years: float, timeline: Timeline, random: np.random.Generator
) -> Float[np.ndarray, "periods series"]:
    """Stationary AR(1) paths of unit variance, drawn anew in the first period and at each restart."""
    paths = random.standard_normal(restart.shape)
    for period in range(1, len(paths)):
        kept = np.where(restart[period], 0.0, np.exp(-timeline.period_length / years))
        paths[period] = kept * paths[period - 1] + np.sqrt(1 - kept**2) * paths[period]
    return paths


def _population(
    places: int, periods: int, timeline: Timeline, first: int, random: np.random.Generator
) -> Panel:
    """Firms and their other exits, before any default. Each place holds one firm after another."""
    leaves = random.random((periods, places)) < -np.expm1(-_EXIT_RATE * timeline.period_length)
    enters = np.vstack([np.ones((1, places), bool), leaves[:-1]])
    firm = np.maximum.accumulate(np.where(enters, enters.cumsum().reshape(enters.shape) - 1, 0), axis=0)
    # Half the places open late, so that the panel grows as real coverage does.
    opens = np.where(np.arange(places) % 2, random.integers(0, max(periods * 2 // 3, 1), places), 0)
    period, place = np.nonzero(np.arange(periods)[:, None] >= opens)
    order = np.argsort(period * (firm.max() + 1) + firm[period, place], kind="stable")
    period = period[order]
    place = place[order]

    covariates = _covariates(enters, timeline, random)
    # Each grid is freed as its column is made, since together they are larger than the panel.
    columns = {
        name: np.broadcast_to(covariates.pop(name), firm.shape)[period, place] for name in [*covariates]
    }
    frame = pd.DataFrame(columns, copy=False)
    frame["sector"] = pd.Categorical.from_codes(place % len(_SECTORS), pd.Index(_SECTORS))
    width = len(str(firm.max()))
    names = pd.Index([f"F{number:0{width}}" for number in range(firm.max() + 1)])
    rows = RowIndex(names, firm[period, place], timeline, first + period)
    left = leaves[period, place]
    day = (random.random(len(period)) * timeline.days(rows.period)).astype("timedelta64[D]")
    dates = np.where(left, timeline.first_day(rows.period) + day, np.datetime64("NaT", "D"))
    return Panel(rows, frame, (left * EXITED).astype(np.int8), dates, "sector", simulated=True)


def _covariates(
    enters: Bool[np.ndarray, "periods places"], timeline: Timeline, random: np.random.Generator
) -> dict[str, Float[np.ndarray, "periods #places"]]:
    periods, places = enters.shape

    def shared(series: int, years: float) -> np.ndarray:
        return _persistent(np.zeros((periods, series), bool), years, timeline, random)

    def own(years: float) -> np.ndarray:
        return _persistent(enters, years, timeline, random)

    factors = {name: shared(1, years) for name, (_, _, years) in _MACRO.items()}
    market = factors["market_return"]
    sector = shared(len(_SECTORS), 1.0)[:, np.arange(places) % len(_SECTORS)]
    quality = own(12.0)
    news = own(0.8)
    return {
        "dtd": 4.0 + 1.7 * quality + 0.9 * own(2.0) + 0.5 * news + 0.4 * market + 0.2 * sector,
        "stock_return": 0.07 + 0.33 * news + 0.14 * market + 0.1 * sector,
        "rating": np.clip(np.round(10 - 2.6 * quality + 2.2 * own(8.0)), 1, 21),
        "log_size": 6.5 + 0.7 * quality + 1.4 * own(20.0),
        "sector_return": 0.07 + 0.14 * market + 0.1 * sector,
        **{name: mean + spread * factors[name] for name, (mean, spread, _) in _MACRO.items()},
    }
