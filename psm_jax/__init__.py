"""Exact, complete regularisation paths by the parametric simplex method, in JAX."""

from . import blocks, datasets, inference, selection
from ._differences import differences
from ._files.loading import load
from ._models.clime import PrecisionPath, clime_path
from ._models.compressed_sensing import compressed_sensing_path
from ._models.dantzig import dantzig_path
from ._models.diffnet import diffnet_path
from ._models.linprog import linprog
from ._models.lpd import lpd_path
from ._models.matrix_dantzig import matrix_dantzig_path
from ._models.parametric_lp import LPPath, ParametricLP, lp_path
from ._models.quantile import lad_lasso_path, quantile_path
from ._models.quantile_process import QuantileProcess, quantile_process
from ._models.svm import svm_path
from ._notices import PathWarning
from ._paths.linear import ClassifierPath, LinearPath
from ._paths.matrix import GraphPath, MatrixPath
from ._paths.path import Path
from ._paths.result import LinprogResult
from ._replicates import map_replicates
from ._simplex.problem.certificate import Certificate
from ._simplex.status import Status

__version__ = "0.4.0"

__all__ = [
    "Certificate",
    "ClassifierPath",
    "GraphPath",
    "LPPath",
    "LinearPath",
    "LinprogResult",
    "MatrixPath",
    "ParametricLP",
    "Path",
    "PathWarning",
    "PrecisionPath",
    "QuantileProcess",
    "Status",
    "blocks",
    "clime_path",
    "compressed_sensing_path",
    "dantzig_path",
    "datasets",
    "differences",
    "diffnet_path",
    "inference",
    "lad_lasso_path",
    "linprog",
    "load",
    "lp_path",
    "lpd_path",
    "map_replicates",
    "matrix_dantzig_path",
    "quantile_path",
    "quantile_process",
    "selection",
    "svm_path",
]

for _name in __all__:
    if isinstance(globals()[_name], type):  # so that `help()` and pickles name nothing private
        globals()[_name].__module__ = __name__
