"""Whether a stage can do without cvxpy."""

from ..atoms.losses import Loss
from ..problems._user_terms import Extras
from ..solvers._with_cvxpy import Choice


def takes_built_in(choice: Choice, loss: Loss, extras: Extras, convex: bool = False) -> bool:
    """Whether to try the built-in solvers first. ``solver="simplex"`` raises where it cannot."""
    obstacle = "constraints or terms" if extras else None if loss._is_check else repr(loss)
    allowed = choice.built_in(extras.stage, "a convex penalty" if convex else obstacle)
    return allowed and not (extras.terms or convex) and loss._is_built_in
