"""The simulations behind the paper's Tables 1 to 4, with both refits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import pandas as pd
from scipy import stats

from ..atoms.losses import CompositeQuantile, Quantile, SquaredError
from ..atoms.penalties import SCAD
from ..data import Data
from ..datasets import EXAMPLE1, EXAMPLE2, Design
from ..kernel._local import EXAMPLE1_BANDWIDTH
from ..stages.local import LocalStage
from ..stages.refit import RefitStage
from ..stages.select import SelectStage
from ..theory._efficiency import efficiency
from ._measures import Study
from ._resume import describe
from ._runner import Estimate, Estimates, Plan, read_laws

# Each refit's penalty: the paper's estimator does not standardise, and cqrkit's default does.
REFITS: dict[Literal["paper", "profile"], SCAD] = {
    "paper": SCAD(standardize=False),
    "profile": SCAD(),
}
BANDWIDTH = EXAMPLE1_BANDWIDTH
LOSSES: dict[str, SquaredError | CompositeQuantile] = {
    "LS": SquaredError(),
    "CQR9": CompositeQuantile(9),
    **{f"QR{tau:.2f}": Quantile(tau) for tau in (0.25, 0.5, 0.75)},
}


@dataclass(frozen=True)
class SharedPilots:
    """Fit some losses with both refits, as the estimator would, but from one pilot for each loss.

    The estimates are named like ``"CQR9 paper"``, and with SCAD like ``"CQR9+SCAD paper"``.
    """

    bandwidths: dict[str, float]  # by the loss's name
    curves: bool = False
    select: bool = False

    def methods(self) -> dict[str, str]:
        """Give the estimates' names and descriptions."""
        methods = {}
        for name, h in self.bandwidths.items():
            for refit, penalty in REFITS.items():
                methods[f"{name} {refit}"] = f"h={h:.6f}"
                if self.select:
                    methods[f"{name}+SCAD {refit}"] = f"h={h:.6f}, {describe(penalty)}"
        return methods

    def __call__(self, X: pd.DataFrame, y: pd.Series, *_: object) -> Estimates:
        data = Data(y, X["u"], X[["x1", "x2"]], X.iloc[:, 3:])
        estimates: Estimates = {}
        for name, h in self.bandwidths.items():
            pilot = LocalStage(data, LOSSES[name], bandwidth=h).solve()
            for refit, penalty in REFITS.items():
                full = RefitStage(data, pilot, refit).solve()
                curves = None
                if self.curves:
                    rest = data.without_linear(full.beta)
                    stage = LocalStage(rest, LOSSES[name], bandwidth=h, grid=EXAMPLE1.grid)
                    curves = stage.solve().varying_coef(EXAMPLE1.grid)
                estimates[f"{name} {refit}"] = Estimate(full.beta, curves)
                if self.select:
                    sparse = SelectStage(full, penalty).solve()
                    estimates[f"{name}+SCAD {refit}"] = Estimate(sparse.beta)
        return estimates


@dataclass(frozen=True)
class Simulations:
    """Each table has a row for each setting, method and refit, and the columns of `Study`."""

    errors: Sequence[str]
    samples: int
    random_state: int = 0
    n_jobs: int | None = None
    folder: Path | None = None  # of the files to resume from

    def table(self, number: int) -> pd.DataFrame:
        """Give one of Tables 1 to 4. A ratio's reference is least squares with the same refit."""
        if number in (1, 4):
            return self._table1() if number == 1 else self._table4()
        return _by_refit(self._example1.rmse if number == 2 else self._example1.rase)

    def _table1(self) -> pd.DataFrame:
        """Normal errors. Each loss converts the bandwidth of least squares by the paper's rule."""
        ratios = {
            name: 1.0
            if isinstance(loss, SquaredError)
            else efficiency(stats.norm(), loss).bandwidth_ratio
            for name, loss in LOSSES.items()
        }
        parts = []
        for h in (0.085, BANDWIDTH, 0.192):
            fit = SharedPilots({name: h * ratio for name, ratio in ratios.items()})
            study = self._run(f"table1-{h}", fit, EXAMPLE1, ["normal"])
            parts.append(_split(study.bias()).rename(index={"normal": str(h)}))
        return pd.concat(parts)

    def _table4(self) -> pd.DataFrame:
        """One-step SCAD with λ by BIC."""
        fit = SharedPilots({"LS": BANDWIDTH, "CQR9": BANDWIDTH}, select=True)
        study = self._run("table4", fit, EXAMPLE2, self.errors)
        table = _by_refit(study.selection)
        unpenalised = list(fit.bandwidths)
        names = {f"{name}+SCAD": name for name in unpenalised}
        return table.drop(index=unpenalised, level="method").rename(index=names)

    @cached_property
    def _example1(self) -> Study:
        fit = SharedPilots(dict.fromkeys(LOSSES, BANDWIDTH), curves=True)
        return self._run("tables2-3", fit, EXAMPLE1, self.errors)

    def _run(self, name: str, fit: SharedPilots, design: Design, errors: Sequence[str]) -> Study:
        plan = Plan(fit, fit.methods(), design, read_laws(errors), 200, self.random_state)
        resume = None if self.folder is None else self.folder / f"{name}.jsonl"
        return plan.run(self.samples, self.n_jobs, resume, name)


def _split(table: pd.DataFrame) -> pd.DataFrame:
    """Make the refit a level of the index."""
    keys = [(law, *method.split()) for law, method in table.index]
    return table.set_axis(pd.MultiIndex.from_tuples(keys, names=["setting", "method", "refit"]))


def _by_refit(measure: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    tables = {refit: _split(measure(f"LS {refit}")) for refit in REFITS}
    return pd.concat(
        each.xs(name, level="refit", drop_level=False) for name, each in tables.items()
    )
