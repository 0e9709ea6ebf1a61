"""A model's list of effects, and how the estimator's shorthand arguments make it."""

import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

from ..atoms.splines import Spline
from ..data import Data
from ..errors import DataError, ParameterError
from ..support._arguments import as_several, listing, positions
from ..support._columns import Columns
from ..support._stats import Array
from ..support._subclasses import refuse_idle_methods
from ._plain import RegressionSpline
from ._shapes import Shape
from .curve import Curve
from .effect import Effect

_METHODS = ["prepare", "basis", "roughness", "penalty", "constraints"]
_SHAPES = '{"baseline": "increasing", "x": ["convex", (0, None)]}'


class Effects(dict[str, Effect]):
    """The effects that the user sees, by their names. Each knows its columns by theirs.

    ``index_curves`` names those that the user calls the baseline and the varying coefficients.
    They come first, and share one basis. Without an index there are none.
    """

    def __init__(self, effects: Iterable[Effect] = (), index_curves: Sequence[str] = ()) -> None:
        super().__init__((str(effect.name), effect) for effect in effects)
        self.index_curves = tuple(name for name in index_curves if name in self)

    @classmethod
    def of(
        cls,
        data: Data,
        given: Sequence[Effect] = (),
        spline: Spline | None = None,
        shape: Any = None,
    ) -> Self:
        """Add to the given effects a curve for the index and for each varying column.

        ``spline`` fills in the curves' automatic options, and ``shape`` is the user's argument.
        """
        spline = spline or Spline()
        index = data.u_name if data.has_index else None
        own, others = split_by_index(given, index, data.x_names, spline)
        curves = []
        if data.has_index:
            baseline = with_options(own.get(None) or Curve(data.u_name), spline)
            shared = replace(spline, pieces=baseline.spline.pieces, period=baseline.spline.period)
            varying = [own.get(x) or Curve(data.u_name, by=x) for x in data.x_names]
            curves = [baseline, *(with_options(each, shared) for each in varying)]
        others = [
            with_options(each, replace(spline, pieces="auto", period=None)) for each in others
        ]
        named = _with_names([*curves, *others])
        effects = cls(named, [str(each.name) for each in named[: len(curves)]])
        effects._set_shapes(shape, data)
        return effects

    def without(self, names: Container[str]) -> "Effects":
        """The list without some effects."""
        return Effects((self[name] for name in self if name not in names), self.index_curves)

    @property
    def baseline(self) -> str | None:
        """The name of the curve that holds the intercept, if one does."""
        return next(iter(self.index_curves), None)

    @property
    def further(self) -> list[str]:
        """The names of all but the `index_curves`."""
        return list(self)[len(self.index_curves) :]

    @property
    def random(self) -> list[str]:
        """The names of the random effects."""
        return [name for name, effect in self.items() if effect.is_random]

    @property
    def selectable(self) -> dict[str, str]:
        """The curves that a curve penalty acts on, each with its name in ``structure_``.

        They are those that have a multiplier or, if there are none, all.
        """
        curves = [name for name in self if type(self[name]).basis is Curve.basis]
        labels = self.labels
        varying = {name: labels[name] for name in curves if self[name].by is not None}
        return varying or {name: name for name in curves}

    @property
    def labels(self) -> dict[str, str]:
        """What a summary calls each: ``baseline``, a varying column, or its own name."""
        labels = {name: name for name in self}
        labels |= {name: str(self[name].by) for name in self.index_curves[1:]}
        if self.baseline is not None:
            taken = [*labels.values(), *columns_read([self[name] for name in self.further])]
            is_taken = taken.count("baseline") > (self.baseline == "baseline")
            labels[self.baseline] = "(baseline)" if is_taken else "baseline"
        return labels

    @property
    def short_labels(self) -> dict[str, str]:
        """The labels, but with a further curve of one column under that column's name."""
        labels = self.labels
        for name in self.further:
            column = str(self[name].columns[0])
            if name == f"s({column})" and column not in labels.values():
                labels[name] = column
        return labels

    def find(self, given: object) -> str | None:
        """The name of the effect that the user means by a name or a label, if there is one."""
        spellings: list[Mapping[str, object]] = [
            {name: name for name in self},
            self.labels,
            self.short_labels,
            {name: _default_name(effect, with_period=True) for name, effect in self.items()},
            {name: self[name].columns[0] for name in self.index_curves[:1]},
        ]
        found = (name for each in spellings for name in each if same_name(each[name], given))
        return next(found, None)

    def find_smooth_term(self, given: str) -> str:
        """Do as `find` for a further effect of one column, and refuse anything else."""
        name = self.find(given)
        if name is None or name not in self.further or len(self[name].columns) > 1:
            known = listing(self.short_labels[each] for each in self.further) or "none"
            raise ParameterError(f"{given!r} is not a smooth term; this model has {known}.")
        return name

    def shape(self, name: str) -> Shape:
        """What is asked of one whole curve."""
        return curve.checked_shape() if isinstance(curve := self[name], Curve) else Shape()

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shapes that ask for anything, by their curves' short labels."""
        labels = self.short_labels
        return {labels[name]: shape for name in self if (shape := self.shape(name)) != Shape()}

    @property
    def uses_cvxpy(self) -> bool:
        """Whether an effect has a penalty or constraints that are written in cvxpy."""
        methods = "penalty", "constraints"
        return any(each.defines_method(m) for each in self.values() for m in methods)

    @property
    def period(self) -> float | None:
        """The period of the index, if it has one."""
        return next(iter(self[self.baseline].periods.values())) if self.baseline else None

    def read_index(self, data: Data, u: Any) -> Array:
        """Read new index values. They stay outside the fitted range if a curve continues there."""
        held = [self[name].beyond is not None for name in self.index_curves]
        return data.read_index(u, self.period, warns=any(held or [True]), clips=all(held))

    def periods(self, column: str) -> list[float | None]:
        """The distinct periods of the effects that read a column. None stands for no period."""
        found = {each.periods[column] for each in self.values() if column in each.periods}
        return sorted(found, key=lambda period: period or 0)

    def check_new_values(self, data: Data, columns: Columns) -> Array:
        """Refuse dates for numbers, and warn of values outside the fitted range of a column."""
        for name, values, is_date in zip(
            columns.names, columns.values.T, columns.dates, strict=True
        ):
            if is_date and not data.is_date(name):
                raise DataError(f"{name!r} was fitted on numbers; got dates.")
            further = (self[each] for each in self.further)
            bounded = [each for each in further if each.periods.get(name, 0) is None]
            if outcome := max((each.beyond or "" for each in bounded), default=""):
                data.warn_if_beyond(name, values, outcome)
        return columns.values

    def as_regression_splines(
        self, size: int, quantiles: Callable[[Array, Array], Array]
    ) -> "Effects":
        """Put about this many B-splines in each curve's place, for a fit without penalties."""

        def smaller(effect: Effect) -> Effect:
            if not isinstance(effect, Curve):
                return effect
            if effect.spline.period is None:
                return RegressionSpline(effect, size, quantiles)
            return changed(effect, spline=replace(effect.spline, pieces=max(size, 4)))

        return Effects(map(smaller, self.values()), self.index_curves)

    def _set_shapes(self, argument: Any, data: Data) -> None:
        if argument is None:
            return
        if isinstance(argument, str):
            argument = {next(iter(self)): argument}
        if not isinstance(argument, Mapping):
            raise ParameterError(f"shape must be a dictionary such as {_SHAPES}; got {argument!r}.")
        labels = self.short_labels
        for key, shape in argument.items():
            name = self.find(key)
            if name is None or not isinstance(curve := self[name], Curve):
                is_linear = key in data.z_names
                remedy = (
                    "use beta_constraints for a linear column" if is_linear else "check its name"
                )
                raise ParameterError(
                    f"shape names {key!r}, which is not a curve; {remedy}. The curves are "
                    f"{listing(labels[each] for each in self if isinstance(self[each], Curve))}."
                )
            if curve.shape is not None:
                raise ParameterError(f"{key!r} is given a shape twice; keep one of the two.")
            self[name] = curve = changed(curve, shape=shape)
            curve.checked_shape(labels[name])

    def __reduce__(self) -> tuple[Any, ...]:
        return Effects, (list(self.values()), self.index_curves)


def read_effects(argument: Any, columns: Sequence[str]) -> tuple[list[Effect], list[str]]:
    """Check the argument ``effects``. Returns them, and the columns that it lists as linear."""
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
    """Part the curves that share the baseline's basis, by their multipliers, from the others.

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
    """Fill in a curve's automatic options from the spline's."""
    if not isinstance(effect, Curve):
        return effect
    given = {
        key: value for key, value in vars(effect.spline).items() if value not in ("auto", None)
    }
    return changed(effect, spline=replace(spline, **given))


def changed(effect: Any, **attributes: Any) -> Any:
    """Copy an effect, with other attributes."""
    twin = copy(effect)
    vars(twin).update(attributes)
    return twin


def renamed(effect: Effect, old: str, new: str) -> Effect:
    """Copy an effect, so that it knows one column by another name."""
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
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ParameterError(
                f"The model has {name!r} twice; drop one, or give it another name=."
            )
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
