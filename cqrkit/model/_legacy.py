"""Open the estimators that earlier releases pickled.

Release 0.1.0 pickled its working objects, by the names of private modules and classes that are
gone. Pickle loads their attributes into the stand-ins of `support/_stand_ins.py`, and
`from_format_1` turns those into the plain state of format 2.
"""

from typing import Any

import numpy as np

from ..atoms._keywords import changed_keywords
from ..data import Data
from ..effects._bsplines import BSplines
from ..effects._design import Design, Term
from ..effects._list import Effects, changed
from ..effects.curve import Curve
from ..engine._spread import Spread
from ..problems._user_terms import as_list, asks_for_rows
from ..support._algebra import contrasts
from ..support._frozen import frozen
from ..support._identification import is_crowded
from ..support._records import to_plain

_DERIVED = (  # attributes of the estimator that follow from the rest
    "bandwidth_",
    "bandwidth_search_",
    "coef_",
    "curve_bandwidths_",
    "curve_path_",
    "feature_names_in_",
    "lambda_",
    "linear_names_",
    "loss_",
    "n_features_in_",
    "path_",
    "q_scores_",
    "solvers_",
    "varying_names_",
)

State = dict[str, Any]


def from_format_1(old: State) -> State:
    """Convert the attributes of an estimator that release 0.1.0 pickled."""
    attributes = {name: value for name, value in old.items() if name not in _DERIVED}
    state = {"attributes": attributes, "made_columns": attributes.pop("_made_columns", ())}
    if "_tuned" not in attributes:
        return {**state, "fit": None}
    attributes["cov_type"] = "iid"  # the only formulas that it had
    origin = {
        "warnings": attributes.pop("warnings_"),
        "n_dropped": attributes.pop("n_dropped_"),
        "rows": attributes.pop("_rows"),
        "terms": attributes.pop("_terms", {}),
    }
    encoder = attributes.pop("_encoder")
    return {
        **state,
        "fit": {**_fit(attributes.pop("_tuned")), "origin": origin},
        "features": vars(attributes.pop("_features")),
        "encoder": encoder and _encoder(encoder),
    }


def from_format_2(old: State) -> State:
    """Convert the state that release 0.2.0 pickled.

    Its constraints keep their meanings. They got the main variable even if their argument was
    called ``fitted`` or ``residuals``. The windows that it solves for new index values ignored
    their atoms' domains, as its stored windows did. Its held-out residuals took the default
    ``fold_seed`` of 0, whatever the ``random_state``.
    """
    if old["fit"] is None:
        return old
    choices = dict(old["fit"]["choices"])
    for name in ("beta_constraints", "curve_constraints"):
        if choices[name] is not None:
            choices[name] = [
                each.changed(argument="main") if asks_for_rows(each) else each
                for each in frozen(as_list(choices[name]))
            ]
    if (on_curves := choices["curve_constraints"]) is not None:
        choices["curve_constraints"] = [each.changed(ignores_domains=True) for each in on_curves]
    data = dict(old["fit"]["data"])
    further = data.pop("smooth_names", ())
    if further:
        data["further_columns"] = data.pop("smooth_columns")
        data |= {"further_names": further, "further_dates": (False,) * len(further)}
    features = dict(old["features"])
    features["further"] = [features["names"].index(name) for name in further]
    features["linear"] = [j for j in features["linear"] if j not in features["further"]]
    if choices["smoother"] is not None and choices["smoother"]["kind"] == "spline":
        options = _effects(choices["smoother"]["options"], Data.from_state(data))
        choices["smoother"] = {"kind": "spline", "options": options}
    fit = {**old["fit"], "choices": choices, "data": data}
    if (scatter := fit.get("scatter")) and scatter["spread"]:
        fit["scatter"] = {**scatter, "spread": _spread(scatter["spread"])}
    return {**old, "features": features, "fit": fit}


def _spread(old: State) -> State:
    """Write the spread of format 2 in terms. Those of one piece were straight, and came last."""
    positions = [*old["positions"], *[-1] * old["with_centre"]]
    present = [pair for pair in zip(positions, old["bases"], strict=True) if pair[1] is not None]
    present.sort(key=lambda pair: len(pair[1][0]) == 2)
    terms = []
    for position, (breaks, periodic) in present:
        period = breaks[-1] - breaks[0] if periodic else None
        curve = changed(Curve(int(position), period=period), breaks_=breaks)
        is_straight = len(breaks) == 2
        to_basis = (
            np.linspace(-1, 1, 4)[:, None] if is_straight else contrasts(curve.bsplines.size).T
        )
        terms.append(Term(curve, to_basis, np.zeros(to_basis.shape[1])))
    columns = tuple(int(position) for position, _ in present)
    return to_plain(Spread(columns, tuple(terms), old["coefficients"], old["limits"]))


def _effects(old: State, data: Data) -> State:
    """Write the splines of format 2 as effects. Their coefficients keep their order and meaning."""
    shapes = {name: [*s["words"], (s["low"], s["high"])] for name, s in old["shapes"].items()}
    effects = Effects.of(data, list(map(Curve, data.further_names)), old["spline"], shapes)
    smoothness = dict(old["smoothness"])
    frame = smoothness.pop("frame")
    size = BSplines(frame["breaks"], frame["periodic"]).size
    units = zip([0.0, *frame["x_centres"]], [1.0, *frame["x_scales"]], strict=True)
    terms = []
    for curve, (centre, scale) in zip(effects.of_index, units, strict=True):
        intercept = np.full(size, float(curve.by is None))
        prepared = changed(curve, breaks_=frame["breaks"])
        terms.append(Term(prepared, np.eye(size), intercept, centre, scale))
    for curve, (breaks, means) in zip(effects.further, frame["smooth_terms"], strict=True):
        columns = contrasts(len(means)).T
        to_basis = columns - means @ columns
        terms.append(Term(changed(curve, breaks_=breaks), to_basis, np.zeros(len(means) - 1)))
    smoothness["design"] = to_plain(Design(tuple(terms), len(effects.of_index), data.further_names))
    smoothness["noise"] = smoothness.pop("errors")
    return {"spline": old["spline"], "effects": to_plain(effects), "smoothness": smoothness}


def _without_underscores(old: Any) -> State:
    return {name.lstrip("_"): value for name, value in vars(old).items()}


def _encoder(old: Any) -> State:
    state = _without_underscores(old)
    return {**state, "parts": state["parts"].items}


def _fit(tuned: Any) -> State:
    fitted = tuned.fitted
    linear = fitted.linear
    data = _without_underscores(fitted.data)
    return {
        "data": {name: value for name, value in data.items() if name not in ("distinct", "units")},
        "choices": _choices(tuned),
        "pilot": linear.pilot and _curves(linear.pilot),
        "refit": linear.refit and _linear(linear.refit),
        "selection": linear.selection and _linear(linear.selection) | _path(linear.selection),
        "curves": _curves(fitted.curves) if data["has_index"] else None,
        "q_scores": tuned.q_scores,
    }


def _choices(tuned: Any) -> State:
    choices = {**vars(tuned.fitted.settings), "cov_type": "iid"}
    if choices["penalty"] is not None and is_crowded(tuned.fitted.data):  # it had no lasso start
        choices["penalty"] = changed_keywords(choices["penalty"], initial="unpenalised")
    options = {name: choices.pop(name) for name in ("kernel", "bandwidth", "degree", "grid")}
    options["guarded"] = False  # it predicts by the rules that it was fitted with
    options["rule"] = tuned.bandwidth_rule or "given"
    options["search"] = tuned.bandwidth_search and vars(tuned.bandwidth_search)
    options["curve_bandwidths"] = tuned.curve_bandwidths
    has_index = tuned.fitted.data.has_index
    return {**choices, "smoother": {"kind": "kernel", "options": options} if has_index else None}


def _solvers(fit: Any) -> list[str]:
    return sorted(vars(fit)["_effort"].solvers)


def _linear(fit: Any) -> State:
    return {"intercepts": fit.intercepts, "beta": fit.beta, "solvers": _solvers(fit)}


def _path(fit: Any) -> State:
    return {"lam": fit.lam, "path": fit.path and vars(fit.path)}


def _curves(curves: Any) -> State:
    old = _without_underscores(curves)
    if "start" in old:
        kept = {name: old[name] for name in ("points", "coef", "solver")}
        return {"kind": "backfit", "start": _curves(old["start"]), **kept}
    if "local" in old:
        selection = {"local": _curves(old["local"]), "kept": old["kept"], **_path(curves)}
        return {"kind": "selected", **selection, "solvers": _solvers(curves)}
    windows = {
        "coef": old["coef"],
        "projection": old["projection"],
        "widths": old["bandwidths"],
        "lacking": np.full(len(old["points"]), -1),
    }
    return {
        "kind": "windows",
        "points": old["points"],
        "exact": vars(old["stage"])["_exact"],
        "windows": windows,
        "solvers": _solvers(curves),
    }
