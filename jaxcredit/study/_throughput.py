"""`jaxcredit benchmark`: how fast this machine rolls the standard model, and whether it agrees with the CPU."""

import time
from collections.abc import Iterator

import numpy as np

from jaxcredit._core._devices import use_devices
from jaxcredit._core._errors import JaxcreditError, counted
from jaxcredit._core._progress import working
from jaxcredit.data import Panel
from jaxcredit.intensity import Intensity, RollingFit, fit, fit_rolling, simulate_panel, simulated_truth

_WINDOW, _PERIODS = 60, 228
_AGREEMENT = 1e-8


def throughput(device: str | None, obligors: int) -> Iterator[str]:
    """The lines to print, as they become known."""
    with use_devices(device) as devices:
        yield f"Device: {len(devices)} × {devices[0].device_kind}"
        panel, model = (
            simulate_panel(obligors=obligors, periods=_PERIODS, seed=0),
            Intensity(simulated_truth().covariates),
        )
        yield f"Simulated panel: {counted(len(panel), 'row')}, {len(model.names)} parameters, {_WINDOW}-month windows"
        with working("Rolling"):
            runs = [_timed_roll(model, panel) for _ in range(4)]
    seconds, rolling = [taken for taken, _ in runs], runs[-1][1]
    warm = float(np.median(seconds[1:]))
    yield f"First call, with compilation: {seconds[0]:.2f} s"
    yield (
        f"Later calls: {warm:.2f} s, or {len(rolling.periods) / warm:,.0f} windows and "
        f"{rolling.n_rows.sum() / warm / 1e6:,.0f} million window rows a second"
    )
    with use_devices("cpu", count=1), working("Checking on the CPU"):
        difference = _largest_difference(rolling, panel)
    if not difference <= _AGREEMENT:
        raise JaxcreditError(
            f"The estimates differ from the CPU's by {difference:.1e}, more than {_AGREEMENT:.0e}."
        )
    yield f"The estimates agree with separate fits on one CPU device to {difference:.0e}."


def _timed_roll(model: Intensity, panel: Panel) -> tuple[float, RollingFit]:
    start = time.perf_counter()
    rolling = fit_rolling(model, panel, _WINDOW)
    return time.perf_counter() - start, rolling


def _largest_difference(rolling: RollingFit, panel: Panel) -> float:
    """Over the first and last windows. Separate fits make it a real check even when the device is the CPU."""
    slices = panel.between(last=panel.periods[_WINDOW - 1]), panel.between(panel.periods[-_WINDOW])
    separate = [fit(rolling.model, rows).params for rows in slices]
    return float(np.abs(rolling.params.iloc[[0, -1]].to_numpy() - separate).max())
