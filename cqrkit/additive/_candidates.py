"""The curves and the linear columns that a penalty may drop, and the norms by which it sees them.

Their coefficients are the standard ones of `_penalised.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cholesky, null_space

from ..effects._design import LINEAR, basis_of, columns_of
from ..problems._blocks import BlockMatrix
from ..support._algebra import block_diag, with_ridge
from ..support._stats import Array
from ._problem import JointProblem


@dataclass(frozen=True)
class Candidate:
    """A curve, or a group of linear columns, that a penalty may drop.

    Attributes
    ----------
    name : str
        Of its term.
    index : ndarray of shape (functions, size)
        Where its coefficients lie among the unknowns.
    squares : ndarray of shape (size, size)
        The matrix that gives its mean square over the rows.
    parts : list of ndarray
        The maps whose norms are penalised: one, or those of a curve's mean and of the rest.
    level : "penalised", "free" or None
        Whether a curve's mean is penalised or belongs to the intercept, if it has one.
    unit : float
        The user's coefficient over the standard one.
    columns : tuple of int
        The positions of the linear columns that it holds.
    """

    name: str
    index: Array
    squares: Array
    parts: list[Array]
    level: str | None
    unit: float
    columns: tuple[int, ...] = ()

    @property
    def count(self) -> int:
        """The number of its columns. A curve counts as one."""
        return len(self.columns) or 1

    def size(self, theta: Array) -> float:
        """Its root mean square."""
        own = theta[self.index]
        own = own - own[:, :1] if self.level == "free" else own
        return float(np.sqrt(max(np.sum(own @ self.squares * own), 0)))

    def kind(self, theta: Array) -> int:
        """0 if it is dropped, 1 for a linear column or a constant, 2 for a curve that varies."""
        own = theta[self.index]
        if self.level is None:
            return int(own.any()) * (1 if self.name == LINEAR else 2)
        return 2 if np.ptp(own, axis=1).any() else int(self.level == "penalised" and own.any())


def curve_candidates(joint: JointProblem, names: Sequence[str], splits: bool) -> list[Candidate]:
    """Describe some curves. With ``splits``, a curve's mean is penalised apart from the rest.

    A curve's squared norm is its mean square plus its roughness penalty over ``n`` (Meier, van de
    Geer and Bühlmann 2009). Without the second term, noise in every B-spline would pull it from 0.
    """
    rows, smoothness, found = joint.rows, joint.smoothness, []
    known: dict[object, Array] = {}
    for name in names:
        term: Any = smoothness.design.terms[name]
        if (key := (*term.effect.periods.items(), term.effect.breaks_.tobytes())) not in known:
            values = columns_of(term.effect, rows.data, rows.data.predictors())[0]
            basis = BlockMatrix.of_products([basis_of(term.effect, values)], rows.factors[:, None])
            known[key] = basis.gram(rows.weights) / rows.total_weight
        means = known[key].sum(axis=0)  # B-splines sum to 1
        variances = term.to_basis.T @ (known[key] - np.outer(means, means)) @ term.to_basis
        level = None if term.is_centred else "free" if term.intercept.any() else "penalised"

        whitenings = []
        for roots in smoothness.roots:
            roughness = roots[name].T @ roots[name] / rows.total_weight
            root = cholesky(with_ridge((known[key] if level else variances) + roughness))
            if level:  # the first row then gives the mean, and the others the rest
                constant = root.sum(axis=1) / np.linalg.norm(root.sum(axis=1))
                root = np.c_[constant, null_space(constant[None])].T @ root
            whitenings.append(root[1:] if level == "free" else root)
        cuts = [1] if splits and level == "penalised" else []
        parts = [
            block_diag(*own) for own in zip(*(np.split(w, cuts) for w in whitenings), strict=True)
        ]
        squares = known[key] if level == "penalised" else variances
        index, unit = index_of(joint, name), joint.noise.scale / term.scale
        found.append(Candidate(name, index, squares, parts, level, unit))
    return found


def column_candidates(joint: JointProblem, groups: Sequence[Sequence[int]]) -> list[Candidate]:
    """Describe some groups of linear columns. A norm is the root mean square of their slopes."""
    every, scales = index_of(joint, LINEAR), joint.smoothness.design.terms[LINEAR].scale
    found = []
    for group in map(list, groups):
        index, count = every[:, group], len(group)
        parts = [np.eye(index.size) / np.sqrt(count)]
        unit = joint.noise.scale / scales[group].mean()
        found.append(Candidate(LINEAR, index, np.eye(count) / count, parts, None, unit, (*group,)))
    return found


def index_of(joint: JointProblem, name: str) -> Array:
    """Give the places of a term's coefficients among the unknowns, as (functions, size)."""
    design, count = joint.smoothness.design, len(joint.smoothness.roots)
    places = np.arange(count * design.size).reshape(count, -1)
    return joint.loss.q - count + places[:, design.places[name]]
