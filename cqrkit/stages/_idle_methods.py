"""Refuse a method of a user's loss, kernel or penalty that nothing would call."""

from collections.abc import Iterable

from ..atoms._penalty import Penalty
from ..atoms.curve_penalties import CurveLasso, Structure
from ..atoms.kernels import Kernel
from ..atoms.losses import Loss
from ..atoms.splines import Spline
from ..selection._own_methods import refuse_idle_penalty_methods
from ..support._subclasses import refuse_idle_methods


def refuse_idle_atom_methods(arguments: Iterable[object]) -> None:
    """Check each atom among a stage's or the estimator's arguments.

    A stage's constructor must not do this, or a stored model might not open.
    """
    for atom in arguments:
        if isinstance(atom, Penalty):
            refuse_idle_penalty_methods(atom)
        elif isinstance(atom, Loss):
            refuse_idle_methods(atom, ["expression"] + ["derivative"] * (not atom.is_check_loss))
        elif isinstance(atom, Kernel):
            refuse_idle_methods(atom, ["weight"])
        elif isinstance(atom, CurveLasso | Structure | Spline):
            refuse_idle_methods(atom)
