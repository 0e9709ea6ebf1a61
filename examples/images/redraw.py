"""Run the examples, and save the last figure of each here: python examples/images/redraw.py

Name some scripts to redraw only those.
"""

import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).resolve().parent

plt.switch_backend("Agg")
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
for script in [*map(Path, sys.argv[1:])] or sorted(HERE.parent.glob("*.py")):
    sys.argv = [str(script)]
    runpy.run_path(str(script), run_name="__main__")
    if plt.get_fignums():
        image = HERE / f"{script.stem}.png"
        plt.savefig(image, dpi=90)
        Image.open(image).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
            image, optimize=True
        )
    plt.close("all")
