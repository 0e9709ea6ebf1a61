"""``cqrkit fit``: from a file and a formula to a summary, a figure, predictions and JSON."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..atoms.losses import CompositeQuantile, Expectile, Huber, Quantile, SquaredError
from ..atoms.penalties import MCP, SCAD, AdaptiveLasso, ElasticNet, GroupLasso, Lasso
from ..atoms.smoothed_quantile import SmoothedQuantile
from ..atoms.splines import Spline
from ..errors import CqrkitWarning, DataError, ParameterError
from ..estimator import VaryingCoefficientRegressor
from ..formula import fit
from ..solvers._choice import SolverChoice
from ..summary import Summary
from ..support._arguments import is_number, one_of
from ..support._files import replace_files
from ..support._runtime import collect_warnings, warn
from ..support._stats import Array
from . import _outputs as outputs, _terminal as terminal

if TYPE_CHECKING:
    import pandas as pd

NOTES = """\
A formula is Python code, so use only formulas that you trust.

reading FILE:
  It is delimited text, or an xlsx, xls or ods workbook, of up to 2 GB. The
  header is the row that holds the formula's names.
  - UTF-8, UTF-16 and legacy code pages are read. A guessed code page gets a
    warning.
  - A title above the header, blank rows and spaces around names are skipped.
    The header may be in other capitals than the formula.
  - If every row has one field more than the header, the first is the row's name,
    as R's write.table has it. Between commas, such names must be in quotes.
    A first column without a title is left out of ".".
  - Decimal commas and thousands separators are read. If 1,234 could be either,
    give --decimal.
  - An empty cell, NA, NaN, NULL and errors such as #REF! are missing values.
    Among numbers, so are ".", "-" and "?".
  - A word, a unit or a currency sign among numbers is an error. Write C(name)
    if the column is a factor. Codes such as 007, or 1.1 beside 1.10, are then
    kept as written.
  - Dates such as 2011-01-31, 1/31/11 and 31 Jan 2011 are read. If the day and
    the month could be swapped, give --date-format. Years of two digits are put
    in the centuries that keep them closest together, ending by 2039. In the
    column of a curve, 2011-01, Jan 2011, 01/2011 and 20110131 are dates too.
  - Times such as 18:30 and 6:30 pm are read as 18.5 hours. Times with several
    offsets from UTC are converted to UTC.
  - A merged cell holds its value in each of its rows.
  - A spreadsheet formula that was never calculated is an error. Open the
    workbook and save it.
  - These are errors too: a row with too few or too many cells, a last row of
    totals, and a used name given twice.

saving files:
  The paths are checked before the fit. The JSON file holds the summary's
  record and the "formula". The predictions file is the table with a further
  column "prediction", and one such as "quantile_0.9" for each of --quantiles,
  in UTF-8 with commas and decimal points. Text that starts with =, +, - or @
  gets an apostrophe in front, so that a spreadsheet does not run it as a
  formula. With slopes by level, the figure shows the levels.

exit status:
  0 for success, 1 for a failure, 2 for a wrong option, 130 after Ctrl-C, and
  141 if the output's pipe closed. Errors and warnings go to standard error,
  one line each.
"""


# Losses, penalties, shapes and the like, as they are typed on the command line.

_LOSSES: dict[str, Callable[..., Any]] = {
    "cqr": CompositeQuantile,
    "adaptive-cqr": lambda q=None: CompositeQuantile(q, weights="adaptive"),
    "quantile": Quantile,
    "median": Quantile,
    "squared": SquaredError,
    "huber": Huber,
    "expectile": Expectile,
    "smoothed-cqr": SmoothedQuantile,
}
PENALTIES: dict[str, Callable[..., Any]] = {
    "none": lambda: None,
    "scad": SCAD,
    "mcp": MCP,
    "lasso": Lasso,
    "adaptive-lasso": AdaptiveLasso,
    "elastic-net": ElasticNet,
    "group-scad": partial(SCAD, groups="terms"),
    "group-mcp": partial(MCP, groups="terms"),
    "group-lasso": GroupLasso,
}
_WITHOUT_VALUE = ("median", "squared", "none")


def number_or_word(text: str) -> int | float | str:
    """Read a number if the text is one. Whoever takes the value checks it."""
    for kind in (int, float):
        with suppress(ValueError):
            if is_number(value := kind(text)):
                return value
    return text.lower()


def loss(text: str) -> Any:
    """Read ``--loss``."""
    return _atom(text, _LOSSES)


def penalty(text: str) -> Any:
    """Read ``--penalty``."""
    return _atom(text, PENALTIES)


def count(text: str) -> int:
    """Read ``--bootstrap``."""
    if not text.isdecimal() or int(text) < 2:
        raise ArgumentTypeError(f"give the number of samples, such as 200; got {text!r}")
    return int(text)


def shape(text: str) -> tuple[str, list[Any]]:
    """Read one ``--shape``, such as ``x=increasing,0..1``. Without a name it is the baseline's."""
    *curve, wishes = re.split(r"[=:](?=[^=:]*$)", text)
    return "".join(curve).strip() or "baseline", [_wish(each) for each in wishes.split(",")]


def _wish(text: str) -> Any:
    """Give bounds as a pair. The estimator checks any word."""
    return bounds(text) if ".." in text else text.strip().lower()


def bounds(text: str) -> tuple[float | None, float | None]:
    """Read ``--bounds``, or those of a shape."""
    try:
        low, high = text.strip().split("..", 1)
        return float(low) if low else None, float(high) if high else None
    except ValueError:
        raise ArgumentTypeError(f"write bounds as 0..1, 0.. or ..1; got {text!r}") from None


def levels(text: str) -> list[float]:
    """Read ``--quantiles``."""
    with suppress(ValueError):
        taus = [float(each) for each in text.split(",")]
        if all(0 < tau < 1 for tau in taus):
            return taus
    raise ArgumentTypeError(f"give levels between 0 and 1, such as 0.1,0.5,0.9; got {text!r}")


def terms(text: str) -> list[str]:
    """Read one ``--spread``: terms between commas. A comma in brackets or backticks is a term's."""
    return [
        term.strip() for term in re.findall(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^,])+", text)
    ]


def _atom(text: str, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    name, colon, value = text.lower().partition(":")
    try:
        kind = kinds[one_of("the name", name, list(kinds))]
        if colon and name in _WITHOUT_VALUE:
            raise ParameterError(f"{name} takes no value.")
        return kind(number_or_word(value)) if colon else kind()
    except ParameterError as error:
        raise ArgumentTypeError(str(error)) from None


# ``cqrkit fit``: from a file and a formula to a summary, a figure, predictions and JSON.

_MODEL = (
    *("weights", "clusters", "loss", "slopes", "bounds"),
    *("penalty", "bandwidth", "solver", "jitter"),
)
_SAMPLES = 200
_OUTPUTS = ("figure", "predictions", "json")
_LAYOUT = ("sheet", "encoding", "delimiter", "decimal", "missing", "date_format")
_STANDARD_OUTPUT = "-"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = NOTES
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.add_argument("file", metavar="FILE", help="a table with a header row")
    parser.add_argument(
        "formula",
        metavar="FORMULA",
        help="'y ~ linear | varying | index', 'y ~ linear | index' or 'y ~ linear'",
    )
    add = parser.add_argument_group("the model").add_argument
    add(
        "--loss",
        type=loss,
        metavar="NAME[:VALUE]",
        help="cqr[:Q] (default, Q = 9), adaptive-cqr[:Q], quantile:TAU, median, squared, "
        "huber[:DELTA], expectile[:TAU] or smoothed-cqr[:Q]",
    )
    add(
        "--slopes",
        choices=("common", "shrunk", "separate"),
        default="common",
        help="whether the levels share their slopes and curves: common (default) is CQR",
    )
    add(
        "--penalty",
        type=penalty,
        metavar="NAME[:LAMBDA]",
        help=f"{', '.join(PENALTIES)}; LAMBDA is a number, auto, bic, hbic or cv",
    )
    add("--solver", default="auto", metavar="NAME", help="auto (default), simplex, ECOS, ...")
    add("--weights", metavar="COLUMN", help="how many times each row counts")
    add("--jitter", action="store_true", help="break the ties of a count with seeded noise")
    add(
        "--spread",
        type=terms,
        action="extend",
        metavar="TERMS",
        help="model the errors' spread: auto, or the terms it depends on, between commas",
    )
    add(
        "--bounds",
        type=bounds,
        metavar="LOW..HIGH",
        help="the response's range, such as 0.. or 0..100, which no prediction leaves",
    )
    add = parser.add_argument_group("the curves").add_argument
    add(
        "--smoother",
        choices=("auto", "kernel", "spline"),
        default="auto",
        help="auto (default) is the kernel, unless s(), --shape or the like needs splines",
    )
    add(
        "--bandwidth",
        type=number_or_word,
        default="cv",
        metavar="H",
        help="of the kernel: a number in the index's units, cv (default), plugin or per-curve",
    )
    add(
        "--shape",
        type=shape,
        action="append",
        metavar="[CURVE=]SHAPE",
        help="of a spline, by default the baseline: increasing, decreasing, convex, concave, or "
        "bounds such as 0..1 or 0..; join several by commas, and repeat it for other curves",
    )
    add("--period", type=float, help="after which splines repeat, such as 24 for hours")
    add = parser.add_argument_group("the intervals").add_argument
    add("--clusters", metavar="COLUMN", help="rows with the same label here may be correlated")
    add(
        "--bootstrap",
        type=count,
        nargs="?",
        const=_SAMPLES,
        metavar="N",
        help=f"take the intervals from N bootstrap samples (default: {_SAMPLES})",
    )
    add("--after-selection", action="store_true", help="give intervals that allow for selection")
    add = parser.add_argument_group("the file, where detection is not enough").add_argument
    add("--sheet", help="a workbook's sheet, by name or by position from 1")
    add("--encoding", help="such as utf-16 or cp1252")
    add("--delimiter", help="one character, or tab")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="[COLUMN=]CODE",
        help="a code for a missing value, such as -200 or age=99; repeat it for several",
    )
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or %%m/%%d/%%y for 12/31/24")
    add = parser.add_argument_group("files to save").add_argument
    add("--figure", metavar="PATH", help="the plots, as .png, .pdf or .svg")
    add("--predictions", metavar="PATH", help="the table with its predictions, as CSV")
    add(
        "--quantiles",
        type=levels,
        metavar="LEVELS",
        help="add these quantiles to the predictions, such as 0.1,0.5,0.9",
    )
    add("--json", metavar="PATH", help="the results; '-' prints them in place of the summary")


def run_command(args: Namespace) -> None:
    """Check the paths, fit, prepare every output, and only then save and print."""
    paths = {name: path for name in _OUTPUTS if (path := getattr(args, name)) is not None}
    if print_json := args.json == _STANDARD_OUTPUT:
        del paths["json"]
    if _STANDARD_OUTPUT in paths.values():
        raise ParameterError("Only --json can be '-'. Give the others a file's name.")
    if args.quantiles is not None and "predictions" not in paths:
        raise ParameterError("--quantiles are saved with the predictions; add --predictions PATH.")
    targets = outputs.check_paths(paths, args.file)
    arguments = _model_arguments(args)

    with collect_warnings() as doubts:
        table = _read(args)
    for doubt in doubts:
        warn(doubt)
    model = fit(args.formula, table, **arguments)
    drawn = args.bootstrap and model.bootstrap(args.bootstrap)
    record = model.summary(bootstrap=drawn, after_selection=args.after_selection).to_dict()
    record["warnings"] = [*dict.fromkeys(map(str, doubts)), *record["warnings"]]

    contents = {"json": outputs.as_json({**record, "formula": args.formula})}
    if "figure" in paths:
        contents["figure"] = outputs.figure(model, args.figure)
    if "predictions" in paths:
        contents["predictions"] = outputs.as_csv(_with_predictions(model, table, args.quantiles))
    replace_files({target: [contents[name]] for name, target in targets.items()})
    terminal.show(contents["json"].decode().rstrip() if print_json else str(Summary(record)))


def _model_arguments(args: Namespace) -> dict[str, Any]:
    """Give the arguments of `fit`, after the checks that need no data."""
    SolverChoice(args.solver)
    arguments = {name: getattr(args, name) for name in _MODEL}
    for option in ("shape", "period"):
        if getattr(args, option) is not None and args.smoother == "kernel":
            raise ParameterError(f"--{option} is about whole curves, so use --smoother spline.")
    arguments["smoother"] = args.smoother if args.period is None else Spline(period=args.period)
    arguments["spread"] = "auto" if args.spread == ["auto"] else args.spread
    for curve, wishes in args.shape or ():
        arguments.setdefault("shape", {}).setdefault(curve, []).extend(wishes)
    return arguments


def _read(args: Namespace) -> "pd.DataFrame":
    """Read the columns that the model uses, and for the predictions' file all the others."""
    from ..io._formula import variables
    from ..io._reader import TableFile

    penalised = args.penalty is not None
    reserved = [name for name in (args.weights, args.clusters) if name is not None]
    named = variables(args.formula, None, penalised=penalised)[0]
    named += [name.partition(".")[0] for name in named if "." in name]  # t, for t.dt.hour
    file = TableFile(args.file, named + reserved, **{name: getattr(args, name) for name in _LAYOUT})
    # What "." stands for is known from the header, so a model too wide is refused before the body.
    free = [name for name in file.names if name not in reserved]
    used, factors, along = variables(args.formula, free, penalised=penalised)
    if args.clusters is not None and args.clusters not in used:
        factors.append(args.clusters)
    return file.read(used + reserved, factors, along, others=args.predictions is not None)


def _with_predictions(
    model: VaryingCoefficientRegressor, table: "pd.DataFrame", taus: list[float] | None
) -> "pd.DataFrame":
    def predicted(rows: "pd.DataFrame") -> Array:
        quantiles = [] if taus is None else [model.predict_quantiles(rows, taus)]
        return np.column_stack([model.predict(rows), *quantiles])

    names = ["prediction", *(f"quantile_{tau}" for tau in taus or ())]
    try:
        predictions = predicted(table)
    except DataError as error:  # a row that the fit left out has a level of its own, say
        warn(CqrkitWarning(f"Only the rows that were fitted get predictions. {error}"))
        predictions = np.full((len(table), len(names)), np.nan)
        fitted_rows = model.fitted_result().origin.rows
        predictions[fitted_rows] = predicted(table[fitted_rows])
    for name, column in zip(names, predictions.T, strict=True):
        while name in table:
            name += "_"
        table = table.assign(**{name: column})
    return table
