"""A penalty in mathematics and in words, for the select stage's printout."""

from ..atoms._keywords import keyword
from ..atoms._penalty import Penalty, lam_values
from ..atoms.penalties import ConvexPenalty
from ..support._arguments import is_number
from ._own_methods import has_own_expression
from ._path import asked_rule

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
