"""Exact, complete regularisation paths by the parametric simplex method, in JAX."""

from . import datasets
from ._models.clime import clime_path
from ._models.compressed_sensing import compressed_sensing_path
from ._models.dantzig import dantzig_path
from ._models.linprog import linprog
from ._models.lpd import lpd_path
from ._models.matrix_dantzig import diffnet_path, matrix_dantzig_path
from ._models.parametric_lp import ParametricLP, lp_path
from ._models.quantile import lad_lasso_path, quantile_path
from ._models.svm import svm_path
from ._path.messages import PathWarning
from ._path.path import Path
from ._simplex.status import Status
