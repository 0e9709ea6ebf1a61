"""Run a script as a user would, from an empty folder."""

import contextlib
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]


def run(script, folder):
    """Give the script's variables. Its figures are laid out, since drawing can fail by itself."""
    arguments = mock.patch.object(sys, "argv", [str(script)])
    with contextlib.chdir(folder), arguments, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        try:
            variables = runpy.run_path(str(script), run_name="__main__")
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
        finally:
            plt.close("all")
    return variables
