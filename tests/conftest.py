import gc
import inspect
import os
from importlib.util import find_spec

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

# The matrices here are small, and pytest's workers already use every core. This must come before
# NumPy is imported.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

gc.set_threshold(50_000, 20, 100)  # cvxpy makes many small objects, and each collection is slow


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """ECOS has no wheel on some platforms. There, skip the tests that name it or come to use it."""
    if find_spec("ecos"):
        return (yield)
    if "ECOS" in item.name + inspect.getsource(item.function):
        pytest.skip("needs ECOS")
    try:
        return (yield)
    except Exception as error:
        if "ECOS" in str(error) and "not installed" in str(error):
            pytest.skip("needs ECOS")
        raise
