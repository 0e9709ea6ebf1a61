"""The job, the clock, and the ways to reach R and a fresh process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import cqrkit as ck

HERE = Path(__file__).parent


class Absent(Exception):
    """A peer is not installed."""


def bandwidth(n):
    return 0.128 * (n / 200) ** -0.2


def example(n):
    """Example 1 with normal errors, sorted by the index."""
    X, y = ck.datasets.make_example1(n)
    order = X.u.argsort()
    return X.iloc[order].reset_index(drop=True), y.iloc[order].reset_index(drop=True)


def model(n, **arguments):
    return ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], **{"bandwidth": bandwidth(n), **arguments}
    )


def as_data(X, y):
    return ck.Data(y, X.u, X[["x1", "x2"]], X.drop(columns=["u", "x1", "x2"]))


def warm_up():
    """Load the compiled code, so that no timing includes it."""
    model(200).fit(*example(200))


def best_time(function, budget=3.0):
    """Give the least time of as many runs as fit the budget, at least one, and the result."""
    times = []
    while sum(times) < budget:
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def peak_gigabytes():
    """This process's largest resident size. Unlike getrusage, it does not count the parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        raise Absent("peak memory is measured on Linux only")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def row(*cells, head=False):
    shown = [f"{cell:,.0f}" if isinstance(cell, float) and cell >= 1000 else cell for cell in cells]
    shown = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in shown]
    print(f"| {' | '.join(shown)} |", flush=True)
    if head:
        row(*["---"] * len(cells))


def need_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        raise Absent(f"R's {package} is not installed")


def run_r(script, frame, *arguments):
    """Run an R script on a frame, and give the frame that it writes."""
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "in.csv"), Path(folder, "out.csv")
        frame.to_csv(given, index=False)
        subprocess.run(["Rscript", HERE / script, given, result, *map(str, arguments)], check=True)
        return pd.read_csv(result)


def in_new_process(module, call, **environment):
    """Evaluate a call of one of these modules in a fresh Python."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    paths = os.pathsep.join([str(HERE), *sys.path])
    environment = {**os.environ, "PYTHONPATH": paths, **environment}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return json.loads(output)
