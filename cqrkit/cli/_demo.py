"""``cqrkit demo``: a whole analysis of data that ship with scikit-learn."""

from argparse import ArgumentParser, Namespace

from ..atoms.penalties import SCAD
from ..formula import fit
from ..support._files import replace_files
from . import _outputs as outputs, _terminal as terminal

_NAMES = {
    "target": "progression",
    "bp": "blood_pressure",
    "s1": "cholesterol",
    "s2": "ldl",
    "s3": "hdl",
    "s4": "cholesterol_ratio",
    "s5": "log_triglycerides",
    "s6": "glucose",
}
_FORMULA = "progression ~ . | bmi | age"
_STORY = f"""\
How far did diabetes progress in a year, in 442 patients? The effect of body mass
index may vary with age, and SCAD selects among the eight other measurements.
All nine are centred, so the baseline is the progression of an average patient.

    ck.fit("{_FORMULA}", diabetes, penalty=ck.SCAD("auto"))
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument(
        "--figure",
        default="cqrkit-demo.png",
        metavar="PATH",
        help="where to save the figure, as .png, .pdf or .svg (default: %(default)s)",
    )


def run_command(args: Namespace) -> None:
    """Fit, save the figure, and print the summary."""
    from sklearn.datasets import load_diabetes

    target = outputs.check_paths({"figure": args.figure})["figure"]
    terminal.show(_STORY)
    diabetes = load_diabetes(as_frame=True, scaled=False).frame.rename(columns=_NAMES)
    measurements = diabetes.columns.drop(["progression", "age"])
    diabetes[measurements] -= diabetes[measurements].mean()
    model = fit(_FORMULA, diabetes, penalty=SCAD("auto"))
    summary = model.summary()
    replace_files({target: [outputs.figure(model, args.figure)]})
    terminal.show(f"{summary}\n\nThe curves and the path of the penalty are in {args.figure}.")
