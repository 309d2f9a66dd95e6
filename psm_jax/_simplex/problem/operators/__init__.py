"""The affine map x ↦ Mx - b, known only through products with sparse vectors."""

from .base import Operator
from .dense import Dense
from .gram import Gram, RidgedGram
from .kronecker import Kronecker
from .terms import At, Gathered, Indices, Term, Vector

__all__ = [
    "At",
    "Dense",
    "Gathered",
    "Gram",
    "Indices",
    "Kronecker",
    "Operator",
    "RidgedGram",
    "Term",
    "Vector",
]
