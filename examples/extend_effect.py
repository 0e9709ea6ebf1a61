"""A new kind of effect: a step function whose fused penalty finds the jumps."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cqrkit as ck


class Steps(ck.Effect):
    """One height for each of 25 bins. The penalty pulls neighbouring heights together."""

    def prepare(self, values):
        self.edges = np.quantile(values, np.arange(1, 25) / 25)

    def basis(self, values):
        return np.eye(25)[np.searchsorted(self.edges, values)]

    def penalty(self, heights):
        return 60 * cp.tv(heights)


rng = np.random.default_rng(0)
age, income, errors = rng.uniform(20, 70, 1500), rng.uniform(0, 100, 1500), rng.standard_t(3, 1500)
spending = np.sin(age / 8) + 2 * (income > 40) - 1.5 * (income > 80) + 0.5 * errors
frame = {"spending": spending, "age": age, "income": income}

model = ck.fit("spending ~ s(age)", frame, effects=[Steps("income")])
model = pickle.loads(pickle.dumps(model))
print(model.effect("Steps(income)", {"income": [20, 60, 90]}).round(2))
model.plot()
plt.show()
