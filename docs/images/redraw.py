"""Draw the README's picture: python docs/images/redraw.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import cqrkit as ck

X, y = ck.datasets.make_example2(n=600, errors="t3")
model = ck.fit("y ~ . | x1 + x2 | u", X.assign(y=y), penalty=ck.SCAD("auto"))

figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3), layout="constrained")
ck.plots.curves(model, axes[0], names="x1")
ck.plots.fan(model, axes[1], at={"x1": 2}, taus=[0.1, 0.25, 0.5, 0.75, 0.9])
ck.plots.path(model, axes[2])
for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
