"""A model's list of effects, and how the estimator's shorthand arguments make it."""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

from ..atoms.splines import Spline
from ..data import Data
from ..errors import ParameterError
from ..support._arguments import as_several, listing, positions
from ..support._stats import Array
from ..support._subclasses import refuse_idle_methods
from ._plain import Constant, RegressionSpline
from ._shapes import Shape
from .curve import Curve
from .effect import Effect

_METHODS = ["prepare", "basis", "roughness", "penalty", "constraints"]
_SHAPES = '{"baseline": "increasing", "x": ["convex", (0, None)]}'


@dataclass(frozen=True)
class Effects:
    """The effects of a model, each with its name and with its columns given by theirs.

    Attributes
    ----------
    of_index : tuple of Effect
        The baseline, and then a curve for each varying column. They share one basis. Without an
        index there is only a `Constant`.
    further : tuple of Effect
        Those that read the data's further columns.
    """

    of_index: tuple[Effect, ...]
    further: tuple[Effect, ...] = ()

    @classmethod
    def of(
        cls,
        data: Data,
        given: Sequence[Effect] = (),
        spline: Spline | None = None,
        shape: Any = None,
    ) -> Self:
        """Give every effect of the data: the given ones, and a curve for each role that they leave.

        ``spline`` fills in the curves' automatic options, and ``shape`` is the user's argument.
        """
        spline = spline or Spline()
        index = data.u_name if data.has_index else None
        own, further = split_by_index(given, index, data.x_names, spline)
        of_index: list[Effect] = [Constant()]
        if data.has_index:
            baseline = with_options(own.get(None) or Curve(data.u_name), spline)
            shared = replace(spline, pieces=baseline.spline.pieces, period=baseline.spline.period)
            curves = [own.get(x) or Curve(data.u_name, by=x) for x in data.x_names]
            of_index = [baseline, *(with_options(each, shared) for each in curves)]
        others = replace(spline, pieces="auto", period=None)
        further = [with_options(each, others) for each in further]
        named = _with_names([*of_index, *further])
        effects = cls(tuple(named[: len(of_index)]), tuple(named[len(of_index) :]))
        return effects._with_shapes(shape, data)

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.of_index + self.further)

    def __len__(self) -> int:
        return len(self.of_index) + len(self.further)

    def __getitem__(self, place: int) -> Effect:
        return (self.of_index + self.further)[place]

    def mapped(self, change: Callable[[Effect], Effect]) -> "Effects":
        """Give the list with each effect changed."""
        return Effects(tuple(map(change, self.of_index)), tuple(map(change, self.further)))

    @property
    def has_index(self) -> bool:
        """Whether the baseline is a curve."""
        return not isinstance(self.of_index[0], Constant)

    @property
    def places(self) -> range:
        """The places of those that the user sees, which a mere intercept is not."""
        return range(not self.has_index, len(self))

    @property
    def names(self) -> list[str]:
        """Each one's name, such as ``s(age, by=dose)``."""
        return [str(effect.name) for effect in self]

    @property
    def labels(self) -> list[str]:
        """The names in a summary: ``baseline``, the varying columns, and the others' own names."""
        varying = [str(curve.by) for curve in self.of_index[1:]]
        further = self.names[len(self.of_index) :]
        is_taken = "baseline" in varying + further + columns_read(self.further)
        baseline = "(baseline)" if is_taken else "baseline"
        return [baseline, *varying, *further]

    @property
    def keys(self) -> list[str]:
        """The labels, but with a further curve of one column under that column's name."""
        keys = self.labels
        for place, effect in enumerate(self.further, len(self.of_index)):
            column = str(effect.columns[0])
            if effect.name == f"s({column})" and column not in keys:
                keys[place] = column
        return keys

    def find(self, name: object) -> int | None:
        """Give the place of the effect that has this name, label or key, if there is one."""
        spellings: list[Sequence[object]] = [self.names, self.labels, self.keys]
        spellings.append([_default_name(effect, with_period=True) for effect in self])
        spellings.append([*self.of_index[0].columns, *[None] * len(self)])
        for names in spellings:
            for place in self.places:
                if same_name(names[place], name):
                    return place
        return None

    def on_varying(self, names: Sequence[str]) -> "Effects":
        """Give the list for data that have only these varying columns."""
        kept = (curve for curve in self.of_index if curve.by is None or curve.by in names)
        return Effects(tuple(kept), self.further)

    @property
    def shapes(self) -> list[Shape]:
        """What is asked of each whole curve."""
        return [each.checked_shape() if isinstance(each, Curve) else Shape() for each in self]

    @property
    def named_shapes(self) -> dict[str, Shape]:
        """The shapes that ask for anything, by their curves' keys."""
        pairs = zip(self.keys, self.shapes, strict=True)
        return {key: shape for key, shape in pairs if shape != Shape()}

    def refuse_random(self, what: str, reason: str) -> None:
        """Refuse something that cannot serve a model with random effects. Give the remedy too."""
        if self.random:
            raise ParameterError(f"{what} does not serve a model with {self.random[0]!r}: {reason}")

    @property
    def random(self) -> list[str]:
        """The names of the random effects."""
        return [str(effect.name) for effect in self.further if effect.is_random]

    @property
    def uses_cvxpy(self) -> bool:
        """Whether an effect has a penalty or constraints that are written in cvxpy."""
        return any(each.defines_method(m) for each in self for m in ("penalty", "constraints"))

    def as_regression_splines(
        self, size: int, quantiles: Callable[[Array, Array], Array]
    ) -> "Effects":
        """Put about this many B-splines in each curve's place, for a fit without penalties."""

        def smaller(effect: Effect) -> Effect:
            if not isinstance(effect, Curve):
                return effect
            if effect.spline.period is None or effect in self.of_index:
                return RegressionSpline(effect, size, quantiles)
            return changed(effect, spline=replace(effect.spline, pieces=max(size, 4)))

        return self.mapped(smaller)

    def _with_shapes(self, argument: Any, data: Data) -> Self:
        if argument is None:
            return self
        if isinstance(argument, str):
            argument = {self.names[self.places[0]]: argument}
        if not isinstance(argument, Mapping):
            raise ParameterError(f"shape must be a dictionary such as {_SHAPES}; got {argument!r}.")
        effects = list(self)
        for key, shape in argument.items():
            place = self.find(key)
            if place is None or not isinstance(curve := effects[place], Curve):
                is_linear = key in data.z_names
                remedy = (
                    "use beta_constraints for a linear column" if is_linear else "check its name"
                )
                raise ParameterError(
                    f"shape names {key!r}, which is not a curve; {remedy}. The curves are "
                    f"{listing(self.keys[j] for j in self.places if isinstance(self[j], Curve))}."
                )
            if curve.shape is not None:
                raise ParameterError(f"{key!r} is given a shape twice; keep one of the two.")
            effects[place] = curve = changed(curve, shape=shape)
            curve.checked_shape(self.keys[place])
        count = len(self.of_index)
        return replace(self, of_index=tuple(effects[:count]), further=tuple(effects[count:]))


def read_effects(argument: Any, columns: Sequence[str]) -> tuple[list[Effect], list[str]]:
    """Check the argument ``effects``. Give them, and the columns that it lists as linear."""
    effects, linear = [], []
    for item in [] if argument is None else as_several(argument):
        if isinstance(item, str):
            linear.append(columns[positions("effects", item, columns)[0]])
            continue
        if not isinstance(item, Effect):
            raise ParameterError(f'effects must be a list such as [Curve("age")]; got {item!r}.')
        label = type(item).__name__
        if not item.columns:
            raise ParameterError(
                f'{label} has no column; make it as in {label}("age"), and let its __init__ call '
                "super().__init__(column)."
            )
        refuse_idle_methods(item, _METHODS)
        by = [] if item.by is None else [item.by]
        names = [columns[j] for j in positions(label, [*item.columns, *by], columns)]
        effects.append(
            changed(item, columns=tuple(names[: len(item.columns)]), by=names[-1] if by else None)
        )
    return effects, linear


def columns_read(effects: Sequence[Effect]) -> list[str]:
    """List the columns that some effects read, their multipliers included."""
    names = (name for effect in effects for name in (*effect.columns, effect.by))
    return list(dict.fromkeys(str(name) for name in names if name is not None))


def is_plain_curve(effect: Effect) -> bool:
    """Whether it is a `Curve` itself, without a multiplier. Such a one can be a baseline."""
    return type(effect) is Curve and effect.by is None


def split_by_index(
    effects: Sequence[Effect], index: str | None, varying: Container[str], spline: Spline
) -> tuple[dict[Any, Curve], list[Effect]]:
    """Give the curves that share the baseline's basis, by their multipliers, and the others.

    The baseline is the first plain curve of the index that has the period of ``spline``, or like
    it none. The columns that are ``varying`` may multiply a curve of the same pieces and period.
    """
    own: dict[Any, Curve] = {}
    curves = [each for each in effects if type(each) is Curve and each.columns == (index,)]
    for curve in sorted(curves, key=lambda each: each.by is not None):
        if curve.by is None:
            is_shared = curve.spline.cycle == spline.cycle
        else:
            pieces = with_options(own.get(None, Curve(0)), spline).spline.pieces
            wanted = with_options(curve, spline).spline
            is_shared = (wanted.cycle, wanted.pieces) == (spline.cycle, pieces)
            is_shared &= curve.by in varying
        if is_shared:
            own.setdefault(curve.by, curve)
    return own, [each for each in effects if each not in own.values()]


def with_options(effect: Any, spline: Spline) -> Any:
    """Give a curve the spline's options, wherever its own are automatic."""
    if not isinstance(effect, Curve):
        return effect
    given = {
        key: value for key, value in vars(effect.spline).items() if value not in ("auto", None)
    }
    return changed(effect, spline=replace(spline, **given))


def changed(effect: Any, **attributes: Any) -> Any:
    """Give a copy of an effect with other attributes."""
    twin = copy(effect)
    vars(twin).update(attributes)
    return twin


def renamed(effect: Effect, old: str, new: str) -> Effect:
    """Give a copy of an effect that knows one column by another name."""
    *columns, by = (new if name == old else name for name in (*effect.columns, effect.by))
    return changed(effect, columns=tuple(columns), by=by)


def _with_names(effects: list[Effect]) -> list[Effect]:
    """Name each effect. A period is part of a name only where it tells two curves apart."""
    short = [effect.name or _default_name(effect, with_period=False) for effect in effects]
    counts = Counter(short)
    names = [
        name if counts[name] == 1 else effect.name or _default_name(effect, with_period=True)
        for effect, name in zip(effects, short, strict=True)
    ]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ParameterError(f"The model has {name!r} twice; drop one, or give it another name=.")
    return [changed(effect, name=name) for effect, name in zip(effects, names, strict=True)]


def _default_name(effect: Effect, with_period: bool) -> str:
    arguments = [*map(str, effect.columns), *[f"by={effect.by}"] * (effect.by is not None)]
    if with_period and isinstance(effect, Curve) and effect.spline.cycle is not None:
        arguments.append(f"period={effect.spline.cycle:g}")
    return f"{effect.formula_name()}({', '.join(arguments)})"


def same_name(name: object, given: object) -> bool:
    """Whether what the user gave is an effect's name, however it is spaced."""
    return isinstance(given, str) and _spelling(given) == _spelling(name)


def _spelling(name: object) -> object:
    """Take out of a call what does not tell two names apart."""
    return re.sub(r"[ `]", "", name) if isinstance(name, str) and "(" in name else name
