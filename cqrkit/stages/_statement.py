"""A stage as a few lines of mathematics: plain text, and LaTeX for a notebook."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from ..atoms._traits import is_check_loss
from ..atoms.losses import Loss
from ..errors import ParameterError
from ..problems._names import RESIDUALS, labels_of
from ..problems._programme import Conversion, LinearProgramme
from ..problems._user_terms import UserTerms
from ..support._arguments import printable
from ..support._stats import Array
from ..support._subclasses import Documented, idle_methods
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

# A symbol is a letter, with any accents and any subscript. The first pattern that fits defines it.
_SYMBOL = re.compile(r"[A-Za-zΣα-ω][\u0302\u0303]?(?:[*⁰]|'(?=_))?(?:_[0-9a-zτλ]+)?")
_MEANINGS = {
    "Σ_i": "the sum over the rows",
    "Σ_k": "the sum over the quantile levels",
    "Σ_j": "the sum over the columns or the curves",
    "Σ_m": "the sum over the further effects",
    "Σ_g": "the sum over the groups or the grid's points",
    "Σ_l": "the sum over the functions of the quantile level",
    "Σ_r": "the sum over the penalised values",
    "y_i": "the response",
    "u_i": "the row's index value",
    "u_0": "the window's centre",
    "u": "an index value",
    "x_i": "the varying columns",
    "z_i": "the linear columns",
    "z\u0302_i": "their local least-squares fit on the varying columns",
    "w_i": "the row's weight",
    "w(_im)?": "the columns that an effect reads",
    "v_k": "the level's weight",
    "v⁰_r": "that value at the first estimate",
    "ρ_τk?": "the check loss, which is |r| times the quantile level if r > 0, else times 1 minus "
    "it",
    "τ_k": "the quantile level",
    "L(_k)?": "the loss",
    "K": "the kernel",
    "h": "the bandwidth",
    "a_0k?": "the baseline at the window's centre",
    "b_0": "the baseline's slope",
    "c_0": "half of the baseline's curvature",
    "a\u0303_0k?": "the pilot's baseline",
    "a\u0303": "the pilot's varying coefficients",
    "a(_k)?": "the intercept, or the level's offset",
    "β(_[jkg])?": "the linear coefficients",
    "β\u0303": "the pilot's local linear coefficients",
    "[bβ]⁰_[jg]": "the first estimate",
    "b(_[jg])?": "the standardised coefficients",
    "α_0k?": "the baseline",
    "α\u0303_j": "a curve without the penalty",
    "α(_[jk]+)?": "the varying coefficients",
    "f_mk?": "a further effect",
    "B(_m)?": "the basis functions",
    "c_[jmk]+": "the basis functions' coefficients",
    "c": "the loss of a residual as large as the residuals' scale",
    "R_[jl]": "the matrix that measures roughness",
    "g_l": "a smooth function of the quantile level, in which the intercepts take no part",
    "θ_l": "its coefficients",
    "θ(_g)?": "the local coefficients at the grid's points",
    "θ\u0303_g": "those without the penalty",
    "π_g": "the point's share of the rows",
    "H_g": "the local cross-products of the columns",
    "σ": "the residuals' robust scale",
    "s(_j)?": "the column's standard deviation",
    "d_r": "a row of the linear map that is penalised",
    "m_g": "the square root of the group's size",
    "n": "the sum of the rows' weights",
    "q": "the number of quantile levels",
    "λ": "the penalty's strength",
    "p'_λ": "the penalty's derivative",
    "P(_λ)?": "the penalty",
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
    meanings: dict[str, str] = field(default_factory=dict)  # of symbols that it uses otherwise

    @property
    def symbols(self) -> dict[str, str]:
        """What each symbol means, unless a definition gives it. A letter is explained once."""
        formulas = unicodedata.normalize("NFD", " ".join(self.objective + self.definitions))
        found: dict[str, str] = {}
        for symbol in _SYMBOL.findall(formulas):
            fitting = (words for key, words in _MEANINGS.items() if re.fullmatch(key, symbol))
            if meaning := self.meanings.get(symbol) or next(fitting, None):
                found.setdefault(meaning, unicodedata.normalize("NFC", symbol))
        return {symbol: meaning for meaning, symbol in found.items()}

    def text(self) -> str:
        """Give the lines for a terminal."""
        rows = [("minimise", self.objective[0]), *(("", f"+ {t}") for t in self.objective[1:])]
        rows += [("", f"+ {term}") for term in self.user.term_texts]
        rows.append(("over", self.unknowns))
        rows += _under("subject to", self.user.constraint_texts)
        rows += _under("where", self.definitions)
        rows += _under("with", textwrap.wrap(self.sizes, _LONGEST_LINE))
        symbols = "; ".join(f"{symbol}: {words}" for symbol, words in self.symbols.items())
        rows += _under("symbols", textwrap.wrap(symbols, _LONGEST_LINE))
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
        symbols = [rf"{_formula(k)}\quad {_words(words)}" for k, words in self.symbols.items()]
        rows += _under("symbols", symbols)
        lines = [rf"&\text{{{label}}} && {line}" for label, line in rows]
        body = " \\\\\n".join([rf"&\rlap{{\textbf{{{self.title}}}}}", *lines])
        return f"$\\displaystyle \\begin{{aligned}}\n{body}\n\\end{{aligned}}$"


class StageBase(Documented):
    """Base of the stages. A subclass gives ``problem`` and `statement`."""

    problem: Callable[..., cp.Problem]
    _public = "arrays problem result solve"

    def arrays(self, *arguments: IndexValues, **named: IndexValues) -> LinearProgramme:
        """Give ``problem()`` as the sparse arrays of a linear programme, in the user's units.

        The arguments are those of ``problem``: ``u0`` for a local stage, and optionally ``lam`` for
        a selection. A problem that is not linear raises `ParameterError`.
        """
        problem = self.problem(*arguments, **named)
        data, loss = getattr(self, "data", None), getattr(self, "loss", None)
        labels = labels_of(data)
        if loss is not None and is_check_loss(loss):
            taus = [f"{tau:g}" for tau in loss.taus]
            labels[RESIDUALS] = self.row_names(*arguments, **named), taus
        return Conversion(problem, "arrays() gives", labels).programme

    def row_names(self, *arguments: IndexValues, **named: IndexValues) -> Array:
        """Name each row of the problem by its first position in the user's table."""
        data = self.data  # type: ignore[attr-defined]
        places, first = np.unique(data.held_at, return_index=True)
        return data.positions[first[places >= 0]]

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
