"""Put empty stand-ins under the names of private classes that release 0.1.0 pickled.

Pickle may ask for one before anything else of cqrkit is loaded, so the package imports this module
at once. No real module may take one of these names again.
"""

import sys
from types import ModuleType
from typing import Any

_GONE = {
    "_encoding": ["Encoder"],
    "_features": ["Features"],
    "_tables": [],
    "_tables.formula": ["Parts"],
    "inference._bands": ["Centre"],
    "inference._covariance": ["Uncertainty"],
    "inference._scores": ["Factors"],
    "solvers._cvxpy": ["Choice", "Effort"],
    "stages._chain": ["Coefficients", "Fitted", "Settings"],
    "stages._curves": ["GridCurves"],
    "stages._extras": ["Extras"],
    "stages._layout": ["Layout"],
    "stages._linear": ["Linear"],
    "stages._path": ["Path"],
    "stages._sweep": ["Sweep"],
    "stages._windows": ["Windows"],
    "tuning": [],
    "tuning._automatic": ["Tuned"],
    "tuning._backfit": ["BackfitCurves"],
    "tuning._bandwidth": ["BandwidthSearch"],
}


class _StandIn:
    """Holds an old object's attributes, or as ``items`` those of an old named tuple."""

    items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "_StandIn":
        made = super().__new__(cls)
        if items:
            made.items = items
        return made


def _add_stand_ins() -> None:
    for name, classes in _GONE.items():
        module = ModuleType(f"cqrkit.{name}", "Stands in for a module of release 0.1.0.")
        vars(module).update({each: type(each, (_StandIn,), {}) for each in classes})
        sys.modules[module.__name__] = module


_add_stand_ins()
