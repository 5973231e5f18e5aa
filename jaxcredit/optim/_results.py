"""What the results of fits have in common, so that each word means the same in all of them."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, Self, cast

import pandas as pd

from jaxcredit._core._errors import EstimationWarning
from jaxcredit._core._text import Summary
from jaxcredit.optim._status import Status
from jaxcredit.optim._tally import tally


class Summarised(ABC):
    """A result that shows as its summary: as text in a terminal, and as HTML in a notebook."""

    @abstractmethod
    def summary(self) -> str:
        """Describe the result.

        Returns:
            Text, which a notebook shows as HTML.
        """

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return cast(Summary, self.summary())._repr_html_()


class BatchResult(Summarised):
    """Many fits, with a `Status` for each in the series `status`."""

    status: Any

    @property
    def converged(self) -> pd.Series:
        """Whether each fit has estimates. Where it is False, `params` are NaN and `status` says why."""
        return self.status.isin([kind for kind in Status if self._has_estimates(kind)]).rename("converged")

    @property
    def message(self) -> str:
        """Each way in which fits fell short: how many, the first few, the cause and the remedy."""
        return " ".join(self._shortfalls()) or "Every fit converged."

    @property
    def _noun(self) -> str:
        """What a message calls one fit."""
        return "fit"

    def _has_estimates(self, kind: Status) -> bool:
        return kind.usable

    def _shortfalls(self) -> list[str]:
        return tally(self.status, self._noun)

    def _warned(self, *also: Status) -> Self:
        """Warn the caller of a public fit, once, of the fits without estimates and of any status in `also`."""
        shown = self.status.where(~self.converged | self.status.isin(also), Status.CONVERGED)
        if sentences := tally(shown, self._noun):
            warnings.warn(" ".join(sentences), EstimationWarning, stacklevel=4)
        return self
