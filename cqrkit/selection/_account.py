"""How a selection came about, for the summary and for a stored model."""

from dataclasses import dataclass

import numpy as np

from ..support._stats import Array
from ._beta_path import largest_model
from ._path import Path, asked_rule
from ._penalised import Penalised


@dataclass(frozen=True)
class Account:
    """Plain data about a selection.

    Attributes
    ----------
    rule : "given", "auto", "bic", "hbic", "cv" or "criterion"
    initial : ndarray of shape (p,)
    scale : float
        The residuals' scale, which sets the penalty's units.
    shrunk : ndarray of bool, shape (p,)
        The kept columns on which the penalty still pulls.
    notes : list of str
    """

    rule: str
    initial: Array
    scale: float
    shrunk: Array
    notes: list[str]


def account_of(
    problem: Penalised, beta: Array, lam: float, rule: str, path: Path | None
) -> Account:
    """Give the account of a solution, whose λ this rule chose."""
    notes = []
    if problem.start.crowded:
        notes.append(_crowded_note(problem, rule))
    if rule == "cv" and asked_rule(problem.penalty) != "cv":
        notes.append(
            f"The degrees of freedom of {type(problem.penalty).__name__} are not known, so "
            "cross-validation chose lambda in place of BIC. To use BIC, give the penalty a method "
            "df(self, beta)."
        )
    if path is not None and _at_the_limit(problem, path):
        notes.append(
            "The chosen model is about the largest that these rows allow, so it may fit noise or "
            "lack columns that matter; selection among so many columns needs few of them to matter."
        )
    start = problem.start
    return Account(rule, start.beta, start.scale, problem.shrunk(beta, lam), notes)


def _crowded_note(problem: Penalised, rule: str) -> str:
    rows, columns = problem.linear.design.shape
    first = (
        "gave the first estimate" if problem.start.source == "lasso" else "set the errors' scale"
    )
    second = ""
    if rule == "hbic":
        second = (
            ", and the high-dimensional BIC chose lambda. That rule keeps only a few strong "
            'effects; if many weak ones may matter, lam="auto" or "cv" finds more'
        )
    if rule == "auto":
        second = '. The automatic rule needs few columns to matter; if dozens may, compare lam="cv"'
    return (
        f"{columns:,} linear columns are too many for an unpenalised fit to {rows:,} rows. So a "
        f"lasso {first}{second}."
    )


def _at_the_limit(problem: Penalised, path: Path) -> bool:
    largest = largest_model(problem)
    is_cut_short = np.count_nonzero(problem.reachable) > largest
    return bool(is_cut_short and path.df[path.best] > 0.8 * largest)
