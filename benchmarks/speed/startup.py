"""The import, the first compilation, and a new process's first fit."""

import tempfile
import time


def startup():
    from common import in_new_process, row

    row("process", "import (s)", "first fit, with the libraries' import (s)", head=True)
    with tempfile.TemporaryDirectory() as cache:
        for name in "the first ever", "any later one":
            row(name, *in_new_process("startup", "measure()", NUMBA_CACHE_DIR=cache))


def measure():
    started = time.perf_counter()
    import cqrkit as ck

    imported = time.perf_counter()
    X, y = ck.datasets.make_example1(200)
    ck.VaryingCoefficientRegressor("u", ["x1", "x2"], penalty=ck.SCAD()).fit(X, y)
    return imported - started, time.perf_counter() - imported
