"""The arguments with which SciPy's `linprog` chooses and tunes a solver."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .arrays import Data, vector
from .keywords import count, seconds

METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")
# They say how another solver should work, and not what the answer is.
IGNORED = frozenset(
    """disp presolve autoscale rr rr_method tol dual_feasibility_tolerance
    primal_feasibility_tolerance ipm_optimality_tolerance simplex_dual_edge_weight_strategy
    mip_rel_gap mip_max_nodes bland pivot maxupdate mast alpha0 beta sparse lstsq sym_pos cholesky
    pc ip permc_spec""".split()  # noqa: SIM905
)


class Options(NamedTuple):
    maxiter: int | None
    time_limit: float | None

    @classmethod
    def checked(
        cls, columns: int, method: str, callback: object, options: Data, x0: Data, integrality: Data
    ) -> Self:
        if not isinstance(method, str) or method.lower() not in METHODS:
            raise ValueError(f"Unknown solver {method!r}: method must be one of {METHODS}.")
        if callback is not None:
            raise NotImplementedError("Pivots run on the device, so there can be no callback.")
        if integrality is not None and np.any(integrality):
            raise ValueError(
                "integrality must be all zero: psm_jax solves no integer programs. "
                "Use scipy.optimize.milp."
            )
        if x0 is not None:
            vector("x0", x0, columns, "entry of c")
        if not isinstance(options := {} if options is None else options, Mapping):
            raise TypeError(f"options must be a dict, not {type(options).__name__}.")
        if unknown := set(options) - IGNORED - set(cls._fields):
            from scipy.optimize import OptimizeWarning  # it is slow to import

            message = f"Unrecognized options are ignored: {sorted(map(str, unknown))}."
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        maxiter, time_limit = map(options.get, cls._fields)
        return cls(
            None if maxiter is None else count("maxiter", _whole(maxiter), 0),
            None if time_limit is None else seconds("time_limit", time_limit),
        )


def _whole(number: Any) -> Any:
    return int(number) if isinstance(number, float) and number.is_integer() else number
