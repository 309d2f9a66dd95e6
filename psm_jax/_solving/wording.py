"""How a model is spoken of: its name, the names of its variables, and its advice."""

import abc
from collections.abc import Hashable
from dataclasses import field
from typing import ClassVar, Self

import numpy as np

from .._inputs import Names
from .._xla.struct import STATIC, Struct


class Wording(Struct):
    feature_names: Names = field(metadata=STATIC, default=None, kw_only=True)
    classes: tuple[Hashable, Hashable] | None = field(metadata=STATIC, default=None, kw_only=True)

    name: ClassVar[str]
    parameter: ClassVar[str] = "λ"

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    def advice_if_invalid(self) -> str:
        """What can still be wrong with arguments that have passed their checks."""
        return f"The data overflow {self.dtype} when multiplied. Rescale them."

    def advice_if_infeasible(self) -> str:
        return ""

    def label_of(self, number: int) -> object:
        """What users call one of the sparse variables. They are numbered on through the lanes."""
        return self.feature_names[number] if self.feature_names else number

    def anonymous(self) -> Self:
        """This model without its names and labels, so that they do not cause a new compile."""
        return self.replace(feature_names=None, classes=None)
