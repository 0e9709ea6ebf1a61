"""The command that regenerates the paper's tables."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from .._arguments import whole_number, workers
from ..datasets import ERRORS
from ..errors import CqrkitError, ParameterError
from ._plasma import Plasma, read_plasma
from ._report import LEGEND, TABLES
from ._simulations import Simulations

DESCRIPTION = "Regenerate the tables of Kai, Li and Zou (2011), beside the published figures."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give a parser the options that `run_command` reads."""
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
    add("--plasma", type=Path, metavar="FILE", help="StatLib's Plasma_Retinol data, for Table 5")
    add("--figure", type=Path, metavar="FILE", help="with --plasma, save Figure 1 (png, pdf, svg)")


def run_command(args: argparse.Namespace) -> int:
    """Print the tables, and give the exit status. A bad option or file raises a `CqrkitError`."""
    samples, seed = whole_number("--samples", args.samples, 2), whole_number("--seed", args.seed, 0)
    n_jobs = workers(args.jobs)
    if args.figure is not None:
        _check_figure(args.figure, args.plasma)
    plasma = None if args.plasma is None else read_plasma(args.plasma)
    if numbers := sorted(set(args.tables or (TABLES if plasma is None else ()))):
        simulations = Simulations(args.errors, samples, seed, n_jobs, _folder(args.resume))
        _show(f"{samples} samples of 200 rows, seed {seed}.\n{LEGEND}")
        for number in numbers:
            table = TABLES[number]
            _show(table.text(table.compare(simulations.table(number), samples)))
    if plasma is not None:
        result = Plasma.of(*plasma)
        _show(result.text())
        if args.figure is not None:
            _save(result, args.figure)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``python -m cqrkit.studies``."""
    parser = argparse.ArgumentParser(prog="python -m cqrkit.studies", description=DESCRIPTION)
    add_arguments(parser)
    try:
        return run_command(parser.parse_args(argv))
    except CqrkitError as error:
        print("error:", error, *getattr(error, "__notes__", ()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. A run with --resume goes on where it stopped.", file=sys.stderr)
        return 130


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), end="\n\n", flush=True)


def _folder(path: Path | None) -> Path | None:
    if path is not None:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ParameterError(
                f"--resume needs a folder, and {str(path)!r} cannot be one ({error.strerror})."
            ) from error
    return path


def _check_figure(path: Path, plasma: Path | None) -> None:
    if plasma is None:
        raise ParameterError("--figure draws the plasma data; give --plasma FILE too.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or not path.parent.is_dir():
        raise ParameterError(
            f"--figure must be a .png, .pdf or .svg file in an existing folder; got {str(path)!r}."
        )


def _save(result: Plasma, path: Path) -> None:
    import matplotlib.pyplot as plt

    drawn, figure = io.BytesIO(), result.figure()
    figure.savefig(drawn, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)
    try:
        path.write_bytes(drawn.getvalue())
    except OSError as error:
        raise ParameterError(f"Cannot write {str(path)!r}: {error.strerror}.") from error
