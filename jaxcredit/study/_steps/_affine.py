"""`[affine]`: default correlation between classes of obligors whose intensities share factors."""

import itertools

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import counted, listing
from jaxcredit._core._text import years
from jaxcredit.data._reading._notes import Caution
from jaxcredit.optim._tally import tally
from jaxcredit.plots._cir import MOST_PAIRS, correlations
from jaxcredit.study._affine_settings import AffineSettings
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Chart, Folded, Section, Table
from jaxcredit.study._study import Study, StudyStep

_TITLE = "Default correlation from common factors"
_METHOD = (
    "Each intensity is linear in independent square-root factors, and defaults are independent given those "
    "factors. The correlation is that of two obligors' indicators of default by a horizon. Within a class it "
    "is for two different obligors. The adjustment a/(t + b) takes liquidity and tax premia out of an "
    "intensity that was fitted to credit spreads."
)
_Blocks = list[str | Table | Chart]


def correlation_table(
    settings: AffineSettings, calibrated: pd.DataFrame, multiple: float = 1.0
) -> pd.DataFrame:
    """A row for each kind of intensity, horizon and ordered pair of classes, with any published figure."""
    published = settings.published_percent
    kinds = {"adjusted": calibrated} if calibrated["a"].any() or published.adjusted else {}
    index = pd.MultiIndex.from_product(
        [settings.horizons, *[calibrated.index] * 2], names=["horizon", "class", "other"]
    )
    tables = {}
    for kind, params in (kinds | {"unadjusted": calibrated.assign(a=0.0)}).items():
        ours = settings.build(params, multiple).default_correlation(settings.horizons, within_class=True)
        tables[kind] = pd.DataFrame({"correlation": np.ravel(ours)}, index)
        if theirs := getattr(published, kind):
            tables[kind]["published"] = np.ravel(theirs) / 100
    return pd.concat(tables, names=["intensity"])


def side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """Matrices in percent, each cell followed by any published figure in brackets."""
    cells = (100 * table["correlation"]).map("{:.3f}".format, na_action="ignore")
    if "published" in table:
        cells += (100 * table["published"]).map(" ({:.2f})".format, na_action="ignore").fillna("")
    classes = table.index.unique("other")
    rows = table.index.droplevel("other").unique()
    return pd.DataFrame(cells.to_numpy().reshape(-1, len(classes)), rows, list(classes))


def _pairs(values: pd.Series, across: str) -> pd.DataFrame:
    """A column for each unordered pair of classes, and a row for each value of the level `across`."""
    classes, rows = values.index.unique("class"), values.index.unique(across)
    matrices = values.to_numpy().reshape(len(rows), len(classes), len(classes))
    # Pairs within a class come first, in case not all are drawn.
    pairs = [(i, i) for i in range(len(classes))] + list(itertools.combinations(range(len(classes)), 2))
    return pd.DataFrame({f"{classes[i]} and {classes[j]}": matrices[:, i, j] for i, j in pairs}, rows)


def _leading(table: pd.DataFrame) -> pd.Series:
    """The correlations of the model as configured, which come first."""
    return table["correlation"].xs(table.index[0][0])


def _findings(
    settings: AffineSettings, table: pd.DataFrame, classes: pd.DataFrame
) -> tuple[list[str], Answer]:
    last, horizon = _leading(table).xs(settings.horizons[-1]), years(settings.horizons[-1])
    low, high = (f"{value:.2%}" for value in (last.min(), last.max()))
    span = f"is {low}" if low == high else f"runs from {low} to {high}"
    findings = [f"The default correlation over {horizon} {span}."] if last.count() else []
    if "published" in table:
        miss = 100 * (table["correlation"] - table["published"]).abs()
        findings.append(
            f"The largest difference from {counted(miss.count(), 'published figure')} is {miss.max():.4f} points."
        )
    verdict = (
        f"{' to '.join(dict.fromkeys([low, high]))} over {horizon}" if last.count() else "It is undefined"
    )
    evidence = " ".join([*findings, "The closed forms take the config's parameters as given."])
    return findings + _doubts(settings, table, classes), Answer(
        Question.CORRELATION, verdict, evidence, _TITLE
    )


def _doubts(settings: AffineSettings, table: pd.DataFrame, classes: pd.DataFrame) -> list[str]:
    doubts = []
    if undefined := int(table["correlation"].isna().sum()):
        doubts.append(
            f"{undefined:,} of {counted(len(table), 'correlation')} are undefined: a default probability is not "
            "positive, or a negative loading makes the transform explode."
        )
    if (negative := classes["lowest_intensity"] < 0).any():
        doubts.append(
            f"The parameters allow a negative intensity for {listing(classes.index[negative])}. Where that is "
            "likely, the closed forms are not exact probabilities."
            + ("" if settings.paths else " Set paths to see how often it happens.")
        )
    return [Caution(text) for text in doubts + tally(classes["status"], "default curve")]


def _horizon_chart(settings: AffineSettings, table: pd.DataFrame) -> _Blocks:
    if len(settings.horizons) == 1:
        return []
    kinds = table.index.unique("intensity")
    curves = {
        f"{kind.capitalize()} intensity": _pairs(table["correlation"].xs(kind), "horizon") for kind in kinds
    }
    cut = len(next(iter(curves.values())).columns) > MOST_PAIRS
    caption = "Default correlation by horizon." + (f" The first {MOST_PAIRS} pairs are drawn." if cut else "")
    return [Chart(correlations(curves, "Horizon in years"), caption)]


def loading_sweep(settings: AffineSettings) -> pd.DataFrame:
    """Correlations at the last horizon with all loadings scaled, each class being calibrated again."""
    at_multiples = {
        multiple: _leading(correlation_table(settings, settings.calibrate(multiple), multiple)).xs(
            settings.horizons[-1]
        )
        for multiple in settings.loading_multiples
    }
    return pd.concat(at_multiples, names=["loading_multiple"]).to_frame()


def _sweep_blocks(settings: AffineSettings) -> _Blocks:
    if not settings.loading_multiples:
        return []
    sweep = loading_sweep(settings)
    curves = {f"Over {years(settings.horizons[-1])}": _pairs(sweep["correlation"], "loading_multiple")}
    caption = "All loadings are scaled together. Any target or default curve is met again at each point."
    return [
        Chart(correlations(curves, "Multiple of the loadings"), caption),
        Table("affine_loadings", sweep, "The points of that figure.", {"correlation": ".4%"}),
    ]


def _sampling_error(
    pds: Float[np.ndarray, "horizons classes"], correlation: np.ndarray, paths: int
) -> np.ndarray:
    """Of a sample correlation of indicators, under the model. A sample with no joint default would understate it."""
    first, second = pds[:, :, None], pds[:, None, :]
    variance = np.zeros_like(correlation)
    for one, other in itertools.product((0, 1), repeat=2):
        x, y = (one - first) / np.sqrt(first * (1 - first)), (other - second) / np.sqrt(second * (1 - second))
        chance = np.abs((1 - one - first) * (1 - other - second)) * (1 + correlation * x * y)
        variance += chance * (x * y - correlation * (x * x + y * y) / 2) ** 2
    return np.sqrt(variance / paths)


def _simulation(study: Study, settings: AffineSettings, classes: pd.DataFrame, exact: pd.Series) -> _Blocks:
    if (paths := settings.paths) is None:
        return []
    size, horizons = len(classes), np.array(settings.horizons)
    # Two obligors of each class, so that the diagonal has a pair too.
    model = settings.build(pd.concat([classes, classes]))
    times, negative = jax.device_get(
        model.simulate(jax.random.key(study.config.seed), horizons[-1], paths, settings.steps)
    )
    pds = np.asarray(settings.build(classes).default_probability(horizons))
    # A class that never defaults has no correlation.
    with np.errstate(invalid="ignore", divide="ignore"):
        simulated = [np.corrcoef(times <= horizon, rowvar=False)[:size, size:] for horizon in horizons]
        error = _sampling_error(pds, exact.to_numpy().reshape(-1, size, size), paths)
    table = pd.DataFrame({"closed_form": exact, "simulated": np.ravel(simulated), "std_error": error.ravel()})
    shares = negative.reshape(-1, size).mean(0)
    below = ", ".join(f"{share:.1%} for {name!r}" for name, share in zip(classes.index, shares, strict=True))
    caption = f"Correlations in {counted(paths, 'simulated path')}. Paths with a negative intensity: {below}."
    return [Table("affine_simulation", table, caption, dict.fromkeys(table, ".3%"))]


def run(study: Study, settings: AffineSettings) -> list[Section]:
    classes = settings.calibrate()
    model = study.results["affine"] = settings.build(classes)
    table = correlation_table(settings, classes)
    classes["lowest_intensity"] = np.asarray(model.lowest_intensity)
    pds = pd.DataFrame(
        np.asarray(model.default_probability(settings.horizons)), settings.horizons, classes.index
    )
    brackets = ", with the published figure in brackets" if "published" in table else ""
    shown = classes.drop(columns="status").assign(b=classes["b"].where(classes["a"] != 0))
    blocks = [
        _METHOD,
        *_horizon_chart(settings, table),
        Table(None, side_by_side(table), f"Default correlation in percent, by horizon in years{brackets}."),
        *_sweep_blocks(settings),
        Table("affine_classes", shown, "Each class as calibrated, and the bound on its intensity."),
        Table(
            "affine_pds",
            pds.rename_axis("horizon"),
            "Cumulative default probabilities.",
            dict.fromkeys(pds, ".3%"),
        ),
        Folded("The check by simulation", _simulation(study, settings, classes, _leading(table))),
        Table("affine_correlations", table),
    ]
    findings, answer = _findings(settings, table, classes)
    return [Section(_TITLE, findings, blocks, answers=[answer])]


STEP = StudyStep("affine", AffineSettings, run, order=78)
