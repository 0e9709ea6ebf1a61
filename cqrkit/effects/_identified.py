"""Refuse a design in which the data cannot tell an effect from the others."""

import numpy as np
from scipy.linalg import null_space

from ..data import Data
from ..errors import DataError, ParameterError
from ..support._algebra import pseudo_inverse
from ..support._stats import Array
from ._design import Design, Term, basis_of, columns_of, free_constant
from .curve import Curve


def require_identified(design: Design, names: list[str], data: Data, gram: Array) -> None:
    """Refuse a named term that the others absorb, or whose level is not its own to bound.

    ``gram`` holds the working design's cross-products. `Data` has checked the other terms.
    """
    for name in names:
        term = design.terms[name]
        is_bounded = isinstance(term.effect, Curve) and term.effect.checked_shape().is_bounded
        if term.is_centred and (is_bounded or _constrains_level(term, data)):
            raise ParameterError(
                f"{name!r} has mean 0, and other terms hold its level, so it "
                "takes no bounds; drop them, or constrain only differences within it."
            )
    if not names or pseudo_inverse(gram)[1] == len(gram):
        return

    def rank(*blocks: Array) -> int:
        columns = np.hstack(blocks)
        return pseudo_inverse(columns.T @ gram @ columns)[1]

    every = np.eye(len(gram))
    free = {n: every[:, design.places[n]] @ _unpenalised(t) for n, t in design.terms.items()}
    earlier = [columns for name, columns in free.items() if name not in names]
    for name in names:
        if rank(*earlier, free[name]) < rank(*earlier) + rank(free[name]):
            raise DataError(
                f"A part of {name!r} that has no penalty, such as its straight "
                "line, is collinear with the model's other columns; drop one of them."
            )
        earlier.append(free[name])


def _unpenalised(term: Term) -> Array:
    """Find columns that span the term's coefficients of no roughness."""
    root = term.effect.roughness_root(len(term.to_basis))
    if not root.any():
        return np.eye(term.size)
    lengths = np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return null_space(root / lengths @ term.to_basis, 1e-9)


def _constrains_level(term: Term, data: Data) -> bool:
    """Whether its own constraints bound its level: at mean 0, ``c >= 0`` leaves only 0."""
    if not term.effect.defines_method("constraints"):
        return False
    basis = basis_of(term.effect, columns_of(term.effect, data, data.predictors())[0])
    constant = free_constant(term.effect, basis)
    return constant is not None and term.effect.constrains_along(constant)
