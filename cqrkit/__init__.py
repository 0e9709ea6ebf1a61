"""Robust semiparametric regression by composite quantiles, as composable cvxpy problems."""

from importlib import import_module
from importlib.util import find_spec

import lazy_loader

from .support import _stand_ins, _startup  # noqa: F401  # each acts as it is imported

__version__ = "0.4.0"

_load, _, _names = lazy_loader.attach_stub(__name__, __file__)  # from __init__.pyi
__all__ = sorted(set(_names) - {"datasets", "plots", "studies"})


def __getattr__(name: str) -> object:
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        import_module(f"{__name__}.formula")  # so that a subpackage has its modules too
        return import_module(f"{__name__}.{name}")
    return _load(name)


def __dir__() -> list[str]:
    return [*_names, "__version__"]
