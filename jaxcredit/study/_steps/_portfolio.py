"""`[portfolio]`: the distribution of defaults and losses under each model."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from jaxcredit import risk
from jaxcredit._core._errors import EstimationWarning, counted, listing
from jaxcredit._core._text import amount, years
from jaxcredit.data._reading._notes import Caution
from jaxcredit.plots import _portfolio as plots
from jaxcredit.risk._measures import Measure
from jaxcredit.risk._tables import COARSE
from jaxcredit.study._answers._evidence import Losses
from jaxcredit.study._portfolio_inputs import (
    PortfolioSettings,
    chosen_fits,
    dynamics_of,
    exposures_of,
    factor_forecasts,
    fitted_forecasts,
    regime_probabilities,
)
from jaxcredit.study._sections import Chart, Folded, Section, Table, by_model
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study, StudyStep

_TITLE = "Portfolio losses"
_LARGEST = 10
Forecasts = dict[str, risk.Forecast]


def run(study: Study, settings: PortfolioSettings) -> list[Section]:
    fits, exposures = chosen_fits(study, settings), exposures_of(study, settings)
    dynamics = dynamics_of(study, settings, fits)
    forecasts = fitted_forecasts(study, settings, fits, exposures, dynamics)
    horizon = next((found.horizon for found in forecasts.values()), settings.horizon or 1.0)
    forecasts |= factor_forecasts(study, settings, exposures, horizon)
    study.results["portfolio"] = forecasts

    figures, doubts = _figures(forecasts, settings)
    yardsticks, level = _yardsticks(forecasts, settings), settings.levels[0]
    first_name, first = next(iter(forecasts.items()))
    study.evidence.losses = Losses(figures, horizon, level, first.exposures["exposure"].sum(), _TITLE)
    is_simulated = any(found.paths for found in forecasts.values())
    brackets = " Brackets hold the error of a simulated figure." if is_simulated else ""
    known = [name for name, fit in study.fits.items() if fit.model.event == "default"]
    draw = functools.partial(plots.distributions, level=max(settings.levels), known=known)
    counts = Chart(
        draw({name: found.counts for name, found in forecasts.items()}, "Defaults"),
        "The number of defaults. The curve on the right is the probability that an n-th-to-default basket is hit.",
    )
    blocks = [
        _assumptions(study, settings, bool(fits), dynamics),
        Table("portfolio_figures", figures),
        Table(
            None,
            pd.concat([_side_by_side(figures), _side_by_side(yardsticks.assign(simulation_error=0.0))]),
            f"Over {years(horizon)}.{brackets} {_about_yardstick(settings)}",
        ),
        Table("portfolio_gaussian", yardsticks),
        Chart(
            draw({name: found.losses for name, found in forecasts.items()}, "Loss"),
            "The loss under each model. On the right, the dashed line crosses each curve at its value at risk."
            + (" The bands span two simulation errors." if is_simulated else ""),
        ),
        Folded("The number of defaults", [counts]),
        Table("portfolio_losses", by_model({name: found.losses for name, found in forecasts.items()})),
        Table("portfolio_counts", by_model({name: found.counts for name, found in forecasts.items()})),
        Table(
            "portfolio_term_structure",
            by_model({name: found.term_structure for name, found in forecasts.items()}),
        ),
        Folded("Who contributes to the tail", _contributions(first_name, first, level)),
        Folded("How the distributions were computed", [_lattices(forecasts)]),
    ]
    if dynamics is not None:
        caption = (
            f"Covariates' autoregressions by {dynamics.frequency}, with the three parts of each one's shock."
        )
        blocks.append(
            Folded("How the covariates move", [Table("portfolio_dynamics", dynamics.params, caption)])
        )
    blocks.append(Table("portfolio_without_exposure", first.without_exposure.to_frame(index=False)))
    findings = [*_about_book(first, settings), *_about_tails(figures, horizon, level), *doubts]
    return [Section(_TITLE, findings, blocks)]


@contextmanager
def noting_doubts(name: str, doubts: list[str]) -> Iterator[None]:
    """Add to `doubts` what a model's forecast warns of, so that the report says it."""
    with about_model(name), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        yield
    doubts += dict.fromkeys(Caution(f"Under {name!r}: {warning.message}") for warning in caught)


def _figures(forecasts: Forecasts, settings: PortfolioSettings) -> tuple[pd.DataFrame, list[str]]:
    measures: list[Measure] = [risk.ExpectedDefaults(), risk.ExpectedLoss()]
    measures += [
        kind(level) for level in settings.levels for kind in (risk.ValueAtRisk, risk.ExpectedShortfall)
    ]
    measures += [figure.build() for figure in settings.figures]
    tables, doubts = {}, []
    for name, found in forecasts.items():
        with noting_doubts(name, doubts):
            tables[name] = found.figures(dict.fromkeys(measures))
    return by_model(tables), doubts


def _yardsticks(forecasts: Forecasts, settings: PortfolioSettings) -> pd.DataFrame:
    values = {
        (name, f"{100 * level:g}% Gaussian yardstick"): found.gaussian_quantile(level, settings.correlation)
        for name, found in forecasts.items()
        for level in settings.levels
    }
    return pd.Series(values).rename_axis(["model", "figure"]).to_frame("value")


def _about_yardstick(settings: PortfolioSettings) -> str:
    given = settings.correlation
    correlation = "Basel's corporate correlation" if given is None else f"an asset correlation of {given:g}"
    return (
        f"The yardstick is the value at risk of the one-factor Gaussian model, with the same PDs and {correlation}. "
        "It takes no account of large names."
    )


def _side_by_side(figures: pd.DataFrame) -> pd.DataFrame:
    error = figures["simulation_error"]
    simulated = error > 1e-12 * figures["value"].abs()
    cells = figures["value"].map(amount) + error.map(lambda size: f" ({amount(float(f'{size:.2g}'))})").where(
        simulated, ""
    )
    if "rounding_error" in figures:
        rounding = figures["rounding_error"]
        notes = rounding.map(lambda size: f" ± {size:.2g} from rounding")
        cells += notes.where(rounding > COARSE * figures["value"].abs(), "")
    return cells.unstack("model", sort=False).rename_axis(columns=None)


def _about_book(found: risk.Forecast, settings: PortfolioSettings) -> list[str]:
    exposures, missing = found.exposures, found.without_exposure
    kind = "simulated" if settings.simulate else "total" if settings.exposures else None
    held = f"a {kind} exposure of {amount(exposures['exposure'].sum())}" if kind else "an exposure of 1 each"
    text = f"The portfolio has {counted(len(exposures), 'obligor')} and {held}."
    if not len(missing):
        return [text]
    left_out = f"{counted(len(missing), 'obligor')} at risk ({listing(missing, 3)})"
    return [text, Caution(f"Left out of the portfolio, with no exposure: {left_out}.")]


def _about_tails(figures: pd.DataFrame, horizon: float, level: float) -> list[str]:
    tail = str(risk.ExpectedShortfall(level))
    means, tails = (figures["value"].xs(name, level="figure") for name in (str(risk.ExpectedLoss()), tail))
    parts = [f"{amount(means[name])} and {amount(tails[name])} under {name!r}" for name in tails.index]
    return [f"Over {years(horizon)}, the expected loss and the {tail} are {'; '.join(parts)}."]


def _assumptions(
    study: Study, settings: PortfolioSettings, fitted: bool, dynamics: risk.Dynamics | None
) -> str:
    parts = []
    if fitted:
        parts.append(
            f"The forecast starts after {study.panel.periods[-1]}, from the fits on the whole panel."
        )
        moving = (
            "stay at their last values"
            if dynamics is None
            else "follow the autoregressions below, if they have one"
        )
        pinned = "" if settings.scenario is None else f", except where {settings.scenario.name} sets them"
        parts.append(f"Covariates {moving}{pinned}.")
        rate = (
            f"by the model {settings.exits!r}"
            if isinstance(settings.exits, str)
            else f"at a yearly rate of {settings.exits}"
        )
        parts.append(
            f"Obligors leave for other reasons {rate}."
            if settings.exits
            else "No obligor leaves except by default."
        )
        if settings.parameter_uncertainty:
            parts.append(
                "A model marked as uncertain averages over the errors in its coefficients and in the dynamics, "
                "which is the distribution to hold capital against."
            )
    if len(settings.factor) > 1:
        shares = ", ".join(
            f"{name} {share:.1%}" for name, share in regime_probabilities(study, settings).items()
        )
        parts.append(f"The factor model is mixed over its regimes: {shares}.")
    elif settings.factor:
        parts.append("The factor model has the parameters given in the config.")
    return " ".join(parts)


def _contributions(name: str, found: risk.Forecast, level: float) -> list[Table]:
    table = found.contributions(level)
    table["share_of_shortfall"] = table["expected_shortfall"] / table["expected_shortfall"].sum()
    what, formats = f"to the {risk.ExpectedShortfall(level)} under {name!r}", {"share_of_shortfall": ".1%"}
    largest = table.nlargest(_LARGEST, "expected_shortfall").rename(
        columns=lambda column: column.replace("_", " ")
    )
    blocks = [
        Table("portfolio_contributions", table),
        Table(None, largest, f"The largest contributions {what}.", {"share of shortfall": ".1%"}),
    ]
    if "group" in table:
        groups = table.groupby("group").sum().sort_values("expected_shortfall", ascending=False)
        blocks.append(
            Table("portfolio_groups", groups, f"Contributions {what}, by group. They add up.", formats)
        )
    return blocks


def _lattices(forecasts: Forecasts) -> Table:
    rows = [
        {
            "model": name,
            "paths": found.paths,
            "points": len(found.losses),
            "unit": found.unit,
            "rounding_error": found.rounding_error,
        }
        for name, found in forecasts.items()
    ]
    caption = (
        "How each distribution was computed. With no paths it is exact on its lattice. The rounding error is the "
        "root mean square gap between the loss on the lattice and the true loss. The figures above have finer "
        "lattices of their own where they need them."
    )
    return Table("portfolio_lattices", pd.DataFrame(rows), caption)


STEP = StudyStep("portfolio", PortfolioSettings, run, order=80)
