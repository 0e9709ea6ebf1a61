"""The file from which a study resumes: JSON lines, a header and then one line for each sample.

This is a stored format, described in `run_study`. A change to the meaning of a key needs a new
``_VERSION``, and a reader for the old one.
"""

import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError, ParameterError
from ..support._arguments import is_number

_FORMAT = "cqrkit-study"
_VERSION = 1
_LONGEST_HEADER = 2**24  # bytes; bounds what is read of a file that is no study
_DEEPEST = 8

Task = tuple[str, int, str, int]  # the design, the number of rows, the error law and the sample
Fits = dict[str, dict[str, Any]]  # each method's "beta", "ase" and any "records"


class ResumeFile:
    """The samples that a file holds. Nothing is written before `append`."""

    def __init__(self, path: Any, settings: dict[str, Any], coefficients: dict[str, int]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ParameterError(f"resume must be the path of a file; got {path!r}.")
        self.path = Path(path)
        self._settings = settings
        self._coefficients = coefficients  # their number in each design
        self._methods: dict[str, str] = {}  # those that the file describes
        self._header = _line({"format": _FORMAT, "version": _VERSION, "settings": settings})
        self.done: dict[Task, Fits] = {}
        self._whole: int | None = 0  # bytes in whole lines; None once the rest is cut off
        with self._reporting():
            if self.path.exists():
                self._read()

    def refusal(self, cause: str) -> DataError:
        """Give the error for a file that this study cannot continue."""
        return DataError(
            f"{str(self.path)!r} {cause}. It was left as it is; to start afresh, give another path."
        )

    def append(self, task: Task, fits: Fits) -> None:
        """Add one sample. A plain study's file holds no times, so that two runs write the same."""
        if self._settings["n"] is not None and "record" not in self._settings:
            fits = {name: {"beta": fit["beta"], "ase": fit["ase"]} for name, fit in fits.items()}
        wanted = self._settings["methods"]
        with self._reporting(), self.path.open("ab") as file:
            if self._whole is not None:
                file.truncate(self._whole)
                file.write(b"" if self._whole else self._header)
                self._methods, self._whole = self._methods or dict(wanted), None
            if gained := {name: wanted[name] for name in wanted if name not in self._methods}:
                file.write(_line({"methods": gained}))
                self._methods |= gained
            keys = dict(zip(("design", "n", "errors", "sample"), task, strict=True))
            own = {key: value for key, value in keys.items() if self._settings.get(key) is None}
            file.write(_line(own | {"fits": fits}))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ParameterError(
                f"Cannot keep the study in {str(self.path)!r} ({error.strerror}); give the path "
                "of a writable file in a folder that exists."
            ) from error

    def _read(self) -> None:
        if not self.path.is_file():
            raise self.refusal("is not a file")
        with self.path.open("rb") as file:
            first = file.readline(_LONGEST_HEADER)
            if not first.endswith(b"\n") and self._header.startswith(first):
                return  # empty, or cut off within this study's own header
            self._check_header(_parse(first))
            self._whole = len(first) if first.endswith(b"\n") else 0
            for number, line in enumerate(file, start=2):
                if not line.endswith(b"\n"):
                    break
                record = self._settings | (own := _parse(line))
                if list(own) == ["methods"] and isinstance(own["methods"], dict):
                    self._check_methods(own["methods"], needs_all=False)
                elif self._is_sample(record):
                    task = record["design"], record["n"], record["errors"], record["sample"]
                    self._check_design(record, number)
                    self.done.setdefault(task, {}).update(record["fits"])
                else:
                    raise self.refusal(f"is damaged at line {number}; delete that line to go on")
                self._whole += len(line)

    def _check_header(self, header: dict[str, Any]) -> None:
        stored = header.get("settings")
        if header.get("format") != _FORMAT:
            raise self.refusal("is not a cqrkit study file")
        if header.get("version") != _VERSION:
            version = header.get("version")
            raise self.refusal(f"has format version {version!r}, which needs a newer cqrkit")
        methods = stored.get("methods") if isinstance(stored, dict) else None
        wanted = self._settings | ({"methods": methods} if isinstance(methods, dict) else {})
        if stored != wanted:
            raise self.refusal(f"was made with other {_difference(stored, wanted)}")
        self._check_methods(wanted["methods"], needs_all=True)

    def _check_methods(self, stored: dict[str, str], needs_all: bool) -> None:
        """A study may gain methods, but one that the file has must not change."""
        wanted = self._settings["methods"]
        if needs_all and not stored.keys() <= wanted.keys():
            raise self.refusal(f"was made with other {_difference(stored, wanted, 'methods')}")
        if stored != (shared := {name: wanted.get(name, stored[name]) for name in stored}):
            raise self.refusal(f"was made with other {_difference(stored, shared)}")
        self._methods |= stored

    def _check_design(self, record: dict[str, Any], line: int) -> None:
        count = self._coefficients.get(name := record["design"])
        for fit in record["fits"].values():
            if count not in (None, len(fit["beta"])):
                raise self.refusal(
                    f"holds {len(fit['beta'])} coefficients for the design {name!r}, which now has "
                    f"{count}. So that design has changed, or the file is damaged at line {line}"
                )

    def _is_sample(self, record: dict[str, Any]) -> bool:
        try:
            fits = record["fits"].values()
            kinds = [type(record[key]) for key in ("design", "n", "errors", "sample")]
            is_named = (
                kinds == [str, int, str, int] and record["fits"].keys() <= self._methods.keys()
            )
            return (
                is_named
                and bool(fits)
                and all(
                    all(map(is_number, fit["beta"]))
                    and (fit["ase"] is None or is_number(fit["ase"]))
                    and all(
                        each is None or is_number(each) for each in fit.get("records", {}).values()
                    )
                    for fit in fits
                )
            )
        except (AttributeError, KeyError, TypeError):
            return False


def _line(value: dict[str, Any]) -> bytes:
    return json.dumps(value, allow_nan=False).encode() + b"\n"


def _parse(line: bytes) -> dict[str, Any]:
    """Give a line's object, or an empty one for anything else."""
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _difference(stored: Any, wanted: Any, name: str = "") -> str:
    """Say where two sets of settings first differ."""
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        if name in ("n", "design"):
            several = "a sequence" if name == "n" else "a dictionary"
            stored, wanted = (each or several for each in (stored, wanted))
        return f"settings: {name or 'the whole'} is {stored} there and {wanted} here"
    if stored.keys() != wanted.keys():
        return f"{name or 'settings'}: {list(stored)} there and {list(wanted)} here"
    key = next(key for key in wanted if stored[key] != wanted[key])
    return _difference(stored[key], wanted[key], key)


def describe(value: Any, depth: int = 0) -> str:
    """Write an estimator so that the text is the same in every process and later release.

    Unlike ``repr`` it holds no address and abridges nothing. It omits arguments at their defaults,
    so that a new option changes no old description, and ``n_jobs``, which changes no result.
    """
    inner = partial(describe, depth=depth + 1)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if inspect.isroutine(value) or isinstance(value, type) or depth > _DEEPEST:
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{inner(k)}: {inner(v)}" for k, v in value.items())) + "}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(inner, value))}]"
    try:
        defaults = {k: v.default for k, v in inspect.signature(type(value)).parameters.items()}
    except (TypeError, ValueError):
        defaults = {}
    names = {*defaults, *getattr(value, "__dict__", ())} - {"n_jobs"}
    public = sorted(name for name in names if name == name.strip("_") and hasattr(value, name))
    texts = {name: inner(getattr(value, name)) for name in public}
    changed = [f"{k}={v}" for k, v in texts.items() if k not in defaults or v != inner(defaults[k])]
    return f"{type(value).__name__}({', '.join(changed)})"
