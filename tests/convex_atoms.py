"""Every convex function of three coefficients that one of cvxpy's atoms gives.

The atoms are listed from cvxpy itself, and each is tried with every kind of arguments below. So an
atom that a later cvxpy adds is met too.
"""

import contextlib
import warnings

import cvxpy as cp
import numpy as np

INSIDE = np.array([1.0, 0.6, 0.25])  # in every atom's domain: positive, and `symmetric` is definite


def symmetric(v):
    return cp.bmat([[v[0], v[2]], [v[2], v[1]]])


def lopsided(v):
    """It is symmetric at `INSIDE`, and an atom that needs symmetry must keep it so."""
    return cp.bmat([[v[0], v[2]], [v[1] - 0.35, v[1]]])


ARGUMENTS = {
    "v": lambda v: (v,),
    **{f"v, {p}": lambda v, p=p: (v, p) for p in (2, 3, 1.5, 0.5, -1)},
    "abs(v)": lambda v: (cp.abs(v),),
    "v, v[0]": lambda v: (v, v[0]),
    "v, reversed v": lambda v: (v, v[::-1]),
    "v, numbers": lambda v: (v, np.array([0.5, 1.0, 2.0])),
    "v, matrix": lambda v: (v, np.eye(3) + 0.5),
    "v, 1, 2": lambda v: (v, 1, 2),
    "v[:2], symmetric": lambda v: (v[:2], symmetric(v)),
    "symmetric": lambda v: (symmetric(v),),
    "lopsided": lambda v: (lopsided(v),),
    "wrapped": lambda v: (cp.symmetric_wrap(symmetric(v)),),
    "wrapped, matrix": lambda v: (cp.symmetric_wrap(symmetric(v)), np.eye(2) + 0.5),
    "symmetric, 1": lambda v: (symmetric(v), 1),
    "wrapped, (2, 1)": lambda v: (cp.symmetric_wrap(symmetric(v)), (2, 1)),
}


def value_inside(function):
    v = cp.Variable(3)
    v.value = INSIDE
    return float(function(v).value)


def _convex(atom, arguments):
    def function(v):
        value = cp.sum(atom(*arguments(v)))
        return value if value.is_convex() else -value

    return function


def _only_rearranges(atom):
    with contextlib.suppress(Exception):
        return atom(cp.Variable(3)).is_affine()
    return False


def _kind(atom, arguments):
    """Its curvature and its count of domain constraints, or None if it gives no convex function."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        v = cp.Variable(3)
        value = atom(*arguments(v))
        cp.Problem(cp.Minimize(_convex(atom, arguments)(v))).get_problem_data("CLARABEL")
        v.value = INSIDE
        is_inside = all(each.value() for each in value.domain) and np.isfinite(value.value).all()
        if is_inside and not value.is_affine() and not _only_rearranges(atom):
            return value.is_convex(), sum(bool(each.variables()) for each in value.domain)
    return None


def _functions():
    """Yield each atom once for each kind of function that it gives."""
    for name, atom in sorted(vars(cp.atoms).items()):
        if not callable(atom) or name[0].isupper():  # such a class has a function that makes it
            continue
        seen = set()
        for label, arguments in ARGUMENTS.items():
            kind = _kind(atom, arguments)
            if kind and (kind not in seen or (label == "lopsided" and "entries" not in seen)):
                seen |= {kind, "entries"} if label.startswith("v") else {kind}
                yield f"{name}({label})", _convex(atom, arguments)


FUNCTIONS = dict(_functions())
