"""Put estimators through the samples of a design."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from os import PathLike
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..datasets import ERRORS, EXAMPLE1, Design
from ..errors import CqrkitWarning, ParameterError, SolverError
from ..support._arguments import (
    MAX_SAMPLES,
    as_several,
    instance,
    is_several,
    listing,
    one_of,
    whole_number,
    workers,
)
from ..support._runtime import parallel_map, warn
from ..support._stats import Array
from ..support._types import ErrorLaw
from ._measures import OVERVIEW, Study
from ._resume import Fits, ResumeFile, Task, describe


class Estimate(NamedTuple):
    """What a study keeps of one fit."""

    beta: Array
    curves: Array | None = None  # on the design's grid
    records: dict[str, float | None] | None = None


Estimates = dict[str, Estimate]  # by method


class Estimator(Protocol):
    """Anything with ``fit(X, y)``."""

    def fit(self, X: pd.DataFrame, y: pd.Series) -> object: ...


def run_study(
    estimators: Mapping[str, Estimator],
    design: Design | Mapping[str, Design] = EXAMPLE1,
    *,
    errors: str | Sequence[str] | Mapping[str, str | ErrorLaw] | None = None,
    samples: int = 400,
    n: int | Sequence[int] = 200,
    record: Mapping[str, str | Callable[[Any], float | None]] | None = None,
    random_state: int = 0,
    n_jobs: int | None = None,
    resume: str | PathLike[str] | None = None,
) -> Study:
    """Fit every estimator to the same simulated samples.

    Sample ``i`` of a law is ``design.sample(n, law, [random_state, i])``, so it has the same
    covariates under every law. The fits' own warnings are muted. A fit that fails stops the study,
    with a note that names its method and its sample.

    Parameters
    ----------
    estimators : dict
        Names, and for each an object with ``fit(X, y)`` that then has ``coef_``, one value for
        each linear column, and optionally ``varying_coef(u)``. Each fit works on a clone. A search
        such as ``GridSearchCV`` is scored by its ``best_estimator_``.
    design : Design or dict of Design, default ``datasets.EXAMPLE1``
        One of the paper's, or your own. With a dictionary of names and designs, the results have
        ``design`` as their first level.
    errors : str, sequence of str, or dict, default all of ``datasets.ERRORS``
        Laws by name, or a dictionary from names of your own to SciPy distributions. Leave it
        out if the design's sampler draws its own errors; the law is then called ``"own"``.
    samples : int, default 400
        Samples for each law.
    n : int or sequence of int, default 200
        Rows in a sample. With a sequence, the results have ``n`` as a level.
    record : dict, optional
        Further numbers to keep of each fit. For each name, give a function of the fitted
        estimator, or an attribute, as in ``{"lambda": "lambda_"}``. None, infinity, or an attribute
        that a method lacks, becomes NaN. A record must be the same in every run; each fit is timed
        apart from these.
    random_state : int, default 0
    n_jobs : int, optional
        Worker processes, as in joblib. The results do not depend on their number. With the
        ``dask`` extra installed and a ``distributed.Client`` open, give -1 within
        ``joblib.parallel_config(backend="dask")`` to send the samples to that cluster.
    resume : path, optional
        A file that gets each sample as it finishes. A later call fits only the samples that it
        lacks, and may ask for more samples, more methods, other laws, and other ``n`` or designs if
        it had several. A file of another study is refused.

    Returns
    -------
    Study

    Notes
    -----
    The resume file is JSON lines, and serves one run at a time. The first line is the header, and
    each other line is one sample. Both are wrapped here::

        {"format": "cqrkit-study", "version": 1, "settings": {"design": "example1", "n": 200,
            "random_state": 0, "methods": {"mine": "Mine(h=0.1)"}}}
        {"errors": "t3", "sample": 0,
            "fits": {"mine": {"beta": [2.04, 0.93, 0.61], "ase": 0.37}}}

    ``methods`` describes each estimator by its class and those arguments that differ from their
    defaults. ``ase`` is the curves' average squared error, or ``null`` for a method without
    curves. With a sequence as ``n``, the header has ``null`` there and each sample has its own
    ``"n"``. With ``record``, the settings list its names. In these two cases each fit also has
    ``"records"``, with its seconds; otherwise a stored sample has no time. With a dictionary of
    designs, the header has ``null`` there too, and each sample names its ``"design"``. When a study
    gains methods, a line ``{"methods": ...}`` describes them, and later lines hold only the fits
    that a sample lacked. Later releases will read version 1.

    - If the file is absent or empty, the study starts. A half-written last line is replaced.
    - If it has other settings, a newer version or a damaged line, or is not a study, `DataError`
      is raised and the file is left as it was.
    - The same happens if it holds other estimates than the methods give. One stored sample of each
      law is fitted again, to catch edited code and unseeded randomness.

    Examples
    --------
    >>> import cqrkit as ck
    >>> model = ck.VaryingCoefficientRegressor("u", ["x1", "x2"], bandwidth=0.2)
    >>> ck.studies.run_study({"CQR9": model}, errors="t3", samples=2).estimates.shape
    (2, 4)
    """
    if not (isinstance(estimators, Mapping) and estimators):
        raise ParameterError('estimators must be a dictionary, such as {"CQR": model}.')
    for name, estimator in estimators.items():
        instance("An estimator's name", name, str, '"CQR"')
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            raise ParameterError(
                f"{name!r} must be an object with fit(X, y), such as "
                f'VaryingCoefficientRegressor("u", ["x1", "x2"]); got {estimator!r}.'
            )
    methods = {name: describe(estimator) for name, estimator in estimators.items()}
    designs = design if isinstance(design, Mapping) else {"": design}
    if not designs:
        raise ParameterError("design is empty; give at least one.")
    for name, each in designs.items():
        instance("A design's name", name, str, '"weak"')
        if not (
            instance("design", each, Design, "datasets.EXAMPLE1").takes_errors or errors is None
        ):
            raise ParameterError(
                f"The sampler of {each.name!r} draws its own errors; leave out errors, or give the "
                "sampler a third argument for them."
            )
    laws, readers = read_laws(ERRORS if errors is None else errors), _read_record(record)
    fit = _Estimators(dict(estimators), readers)
    return Plan(fit, methods, design, laws, n, random_state, tuple(readers)).run(
        samples, n_jobs, resume
    )


def read_laws(errors: Any) -> dict[str, Any]:
    """Give the error laws by name."""
    if not isinstance(errors, Mapping):
        names = errors if isinstance(errors, list | tuple) else [errors]
        otherwise = 'a dictionary such as {"t5": scipy.stats.t(5)}'
        errors = {one_of("errors", name, ERRORS, otherwise): name for name in names}
    if not errors:
        raise ParameterError("errors is empty; name at least one law.")
    return {instance("A law's name", name, str, '"t5"'): law for name, law in errors.items()}


def _read_record(record: Any) -> dict[str, Any]:
    example = '{"lambda": "lambda_", "kept": lambda model: np.count_nonzero(model.coef_)}'
    if not (record is None or isinstance(record, Mapping)):
        raise ParameterError(f"record must be a dictionary, such as {example}; got {record!r}.")
    readers = dict(record or {})
    for name, reader in readers.items():
        if not (isinstance(name, str) and (isinstance(reader, str) or callable(reader))):
            raise ParameterError(
                f"record must give an attribute or a function for each name, as in {example}; got "
                f"{name!r}: {reader!r}."
            )
        if name in OVERVIEW or name.endswith("_se"):
            raise ParameterError(f"A study keeps the name {name!r} for itself; choose another.")
    return readers


def _recorded(name: str, reader: Any, model: Any) -> float | None:
    best = getattr(model, "best_estimator_", model)
    try:
        value = getattr(model, reader) if isinstance(reader, str) else reader(model)
    except AttributeError:
        if best is not model:
            return _recorded(name, reader, best)
        if not isinstance(reader, str):
            raise
        return None
    if value is not None and (np.ndim(value) or np.asarray(value).dtype.kind not in "biuf"):
        raise ParameterError(f"record[{name!r}] must give one number, or None; it gave {value!r}.")
    return float(value) if value is not None and np.isfinite(value) else None


@dataclass(frozen=True)
class _Estimators:
    estimators: dict[str, Any]
    readers: dict[str, Any]  # of what the user records

    def __call__(
        self, X: pd.DataFrame, y: pd.Series, design: Design, names: list[str]
    ) -> Estimates:
        estimates = {}
        grid = design.grid
        has_curves = design.varying_coef(grid).size > 0
        for name in names:
            model = clone(self.estimators[name], safe=False)
            try:
                sample = deepcopy(X), deepcopy(y)
                started = time.perf_counter()
                model.fit(*sample)
                records: dict[str, Any] = {"seconds": time.perf_counter() - started}
                records |= {key: _recorded(key, each, model) for key, each in self.readers.items()}
                model = (
                    model if hasattr(model, "coef_") else getattr(model, "best_estimator_", model)
                )
                is_scored = has_curves and hasattr(model, "varying_coef")
                curves = model.varying_coef(grid.copy()) if is_scored else None
                estimates[name] = Estimate(self._coefficients(model, X, design), curves, records)
            except Exception as error:
                error.add_note(f"The method is {name!r}.")
                raise
        return estimates

    def _coefficients(self, model: Any, X: Any, design: Design) -> Array:
        """Give ``coef_`` in the design's order. Unless the fit names them, it follows ``X``."""
        beta = np.asarray(getattr(model, "coef_", ()), dtype=float)
        names = getattr(model, "linear_names_", getattr(model, "feature_names_in_", None))
        wanted = design.given_names
        if not wanted:
            return beta
        if names is None or len(names) != beta.size:
            names = [name for name in getattr(X, "columns", ()) if str(name) in wanted]
        if len(names) != beta.size:
            return beta
        names = [*map(str, names)]
        if sorted(names) != sorted(wanted):
            raise ParameterError(
                f"The fit's linear columns are {listing(names)}, and the design's beta names "
                f"{listing(wanted)}; make them agree, or give beta as an array in the fit's order."
            )
        return beta.ravel()[[names.index(name) for name in wanted]]


@dataclass(frozen=True)
class Plan:
    """All that decides a study's numbers. ``fit`` may share work between its methods."""

    fit: Callable[[pd.DataFrame, pd.Series, Design, list[str]], Estimates]  # at least those named
    methods: dict[str, str]  # their names and descriptions
    design: Design | Mapping[str, Design]
    laws: dict[str, Any]
    n: int | Sequence[int]
    random_state: int
    recorded: tuple[str, ...] = ()  # the names of what the user records

    def run(self, samples: int, n_jobs: int | None, resume: Any, label: str = "study") -> Study:
        """Fit the samples that the file ``resume`` lacks, and gather all of them."""
        samples = whole_number("samples", samples, 2, MAX_SAMPLES)
        n_jobs = workers(n_jobs)
        settings = self._settings()
        tasks: list[Task] = []
        for name, design in self._designs.items():
            for law in (laws := self._laws_of(design)).values():
                design.sample(self._sizes[0], law)  # refuses a bad law before any work is done
            tasks += product([name], self._sizes, laws, range(samples))
        counts = {name: len(design.beta) for name, design in self._designs.items()}
        file = None if resume is None else ResumeFile(resume, settings, counts)
        done = {} if file is None else self._verified(file)
        lacking = (
            (t, [name for name in self.methods if name not in done.get(t, ())]) for t in tasks
        )
        if missing := [(task, names) for task, names in lacking if names]:
            results: Any = parallel_map(
                self._one, missing, n_jobs=n_jobs, label=label, prefer="processes"
            )
            with closing(results):
                for (task, _), fits in zip(missing, results, strict=True):
                    done[task] = done.get(task, {}) | fits
                    if file is not None:
                        file.append(task, fits)
        return self._gather(done, samples)

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self.design if isinstance(self.design, Mapping) else {self.design.name: self.design}

    def _laws_of(self, design: Design) -> dict[str, Any]:
        return self.laws if design.takes_errors else {"own": None}

    @property
    def _sizes(self) -> list[int]:
        sizes = [whole_number("n", each, 1) for each in as_several(self.n)]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ParameterError(f"n must hold each number of rows once; got {self.n!r}.")
        return sizes

    def _settings(self) -> dict[str, Any]:
        return {
            "design": None if isinstance(self.design, Mapping) else self.design.name,
            "n": None if is_several(self.n) else self._sizes[0],
            "random_state": whole_number("random_state", self.random_state, 0),
            "methods": self.methods,
        } | ({"record": list(self.recorded)} if self.recorded else {})

    def _one(self, wanted: tuple[Task, list[str]]) -> Fits:
        (label, n, law, sample), names = wanted
        design, seed = self._designs[label], [self.random_state, sample]
        try:
            estimates = self.fit(*design.sample(n, self._laws_of(design)[law], seed), design, names)
            return {name: self._score(design, name, *estimates[name]) for name in names}
        except Exception as error:
            size = f", n={n}" * is_several(self.n)
            error.add_note(f"The sample is {label}, {law} errors, random_state={seed}{size}.")
            raise

    def _score(
        self, design: Design, name: str, beta: Array, curves: Array | None, records: Any
    ) -> dict[str, Any]:
        truth = design.varying_coef(design.grid)
        count = len(design.beta)
        if curves is not None and np.ndim(curves) == 1:  # a single curve
            curves = np.reshape(curves, (-1, 1))
        if beta.shape != (count,) or (curves is not None and np.shape(curves) != truth.shape):
            raise ParameterError(
                f"{name!r} must give coef_ for the {count} z columns alone (it has {beta.size}), "
                f"and any varying_coef for {truth.shape[1]} curves; check its index and varying. "
                'The paper\'s designs need index="u" and varying=["x1", "x2"].'
            )
        ase = None if curves is None else float(np.mean(np.sum((curves - truth) ** 2, axis=1)))
        if not np.isfinite([*beta, ase or 0]).all():
            raise SolverError(f"{name!r} gave an estimate that is not finite; mend its fit.")
        return {"beta": beta.tolist(), "ase": ase} | ({"records": records} if records else {})

    def _verified(self, file: ResumeFile) -> dict[Task, Fits]:
        """Fit one stored sample of each law again: a description misses edited code."""
        firsts: dict[tuple[str, str, str], Task] = {}
        for task, fits in file.done.items():
            if task[0] in self._designs and task[2] in self._laws_of(self._designs[task[0]]):
                firsts = {(task[0], task[2], name): task for name in fits} | firsts
        for task in dict.fromkeys(firsts.values()):
            if names := [
                name for name in self.methods if firsts.get((task[0], task[2], name)) == task
            ]:
                (again,) = parallel_map(self._one, [(task, names)], n_jobs=None, label="check")
                for name, fit in again.items():
                    now, then = self._numbers(fit), self._numbers(file.done[task][name])
                    if not np.allclose(now, then, 1e-4, 1e-4, equal_nan=True):
                        raise file.refusal(
                            f"holds other estimates than {name!r} now gives for {task[2]} errors: "
                            "its code or the law has changed, a record has changed, or it draws "
                            "unseeded random numbers"
                        )
        return dict(file.done)

    def _numbers(self, fit: dict[str, Any]) -> Array:
        """Give all that a fit must give again: its estimates, and the user's records."""
        records = fit.get("records", {})
        return np.array([*_row(fit), *(records.get(name) for name in self.recorded)], float)

    def _gather(self, done: dict[Task, Fits], samples: int) -> Study:
        parts = {name: self._frames(name, done, samples) for name in self._designs}
        estimates, records = (
            pd.concat({name: each[j] for name, each in parts.items()}, names=["design"])
            for j in (0, 1)
        )
        single = ["design"] * isinstance(self.design, Design) + ["n"] * (not is_several(self.n))
        estimates = estimates[[*estimates.columns.drop("ase"), "ase"]].droplevel(single)
        records = records.droplevel(single)
        if empty := [name for name in self.recorded if records[name].isna().all()]:
            warn(CqrkitWarning(f"No method gave a number for {listing(empty)}; check record."))
        return Study(self.design, estimates, random_state=self.random_state, records=records)

    def _frames(self, label: str, done: dict[Task, Fits], samples: int) -> list[pd.DataFrame]:
        """Give one design's estimates and its records."""
        design = self._designs[label]
        levels = self._sizes, list(self._laws_of(design)), list(self.methods), range(samples)
        index = pd.MultiIndex.from_product(levels, names=["n", "errors", "method", "sample"])
        fits = [done[label, n, law, sample][name] for n, law, name, sample in index]
        kept = [fit.get("records", {}) for fit in fits]
        return [
            pd.DataFrame(map(_row, fits), index, [*design.linear_names, "ase"]),
            pd.DataFrame(kept, index, ["seconds", *self.recorded], dtype=float),
        ]


def _row(fit: dict[str, Any]) -> list[float]:
    return [*fit["beta"], np.nan if fit["ase"] is None else fit["ase"]]
