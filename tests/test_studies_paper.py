"""The paper's tables, their command, and its claim about rank regression."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from samples import model

import cqrkit as ck
from cqrkit import cli
from cqrkit.datasets import EXAMPLE2
from cqrkit.studies import run_study
from cqrkit.studies._plasma import LINEAR, Plasma, Variant, read_plasma
from cqrkit.studies._report import TABLES
from cqrkit.studies._runner import Plan
from cqrkit.studies._simulations import LOSSES, REFITS, SharedPilots, Simulations

PLASMA = Path(__file__).parents[2] / "shared" / "data" / "plasma_retinol.csv"
SAMPLES = 40


def main(options):
    return cli.main(["study", *options])


@pytest.fixture(scope="module")
def reduced():
    simulations = Simulations(["normal"], SAMPLES, random_state=1)
    return {number: simulations.table(number) for number in TABLES}


@pytest.mark.parametrize(("number", "figures"), [(1, 90), (2, 12), (3, 8), (4, 14)])
def test_a_reduced_run_agrees_with_the_paper(reduced, number, figures):
    compared = TABLES[number].compare(reduced[number], SAMPLES).xs("paper", level="refit")
    assert len(compared) == figures
    assert compared.agrees.mean() >= 0.9, compared[~compared.agrees]


def test_the_comparison_can_tell_one_method_from_another(reduced):
    swapped = reduced[3].rename(index={"CQR9": "QR0.25", "QR0.25": "CQR9"})
    compared = TABLES[3].compare(swapped, SAMPLES)
    assert not compared.agrees["normal", "CQR9", "paper", "rase"]
    assert "*" in TABLES[3].text(compared)


def test_shared_pilots_give_the_estimators_numbers():
    fit = SharedPilots({"LS": 0.128, "CQR9": 0.128}, curves=True, select=True)
    shared = Plan(fit, fit.methods(), EXAMPLE2, {"t3": "t3"}, 200, 0).run(2, None, None).estimates
    estimators = {
        f"{name}{suffix} {refit}": model(loss=LOSSES[name], refit=refit, penalty=penalty)
        for name in fit.bandwidths
        for refit in REFITS
        for suffix, penalty in (("", None), ("+SCAD", REFITS[refit]))
    }
    whole = run_study(estimators, EXAMPLE2, errors="t3", samples=2).estimates
    assert shared.ase.count() == 8
    pd.testing.assert_frame_equal(shared, whole.where(shared.notna()), rtol=1e-8)


def test_the_command_prints_four_tables_and_resumes(tmp_path, capsys):
    options = ["--samples", "2", "--errors", "t3", "--jobs", "1", "--resume", str(tmp_path / "run")]
    assert main(options) == 0
    first = capsys.readouterr().out
    assert all(table.title in first for table in TABLES.values())
    assert first.count("published  ") == first.count("  profile  ") == 15 + 4 + 4 + 2
    assert main(options) == 0
    assert capsys.readouterr().out == first
    assert main([*options, "--seed", "1"]) == 1
    assert "random_state is 0 there and 1 here" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--samples", "1"], "--samples must be"),
        (["--seed", "-1"], "--seed must be"),
        (["--figure", "a.png"], "give --plasma"),
        (["--plasma", "absent.csv"], "Cannot read"),
        (["--plasma", "a.csv", "--figure", "a.csv"], "--figure must end"),
        (["--resume", __file__], "needs a folder"),
    ],
)
def test_a_bad_option_is_one_line_before_any_work(options, message, capsys):
    assert main(options) == 1
    out, err = capsys.readouterr()
    assert message in err and err.count("\n") == 1 and not out


def imitation():
    """Random numbers in the shape of the plasma data."""
    rng = np.random.default_rng(0)
    names = ["AGE", "QUETELET", "CALORIES", "FAT", "FIBER", "ALCOHOL", "CHOLESTEROL"]
    table = pd.DataFrame(rng.normal(50, 5, (280, 7)).round(2), columns=names)
    table["SEX"] = [1] * 7 + [2] * 273
    table[["SMOKSTAT", "VITUSE"]] = rng.integers(1, 4, (280, 2))
    table["BETADIET"] = rng.integers(200, 8000, 280)
    table["BETAPLASMA"] = (20 * table.FIBER + rng.normal(0, 10, 280)).round()
    return table


def test_the_command_prints_table_5_and_saves_figure_1(tmp_path, capsys):
    table = imitation().rename(columns=str.lower)
    table.to_csv(tmp_path / "plasma.csv", index=False, sep=";", decimal=",")
    options = ["--plasma", str(tmp_path / "plasma.csv"), "--figure", str(tmp_path / "figure.png")]
    assert main(options) == 0
    out = capsys.readouterr().out
    assert out.startswith("Table 5") and "Table 1" not in out
    fibre = next(line for line in out.splitlines() if line.startswith("fibre")).split()
    np.testing.assert_allclose([float(fibre[k]) for k in (2, 3, 4, 6, 7, 8)], 100, rtol=0.1)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.drop(columns="FAT"), "FAT"),
        (lambda table: table[:-1], "272 women"),
        (lambda table: table.assign(SEX="Female"), "'SEX' does not hold numbers"),
        (lambda table: table.assign(SMOKSTAT=0), "'SMOKSTAT' has 0 in data row 1"),
        (lambda table: table.assign(AGE=table.AGE.drop(9)), "'AGE' has no value in data row 10"),
        (lambda table: table.assign(FAT=1), "'FAT' is constant"),
    ],
)
def test_another_file_is_refused(tmp_path, edit, message):
    edit(imitation()).to_csv(tmp_path / "plasma.csv", index=False)
    with pytest.raises(ck.DataError, match=message):
        read_plasma(tmp_path / "plasma.csv")


@pytest.mark.skipif(not PLASMA.exists(), reason="needs the plasma data")
def test_the_plasma_data_give_the_papers_variables_at_one_bandwidth_and_not_at_others():
    result = Plasma.of(*read_plasma(PLASMA))
    kept = {
        h: np.array(LINEAR)[result.models[Variant("CQR7", "paper", h)].coef_ != 0].tolist()
        for h in (2000, 3000, 6000)
    }
    assert kept[3000] == ["fibre", "vitamins often"] not in (kept[2000], kept[6000])
    assert result.mape[Variant("CQR7", "paper", 3000)] == pytest.approx(62.5, abs=0.5)
    assert result.median_mape == 62.0


def linear_sample(tied, n=40):
    rng = np.random.default_rng(4)
    z = rng.normal(size=(n, 3))
    y = z @ [2, 1, 0.5] + rng.lognormal(size=n)
    return (z.round(), y.round()) if tied else (z, y)


def wilcoxon(z, y):
    i, j = np.triu_indices(len(y), 1)
    beta = cp.Variable(z.shape[1])
    least = cp.Problem(cp.Minimize(cp.norm1(y[i] - y[j] - (z[i] - z[j]) @ beta))).solve("HIGHS")
    return beta.value, least


def composite(z, y, q):
    return ck.RefitStage(ck.Data(y, z=z), loss=ck.CompositeQuantile(q))


@pytest.mark.parametrize("tied", [False, True])
def test_cqr_with_n_minus_1_levels_minimises_wilcoxons_dispersion(tied):
    z, y = linear_sample(tied)
    stage, (beta, least) = composite(z, y, len(y) - 1), wilcoxon(z, y)
    fit = stage.solve()
    residuals = np.sort(y - z @ fit.beta)
    assert np.abs(residuals[:, None] - residuals).sum() / 2 == pytest.approx(least, rel=1e-9)
    assert stage.problem().solve("HIGHS") == pytest.approx(least / 2, rel=1e-9)
    assert (residuals[:-1] - 1e-9 <= fit.intercepts).all()
    assert (fit.intercepts <= residuals[1:] + 1e-9).all()
    if not tied:
        np.testing.assert_allclose(fit.beta, beta, atol=1e-8)


def test_cqr_with_fewer_levels_is_not_rank_regression():
    z, y = linear_sample(tied=False)
    assert np.abs(composite(z, y, 9).solve().beta - wilcoxon(z, y)[0]).max() > 1e-3
