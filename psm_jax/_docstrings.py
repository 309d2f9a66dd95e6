"""Keywords that many functions share are described once here, and shown whole by `help()`."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])
WIDTH = 88

KEYWORDS = {
    "X": "The data, with n rows and d columns: an array, a frame or a sparse matrix.",
    "y": "The n responses.",
    "lambda_min": "The λ at which the path ends, exactly. It may be traced.",
    "lambda_max": "The λ at which the path starts, with nothing above it. Long steps go straight "
    "there, so with `lambda_min` equal to it the call is one quick fit. It may be traced.",
    "max_nonzeros": "Stop before more coefficients than this are active. Under `jit` it must be "
    "static, and it also makes each pivot cheaper. On tied data an active coefficient can be zero.",
    "max_pivots": "Stop after this many pivots. Under `jit` it must be static. By default there is "
    "no practical limit, but under `jit` one is derived from the shapes.",
    "fit_intercept": "Whether to fit an unpenalised intercept θ₀.",
    "positive": "True, or a mask, for coefficients that are held at or above 0.",
    "constraints": "lower ≤ Aθ ≤ upper, as SciPy's `LinearConstraint`, as a tuple (A, lower, "
    "upper) that may be traced, or as several of those. They are in the units of X, and leave the "
    "intercept free. If they contradict one another, a plain call raises an error, and a "
    "transformed one is `INFEASIBLE`.",
    "bounds": "Limits on θ: one (lower, upper) pair, or one for each coefficient, with None for "
    "none. They may be traced.",
    "penalty_matrix": "A matrix D with d columns, which makes the penalty λ‖Dθ‖₁. "
    "`psm_jax.differences` builds the usual ones.",
    "penalty_weights": "The weight wⱼ ≥ 0 of each coefficient in the ℓ₁ norm, all 1 by default. "
    "A 0 leaves a coefficient unpenalised.",
    "sample_weight": "A weight for each row, or one number for all. Whole numbers give the fit of "
    "repeated rows.",
    "weight_type": '"sampling" if a weight says how much of the population a row stands for, as in '
    'a survey; "precision" if it is in proportion to one over the row\'s variance; or "frequency" '
    "if it counts repeated rows. Only the scale of frequencies matters. The default is "
    '"sampling", unless one noise level is given or asked for: then it is "precision".',
    "ridge": "ρ ≥ 0, for S + ρI in place of the covariance S, which makes every λ feasible. "
    '"auto" is the mean variance times √(log d / n). A number may be traced.',
    "dtype": '"float64" or "float32", to solve in that and get results in it. By default a call is '
    "solved in float64. While x64 is off, its results are float64 NumPy arrays, or float32 JAX "
    "arrays for float32 data and under `vmap`. Under `jit` or `grad`, and on a TPU, the dtype is "
    "JAX's. It cannot be given under a transformation.",
    "time_limit": "Seconds after which the call returns the path so far, with the status "
    "`TIME_LIMIT`. A compile counts towards them, but is not cut short. It is refused under "
    "`jit`, `vmap` or `grad`.",
    "progress": "Whether to show a progress bar. By default one appears after two seconds, in a "
    "terminal or a notebook.",
    "standardize": "Whether to solve on columns that are divided by their standard deviations. "
    "The coefficients are still given in the units of X.",
    "lam": "λ, as a number or an array of any shape.",
    "l1_norm": "In place of λ, a budget s for Σ wⱼ|θⱼ| ≤ s, as a number or an array.",
    "level": "The confidence level of each interval.",
    "key": "A JAX random key.",
    "n": "The number of rows.",
    "d": "The number of columns.",
    "ax": "The matplotlib `Axes` to draw on. By default a new figure is made.",
}


def documented(function: Documented, shared: Mapping[str, str] = KEYWORDS) -> Documented:
    """Complete the docstring's `Args:`, in the order of the signature.

    An argument that the docstring does not describe gets the `shared` description.
    """
    if function.__doc__ is None:  # Python was run with -OO
        return function
    head, _, rest = inspect.cleandoc(function.__doc__).partition("\nArgs:\n")
    section, _, tail = ("\n" + rest).partition("\n\n")
    own = dict(re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE))
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    texts = {**shared, **{name: " ".join(text.split()) for name, text in own.items()}}
    entries = [
        f"{stars.get(parameter.kind, '')}{name}: {texts[name]}"  # type: ignore[call-overload]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = (textwrap.fill(entry, WIDTH, break_on_hyphens=False, **indents) for entry in entries)  # type: ignore[arg-type]
    function.__doc__ = "\n".join([head, "Args:", *lines, "", tail]).rstrip() + "\n"
    return function
