"""The results of a fit: as text, as notebook HTML, and as plain data."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import pandas as pd

from .report._record import COLUMNS, Record
from .report._text import as_html, as_text

__all__ = ["Summary"]


class Summary:
    """What a model's ``summary()`` gives. It prints as text, and shows as HTML in a notebook.

    Column names are never read as markup, and their control characters are spelt out. The printed
    table leaves out the dropped coefficients, unless they have intervals.

    Examples
    --------
    >>> import cqrkit as ck
    >>> X, y = ck.datasets.make_example1(n=100)
    >>> summary = ck.fit("y ~ z1 + z2", X.assign(y=y)).summary()
    >>> list(summary.coefficients.index), summary.to_dict()["n"]
    (['z1', 'z2'], 100.0)
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def coefficients(self) -> pd.DataFrame:
        """The linear coefficients, one row for each column.

        It has ``estimate``, ``std_error``, ``lower``, ``upper``, ``p_value`` and ``dropped``. The
        p-value is two-sided. It is NaN where the standard error is 0, and where the notes say that
        it would be unsound. With ``after_selection``, the intervals belong to a further column,
        ``refitted``.
        """
        columns = COLUMNS + ["refitted"] * self._record.get("after_selection", False)
        frame = pd.DataFrame(self._record["coefficients"], columns=["name", *columns])
        return frame.set_index("name").astype(dict.fromkeys(columns, float) | {"dropped": bool})

    def to_dict(self) -> dict[str, Any]:
        """Give everything as strict JSON can hold it, with None for what is absent or not finite.

        format
            1. It rises only if a key is removed or changes its meaning.
        response, index, index_is_date
            The names, and whether bandwidths count days.
        n, rows, rows_dropped
            The sum of the weights, the rows of positive weight, and the rows left out for missing
            values.
        window_size
            The median number of rows within one bandwidth of a row, counting weights.
        loss, taus, q_rule
            The loss, its levels, and ``"given"`` or ``"cv"``.
        slopes, tau, level_coefficients
            The argument; the level, if these are the results of one level of a shrunk fit; and
            ``level_coef_``, unless the slopes are common. Separate fits each have their own
            smoothness and λ, which only the summary of one level gives.
        bounds
            The response's range, if one was given.
        kernel, degree, refit
            As fitted.
        bandwidth, bandwidth_rule
            The number, and ``"given"`` or the rule that chose it.
        penalty, curve_penalty
            ``name``, ``lambda``, and ``rule``, which is ``"given"`` or the rule that chose λ.
        spline, spread
            Their options, if they were used.
        jitter
            Whether the response was jittered.
        solvers
            The solver of each stage.
        cov_type, clusters, bootstrap_samples, after_selection
            How the intervals were got, with the number of clusters.
        checks
            ``spread_ratio``, ``serial_correlation`` and ``tied_share``: the size of each finding.
        level, coefficients
            The intervals' level, and the rows of `coefficients`, each with its ``name``.
        intercept, intercepts
            Without an index: the one that goes with the coefficients, and one for each level.
        curves
            The baseline, then each varying column and further effect: ``name``, ``bandwidth``,
            ``df``, ``dropped``, ``constant``, and the ``lowest``, ``mean`` and ``highest`` value
            over the rows. A random effect also has its number of ``groups``, and ``group_sd``. A
            curve that a penalty has made constant has its confidence ``interval``.
        group_cov, residual_scale
            With random effects: for each column of groups, its ``effects`` and their
            ``covariance``; and the scale of the errors.
        notes, warnings
            Lists of sentences.
        """
        return deepcopy(self._record)

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)
