"""Multiply out the terms of a formula, and stop as soon as there are too many.

formulaic gives the syntax tree and the product of two terms. Its own expansion takes ``30**5``
steps for ``(x0 + … + x29)**5``, and time quadratic in the length of a sum, which a penalised model
of 10,000 columns cannot afford.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from formulaic.parser.types import ASTNode, Factor, Term, Token

from ._messages import backticked, readable
from ._sizes import MOST_TERMS, too_many_terms

Node: TypeAlias = ASTNode | Token
_Sum = dict[Term, None]  # an ordered set

_MOST_FACTORS = 100
_MOST_PRODUCTS = 200_000


class TermError(Exception):
    """The operators make no sense here. The message is the cause."""


class Expansion(NamedTuple):
    """One part of a formula, multiplied out."""

    terms: list[Term]  # main effects first, and without the intercept
    has_dot: bool
    removed: list[str]  # the bare names that followed a minus sign


def expand(root: Node, dot: Sequence[str] = ()) -> Expansion:
    """Expand one part, in which ``.`` stands for some columns."""
    if len(dot) > MOST_TERMS:
        raise too_many_terms(len(dot))
    nodes = [root]
    for node in nodes:  # a list, since a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    sums: dict[int, _Sum] = {}
    has_dot, removed = False, list[str]()

    def value(node: Node) -> _Sum:
        return {Term([node.to_factor()]): None} if isinstance(node, Token) else sums.pop(id(node))

    for node in (each for each in reversed(nodes) if isinstance(each, ASTNode)):
        symbol, operands = node.operator.symbol, list(map(value, node.args))
        if symbol == ".":
            has_dot = True
            sums[id(node)] = {Term([Factor(name, eval_method="lookup")]): None for name in dot}
            continue
        left, right = operands if len(operands) == 2 else ({}, *operands)
        if symbol == "-":
            bare = (term.factors[0] for term in right if len(term.factors) == 1)
            removed += [each.expr for each in bare if each.eval_method.value == "lookup"]
        sums[id(node)] = _combined(node, left, right)
    terms = sorted((term for term in value(root) if term != "1"), key=lambda t: len(t.factors))
    if len(terms) > MOST_TERMS:
        raise too_many_terms(len(terms))
    return Expansion(terms, has_dot, removed)


def _combined(node: ASTNode, left: _Sum, right: _Sum) -> _Sum:
    symbol = node.operator.symbol
    if symbol in "~|":
        raise TermError(f"'{symbol}' is out of place")
    if symbol == "+":
        left.update(right)  # in place, so that a long sum takes linear time
        return left
    if symbol == "-":
        for term in right:
            left.pop(term, None)
        return left
    is_power = symbol in ("**", "^")
    times = " + ".join(map(str, right)) if is_power else "2"
    if (is_power or (symbol in ":*" and left == right)) and isinstance(node.args[0], Token):
        name = readable(*left)  # a term crossed with itself is that term, which nobody means
        shown = name if node.args[0].kind.value == "python" else backticked(name)
        raise TermError(f"a power needs I(), as in I({shown}**{readable(times)})")
    if is_power:
        if not times.isdecimal() or int(times) == 0:
            raise TermError("a sum's power must be a positive whole number")
        power = left
        for _ in range(min(int(times), len(left)) - 1):
            power = _product(power, left)
        return power
    if symbol in ":*":
        return _product(left, right) if symbol == ":" else left | right | _product(left, right)
    outer, inner = (left, right) if symbol == "/" else (right, left)
    whole = Term(factor for term in outer for factor in term.factors)
    return outer | _product({whole: None} if outer else {}, inner)


def _product(left: _Sum, right: _Sum) -> _Sum:
    widest = (max((len(term.factors) for term in each), default=0) for each in (left, right))
    if sum(widest) > _MOST_FACTORS:
        raise TermError(f"a term has more than {_MOST_FACTORS} factors")
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise too_many_terms()
    product: _Sum = {}
    for first in left:
        product |= {first * second: None for second in right}
        if len(product) > MOST_TERMS:
            raise too_many_terms()
    return product
