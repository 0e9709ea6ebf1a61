"""Draw the README's picture, by running its example: python docs/images/redraw.py"""

from pathlib import Path

import matplotlib.pyplot as plt

readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
exec(readme.split("```python")[1].split("```")[0])
plt.savefig(Path(__file__).with_name("overview.png"), dpi=85)
