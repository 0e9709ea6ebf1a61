"""The order of the stages for each smoother. A new smoother's chain is listed here."""

from typing import Any

from ...data import Data
from ...smoothers._smoother import Smoother
from ...support._arguments import one_of
from .._settings import Settings
from ._chain import Chain, SmootherChain
from ._kernel import KernelChain
from ._linear import LinearChain
from ._spline import SplineChain

CHAINS: dict[str, SmootherChain] = {chain.name: chain for chain in (KernelChain(), SplineChain())}


def chain_of(settings: Settings) -> Chain:
    """Give the chain for the settings' smoother."""
    return LinearChain() if settings.smoother is None else CHAINS[name_of(settings.smoother)]


def name_of(smoother: Smoother) -> str:
    """Give the name of a smoother's chain."""
    return next(name for name, chain in CHAINS.items() if type(smoother) is chain.smoother_class)


def read_smoother(arguments: dict[str, Any], data: Data) -> Smoother | None:
    """Give the smoother that the estimator's arguments describe."""
    given = arguments["smoother"]
    for chain in CHAINS.values():
        if isinstance(given, chain.options_classes):
            return chain.read_smoother(arguments, data)
    name = one_of("smoother", given, list(CHAINS), "'auto' or a Spline, such as Spline(period=24)")
    return CHAINS[name].read_smoother(arguments, data)
