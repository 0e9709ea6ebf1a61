"""Warnings, progress bars, and the compiled code where it cannot be cached."""

import io
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from samples import example1, model

from cqrkit import CqrkitWarning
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


def test_code_compiles_when_no_cache_folder_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])

    def first(vector):
        return vector[0]

    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(first)
    assert compiled(first)(np.array([7.0])) == 7


def test_a_warning_points_at_a_script_whose_name_starts_like_the_packages():
    script = f"{Path(_runtime.__file__).parents[1]}_analysis.py"
    with pytest.warns(CqrkitWarning) as caught:
        exec(compile("_runtime.warn(CqrkitWarning('doubt'))", script, "exec"))
    assert caught[0].filename == script
