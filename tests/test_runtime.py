"""Warnings, progress bars, and the compiled code where it cannot be cached."""

import ast
import errno
import io
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from samples import example1, model

from cqrkit import CompositeQuantile, CqrkitWarning, VaryingCoefficientRegressor
from cqrkit.solvers import _compiled
from cqrkit.solvers._compiled import compiled
from cqrkit.support import _runtime


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_long_work_shows_a_bar_in_a_terminal_only(monkeypatch, stream):
    monkeypatch.setattr(_runtime, "_SECONDS_BEFORE_BAR", 0.0)
    monkeypatch.setattr(sys, "stderr", stream())
    model(bandwidth="cv").fit(*example1())
    shown = sys.stderr.getvalue()
    assert "choosing the bandwidth" in shown if stream is Terminal else shown == ""


@pytest.mark.parametrize(
    ("arguments", "label"),
    [
        ({"loss": CompositeQuantile(150)}, "simplex pivots"),
        ({"index": "u", "smoother": "spline"}, "Newton steps"),
    ],
)
def test_one_long_solve_shows_a_bar_too(monkeypatch, arguments, label):
    monkeypatch.setattr(_runtime, "_SECONDS_BEFORE_BAR", 0.0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    VaryingCoefficientRegressor(**arguments).fit(*example1(2000))
    assert label in sys.stderr.getvalue()


def test_code_compiles_when_no_cache_folder_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def first(vector):
        return vector[0]

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(first)
    assert compiled(first)(np.array([7.0])) == 7


def test_code_runs_when_the_cache_folder_is_full(monkeypatch):
    def full(*arguments):
        attempts.append(arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    def last(vector):
        return vector[-1]

    attempts = []
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", full)
    assert compiled(last)(np.array([7.0, 8.0])) == 8 and attempts


def test_the_cache_is_filed_under_every_constant_that_compiled_code_reads(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(_compiled.__file__).parent, tmp_path / "solvers")
    monkeypatch.setattr(_compiled, "__file__", str(folder / "_compiled.py"))
    digest = _compiled._sources_digest.__wrapped__
    before = digest()
    source = (folder / "_newton.py").read_text(encoding="utf-8")
    (folder / "_newton.py").write_text(source.replace("= 1e-11", "= 1e-10"), encoding="utf-8")
    assert digest() != before
    # So no number may come from outside that folder.
    for path in folder.glob("*.py"):
        if "from ._compiled import" in (source := path.read_text(encoding="utf-8")):
            imports = [n for n in ast.walk(ast.parse(source)) if getattr(n, "level", 0) > 1]
            assert not [name.name for each in imports for name in each.names if name.name.isupper()]


def test_a_warning_points_at_a_script_whose_name_starts_like_the_packages():
    script = f"{Path(_runtime.__file__).parents[1]}_analysis.py"
    with pytest.warns(CqrkitWarning) as caught:
        exec(compile("_runtime.warn(CqrkitWarning('doubt'))", script, "exec"))
    assert caught[0].filename == script
