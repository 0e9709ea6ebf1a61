"""Describe a selection: for the summary, for a stored model, and for its stage's printout."""

from dataclasses import dataclass

import numpy as np

from ..atoms._keywords import keyword
from ..atoms._penalty import Penalty, lam_values
from ..atoms.penalties import ConvexPenalty
from ..support._arguments import is_number
from ..support._stats import Array
from ._beta_path import largest_model
from ._own_methods import has_own_expression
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


_RULES = {
    "auto": "the automatic rule",
    "bic": "BIC",
    "hbic": "the high-dimensional BIC",
    "cv": "cross-validation",
}


def penalty_statement(
    penalty: Penalty, groups: list[list[int]], crowded: bool
) -> tuple[str, list[str], str]:
    """Give the penalty's term, the definitions that it needs, and the rest in words."""
    b = "b" if penalty.standardize else "β"
    words = [f"the penalty {type(penalty).__name__}", _strength(penalty, crowded)]
    value = None
    if isinstance(penalty, ConvexPenalty):
        term = f"λ P({b})"
    else:
        words.append(f"a first estimate {_source(penalty, crowded)}")
        term = f"Σ_j p'_λ(|{b}⁰_j|) |{b}_j|"
        if any(len(group) > 1 for group in groups):
            term = f"Σ_g m_g p'_λ(‖{b}⁰_g‖ / m_g) ‖{b}_g‖"
            words.append("m² the size of a group")
        if keyword(penalty, "on") is not None:
            term = "Σ_r p'_λ(|v⁰_r|) |v_r|"
            value = "v_r = d_r'β" + " / (σ ‖d_r / s‖)" * penalty.standardize
            words.append("d_r a row of the map")
        if has_own_expression(penalty):
            term = f"P_λ({b})"
    if not penalty.standardize:
        return f"n q {term}", [value] if value else [], ", ".join(words)
    words.append("s a column's spread, σ the residuals' scale, c the loss at that scale")
    return f"n q c {term}", [value or "b_j = s_j β_j / σ"], ", ".join(words)


def _strength(penalty: Penalty, crowded: bool) -> str:
    if is_number(penalty.lam):
        return f"λ = {penalty.lam:g}"
    rule = asked_rule(penalty)
    values = lam_values(penalty.lam)
    if rule == "bic" and crowded:
        rule = "hbic"
    among = "" if values is None else f" among {len(values)} values"
    return f"λ chosen{among} by {'the given criterion' if callable(rule) else _RULES[rule]}"


def _source(penalty: Penalty, crowded: bool) -> str:
    initial = keyword(penalty, "initial")
    if not isinstance(initial, str):
        return "as given"
    return "from the lasso" if crowded or initial == "lasso" else "from the unpenalised fit"
