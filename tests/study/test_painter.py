import concurrent.futures

import pandas as pd
import pytest

from jaxcredit.plots import _png
from jaxcredit.plots._forecasts import calibration
from jaxcredit.study import _painter
from jaxcredit.study._painter import Painter


@pytest.fixture(autouse=True)
def _with_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(_painter, "_LEAST_CORES", 1)


def figure():
    buckets = pd.DataFrame({"mean_pd": [0.01, 0.2], "observed": [3, 40], "default_rate": [0.012, 0.19]})
    return calibration({"debt $ / assets $": buckets})


@pytest.fixture(scope="module")
def drawn_here():
    return Painter().png(figure())


def finish(painter):
    concurrent.futures.wait(filter(None, painter._begun.values()))


def test_the_process_draws_the_same_pixels_and_ends_with_the_block(drawn_here, monkeypatch):
    monkeypatch.setattr(_png, "png_of", lambda *_: pytest.fail("It was drawn here."))
    with Painter() as painter:
        painter.begin([sent := figure()])
        finish(painter)
        assert painter.png(sent) == drawn_here
    assert painter._process.returncode is not None


def test_a_figure_is_drawn_here_if_the_process_has_died(drawn_here):
    with Painter() as painter:
        painter._started().kill()
        painter.begin([sent := figure()])
        finish(painter)
        assert painter.png(sent) == drawn_here


def test_a_figure_is_drawn_here_if_no_process_starts(drawn_here, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.executable", str(tmp_path / "absent"))
    with Painter() as painter:
        painter.begin([sent := figure()])
        assert painter.png(sent) == drawn_here


def test_a_figure_is_drawn_here_if_it_cannot_be_sent(drawn_here):
    sent = figure()
    sent.axes[0].xaxis.set_major_formatter(lambda share, place: _png.as_percent(share, place))
    with Painter() as painter:
        painter.begin([sent])
        assert painter.png(sent) == drawn_here
