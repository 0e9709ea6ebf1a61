"""Describe a selection: for the summary, for a stored model, and for its stage's printout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..atoms._keywords import keyword
from ..atoms._penalty import lam_values
from ..atoms._sums import BasePenalty, candidates_of, written_out
from ..atoms._variables import described
from ..atoms.function_penalty import Penalty
from ..atoms.penalties import ConvexPenalty
from ..support._arguments import is_number
from ..support._stats import Array
from ._beta_path import largest_model
from ._own_methods import has_own_expression
from ._path import Path, asked_rule
from ._penalised import Part, Penalised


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
    candidate : int
        The position of the chosen penalty, among those that any `Tune` stands for.
    earlier_steps : tuple of ndarray
        The ``β`` of each reweighting step that led to the last one.
    """

    rule: str
    initial: Array
    scale: float
    shrunk: Array
    notes: list[str]
    candidate: int = 0
    earlier_steps: tuple[Array, ...] = ()


def account_of(
    problem: Penalised, beta: Array, lam: float, rule: str, path: Path | None
) -> Account:
    """Give the account of a solution, whose λ this rule chose."""
    notes = [_crowded_note(problem, rule)] if problem.start.crowded else []
    notes += rule_notes(problem.penalty, rule)
    if path is not None and _at_the_limit(problem, path):
        notes.append(
            "The chosen model is about the largest that these rows allow, so it may fit noise or "
            "lack columns that matter; selection among so many columns needs few of them to matter."
        )
    start, shrunk = problem.start, problem.shrunk(beta, lam)
    steps = tuple(problem.earlier_steps.get(lam, ()))
    return Account(rule, start.beta, start.scale, shrunk, notes, earlier_steps=steps)


def rule_notes(penalty: Any, rule: str) -> list[str]:
    """Say so if cross-validation has stood in for the rule that was asked for."""
    if rule != "cv" or asked_rule(penalty) == "cv":
        return []
    remedy = " To use BIC, give the penalty a method df(self, beta)."
    return [
        f"The degrees of freedom of {written_out(penalty)} are not known, so cross-validation "
        "chose lambda in place of BIC." + remedy * isinstance(penalty, ConvexPenalty)
    ]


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


def with_penalty(plain: Any, penalty: Any, parts: Sequence[Part], crowded: bool) -> Any:
    """Add a penalty to the `Statement` of the stage that it acts on."""
    found = [_statement(part.penalty, part.groups, crowded) for part in parts]
    factors = ["" if part.scale == 1 else f"{part.scale:g} " for part in parts]
    tuned = len(candidates_of(penalty))
    words = [plain.sizes, *(each[2] for each in found)]
    return replace(
        plain,
        title="Select stage",
        objective=plain.objective + [f + each[0] for f, each in zip(factors, found, strict=True)],
        definitions=plain.definitions + list(dict.fromkeys(d for each in found for d in each[1])),
        sizes="; ".join(words + [f"the first of {tuned} tuned candidates"] * (tuned > 1)),
    )


def _statement(penalty: Any, groups: list[list[int]], crowded: bool) -> tuple[str, list[str], str]:
    """Give the penalty's term, the definitions that it needs, and the rest in words."""
    if isinstance(penalty, Penalty):
        return "n q λ P", [], f"a {described(penalty.function)}, {_strength(penalty, crowded)}"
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
        if keyword(penalty, "on") is not None:
            term = "Σ_r p'_λ(|v⁰_r|) |v_r|"
            value = "v_r = d_r'β" + " / (σ ‖d_r / s‖)" * penalty.standardize
        if has_own_expression(penalty):
            term = f"P_λ({b})"
    if not penalty.standardize:
        return f"n q {term}", [value] if value else [], ", ".join(words)
    return f"n q c {term}", [value or "b_j = s_j β_j / σ"], ", ".join(words)


def _strength(penalty: BasePenalty, crowded: bool) -> str:
    if is_number(penalty.lam):
        return f"λ = {penalty.lam:g}"
    rule = asked_rule(penalty)
    values = lam_values(penalty.lam)
    if rule == "bic" and crowded:
        rule = "hbic"
    among = "" if values is None else f" among {len(values)} values"
    return f"λ chosen{among} by {'the given criterion' if callable(rule) else _RULES[rule]}"


def _source(penalty: BasePenalty, crowded: bool) -> str:
    initial = keyword(penalty, "initial")
    if not isinstance(initial, str):
        return "as given"
    return "from the lasso" if crowded or initial == "lasso" else "from the unpenalised fit"
