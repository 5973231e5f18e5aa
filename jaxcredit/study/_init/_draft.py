"""A config in the making: each guess with its reason."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcredit._core._errors import JaxcreditError
from jaxcredit.data import Panel
from jaxcredit.data._panels._events import DEFAULTED, EXITED
from jaxcredit.study._check import Check, panel_from
from jaxcredit.study._config import check_config
from jaxcredit.study._study import Study

# A value that no key takes, so that the config cannot run until the user has replaced it.
UNSETTLED = "?"


@dataclass
class Draft:
    """The guesses so far.

    Attributes:
        data: the keys of `[data]`, with paths as seen from the working folder.
        why: for some of those keys, the reason.
        left_out: by column, why it is no covariate.
        questions: what the user must settle before the study can run.
    """

    path: Path
    frame: pd.DataFrame
    options: dict[str, Any]
    data: dict[str, Any] = field(default_factory=dict)
    why: dict[str, str] = field(default_factory=dict)
    derive: dict[str, dict[str, Any]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    rolling: dict[str, Any] = field(default_factory=dict)
    horizon: float = 1
    questions: list[str] = field(default_factory=list)
    tables: dict[Path, pd.DataFrame | None] = field(default_factory=dict)

    def set(self, key: str, value: Any, why: str = "") -> None:
        self.data[key] = value
        if why:
            self.why[key] = why

    @property
    def taken(self) -> list[str]:
        """The columns that have a role, or have been left out."""
        roles = [self.data.get(key, []) for key in ("obligor", "period", "event", "event_date")]
        named = [name for role in roles for name in ([role] if isinstance(role, str) else role)]
        return [*named, *self.data.get("counts", {}).values(), *self.left_out]

    def trial(self, **changes: Any) -> Panel | None:
        """The panel that the guesses give, without any faulty rows. None if they give none with events."""
        data = _settled({"path": self.path, **self.data, **changes})
        if "events" in data:
            data["events"] = _settled(data["events"]) | {"unmatched": "ignore"}
        try:
            tables = {"title": "", "data": data, "files": {self.path.name: self.options}}
            study = Study(check_config(tables, Path("trial")))
        except JaxcreditError:
            return None
        with study.reading():
            panel = panel_from(Check(study, tables=self.tables), study.config.data, self.frame)
        return panel if panel is not None and panel.view.has_events else None


def _settled(keys: dict[str, Any]) -> dict[str, Any]:
    """With any answer to what is left to the user, since the covariates can be judged whatever it is."""
    settled = keys | ({"frequency": "month"} if keys.get("frequency") == UNSETTLED else {})
    if "event_codes" in keys:
        codes = keys["event_codes"]
        answer = EXITED if DEFAULTED in codes.values() else DEFAULTED
        settled["event_codes"] = {
            label: answer if code == UNSETTLED else code for label, code in codes.items()
        }
    return settled
