"""Lay out the record of a `Summary` as text or as HTML. Users' text stays text in both."""

import html
import textwrap
import unicodedata
from math import floor, log10
from statistics import fmean

import numpy as np

from ..support._arguments import printable
from ..support._stats import thin
from ._record import Record

_WIDTH = 88
_MOST_NAMES = 30
_MOST_LEVELS = 5
_SLOPES = {
    "shrunk": "each level's own, shrunk towards the common ones",
    "separate": "a separate fit for each level",
}
_RULES = {
    "auto": "chosen by the automatic rule",
    "bic": "chosen by BIC",
    "cv": "chosen by cross-validation",
    "plugin": "from the plug-in rule",
    "per-curve": "then one for each curve",
    "given": "as given",
    "hbic": "chosen by the high-dimensional BIC",
    "criterion": "chosen by the given criterion",
}

_Table = list[list[str]]  # the heading, then the rows


def as_text(record: Record) -> str:
    """Give the summary for a terminal."""
    facts = _facts(record)
    indent = 2 + max(len(label) for label, _ in facts)
    parts = [printable(_title(record))]
    parts.append("\n".join(_wrap(label.ljust(indent), value) for label, value in facts))
    parts += map(_aligned, _tables(record))
    for heading, remarks in _remarks(record):
        parts.append("\n".join([heading, *(_wrap("- ", each) for each in remarks)]))
    return "\n\n".join(parts)


def as_html(record: Record) -> str:
    """Give the summary for a notebook."""
    facts = [_tag("th", label) + _tag("td", value) for label, value in _facts(record)]
    tables = [facts]
    for head, *body in _tables(record):
        tables.append([_html_row("th", head), *(_html_row("td", row) for row in body)])
    parts = [_tag("h4", _title(record))]
    parts += [f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>" for rows in tables]
    for heading, remarks in _remarks(record):
        parts.append(f"{_tag('h5', heading)}<ul>{''.join(_tag('li', r) for r in remarks)}</ul>")
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _title(record: Record) -> str:
    if record["index"] is None:
        return f"{'Additive' if record['curves'] else 'Linear'} model of {record['response']}"
    return f"Varying-coefficient model of {record['response']}, indexed by {record['index']}"


def _facts(record: Record) -> list[tuple[str, str]]:
    loss = record["loss"] + (f", q {_RULES['cv']}" if record["q_rule"] == "cv" else "")
    facts = [("Loss", loss), ("Size", _size(record))]
    if (slopes := record.get("slopes", "common")) != "common":
        shown = "their mean" if record["tau"] is None else f"level {record['tau']:g}"
        facts.append(("Slopes", f"{_SLOPES[slopes]}; the estimates are those of {shown}"))
    if bounds := record.get("bounds"):
        ends = zip(("at least", "at most"), bounds, strict=True)
        facts.append(
            ("Bounds", ", ".join(f"{word} {end:g}" for word, end in ends if end is not None))
        )
    if record.get("jitter"):
        facts.append(("Jitter", f"uniform noise of mean 0 was added to {record['response']}"))
    if record.get("spline"):
        facts += _spline_facts(record)
    elif record["kernel"] is not None:
        unit = " days" if record["index_is_date"] else ""
        degree = "linear" if record["degree"] == 1 else "quadratic"
        rule = _RULES[record["bandwidth_rule"]]
        facts.append(("Kernel", f"{record['kernel']}, local {degree}"))
        facts.append(("Bandwidth", f"{_figure(record['bandwidth'])}{unit}, {rule}"))
        facts.append(("Window", f"typically {record['window_size']:,.0f} rows within a bandwidth"))
    if record["index"] is None:
        intercepts = record["intercepts"]
        facts.append(("Intercept", _figure(record.get("intercept", fmean(intercepts)))))
    if spread := record.get("spread"):
        facts.append(("Spread", _spread(spread)))
    if record["refit"]:
        facts.append(("Refit", record["refit"]))
    for label, dropped, penalty, rows in (
        ("Penalty", "Dropped", record["penalty"], record["coefficients"]),
        ("Curve penalty", "Dropped curves", record["curve_penalty"], record["curves"]),
    ):
        if penalty:
            value = (
                "for each level" if penalty["lambda"] is None else f"= {_figure(penalty['lambda'])}"
            )
            strength = f"lambda {value}, {_RULES[penalty['rule']]}"
            facts.append((label, f"{penalty['name']}, {strength}"))
        if penalty or any(row.get("dropped") for row in rows):
            facts.append((dropped, _dropped(rows)))
    if constant := [_constant(row) for row in record["curves"] if row.get("constant")]:
        facts.append(("Constant curves", ", ".join(constant)))
    solvers = "; ".join(f"{stage}: {solver}" for stage, solver in record["solvers"].items())
    return [*facts, ("Solvers", solvers), ("Intervals", _intervals(record))]


def _spline_facts(record: Record) -> list[tuple[str, str]]:
    spline = record["spline"]
    if not spline["pieces"]:  # its effects are all the user's own
        return []
    parts = [f"cubic, in {spline['pieces']} pieces"]
    if spline["period"]:
        parts.append(f"period {spline['period']:g}{' days' if record['index_is_date'] else ''}")
    if spline["order"] != "auto":
        parts.append(f"penalty of order {spline['order']}")
    chosen = spline["roughness"] == "auto"
    parts.append(
        "smoothness chosen from the data" if chosen else f"roughness {spline['roughness']:g}"
    )
    facts = [("Splines", ", ".join(parts))]
    if shapes := spline["shapes"]:
        facts.append(("Shapes", "; ".join(f"{name}: {shape}" for name, shape in shapes.items())))
    return facts


def _spread(spread: Record) -> str:
    source = f"fitted on {', '.join(spread['columns'])}" if spread["columns"] else "fitted"
    if spread["weight_ratio"] == 1:
        return f"{source}, and too nearly equal to weight the rows"
    return f"{source}; the rows' weights differ by a factor of about {spread['weight_ratio']:.1f}"


def _dropped(rows: list[Record]) -> str:
    names = [row["name"] for row in rows if row["dropped"]]
    if len(names) > _MOST_NAMES:
        return f"{len(names):,} of {len(rows):,} columns"
    return ", ".join(names) or "none"


def _intervals(record: Record) -> str:
    """Say what the intervals allow for. A record from release 0.1.0 lacks these keys."""
    clusters = record.get("clusters")
    if samples := record.get("bootstrap_samples"):
        drawn = f"{clusters:,} clusters" if clusters else "the rows"
        return f"percentiles of {samples:,} bootstrap refits, with random weights for {drawn}"
    if record.get("cov_type") != "robust":
        return "for independent errors with one distribution"
    return "robust to unequal spread" + (f", with {clusters:,} clusters" if clusters else "")


def _constant(row: Record) -> str:
    if None in (ends := row.get("interval") or [None]):
        return row["name"]
    return f"{row['name']} = {_figure(row['mean'])} ({_figure(ends[0])} to {_figure(ends[1])})"


def _size(record: Record) -> str:
    size = f"n = {record['n']:,.10g}"
    if record["n"] != record["rows"]:
        size += f", the sum of the weights of {record['rows']:,} rows"
    if count := record["rows_dropped"]:
        size += f"; {count:,} {'row' if count == 1 else 'rows'} with missing values left out"
    return size


def _tables(record: Record) -> list[_Table]:
    tails = [f"{50 + side * 50 * record['level']:.6g}%" for side in (-1, 1)]
    estimates = ["estimate", "refitted"] if record.get("after_selection") else ["estimate"]
    linear = [["Linear", *estimates, "std. error", *tails, "p-value"]]
    for row in record["coefficients"]:
        if not row["dropped"] or row.get("refitted") is not None:
            figures = [_figure(row[key]) for key in (*estimates, "std_error", "lower", "upper")]
            linear.append([row["name"], *figures, _p_value(row["p_value"])])
    keys = ["lowest", "mean", "highest"]
    keys += ["bandwidth"] if record["bandwidth_rule"] == "per-curve" else []
    keys += ["df"] if record.get("spline") else []
    curves = [["Curves", *keys]]
    for row in record["curves"]:
        if not (row["dropped"] or row.get("groups")):
            curves.append([row["name"], *(_figure(row[key]) for key in keys)])
    return [
        table for table in (linear, _by_level(record), curves, _random(record)) if len(table) > 1
    ]


def _random(record: Record) -> _Table:
    """Give each random effect's size, and its correlation with the earlier ones of its groups."""
    correlations = {}
    for own in record.get("group_cov", {}).values():
        sd = np.sqrt(np.diag(own["covariance"]))
        for j, name in enumerate(own["effects"]):
            correlations[name] = " ".join(
                f"{r:.2f}" for r in (own["covariance"][j] / sd / sd[j])[:j]
            )
    table = [["Random effects", "groups", "std. deviation", "df", "correlation"]]
    for row in record["curves"]:
        if count := row.get("groups"):
            figures = f"{count:,}", _figure(row["group_sd"]), _figure(row["df"])
            table.append([row["name"], *figures, correlations.get(row["name"], "")])
    if scale := record.get("residual_scale"):
        table.append(["Residual scale", "", _figure(scale), "", ""])
    return table if any(correlations.values()) else [row[:-1] for row in table]


def _by_level(record: Record) -> _Table:
    """Give the linear coefficients at a few of the levels, if each has its own."""
    if not record.get("level_coefficients") or record["tau"] is not None:
        return []
    shown = thin(np.arange(len(record["taus"])), _MOST_LEVELS)
    table = [["By level", *(f"{record['taus'][k]:.3g}" for k in shown)]]
    for j, row in enumerate(record["coefficients"]):
        if not row["dropped"]:
            table.append(
                [row["name"], *(_figure(record["level_coefficients"][k][j]) for k in shown)]
            )
    return table


def _remarks(record: Record) -> list[tuple[str, list[str]]]:
    return [(key.capitalize(), record[key]) for key in ("notes", "warnings") if record[key]]


def _figure(value: float | None) -> str:
    """Write a number to four significant digits, or to the unit if it is larger."""
    if not value:
        return "-" if value is None else "0"
    power = floor(log10(abs(value)))
    return f"{value:.{max(3 - power, 0)}f}" if -4 < power < 9 else f"{value:.3e}"


def _p_value(value: float | None) -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def _wrap(lead: str, text: str) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    wrapper.initial_indent = lead
    wrapper.subsequent_indent = " " * len(lead)
    return wrapper.fill(printable(text))


def _aligned(table: _Table) -> str:
    rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(_columns_taken, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        figures = [cell.rjust(width + 3) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append(name + " " * (widths[0] - _columns_taken(name)) + "".join(figures).rstrip())
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _columns_taken(text: str) -> int:
    """In a terminal an East Asian character takes two columns, and a combining mark none."""
    letters = [c for c in text if not unicodedata.combining(c)]
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in letters)


def _tag(name: str, text: str, align: str = "left") -> str:
    return f'<{name} style="text-align: {align}">{html.escape(printable(text))}</{name}>'


def _html_row(tag: str, cells: list[str]) -> str:
    return _tag("th", cells[0]) + "".join(_tag(tag, cell, "right") for cell in cells[1:])
