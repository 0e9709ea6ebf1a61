"""``cqrkit study``: the paper's tables, regenerated."""

import argparse
from pathlib import Path

from ..datasets import ERRORS
from ..errors import ParameterError
from ..studies._plasma import COLUMNS, Plasma, read_plasma
from ..studies._report import LEGEND, TABLES
from ..studies._simulations import Simulations
from ..support._arguments import whole_number, workers
from ..support._files import replace_files
from . import _outputs as outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    tables = "the simulated tables to print (default: 1 2 3 4, or none with --plasma)"
    add("--tables", nargs="+", type=int, choices=list(TABLES), metavar="N", help=tables)
    laws = f"the error laws of Tables 2 to 4 (default: {' '.join(ERRORS)})"
    add("--errors", nargs="+", choices=ERRORS, default=ERRORS, metavar="LAW", help=laws)
    add("--samples", type=int, default=400, metavar="N", help="samples for each law (default: 400)")
    add("--seed", type=int, default=0, metavar="N", help="draws the samples (default: 0)")
    add("--jobs", type=int, default=-1, metavar="N", help="workers (default: -1, all cores)")
    resume = "keep each finished sample in this folder, and fit only those that it lacks"
    add("--resume", type=Path, metavar="FOLDER", help=resume)
    plasma = (
        "StatLib's Plasma_Retinol data, for Table 5: a CSV, TSV or xlsx file with the rows in "
        f"their original order, and a header with the names {' '.join(COLUMNS)}, in capitals or not"
    )
    add("--plasma", metavar="FILE", help=plasma)
    add("--figure", metavar="FILE", help="with --plasma, save Figure 1 (png, pdf, svg)")


def run_command(args: argparse.Namespace) -> None:
    """Check the options and the files, and then print each table as it is finished."""
    samples, seed = whole_number("--samples", args.samples, 2), whole_number("--seed", args.seed, 0)
    n_jobs = workers(args.jobs)
    if args.figure is not None and args.plasma is None:
        raise ParameterError("--figure draws the plasma data; give --plasma FILE too.")
    paths = outputs.check_paths({} if args.figure is None else {"figure": args.figure}, args.plasma)
    plasma = None if args.plasma is None else read_plasma(args.plasma)
    if numbers := sorted(set(args.tables or (TABLES if plasma is None else ()))):
        if args.resume is not None:
            outputs.make_folder("resume", args.resume)
        simulations = Simulations(args.errors, samples, seed, n_jobs, args.resume)
        _show(f"{samples} samples of 200 rows, seed {seed}.\n{LEGEND}")
        for number in numbers:
            table = TABLES[number]
            _show(table.text(table.compare(simulations.table(number), samples)))
    if plasma is not None:
        result = Plasma.of(*plasma)
        _show(result.text())
        replace_files({path: [outputs.figure(result, args.figure)] for path in paths.values()})


def _show(text: str) -> None:
    print(text, end="\n\n", flush=True)
