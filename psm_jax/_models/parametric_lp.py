"""Any parametric linear program, and its path."""

from collections.abc import Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs, _limits
from .._docstrings import documented
from .._inputs import Data, DType, Number, Numbers
from .._paths import views
from .._paths.path import Path
from .._paths.precision import are_float32, for_users, in_best_precision
from .._paths.reading import read_at
from .._simplex.start.self_dual import is_invertible
from .._simplex.status import Status
from .._solving.formulation import Formulation, Live
from .._solving.history import History
from .._solving.model import Model
from .._solving.solve import solve
from .._solving.stops import Stops
from .._xla.arrays import STATIC
from .._xla.host import fetched, is_concrete, is_traced, on_device
from .general import General, Terms, general

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LPPath(Path):
    """The path of a `ParametricLP`.

    Attributes:
        lambda_limit: The largest λ that can be read. If it is finite, it is `lambda_max`.
            If not, `lambda_max` is the first knot, and the first segment goes on for ever.

    Examples:
        >>> import psm_jax
        >>> lp = psm_jax.ParametricLP(A=[[1]], b=[1], c=[1], b_bar=[1])  # max x, with x ≤ 1 + λ
        >>> path = psm_jax.lp_path(lp)
        >>> path.solution(2.0).tolist(), float(path.lambda_limit)
        ([3.0], inf)
    """

    lambda_limit: Float[Array, "*batch"]

    @staticmethod
    def _extent(model: Model, history: History) -> dict[str, Array]:
        return Path._extent(model, history) | {"lambda_limit": history.limit}

    @for_users
    @documented
    def solution(self, lam: Numbers) -> Float[Array, "... n"]:
        """An optimal x at λ.

        Args:

        Returns:
            The n variables for each λ.
        """
        return read_at(self, lam).solution

    def _drawn(self, ax: "Axes | None", labels: int, lam: float | None) -> "Axes":
        return views.curves(self, self.knots, ax, labels, lam, is_program=True)


class _Unrounded:
    """While x64 is off, the float64 behind the arrays of a `ParametricLP`.

    It is static, so that it survives `jax.tree.map` and pickling. All of them are equal, so that
    they cause no new trace; and so each array is used only where it rounds to the one that is held.
    """

    def __init__(self, terms: Sequence[np.ndarray | None] = (None,) * 5) -> None:
        self.terms = terms

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unrounded)

    def __hash__(self) -> int:
        return 0

    def behind(self, held: Sequence[Array]) -> list[Array]:
        def best(term: Array, exact: np.ndarray | None) -> Array:
            if exact is None or is_traced(term):
                return term
            return exact if np.array_equal(exact.astype(term.dtype), term) else term  # type: ignore[return-value]

        return list(map(best, fetched(held), self.terms))


class ParametricLP(eqx.Module):
    """A linear program whose costs and right-hand side are affine in λ. `lp_path` solves it.

        maximise (c + λ c_bar)ᵀx  subject to  Ax ≤ b + λ b_bar,  x ≥ 0

    Args:
        A: The matrix, with m rows and n columns.
        b: The m right-hand sides at λ = 0. An entry `inf` turns its inequality off.
        c: The n costs at λ = 0.
        b_bar: How fast b grows with λ. By default it does not.
        c_bar: How fast c grows with λ. By default it does not.
        equality: Whether the constraints are Ax = b + λ b_bar.

    Attributes:
        feature_names: The columns of A, if it was a frame.

    Examples:
        >>> import psm_jax
        >>> lp = psm_jax.ParametricLP(A=[[1]], b=[1], c=[1], b_bar=[1])  # max x, with x ≤ 1 + λ
        >>> psm_jax.lp_path(lp).solution(2.0).tolist()
        [3.0]

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        equations (1.2) and (1.3).
    """

    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    c: Float[Array, " n"]
    b_bar: Float[Array, " m"]
    c_bar: Float[Array, " n"]
    equality: bool = eqx.field(static=True)
    feature_names: _inputs.Names = eqx.field(static=True)
    _unrounded: _Unrounded = eqx.field(static=True, default=_Unrounded(), repr=False)

    def __init__(
        self,
        A: Data,
        b: Data,
        c: Data,
        b_bar: Data = None,
        c_bar: Data = None,
        equality: bool = False,
    ) -> None:
        self.feature_names, self.equality = _inputs.column_names(A), bool(equality)
        for name, costs in (("c", c), ("c_bar", c_bar)):
            _inputs.require_column_order(name, costs, self.feature_names, of="A")
        given = A, b, c, b_bar, c_bar
        terms, self._unrounded = _checked(*given, self.equality), _Unrounded()
        if terms[0].dtype != np.float64 and is_concrete(terms) and not are_float32(given):
            with _inputs.precision("float64", rounds_results=True):
                exact = _checked(*given, self.equality)
            self._unrounded = _Unrounded([None if is_traced(a) else a.copy() for a in exact])
        own = (term if is_traced(term) else on_device(term.copy()) for term in terms)
        self.A, self.b, self.c, self.b_bar, self.c_bar = own

    @property
    def _as_given(self) -> Data:
        """An array that has the dtype of the user's own."""
        return next((term for term in self._unrounded.terms if term is not None), self.A)


def _checked(A: Data, b: Data, c: Data, b_bar: Data, c_bar: Data, equality: bool) -> list[Any]:
    c = _inputs.cost_vector(c)
    A, b = _inputs.constraints("A", A, "b", b, len(c), allow_inf=not equality)
    m, n = A.shape
    b_bar = _inputs.vector("b_bar", np.zeros(m) if b_bar is None else b_bar, m, "row of A")
    c_bar = _inputs.vector("c_bar", np.zeros(n) if c_bar is None else c_bar, n, "column of A")
    return [A, b, c, b_bar, c_bar]


class Parametric(General):
    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    c: Float[Array, " n"]
    b_bar: Float[Array, " m"]
    c_bar: Float[Array, " n"]
    equality: bool = field(metadata=STATIC)
    lambda_max: Float[Array, ""] | None = None
    basis: Int[Array, " m"] | None = None

    name = "lp"
    path_type = LPPath

    def formulate(self, live: Live) -> Formulation:
        zeros, b = jnp.zeros_like(self.c), self.b
        lower, lower_rate = (
            (b, self.b_bar) if self.equality else (jnp.full_like(b, -jnp.inf), 0 * self.b_bar)
        )
        base = Terms(-self.c, jnp.append(zeros, lower), jnp.append(zeros + jnp.inf, b))
        rate = Terms(-self.c_bar, jnp.append(zeros, lower_rate), jnp.append(zeros, self.b_bar))
        valid = _inputs.all_finite(self.A, self.c, self.b_bar, self.c_bar, self.lambda_max)
        valid &= _inputs.all_finite(b) if self.equality else ~jnp.any(jnp.isnan(b))
        formulation = general(self.A, base, rate, valid, live)
        # These units are those of the minimum that the engine finds, whose signs are reversed.
        units = formulation.units
        formulation = formulation.replace(
            units=units._replace(dual=-units.dual, objective=-units.objective)
        )
        return (
            formulation if self.basis is None else self._from_basis(formulation, self.basis, live)
        )

    def _from_basis(
        self, formulation: Formulation, basis: Int[Array, " m"], live: Live
    ) -> Formulation:
        count = len(formulation.start)
        variables = jnp.asarray(live.variables(count))
        named: Bool[Array, " variables"] = jnp.zeros(count, bool)
        named = named.at[live.where("m", basis, count)].set(True, mode="drop")
        is_basic = named[jnp.cumsum(variables, dtype=jnp.int32) - 1] & variables
        start = jnp.where(
            is_basic | ~variables, 0, jnp.where(formulation.start == 0, 1, formulation.start)
        )
        rows = jnp.sum(live.where("m", jnp.ones_like(basis)))
        valid = jnp.all(basis >= 0) & (jnp.sum(is_basic, dtype=rows.dtype) == rows)
        valid &= is_invertible(jax.lax.stop_gradient(formulation.problem), start)
        status = jnp.where(valid, formulation.status, Status.INVALID_INPUT.value)
        return formulation.replace(start=start, status=status)

    def advice_if_invalid(self) -> str:
        if self.basis is None:
            return super().advice_if_invalid()
        return "basis is singular: its columns are linearly dependent."


@in_best_precision
@documented
def lp_path(
    lp: ParametricLP,
    *,
    lambda_min: Number = 0.0,
    lambda_max: Number | None = None,
    basis: Data = None,
    max_pivots: int | None = None,
    dtype: DType | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LPPath:
    """Solve a `ParametricLP` for every λ from `lambda_max` down to `lambda_min`.

    The values of λ that have an optimum form an interval. If it ends above `lambda_min`, so
    does the path, `INFEASIBLE` or `UNBOUNDED`. If it is empty, or misses a `lambda_max` that
    was given, the path is empty and has that status.

    Args:
        lp: The problem.
        lambda_max: The λ at which the path starts. By default it is the top of that interval,
            which may be infinite.
        basis: m basic variables to start from: j for xⱼ, and n + i for the slack of row i.
            It must be invertible. If it is not optimal, it is repaired.

    Returns:
        An `LPPath`. Read it at any λ with `.solution(lam)`, `.objective(lam)` or `.dual(lam)`.

    Examples:
        >>> import psm_jax
        >>> lp = psm_jax.ParametricLP(A=[[1]], b=[1], c=[1], b_bar=[1])  # max x, with x ≤ 1 + λ
        >>> psm_jax.lp_path(lp, lambda_max=4.0).solution([0.0, 2.0]).tolist()
        [[1.0], [3.0]]

    References:
        Pang, Vanderbei, Liu and Zhao, "Parametric Simplex Method for Sparse Learning" (2017),
        Algorithm 1.
    """
    if not isinstance(lp, ParametricLP):
        raise TypeError(f"lp must be a ParametricLP, not {type(lp).__name__}.")
    stops = Stops.checked(
        0 if lambda_min is None else lambda_min, None, max_pivots, time_limit, progress
    )
    top = _inputs.lambda_max(lambda_max)
    m, n = lp.A.shape
    basic = None if basis is None else _inputs.basis(basis, m, n)
    _limits.refuse_tableau(m, n)
    terms = lp._unrounded.behind((lp.A, lp.b, lp.c, lp.b_bar, lp.c_bar))
    A, b, c, b_bar, c_bar = (_inputs.array("lp", a, allow_inf=True, allow_nan=True) for a in terms)
    model = Parametric(
        A, b, c, b_bar, c_bar, lp.equality, top, basic, feature_names=lp.feature_names
    )
    return solve(model, stops)
