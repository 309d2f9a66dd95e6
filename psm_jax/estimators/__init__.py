"""scikit-learn estimators over the path functions.

They take and return NumPy, and compute in float64 where the device has it, without changing
any JAX setting. `alpha` is a number on scikit-learn's per-sample scale, or the name of a rule:
"cv", "cv_1se", "bic", "ebic", or for a graph "stars".
"""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("psm_jax.estimators needs scikit-learn: pip install scikit-learn")

from ._conformal import ConformalRegressor
from ._graphs import CLIME, DifferentialNetwork
from ._linear import DantzigSelector, LPDClassifier, QuantileLasso, SparseSVC

__all__ = [
    "CLIME",
    "ConformalRegressor",
    "DantzigSelector",
    "DifferentialNetwork",
    "LPDClassifier",
    "QuantileLasso",
    "SparseSVC",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # so that a pickle names nothing private
