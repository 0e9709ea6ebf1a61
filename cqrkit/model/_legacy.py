"""Open the estimators that earlier releases pickled.

Release 0.1.0 pickled its working objects, by the names of private modules and classes that are
gone. Pickle loads their attributes into the stand-ins of `support/_stand_ins.py`, and
`from_format_1` turns those into the plain state of format 2. Each later step converts one format to
the next.
"""

from typing import Any

import numpy as np

from ..additive._spread import Spread
from ..atoms._keywords import changed_keywords
from ..data import Data
from ..effects._bsplines import BSplines
from ..effects._design import INTERCEPT, LINEAR, Term
from ..effects._list import Effects, changed
from ..effects._plain import Constant
from ..effects.curve import Curve
from ..effects.effect import Effect
from ..problems._user_terms import as_list, asks_for_rows
from ..support._algebra import consecutive, contrasts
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


def from_format_3(old: State) -> State:
    """Convert the state that release 0.3.0 pickled. Its predicted levels get no shifts."""
    return old if old["fit"] is None else old | {"fit": _fit_of_format_3(old["fit"])}


def _fit_of_format_3(old: State) -> State:
    choices, data = dict(old["choices"]), Data.from_state(old["data"])
    smoother = choices.pop("smoother") or {"kind": None, "options": {}}
    options = dict(smoother["options"])
    choices |= {"kernel": None, "effects": (), "smoothness": None}
    fit = {"q_scores": None, "known": {}, "parts": None, **old, "choices": choices}
    if smoother["kind"] == "kernel":
        choices["bandwidth_rule"] = options.pop("rule")
        fit |= {name: options.pop(name) for name in ("search", "curve_bandwidths")}
        choices["kernel"] = options
    elif smoother["kind"] == "spline":
        of_index = [each for each in options["effects"]["of_index"] if type(each) is not Constant]
        names = [each.name for each in of_index]
        choices["effects"] = [*of_index, *options["effects"]["further"]], names
        choices["spline"] = options["spline"]

    if "parts" in old:
        return fit | {"parts": list(map(_fit_of_format_3, old["parts"]))}
    if "shrinkage" in old:
        return fit | _shrunk(old, data, choices)
    if smoother["kind"] == "spline":
        choices["smoothness"] = _smoothness(options["smoothness"], ())
        return fit | _splines(old, data, choices["smoothness"]["design"]["terms"])

    curves, grid, selected = old["curves"], None, None
    if curves and curves["kind"] == "backfit":
        grid, curves = (
            {name: curves[name] for name in ("points", "coef", "solver")},
            curves["start"],
        )
    if curves and curves["kind"] == "selected":
        selected, curves = curves, curves["local"]
    curves = curves if curves and curves["kind"] == "windows" else None
    own = {"curves": curves, "grid": grid, "selected": selected}
    return {"search": None, "curve_bandwidths": None} | fit | own


def _smoothness(old: State, linear: tuple[str, ...]) -> State:
    """Name the terms and their penalties, and add those of some linear columns."""
    terms = {
        INTERCEPT if type(term["effect"]) is Constant else term["effect"].name: term
        for term in old["design"]["terms"]
    }
    roots = dict(zip(terms, old["roots"], strict=True)) | {LINEAR: np.empty((0, len(linear)))}
    terms[LINEAR] = to_plain(Term(Effect(*linear), np.eye(len(linear)), np.zeros(len(linear))))
    return old | {"design": {"terms": terms}, "roots": (roots,)}


def _splines(old: State, data: Data, terms: State) -> State:
    """Join the curves and ``β`` in one solution. A constant curve keeps one coefficient."""

    def solution(own: State, coefficients: Any) -> State:
        point = own["solution"] | {"coefficients": coefficients[None]}
        return {"point": point, "solvers": own["solvers"]}

    curves, selection = old["curves"], old["selection"]
    varying = list(terms)[1 : 1 + len(data.x_names)]
    structure = {name: "zero" for name, own in zip(varying, curves["kept"], strict=True) if not own}
    left = [name for name in terms if name not in structure and name != LINEAR]
    places = consecutive(terms[name]["to_basis"].shape[1] for name in left)
    parts = {n: curves["solution"]["coefficients"][at] for n, at in zip(left, places, strict=True)}
    of_curves = None
    if curves.get("freedom") is not None:
        edf = dict.fromkeys(structure, 0.0) | dict(
            zip(left, curves["freedom"].tolist(), strict=True)
        )
        for name in (name for name in varying if name in parts and not np.ptp(parts[name])):
            structure[name], parts[name] = "constant", parts[name][:1]
        of_curves = {"structure": structure, "edf": edf, "path": curves["path"]}
    elif structure or curves["path"]:  # release 0.2.0 refitted the curves that it kept
        of_curves = {"structure": structure, "edf": {}, "path": curves["path"]}

    beta = (selection or old["refit"] or {"beta": np.empty(0)})["beta"]
    kept = (beta != 0) | (selection is None)
    return {
        "pilot": selection and solution(old["pilot"], old["pilot"]["solution"]["coefficients"]),
        "refit": selection and old["refit"],
        "solution": solution(curves, np.concatenate([*parts.values(), beta[kept]])),
        "kept": kept,
        "of_curves": of_curves,
        "of_columns": None,
    }


def _shrunk(old: State, data: Data, choices: State) -> State:
    """Split each later function's penalty among the terms, and weight the rows by their spread."""
    shrinkage = old["shrinkage"]
    smoothness = _smoothness(shrinkage["smoothness"], data.z_names)
    terms = smoothness["design"]["terms"]
    places = dict(
        zip(terms, consecutive(t["to_basis"].shape[1] for t in terms.values()), strict=True)
    )
    for root in shrinkage["roots"]:
        smoothness["roots"] += ({n: root[root[:, at].any(axis=1), at] for n, at in places.items()},)
    choices["smoothness"] = smoothness | {"functions": shrinkage["functions"]}
    if shrinkage["precision"] is not None:
        data = data.with_precision(shrinkage["precision"])
    point = {"offsets": np.zeros(len(old["solution"])), "coefficients": old["solution"]}
    return dict.fromkeys(["pilot", "refit", "selection", "of_curves", "of_columns"]) | {
        "data": data.state(),
        "solution": {"point": point, "solvers": old["solvers"]},
        "kept": np.ones(len(data.z_names), bool),
    }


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
    listed, count = tuple(effects.values()), len(effects.index_curves)
    smoothness = dict(old["smoothness"])
    frame = smoothness.pop("frame")
    size = BSplines(frame["breaks"], frame["periodic"]).size
    units = zip([0.0, *frame["x_centres"]], [1.0, *frame["x_scales"]], strict=True)
    terms = []
    for curve, (centre, scale) in zip(listed[:count], units, strict=True):
        intercept = np.full(size, float(curve.by is None))
        prepared = changed(curve, breaks_=frame["breaks"])
        terms.append(Term(prepared, np.eye(size), intercept, centre, scale))
    for curve, (breaks, means) in zip(listed[count:], frame["smooth_terms"], strict=True):
        columns = contrasts(len(means)).T
        to_basis = columns - means @ columns
        terms.append(Term(changed(curve, breaks_=breaks), to_basis, np.zeros(len(means) - 1)))
    smoothness["design"] = {"terms": tuple(map(to_plain, terms))}
    smoothness["noise"] = smoothness.pop("errors")
    roles = {"of_index": listed[:count], "further": listed[count:]}
    return {"spline": old["spline"], "effects": roles, "smoothness": smoothness}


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
