"""Values to try for a parameter of a penalty."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import ParameterError
from ..support._arguments import is_several

__all__ = ["Tune"]


class Tune:
    """Stands for a parameter of a penalty, and lists the values to try.

    Each value gets a path of its own from the same first estimate, and the rule that chooses λ
    chooses among all those paths. Several `Tune` are tried in every combination. The model's
    ``penalty_`` holds the choice.

    It may be a parameter of any penalty's class, the factor that scales a penalty, or the default
    of a further argument of a `Penalty`'s function. The options ``exempt``, ``groups``, ``on``,
    ``initial`` and ``criterion`` cannot be tuned.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example2(n=100)
    >>> model = ck.VaryingCoefficientRegressor(penalty=ck.SCAD(a=ck.Tune([2.5, 3.7, 6])))
    >>> model.fit(X, y).penalty_.a in (2.5, 3.7, 6)
    True
    """

    def __init__(self, values: Iterable[Any]) -> None:
        listed = values.tolist() if isinstance(values, np.ndarray) and values.ndim == 1 else values
        self.values = tuple(listed) if is_several(values) else ()
        if not self.values:
            raise ParameterError(
                f"Tune needs the values to try, as in Tune([2, 4]); got {values!r}."
            )

    def __repr__(self) -> str:
        return f"Tune({list(self.values)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tune) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))
