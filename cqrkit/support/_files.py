"""Write files so that a failure leaves the existing ones whole."""

import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import CqrkitError, ParameterError


def check_output(path: Any) -> Path:
    """Give the file that a path stands for, links followed, or say why it cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"The path must be a string or a Path; got {type(path).__name__}.")
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        obstacle = _obstacle(os.fspath(path), target)
    except (OSError, ValueError) as error:
        obstacle = str(getattr(error, "strerror", error))
    if obstacle:
        raise ParameterError(f"Cannot write {str(path)!r}: {obstacle}. Choose another path.")
    return target


def _obstacle(given: str, target: Path) -> str | None:
    if target.is_dir() or given.endswith(("/", os.sep)):
        return "it names a folder"
    if not target.parent.is_dir():
        return "its folder does not exist"
    if os.path.exists(given) and not target.is_file():
        return "it is not a regular file"
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only"
    return None if os.access(target.parent, os.W_OK | os.X_OK) else "its folder is read-only"


def replace_files(contents: Mapping[Path, Iterable[bytes]]) -> None:
    """Write every file beside its place, and only then move each one into it."""
    drafts = {path: path.with_name(f".cqrkit-{secrets.token_hex(8)}.tmp") for path in contents}
    try:
        for path, draft in drafts.items():
            with draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                file.writelines(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise CqrkitError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
