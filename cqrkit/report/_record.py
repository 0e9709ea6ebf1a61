"""Gather a fit's results as plain data: the summary's JSON, which is a stored format."""

import reprlib
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..atoms._keywords import given_keywords
from ..atoms._sums import candidates_of, is_tuned, parts_of, sharing_lam, written_out
from ..atoms._variables import described
from ..atoms.function_penalty import Penalty
from ..atoms.losses import CompositeQuantile
from ..atoms.penalties import ConcavePenalty, ConvexPenalty
from ..errors import DataError, ParameterError
from ..inference._after_selection import refitted
from ..inference._bootstrap import Bootstrap
from ..inference._checks import far_from_zero, findings, is_skewed
from ..inference._curve_bands import effect_band
from ..inference._intervals import asked_columns, conf_int, p_values, standard_errors
from ..inference._notes import notes as inference_notes, withheld
from ..model._additive import AdditiveFit
from ..model._calibration import bounds_note
from ..model._fit import Fit
from ..model._paper import KernelFit
from ..model._quantiles import predict_quantiles
from ..model._targets import Target
from ..selection._account import rule_notes
from ..selection._path import asked_rule
from ..stages._refusals import refuse
from ..support._arguments import flag, instance, is_number, listing, number
from ..support._runtime import collect_warnings
from ..support._stats import Array, quantile, thin
from ..support._subclasses import idle_methods

_FORMAT = 1
_SMOOTHER_KEYS = ["window_size", "kernel", "degree", "bandwidth", "bandwidth_rule", "spline"]
_LOW_LEVEL = np.array([0.05])  # the lower end of a 90% interval
_ROWS_LOOKED_AT = 2000

COLUMNS = ["estimate", "std_error", "lower", "upper", "p_value", "dropped"]

Record = dict[str, Any]


def summarise(
    fitted: Fit,
    level: float,
    bootstrap: Bootstrap | None = None,
    after_selection: bool = False,
    columns: Any = None,
) -> Record:
    """Gather the results, with intervals at this level for these linear columns."""
    level = number("level", level, below=1)
    data, settings = fitted.data, fitted.settings
    if bootstrap is not None:
        instance("bootstrap", bootstrap, Bootstrap, "model.bootstrap()")
        if not bootstrap.belongs_to(fitted):
            raise ParameterError("That bootstrap is of another fit; give this model's bootstrap().")
    if flag("after_selection", after_selection) and bootstrap is not None:
        raise ParameterError("bootstrap and after_selection each give intervals; give only one.")
    wanted = asked_columns(fitted, columns)
    coefficients, notes = _coefficient_rows(fitted, level, bootstrap, after_selection, wanted)

    record = {
        "format": _FORMAT,
        "response": data.y_name,
        "index": data.u_name if data.has_index else None,
        "index_is_date": data.dated,
        "n": data.given_weights.sum(),
        "rows": np.count_nonzero(data.given_weights),
        "rows_dropped": fitted.origin.n_dropped,
        "loss": _describe(settings.loss),
        "q_rule": "given" if fitted.q_scores is None else "cv",
        "taus": settings.loss.taus if isinstance(settings.loss, CompositeQuantile) else None,
        "slopes": settings.slopes,
        "tau": None if fitted.level is None else fitted.taus[fitted.level],
        "level_coefficients": fitted.level_betas if fitted.is_by_level else None,
        "bounds": list(settings.bounds) if np.isfinite(settings.bounds).any() else None,
        **(dict.fromkeys(_SMOOTHER_KEYS) | _smoothing(fitted)),
        "spread": _spread(fitted),
        "refit": settings.refit if "pilot" in fitted.solvers else None,
        "penalty": _linear_penalty(fitted),
        "curve_penalty": _curve_penalty(fitted),
        "solvers": fitted.solvers,
        "level": level,
        "jitter": settings.jitter,
        "cov_type": settings.cov_type,
        "clusters": (data.n_clusters if bootstrap is None else bootstrap.n_clusters) or None,
        "bootstrap_samples": None if bootstrap is None else len(bootstrap.betas),
        "after_selection": after_selection,
        "checks": findings(fitted),
        "coefficients": coefficients,
        "intercept": None if data.has_index else fitted.index_curves(np.zeros(1))[0, 0],
        "intercepts": None if data.has_index else fitted.intercepts(np.zeros(1))[0],
        "curves": _curves(fitted, level),
        "group_cov": {
            column: {"effects": names, "covariance": matrix}
            for column, (names, matrix) in fitted.group_covariances.items()
        },
        "residual_scale": fitted.residual_scale if fitted.effects.random else None,
        "notes": _selection_notes(fitted)
        + _penalty_notes(fitted)
        + notes
        + _effect_notes(fitted)
        + _baseline_notes(fitted)
        + _range(fitted),
        "warnings": fitted.origin.warnings,
    }
    return _plain(record)


def _coefficient_rows(
    fitted: Fit,
    level: float,
    bootstrap: Bootstrap | None,
    after_selection: bool,
    wanted: list[int],
) -> tuple[list[Record], list[str]]:
    """Make a row for each linear coefficient, and the notes on the intervals of those wanted."""
    refuse({"separate": len(fitted.parts) > 1, "after_selection": after_selection})
    beta = fitted.beta
    refits = np.full(len(beta), np.nan)
    figures = np.full((len(beta), 4), np.nan)
    try:
        if after_selection:
            refits[wanted], *found = refitted(fitted, level, wanted)
            figures[wanted] = np.column_stack(found)
        else:
            figures[wanted] = _intervals(fitted, level, bootstrap)[wanted]
        notes = inference_notes(fitted, bootstrap, after_selection)
    except (DataError, ParameterError) as error:  # the estimates are still worth showing
        figures[:] = np.nan
        notes = [f"There are no standard errors. {error}"]
    dropped = ~fitted.kept
    columns = dict(zip(COLUMNS, [beta, *figures.T, dropped], strict=True))
    if after_selection:
        columns["refitted"] = refits
    return [
        {"name": name} | {key: values[j] for key, values in columns.items()}
        for j, name in enumerate(fitted.data.z_names)
    ], notes


def _intervals(fitted: Fit, level: float, bootstrap: Bootstrap | None) -> Array:
    """Each coefficient's standard error, interval and p-value, as (p, 4)."""
    if bootstrap is not None:
        errors = bootstrap.standard_errors()
        ends = bootstrap.conf_int(level)
        chances = np.where(errors > 0, bootstrap.p_values(), np.nan)
    else:
        errors = standard_errors(fitted)
        ends = conf_int(fitted, level)
        chances = p_values(fitted)
    chances[withheld(fitted, bootstrap)] = np.nan
    return np.column_stack([errors, ends, chances])


def _smoothing(fitted: Fit) -> Record:
    """The options of the smoother. Separate slopes have none, since each level has its own."""
    settings = fitted.settings
    if isinstance(fitted, KernelFit) and (local := settings.kernel) is not None:
        return {
            "window_size": fitted.window_size,
            "kernel": type(local.kernel).__name__,
            "degree": local.degree,
            "bandwidth": local.bandwidth,
            "bandwidth_rule": settings.bandwidth_rule,
        }
    if not (isinstance(fitted, AdditiveFit) and fitted.effects):
        return {}
    spline = {
        "pieces": next(iter(fitted.pieces), 0),
        "period": settings.spline.cycle,
        "order": settings.spline.order,
        "roughness": settings.spline.roughness,
        "shapes": {name: str(shape) for name, shape in fitted.effects.shapes.items()},
    }
    return {"spline": spline}


def _interval_of_constant(fitted: Fit, name: str, level: float) -> list[float] | None:
    """The confidence interval of a curve that a penalty has made constant."""
    if fitted.structure.get(name) == "constant":
        point = [values[:1] for values in fitted.columns_of(name)[0]]
        with suppress(DataError, ParameterError), collect_warnings():  # the notes give the reasons
            return np.ravel(
                effect_band(fitted, Target.of_effect(name), point, level, False)
            ).tolist()
    return None


def _curves(fitted: Fit, level: float) -> list[Record]:
    """A row for each effect: its range and its mean over the fit's rows."""
    data, effects = fitted.data, fitted.effects
    values = dict(zip(effects.index_curves, fitted.index_curves(data.u).T, strict=False))
    bandwidths = dict.fromkeys(effects)
    if isinstance(fitted, KernelFit) and (local := fitted.settings.kernel) is not None:
        own = fitted.curve_bandwidths
        own = np.full(len(effects), local.bandwidth) if own is None else own
        bandwidths = dict(zip(effects, own, strict=True))
    rows = []
    for name, label in effects.labels.items():
        own = values[name] if name in values else fitted.value(name, fitted.columns_of(name)[0])
        mean = np.average(own, weights=data.counts)
        is_centred = name not in values and abs(mean) <= 1e-9 * np.ptp(own)
        rows.append(
            {
                "name": label,
                "lowest": own.min(),
                "mean": 0.0 if is_centred else mean,
                "highest": own.max(),
                "bandwidth": bandwidths[name],
                "df": fitted.edf and fitted.edf[name],
                "dropped": fitted.structure.get(name) == "zero",
                "constant": fitted.structure.get(name) == "constant",
                "interval": _interval_of_constant(fitted, name, level),
                "group_sd": fitted.group_sd.get(name),
                "groups": len(fitted.shown_points(name, 0)[0]) if name in effects.random else None,
            }
        )
    return rows


def _spread(fitted: Fit) -> Record | None:
    """The spread's columns, and how far it weights the rows: the 95% point over the 5% one."""
    given, data = fitted.settings.spread, fitted.parts[len(fitted.parts) // 2].data
    if given is None and fitted.settings.slopes != "shrunk":  # which always looks for one
        return None
    low, high = quantile(data.precision, [0.05, 0.95], data.counts)
    return {
        "columns": list(given) if isinstance(given, tuple) else None,
        "weight_ratio": high / low,
    }


def _range(fitted: Fit) -> list[str]:
    """Look for negative quantiles, if the model is one for the whole distribution."""
    data = fitted.data
    if data.y.min() < 0 or (fitted.settings.spread is None and not fitted.is_by_level):
        return []
    rows = data.predictors(thin(np.arange(len(data.y)), _ROWS_LOOKED_AT))
    note = bounds_note(fitted, predict_quantiles(fitted, rows, _LOW_LEVEL))
    return [note] if note else []


def _selection_notes(fitted: Fit) -> list[str]:
    if (selection := fitted.stages.selection) is None:
        own = fitted.selection
        return [] if own is None else rule_notes(fitted.settings.penalty, own.rule)
    if not selection.missed:
        return selection.notes
    penalty = selection.stage.penalty
    is_column = isinstance(penalty, ConcavePenalty | ConvexPenalty)
    other = f'{type(penalty).__name__}("auto")' if is_column else 'lam="auto"'
    return [
        *selection.notes,
        f"BIC can drop real effects of moderate size. {other} would also keep "
        f"{listing(selection.missed)}.",
    ]


def _effect_notes(fitted: Fit) -> list[str]:
    """Name the effects whose basis seems too small, and the groups that are outliers."""
    part = fitted.parts[len(fitted.parts) // 2]
    if not isinstance(part, AdditiveFit):
        return []
    smoothness, design, notes = part.solution.smoothness, part.solution.design, []
    if coarse := [name for name in smoothness.too_coarse if name not in fitted.structure]:
        notes.append(
            f"The data seem to have finer detail than {listing(coarse)} can follow, so the bands "
            "may be too narrow. Give more pieces, or a larger basis for an effect of your own."
        )
    weights = np.broadcast_to(smoothness.group_copies, design.n_groups)
    for column, (first, *_) in design.groupings.items():
        name = list(design.group_places)[first]
        (codes,) = fitted.shown_points(name, 0)
        if (is_far := weights[design.group_places[name]] < 1).any():
            notes.append(
                f"These groups of {column!r} lie far from all the others: "
                f"{listing(fitted.data.as_given(column, codes[is_far]).tolist())}. Each keeps its "
                "own effect, but is left out of the standard deviation and of what is predicted "
                "for a new group. Check their rows."
            )
    return notes


def _baseline_notes(fitted: Fit) -> list[str]:
    loss = fitted.settings.loss
    name = "baseline" if fitted.data.has_index else "intercept"
    notes = []
    if (
        isinstance(loss, CompositeQuantile)
        and loss.q > 1
        and fitted.level is None
        and is_skewed(fitted)
    ):
        notes.append(
            f"The errors are skewed. The {name} is the mean of the {loss.q} fitted quantiles, so "
            "the predictions are not the conditional mean. If you need that, fit SquaredError()."
        )
    if fitted.data.has_index and (far := far_from_zero(fitted)):
        notes.append(
            f"The baseline is the fit where every column is 0, which is far from the values of "
            f"{listing(far)}. Centre them for a baseline that describes a typical row."
        )
    return notes


def _linear_penalty(fitted: Fit) -> Record | None:
    if len(fitted.parts) > 1 and (own := _linear_penalty(fitted.parts[0])):
        own["name"] = _describe_penalty(fitted.settings.penalty)
        return own if own["rule"] == "given" else own | {"lambda": None}
    if (selection := fitted.selection) is None:
        return None
    assert fitted.settings.penalty is not None
    penalty = (
        fitted.chosen_penalty if is_tuned(fitted.settings.penalty) else fitted.settings.penalty
    )
    rule = "given" if is_number(fitted.settings.penalty.lam) else selection.rule  # despite a Tune
    return {"name": _describe_penalty(penalty), "lambda": selection.lam, "rule": rule}


def _curve_penalty(fitted: Fit) -> Record | None:
    penalty, path = fitted.settings.curve_penalty, fitted.curve_path
    if penalty is None:
        return None
    if path is None and is_number(penalty.lam):
        return {"name": _describe_penalty(penalty), "lambda": penalty.lam, "rule": "given"}
    if of_curves := getattr(fitted, "of_curves", None):
        penalty = candidates_of(penalty)[of_curves.candidate]
    rule = asked_rule(penalty)
    rule = "criterion" if callable(rule) else "cv" if path and path.cv is not None else rule
    chosen = None if path is None else path.lambdas[path.best]
    return {"name": _describe_penalty(penalty), "lambda": chosen, "rule": rule}


def _penalty_notes(fitted: Fit) -> list[str]:
    """Say in which units a user's expression acted, and whether its parameters were tuned."""
    penalties = fitted.chosen_penalty or fitted.settings.penalty, fitted.settings.curve_penalty
    own = [
        part
        for penalty in penalties
        for _, part in parts_of(penalty)
        if isinstance(part, Penalty) or "expression" in idle_methods(part)
    ]
    scaled = (
        "in standardised units: each coefficient times its column's standard deviation, over the "
        "residuals' scale. With standardize=False it acts in the data's units"
    )
    units = {type(p).__name__: scaled if p.standardize else "in the data's units" for p in own}
    notes = [f"{name} acted {words}." for name, words in units.items()]
    for penalty in filter(is_tuned, filter(None, (fitted.settings.penalty, penalties[1]))):
        count = len(candidates_of(penalty))
        notes.append(f"The penalty is the best of {count} that Tune gave, by the rule for lambda.")
    return notes


def _describe_penalty(penalty: Any) -> str:
    """Write a penalty without the λ that the summary gives. A sum's other parts show their own."""
    if len(parts := parts_of(penalty)) == 1:
        return written_out(penalty, _describe)
    pairs = zip(parts, sharing_lam(penalty), strict=True)
    fixed = {id(part) for (_, part), shares in pairs if not shares}
    return written_out(penalty, lambda part: _describe(part, with_lam=id(part) in fixed))


def _describe(atom: Any, with_lam: bool = False) -> str:
    """Write an atom with only the options that differ from their defaults, λ aside."""
    if not is_dataclass(atom):
        return repr(atom)
    if isinstance(atom, Penalty):
        return f"Penalty({described(atom.function)}{f', lam={atom.lam}' * with_lam})"
    options = [
        (each, getattr(atom, each.name)) for each in fields(atom) if each.name != "lam" or with_lam
    ]
    shown = [
        f"{each.name}={format(value, '.4g') if isinstance(value, float) else repr(value)}"
        for each, value in options
        if repr(value) != repr(each.default) and each.name != "_keywords"
    ]
    for name, value in given_keywords(atom).items():  # the groups or the estimate may be long
        shown.append(f"{name}={getattr(value, '__name__', None) or reprlib.repr(value)}")
    return f"{type(atom).__name__}({', '.join(shown)})"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
