"""The monthly estimates of Das, Freed, Geng and Kapadia (2006), as fractions, with the low regime first."""

from jaxcredit.regimes._model import SwitchingAR

_STAYING = [3.45, 1.96]

# Exhibit 9, Panel A.
ECONOMY = SwitchingAR(beta=[0.92, 0.78], theta=[0.0074, 0.0177], v=[0.0004, 0.0007], a=_STAYING)
# Exhibit 11.
CLASSES = {
    "high grade": SwitchingAR(beta=[0.99, 0.97], theta=[0.0011, 0.0025], v=[0.0001, 0.0003], a=_STAYING),
    "medium grade": SwitchingAR(beta=[0.98, 0.86], theta=[0.0041, 0.0148], v=[0.0005, 0.0009], a=_STAYING),
    "low grade": SwitchingAR(beta=[0.96, 0.85], theta=[0.0238, 0.0481], v=[0.0012, 0.0012], a=_STAYING),
}
# The median correlations of Exhibit 6 that Exhibit 13 gives to each regime.
CORRELATIONS = {"high grade": (0.01, 0.38), "medium grade": (0.02, 0.25), "low grade": (0.02, 0.17)}
FIRST_MONTH, MONTHS = "1987-01", 166
