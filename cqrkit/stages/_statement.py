"""A stage as a few lines of mathematics: plain text, and LaTeX for a notebook."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp

from ..atoms._traits import is_check_loss
from ..atoms.losses import Loss
from ..errors import ParameterError
from ..problems._programme import Conversion, LinearProgramme
from ..problems._user_terms import UserTerms
from ..support._arguments import printable
from ..support._subclasses import idle_methods
from ..support._types import IndexValues
from ._refusals import refuse_idle_atom_methods

_LONGEST_LINE = 72  # characters of plain words
_SYMBOLS = {
    "Σ": r"\sum",
    "α": r"\alpha ",
    "β": r"\beta ",
    "θ": r"\theta ",
    "λ": r"\lambda ",
    "π": r"\pi ",
    "ρ": r"\rho ",
    "σ": r"\sigma ",
    "τ": r"\tau ",
    "−": "-",
    "‖": r"\|",
    "²": "^2",
    "⁰": "^0",
    "*": "^*",
}


@dataclass(frozen=True)
class Statement:
    """What a stage minimises.

    The formulas are written as plain text. In them ``_`` subscripts the letters that follow it.
    """

    title: str
    objective: list[str]  # its terms
    unknowns: str
    definitions: list[str]
    sizes: str  # plain words
    user: UserTerms

    def text(self) -> str:
        """Give the lines for a terminal."""
        rows = [("minimise", self.objective[0]), *(("", f"+ {t}") for t in self.objective[1:])]
        rows += [("", f"+ {term}") for term in self.user.term_texts]
        rows.append(("over", self.unknowns))
        rows += _under("subject to", self.user.constraint_texts)
        rows += _under("where", self.definitions)
        rows += _under("with", textwrap.wrap(self.sizes, _LONGEST_LINE))
        lines = [f"  {label:<11} {printable(line)}" for label, line in rows]
        return "\n".join([self.title, *lines])

    def latex(self) -> str:
        """Give the same as mathematics, set to the left."""
        rows = [("minimise", _formula(self.objective[0]))]
        rows += [("", f"{{}} + {_formula(term)}") for term in self.objective[1:]]
        rows += [("", f"{{}} + {_words(term)}") for term in self.user.term_texts]
        rows.append(("over", _formula(self.unknowns)))
        rows += _under("subject to", [_words(each) for each in self.user.constraint_texts])
        rows += _under("where", [_formula(each) for each in self.definitions])
        rows += _under("with", [_words(line) for line in textwrap.wrap(self.sizes, _LONGEST_LINE)])
        lines = [rf"&\text{{{label}}} && {line}" for label, line in rows]
        body = " \\\\\n".join([rf"&\rlap{{\textbf{{{self.title}}}}}", *lines])
        return f"$\\displaystyle \\begin{{aligned}}\n{body}\n\\end{{aligned}}$"


class StageBase:
    """Base of the stages. A subclass gives ``problem`` and `statement`."""

    problem: Callable[..., cp.Problem]

    def arrays(self, *arguments: IndexValues, **named: IndexValues) -> LinearProgramme:
        """Give ``problem()`` as the sparse arrays of a linear programme, in the user's units.

        The arguments are those of ``problem``: ``u0`` for a local stage, and optionally ``lam`` for
        a selection. A problem that is not linear raises `ParameterError`.
        """
        return Conversion(self.problem(*arguments, **named), "arrays() gives").programme

    def refuse_idle_methods(self, solving: bool) -> None:
        """Refuse what a subclass defines in vain. It serves the package, and is not in the API."""
        refuse_idle_atom_methods(vars(self).values())
        if solving and "problem" in idle_methods(self):
            raise ParameterError(
                f"{type(self).__name__}.problem would never be called, since solve does without "
                "it. Solve that Problem yourself and give it to result, or use constraints= and "
                "terms=."
            )

    def statement(self) -> Statement:
        """Give what the stage minimises. It serves printing, and is not part of the API."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.statement().text()

    def _repr_latex_(self) -> str:
        return self.statement().latex()


def loss_of(loss: Loss, residual: str) -> tuple[str, str]:
    """Give the loss of one row as a formula, and its description in words.

    In ``residual``, ``{k}`` stands where a loss with several levels has a subscript.
    """
    several = loss.q > 1
    residual = re.sub(r"_\{k\}", "_k" if several else "", residual)
    residual = residual.replace("{k}", "k" if several else "")
    if loss.is_squared_error:
        return f"({residual})² / 2", repr(loss)
    if not is_check_loss(loss):
        return f"Σ_k L_k({residual})" if several else f"L({residual})", f"L = {loss!r}"
    if not several:
        return f"ρ_τ({residual})", repr(loss)
    weighted = "v_k " if loss.weights.min() < loss.weights.max() else ""
    return f"Σ_k {weighted}ρ_τk({residual})", repr(loss)


def counted(number: int, noun: str) -> str:
    """Write a count, as in ``2 varying columns``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _under(label: str, lines: list[str]) -> list[tuple[str, str]]:
    return [("" if j else label, line) for j, line in enumerate(lines)]


def _formula(text: str) -> str:
    text = text.replace("_τk", "_{τ_k}").replace("_λ", "_{λ}")
    text = unicodedata.normalize("NFD", text)  # parts an accent from its letter
    text = re.sub(r"_([0-9a-z]{2,})", r"_{\1}", text)
    text = re.sub("(.)\N{COMBINING TILDE}", r"\\tilde{\1}", text)
    text = re.sub("(.)\N{COMBINING CIRCUMFLEX ACCENT}", r"\\hat{\1}", text)
    return "".join(_SYMBOLS.get(each, each) for each in text.replace(", ", r",\ "))


def _words(text: str) -> str:
    """Keep a user's names from being read as LaTeX."""
    parts = re.split(r"([\\{}$&#%_^~<>])", printable(text))
    signs = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "<": "{<}", ">": "{>}"}
    return "".join(
        signs.get(part, "\\" + part) if j % 2 else rf"\text{{{part}}}"
        for j, part in enumerate(parts)
        if part
    )
