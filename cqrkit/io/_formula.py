"""Split a formula into its parts, and find the columns that it names."""

import ast
import keyword
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.transforms import TRANSFORMS

from ..errors import ParameterError
from ..support._arguments import quote
from ._messages import backticked, reason

_SHAPE = (
    "Write 'y ~ linear | varying | index', 'y ~ linear | index' or 'y ~ linear', "
    "with 1 for an empty part and `backticks` around names with spaces."
)
_QUOTED = re.compile(r"""`([^`]+)`|\bQ\(\s*(["'])(.+?)\2\s*\)|"[^"]*"|'[^']*'""")
_ALIAS = re.compile(r"_cqrkit_([0-9a-f]+)_")
# To formulaic, x**2 is x crossed with itself, which is x.
_BARE_POWER = re.compile(r"([\w.]+)\s*(?:\^|\*\*)\s*(\d+)")
HELPERS = frozenset(
    {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool"}
)
"""Names that stand in an expression as values, yet need not be columns."""


class Parts(NamedTuple):
    """The formulaic terms of each part, without intercepts. Odd names are under an alias."""

    response: list[Any]
    linear: list[Any]
    varying: list[Any]
    indexed_by: list[Any]

    @property
    def predictors(self) -> list[Any]:
        """The terms in the order in which they claim a shared column."""
        return [*self.indexed_by, *self.varying, *self.linear]


def alias(name: str) -> str:
    """Give any column name a spelling that is safe both in a formula and in Python."""
    taken = keyword.iskeyword(name) or name in TRANSFORMS
    if name.isascii() and name.isidentifier() and not taken:
        return name
    return f"_cqrkit_{name.encode(errors='surrogatepass').hex()}_"


def readable(text: object) -> str:
    """Put the column names back in place of their aliases."""
    return _ALIAS.sub(lambda m: bytes.fromhex(m[1]).decode(errors="surrogatepass"), str(text))


def parse(formula: str, columns: Sequence[str] = ()) -> Parts:
    """Parse and check a formula. A ``.`` stands for the ``columns`` that no other part uses."""
    if not isinstance(formula, str):
        raise ParameterError(f"A formula is a string; got {type(formula).__name__}. {_SHAPE}")
    parts = _split(formula, [])
    used = set(map(readable, symbols(parts.response + parts.varying + parts.indexed_by)))
    parts = _split(formula, [alias(name) for name in columns if name and name not in used])
    for role, terms in (("response", parts.response), ("index", parts.indexed_by)):
        if len(terms) > 1 or any(len(term.factors) > 1 for term in terms):
            raise _bad(formula, f"the {role} must be one column; put arithmetic in I(...)")
    if not parts.response:
        raise _bad(formula, "it has no response")
    if parts.varying and not parts.indexed_by:
        raise _bad(formula, "varying terms need an index")
    for term in parts.predictors:
        name = quote(readable(term))
        if any(factor.eval_method.value == "literal" for factor in term.factors):
            raise _bad(formula, f"{name} holds a constant; put arithmetic in I(...)")
        if readable(term) == readable(parts.response[0]):
            raise _bad(formula, f"{name} is both the response and a predictor")
    for term in parts.varying + parts.linear:
        if term in parts.indexed_by or (term in parts.varying and term in parts.linear):
            raise ParameterError(
                f"{quote(readable(term))} is in two parts of the formula, and the curves absorb "
                "it. Keep it in one part only."
            )
    return parts


def _bad(formula: str, cause: str) -> ParameterError:
    return ParameterError(f"Cannot use the formula {quote(formula)}: {cause}. {_SHAPE}")


def _without_brackets(text: str) -> str:
    while (shorter := re.sub(r"\([^(){}]*\)|\{[^(){}]*\}", "[]", text)) != text:
        text = shorter
    return text


def _split(formula: str, others: list[str]) -> Parts:
    text = _QUOTED.sub(lambda m: f" {alias(m[1] or m[3])} " if m[1] or m[3] else m[0], formula)
    if "~" not in text:
        raise _bad(formula, "it has no '~'")
    if re.search(r"[~|]\s*(\||$)", text):
        raise _bad(formula, "a part is blank")
    if power := _BARE_POWER.search(_without_brackets(text)):
        name = backticked(readable(power[1]))
        raise _bad(formula, f"a power needs I(), as in I({name}**{power[2]})")
    try:
        parsed = Formula(text, _context={"__formulaic_variables_available__": others})
    except Exception as error:
        raise _bad(formula, readable(reason(error))) from None
    if not isinstance(getattr(parsed, "lhs", None), SimpleFormula):
        raise _bad(formula, "it needs one response before '~'")
    right = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    if len(right) > 3 or not all(isinstance(part, SimpleFormula) for part in right):
        raise _bad(formula, "it has too many parts")
    response, linear, *rest = ([t for t in part if t.degree] for part in (parsed.lhs, *right))
    return Parts(response, linear, rest[0] if len(rest) == 2 else [], rest[-1] if rest else [])


def factors_of(terms: Iterable[Any]) -> list[Any]:
    """List the distinct formulaic factors of the terms."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def is_lookup(factor: Any) -> bool:
    """Tell a bare column from an expression."""
    return bool(factor.eval_method.value == "lookup")


def symbols(terms: Iterable[Any], *, called: bool = False) -> list[str]:
    """List the names that the terms read, and with ``called`` their functions too."""
    found = []
    for factor in factors_of(terms):
        if is_lookup(factor):
            found.append(factor.expr)
            continue
        nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
        names = sorted((n for n in nodes if isinstance(n, ast.Name)), key=lambda n: n.col_offset)
        functions = [] if called else [n.func for n in nodes if isinstance(n, ast.Call)]
        local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        local |= {n.id for n in names if isinstance(n.ctx, ast.Store)}
        found += [n.id for n in names if n not in functions and n.id not in local]
    return list(dict.fromkeys(found))


def declared_factors(terms: Iterable[Any]) -> list[str]:
    """List the columns that are wrapped in ``C()``."""
    matches = (re.findall(r"(?<![\w.])C\((\w+)[,)]", f.expr) for f in factors_of(terms))
    return list(dict.fromkeys(readable(name) for names in matches for name in names))


def variables(formula: str, columns: Sequence[str] = ()) -> tuple[list[str], list[str]]:
    """Return the columns that a formula reads, and those of them wrapped in ``C()``.

    A ``.`` is expanded over ``columns``.
    """
    terms = [term for part in parse(formula, columns) for term in part]
    bare = {factor.expr for factor in factors_of(terms) if is_lookup(factor)}
    names = (readable(name) for name in symbols(terms) if name in bare or name not in HELPERS)
    return list(dict.fromkeys(names)), declared_factors(terms)
