"""What the engine asks of an operator."""

import abc
from typing import ClassVar, Self

from jaxtyping import Array, Float

from ...._xla.arrays import Scalar
from ...._xla.compensated import Split, split_sum
from ...._xla.struct import Struct
from .terms import At, Correction, Images, Indices, Term, Vector, Vectors, plain, taken


class Operator(Struct):
    """Each product takes a sum of terms, so that gathers of the same slots are shared.

    A `correction` adds to the weights of the first term. It is passed apart, since an operator
    may have that term's share of the product already, from the solve that is being corrected.
    """

    offset: Float[Array, " rows"]
    is_ill_conditioned: ClassVar[bool] = False  # its bases can be far worse than its data

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Float[Array, "rows columns"]:
        """M[rows, columns]."""

    @abc.abstractmethod
    def times(self, *terms: Term, correction: Correction = None, at: At = None) -> Vector:
        """(Mx)[at]."""

    @abc.abstractmethod
    def transposed_times(
        self, *terms: Term, correction: Correction = None, at: At = None
    ) -> Vector:
        """(Mᵀz)[at]."""

    def residual(self, *terms: Term, at: At = None) -> Vector:
        """(Mx - b)[at]."""
        return self.times(*terms, at=at) - taken(self.offset, at)

    def factors(self, rows: Indices, columns: Indices) -> list[Float[Array, "rows columns"]]:
        """Entries of the data whose product, before it is rounded, is M[rows, columns]."""
        return [self.block(rows, columns)]

    def split_times(self, term: Term, at: Indices) -> Split:
        indices, weights = plain(term[0]), term[1]
        return split_sum(weights, *(factor.T for factor in self.factors(at, indices)))

    def split_transposed_times(self, term: Term, at: Indices) -> Split:
        indices, weights = plain(term[0]), term[1]
        return split_sum(weights, *self.factors(indices, at))

    def data_by_slot(self) -> Float[Array, "rows size"] | None:
        """The array, if any, of which a pivot gathers a row for each slot of the basis.

        A product may be given such rows already `Gathered`.
        """
        return None

    def target(self) -> Vector:
        """b."""
        return self.offset

    def with_target_over(self, unit: Scalar) -> Self:
        return self.replace(offset=self.offset / unit)

    def for_pivoting(self, slots: int) -> "Operator":
        """The same map in the form that is quickest for many products with so many terms."""
        return self

    def with_matrix_formed(self) -> Self:
        """The same map, holding the entries of M too, if they are worth having."""
        return self

    # The rest serves a working set.

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """Roughly the numbers that a product reads."""

    @property
    def is_symmetric(self) -> bool:
        return False

    @abc.abstractmethod
    def restricted(self, rows: Indices | None, columns: Indices | None) -> "Operator":
        """On these rows and columns, or on all. A symmetric operator gets the same for both."""

    @abc.abstractmethod
    def images(self, x: Vectors, z: Vectors) -> Images:
        """Mx - b and Mᵀz, for many x and z at once."""

    def magnitudes(self) -> "Operator | None":
        """|M|, if it is at hand and |M||x| is a fair bound on |Mx|."""
        return None

    def partners(self, rows: Indices, cheapness: Vector) -> Indices | None:
        """If it is plain to see, the column that each row brings in when it becomes tight."""
        return None
