"""Set the simulated tables beside those that Kai, Li and Zou (2011) print."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._simulations import REFITS

SAMPLES = 400

# The bias and the standard deviation of β1, of β2 and of β3.
TABLE1 = {
    ("0.085", "LS"): (-0.012, 0.128, 0.008, 0.121, -0.009, 0.171),
    ("0.085", "CQR9"): (-0.009, 0.131, 0.009, 0.125, -0.007, 0.172),
    ("0.085", "QR0.25"): (-0.017, 0.163, 0.009, 0.161, -0.151, 0.237),
    ("0.085", "QR0.50"): (-0.012, 0.155, 0.011, 0.151, -0.007, 0.198),
    ("0.085", "QR0.75"): (-0.007, 0.165, 0.005, 0.158, 0.122, 0.216),
    ("0.128", "LS"): (-0.009, 0.121, 0.005, 0.117, -0.008, 0.164),
    ("0.128", "CQR9"): (-0.010, 0.127, 0.008, 0.121, -0.005, 0.163),
    ("0.128", "QR0.25"): (-0.010, 0.159, 0.003, 0.152, -0.082, 0.227),
    ("0.128", "QR0.50"): (-0.008, 0.154, 0.011, 0.147, -0.004, 0.193),
    ("0.128", "QR0.75"): (-0.012, 0.163, 0.003, 0.161, 0.071, 0.207),
    ("0.192", "LS"): (-0.007, 0.128, 0.001, 0.123, -0.008, 0.169),
    ("0.192", "CQR9"): (-0.009, 0.131, 0.005, 0.127, -0.005, 0.169),
    ("0.192", "QR0.25"): (-0.006, 0.169, -0.004, 0.169, -0.061, 0.230),
    ("0.192", "QR0.50"): (-0.005, 0.153, 0.006, 0.152, -0.007, 0.191),
    ("0.192", "QR0.75"): (-0.012, 0.170, 0.007, 0.171, 0.049, 0.225),
}

# The ratios of mean squared errors for β1, β2 and β3.
TABLE2 = {
    ("normal", "CQR9"): (0.920, 0.932, 1.011),
    ("normal", "QR0.25"): (0.585, 0.594, 0.460),
    ("normal", "QR0.50"): (0.621, 0.631, 0.724),
    ("normal", "QR0.75"): (0.554, 0.528, 0.561),
    ("logistic", "CQR9"): (1.044, 1.083, 1.016),
    ("logistic", "QR0.25"): (0.651, 0.664, 0.502),
    ("logistic", "QR0.50"): (0.826, 0.871, 0.799),
    ("logistic", "QR0.75"): (0.661, 0.732, 0.527),
    ("cauchy", "CQR9"): (15246, 106710, 52544),
    ("cauchy", "QR0.25"): (8894, 56704, 24359),
    ("cauchy", "QR0.50"): (19556, 137109, 66560),
    ("cauchy", "QR0.75"): (8223, 62282, 26210),
    ("t3", "CQR9"): (1.554, 1.546, 1.683),
    ("t3", "QR0.25"): (1.000, 0.948, 0.819),
    ("t3", "QR0.50"): (1.354, 1.333, 1.451),
    ("t3", "QR0.75"): (0.935, 1.059, 0.859),
    ("mixture", "CQR9"): (5.752, 4.860, 5.152),
    ("mixture", "QR0.25"): (3.239, 3.096, 2.300),
    ("mixture", "QR0.50"): (5.430, 4.730, 4.994),
    ("mixture", "QR0.75"): (3.790, 2.952, 2.515),
    ("lognormal", "CQR9"): (3.079, 3.369, 3.732),
    ("lognormal", "QR0.25"): (5.198, 5.361, 3.006),
    ("lognormal", "QR0.50"): (2.787, 2.829, 3.139),
    ("lognormal", "QR0.75"): (0.819, 0.868, 0.823),
}

# The mean and the standard deviation of RASE.
TABLE3 = {
    ("normal", "CQR9"): (0.968, 0.104),
    ("normal", "QR0.25"): (0.666, 0.160),
    ("normal", "QR0.50"): (0.771, 0.184),
    ("normal", "QR0.75"): (0.681, 0.191),
    ("logistic", "CQR9"): (1.040, 0.134),
    ("logistic", "QR0.25"): (0.720, 0.203),
    ("logistic", "QR0.50"): (0.881, 0.206),
    ("logistic", "QR0.75"): (0.713, 0.201),
    ("cauchy", "CQR9"): (12872, 176719),
    ("cauchy", "QR0.25"): (7621, 110692),
    ("cauchy", "QR0.50"): (13720, 187298),
    ("cauchy", "QR0.75"): (5781, 87909),
    ("t3", "CQR9"): (1.428, 1.299),
    ("t3", "QR0.25"): (0.958, 0.647),
    ("t3", "QR0.50"): (1.274, 1.166),
    ("t3", "QR0.75"): (0.896, 0.325),
    ("mixture", "CQR9"): (3.292, 1.405),
    ("mixture", "QR0.25"): (2.029, 1.003),
    ("mixture", "QR0.50"): (3.155, 1.323),
    ("mixture", "QR0.75"): (1.953, 0.905),
    ("lognormal", "CQR9"): (2.455, 1.498),
    ("lognormal", "QR0.25"): (3.490, 3.224),
    ("lognormal", "QR0.50"): (2.155, 1.674),
    ("lognormal", "QR0.75"): (0.824, 0.679),
}

# RGMSE's median and MAD; correct and wrong zeros; the shares of under-, correct and over-fits.
TABLE4 = {
    ("normal", "LS"): (0.335, 0.194, 4.825, 0.000, 0.000, 0.867, 0.133),
    ("normal", "CQR9"): (0.288, 0.213, 4.990, 0.000, 0.000, 0.990, 0.010),
    ("logistic", "LS"): (0.352, 0.197, 4.805, 0.000, 0.000, 0.870, 0.130),
    ("logistic", "CQR9"): (0.289, 0.206, 4.975, 0.000, 0.000, 0.975, 0.025),
    ("cauchy", "LS"): (0.956, 0.249, 2.920, 0.795, 0.595, 0.108, 0.297),
    ("cauchy", "CQR9"): (0.005, 0.021, 5.000, 0.295, 0.210, 0.790, 0.000),
    ("t3", "LS"): (0.346, 0.179, 4.803, 0.000, 0.000, 0.860, 0.140),
    ("t3", "CQR9"): (0.183, 0.177, 4.987, 0.000, 0.000, 0.988, 0.013),
    ("mixture", "LS"): (0.331, 0.190, 4.848, 0.000, 0.000, 0.883, 0.117),
    ("mixture", "CQR9"): (0.060, 0.083, 4.997, 0.000, 0.000, 0.998, 0.003),
    ("lognormal", "LS"): (0.303, 0.182, 4.845, 0.000, 0.000, 0.887, 0.113),
    ("lognormal", "CQR9"): (0.111, 0.118, 4.990, 0.000, 0.000, 0.990, 0.010),
}

# The coefficients in the order of `_plasma.LINEAR`, and then the median absolute prediction error.
TABLE5 = {
    "LS": (0, 0, -100.47, 52.60, 87.51, 44.61, 0, 51.71, 72.48, 130.39, 0, 111.28),
    "CQR7": (0, 0, 0, 0, 29.89, 0, 0, 0, 0, 30.21, 0, 58.11),
}

# The median absolute prediction error for each number of levels.
MAPE_BY_Q = {5: 58.52, 7: 58.11, 9: 62.43}


# Set the simulated tables beside the published ones.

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
        spread = np.maximum(table["se"], least) * np.sqrt(1 + samples / SAMPLES)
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
        TABLE1,
    ),
    2: Table(
        "Table 2. Mean squared error of least squares over the method's; Example 1, h = 0.128",
        "errors",
        {f"rmse_z{j}": f" z{j}" for j in (1, 2, 3)},
        TABLE2,
    ),
    3: Table(
        "Table 3. The curves' ASE of least squares over the method's; Example 1, h = 0.128",
        "errors",
        {"rase": " mean", "rase_sd": " sd"},
        TABLE3,
    ),
    4: Table(
        "Table 4. Selection by one-step SCAD; Example 2, h = 0.128",
        "errors",
        {"rgmse": " RGMSE", "rgmse_mad": " MAD"}
        | dict(zip(_COUNTS, [" C", " IC", " U-fit", " C-fit", " O-fit"], strict=True)),
        TABLE4,
    ),
}
