"""Multiply out the terms of a formula, and stop as soon as there are too many.

formulaic gives the syntax tree. Its own expansion has no limit, takes ``30**5`` steps for
``(x0 + … + x29)**5``, and takes time quadratic in the length of a sum.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TypeAlias

from formulaic.parser.types import ASTNode, Factor, Term, Token

from ._messages import backticked
from ._names import readable

Node: TypeAlias = ASTNode | Token
_Sum = dict[frozenset[str], tuple[str, ...]]  # each term's factors, as a set and in their order

_MOST_FACTORS = 100
_MOST_PRODUCTS = 500_000


class TermError(Exception):
    """The operators make no sense here. The message is the cause."""


class TooManyTerms(Exception):
    """The expansion passed its limit. The argument, if any, is the number of terms."""


class Expansion:
    """Expands one part of a formula.

    Parameters
    ----------
    dot : sequence of str
        The names that ``.`` stands for.
    most : int
        The most terms that the part, or any product in it, may have.

    Attributes
    ----------
    has_dot : bool
        Whether a ``.`` was met.
    removed : list of str
        The bare names that followed a minus sign.
    """

    def __init__(self, dot: Sequence[str], most: int) -> None:
        self._dot = dot
        self._most = most
        self._factors: dict[str, Factor] = {}
        self._products = 0
        self.has_dot = False
        self.removed: list[str] = []

    def terms(self, root: Node) -> list[Term]:
        """Give the terms, main effects first, and without the intercept."""
        nodes = [root]
        for node in nodes:  # a list, since a long sum is too deep for recursion
            nodes.extend(getattr(node, "args", ()))
        sums: dict[int, _Sum] = {}
        for node in reversed(nodes):
            if isinstance(node, ASTNode):
                sums[id(node)] = self._apply(node, [self._of(each, sums) for each in node.args])
        expanded = sorted(self._of(root, sums).values(), key=len)
        if len(expanded) > self._most:
            raise TooManyTerms(sum(names != ("1",) for names in expanded))
        return [Term(map(self._factor, names)) for names in expanded if names != ("1",)]

    def _of(self, node: Node, sums: dict[int, _Sum]) -> _Sum:
        if isinstance(node, ASTNode):
            return sums.pop(id(node))
        factor = node.to_factor()
        self._factors[factor.expr] = factor
        return _sum_of([[factor.expr]])

    def _factor(self, name: str) -> Factor:
        return self._factors.get(name) or Factor(name, eval_method="lookup")

    def _apply(self, node: ASTNode, operands: list[_Sum]) -> _Sum:
        symbol = node.operator.symbol
        if symbol == ".":
            self.has_dot = True
            if len(self._dot) > self._most:
                raise TooManyTerms(len(self._dot))
            return {frozenset([name]): (name,) for name in self._dot}
        if symbol in "~|":
            raise TermError(f"'{symbol}' is out of place")
        if len(operands) == 1:
            return operands[0] if symbol == "+" else {}
        left, right = operands
        if symbol == "+":
            return _add(left, right)
        if symbol == "-":
            for key, (name, *others) in right.items():
                left.pop(key, None)
                if not others and self._factor(name).eval_method.value == "lookup":
                    self.removed.append(name)
            return left
        if symbol in ("**", "^"):
            return self._power(node, left, right)
        if symbol in (":", "*"):
            if left == right:
                _refuse_power_of_one_term(node, left, "2")
            product = self._product(left, right)
            return product if symbol == ":" else _add(_add(left, right), product)
        outer, inner = (left, right) if symbol == "/" else (right, left)
        return _add(outer, self._product(_sum_of([chain(*outer.values())]), inner))

    def _power(self, node: ASTNode, base: _Sum, exponent: _Sum) -> _Sum:
        times = " + ".join(chain(*exponent.values()))
        _refuse_power_of_one_term(node, base, times)
        if not times.isdecimal() or int(times) == 0:
            raise TermError("a sum's power must be a positive whole number")
        power = base
        for _ in range(min(int(times), len(base)) - 1):
            power = self._product(power, base)
        return power

    def _product(self, left: _Sum, right: _Sum) -> _Sum:
        if max(map(len, left), default=0) + max(map(len, right), default=0) > _MOST_FACTORS:
            raise TermError(f"a term has more than {_MOST_FACTORS} factors")
        self._products += len(left) * len(right)
        if self._products > _MOST_PRODUCTS:
            raise TooManyTerms
        product: _Sum = {}
        for first_key, first in left.items():
            for second_key, second in right.items():
                if (key := first_key | second_key) not in product:
                    product[key] = tuple(dict.fromkeys(first + second))
            if len(product) > self._most:
                raise TooManyTerms
        return product


def _sum_of(terms: Iterable[Iterable[str]]) -> _Sum:
    distinct = (tuple(dict.fromkeys(names)) for names in terms)
    return {frozenset(names): names for names in distinct if names}


def _add(left: _Sum, right: _Sum) -> _Sum:
    """Add to the left sum in place, so that a long sum takes linear time."""
    for key, names in right.items():
        left.setdefault(key, names)
    return left


def _refuse_power_of_one_term(node: ASTNode, base: _Sum, exponent: str) -> None:
    """A term crossed with itself is that term, which nobody means by ``x**2`` or ``x * x``."""
    if isinstance(node.args[0], Token):
        (name,) = chain(*base.values())
        shown = (
            readable(name) if node.args[0].kind.value == "python" else backticked(readable(name))
        )
        raise TermError(f"a power needs I(), as in I({shown}**{readable(exponent)})")
