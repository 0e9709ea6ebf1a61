# %% [markdown]
# # A new loss, in NumPy alone
#
# The check loss, averaged over a little normal noise, is smooth and convex (Fernandes, Guerre and
# Horta 2021). No cvxpy atom gives it. So it is written as its value and its derivative, and
# Newton's method minimises it. Here it fits the upper quartile.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtr

import cqrkit as ck


class Convolved(ck.Loss):
    tau, width = 0.75, 0.4

    def value(self, residuals):
        density = np.exp(-((residuals / self.width) ** 2) / 2) / np.sqrt(2 * np.pi)
        return residuals * self.derivative(residuals) + self.width * density

    def derivative(self, residuals):
        return self.tau - ndtr(-residuals / self.width)


# %%
u, z, noise = np.random.default_rng(0).uniform(size=(3, 300))
frame = {"u": u, "z": z, "y": np.sin(2 * np.pi * u) + z - np.log(noise)}
figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(u, frame["y"] - z, ".", color="0.75")
for loss in ck.Quantile(0.75), Convolved():
    model = ck.fit("y ~ z | u", frame, loss=loss, bandwidth=0.15)
    print(loss, model.coef_, model.solvers_["curves"])
    ax.plot(np.sort(u), model.baseline(np.sort(u)), label=repr(loss))
ax.set(xlabel="u", ylabel="y − z")
ax.legend(frameon=False)
plt.show()
