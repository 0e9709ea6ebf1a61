"""The results of a fit: as text, as notebook HTML, and as plain data."""

from copy import deepcopy
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .atoms.losses import CompositeQuantile
from .errors import DataError, ParameterError
from .inference._bands import curve_names, values
from .inference._chosen import dropped_curves, far_from_zero
from .model._chain import Fitted
from .report._text import as_html, as_text
from .smoothers.kernel._windows import Windows
from .support._arguments import listing, number
from .support._stats import quantile

if TYPE_CHECKING:
    from .estimator import VaryingCoefficientRegressor

__all__ = ["Summary"]

_FORMAT = 1
_COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value", "dropped"]

_Record = dict[str, Any]


class Summary:
    """What a model's ``summary()`` gives. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, record: _Record) -> None:
        self._record = record

    @property
    def coefficients(self) -> pd.DataFrame:
        """The linear coefficients, one row for each column.

        It has ``estimate``, ``std_error``, ``lower``, ``upper``, ``p_value`` and ``dropped``. The
        p-value is ``2 Φ(−|estimate| / std_error)``, and NaN where the standard error is 0.
        """
        frame = pd.DataFrame(self._record["coefficients"], columns=["name", *_COLUMNS])
        return frame.set_index("name").astype(dict.fromkeys(_COLUMNS, float) | {"dropped": bool})

    def to_dict(self) -> dict[str, Any]:
        """Give everything as strict JSON can hold it, with None for what is absent or not finite.

        ``"format"`` is 1, and rises only if a key is removed or changes its meaning.
        """
        return deepcopy(self._record)

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)


def _summarise(model: "VaryingCoefficientRegressor", level: float = 0.95) -> Summary:
    """Gather a fitted model's results, with intervals at this level."""
    fitted, level = model._result(), number("level", level, below=1)
    data, settings = fitted.data, fitted.settings
    coefficients, notes = _coefficients(model, level)
    record = {
        "format": _FORMAT,
        "response": data.y_name,
        "index": data.u_name if data.has_index else None,
        "index_is_date": data._dated,
        "n": data.n,
        "rows": np.count_nonzero(data._given_weights),
        "rows_dropped": model.n_dropped_,
        "window_size": _window_size(fitted) if data.has_index else None,
        "loss": _describe(settings.loss),
        "q_rule": "given" if model.q_scores_ is None else "cv",
        "taus": settings.loss.taus if isinstance(settings.loss, CompositeQuantile) else None,
        "kernel": type(settings.kernel).__name__ if data.has_index else None,
        "degree": settings.degree if data.has_index else None,
        "bandwidth": model.bandwidth_,
        "bandwidth_rule": _rule(model._tuned.bandwidth_rule) if data.has_index else None,
        "refit": settings.refit if "pilot" in model.solvers_ else None,
        "penalty": _penalty(settings.penalty if data.z_names else None, model.lambda_),
        "curve_penalty": _penalty(settings.curve_penalty, _chosen_lambda(model.curve_path_)),
        "solvers": model.solvers_,
        "level": level,
        "coefficients": coefficients,
        "intercepts": None if data.has_index else fitted.curves._at(np.zeros(1))[0],
        "curves": _curves(model) if data.has_index else [],
        "notes": notes + _baseline_notes(fitted),
        "warnings": model.warnings_,
    }
    return Summary(_plain(record))


def _coefficients(
    model: "VaryingCoefficientRegressor", level: float
) -> tuple[list[_Record], list[str]]:
    beta = model.coef_
    if not len(beta):
        return [], []
    try:
        errors, (lower, upper) = model.standard_errors(), model.conf_int(level).T
        notes = model._inference_notes()
    except (DataError, ParameterError) as error:  # the estimates are still worth showing
        errors = lower = upper = np.full(len(beta), np.nan)
        notes = [f"There are no standard errors. {error}"]
    p_values = 2 * ndtr(-np.abs(beta) / np.where(errors > 0, errors, np.nan))
    dropped = (beta == 0) & (model.lambda_ is not None)
    rows = zip(model.linear_names_, beta, errors, lower, upper, p_values, dropped, strict=True)
    return [dict(zip(["name", *_COLUMNS], row, strict=True)) for row in rows], notes


def _curves(model: "VaryingCoefficientRegressor") -> list[_Record]:
    fitted, own = model._result(), model.curve_bandwidths_
    data, names, dropped = fitted.data, curve_names(fitted.data), dropped_curves(fitted)
    return [
        {
            "name": names[j],
            "lowest": curve.min(),
            "mean": np.average(curve, weights=data.weights),
            "highest": curve.max(),
            "bandwidth": model.bandwidth_ if own is None else own[j],
            "dropped": dropped[j],
        }
        for j, curve in enumerate(values(fitted.curves, data.u).T)
    ]


def _window_size(fitted: Fitted) -> float:
    """Give the median, over the rows, of the weight within a bandwidth of them."""
    data, settings = fitted.data, fitted.settings
    points = quantile(data.u, (np.arange(101) + 0.5) / 101, data.weights)
    widths = Windows(data, settings.kernel, settings.degree).widths(points, settings.bandwidth)
    mass = np.r_[0, np.cumsum(data.weights)]
    first, last = data.u.searchsorted(points - widths), data.u.searchsorted(points + widths)
    return float(np.median(mass[last] - mass[first]))


def _baseline_notes(fitted: Fitted) -> list[str]:
    loss, name = fitted.settings.loss, "baseline" if fitted.data.has_index else "intercept"
    notes = []
    if isinstance(loss, CompositeQuantile) and loss.q > 1:
        notes.append(
            f"The {name} is the mean of the {loss.q} fitted quantiles. For skewed errors, "
            "predictions are therefore not the conditional mean."
        )
    if fitted.data.has_index and (far := far_from_zero(fitted)):
        notes.append(
            f"The baseline is the fit where every column is 0, which is far from the values of "
            f"{listing(far)}. Centre them for a baseline that describes a typical row."
        )
    return notes


def _rule(argument: Any) -> str:
    return argument if isinstance(argument, str) else "given"


def _chosen_lambda(path: Any) -> float | None:
    return None if path is None else path.lambdas[path.best]


def _penalty(penalty: Any, chosen: float | None) -> _Record | None:
    if penalty is None:
        return None
    lam = chosen if isinstance(penalty.lam, str) else penalty.lam
    return {"name": _describe(penalty), "lambda": lam, "rule": _rule(penalty.lam)}


def _describe(atom: Any) -> str:
    """Write an atom with only the options that differ from their defaults, λ aside."""
    if not is_dataclass(atom):
        return repr(atom)
    options = [(each, getattr(atom, each.name)) for each in fields(atom) if each.name != "lam"]
    shown = [
        f"{each.name}={format(value, '.4g') if isinstance(value, float) else repr(value)}"
        for each, value in options
        if repr(value) != repr(each.default)
    ]
    return f"{type(atom).__name__}({', '.join(shown)})"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
