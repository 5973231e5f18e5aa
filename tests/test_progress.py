import sys

from jaxcredit._core._progress import track


def test_a_notebook_without_widgets_shows_neither_bar_nor_warning(monkeypatch, capsys, recwarn):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert list(track([1, 2], "Counting")) == [1, 2]
    assert (*capsys.readouterr(), len(recwarn)) == ("", "", 0)
