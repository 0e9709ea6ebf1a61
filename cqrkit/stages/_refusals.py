"""What is refused: features that do not go together, and methods that nothing would call."""

from collections.abc import Iterable, Mapping

from ..atoms._sums import BasePenalty, parts_of
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.kernels import Kernel
from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..errors import ParameterError
from ..selection._own_methods import refuse_idle_penalty_methods
from ..support._subclasses import refuse_idle_methods

_BY_WINDOW = (
    "With {}, the curves are fitted window by window, which cannot keep a constraint on fitted or "
    'residuals, or a penalty on them; use smoother="spline".'
)

_REFUSED = {
    # A kernel fit is many small problems, so it cannot hold anything that spans all the rows.
    ("kernel", "effects"): (
        "An effect such as s(w) spans all rows, and kernel windows are fitted one by one; use "
        'smoother="spline".'
    ),
    ("kernel", "shape"): (
        "shape= is about whole curves, and kernel windows are fitted one by one; use "
        'smoother="spline".'
    ),
    ("windows", "shrunk"): (
        'slopes="shrunk" is one problem for all the rows, and kernel windows are fitted one by '
        'one; use smoother="spline", or slopes="separate".'
    ),
    ("kernel", "derivative or group"): (
        "A derivative, or a group's own curve, needs the curves' coefficients in one problem; fit "
        'with smoother="spline".'
    ),
    ("per-curve", "curve_constraints"): (
        'bandwidth="per-curve" fits the curves one at a time, so it cannot hold curve_constraints; '
        'use bandwidth="cv" or a number.'
    ),
    ("rows in windows", "no linear columns"): _BY_WINDOW.format("no linear columns"),
    ("rows in windows", "curve_constraints"): _BY_WINDOW.format("curve_constraints"),
    ("rows in windows", "curve_penalty"): _BY_WINDOW.format("a curve_penalty"),
    ("rows in windows", "per-curve"): _BY_WINDOW.format('bandwidth="per-curve"'),
    ("rows in windows", "many columns"): _BY_WINDOW.format("so many linear columns"),
    # Its formulas assume independent errors that all follow one law.
    ("iid", "shrunk"): 'cov_type="iid" takes the slopes as common; with slopes="shrunk", drop it.',
    ("iid", "random effects"): (
        'cov_type="iid" takes the rows as independent; with random effects, drop it.'
    ),
    ("iid", "clusters"): 'cov_type="iid" takes the rows as independent; with clusters, drop it.',
    ("iid", "spread"): 'cov_type="iid" takes the spread as equal; with spread=, drop it.',
    # Shrinkage is estimated from a fit without a penalty, and gives a column several slopes.
    ("shrunk", "many columns"): (
        'slopes="shrunk" learns from a fit with every column how far the levels differ, and these '
        "columns are too many for the rows. Select with common slopes first, or use "
        'slopes="separate".'
    ),
    ("joint", "many columns"): (
        "This penalty acts in one problem for all the curves or levels, which starts from a fit "
        "with every column, and these columns are too many for the rows. Select among them first, "
        "with a penalty on beta alone."
    ),
    ("joint", "penalty on one slope"): (
        'With slopes="shrunk", or a penalty on the curves or the levels, every penalty acts in one '
        "joint problem, on the size of each column's slopes. So it cannot take on=, initial=, "
        "constraints, or a concave penalty's own expression. Drop that, or write it as a Penalty."
    ),
    ("joint", "two shrinking penalties"): (
        'With slopes="shrunk", or a penalty on the curves or the levels, the curve_penalty acts '
        "first, so its shrinkage would be lost. Use CurveLasso() or Structure(), which only select."
    ),
    ("iid", "tied levels"): 'cov_type="iid" takes one level at a time; with this penalty, drop it.',
    # Separate slopes are several models, each with its own tuning.
    ("separate", "one problem for curves"): (
        "Separate curves each have a smoothness of their own, so they are not one problem; use "
        'slopes="shrunk", or a JointStage with Quantile(tau) for each level.'
    ),
    ("separate", "bootstrap"): 'With slopes="separate", the bootstrap is for one level; give tau.',
    ("separate", "after_selection"): (
        'With slopes="separate", after_selection is for one level; give tau.'
    ),
    ("crossed groups", "groups as clusters"): (
        "This takes the groups of the random effects as independent clusters, and crossed groups "
        "tie all the rows together. Give the most nearly independent groups as clusters=."
    ),
}


def refuse(features: Mapping[str, object]) -> None:
    """Raise an error if two features that are marked true do not go together."""
    for pair, reason in _REFUSED.items():
        if all(features.get(each) for each in pair):
            raise ParameterError(reason)


def refuse_idle_atom_methods(arguments: Iterable[object]) -> None:
    """Check each atom among a stage's or the estimator's arguments.

    A stage's constructor must not do this, or a stored model might not open.
    """
    for atom in arguments:
        if isinstance(atom, BasePenalty):
            for _, part in parts_of(atom):
                refuse_idle_penalty_methods(part)
        elif isinstance(atom, Loss):
            refuse_idle_methods(atom, ["expression"] + ["derivative"] * (not atom.is_check_loss))
        elif isinstance(atom, Kernel):
            refuse_idle_methods(atom, ["weight"])
        elif isinstance(atom, CurveLasso | Structure | Spline):
            refuse_idle_methods(atom)
