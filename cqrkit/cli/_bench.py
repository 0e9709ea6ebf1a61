"""``cqrkit bench``: solvers, compared on the suite of problems."""

import argparse
import importlib
import sys
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ParameterError
from ..problems._programme import write_mps
from ..solvers._choice import SolverChoice
from ..stages.local import LocalStage
from ..studies import _suite as suite
from ..studies._comparison import TOLERANCE, Comparison
from ..studies._timing import DEFAULT_SOLVERS
from ..support._arguments import number, whole_number
from ..support._files import replace_files
from ..support._runtime import progress
from . import _outputs as outputs, _terminal as terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""

    def several(option: str, default: tuple[Any, ...], job: str, **more: Any) -> None:
        shown = f"{job} (default: {' '.join(map(str, default))})"
        parser.add_argument(option, nargs="+", default=default, help=shown, **more)

    solvers = "the solvers' names, or FILE.py:FUNCTION or MODULE:FUNCTION for your own"
    several("--solvers", DEFAULT_SOLVERS, solvers, metavar="SOLVER")
    stages = f"the kinds of problem, of {', '.join(suite.KINDS)}"
    several("--stages", suite.STAGES, stages, choices=suite.KINDS, metavar="STAGE")
    several("--n", suite.ROWS, "the numbers of rows", type=int, metavar="N")
    several("--p", (suite.COLUMNS,), "the numbers of columns", type=int, metavar="N")
    several("--q", (suite.LEVELS,), "the numbers of levels", type=int, metavar="N")
    kinds = suite.DIFFICULTIES
    several("--difficulty", kinds, "the kinds of data", choices=kinds, metavar="KIND")
    add = parser.add_argument
    rho = "the correlations of neighbouring columns (default: each difficulty's own)"
    add("--rho", nargs="+", type=float, metavar="R", help=rho)
    gap = f"the largest relative gap that counts as optimal (default: {TOLERANCE:g})"
    add("--tolerance", type=float, default=TOLERANCE, metavar="GAP", help=gap)
    add("--seed", type=int, default=0, metavar="N", help="draws the data (default: 0)")
    add("--repeats", type=int, default=1, metavar="N", help="runs of each solver (default: 1)")
    limit = "stop a run after this long (default: 60)"
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help=limit)
    add("--csv", default="bench.csv", metavar="FILE", help="the table (default: bench.csv)")
    figure = "the times and the performance profiles: png, pdf or svg (default: bench.png)"
    add("--figure", default="bench.png", metavar="FILE", help=figure)
    mps = "write each linear programme here as an MPS file; of a local stage, the middle window"
    add("--mps", type=Path, metavar="FOLDER", help=mps)


def run_command(args: argparse.Namespace) -> None:
    """Check the options, and then print a line and update the CSV as each problem is finished."""
    paths = outputs.check_paths({"csv": args.csv, "figure": args.figure})
    seed = whole_number("--seed", args.seed, 0)
    repeats = whole_number("--repeats", args.repeats, 1)
    limit = number("--time-limit", args.time_limit)
    solvers = [_solver(text) for text in args.solvers]
    sizes = {"n": args.n, "p": args.p, "q": args.q}
    problems = suite.solver_suite(
        args.stages, **sizes, difficulty=args.difficulty, rho=args.rho, random_state=seed
    )
    tolerance = number("--tolerance", args.tolerance)
    comparison = Comparison(problems, solvers, repeats, len(suite.WINDOWS), limit, tolerance)
    if args.mps is not None:
        _write_problems(problems, args.mps)

    parts = []
    with closing(comparison), progress(1, "bench"):  # the lines stand in for every bar
        for count, part in enumerate(comparison.tables(lambda _: None), start=1):
            parts.append(part)
            table = pd.concat(parts, ignore_index=True)
            replace_files({paths["csv"]: [outputs.as_csv(table)]})
            terminal.show(f"[{count}/{len(problems)}] {_line(part)}")
            sys.stdout.flush()
    terminal.show(f"\n{_summary(table)}\n")
    against = max(sizes, key=lambda name: len(set(sizes[name])))
    replace_files({paths["figure"]: [outputs.figure(_Figure(table, against), args.figure)]})
    saved = [args.csv, args.figure, *([] if args.mps is None else [f"MPS files in {args.mps}"])]
    terminal.show(f"Saved {', '.join(saved)}.")


def _solver(text: str) -> Any:
    """Give a solver's name once it is known to be installed, or import the user's function."""
    place, colon, name = text.rpartition(":")
    if not colon:
        SolverChoice(text)
        return text
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise ParameterError(f"--solvers names the file {place!r}, which does not exist.")
    sys.path.insert(0, str((Path(place).parent if is_file else Path()).resolve()))
    try:
        module = importlib.import_module(Path(place).stem if is_file else place)
    except Exception as error:
        raise ParameterError(f"--solvers cannot import {place!r} ({error!r}); mend it.") from error
    if is_file and Path(getattr(module, "__file__", None) or "").resolve() != Path(place).resolve():
        raise ParameterError(f"{place!r} has the name of another module; rename the file.")
    if not callable(function := getattr(module, name, None)):
        raise ParameterError(f"--solvers names {name!r}, which is no function in {place!r}.")
    return function


def _write_problems(problems: Mapping[str, Any], folder: Path) -> None:
    outputs.make_folder("mps", folder)
    for name, stage in problems.items():
        u0 = suite.MIDDLE_WINDOW if isinstance(stage, LocalStage) else None
        if name.split("-")[0] in suite.STAGES:
            write_mps(stage, folder / f"{name}.mps", u0)


def _total(table: pd.DataFrame) -> pd.Series:
    return table["build_seconds"] + table["solve_seconds"]


def _line(part: pd.DataFrame) -> str:
    outcomes = [
        f"{row.solver} {f'{seconds:.3g} s' if row.status == 'optimal' else row.status}"
        for row, seconds in zip(part.itertuples(), _total(part), strict=True)
    ]
    return f"{part['problem'].iloc[0]}: {', '.join(outcomes)}"


def _summary(table: pd.DataFrame) -> str:
    """Count each solver's outcomes, and give the cause of its first failure."""
    solved = table["status"] == "optimal"
    seconds = _total(table).where(solved, np.inf)
    is_fastest = solved & (seconds == seconds.groupby(table["problem"]).transform("min"))
    counts = pd.DataFrame({"optimal": solved, "fastest": is_fastest})
    for status in table["status"][~solved].unique():
        counts[status] = table["status"] == status
    totals = counts.groupby(table["solver"], sort=False).sum().reset_index()
    first_failures = table[~solved].drop_duplicates("solver").itertuples()
    causes = [f"{row.solver} on {row.problem}: {row.message}" for row in first_failures]
    return "\n".join([totals.to_string(index=False), *causes])


@dataclass(frozen=True)
class _Figure:
    table: pd.DataFrame
    against: Any

    def plot(self) -> np.ndarray:
        """Draw the two plots side by side."""
        from ..plots._benchmarks import performance_profile, solver_times
        from ..plots._canvas import panels

        axes = panels(None, 2, (5.0, 3.8))
        solver_times(self.table, axes[0], against=self.against)
        performance_profile(self.table, axes[1])
        return axes
