"""Split a formula into its parts, and find the columns that it names."""

import ast
import re
from collections.abc import Container, Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, chain
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from ..errors import ParameterError
from ..support._arguments import quote
from ._messages import alias, readable, reason
from ._sizes import MOST_TERMS, check_columns, too_many_terms
from ._terms import Node, TermError, expand

_SHAPE = (
    "Write 'y ~ linear | varying | index', 'y ~ linear | index' or 'y ~ linear', "
    "with 1 for an empty part and `backticks` around a name that has spaces or is a word of "
    "Python, such as `class`."
)
_NAME = re.compile(  # in backticks or Q(), or with dots; strings are matched to pass over them
    r"""`([^`]+)`|\bQ\(\s*(["'])(.+?)\2\s*\)|"[^"]*"|'[^']*'"""
    r"|(?<![\w.])([^\W\d]\w*(?:\.\w+)+)(?![\w.(])"
)
_NESTED = re.compile(r"(?<![\w.])re\([\w\s:/]+")
_DECLARED = re.compile(r"(?<![\w.])C\((?:data=)?(\w+)[,)]")
_AS_TEXT = re.compile(r"(?<![\w.])(\w+)\.(?:str\b|cat\b|astype\((?:str|'str'|'category')\))")
_BY_CODES = re.compile(r"(?<![\w.])(\w+)\.cat\.")
_AS_DATE = re.compile(r"(?<![\w.])(\w+)\.dt\.")
HELPERS = frozenset(
    {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool"}
)
"""Names that stand in an expression as values, yet need not be columns."""


_EFFECTS = {  # each function's number of columns, and its options
    "s": (1, ("shape", "period", "pieces", "order", "roughness", "name", "extrapolate")),
    "te": (2, ("period", "pieces", "roughness", "name")),
    "re": (1, ("name",)),
}
_FROM_MGCV = {
    "k": "; for mgcv's k=10, write pieces=7",
    "bs": "; for mgcv's bs='re' write re(g), and for bs='cc' give the period",
}
GROUPING = "re"  # the function whose column holds labels


class Call(NamedTuple):
    """An effect's columns and its multiplier, and as it was written its other arguments."""

    columns: list[Term]
    by: Term | None
    options: dict[str, Any]
    function: str = ""
    nested: tuple[str, ...] = ()  # the columns whose labels together name a random effect's groups


class Parts(NamedTuple):
    """The formulaic terms of each part, without intercepts. Odd names are under an alias."""

    response: list[Term]
    linear: list[Term]
    varying: list[Term]
    indexed_by: list[Term]
    smooth: Sequence[Term] = ()  # those that effects read; each is in one of the parts too
    removed: Sequence[str] = ()  # the columns that follow a minus sign
    multipliers: Sequence[Term] = ()  # the effects' ``by``, which need be in no part
    only_read: Sequence[Term] = ()  # the linear terms that are there only for an effect to read
    calls: Sequence[Call] = ()  # those written, and then each effect that was given as an argument
    grouping: Sequence[str] = ()  # the columns that name a random effect's groups
    nested: Sequence[Sequence[str]] = ()  # the columns of each of those that is written a:b

    @property
    def label_columns(self) -> dict[str, Sequence[str]]:
        """The frame's columns behind each grouping."""
        return {name: [name] for name in self.grouping} | {":".join(n): n for n in self.nested}

    @property
    def predictors(self) -> list[Term]:
        """The terms in the order in which they claim a shared column."""
        return [*self.indexed_by, *self.varying, *self.linear]

    @property
    def inputs(self) -> list[Term]:
        """Every term that a prediction needs."""
        return [*self.predictors, *self.multipliers]

    def as_text(self) -> dict[str, list[Any]]:
        """Write what a prediction needs as plain data: each factor is its code and its kind."""
        text: dict[str, list[Any]] = {"grouping": list(self.grouping), "nested": list(self.nested)}
        for role in ("response", "linear", "varying", "indexed_by", "smooth", "multipliers"):
            terms = getattr(self, role)
            text[role] = [[(f.expr, f.eval_method.value) for f in term.factors] for term in terms]
        return text

    @classmethod
    def from_text(cls, text: dict[str, list[Any]]) -> "Parts":
        """Undo `as_text`."""
        parts: dict[str, Any] = {"grouping": text["grouping"], "nested": text.get("nested", ())}
        for role in text.keys() - parts.keys():
            parts[role] = [Term(Factor(c, eval_method=m) for c, m in term) for term in text[role]]
        return cls(**parts)


def lookup(name: str) -> Term:
    """Give the term that is one column of the frame."""
    return Term([Factor(alias(name), eval_method="lookup")])


def parse(
    formula: str,
    columns: Sequence[str] | None = (),
    *,
    penalised: bool = False,
    own: Container[str] = (),
    effects: Sequence[Call] = (),
) -> Parts:
    """Parse and check a formula. A ``.`` stands for the ``columns`` that no other part uses.

    A ``penalised`` model may have more terms. ``own`` names the user's functions, which hide
    those of the effects. If the ``columns`` are not known yet, any name with dots is taken for one.
    """
    if not isinstance(formula, str):
        raise ParameterError(f"A formula is a string; got {type(formula).__name__}. {_SHAPE}")
    try:
        parts = _expand(_trees(_with_aliases(formula, columns)), columns or (), own, effects)
        check_columns(len(parts.linear), len(parts.varying), penalised)
        _check(parts)
    except TermError as error:
        raise ParameterError(
            f"Cannot use the formula {quote(formula)}: {error}. {_SHAPE}"
        ) from None
    return parts


def _with_aliases(formula: str, columns: Sequence[str] | None) -> str:
    """Spell quoted names, and columns such as ``body.mass``, so that Python reads them as names."""
    known = set(columns or ())

    def spelt(match: re.Match[str]) -> str:
        is_column = match[4] in known or (columns is None and match[4])
        name = match[4] if is_column else match[1] or match[3]
        return f" {alias(name)} " if name else match[0]

    # Python cannot read re(a:b), so the colon is spelt as an operator that it can.
    return _NESTED.sub(lambda match: match[0].replace(":", "@"), _NAME.sub(spelt, formula))


@lru_cache(maxsize=1)  # the command parses its formula before and after it opens the file
def _trees(text: str) -> dict[str, Node]:
    """Give the syntax tree of each part that the formula has."""
    if re.search(r"[~+]\s*\(\s*[01]\s*(\+[^|()]*)?\||\+\s*\([^|()]*\|", text):
        raise TermError("write re(g) for (1 | g), and re(g, by=x) for a random slope")
    if "~" not in text:
        raise TermError("it has no '~'")
    if re.search(r"[~|]\s*(\||$)", text):
        raise TermError("a part is blank")
    if max(map(text.count, "+-:*/")) > MOST_TERMS:
        raise too_many_terms()
    try:
        root = DefaultFormulaParser().get_ast(text)
    except Exception as error:
        raise TermError(readable(reason(error))) from None
    if not _is_operator(root, "~") or len(root.args) != 2 or _is_operator(root.args[0], "|"):
        raise TermError("it needs one response before '~'")
    right = [root.args[1]]
    while bars := [place for place, node in enumerate(right) if _is_operator(node, "|")]:
        right[bars[0] : bars[0] + 1] = right[bars[0]].args
        if len(right) > 3:
            raise TermError("it has too many parts")
    roles = ["linear", "varying", "indexed_by"] if len(right) == 3 else ["linear", "indexed_by"]
    return {"response": root.args[0], **dict(zip(roles, right, strict=False))}


def _is_operator(node: Node, symbol: str) -> bool:
    return isinstance(node, ASTNode) and node.operator.symbol == symbol


def _expand(
    trees: dict[str, Node], columns: Sequence[str], own: Container[str], effects: Sequence[Call]
) -> Parts:
    # A first pass leaves "." empty, to learn which columns the formula names outright.
    expansions = {role: expand(tree) for role, tree in trees.items()}
    named: dict[str, list[Term]] = {"varying": [], "indexed_by": []}
    named |= {role: each.terms for role, each in expansions.items()}
    written = _effect_calls(named, [name for name in _EFFECTS if name not in own])
    calls = [*chain(*written.values()), *effects]
    read = list(dict.fromkeys(t for c in calls if c.function != GROUPING for t in c.columns))
    grouping = list(dict.fromkeys(c.columns[0] for c in calls if c.function == GROUPING))
    multipliers = list(dict.fromkeys(call.by for call in calls if call.by is not None))
    terms = dict(named)
    for role in trees:
        if expansions[role].has_dot:
            taken = [
                *named["response"],
                *named["varying"],
                *named["indexed_by"],
                *read,
                *grouping,
                *(lookup(name) for call in calls for name in call.nested),
                *multipliers,
            ]
            used = set(
                map(readable, symbols(taken + (named["linear"] if role != "linear" else [])))
            )
            free = [alias(name) for name in columns if name and name not in used]
            terms[role] = expand(trees[role], free).terms
    for term, ((inner, by, options, function, _), *_) in written.items():
        absorbed = [each for each in inner if each in terms["linear"] and function != GROUPING]
        if absorbed and by is None and "period" not in options:
            raise TermError(
                f"{quote(readable(term))} absorbs {quote(readable(absorbed[0]))}; keep one"
            )
        if function == "s" and inner[0] in terms["indexed_by"] and by is None and not options:
            raise _in_two_parts(inner[0])
    in_curves = [*terms["varying"], *terms["indexed_by"]]
    only_read = [term for term in read if term not in in_curves and term not in terms["linear"]]
    linear = [written[term][0].columns[0] if term in written else term for term in terms["linear"]]
    wanted = {*terms["linear"], *only_read}
    terms["linear"] = [term for term in dict.fromkeys(linear + only_read) if term in wanted]
    removed = [readable(name) for each in expansions.values() for name in each.removed]
    return Parts(
        **terms,
        smooth=read,
        removed=removed,
        multipliers=multipliers,
        only_read=only_read,
        calls=calls,
        grouping=[readable(term) for term in grouping],
        nested=list(dict.fromkeys(call.nested for call in calls if call.nested)),
    )


def _effect_calls(parts: dict[str, list[Term]], functions: list[str]) -> dict[Term, list[Call]]:
    """Read each term that is a call of one of these functions."""
    calls = {}
    for role, terms in parts.items():
        for term in terms:
            for factor in term.factors:
                if (function := factor.expr.partition("(")[0]) in functions and "(" in factor.expr:
                    if role != "linear" or len(term.factors) > 1:
                        raise TermError(
                            f"{function}() stands by itself in the linear part, as in "
                            "'y ~ s(w, by=x)'"
                        )
                    calls[term] = _effect_call(function, ast.parse(factor.expr, mode="eval").body)
    return calls


def _effect_call(function: str, call: ast.expr) -> list[Call]:
    count, names = _EFFECTS[function]
    columns = "one column" if count == 1 else "two columns"
    usage = f"{function}() takes {columns}, and then by name any of by, {', '.join(names)}"
    if not (isinstance(call, ast.Call) and len(call.args) == count):
        raise TermError(usage + "; for a surface, write te(a, b)" * (function == "s"))
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    by = given.pop("by", None)
    if unknown := sorted(given.keys() - set(names)):
        raise TermError(usage + "".join(_FROM_MGCV.get(name, "") for name in unknown))
    try:
        options = {name: ast.literal_eval(value) for name, value in given.items()}
    except ValueError:
        raise TermError(
            f"in {function}(), write options out, as in period=24 or shape='convex'"
        ) from None
    multiplier = by and _term_of(function, by)
    if function != GROUPING or isinstance(call.args[0], ast.Name | ast.Constant):
        return [Call([_term_of(function, a) for a in call.args], multiplier, options, function)]

    # As in R, a/b stands for a and a:b.
    written = ast.unparse(call.args[0]).replace(" ", "")
    if not re.fullmatch(r"\w+([@/]\w+)+", written):
        raise TermError("re() takes a column as it is, or nested ones as in re(a:b) or re(a/b)")
    if "/" in written and "name" in options:
        raise TermError("re(a/b) makes two effects; to name them, write re(a) + re(a:b)")
    steps = accumulate(tuple(map(readable, step.split("@"))) for step in written.split("/"))
    return [
        Call([lookup(":".join(own))], multiplier, options, function, own * (len(own) > 1))
        for own in steps
    ]


def _term_of(function: str, node: ast.expr) -> Term:
    if isinstance(node, ast.Constant):
        raise TermError(f"in {function}(), name a column without quotes, or in `backticks`")
    method = "lookup" if isinstance(node, ast.Name) else "python"
    return Term([Factor(ast.unparse(node), eval_method=method)])


def _check(parts: Parts) -> None:
    for role, terms in (("response", parts.response), ("index", parts.indexed_by)):
        if len(terms) > 1 or any(len(term.factors) > 1 for term in terms):
            raise TermError(f"the {role} must be one column; put arithmetic in I(...)")
    if not parts.response:
        raise TermError("it has no response")
    if parts.varying and not parts.indexed_by:
        raise TermError("varying terms need an index")
    response = readable(parts.response[0])
    for term in parts.response + parts.inputs:
        if any(factor.eval_method.value == "literal" for factor in term.factors):
            raise TermError(f"{quote(readable(term))} holds a constant; put arithmetic in I(...)")
        if term is not parts.response[0] and readable(term) == response:
            raise TermError(f"{quote(response)} is both the response and a predictor")
    if response in chain(*parts.label_columns.values()):
        raise TermError(f"{quote(response)} is both the response and a predictor")
    for factor in factors_of(parts.response + parts.inputs):
        if "^" in factor.expr and not is_lookup(factor):
            _refuse_caret(factor.expr)
    curves = {*parts.indexed_by, *parts.varying}
    twice = [term for term in parts.linear if term in curves]
    for term in twice + [term for term in parts.varying if term in parts.indexed_by]:
        raise _in_two_parts(term)


def _in_two_parts(term: Term) -> ParameterError:
    return ParameterError(
        f"{quote(readable(term))} is in two parts of the formula, and the curves absorb it. Keep "
        "it in one part only."
    )


def _refuse_caret(code: str) -> None:
    """Refuse ``x^2``. In Python ``^`` is "exclusive or", which only conditions can mean."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and (_is_arithmetic(node.left) or _is_arithmetic(node.right)):  # type: ignore[attr-defined]
            raise ParameterError(f"In {quote(readable(code))}, write ** for a power, not ^.")


def _is_arithmetic(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return not isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """List the distinct formulaic factors of the terms."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def is_lookup(factor: Factor) -> bool:
    """Tell a bare column from an expression."""
    return bool(factor.eval_method.value == "lookup")


def symbols(terms: Iterable[Term], *, called: bool = False) -> list[str]:
    """List the names that the terms read, and with ``called`` their functions too."""
    found = []
    for factor in factors_of(terms):
        if is_lookup(factor):
            found.append(factor.expr)
            continue
        nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
        names = sorted((n for n in nodes if isinstance(n, ast.Name)), key=lambda n: n.col_offset)
        functions = set() if called else {n.func for n in nodes if isinstance(n, ast.Call)}
        local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        local |= {n.id for n in names if isinstance(n.ctx, ast.Store)}
        found += [n.id for n in names if n not in functions and n.id not in local]
    return list(dict.fromkeys(found))


def declared_factors(terms: Iterable[Term]) -> list[str]:
    """List the columns that are wrapped in ``C()``."""
    return _matches(_DECLARED, terms)


def has_coding(factor: Factor) -> bool:
    """Tell whether it is a call of ``C()`` that has options, such as a reference level."""
    if not factor.expr.startswith("C("):
        return False
    call = ast.parse(re.sub("`[^`]*`", "_", factor.expr), mode="eval").body
    return isinstance(call, ast.Call) and len(call.args) + len(call.keywords) > 1


def uncoded_symbols(term: Term) -> list[str]:
    """List the names that a term reads, but for those of a coding: ``C(g, Sum)`` reads ``g``."""
    is_coded = len(term.factors) == 1 and has_coding(term.factors[0])
    return (is_coded and declared_factors([term])) or symbols([term])


def used_as_text(terms: Iterable[Term]) -> list[str]:
    """List the columns that an expression treats as labels, as ``code.str[0]`` does."""
    return _matches(_AS_TEXT, terms)


def used_by_codes(terms: Iterable[Term]) -> list[str]:
    """List the columns whose levels an expression numbers, as ``grade.cat.codes`` does."""
    return _matches(_BY_CODES, terms)


def used_as_quantity(parts: Parts) -> set[str]:
    """Give the columns that cannot be factors: the index, and ``t`` in ``s(t)`` or ``t.dt``."""
    factors = factors_of([*parts.indexed_by, *parts.smooth])
    bare = {readable(factor.expr) for factor in factors if is_lookup(factor)}
    return bare.union(_matches(_AS_DATE, parts.inputs))


def used_in_expressions(terms: Iterable[Term]) -> set[str]:
    """Give the names that are read by anything but a bare column or a bare ``C(column)``."""
    factors = (f for f in factors_of(terms) if not (is_lookup(f) or _DECLARED.fullmatch(f.expr)))
    return set(map(readable, symbols(Term([factor]) for factor in factors)))


def _matches(pattern: re.Pattern[str], terms: Iterable[Term]) -> list[str]:
    matches = (pattern.findall(factor.expr) for factor in factors_of(terms))
    return list(dict.fromkeys(readable(name) for names in matches for name in names))


def variables(
    formula: str, columns: Sequence[str] | None, *, penalised: bool = False
) -> tuple[list[str], list[str], set[str]]:
    """List the columns that a formula reads, those that it takes as labels, and its curves' own.

    A ``.`` is expanded over ``columns``.
    """
    parts = parse(formula, columns, penalised=penalised)
    terms = parts.response + parts.linear + parts.varying + parts.indexed_by
    terms += parts.multipliers
    bare = {factor.expr for factor in factors_of(terms) if is_lookup(factor)}
    names = (readable(name) for name in symbols(terms) if name in bare or name not in HELPERS)
    used = list(dict.fromkeys(names))
    groups = [
        name for name in dict.fromkeys(chain(*parts.label_columns.values())) if name not in used
    ]
    along = used_as_quantity(parts) - used_in_expressions(terms)
    return used + groups, declared_factors(terms) + used_as_text(terms) + groups, along
