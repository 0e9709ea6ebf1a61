"""A fitted model never changes, whatever becomes of the values that its constraints read."""

import os
import pickle
import subprocess
import sys
from collections import defaultdict, namedtuple
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import cvxpy as cp
import numpy as np
import pytest
from samples import example1, model

import cqrkit as ck

LIMIT = cp.Parameter(value=0.5)


def below_the_limit(alpha):
    return [alpha <= LIMIT]


@dataclass
class Below:
    limit: float

    def __call__(self, alpha):
        return [alpha <= self.limit]


def test_a_fitted_model_never_changes():
    array, box, instance, local = np.array([0.5, 0.5]), {"limit": 0.5}, Below(0.5), 0.5
    functions = [
        below_the_limit,
        lambda alpha: below_the_limit(alpha),
        lambda alpha, u: [alpha <= array + 0 * u],
        lambda alpha: [alpha <= box["limit"]],
        lambda alpha: [alpha <= local],
        partial(lambda alpha, limit: [alpha <= limit], limit=array),
        instance,
        instance.__call__,
    ]
    LIMIT.value, (table, response), at = 0.5, example1(40), np.linspace(0.1, 0.9, 5)
    arguments = {"loss": ck.Quantile(), "bandwidth": 0.5}
    models = [model(curve_constraints=f, **arguments).fit(table, response) for f in functions]
    before, stored = models[0].varying_coef(at), pickle.dumps(models[0])
    LIMIT.value = array[:] = box["limit"] = instance.limit = local = -1.0
    assert before.max() == pytest.approx(0.5)
    for each in [*models, pickle.loads(stored), pickle.loads(pickle.dumps(models[0]))]:
        np.testing.assert_allclose(each.varying_coef(at), before, atol=1e-6)
    assert models[0].fit(table, response).varying_coef(at).max() == pytest.approx(-1)


class Limits:
    high = 0.5

    def __call__(self, alpha):
        return [alpha <= self.high]

    def by_a_helper(self, alpha):
        assert isinstance(self, Limits)
        return [alpha <= self.helper()]

    def helper(self):
        return settings.high

    @classmethod
    def of_the_class(cls):
        return cls.high


class Inherited(Limits):
    def __call__(self, alpha):
        return super().__call__(alpha)


settings = ModuleType("limit_settings")
exec("high = 0.5\ndef read(): return high", vars(settings))


def by_a_class(alpha):
    return [alpha <= Limits.high]


def by_a_module(alpha, u):
    return [alpha <= settings.high + 0 * u]


def by_a_modules_function(alpha):
    return [alpha <= settings.read()]


def by_a_class_method(alpha):
    return [alpha <= Limits.of_the_class()]


def by_the_environment(alpha, u):
    return [alpha <= float(os.environ["HIGH"])] if 0.4 < u < 0.6 else []


TABLE, RESPONSE = example1(40)
BETWEEN = np.linspace(0.1, 0.9, 5)  # no row has these, so each gets a window of its own


def fit(**arguments):
    return model(**{"loss": ck.Quantile(), "bandwidth": 0.5, **arguments}).fit(TABLE, RESPONSE)


@pytest.mark.parametrize(
    ("function", "pickles_whole"),
    [
        (by_a_class, True),
        (by_a_module, True),
        (by_a_modules_function, True),
        (Limits(), True),
        (Inherited(), True),
        (Limits().by_a_helper, True),
        (by_a_class_method, False),
        (lambda alpha: [alpha <= min(Limits.high for _ in "ab")], False),
    ],
)
def test_an_attribute_of_a_class_or_a_module_may_change(function, pickles_whole, monkeypatch):
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    models = [fit(curve_constraints=function)]
    before = models[0].varying_coef(BETWEEN)
    assert before.max() == pytest.approx(0.5)
    monkeypatch.setattr(Limits, "high", -1.0)
    monkeypatch.setattr(settings, "high", -1.0)
    models += [pickle.loads(pickle.dumps(models[0]))] if pickles_whole else []
    for each in models:
        np.testing.assert_allclose(each.varying_coef(BETWEEN), before, atol=1e-6)
    assert fit(curve_constraints=function).varying_coef(BETWEEN).max() == pytest.approx(-1)


class Marker:
    high = 0.5

    def limit(self):
        return super(Marker, self).__hash__() and self.high  # noqa: UP008


MARKER = CHOSEN = Marker()
KIND = Marker


@pytest.mark.parametrize(
    "limit",
    [
        lambda: Marker.high if KIND is Marker else 9,
        lambda: Marker.high if type(MARKER) is Marker else 9,
        lambda: {Marker: Marker.high}.get(KIND, 9),
        lambda: MARKER.high if CHOSEN is MARKER else 9,
        lambda: MARKER.limit(),
    ],
)
def test_a_copy_keeps_the_identity_of_classes_and_objects(limit):
    fitted = fit(curve_constraints=lambda alpha: [alpha <= limit()])
    assert fitted.varying_coef(BETWEEN).max() == pytest.approx(0.5)


def test_slots_named_tuples_and_special_dictionaries_are_copied():
    @dataclass(slots=True)
    class Slotted:
        high: float

    slotted, table = Slotted(0.5), defaultdict(float, high=0.5)
    pair = namedtuple("Pair", "high")(np.array(0.5))
    fitted = fit(curve_constraints=lambda a: [a <= min(slotted.high, table["high"], pair.high)])
    slotted.high = table["high"] = pair.high[...] = -1.0
    assert fitted.varying_coef(BETWEEN).max() == pytest.approx(0.5)


def test_a_kernels_class_attribute_may_change():
    class Peaked(ck.Kernel):
        power = 1

        def weight(self, t):
            return np.maximum(1 - np.abs(t), 0) ** self.power

    fitted = fit(kernel=Peaked())
    before = fitted.varying_coef(BETWEEN)
    Peaked.power = 3
    np.testing.assert_array_equal(fitted.varying_coef(BETWEEN), before)
    assert np.abs(fit(kernel=Peaked()).varying_coef(BETWEEN) - before).max() > 0.1


def test_a_change_that_cannot_be_copied_is_refused(monkeypatch):
    monkeypatch.setenv("HIGH", "0.5")
    fitted = fit(curve_constraints=by_the_environment)
    before, stored = fitted.varying_coef(BETWEEN), pickle.dumps(fitted)
    monkeypatch.setenv("HIGH", "-1")
    for each in (fitted, pickle.loads(stored)):
        with pytest.raises(ck.ParameterError, match="no longer those of the fit"):
            each.varying_coef(BETWEEN)
    monkeypatch.setenv("HIGH", "0.5")
    np.testing.assert_array_equal(fitted.varying_coef(BETWEEN), before)


OUTSIDE = """
import pickle, sys
import cvxpy as cp, numpy as np
import cqrkit as ck

def ordered(alpha):
    return [alpha[0] <= t, t <= alpha[1]]

at = np.linspace(0.1, 0.9, 17)
if sys.argv[1] == "store":
    t = [cp.Variable() for _ in range(20_000)][-1]  # so that a new process has not reached its id
    model = ck.VaryingCoefficientRegressor(
        "u", ["x1", "x2"], loss=ck.Quantile(), bandwidth=0.2, curve_constraints=ordered
    ).fit(*ck.datasets.make_example1(n=100))
    open("stored", "wb").write(pickle.dumps((pickle.dumps(model), model.varying_coef(at))))
else:
    model, curves = pickle.load(open("stored", "rb"))
    np.testing.assert_allclose(pickle.loads(model).varying_coef(at), curves, atol=1e-5)
"""


def test_a_variable_from_outside_the_constraint_survives_in_a_new_process(tmp_path):
    for step in "store", "open":
        subprocess.run([sys.executable, "-c", OUTSIDE, step], cwd=tmp_path, check=True)


def test_a_variable_with_the_id_of_one_of_ours_stays_apart():
    def ordered(alpha, clashes):
        t = cp.Variable(var_id=alpha.variables()[0].id if clashes else None)
        return [alpha[0] <= t, t <= alpha[1]]

    one, two = (fit(curve_constraints=partial(ordered, clashes=each)) for each in (False, True))
    np.testing.assert_allclose(two.varying_coef(BETWEEN), one.varying_coef(BETWEEN), atol=1e-5)
