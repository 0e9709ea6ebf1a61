"""Files as people save them give the clean frame, or an error that names the cause."""

import csv
import datetime
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pandas.testing import assert_frame_equal

from cqrkit.errors import CqrkitWarning, DataError, ParameterError
from cqrkit.io._reader import TableFile

CLEAN = "y,body mass,town\n1.5,1200,Köln\n-2.25,35,Bonn\n0.5,4,Bonn\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame(
    {"y": [1.5, -2.25, 0.5], "body mass": [1200, 35, 4], "town": ["Köln", "Bonn", "Bonn"]}
)
CELLS = [list(FRAME), *FRAME.to_numpy().tolist()]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, columns=None, factors=(), along=(), **options):
        """Read every column. The header is found by ``columns``, or else by ``y``."""
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        file = TableFile(path, columns or ["y"], **options)
        table = file.read(columns or ["y", *file.names], factors, along, others=True)
        return table.reset_index(drop=True)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": GERMAN,
    "sep line": "sep=;\r\n" + GERMAN,
    "thousands point": GERMAN.replace("1200", "1.200"),
    "thousands comma": CLEAN.replace("1200", '"1,200"'),
    "thousands space": GERMAN.replace("1200", "1\u202f200"),
    "split accents": CLEAN.replace("ö", "o\u0308"),
    "minus sign": CLEAN.replace("-", "−"),
    "title": "Survey of towns\n\n" + CLEAN,
    "padded title": "Survey;;\nExported;2024;\n;;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("body mass", '"body\u00a0 mass"'),
    "spare delimiters": CLEAN.replace("\n", ",\n"),
    "spare delimiters below": CLEAN.replace("n\n", "n,\n").replace("town,", "town"),
    "xlsx": workbook(data=CELLS),
    "xlsx offset": workbook(data=[["Survey"], [], *([None, *row] for row in CELLS)]),
}


@pytest.mark.parametrize("columns", [None, ["y", "body mass"]])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_frame(read, form, columns):
    assert_frame_equal(read(SAVED[form], columns=columns), FRAME)


def test_names_find_the_header_below_a_wide_preamble(read):
    assert_frame_equal(read("Made by,a lab,today\n" + CLEAN, columns=["y", "town"]), FRAME)


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(CqrkitWarning, match="Windows-125.*'Köln'.*--encoding"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), FRAME)
    assert_frame_equal(read(CLEAN.encode("cp850"), encoding="cp850"), FRAME)
    with pytest.raises(DataError, match="line 2 is not valid utf-8"):
        read(CLEAN.encode("cp850"), encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("вес", "cp1251"),
        ("体重", "cp932"),
        ("věk", "cp1250"),
        ("año", "cp1252"),
        ("Größe", "mac_roman"),
    ],
)
def test_names_settle_the_code_page(read, name, page):
    assert list(read(f"y,{name}\n1,2\n".encode(page), columns=[name])) == ["y", name]


@pytest.mark.parametrize("labels", [["1. Yes", "2. No"], ["18-25", "26-40"], ["1st", "2nd"]])
def test_labels_may_start_with_digits(read, labels):
    assert read("y,g\n1,{}\n2,{}\n".format(*labels)).g.tolist() == labels


def test_missing_markers(read):
    frame = read("y,dose\n1,None\nNA,low\n.,NA\n#N/A,low\n-,\n,low\n")
    assert frame.y.dtype == np.float64 and frame.y.count() == 1
    assert frame.dose.dropna().tolist() == ["None", "low", "low", "low"]


@pytest.mark.parametrize(
    "days",
    [
        ("2024-01-02", "2024-12-31"),
        ("2024-01-02T00:00:00", "2024-12-31 00:00"),
        ("2024/1/2", "2024/12/31"),
        ("02.01.2024", "31.12.2024"),
        ("2/1/2024", "31/12/2024"),
        ("01/02/2024", "12/31/2024"),
        ("2 Jan 2024", "31-December-2024"),
    ],
)
def test_dates(read, days):
    column = read(f"y,day\n1,{days[0]}\n2,\n3,{days[1]}\n").day
    assert column.tolist() == [pd.Timestamp("2024-01-02"), pd.NaT, pd.Timestamp("2024-12-31")]


def test_clock_changes_keep_the_true_interval(read):
    column = read("y,t\n1,2024-03-31T01:00+01:00\n2,2024-03-31T03:00+02:00\n").t
    assert column[1] - column[0] == pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x\n1,2\n\n2,oops\n3,4\n", r"'x' has 'oops' on line 4.*C\(x\)"),
        ("y,x\n1,<LOD\n1,<LOD\n1,<LOD\n2,0.3\n3,0.4\n", "'<LOD' on line 2"),
        ("y,x\n1,12%\n2,15%\n", "'12%' on line 2"),
        ("y,x\nkg,cm\n1,2\n3,4\n", "'kg' on line 2"),
        ("y;x\n1;1,234\n2;2,345\n", "'1,234' on line 2.*--decimal"),
        ("y;x\n1;1.234\n2;2.345\n", "'1.234' on line 2.*--decimal"),
        ("y;x\n1.2;1,234\n", "'1,234' on line 2.*--decimal"),
        ('y,x\n"1,2",1.234\n', "'1.234' on line 2.*--decimal"),
        ("y;x\n1;1,5\n2;2.5\n3;3,5\n", "'2.5' on line 3.*decimal mark"),
        ("y,t\n1,01/02/2024\n2,03/04/2024\n", "'01/02/2024' on line 2.*day or the month"),
        ("y,t\n1,2024-01-01\n2,2024-02-30\n", "'2024-02-30' on line 3"),
        ("y,t\n1,2024-01-01\n2,soon\n", "'soon' on line 3"),
        ("y,x\n1,2\n1,5,3\n4,5\n", "Line 3.* has 3 field"),
        ("y,x\n1,2\n1,5,\n4,5\n", "Line 3.* has 3 field"),
        ("y,x,z\n1,2\n1,5,3\n4,5,6\n", "Line 2.* has 2 field"),
        ("y,x\na,1,2\nb,3,4\n", "Line 2.* has 3 field"),
        ("y,x\n1,2,0\n3,4,0\n", "Line 2.* has 3 field"),
        ('y,x\n1,"a\n2,b\n3,c\n', "Line 2 has a quotation mark"),
        ("y,x,y\n1,2,3\n", "'y' more than once"),
        ("id,y\na,1\nb,2\nTotal,3\n", "Line 4 starts with 'Total'"),
        ("1,2\n3,4\n", "Add a header"),
        ("y,x\n", "no rows of data"),
        ("y,g\n1,a\n2,b\0\n", "not readable as text"),
        ("", "empty"),
        ("\n\n", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0), "not readable as text"),
        (b"PK\x03\x04cut short", "not a readable workbook"),
        (b"\xd0\xcf\x11\xe0", "password"),
    ],
)
def test_unclear_files_are_refused_in_one_line(read, content, message):
    with pytest.raises(DataError, match=message) as caught:
        read(content)
    assert str(caught.value).isprintable()


def test_the_decimal_mark_can_be_named(read):
    assert read("y;x\n1;1,234\n", decimal=",").x[0] == 1.234
    assert read("y;x\n1;1,234\n", decimal=".").x[0] == 1234
    assert read("y,x\n1,1.234\n").x[0] == 1.234


def test_only_used_columns_are_judged(read):
    content = "y,n,zip,a,a\n1,1,01,0,0\n2,2,1,0,0\n3,many,2,0,0\n"
    assert read(content, columns=["y"]).n.tolist() == ["1", "2", "many"]
    frame = read(content, columns=["y", "n", "zip"], factors=["n", "zip"])
    assert frame.zip.tolist() == ["01", "1", "2"]
    assert frame.shape == (3, 5)
    with pytest.raises(DataError, match=r"Did you mean 'body mass'.*backticks"):
        read(CLEAN, columns=["y", "body_mass"])


def test_sheets(read):
    content = workbook(notes=[["About"], ["this"]], data=CELLS)
    for options in ({"columns": ["y"]}, {"sheet": "data"}, {"sheet": "3"}):
        assert_frame_equal(read(content, **options), FRAME)
    with pytest.raises(DataError, match=r"'old', 'new'.*--sheet"):
        read(workbook(old=CELLS, new=CELLS))
    with pytest.raises(DataError, match="no sheet 'date'"):
        read(content, sheet="date")


def test_workbook_cells(read):
    day = datetime.datetime(2024, 1, 2)
    rows = [["y", "t", "ok", "f"], [1.234, day, True, "=A2"], ["2,5", day, False, "=A3"]]
    with pytest.raises(DataError, match="--decimal"):
        read(workbook(data=rows), columns=["y"])
    frame = read(workbook(data=rows), columns=["y", "t", "ok"], decimal=",")
    assert frame.iloc[:, :3].to_numpy().tolist() == [[1.234, day, True], [2.5, day, False]]
    with pytest.raises(DataError, match=r"'f' has a formula on line 2.*Open.*save"):
        read(workbook(data=rows), columns=["f"])


@pytest.mark.parametrize(
    "options", [{"encoding": "runes"}, {"delimiter": ";;"}, {"decimal": ";"}, {"sheet": "a"}]
)
def test_bad_options(read, options):
    with pytest.raises(ParameterError):
        read(CLEAN, **options)


def test_an_absent_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.*No such file"):
        TableFile(tmp_path / "absent.csv", ["y"])


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.text('ab é,;"\t\n', max_size=5)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_written_values_come_back_exactly(read, rows, marks, encoding):
    rows = [(0.5, "first"), *((number, f"x{text}x") for number, text in rows)]
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=marks[0])
    writer.writerows([("y", "label"), *((repr(y).replace(".", marks[1]), s) for y, s in rows)])
    frame = read(stream.getvalue().encode(encoding))
    assert list(frame.itertuples(index=False, name=None)) == rows


def edited(content, **replacements):
    """The workbook with (pattern, replacement) applied to its parts of these names."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            if change := replacements.get(name.split("/")[-1].removesuffix(".xml")):
                text, count = re.subn(*change, text)
                assert count
            new.writestr(name, text)
    return stream.getvalue()


def with_results(results, calculated=False):
    """Formulas with these stored results, as XlsxWriter or, if calculated, Excel saves them."""
    content = workbook(data=[["y", "f"], *([7, "=A2-7"] for _ in results)])
    stored = iter(results)
    changes = {"sheet2": (r"<v ?/>|<v></v>", lambda _: f"<v>{next(stored)}</v>")}
    if calculated:
        changes["workbook"] = ('fullCalcOnLoad="1"', "")
    return edited(content, **changes)


@pytest.mark.parametrize("results", [[0, 0, 0], [1, 0], ["", "", ""], [5, "", 6]])
@pytest.mark.parametrize("factors", [[], ["f"]])
def test_formulas_that_were_never_calculated_are_refused(read, results, factors):
    with pytest.raises(DataError, match=r"'f' has a formula on line \d .*Open.*save"):
        read(with_results(results), columns=["f"], factors=factors)
    assert 0 not in read(with_results(results), columns=["y"]).f.tolist()


def test_a_title_that_was_never_calculated(read):
    with pytest.raises(DataError, match="no column 'f', but the header has a formula"):
        read(workbook(data=[["y", '="f"'], [1, 2]]), columns=["y", "f"])


def test_calculated_formulas_are_read(read):
    assert read(with_results([0, 0], calculated=True)).f.tolist() == [0, 0]
    assert read(with_results([1, 2.5])).f.tolist() == [1, 2.5]


def test_every_cell_of_an_array_formula_counts_as_a_formula(read):
    content = workbook(data=[["y", "a", "b"], [1, "=X", 0], [2, 0, 0]])
    array = (r"<f>X</f>(<v ?/>|<v></v>)", '<f t="array" ref="B2:C3">X</f><v>0</v>')
    with pytest.raises(DataError, match="array formula was never calculated"):
        read(edited(content, sheet2=array), columns=["b"])


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!"])
def test_a_spreadsheets_errors_are_missing(read, error):
    rows = [["y", "g"], [1, "a"], [error, "b"], [3, error]]
    for content in workbook(data=rows), "\n".join(f"{y},{g}" for y, g in rows):
        assert read(content).isna().to_numpy().tolist() == [[0, 0], [1, 0], [0, 1]]


def test_merged_cells_hold_the_value_shown(read):
    book = openpyxl.Workbook()
    rows = [
        ["Survey"],
        ["site", "size"],
        [None, "a", "b"],
        ["north", 1, 2],
        [None, 3],
        ["south", 5, 6],
    ]
    for row in [*rows, [None, None, 7], []]:
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A5", "B5:C5", "A6:A1048576", "B6:B7"):
        book.active.merged_cells.add(cells)
    book.save(stream := io.BytesIO())
    frame = read(stream.getvalue(), columns=["site", "a", "b"])
    expected = [["north", 1, 2], ["north", 3, 3], ["south", 5, 6], ["south", 5, 7]]
    assert frame.to_numpy().tolist() == expected


def test_time_cells(read):
    evening, late = datetime.time(18, 30), datetime.timedelta(hours=25, minutes=30)
    rows = [["y", "span"], [evening, late], [datetime.time(0), datetime.timedelta(minutes=45)]]
    assert read(workbook(data=rows)).to_numpy().tolist() == [
        [evening, 25.5],
        [datetime.time(0), 0.75],
    ]


@pytest.mark.parametrize(
    "times",
    [("18:00", "0:05"), ("18:00:00", "00:05:00"), ("6:00 PM", "12:05 AM"), ("6pm", "12:05 a.m.")],
)
def test_times(read, times):
    content = "y,t\n1,{}\n2,{}\n".format(*times)
    assert read(content).t.tolist() == [datetime.time(18), datetime.time(0, 5)]
    assert read(content, factors=["t"]).t.tolist() == list(times)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1/31/11", "2/1/11"], ["2011-01-31", "2011-02-01"]),
        (["31/01/11", "01/02/11"], ["2011-01-31", "2011-02-01"]),
        (["30.01.11", "01.02.11"], ["2011-01-30", "2011-02-01"]),
        (["98/12/31", "99/01/02"], ["1998-12-31", "1999-01-02"]),
        (["12/31/99", "1/1/00"], ["1999-12-31", "2000-01-01"]),
        (["5/17/55", "5/17/72"], ["1955-05-17", "1972-05-17"]),
        (["31-Jan-11", "01FEB2011"], ["2011-01-31", "2011-02-01"]),
        (["Mon, Jan 31, 2011", "Sept. 1st 2011"], ["2011-01-31", "2011-09-01"]),
        (["1/31/11 6:30 PM", "2/1/11 12:00 AM"], ["2011-01-31 18:30", "2011-02-01"]),
        (["2011.01.31 24:00", "2011-02-02"], ["2011-02-01", "2011-02-02"]),
        (["2011-01-31 18:00 UTC", "2011-02-01T00:00Z"], ["2011-01-31 18:00Z", "2011-02-01 00:00Z"]),
    ],
)
def test_dates_that_can_be_read_in_one_way_only(read, written, meant):
    assert read("y;t\n1;{}\n2;{}\n".format(*written)).t.tolist() == list(map(pd.Timestamp, meant))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["1/2/11", "3/4/11"], "2011-02-01 or 2011-01-02.*--date-format"),
        (["11/01/31", "11/02/01", "11/02/13"], "--date-format"),
        (["30/01/11", "31/02/11", "13/03/11"], "'31/02/11' on line 3"),
        (["13/1/11", "1/13/11"], "A date is expected"),
        (["2011-01-31 18:00Z", "2011-01-31 19:00"], "no time zone"),
        (["18:00", "18:75"], "'18:75' on line 3. A time"),
        (["59:30", "1:02:10"], "hours or minutes"),
    ],
)
def test_unclear_dates_and_times_are_refused(read, written, message):
    with pytest.raises(DataError, match=message):
        read("y;t\n" + "".join(f"1;{text}\n" for text in written))


def test_versions_that_could_be_dates_stay_labels(read):
    content = "y,v\n1,1.2.10\n2,1.02.10\n"
    for options in {"factors": ["v"]}, {"columns": ["y"]}:
        assert read(content, **options).v.tolist() == ["1.2.10", "1.02.10"]


def test_a_single_offset_keeps_the_hours_as_written(read):
    assert read("y,t\n1,2024-03-01T23:00+05:30\n").t.dt.hour.tolist() == [23]


@pytest.mark.parametrize(
    ("date_format", "written"),
    [
        ("%d/%m/%Y", "01/02/2024"),
        ("%m/%d/%y", "2/1/24"),
        ("%d/%m/%Y", "01/02/2024 00:00"),
        ("%Y%m%d", "20240201"),
        ("%b-%y", "Feb-24"),
    ],
)
def test_a_date_format_settles_the_columns_that_follow_it(read, date_format, written):
    frame = read(f"y,t,other\n202411,{written},2020-03-04\n", date_format=date_format)
    assert frame.iloc[0].tolist() == [
        202411,
        pd.Timestamp("2024-02-01"),
        pd.Timestamp("2020-03-04"),
    ]


def test_a_date_format_is_never_overruled_or_ignored_in_silence(read):
    with pytest.raises(DataError, match=r"'1/31/2024' on line 3.*%d/%m/%Y"):
        read("y,t\n1,1/2/2024\n2,1/31/2024\n3,1/30/2024\n", date_format="%d/%m/%Y")
    with pytest.warns(CqrkitWarning, match="No used column"):
        read(CLEAN, date_format="%d/%m/%Y")
    with pytest.raises(ParameterError, match="Write '%d/%m/%Y'"):
        read(CLEAN, date_format="DD/MM/YYYY")


def test_codes_for_missing_values(read):
    content = "y;g;t;id\n-200,0;a;2024-01-01;-200\n1,5;-200;n.d.;2\n−200;b;-200;3\nn.d.;b;;99\n"
    frame = read(content, columns=["y", "g", "t"], missing=["-200", "n.d."])
    assert frame.count().to_dict() == {"y": 1, "g": 3, "t": 1, "id": 4}
    assert read("y,age\n99,99\n1,2\n", missing=["age=99"]).count().tolist() == [2, 1]
    assert read(workbook(data=[["y", "x"], [-9.5, 1], [1, 2]]), missing=["-9.50"]).y.count() == 1
    with pytest.warns(CqrkitWarning, match="'-9,-8'.*once for each"):
        read(CLEAN, missing=["-9,-8"])


@pytest.mark.parametrize("codes", [["1.1", "1.10"], ["1", "1.0"], ["1e3", "10e2"], ["+1", "1"]])
def test_codes_that_are_equal_as_numbers_stay_apart(read, codes):
    content = "y,code\n1,{}\n2,{}\n".format(*codes)
    assert read(content, factors=["code"]).code.tolist() == codes
    assert read(content, columns=["y"]).code.tolist() == codes
    assert read(content).code.nunique() == 1


@pytest.mark.parametrize(
    "note", ["x" * 140_000, '"' + "a,\n" * 50_000 + 'z"'], ids=["bare", "quoted"]
)
def test_a_long_cell_is_read(read, note):
    frame = read(f'y,note,"x"\n1,{note},2\n3,short,4\n', columns=["y", "x"])
    assert frame.to_numpy().tolist() == [[1, note.strip('"'), 2], [3, "short", 4]]


def test_a_wide_files_names_are_known_before_its_body_is_read(tmp_path):
    names = [f"x{j}" for j in range(3000)]
    rows = [
        "A title",
        "A note",
        "and",
        "two",
        "more",
        ";".join(names),
        *[";".join("1" * 3000)] * 40,
    ]
    (tmp_path / "wide").write_text("\n".join([*rows, '"never closed']))
    assert TableFile(tmp_path / "wide", ["x1", "x2999"]).names == names
    (tmp_path / "wide").write_text("\n".join(rows))
    assert TableFile(tmp_path / "wide", ["x2999"]).read(["x2999"]).shape == (40, 1)


def test_a_file_too_large_for_memory_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr("cqrkit.io._messages._MAX_FILE_BYTES", 30_000)
    with pytest.raises(DataError, match="GB, and the command reads"):
        read(CLEAN * 1000)
    with pytest.raises(DataError, match="GB unpacked"):
        read(workbook(data=CELLS * 100))


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("columns", [None, ["y", "town"]])
def test_rs_row_names_have_no_title(read, delimiter, columns):
    rows = ['"y"|"body mass"|"town"', '"1"|1.5|1200|"Köln"', '"5"|-2.25|35|"Bonn"']
    text = "\n".join([*rows, '"x y"|0.5|4|"Bonn"\n']).replace("|", delimiter)
    table = read(text, columns=columns or list(FRAME), decimal=".")
    assert_frame_equal(table[list(FRAME)], read(CLEAN))
    assert len(read(text, factors=["column 1"], decimal=".").columns) == 4


def test_row_names_without_quotes_are_read_with_a_warning(read):
    with pytest.warns(CqrkitWarning, match="first is taken as a row's name"):
        assert read("y x\n1 0.5 7\n2 1.5 8\n").x.tolist() == [7, 8]
    with pytest.raises(DataError, match=r"Line 2.* has 3 field"):  # names are never repeated
        read("y x\n1 0.5 7\n1 1.5 8\n")


def test_rs_row_names_are_no_variable(read):
    assert list(read('"","y","x"\n"1",2,3\n"2",4,5\n', columns=["y", "x"])) == [
        "column 1",
        "y",
        "x",
    ]
    with pytest.raises(DataError, match="The columns are 'y', 'x'"):  # for which "." stands
        read('"","y","x"\n"1",2,3\n"2",4,5\n', columns=["y", "other"])


def test_an_ods_workbook(read):
    FRAME.to_excel(stream := io.BytesIO(), engine="odf", index=False)
    assert_frame_equal(read(stream.getvalue()), FRAME)


@pytest.mark.parametrize("label", ["Total (all)", "Totaal", ""])
def test_a_last_row_of_sums_is_refused(read, label):
    content = "id,y,x\na,1.5,3\nb,-2,0\nc,4,1\nd,7,2\n" + label
    with pytest.raises(DataError, match="Line 6 equals the columns' sums"):
        read(content + ",10.5,6\n", columns=["y", "x"])
    assert len(read(content + ",10.5,1\n", columns=["y", "x"])) == 5


@pytest.mark.parametrize("days", [["20040101", "20040201"], ["01.2004", "02.2004"]])
def test_numbers_that_spell_dates(read, days):
    content = "y,t\n1,{}\n2,{}\n".format(*days)
    assert read(content, along=["t"]).t.tolist() == [pd.Timestamp(2004, m, 1) for m in (1, 2)]
    with pytest.warns(CqrkitWarning, match="read as numbers.*--date-format"):
        assert read(content).t.tolist() == list(map(float, days))


def test_a_line_counts_the_breaks_within_cells(read):
    with pytest.raises(DataError, match="'oops' on line 5"):
        read('y,note\n1,"a\nb"\n2,c\noops,d\n')
