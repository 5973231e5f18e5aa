"""From series of default probabilities to intensities."""

from dataclasses import dataclass
from typing import Literal, get_args

import jax
import pandas as pd

from jaxcredit._core._arguments import POSITIVE, within
from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, require_choice, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table
from jaxcredit.cir._moments import estimate
from jaxcredit.data._panels._firm_join import with_firm_series
from jaxcredit.data._panels._firm_series import firm_series, require_probabilities
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._tables import Frame
from jaxcredit.optim._results import BatchResult
from jaxcredit.optim._status import Status, statuses
from jaxcredit.optim._tally import quartiles

Volatility = Literal["level", "mean"]


@dataclass(frozen=True, eq=False, repr=False)
class CIRFit(BatchResult):
    """A square-root process for each obligor, and the intensities that its PDs imply.

    Attributes:
        params: kappa, theta and sigma by obligor. They are NaN where the constant intensity was used.
        status: each obligor's `Status`, which says why if it was.
        n_changes: how many pairs of consecutive PDs each obligor has.
        horizon: of the PDs, in years.
    """

    params: pd.DataFrame
    status: pd.Series
    n_changes: pd.Series
    horizon: float
    _timeline: Timeline
    _pds: pd.DataFrame
    _intensities: pd.DataFrame

    @property
    def intensities(self) -> pd.DataFrame:
        """Per year, with a row for each period and a column for each obligor. A missing PD stays missing."""
        return self._intensities.set_axis(self._timeline.labels(self._intensities.index.to_numpy()))

    def to_frame(self) -> pd.DataFrame:
        """The intensities in long form.

        Returns:
            A row for each known PD, with `obligor`, `period`, `pd` and `intensity`.
        """
        periods = self.intensities.index
        parts = {"pd": self._pds, "intensity": self._intensities}
        long = pd.DataFrame({name: part.set_axis(periods).T.stack() for name, part in parts.items()})
        return long.dropna(subset="pd").reset_index()

    def add_to(self, panel: Panel, column: str = "intensity", *, lag: int) -> Panel:
        """Join the intensities to a panel. They rest on each whole series, so they are not out of sample.

        Args:
            panel: rows of the same obligors.
            column: the new covariate's name.
            lag: 1 for PDs dated when they were measured, and 0 if they were known when their period began.

        Returns:
            The panel with that covariate too.
        """
        return with_firm_series(panel, column, self._timeline, self._intensities, lag)

    def plot(self) -> Figure:
        """Draw the mean intensity over time, beside the PDs read as constant intensities.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)

    def summary(self) -> str:
        """Describe the spread of the parameters, and the obligors to which no process was fitted.

        Returns:
            Text, which a notebook shows as HTML.
        """
        lines = [
            f"Square-root intensities from {self.horizon:g}-year PDs, by iterated moments",
            f"A process was fitted to {self.converged.sum():,} of {counted(len(self.status), 'obligor')}.",
            "",
            Table(quartiles(self.params)),
            "",
            *self._shortfalls(),
        ]
        return Summary(*lines)

    @property
    def _noun(self) -> str:
        return "obligor"

    def _has_estimates(self, kind: Status) -> bool:
        """The other statuses are usable too, but for their constant intensities, not for any parameters."""
        return kind == Status.CONVERGED


@in_float64
def fit(
    pds: Frame,
    *,
    obligor: str | None = None,
    period: str = "period",
    value: str | None = None,
    frequency: Frequency | None = None,
    horizon: float = 1.0,
    volatility: Volatility = "level",
    min_changes: int = 12,
) -> CIRFit:
    """Fit a square-root intensity to each obligor's PDs, and invert them.

    An obligor that no such process describes gets the constant intensity −log(1 − PD)/horizon, and a status that
    says why. One warning covers them all.

    Args:
        pds: long, with the columns `obligor`, `period` and `value`; or, without `obligor`, wide, with a column for
            each obligor. Histories may be ragged and have gaps.
        obligor: the column of obligors in a long table. Without it the table is wide.
        period: the column of periods. A wide table may have them in its index.
        value: the column of PDs in a long table, unless it is the only one left.
        frequency: the periods' length, if they do not show it.
        horizon: the years that each PD covers.
        volatility: scale each residual by the intensity's "level" (eq. 17 of Das, Duffie and Kapadia) or by its
            "mean" (their footnote 4).
        min_changes: the fewest pairs of consecutive PDs to fit a process to.

    Returns:
        Each obligor's parameters and status, and the intensities.

    Examples:
        >>> pds = jc.cir.simulate_pds(jc.cir.CIR(0.5, 0.03, 0.04), obligors=20, seed=0)
        >>> fit = jc.cir.fit(pds, obligor="obligor", value="pd")
        >>> print(f"{fit.params['theta'].mean():.2f}")  # the simulated firms revert to 0.03
        0.03
    """
    require_choice("volatility", volatility, get_args(Volatility))
    require_count("min_changes", min_changes, least=3)
    if within("horizon", horizon, POSITIVE).ndim:
        raise InputError("horizon must be one number of years, the same for all PDs.")
    timeline, wide = firm_series(pds, obligor=obligor, period=period, value=value, frequency=frequency)
    require_probabilities(timeline, wide)
    if wide.isna().all(axis=None):
        raise InputError("The table holds no PD: every value is missing.")
    found = jax.device_get(
        estimate(wide.to_numpy(), timeline.period_length, float(horizon), min_changes, volatility == "level")
    )
    result = CIRFit(
        pd.DataFrame(found.params, wide.columns, ["kappa", "theta", "sigma"]),
        pd.Series(statuses(found.status), wide.columns, object, "status"),
        pd.Series(found.changes, wide.columns, name="n_changes"),
        float(horizon),
        timeline,
        wide,
        pd.DataFrame(found.intensity, wide.index, wide.columns),
    )
    return result._warned()
