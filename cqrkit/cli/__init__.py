"""The ``cqrkit`` command: its subcommands, and how it ends."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import CqrkitError, CqrkitWarning
from ..support import _startup
from . import _bench as bench
from . import _demo as demo
from . import _fit as fit
from . import _study as study
from . import _terminal as terminal

__all__ = ["main"]

_FAILED = 1
_MISUSED = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141

_COMMANDS: dict[str, tuple[Any, str]] = {
    "fit": (fit, "fit a formula to a CSV, TSV or xlsx file"),
    "demo": (demo, "fit scikit-learn's diabetes data, and draw the result"),
    "study": (study, "regenerate the tables of Kai, Li and Zou (2011), beside the published ones"),
    "bench": (bench, "compare solvers on a suite of problems, and draw their profiles"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        terminal.report("error", f"{message.rstrip('.')}. See '{self.prog} --help'.")
        self.exit(_MISUSED)


def _parser() -> argparse.ArgumentParser:
    about = "Robust semiparametric regression by composite quantiles."
    parser = _Parser(prog="cqrkit", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cqrkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, job) in _COMMANDS.items():
        about = f"{job[0].upper()}{job[1:]}."
        module.add_arguments(
            commands.add_parser(name, help=job, description=about, allow_abbrev=False)
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on these arguments, by default the process's, and give its exit status.

    Examples
    --------
    >>> from cqrkit.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    cqrkit ...
    0
    """
    try:
        _startup.finish()
        terminal.spell_out_what_cannot_be_shown()
        try:
            _run(_parser().parse_args(argv))
            return 0
        finally:
            print(end="", flush=True)
    except SystemExit as stop:  # argparse's, after --help or a wrong option
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except OSError as error:
        _discard_output()
        terminal.report("error", str(error))
    except MemoryError:
        terminal.report("error", "There is not enough memory. Use fewer rows, columns or levels.")
    except CqrkitError as error:
        message = " ".join([str(error), *getattr(error, "__notes__", ())])
        terminal.report("error", message.replace('smoother="spline"', "--smoother spline"))
    return _FAILED


def _run(args: argparse.Namespace) -> None:
    shown = set[str]()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            terminal.report("warning", str(message))

    with warnings.catch_warnings(action="always", category=CqrkitWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        _COMMANDS[args.command][0].run_command(args)


def _discard_output() -> None:
    """Drop what cannot be written, or Python would try again, and complain, as it exits."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
