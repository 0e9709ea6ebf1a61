"""The paper's Example 3: plasma beta-carotene, its Table 5 and its Figure 1."""

from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..atoms.losses import CompositeQuantile, Loss, SquaredError
from ..errors import DataError
from ..estimator import VaryingCoefficientRegressor
from ..support._runtime import parallel_map
from ..support._stats import Array
from . import _report as _published
from ._report import aligned
from ._simulations import REFITS

_INDEX, _RESPONSE = "BETADIET", "BETAPLASMA"
_MEASURED = {
    "age": "AGE",
    "quetelet": "QUETELET",
    "calories": "CALORIES",
    "fat": "FAT",
    "fibre": "FIBER",
    "alcohol": "ALCOHOL",
    "cholesterol": "CHOLESTEROL",
}
_DUMMIES = {
    "never smoked": ("SMOKSTAT", 1),
    "former smoker": ("SMOKSTAT", 2),
    "vitamins often": ("VITUSE", 1),
    "vitamins not often": ("VITUSE", 2),
}
_CODES = {"SEX": [1, 2], "SMOKSTAT": [1, 2, 3], "VITUSE": [1, 2, 3]}
_WOMEN, _TRAINING = 273, 200
_REMEDY = "give StatLib's Plasma_Retinol data, with a header row and its rows in their order"

COLUMNS = [*_CODES, *_MEASURED.values(), _INDEX, _RESPONSE]
LINEAR = [*_MEASURED, *_DUMMIES]
_LOSSES: dict[str, Loss] = {
    "LS": SquaredError(),
    **{f"CQR{q}": CompositeQuantile(q) for q in _published.MAPE_BY_Q},
}
_BANDWIDTHS = (1000, 1500, 2000, 2500, 3000, 3500, 4000, 6000, 10000)
# The paper gives no bandwidths. 3,000 is shown because it selects the paper's variables for CQR.
_SHOWN = (("paper", "cv"), ("paper", 3000), ("profile", "cv"))


class Variant(NamedTuple):
    """One way to fit the data."""

    loss: str
    refit: Literal["paper", "profile"]
    bandwidth: Any


def read_plasma(path: str | PathLike[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Give the women's rows, with the measured columns standardised and the factors as dummies."""
    from ..io._reader import TableFile

    table = TableFile(path, COLUMNS).read(COLUMNS)[COLUMNS].reset_index(drop=True)
    for name in table.columns:
        values = table[name]
        if values.dtype.kind not in "iuf":
            raise DataError(f"Column {name!r} does not hold numbers; {_REMEDY}.")
        allowed = values.isin(_CODES[name]) if name in _CODES else np.isfinite(values)
        if not allowed.all():
            row = int(allowed.argmin())
            wanted = _CODES.get(name, "a number")
            found = "no value" if pd.isna(values.iloc[row]) else f"{values.iloc[row]:g}"
            raise DataError(f"{name!r} has {found} in data row {row + 1}, not {wanted}; {_REMEDY}.")
    women = table[table["SEX"] == 2].reset_index(drop=True)
    if len(women) != _WOMEN:
        raise DataError(f"The file has {len(women)} women (SEX = 2), not {_WOMEN}; {_REMEDY}.")
    measured = women[list(_MEASURED.values())].set_axis(list(_MEASURED), axis=1)
    if len(constant := measured.columns[measured.nunique() == 1]):
        raise DataError(f"Column {_MEASURED[constant[0]]!r} is constant; {_REMEDY}.")
    dummies = {name: women[column] == code for name, (column, code) in _DUMMIES.items()}
    X = ((measured - measured.mean()) / measured.std()).assign(**dummies).join(women[_INDEX])
    return X.astype(float), women[_RESPONSE].astype(float)


def _fit(X: pd.DataFrame, y: pd.Series, variant: Variant) -> tuple[Any, float]:
    """Fit to the first 200 rows, and give the median absolute prediction error on the rest."""
    model = VaryingCoefficientRegressor(
        _INDEX,
        loss=_LOSSES[variant.loss],
        bandwidth=variant.bandwidth,
        penalty=REFITS[variant.refit],
        refit=variant.refit,
    ).fit(X[:_TRAINING], y[:_TRAINING])
    return model, float(np.median(np.abs(y[_TRAINING:] - model.predict(X[_TRAINING:]))))


@dataclass(frozen=True)
class Plasma:
    """Each variant's model and prediction error, and the error of the training median."""

    X: pd.DataFrame
    models: dict[Variant, VaryingCoefficientRegressor]
    mape: dict[Variant, float]
    median_mape: float

    @classmethod
    def of(cls, X: pd.DataFrame, y: pd.Series) -> "Plasma":
        """Fit every variant that the text and the figure show."""
        wanted = [Variant(loss, *shown) for loss in _LOSSES for shown in _SHOWN]
        wanted += [Variant(a, b, h) for a in _published.TABLE5 for b in REFITS for h in _BANDWIDTHS]
        variants = list(dict.fromkeys(wanted))
        fits = parallel_map(partial(_fit, X, y), variants, n_jobs=None, label="table5")
        models, mape = (dict(zip(variants, each, strict=True)) for each in zip(*fits, strict=True))
        median = float(np.median(np.abs(y[_TRAINING:] - y[:_TRAINING].median())))
        return cls(X, models, mape, median)

    def text(self) -> str:
        """Write Table 5, and how it changes with the levels and the bandwidth."""
        shown = [Variant(loss, *each) for loss in _published.TABLE5 for each in _SHOWN]
        warned = [
            f"{each.loss}, {_name(each)}: {warning}"
            for each in shown
            for warning in self.models[each].warnings_
        ]
        parts = [
            "Table 5. Plasma beta-carotene: coefficients from the first 200 women, and the median\n"
            "absolute prediction error (MAPE) on the other 73. Our columns are headed by the\n"
            "refit and the bandwidth; CV is five-fold cross-validation.",
            self._coefficients(),
            f"The training median alone has MAPE {self.median_mape:.1f}.",
            "\n".join(warned),
            "MAPE by the number of levels",
            self._by_levels(),
            "MAPE and the selected columns by the bandwidth",
            self._by_bandwidth(),
        ]
        return "\n\n".join(filter(None, parts))

    def _coefficients(self) -> str:
        columns = [["", "", *LINEAR, "MAPE", "bandwidth"]]
        for loss, published in _published.TABLE5.items():
            columns.append([loss, "published", *map(_figure, published), "not given"])
            for variant in (Variant(loss, *each) for each in _SHOWN):
                model = self.models[variant]
                figures = map(_figure, [*model.coef_, self.mape[variant]])
                columns.append([loss, _name(variant), *figures, f"{model.bandwidth_: ,.0f}"])
        return aligned(list(zip(*columns, strict=True)))

    def _by_levels(self) -> str:
        lines = [["q", "published", *(_name(Variant("", *each)) for each in _SHOWN)]]
        for q, published in _published.MAPE_BY_Q.items():
            ours = [self.mape[Variant(f"CQR{q}", *each)] for each in _SHOWN]
            lines.append([str(q), *map(_figure, [published, *ours])])
        return aligned(lines)

    def _by_bandwidth(self) -> str:
        lines = [["method", "refit", "h", " MAPE", "selected"]]
        for variant in sorted(each for each in self.models if each.bandwidth != "cv"):
            if variant.loss in _published.TABLE5:
                kept = ", ".join(np.array(LINEAR)[self.models[variant].coef_ != 0]) or "none"
                lines.append([*map(str, variant), _figure(self.mape[variant]), kept])
        return aligned(lines)

    def plot(self) -> Array:
        """Draw Figure 1's two baselines, and the prediction error against the bandwidth."""
        from ..plots import _canvas

        axes = _canvas.panels(None, 3, (3.9, 3.6))
        *curves, errors = axes
        index = self.X[_INDEX][:_TRAINING]
        u = np.linspace(index.min(), index.max(), 200)
        for k, (ax, loss) in enumerate(zip(curves, _published.TABLE5, strict=True)):
            for j, variant in enumerate(Variant(loss, *each) for each in _SHOWN):
                style = _canvas.line_style(j + 2)
                ax.plot(u, self.models[variant].baseline(u), label=_name(variant), **style)
            rug = {"color": _canvas.GREY, "alpha": 0.4, "transform": ax.get_xaxis_transform()}
            ax.plot(index, np.full(len(index), 0.02), "|", **rug)
            ax.set(title=f"({'ab'[k]}) {loss}", xlabel="dietary beta-carotene", ylabel="baseline")
            ax.legend(frameon=False, fontsize="small")
            for refit, line in zip(REFITS, ("-", "--"), strict=True):
                mape = [self.mape[Variant(loss, refit, h)] for h in _BANDWIDTHS]
                style = {"color": _canvas.COLOURS[k], "linestyle": line, "marker": "os"[k]}
                errors.plot(_BANDWIDTHS, mape, label=f"{loss}, {refit}", markersize=3, **style)
        curves[1].sharey(curves[0])
        curves[0].autoscale()
        errors.axhline(self.median_mape, label="training median", **_canvas.CHOSEN)
        errors.set(title="(c) Prediction error", xlabel="bandwidth", ylabel="MAPE", xscale="log")
        errors.set_ylim(top=1.2 * errors.get_ylim()[1])  # room for the legend
        _canvas.plain_log_ticks(errors.xaxis)
        errors.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
        return axes


def _name(variant: Variant) -> str:
    return f"{variant.refit}, {'CV' if variant.bandwidth == 'cv' else variant.bandwidth}"


def _figure(value: float) -> str:
    return f"{value: .1f}" if value else " 0"
