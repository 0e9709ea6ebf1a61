# %% [markdown]
# # Move the bandwidth, q and λ
#
# Three numbers shape a fit. The bandwidth trades the curves' noise against their bias. The number
# of levels `q` runs from the median, at 1, towards an average over all the quantiles. And λ decides
# how many linear columns stay. Each fit takes a moment, so you can move them and watch.
#
# The sliders need a notebook and ipywidgets: `pip install ".[notebook]"` in a clone. As a script,
# this draws the starting values.

# %%
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck

X, y = ck.datasets.make_example2(n=300, errors="t3", random_state=0)
truth = ck.datasets.EXAMPLE2
u = np.sort(X.u)


def fit(bandwidth, q, lam):
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], bandwidth=bandwidth, loss=ck.CompositeQuantile(q), penalty=ck.SCAD(lam)
    )
    with warnings.catch_warnings(action="ignore", category=ck.WindowWarning):
        return model.fit(X, y)


def curve_error(model):
    return np.mean((model.varying_coef(u) - truth.varying_coef(u)) ** 2)


def draw(bandwidth=0.1, q=9, lam=0.3):
    model = fit(bandwidth, q, lam)
    figure, axes = plt.subplots(1, 3, figsize=(9.5, 3.2), layout="constrained")
    for j, name in enumerate(model.varying_names_):
        axes[j].plot(u, truth.varying_coef(u)[:, j], ":", color="black")
        axes[j].plot(u, model.varying_coef(u)[:, j], color="#0072B2")
        axes[j].set(xlabel="u", ylabel=f"coefficient of {name}", ylim=(-2, 2))
    axes[2].plot(model.linear_names_, truth.beta, "x", color="black", label="truth")
    axes[2].plot(model.linear_names_, model.coef_, "o", color="#0072B2", mfc="none", label="fit")
    axes[2].set(ylabel="coefficient", ylim=(-0.6, 3.6))
    axes[2].legend(frameon=False)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    kept = np.count_nonzero(model.coef_)
    figure.suptitle(
        f"The curves' mean squared error is {curve_error(model):.3f}; {kept} columns stay"
    )
    plt.show()


# %% [markdown]
# Some things to try:
#
# - At a bandwidth of 0.4 the three waves of `x1` are lost, and at 0.03 both curves are noise.
# - With `q = 1` the curves are more jagged than with `q = 9`.
# - At λ = 0.01 idle columns come in, and at λ = 3 real ones go.

# %%
if "ipykernel" in sys.modules:
    from ipywidgets import FloatLogSlider, IntSlider, interact

    on_release = {"continuous_update": False}
    interact(
        draw,
        bandwidth=FloatLogSlider(0.1, min=-1.6, max=-0.2, step=0.05, **on_release),
        q=IntSlider(9, min=1, max=19, **on_release),
        lam=FloatLogSlider(0.3, min=-2, max=0.5, step=0.1, description="λ", **on_release),
    )
else:
    draw()
