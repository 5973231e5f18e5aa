"""Files and frames to panels, and the derived columns of `Panel.derive`."""

from jaxcredit.data._derive import Lag, Log, Map, PeriodMean, Ratio, Step, Winsorise
from jaxcredit.data._panel import Panel, read_panel

__all__ = ["Lag", "Log", "Map", "Panel", "PeriodMean", "Ratio", "Step", "Winsorise", "read_panel"]
