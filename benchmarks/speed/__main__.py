"""Rerun the speed and memory benchmarks: ``python benchmarks/speed [SECTION ...]``.

Each section prints a Markdown table. A peer or a data file that is absent is skipped with a note.
"""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

import beyond
import files
import large
import linear
import peers
import proximal
import startup
import with_cvxpy
from common import Absent


def main():
    sections = {
        "quantreg": lambda: peers.quantreg(arguments.figure),
        "mgcv": lambda: peers.mgcv(arguments.cps1988),
        "naive": with_cvxpy.naive,
        "overhead": with_cvxpy.overhead,
        "memory": with_cvxpy.memory,
        "wide": with_cvxpy.wide,
        "smooth": beyond.smooth,
        "convex": beyond.convex,
        "own": beyond.own_penalty,
        "proximal": proximal.proximal,
        "plain": proximal.without_prox,
        "rehline": proximal.rehline,
        "constrained": beyond.constrained,
        "million": beyond.million,
        "linear": linear.linear,
        "growth": large.growth,
        "grid": large.grid,
        "workers": large.workers,
        "files": files.files,
        "startup": startup.startup,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--cps1988", type=Path, help="the CPS1988 data of R's AER, as a CSV file")
    parser.add_argument("--figure", type=Path, help="save the plot against quantreg here")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "numba", "numpy"))
    print(f"Python {platform.python_version()}, {packages}, {os.cpu_count()} cores")
    for name in arguments.sections or sections:
        print(f"\n## {name}\n", flush=True)
        try:
            sections[name]()
        except Absent as absent:
            print(f"Skipped: {absent}.")


if __name__ == "__main__":
    main()
