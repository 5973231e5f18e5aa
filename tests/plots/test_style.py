from jaxcredit.plots._style import legend, panels


def test_the_legend_has_each_label_once_whatever_it_starts_with():
    figure, (left, right) = panels(2)
    for axes in (left, right):
        axes.plot([0, 1], label="_mine")
        axes.axhline(0)
        axes.bar([0, 1], [1, 2])
    right.errorbar([0], [1], [1], label="other")
    legend(figure)
    assert [text.get_text() for text in figure.legends[0].texts] == ["_mine", "other"]
