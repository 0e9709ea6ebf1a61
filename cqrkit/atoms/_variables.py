"""The variables that a user's function may ask for, and how a function is shown."""

import inspect
from collections.abc import Callable
from typing import Any

LINEAR_NAMES = {"beta", "intercepts", "fitted", "residuals", "X"}
LEVEL_NAMES = {"level_coef", "level_effects", "quantiles"}
SPLINE_NAMES = {
    *("u", "baseline", "baseline_slope", "baseline_curvature", "alpha", "slope", "curvature"),
    *("curve_coef", "baseline_coef", "alpha_coef", "smooth_coef", "group_coef"),
}


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Give each argument's default, or ``inspect.Parameter.empty``."""
    return {name: each.default for name, each in inspect.signature(function).parameters.items()}


def described(function: Callable[..., Any]) -> str:
    """Write a function by its variables, and by those of its defaults that are short."""
    shown = [
        name if value is inspect.Parameter.empty else f"{name}={value!r}"
        for name, value in defaults_of(function).items()
    ]
    return f"function of {', '.join(each for each in shown if len(each) < 40)}"
