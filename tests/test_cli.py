import csv
import inspect
import io
import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import example1

import cqrkit as ck
from cqrkit.cli import _fit as options, _outputs as outputs, main

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ z1 + group | x1 | u"
FIT = ["fit", "data.csv", FORMULA, "--bandwidth", "0.4"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and links")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    X, y = example1(80)
    table = X.assign(y=y, group=list("abcd") * 20, id=[f"{j:04}" for j in range(80)]).round(4)
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    return table


@pytest.fixture
def run(capsys):
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def estimates(text):
    return [row["estimate"] for row in json.loads(text)["coefficients"]]


def start(*arguments, **streams):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, *arguments], env=environment, text=True, **streams)


def test_every_output_agrees_with_the_library(run, table):
    saving = ["--figure", "f.svg", "--predictions", "p.csv", "--json", "r.json"]
    status, out, err = run(*FIT, "--loss", "cqr:3", "--penalty", "scad", *saving)
    model = ck.fit(FORMULA, table, bandwidth=0.4, loss=ck.CompositeQuantile(3), penalty=ck.SCAD())
    assert (status, out, err) == (0, f"{model.summary()}\n", "")
    record = json.loads(Path("r.json").read_text())
    assert record == {**model.summary().to_dict(), "formula": FORMULA}
    saved = pd.read_csv("p.csv", dtype={"id": str})
    assert_allclose(saved.pop("prediction"), model.predict(table))
    pd.testing.assert_frame_equal(saved, table)
    assert "<svg" in Path("f.svg").read_text() and len(os.listdir()) == 4


def test_slopes_bounds_and_quantiles_agree_with_the_library(run, table):
    options = ["--slopes", "shrunk", "--bounds=-20..20", "--quantiles", "0.1,0.9"]
    status, out, _ = run(*FIT[:3], *options, "--predictions", "p.csv", "--figure", "f.svg")
    model = ck.fit(FORMULA, table, slopes="shrunk", bounds=(-20, 20))
    assert (status, out) == (0, f"{model.summary()}\n")
    saved = pd.read_csv("p.csv")[["quantile_0.1", "quantile_0.9"]]
    assert_allclose(saved, model.predict_quantiles(table, [0.1, 0.9]))
    assert "level τ" in Path("f.svg").read_text(encoding="utf-8")


def test_the_docs_name_every_key_of_the_json(run):
    record = json.loads(run(*FIT, "--penalty", "scad:0.1", "--json", "-")[1])
    text = inspect.getdoc(ck.summary.Summary.to_dict) + ck.summary.Summary.coefficients.__doc__
    headings = ", ".join(re.findall(r"^[a-z_, ]+$", text, re.MULTILINE))
    defined = {*headings.split(", "), *re.findall(r"``(\w+)``", text)}
    defined.update(re.findall(r'"(\w+)"', run("fit", "--help")[1]))
    keys = [*record, *record["coefficients"][0], *record["curves"][0], *record["penalty"]]
    assert [key for key in keys if key not in defined] == []


def test_atoms_as_they_are_typed():
    losses = map(options.loss, ["median", "quantile:.25", "Squared", "huber:2", "adaptive-cqr:5"])
    adaptive = ck.CompositeQuantile(5, weights="adaptive")
    assert [*losses] == [ck.Quantile(), ck.Quantile(0.25), ck.SquaredError(), ck.Huber(2), adaptive]
    penalties = map(options.penalty, ["none", "SCAD", "mcp:cv", "group-lasso:0.5"])
    assert [*penalties] == [None, ck.SCAD(), ck.MCP("cv"), ck.GroupLasso(0.5)]
    penalties = map(options.penalty, ["scad:hbic", "group-mcp:0.5"])
    assert [*penalties] == [ck.SCAD("hbic"), ck.MCP(0.5, groups="terms")]
    assert options.terms("poly(log(x), 2), `a,b`,z") == ["poly(log(x), 2)", "`a,b`", "z"]


def test_files_as_people_save_them(run, table):
    table["w"] = np.arange(80) % 3
    expected = ck.fit("y ~ z1 + größe", table.rename(columns={"z2": "größe"}), "w").coef_
    table = table[["y", "z1", "z2", "w"]].rename(columns={"z2": "größe"})
    text = "A title\n\n" + table.to_csv(index=False, sep=";", decimal=",")
    Path("legacy.csv").write_bytes(text.encode("cp1252"))
    table.to_csv("wide.tsv", index=False, sep="\t", encoding="utf-16")
    with pd.ExcelWriter("book.xlsx") as book:
        table.assign(y=-table.y).to_excel(book, sheet_name="old", index=False)
        table.to_excel(book, sheet_name="new", index=False, startrow=2)
    for file, *layout in [
        ("legacy.csv", "--encoding", "cp1252", "--delimiter", ";", "--decimal", ","),
        ("wide.tsv",),
        ("book.xlsx", "--sheet", "new"),
    ]:
        status, out, err = run("fit", file, "y ~ .", "--weights", "w", "--json", "-", *layout)
        assert (status, err) == (0, "")
        assert_allclose(estimates(out), expected)


def test_codes_dates_and_clusters_reach_the_fit(run, table):
    days = [pd.Timestamp(2024, 1 + row % 12, 1 + row % 11) for row in range(80)]
    school = [f"1.{row // 4 + 1}" for row in range(80)]  # both 1.1 and 1.10
    table = table[["y", "z1"]].assign(day=days, school=school)
    model = ck.fit("y ~ . | day", table[1:], clusters="school", bandwidth=200)
    table.loc[0, "z1"] = -200
    table.to_csv("data.csv", index=False, date_format="%d/%m/%y")
    fit = ["fit", "data.csv", "y ~ . | day", "--bandwidth", "200", "--clusters", "school"]
    assert "--date-format" in run(*fit)[2]
    _, out, err = run(*fit, "--missing", "-200", "--date-format", "%d/%m/%y", "--json", "-")
    assert "Left out 1 of 80" in err
    assert json.loads(out)["coefficients"] == model.summary().to_dict()["coefficients"]


def test_a_time_of_day_is_an_index_in_hours(run, table):
    hours = np.arange(80) / 4
    model = ck.fit("y ~ z1 | t", table.assign(t=hours), bandwidth=6)
    table.assign(t=[f"{int(h)}:{int(h % 1 * 60):02}" for h in hours]).to_csv(
        "data.csv", index=False
    )
    assert (
        run("fit", "data.csv", "y ~ z1 | t", "--bandwidth", "6", "--predictions", "p.csv")[0] == 0
    )
    saved = pd.read_csv("p.csv")
    assert saved.t[1] == "00:15:00"
    assert_allclose(saved.prediction, model.predict(table.assign(t=hours)))


def test_a_model_too_wide_is_refused_before_the_files_body_is_read(run):
    header = ",".join(["y", *(f"x{j}" for j in range(10_001))])
    Path("data.csv").write_text("\n".join([header, *[",".join("1" * 10_002)] * 5, "ragged"]))
    for penalty in "none", "scad":
        assert "reaches 10,001 columns" in run("fit", "data.csv", "y ~ .", "--penalty", penalty)[2]


def test_curves_spread_and_bootstrap_agree_with_the_library(run, table):
    formula = "y ~ group + s(z2) | x1 | u"
    shape = {"baseline": ["concave"], "x1": [(None, 0.5), "convex"], "z2": ["increasing"]}
    model = ck.fit(formula, table, smoother="spline", shape=shape, spread=["group", "u"])
    typed = ["--shape", "concave", "--shape", "x1=..0.5,convex", "--shape", "s(z2):increasing"]
    typed += ["--smoother", "spline", "--spread", "group, u"]
    assert run("fit", "data.csv", formula, *typed) == (0, f"{model.summary()}\n", "")
    model = ck.fit("y ~ z1 | u", table, smoother=ck.Spline(period=0.5), spread="auto")
    typed = ["--smoother", "spline", "--period", "0.5", "--spread", "auto"]
    assert run("fit", "data.csv", "y ~ z1 | u", *typed)[1] == f"{model.summary()}\n"
    model = ck.fit("y ~ z1", table, clusters=np.arange(80) // 2)
    table.assign(pair=np.arange(80) // 2).to_csv("data.csv", index=False)
    out = run("fit", "data.csv", "y ~ z1", "--clusters", "pair", "--bootstrap", "40")[1]
    assert out == f"{model.summary(bootstrap=model.bootstrap(40))}\n" != f"{model.summary()}\n"


def test_a_stray_word_is_refused_wherever_its_column_is_used(run, table):
    table[["y", "z1"]].assign(z2=["oops", *table.z2[1:]]).to_csv("data.csv", index=False)
    for formula in ("y ~ z2", "y ~ ."):
        status, _, err = run("fit", "data.csv", formula)
        assert status == 1 and "'oops' on line 2" in err
    assert run("fit", "data.csv", "y ~ . - z2")[0] == 0


def test_case_in_the_header_counts_only_where_it_tells_columns_apart(run, table):
    expected = estimates(run("fit", "data.csv", "y ~ z1 + z2", "--json", "-")[1])
    table.rename(columns={"y": "Y", "z1": "Ab", "z2": "AB"}).to_csv("data.csv", index=False)
    assert estimates(run("fit", "data.csv", "y ~ Ab + AB", "--json", "-")[1]) == expected
    assert "no column 'ab'" in run("fit", "data.csv", "y ~ ab")[2]


def test_an_error_in_a_term_names_the_row_as_a_spreadsheet_does(run):
    Path("data.csv").write_text("title\n\ny,z\n1,2\n2,0\n3,5\n")
    assert "on line 5" in run("fit", "data.csv", "y ~ log(z)")[2]


def test_rows_left_out_get_a_warning_and_keep_their_place(run, table):
    table.loc[2, "z1"] = table.loc[5, "y"] = np.nan
    table.to_csv("data.csv", index=False)
    status, _, err = run(*FIT, "--predictions", "p.csv")
    assert status == 0 and "cqrkit: warning: Left out 2 of 80 rows" in err
    assert all(line.startswith("cqrkit: warning: ") for line in err.splitlines())
    assert list(np.flatnonzero(pd.read_csv("p.csv").prediction.isna())) == [2]
    table.assign(group=table.group.mask(table.y.isna(), "new")).to_csv("data.csv", index=False)
    assert "unknown level 'new'" in run(*FIT, "--predictions", "p.csv")[2]
    assert list(np.flatnonzero(pd.read_csv("p.csv").prediction.isna())) == [2, 5]


def test_text_stays_text(run, table):
    table = table.assign(group=["=1+1", "@b", "-c", "+\x1b[31mé"] * 20, prediction=-1.5)
    table.rename(columns={"z2": "=z2"}).to_csv("data.csv", index=False)
    status, out, _ = run(*FIT, "--predictions", "p.csv")
    saved = pd.read_csv("p.csv")
    assert status == 0 and "\x1b" not in out
    assert list(saved.group) == ["'" + text for text in table.group]
    assert_allclose(saved[["'=z2", "prediction"]], table[["z2", "prediction"]])
    assert "prediction_" in saved and Path("p.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@pytest.mark.parametrize("separator", ["\r", "\n", ";", "\t", "\u2028"])
def test_a_separator_in_a_cell_starts_no_formula(run, table, separator):
    note = f"see{separator}=1+1"
    table.assign(note=note).to_csv("data.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert run(*FIT, "--predictions", "p.csv")[0] == 0
    with open("p.csv", newline="", encoding="utf-8-sig") as saved:
        assert saved.read().count(f',"{note}",') == 80


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required"),
        ([*FIT, "--loss", "l1"], 2, "'cqr' or"),
        ([*FIT, "--loss", "cqr:100000000000"], 2, "from 1 to 2,000"),
        ([*FIT, "--loss", "cqr:" + "9" * 400], 2, "from 1 to 2,000"),
        ([*FIT, "--loss", "squared:2"], 2, "takes no value"),
        ([*FIT, "--penalty", "scad:-1"], 2, "lam must be"),
        ([*FIT, "--bandwidth", "wide"], 1, "bandwidth must be"),
        ([*FIT, "--solver", "nope"], 1, "not installed"),
        ([*FIT, "--shape", "convex", "--smoother", "kernel"], 1, "use --smoother spline"),
        ([*FIT, "--shape", "a..b"], 2, "write bounds"),
        (["fit", "data.csv", "y ~ s(z1) | u", "--smoother", "kernel"], 1, "--smoother spline"),
        ([*FIT, "--bootstrap", "many"], 2, "number of samples"),
        ([*FIT, "--clusters", "school"], 1, "no column 'school'"),
        ([*FIT, "--date-format", "dmy"], 1, "does not describe a date"),
        ([*FIT, "--weights", "w"], 1, "no column 'w'"),
        (["fit", "absent\n.csv", FORMULA], 1, "Cannot read"),
        (["fit", "data.csv", "y ~ z9"], 1, "no column 'z9'"),
        (["fit", "data.csv", "y ~ (z1"], 1, "Cannot use the formula"),
        (["fit", "data.csv", "y ~ C(id)"], 1, "80 levels.*500 columns"),
        ([*FIT, "--predictions", "./data.csv"], 1, "same file as the input"),
        ([*FIT, "--predictions", "a", "--json", "./a"], 1, "same file as --predictions"),
        ([*FIT, "--predictions", "p.xlsx"], 1, "not a workbook"),
        ([*FIT, "--predictions", "-"], 1, "Only --json"),
        ([*FIT, "--figure", "f.txt"], 1, "must end in"),
        (["fit", "absent.csv", FORMULA, "--json", "no/r.json"], 1, "folder does not exist"),
        (["study", "--samples", "1"], 1, "--samples must be"),
        (["demo", "--figure", "no/f.png"], 1, "folder does not exist"),
    ],
)
def test_errors_are_one_line(run, arguments, status, message):
    ended, out, err = run(*arguments)
    assert (ended, out, os.listdir()) == (status, "", ["data.csv"])
    assert re.fullmatch(f"cqrkit: error: .*{message}.*\n", err)


@posix
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_the_input_is_the_input(run, link):
    link("data.csv", "other.csv")
    assert "same file as the input" in run(*FIT, "--predictions", "other.csv")[2]


@pytest.mark.parametrize(
    ("failure", "status", "lines"), [(OSError(28, "Disk full"), 1, 1), (KeyboardInterrupt, 130, 0)]
)
@pytest.mark.parametrize("step", ["preparing", "writing the second file"])
def test_a_failed_run_leaves_every_file_whole(run, monkeypatch, step, failure, status, lines):
    for name in ("p.csv", "r.json"):
        Path(name).write_text("old")
    if step == "preparing":
        monkeypatch.setattr(outputs, "as_csv", Mock(side_effect=failure))
    else:
        monkeypatch.setattr(os, "fsync", Mock(side_effect=[None, failure]))
    ended, out, err = run(*FIT, "--predictions", "p.csv", "--json", "r.json")
    assert (ended, out, err.count("\n")) == (status, "", lines)
    assert Path("p.csv").read_text() == Path("r.json").read_text() == "old"
    assert len(os.listdir()) == 3


def test_an_ascii_terminal(table, monkeypatch):
    table.rename(columns={"z1": "λé"}).to_csv("data.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["fit", "data.csv", "y ~ λé"]) == 0
    assert rb"lambda\xe9" in sys.stdout.buffer.getvalue()


@posix
def test_a_closed_pipe_is_quiet_and_the_files_are_saved():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with start("-m", "cqrkit", *FIT, "--json", "r.json", **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
    assert len(estimates(Path("r.json").read_text())) == 4


@posix
@pytest.mark.skipif(signal.getsignal(signal.SIGINT) == signal.SIG_IGN, reason="Ctrl-C is ignored")
def test_ctrl_c_is_quiet_while_the_libraries_load():
    with start("-X", "importtime", "-m", "cqrkit", "demo", stderr=subprocess.PIPE) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT


def test_importing_leaves_out_what_only_some_calls_need():
    code = (
        "import signal, sys; before = signal.getsignal(2); import cqrkit.cli, cqrkit.summary; "
        "print(signal.getsignal(2) == before, *sys.modules)"
    )
    untouched, *loaded = start("-c", code, stdout=subprocess.PIPE).communicate()[0].split()
    assert untouched == "True" and not {"matplotlib", "formulaic", "openpyxl"} & set(loaded)


def test_the_version_is_the_packages(run):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert run("--version") == (0, f"cqrkit {project.get('version', ck.__version__)}\n", "")


def test_the_demo(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "") and "Dropped" in out and "log_triglycerides" in out
    assert Path("cqrkit-demo.png").read_bytes().startswith(b"\x89PNG")


def test_bounds_may_be_negative_and_names_may_have_dots(run, table):
    table.rename(columns={"z1": "z.1"}).to_csv("data.csv")  # with the rows' names, as R writes
    status, out, _ = run("fit", "data.csv", "y ~ . + s(z.1)", "--bounds", "-90..90", "--json", "-")
    assert status == 0 and "z.1" in out and "column 1" not in out
