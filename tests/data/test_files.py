"""Every form of a file must give the clean file's panel, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.data import read_table
from jaxcredit.data._panels._periods import parse_dates
from jaxcredit.data._reading import _files, _unpack
from jaxcredit.data._reading._notes import noting

ROLES = {"obligor": "firm", "period": "month", "event": "event", "event_date": "event_date"}
MODEL = jc.Intensity(["dtd", "assets", "margin", "sector"], timing="continuous")


@pytest.fixture(scope="module")
def clean(panel):
    """A simulated year of firms, with identifiers and labels that readers tend to spoil."""
    frame = panel.between(last=2001).to_frame()
    random, codes = np.random.default_rng(0), pd.factorize(frame["obligor"])[0]
    return pd.DataFrame(
        {
            "firm": np.array(["NA", "null", "1e5", *(f"{n:06}" for n in range(codes.max()))])[codes],
            "month": frame["period"],
            "event": frame["event"],
            "event_date": frame["event_date"],
            "sector": np.array(["Énergie", "tech", "retail, food"])[codes % 3],
            "dtd": frame["dtd"].round(4),
            "assets": random.integers(500, 5_000_000, len(frame)),
            "margin": random.integers(-300, 300, len(frame)) / 1000,
        }
    )


@pytest.fixture(scope="module")
def reference(clean):
    panel = jc.Panel.from_frame(clean, **ROLES)
    return panel.to_frame(), jc.fit(MODEL, panel).params


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def written(method, frame, **options):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **options)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def months(frame, form):
    return text(frame.assign(month=frame["month"].map(form)))


def dated(frame):
    return frame.assign(month=frame["month"].dt.to_timestamp())


def grouped(frame, separator):
    return frame.assign(assets=[f"{number:,}".replace(",", separator) for number in frame["assets"]])


def last_trading_days(frame):
    """Firms differ by a day, and a failed firm's last trade is in the middle of the month."""
    days = frame["month"].dt.to_timestamp() + pd.offsets.BMonthEnd()
    days -= pd.to_timedelta(frame["firm"].str.endswith("7").astype(int), "D")
    return text(frame.assign(month=frame["event_date"].fillna(days)))


def mixed_case(frame):
    return text(
        frame.assign(sector=frame["sector"].mask(frame.index % 5 == 1, frame["sector"].str.upper() + " "))
    )


FORMS = {
    "clean": text,
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "zip": lambda f: zipped(**{"a/f.tsv": text(f, sep="\t"), "README.txt": "x", "__MACOSX/._f.tsv": "x"}),
    "parquet": lambda f: written("to_parquet", f),
    "parquet with an index": lambda f: written("to_parquet", dated(f).set_index(["firm", "month"])),
    "xlsx with a title": lambda f: written("to_excel", dated(f), index=False, startrow=3, startcol=1),
    "stata": lambda f: written(
        "to_stata",
        dated(f).astype({"sector": "category"}),
        write_index=False,
        version=118,
        convert_dates={"month": "tm", "event_date": "td"},
    ),
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-be"),
    "cp1252": lambda f: text(f).encode("cp1252"),
    "accents apart": lambda f: unicodedata.normalize("NFD", text(f)),
    "crlf": lambda f: text(f).replace("\n", "\r\n"),
    "cr": lambda f: text(f).replace("\n", "\r"),
    "mixed line ends": lambda f: text(f).replace("\n", "\r\n", 9).rstrip(),
    "sep line": lambda f: "sep=|\n" + text(f, sep="|"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "thousands commas": lambda f: text(grouped(f, ",")),
    "thousands points": lambda f: text(grouped(f, "."), sep=";", decimal=","),
    "thousands spaces": lambda f: text(grouped(f, "\u00a0"), sep=";", decimal=","),
    "percent": lambda f: text(f.assign(margin=f["margin"].map("{:.1%}".format))),
    "brackets": lambda f: text(f.assign(margin=[f"({-x})" if x < 0 else x for x in f["margin"]])),
    "titles": lambda f: "Firms\nExported:,2024-01-31\n\n" + text(f),
    "padded titles": lambda f: "Firms,,,,,,,\n,,,,,,,\nKeys,,,,Ratios,,,\n" + text(f),
    "footnotes": lambda f: text(f) + "\nSource: simulated, by us\n(9 rows affected)\n",
    "totals": lambda f: text(f) + f"Total,,,,,,{f['assets'].sum()},\n",
    "empty rows": lambda f: text(f).replace("\n", "\n\n  \n,,,,,,,\n", 5) + ",,,\n\n",
    "empty columns": lambda f: "".join(f",{line},,\n" for line in text(f).splitlines()),
    "separator after rows only": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces after separators": lambda f: text(f, sep=";", quoting=1).replace(";", "; "),
    "padded cells": lambda f: text(f, sep=";").replace(";", " ; "),
    "headers": lambda f: text(f.rename(columns=lambda name: f" {name.replace('_', ' ').title()}\u00a0")),
    "labels": mixed_case,
    "row order": lambda f: text(f.sample(frac=1, random_state=0)),
    "missing dates": lambda f: text(f, na_rep="NULL"),
    "200107": lambda f: months(f, lambda month: month.strftime("%Y%m")),
    "2001m7": lambda f: months(f, lambda month: f"{month.year}m{month.month}"),
    "Jul 2001": lambda f: months(f, lambda month: month.strftime("%b %Y")),
    "first days": lambda f: text(dated(f)),
    "first days, day first": lambda f: months(f, lambda month: month.strftime("01/%m/%Y")),
    "first days, month first": lambda f: text(dated(f), date_format="%m/%d/%Y"),
    "last days": lambda f: months(f, lambda month: month.strftime("%d.%m.%Y")),
    "last trading days": last_trading_days,
    "SAS dates": lambda f: text(dated(f), date_format="%d%b%Y:00:00:00"),
    "Excel serials": lambda f: months(f, lambda month: (month.start_time - pd.Timestamp("1899-12-30")).days),
    "event words": lambda f: text(f.assign(event=f["event"].map({0: "No", 1: " YES", 2: "exit"}))),
    "events with points": lambda f: text(f.astype({"event": float})),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="firms.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_panel_and_estimates(clean, reference, file, form):
    rows, params = reference
    panel = jc.read_panel(file(FORMS[form](clean)), **ROLES)
    keys = ["obligor", "period", "event", "event_date"]
    pd.testing.assert_frame_equal(panel.to_frame()[keys], rows[keys])
    pd.testing.assert_series_equal(jc.fit(MODEL, panel).params, params, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        (["true", "FALSE"], None),
        (["Y", "n"], None),
        (["Failed", "alive"], {"failed": 1, "alive": 0}),
        (["2", ""], {"2": 1, "": 0}),
    ],
)
def test_event_labels(file, labels, codes):
    path = file("obligor,period,event\na,2001,{}\nb,2001,{}\n".format(*labels))
    assert jc.read_panel(path, event_codes=codes).to_frame()["event"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "word", ["", "NA", "n/a", "NaN", "NULL", ".", ".a", "#N/A", "#DIV/0!", "-", "None", "\\N"]
)
def test_spellings_of_missing(file, word):
    assert_array_equal(read_table(file(f"k,x\na,1.5\nb,{word}\nc,2\n"))["x"], [1.5, np.nan, 2])


def test_own_codes_for_missing_and_categories(file):
    path = file("x,sic,region\n-999.00,0100,NA\n2.5,2834,EU\nn.v.,2834,NA\n")
    table = read_table(path, missing=[-999, "n.v."], categories=["SIC", "region"])
    assert_array_equal(table["x"], [np.nan, 2.5, np.nan])
    assert table[["sic", "region"]].iloc[0].tolist() == ["0100", "NA"]
    assert table["sic"].dtype == "category"


def test_codes_and_long_numbers_survive_without_being_named(file):
    table = read_table(file("a,b\n001004,9007199254740993\n12,1\n"))
    assert table.iloc[0].tolist() == ["001004", 9007199254740993]


def panel_text(*cells, separator=","):
    lines = [("obligor", "period", "event", "x"), *(("a", period, "0", x) for period, x in cells)]
    return "".join(separator.join(line) + "\n" for line in lines)


def covariate(path, **options):
    return jc.read_panel(path, **options).view.numbers("x").tolist()


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_unclear_mark_is_refused_until_the_option_settles_it(file, cell, point, comma):
    path = file(panel_text(("2001", cell), ("2002", "12"), separator=";"))
    with pytest.raises(
        jc.InputError, match=rf"'x', line 2: '{cell}' could have.*decimal = .*files.\"firms.csv\""
    ):
        covariate(path)
    assert (covariate(path, decimal="."), covariate(path, decimal=",")) == ([point, 12], [comma, 12])


@pytest.mark.parametrize(("cell", "expected"), [("NA", np.nan), ('"1,234.5"', 1234.5), ("(2)", -2)])
def test_a_late_cell_unlike_the_first_ones(file, cell, expected):
    assert_array_equal(read_table(file("k,x\n" + "a,0.5\n" * 500 + f"a,{cell}\n"))["x"][-2:], [0.5, expected])


def test_a_late_point_among_decimal_commas_is_refused(file):
    rows = "".join(f"f{n};2001;0;0,5\n" for n in range(500))
    with pytest.raises(jc.InputError, match=r"line 502: '1.5' does not have the decimal mark"):
        covariate(file(f"obligor;period;event;x\n{rows}z;2001;0;1.5\n"))


def test_na_is_missing_among_numbers_and_a_name_among_names(file):
    table = read_table(file("k,x,n\nNA,NA,\nb,0.5,3\n"), text=["k"])
    assert table["k"].tolist() == ["NA", "b"]
    assert_array_equal(table[["x", "n"]], [[np.nan, np.nan], [0.5, 3]])


def test_identifiers_that_look_like_decimals(file):
    assert read_table(file("K,x\n1.10,1\n1.1,2\n"), text=["k"])["k"].tolist() == ["1.10", "1.1"]


def test_a_wide_table(file):
    rows = [["obligor", "period", *(f"x{n}" for n in range(300))], ["a", "2001", *["1", "0.5"] * 150]]
    panel = jc.read_panel(file("\n".join(map(",".join, rows))), event=None).derive(y=jc.data.Log("x298"))
    assert (panel.view.numbers("x299"), panel.view.numbers("y")) == (0.5, 0)


def test_three_decimals_in_a_plain_csv_are_decimals(file):
    assert covariate(file(panel_text(("2001", "1.234"), ("2002", "5.678")))) == [1.234, 5.678]


def test_other_columns_settle_a_mark_only_if_they_agree(file):
    assert read_table(file("x;y\n1.234;0,5\n"))["x"].tolist() == [1234]
    assert read_table(file("x;y;z\n1.234;0,5;0.5\n"))["x"].tolist() == ["1.234"]
    assert read_table(file('x,codes\n1.234,"1,2"\n'))["x"].tolist() == ["1.234"]


def test_an_unclear_date_is_refused_until_the_option_settles_it(file):
    path = file(panel_text(("03/04/2001", "1"), ("03/04/2002", "1")))
    with pytest.raises(jc.InputError, match=r"line 2.*'03/04/2001' does not show.*day_first = true"):
        jc.read_panel(path)
    firsts = [
        str(jc.read_panel(path, frequency="month", day_first=order).periods[0]) for order in (True, False)
    ]
    assert firsts == ["2001-04", "2001-03"]


def test_one_column_of_dates_settles_another(file):
    assert str(parse_dates(read_table(file("a,b\n31/03/2001,02/03/2001\n"))["b"])[0]) == "2001-03-02"


def test_another_script_needs_its_encoding(file):
    path = file("firm,x\nГазпром,1\n".encode("cp1251"))
    with pytest.raises(jc.InputError, match=r"line 2 .*Set encoding"):
        read_table(path)
    assert read_table(path, encoding="cp1251")["firm"].tolist() == ["Газпром"]


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def test_several_sheets_need_a_choice(file):
    path = file(
        workbook(Old=[["k", "x"], [7, 1]], New=[["k", "x"], [1004, 1.234], ["b", "n/a"], ["c", "2,5"]])
    )
    with pytest.raises(jc.InputError, match=r"'Old', 'New'.*Set sheet"):
        read_table(path)
    table = read_table(path, text=["k"], sheet="new")
    assert table["k"].tolist() == ["1004", "b", "c"]
    assert_array_equal(table["x"], [1.234, np.nan, 2.5])


def test_a_sheet_of_remarks_is_passed_over(file):
    assert read_table(file(workbook(Notes=[["Read me"], ["Hello"]], Data=[["k", "x"], ["a", 1]]))).shape == (
        1,
        2,
    )


def test_invisible_differences_do_not_split_an_obligor(file):
    table = read_table(file("k,x\nAcme\u00a0SA,１．５\nAcme SA\0,2\n"), text=["k"])
    assert table.to_numpy().tolist() == [["Acme SA", 1.5], ["Acme SA", 2]]


def test_an_obligor_written_in_two_ways_gets_a_warning(file):
    rows = "obligor,period,event\n001004,2001,0\nab,2001,0\nAB,2001,0\n1004,2002,1\n"
    with pytest.warns(UserWarning, match="obligors '001004', '1004' differ only"):
        assert jc.read_panel(file(rows)).n_obligors == 4


def test_header_and_skip(file):
    table = read_table(file("a,b\nk,x\n,EUR\nfirm,2\n"), header=2, skip=[3])
    assert table.to_dict("index") == {4: {"k": "firm", "x": 2}}


def test_a_firm_called_total_is_a_firm(file):
    assert read_table(file("k,x\nShell,2\nBP,3\nTotal,4\n"))["k"].tolist() == ["Shell", "BP", "Total"]


def test_messages_count_lines_as_an_editor_does(file):
    path = file('Title\n\nobligor,period,event,x\n"a\nb",2001,0,1\n\n \nc,2001,0,oops\nd,2001,0,2\n')
    with pytest.raises(jc.InputError, match=r"firms.csv: Column 'x', line 8: 'oops'"):
        covariate(path)


GOOD = panel_text(("2001", "1"), ("2002", "2"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (GOOD.replace("x\n", "x\n,,,EUR\n"), r"line 2: .*such as units or totals, set skip = \[2\]"),
        ("obligor,period,event,x\n", "no rows"),
        (GOOD + "a,2003,0,1,5\n", "Line 4 has 5 cells where the table has 4"),
        (GOOD + "a,2003,1\nb,2003,0,1\n", "Line 4 has 3 cells"),
        ("obligor,period,event,x", "no rows"),
        (GOOD + 'a,2003,0,"1\na,2004,0,2', "Line 4 opens a quote"),
        (GOOD + "a,20", "Line 4 has 2 cells"),
        (GOOD + "Acme Corp,2003", "Line 4 has 2 cells"),
        (GOOD + 'a,2003,0,"1\na,2004,0,2\n', "Line 4 opens a quote"),
        (GOOD + '"a,2003,0,1\na,2004,0,2\n', "Line 4 opens a quote"),
        (GOOD + '"b,2003,0,1\n"c,2004,0,2\n', "Line 4 opens a quote"),
        (GOOD.replace("\na", "\n1,a"), "header names 4 columns, but the rows have 5"),
        (GOOD + "\n" + GOOD, "line 5: 'period' is not a year"),
        (GOOD.replace("event,x", "x,x"), "'event' is not in the data"),
        (GOOD + "a,2003,0,5%\n", "line 2 .*no percent sign"),
        (
            panel_text(("2001", "1.5"), ("2002", "2.5"), ("2003", '"2,5"')),
            "line 4: '2,5' does not have the decimal",
        ),
        (GOOD.encode() + "é,2001,0,1\n".encode() + b"\xe9a,2001,0,1\n", "not UTF-8 throughout"),
        (gzip.compress(GOOD.encode())[:-12], "damaged or cut short"),
        (zipped(**{"a.csv": GOOD, "b.csv": GOOD}), "one table, but holds 'a.csv', 'b.csv'"),
        (zipped(**{"a.csv": GOOD})[:-30], "damaged or cut short"),
        (written("to_parquet", pd.DataFrame({"x": [1]}))[:-9], "as a Parquet file does, but is damaged"),
        (written("to_stata", pd.DataFrame({"x": [1]}), version=118)[:200], "as a Stata file does"),
        (bytes(range(256)), "not a CSV, TSV, Parquet, Excel or Stata file"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faulty_files_are_refused_with_the_cause(file, content, message):
    with pytest.raises(jc.InputError, match=message):
        covariate(file(content))


@pytest.mark.parametrize("long", [0, 100], ids=["on threads", "in turn"])
def test_guesses_are_noted(file, monkeypatch, long):
    monkeypatch.setattr("jaxcredit.data._reading._columns._LONG", long)
    with noting() as notes:
        jc.read_panel(
            file(
                ("Firmen\n" + panel_text(("31.12.2001", "1,5%"), ("31.12.2002", "2%"), separator=";"))
                .replace("a;", "ä;")
                .encode("cp1252")
            )
        )
    for guess in (
        "cp1252",
        "semicolons",
        "header is line 2",
        "decimal commas",
        "percent",
        "day first",
        "a year apart",
    ):
        assert sum(guess in note for note in notes) == 1, guess


def test_fdic_file_loads_as_it_is(real_data):
    table = read_table(real_data / "fdic_failed_banks.csv", text=["cert"])
    days = parse_dates(table["Closing Date"])
    assert (len(days), str(days.max()), str(days.min())) == (569, "2024-04-26", "2000-10-13")
    assert round((pd.DatetimeIndex(days).day_of_week == 4).mean(), 2) == 0.95
    assert table["cert"].iloc[0] == "27332"


def test_moodys_file_loads_as_it_is(real_data):
    path = real_data / "moodys_annual_default_rates.csv"
    table = read_table(path)
    assert list(table.columns) == ["Year", "Aaa", "Aa", "A", "Baa", "Ba", "B"]
    assert_allclose(table, pd.read_csv(path, sep=";", decimal=","), rtol=1e-15)


@pytest.mark.parametrize("grades", ["1 2 3A", "1 2 3+ 4", "1 2 3 D", "1.1 1.2 2.1b"])
def test_grades_among_numbers_are_offered_categories(tmp_path, grades):
    grades, path = grades.split(), tmp_path / "grades.csv"
    rows = pd.DataFrame({"obligor": range(120), "period": 2001, "grade": grades * (120 // len(grades))})
    rows.assign(event=(rows["obligor"] % 7 == 0).astype(int)).to_csv(path, index=False)
    with pytest.raises(jc.InputError, match=r'categories = \["grade"\]') as refusal:
        jc.fit(jc.Intensity(["grade"]), jc.read_panel(path))
    assert ("missing" in str(refusal.value)) == ("D" in grades)
    fit = jc.fit(jc.Intensity(["grade"]), jc.read_panel(path, categories=["grade"]))
    assert list(fit.params.index[1:]) == [f"grade[{grade}]" for grade in grades[1:]]


@pytest.mark.parametrize("rows", [1_000, 2_000_000])
@pytest.mark.parametrize("moment", ["during", "after"])
def test_a_file_that_is_cut_short_meanwhile_crashes_nothing(tmp_path, monkeypatch, rows, moment):
    """Once the bytes are read, nothing that happens to the file matters. Until then, a change is refused."""
    path = tmp_path / "changing.csv"
    path.write_text("x,y\n" + "0.25,1.75\n" * rows)
    module, name = (_unpack, "require_within") if moment == "during" else (_files, "read_delimited")
    original = getattr(module, name)

    def cut_first(*arguments):
        path.write_text("x,y\n")
        return original(*arguments)

    monkeypatch.setattr(module, name, cut_first)
    if moment == "during":
        with pytest.raises(jc.InputError, match="changed while it was being read"):
            jc.data.read_table(path)
    else:
        assert jc.data.read_table(path)["y"].sum() == 1.75 * rows
