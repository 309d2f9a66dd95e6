"""Choosing λ. Every rule returns a `Choice`, with its scores. All but StARS go under `vmap`."""

from .._models.statistical import Fit
from ._choice import Choice
from ._criteria import bic
from ._cross_validation import cross_validate
from ._refits import refit
from ._stars import stars

__all__ = ["Choice", "Fit", "bic", "cross_validate", "refit", "stars"]

Choice.__module__ = Fit.__module__ = __name__  # so that a pickle names nothing private
