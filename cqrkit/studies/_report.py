"""Set the simulated tables beside the published ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import _published
from ._simulations import REFITS

_ERRORS_ALLOWED = 3
_ROUNDING = 0.0005
_COUNTS = ("correct_zeros", "wrong_zeros", "under_fit", "correct_fit", "over_fit")

LEGEND = f"""\
published: Kai, Li and Zou (2011). paper: cqrkit with their refit. profile: cqrkit's default refit.
±: one Monte Carlo standard error, which is rough below 100 samples.
*: the paper's refit is over {_ERRORS_ALLOWED} standard errors of the difference from the published.
With Cauchy errors least squares has no mean squared error, so Tables 2 and 3 settle on no value."""


@dataclass(frozen=True)
class Table:
    """The layout and the figures of one published table."""

    title: str
    setting: str
    headings: dict[str, str]  # by the measure's name
    published: Mapping[tuple[str, str], Sequence[float]]

    def compare(self, ours: pd.DataFrame, samples: int) -> pd.DataFrame:
        """Give a row for each figure of each refit, with ``published, value, se, agrees``.

        The published figure is taken to have our standard error, scaled to its 400 samples.
        """
        found = ours.to_dict("index")
        rows = {}
        for key, figures in self.published.items():
            for refit in REFITS:
                if row := found.get((*key, refit)):
                    for name, figure in zip(self.headings, figures, strict=True):
                        rows[*key, refit, name] = figure, row[name], row[f"{name}_se"]
        index = pd.MultiIndex.from_tuples(rows, names=["setting", "method", "refit", "measure"])
        table = pd.DataFrame(list(rows.values()), index, ["published", "value", "se"])
        # A count of events that never happened has a bootstrap error of 0.
        least = np.where(index.isin(_COUNTS, level="measure"), 1 / samples, 0)
        spread = np.maximum(table["se"], least) * np.sqrt(1 + samples / _published.SAMPLES)
        gap = (table["value"] - table["published"]).abs()
        return table.assign(agrees=gap <= _ERRORS_ALLOWED * spread + _ROUNDING)

    def text(self, compared: pd.DataFrame) -> str:
        """Write the result of `compare`."""
        lines = [[self.setting, "method", "", *self.headings.values()]]
        parts: Any = compared.groupby(level=[0, 1, 2], sort=False)
        for (setting, method, refit), part in parts:
            if refit == "paper":
                lines.append([setting, method, "published", *map(_figure, part["published"])])
            cells = [
                f"{_figure(row.value)} ±{_figure(row.se).strip()}"
                + ("*" if refit == "paper" and not row.agrees else "")
                for row in part.itertuples()
            ]
            lines.append(["", "", refit, *cells])
        agrees = compared.xs("paper", level="refit")["agrees"]
        count = f"The paper's refit agrees in {agrees.sum()} of {len(agrees)} figures."
        return f"{self.title}\n\n{aligned(lines)}\n\n{count}"


def _figure(value: float) -> str:
    return f"{value: .3f}" if abs(value) < 100 else f"{value: ,.0f}"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """Write rows of cells as columns."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


TABLES = {
    1: Table(
        "Table 1. Bias and standard deviation; Example 1, normal errors",
        "h for LS",
        {f"{kind}_z{j}": f" {kind} z{j}" for j in (1, 2, 3) for kind in ("bias", "sd")},
        _published.TABLE1,
    ),
    2: Table(
        "Table 2. Mean squared error of least squares over the method's; Example 1, h = 0.128",
        "errors",
        {f"rmse_z{j}": f" z{j}" for j in (1, 2, 3)},
        _published.TABLE2,
    ),
    3: Table(
        "Table 3. The curves' ASE of least squares over the method's; Example 1, h = 0.128",
        "errors",
        {"rase": " mean", "rase_sd": " sd"},
        _published.TABLE3,
    ),
    4: Table(
        "Table 4. Selection by one-step SCAD; Example 2, h = 0.128",
        "errors",
        {"rgmse": " RGMSE", "rgmse_mad": " MAD"}
        | dict(zip(_COUNTS, [" C", " IC", " U-fit", " C-fit", " O-fit"], strict=True)),
        _published.TABLE4,
    ),
}
