"""Files as people save them give the clean frame, or an error that names the cause."""

import csv
import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from cqrkit.errors import CqrkitWarning, DataError, ParameterError
from cqrkit.io._reader import read_table

CLEAN = "y,body mass,town\n1.5,1200,Köln\n-2.25,35,Bonn\n0.5,4,Bonn\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame(
    {"y": [1.5, -2.25, 0.5], "body mass": [1200, 35, 4], "town": ["Köln", "Bonn", "Bonn"]}
)
CELLS = [list(FRAME), *FRAME.to_numpy().tolist()]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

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
    with pytest.warns(CqrkitWarning, match="cp1252.*'Köln'.*--encoding"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), FRAME)
    assert_frame_equal(read(CLEAN.encode("cp850"), encoding="cp850"), FRAME)


@pytest.mark.parametrize(
    ("name", "page"), [("вес", "cp1251"), ("体重", "cp932"), ("věk", "cp1250")]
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
        ("version;x\n1.2;1,234\n", "'1,234' on line 2.*--decimal"),
        ('picks,x\n"1,2",1.234\n', "'1.234' on line 2.*--decimal"),
        ("y,g\n1,é\n2,é\n".encode() + b"3,\xe9\n", "mostly UTF-8, but line 4"),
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
        ("", "empty"),
        ("\n\n", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0), "not readable as text"),
        (b"PK\x03\x04cut short", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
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
    with pytest.raises(DataError, match=r"'notes', 'data'.*--sheet"):
        read(content)
    with pytest.raises(DataError, match="no sheet 'date'"):
        read(content, sheet="date")


def test_workbook_cells(read):
    day = datetime.datetime(2024, 1, 2)
    rows = [["y", "t", "ok", "f"], [1.234, day, True, "=A2"], ["2,5", day, False, "=A3"]]
    frame = read(workbook(data=rows))
    assert frame.iloc[:, :3].to_numpy().tolist() == [[1.234, day, True], [2.5, day, False]]
    with pytest.raises(DataError, match=r"'f' has no values.*formulas"):
        read(workbook(data=rows), columns=["f"])


@pytest.mark.parametrize(
    "options", [{"encoding": "runes"}, {"delimiter": ";;"}, {"decimal": ";"}, {"sheet": "a"}]
)
def test_bad_options(read, options):
    with pytest.raises(ParameterError):
        read(CLEAN, **options)


def test_an_absent_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.*No such file"):
        read_table(tmp_path / "absent.csv")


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
