"""How large a model is: the axes of its arrays, and from those the sizes of its buffers."""

import dataclasses
import functools
import math
import typing
from typing import ClassVar

import numpy as np

from .._inputs import Checked
from .wording import Wording

Sizes = dict[str, int]


class Sizing(Wording):
    """The axes in the annotations of its arrays say how to pad and to check them.

    Padding is zeros, and under padding an absent vector of weights is all ones. The axes of a
    batch come first. Each family sets what is here, and a model seldom has to.
    """

    # The operator's columns and rows come in blocks, each named by its axes, which may be absent.
    columns: ClassVar[tuple[str, ...]]
    rows: ClassVar[tuple[str, ...]]
    lanes: ClassVar[str | None] = None  # an axis along which it is many problems
    switches: ClassVar[tuple[str, ...]] = ()  # flags that count as axes of length 0 or 1
    first_capacity: ClassVar[int] = 256  # the active columns that the host allows at first
    traced_capacity: ClassVar[int] = 1024  # those that a transformed call allows by default
    small: ClassVar[int] = 64  # all problems with no longer axis are one size class

    def work(self, sizes: Sizes, slots: int) -> int:
        """Roughly the multiplications in a pivot's products with the operator."""
        return 4 * math.prod(self.shape(sizes)) + 4 * slots * self.shape(sizes)[1]

    def rank(self, sizes: Sizes) -> int:
        """The most active columns that a basis can have."""
        return max(min(self.shape(sizes)), 1)

    def capacity(self, can_grow: bool = True) -> int:
        """The active columns that a run allows at first, unless the rank is less."""
        return self.first_capacity if can_grow else self.traced_capacity

    def lane_capacity(self) -> int:
        """The active columns that each of many lanes is allowed at first."""
        return 32

    def nonzeros_by_default(self) -> int | None:
        """The number of nonzeros at which a path ends if no keyword gives its end."""
        return None

    def extra_pivots(self, sizes: Sizes) -> int:
        """The pivots that a path is likely to make beyond what its capacity suggests."""
        return 0

    def fixed_sizes(self) -> Sizes:
        """The padded length of any axis that is to have no say in the size class."""
        return {}

    def repays_forming(self, count: int) -> bool:
        """Whether so many problems that share the operator's matrix should have it formed."""
        return False

    @classmethod
    @functools.cache
    def axes(cls) -> dict[str, tuple[str, ...]]:
        """The names of each array's axes, from its annotation."""
        kinds = {f.name: f.type for f in dataclasses.fields(cls) if not f.metadata}  # type: ignore[arg-type]
        return {
            name: tuple((typing.get_args(kind) or (kind,))[0].dim_str.split())  # type: ignore[union-attr]
            for name, kind in kinds.items()
        }

    def arrays(self) -> dict[str, Checked]:
        return {name: a for name in self.axes() if (a := getattr(self, name)) is not None}

    @functools.cached_property
    def sizes(self) -> Sizes:
        """The length of each axis. Those of a batch come first, and do not count."""
        sizes = {name: int(getattr(self, name)) for name in self.switches}
        for name, array in self.arrays().items():
            sizes |= dict(zip(self.axes()[name][::-1], array.shape[::-1], strict=False))
        return sizes

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(next(iter(self.arrays().values())).dtype)

    @property
    def working_bytes(self) -> int:
        """Roughly what the copies of one model's data take while it is solved."""
        inverse = self.dtype.itemsize * self.lane_count(self.sizes) ** 2
        return 4 * sum(array.nbytes for array in self.arrays().values()) + inverse

    def shape(self, sizes: Sizes) -> tuple[int, int]:
        """The numbers of rows and columns of the operator."""
        return _count(self.rows, *sizes.items()), _count(self.columns, *sizes.items())

    def blocks(self, blocks: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(block for block in blocks if self.sizes.keys() >= set(block.split()))

    def lane_count(self, sizes: Sizes) -> int:
        return sizes[self.lanes] if self.lanes else 1


@functools.lru_cache(256)
def _count(blocks: tuple[str, ...], *sizes: tuple[str, int]) -> int:
    return sum(math.prod(dict(sizes).get(axis, 0) for axis in block.split()) for block in blocks)
