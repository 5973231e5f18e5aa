import pandas as pd

from jaxcredit.plots._forecasts import calibration
from jaxcredit.plots._style import legend, panels, time_axis


def test_the_legend_has_each_label_once_whatever_it_starts_with():
    figure, (left, right) = panels(2)
    for axes in (left, right):
        axes.plot([0, 1], label="_mine")
        axes.axhline(0)
        axes.bar([0, 1], [1, 2])
    right.errorbar([0], [1], [1], label="other")
    legend(figure)
    assert [text.get_text() for text in figure.legends[0].texts] == ["_mine", "other"]


def shown_ticks(figure):
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    labels = figure.axes[0].get_xticklabels()
    return [label.get_text() for label in labels if low <= label.get_position()[0] <= high]


def ticks_of(*spans):
    figure, (axes,) = panels()
    for first, last in spans:
        time = time_axis(axes, pd.period_range(first, last, freq="M"))
        axes.plot(time, time)
    return shown_ticks(figure)


def test_a_short_span_has_its_periods_as_ticks_and_a_long_one_years():
    short, long = ("2003-01", "2003-08"), ("2000-01", "2002-12")
    assert ticks_of(short) == ["2003-01", "2003-03", "2003-05", "2003-07"]
    assert ticks_of(long, short) == ticks_of(short, long) == ["2000", "2001", "2002", "2003"]


def test_a_calibration_of_one_bucket_has_ticks_on_both_sides():
    bucket = pd.DataFrame({"mean_pd": [0.03], "observed": [30], "default_rate": [0.031]})
    assert shown_ticks(calibration({"model": bucket})) == ["1%", "10%"]
