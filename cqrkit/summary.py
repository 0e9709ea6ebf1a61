"""The results of a fit: as text, as notebook HTML, and as plain data."""

from copy import deepcopy
from typing import Any

import pandas as pd

from .report._record import COLUMNS, Record
from .report._text import as_html, as_text

__all__ = ["Summary"]


class Summary:
    """What a model's ``summary()`` gives. It prints as text, and shows as HTML in a notebook.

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
        it would be unsound.
        """
        frame = pd.DataFrame(self._record["coefficients"], columns=["name", *COLUMNS])
        return frame.set_index("name").astype(dict.fromkeys(COLUMNS, float) | {"dropped": bool})

    def to_dict(self) -> dict[str, Any]:
        """Give everything as strict JSON can hold it, with None for what is absent or not finite.

        ``"format"`` is 1, and rises only if a key is removed or changes its meaning.
        """
        return deepcopy(self._record)

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)
