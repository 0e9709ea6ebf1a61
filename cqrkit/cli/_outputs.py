"""The files that a command saves: their paths, checked early, and their contents."""

import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import ParameterError
from ..support._arguments import listing
from ..support._files import check_output

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = (".png", ".pdf", ".svg")
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:[.,][0-9]+)?")
# Whatever some program takes for the end of a cell or of a row.
_SEPARATOR = re.compile(r'[",;\x00-\x1f\x85\u2028\u2029]')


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


def make_folder(option: str, path: Path) -> None:
    """Make the folder that an option names, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ParameterError(
            f"--{option} needs a folder, and {str(path)!r} cannot be one ({error.strerror})."
        ) from error


def figure(model: Any, path: str) -> bytes:
    """Draw the model, without a display, in the format of the path's suffix."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    from ..plots import levels

    has_common_slopes = getattr(model, "slopes", "common") == "common"
    drawn = (model.plot() if has_common_slopes else levels(model)).flat[0].figure
    content = io.BytesIO()
    try:
        drawn.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(drawn)
    return content.getvalue()


def as_json(record: Mapping[str, Any]) -> bytes:
    """Give strict JSON, in ASCII."""
    return (json.dumps(record, indent=2, allow_nan=False) + "\n").encode()


def as_csv(table: "pd.DataFrame") -> bytes:
    """Give CSV in which no text can be taken for a spreadsheet formula."""
    columns = [[_as_field(str(name)), *_fields(column)] for name, column in table.items()]
    text = "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _fields(column: "pd.Series") -> list[str]:
    values = column.astype(str) if column.dtype.kind == "M" else column
    texts = map(str, values.tolist())
    if column.dtype.kind == "O":
        texts = map(_as_field, texts)
    return ["" if absent else text for text, absent in zip(texts, column.isna(), strict=True)]


def _as_field(text: str) -> str:
    if text.lstrip().startswith(_FORMULA_STARTS) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _SEPARATOR.search(text) else text
