"""What every path can do."""

import functools
import os
from collections.abc import Callable
from typing import IO, TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs
from .._simplex.status import Status
from .._simplex.tolerances import tolerances
from .._xla.arrays import Scalar, is_traced
from .._xla.lanes import group_size, map_in_groups
from .certificate import Certificate
from .messages import advice, warn
from .solved import Readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Any])


def in_own_precision(method: Method) -> Method:
    """Let a float64 path be read while x64 is off. The results are then NumPy arrays."""

    @functools.wraps(method)
    def wrapped(path: "Path", *args: Any, **kwargs: Any) -> Any:
        if path._dtype != "float64" or _inputs.working_dtype() == np.float64:
            return method(path, *args, **kwargs)
        if is_traced(path, args, kwargs) or path.lambda_min.dtype != np.float64:
            raise ValueError(
                "This path is in float64, which JAX rounds to float32 while x64 is off. "
                'Call jax.config.update("jax_enable_x64", True) first.'
            )
        with _inputs.x64(True):
            result = method(path, *args, **kwargs)
            return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, result)

    return cast(Method, wrapped)


class Path(eqx.Module):
    """An exact solution path. It holds its data, and passes through `jit`, `vmap` and `grad`.

    Methods take λ as a number or an array. A result has the axes of the batch, if the path
    came from `vmap`, then those of λ, then its own. Below `lambda_min` a method raises
    `ValueError`; under a trace, or for only some lanes of a batch, it gives NaN.

    Attributes:
        status: Why the path ends where it does. It compares with `psm_jax.Status`.
        lambda_min: Where it ends. It is infinite if no λ was solved.
        lambda_max: Its first knot. Above that, every penalised coefficient is zero.
        num_pivots: The pivots that it took.
        model: The name of the problem that was solved.
    """

    status: Int[Array, "*batch"]
    lambda_min: Float[Array, "*batch"]
    lambda_max: Float[Array, "*batch"]
    num_pivots: Int[Array, "*batch"]
    _solved: Readable
    model: str = eqx.field(static=True)
    _dtype: str = eqx.field(static=True)

    def dual(self, lam: ArrayLike) -> Float[Array, "..."]:
        """The multipliers of the constraints, or of the rows of a loss."""
        return self._read(type(self)._dual, lam)

    def objective(self, lam: ArrayLike) -> Float[Array, "..."]:
        """The optimal value."""
        return self._read(type(self)._objective, lam)

    def certificate(self, lam: ArrayLike) -> Certificate:
        """The violations and the duality gap, computed afresh from the data."""
        return self._read(type(self)._certificate, lam)

    @property
    @in_own_precision
    def lambdas(self) -> Float[Array, "*batch size"]:
        """The distinct knots from `lambda_max` down to `lambda_min`, padded with the last."""
        return _distinct_knots(self)[0]

    @property
    @in_own_precision
    def num_knots(self) -> Int[Array, "*batch"]:
        return _distinct_knots(self)[1]

    @property
    @in_own_precision
    def knots(self) -> Float[np.ndarray, " knots"]:
        """`lambdas` without its padding."""
        lambdas, count = _distinct_knots(self)
        if is_traced(count) or self.status.ndim:
            raise ValueError(
                "The length of `knots` depends on the data, so a traced or batched path has "
                "none. Use `lambdas` and `num_knots`, or take one lane with `paths[i]`."
            )
        return np.asarray(lambdas)[: int(count)]

    def plot(self, *args: Any, **kwargs: Any) -> "Axes":
        """Draw the path, with `psm_jax.plotting.plot_path`."""
        from ..plotting import plot_path

        return plot_path(self, *args, **kwargs)

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the path, with its data, to one `.npz` file that `psm_jax.load` reads."""
        from .._storage import save

        save(self, file)

    @in_own_precision
    def __getitem__(self, lane: Any) -> "Path":
        """Some lanes of a batched path."""
        if not self.status.ndim:
            raise TypeError("Only a batched path can be indexed.")
        if not is_traced(lane):
            np.broadcast_to(0, self.status.shape)[lane]  # JAX would clamp an index out of range
        return jax.tree.map(lambda leaf: leaf[lane], self)

    def __repr__(self) -> str:
        name = f"{type(self).__name__}({self.model}"
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"{name}, traced)"
        status, dtype = np.asarray(self.status), self.lambda_min.dtype
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            ends = ", ".join(
                f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)
            )
            return f"{name}, batch of {status.shape}: {ends}, {dtype})"
        ending = Status(int(status))
        if not np.isfinite(self.lambda_min):
            return f"{name}, empty, {ending.name}, {dtype})"
        span = f"λ from {float(self.lambda_max):.6g} to {float(self.lambda_min):.6g}"
        knots = "" if is_traced(self.num_knots) else f"{len(self.knots)} knots, "
        work = f"{knots}{int(self.num_pivots)} pivots"
        return f"{name}, {span}, {work}, {ending.name}, {dtype})"

    def _dual(self, lam: Scalar) -> Array:
        return self._solved.dual(lam)

    def _objective(self, lam: Scalar) -> Scalar:
        return self._solved.objective(lam)

    def _certificate(self, lam: Scalar) -> Certificate:
        return self._solved.certificate(lam)

    def _knots(self) -> Float[Array, " knots"]:
        return self._solved.knots()

    def _covers(self, lam: Any, lambda_min: Any) -> Bool[Array, "..."]:
        return lam >= lambda_min * (1 - 4 * tolerances(lambda_min.dtype).eps)

    @in_own_precision
    def _read(self, reader: Callable[[Any, Scalar], Result], lam: ArrayLike) -> Result:
        levels = _inputs.levels("lam", lam)
        if levels.size and not is_traced(levels, self.lambda_min):
            lowest = np.asarray(levels).min()
            end = np.asarray(self.lambda_min)
            self._require(
                self._covers(lowest, end) & np.isfinite(end), f"lam = {lowest:.6g} is below"
            )
        return evaluate(self, _at_lambda, reader, levels)

    def _require(self, reached: Any, what: str) -> None:
        """Complain about a request beyond the end. Lanes that do reach it keep their answers."""
        reached, status = np.asarray(reached), np.asarray(self.status)
        short = ~reached & (status != Status.INVALID_INPUT)
        if reached.all() or (reached.any() and not short.any()):
            return
        lane = np.argmin(np.where(reached, np.inf, np.asarray(self.lambda_min)))
        end, code = np.asarray(self.lambda_min).flat[lane], Status(status.flat[lane])
        message = (
            f"{what} the end of the path, at lambda_min = {end:.6g}. {advice(code, end.dtype)}"
        )
        if not reached.any():
            raise ValueError(message)
        warn(f"{short.sum()} lanes give NaN: {message}")


def nan_unless(condition: Bool[Array, ""], result: Result) -> Result:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), result)


def _at_lambda(path: Path, reader: Callable[[Path, Scalar], Result], lam: Scalar) -> Result:
    covered = path._covers(lam, path.lambda_min) & jnp.isfinite(path.lambda_min)
    return nan_unless(covered, reader(path, lam))


def over_batch(function: Callable[[Any], Result], path: Path) -> Result:
    for _ in range(path.status.ndim):
        function = jax.vmap(function)
    return function(path)


@functools.partial(jax.jit, static_argnums=(1, 2))
def evaluate(
    path: Path, locate: Callable[..., Any], reader: Callable[..., Any], levels: Array
) -> Any:
    """`locate(lane, reader, level)` for each lane of the path and each level."""
    levels = levels.astype(path.lambda_min.dtype)

    def lane(path: Path) -> Any:
        one = functools.partial(locate, path, reader)
        if not levels.ndim:
            return one(levels)
        on_cpu = jax.default_backend() == "cpu"
        size = 1 if on_cpu else group_size(levels.size, path._solved.bytes_per_read)
        results = map_in_groups(one, levels.ravel(), size)
        return jax.tree.map(lambda leaf: leaf.reshape(levels.shape + leaf.shape[1:]), results)

    return over_batch(lane, path)


def distinct_knots(path: Path) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    knots = -jnp.sort(-jnp.maximum(path._knots(), path.lambda_min))
    is_new = jnp.concatenate([jnp.array([True]), knots[1:] < knots[:-1]])
    knots = -jnp.sort(-jnp.where(is_new, knots, path.lambda_min))
    exists = jnp.isfinite(path.lambda_min)
    return jnp.where(exists, knots, jnp.inf), jnp.where(exists, jnp.sum(is_new, dtype=jnp.int32), 0)


@jax.jit
def _distinct_knots(path: Path) -> tuple[Float[Array, "*batch size"], Int[Array, "*batch"]]:
    return over_batch(distinct_knots, path)
