"""The ``cqrkit`` command: its subcommands, and how it ends."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .. import __version__
from ..support import _startup
from . import _terminal as terminal

__all__ = ["main"]

_FAILED = 1
_MISUSED = 2
_INTERRUPTED = 130
_PIPE_CLOSED = 141

_COMMANDS = {
    "fit": "fit a formula to a CSV file or a workbook",
    "demo": "fit scikit-learn's diabetes data, and draw the result",
    "study": "regenerate the tables of Kai, Li and Zou (2011), beside the published ones",
    "bench": "compare solvers on a suite of problems, and draw their profiles",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        terminal.report("error", f"{message.rstrip('.')}. See '{self.prog} --help'.")
        self.exit(_MISUSED)


def _module(command: str) -> Any:
    return import_module(f"{__name__}._{command}")


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    """Declare the options of only the subcommand that is named, since each is slow to import."""
    named = next((word for word in argv if not word.startswith("-")), None)
    about = "Robust semiparametric regression by composite quantiles."
    parser = _Parser(prog="cqrkit", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cqrkit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, job in _COMMANDS.items():
        about = f"{job[0].upper()}{job[1:]}."
        own = commands.add_parser(name, help=job, description=about, allow_abbrev=False)
        if name == named:
            _module(name).add_arguments(own)
    return parser


def _with_negative_values(argv: Sequence[str]) -> list[str]:
    """Join ``--bounds -10..20`` by ``=``, since argparse takes such a value for an option."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    return words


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
        argv = _with_negative_values(sys.argv[1:] if argv is None else argv)
        parser = _parser(argv)
        _startup.finish()
        terminal.spell_out_what_cannot_be_shown()
        try:
            _run(parser.parse_args(argv))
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
    except Exception as error:
        from ..errors import CqrkitError  # which loads scikit-learn, and --help must be quick

        if not isinstance(error, CqrkitError):
            raise
        message = " ".join([str(error), *getattr(error, "__notes__", ())])
        terminal.report("error", message.replace('smoother="spline"', "--smoother spline"))
    return _FAILED


def _run(args: argparse.Namespace) -> None:
    from ..errors import CqrkitWarning

    shown = set[str]()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            terminal.report("warning", str(message))

    with warnings.catch_warnings(action="always", category=CqrkitWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        _module(args.command).run_command(args)


def _discard_output() -> None:
    """Drop what cannot be written, or Python would try again, and complain, as it exits."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
