"""The files that a command saves: their paths, checked early, and their contents."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ParameterError
from ..support._arguments import listing
from ..support._files import check_output

_FIGURES = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@")


def check_paths(given: Mapping[str, str], source: str | None = None) -> dict[str, Path]:
    """Give each option's file. None of them may be the input or another option's."""
    taken = {} if source is None else {"the input": Path(source)}
    targets = {}
    for option, path in given.items():
        if option == "figure" and Path(path).suffix.lower() not in _FIGURES:
            raise ParameterError(f"--figure must end in one of {listing(_FIGURES)}; got {path!r}.")
        if option != "figure" and Path(path).suffix.lower() in (".xlsx", ".xls"):
            raise ParameterError(f"--{option} writes text, not a workbook; rename {path!r}.")
        targets[option] = check_output(path)
        for owner, other in taken.items():
            if _is_same(targets[option], other):
                raise ParameterError(
                    f"--{option} {path!r} is the same file as {owner}. Choose another path."
                )
        taken[f"--{option}"] = targets[option]
    return targets


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second.expanduser())
    except (OSError, ValueError, RuntimeError):  # not there yet, and the disk may ignore case
        return str(first).casefold() == str(second).casefold()


def figure(model: Any, path: str) -> bytes:
    """Draw the model, without a display, in the format of the path's suffix."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    drawn, content = model.plot().flat[0].figure, io.BytesIO()
    try:
        drawn.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(drawn)
    return content.getvalue()


def as_json(record: Mapping[str, Any]) -> bytes:
    """Give strict JSON, in ASCII."""
    return (json.dumps(record, indent=2, allow_nan=False) + "\n").encode()


def as_csv(table: Any) -> bytes:
    """Give CSV in which no text can be taken for a spreadsheet formula."""
    safe = table.copy()
    for name in safe.columns[[dtype.kind == "O" for dtype in safe.dtypes]]:
        safe[name] = safe[name].map(_as_text)
    text = safe.to_csv(index=False, header=[*map(_as_text, safe.columns)], lineterminator="\n")
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
