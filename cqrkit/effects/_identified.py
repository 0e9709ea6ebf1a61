"""Refuse a design in which the data cannot tell a further effect from the others."""

import numpy as np
from scipy.linalg import null_space

from ..data import Data
from ..errors import DataError, ParameterError
from ..support._algebra import pseudo_inverse
from ..support._stats import Array
from ._design import Design, Term, basis_of, free_constant


def require_identified(design: Design, data: Data, gram: Array) -> None:
    """Refuse a further term that the others absorb, or whose level is not its own to bound.

    ``gram`` holds the working design's cross-products.
    """
    if len(design.terms) == design.n_curves:
        return
    every = np.eye(len(gram))
    lines = _unpenalised(design.terms[0])  # the curves of the index share theirs
    earlier = [every[:, place] @ lines for place in design.places[: design.n_curves]]
    earlier.append(every[:, design.size :])

    def rank(*blocks: Array) -> int:
        columns = np.hstack(blocks)
        return pseudo_inverse(columns.T @ gram @ columns)[1]

    further = list(zip(design.terms, design.places, design.effects.shapes, strict=True))
    for term, place, shape in further[design.n_curves :]:
        own = every[:, place] @ _unpenalised(term)
        if rank(*earlier, own) < rank(*earlier) + rank(own):
            raise DataError(
                f"A part of {term.effect.name!r} that has no penalty, such as its straight "
                "line, is collinear with the model's other columns; drop one of them."
            )
        if term.is_centred and (shape.is_bounded or _constrains_level(design, term, data)):
            raise ParameterError(
                f"{term.effect.name!r} has mean 0, and other terms hold its level, so it "
                "takes no bounds; drop them, or constrain only differences within it."
            )
        earlier.append(own)


def _unpenalised(term: Term) -> Array:
    """Give columns that span the term's coefficients of no roughness."""
    root = term.effect.roughness_root(len(term.to_basis))
    if not root.any():
        return np.eye(term.size)
    lengths = np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return null_space(root / lengths @ term.to_basis, 1e-9)


def _constrains_level(design: Design, term: Term, data: Data) -> bool:
    """Whether its own constraints bound its level: at mean 0, ``c >= 0`` leaves only 0."""
    if not term.effect.defines_method("constraints"):
        return False
    basis = basis_of(term.effect, design.further_values(term.effect, data.further)[0])
    constant = free_constant(term.effect, basis)
    return constant is not None and term.effect.constrains_along(constant)
