"""The paper's simulation designs. Each takes a JAX key and can be mapped over keys."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray
from typing_extensions import TypeAliasType

from . import _inputs
from ._docstrings import documented
from ._programs import Program, hot
from ._xla.arrays import Scalar, dot
from ._xla.host import Shape, concrete_or_traced, is_traced, spread_over
from ._xla.lanes import Result, with_lapack
from ._xla.process import refuse_forked_process, working_dtype

__all__ = ["differential_network", "figure1", "precision_graph", "table2"]

Key = TypeAliasType("Key", PRNGKeyArray)

Design = Callable[..., Result]


class Regression(NamedTuple):
    """y = X theta + noise."""

    X: Float[Array, "n d"]
    y: Float[Array, " n"]
    theta: Float[Array, " d"]


class Graph(NamedTuple):
    """Gaussian rows and their precision matrix."""

    X: Float[Array, "n d"]
    precision: Float[Array, "d d"]


class TwoGraphs(NamedTuple):
    """Two Gaussian samples and the difference of their precision matrices, Ω_Y - Ω_X."""

    X: Float[Array, "n d"]
    Y: Float[Array, "n d"]
    difference: Float[Array, "d d"]


@documented
def figure1(
    key: Key, n: int = 100, d: int = 250, nonzeros: int = 8, sigma: float = 1.0
) -> Regression:
    """The design of the paper's Figure 1: a sparse regression on Gaussian columns of length √n.

    Args:
        nonzeros: How many coefficients are ±(1 + a), with a standard normal.
        sigma: The noise level. It may be traced.

    Returns:
        A named tuple of `X`, `y` and the true `theta`.

    Examples:
        >>> import psm_jax
        >>> import jax
        >>> X, y, theta = psm_jax.datasets.figure1(jax.random.key(0))
        >>> X.shape, int((theta != 0).sum())
        ((100, 250), 8)
    """
    return _drawn(_regression, key, _sizes(n, d, nonzeros), 1.0, sigma)


@documented
def table2(
    key: Key, n: int = 200, d: int = 1000, nonzeros: int | None = None, sigma: float = 1.0
) -> Regression:
    """The design of the paper's Table 2: a sparse regression on Gaussian columns of length √n.

    Args:
        nonzeros: How many coefficients are standard normal. By default 2% of them are.
        sigma: The noise level. It may be traced.

    Returns:
        A named tuple of `X`, `y` and the true `theta`.

    Examples:
        >>> import psm_jax
        >>> import jax
        >>> int((psm_jax.datasets.table2(jax.random.key(0), n=20, d=100).theta != 0).sum())
        2
    """
    sizes = _sizes(n, d, max(1, round(d / 50)) if nonzeros is None else nonzeros)
    return _drawn(_regression, key, sizes, 0.0, sigma)


def _sizes(n: int, d: int, nonzeros: int = 0) -> tuple[int, int, int]:
    refuse_forked_process()
    n, d = _inputs.count("n", n), _inputs.count("d", d)
    nonzeros = _inputs.count("nonzeros", nonzeros, 0)
    if nonzeros > d:
        raise ValueError(f"nonzeros = {nonzeros} exceeds d = {d}.")
    return n, d, nonzeros


def _regression(key: Key, n: int, d: int, nonzeros: int, mean: Scalar, sigma: Scalar) -> Regression:
    design_key, support_key, size_key, noise_key = jax.random.split(key, 4)
    X = jax.random.normal(design_key, (n, d))
    X /= jnp.sqrt(jnp.mean(X**2, axis=0, keepdims=True))
    support = jax.random.permutation(support_key, d)[:nonzeros]
    signs, sizes = jax.random.normal(size_key, (2, nonzeros))
    theta = jnp.zeros(d).at[support].set(jnp.sign(signs) * (mean + sizes))
    return Regression(X, dot(X, theta) + sigma * jax.random.normal(noise_key, (n,)), theta)


@documented
def precision_graph(
    key: Key, n: int = 400, d: int = 200, graph: Literal["band", "hub", "random"] = "band"
) -> Graph:
    """Gaussian rows of unit variance whose precision matrix has the given graph.

    Before the variances are set to one, edges weigh 0.3 and the diagonal makes the smallest
    eigenvalue 0.2.

    Args:
        graph: "band" joins neighbours, "hub" joins the first of every 20 variables to the other 19,
            and "random" joins each pair with probability 3/d.

    Returns:
        A named tuple of `X` and the true `precision`.

    Examples:
        >>> import psm_jax
        >>> import jax
        >>> X, precision = psm_jax.datasets.precision_graph(jax.random.key(0), n=50, d=3)
        >>> (precision[0] != 0).tolist()
        [True, True, False]
    """
    if graph not in ("band", "hub", "random"):
        raise ValueError(f'graph must be "band", "hub" or "random", not {graph!r}.')
    return _drawn(_precision_graph, key, (*_sizes(n, d)[:2], graph))


def _precision_graph(key: Key, n: int, d: int, graph: str) -> Graph:
    graph_key, sample_key = jax.random.split(key)
    i, j = jnp.indices((d, d))
    if graph == "random":
        joined = jax.random.uniform(graph_key, (d, d)) < 3 / d
    else:
        joined = j == i + 1 if graph == "band" else i == j // 20 * 20
    edges = jnp.where(joined & (i < j), 0.3, 0.0)
    edges += edges.T
    precision = edges + (0.2 - jnp.linalg.eigvalsh(edges)[0]) * jnp.eye(d)
    deviations = jnp.sqrt(jnp.diagonal(jnp.linalg.inv(precision)))
    precision *= jnp.outer(deviations, deviations)
    root = jnp.linalg.cholesky(precision)
    noise = jax.random.normal(sample_key, (d, n))
    return Graph(
        jax.lax.linalg.triangular_solve(
            root, noise, left_side=True, lower=True, transpose_a=True
        ).T,
        precision,
    )


@documented
def differential_network(key: Key, n: int = 100, d: int = 50, sparsity: float = 0.02) -> TwoGraphs:
    """The design of the paper's Table 3: two samples whose precision matrices differ sparsely.

    Σ_X = UᵀΛU, with U standard normal and Λ diagonal and uniform on [1, 2]. The difference is
    Ω_Y - Ω_X = D₁ + 2|λ_min(D₁)|I, where D₁ is symmetric and sparse.

    Args:
        n: The number of rows in each sample.
        sparsity: The share of the places off the diagonal at which D₁ is standard normal.

    Returns:
        A named tuple of `X`, `Y` and the true `difference`.

    Examples:
        >>> import psm_jax
        >>> import jax
        >>> psm_jax.datasets.differential_network(jax.random.key(0), d=10).difference.shape
        (10, 10)
    """
    n, d, _ = _sizes(n, d)
    if not 0 <= sparsity <= 1:
        raise ValueError(f"sparsity must lie between 0 and 1, not {sparsity}.")
    return _drawn(_differential_network, key, (n, d, round(sparsity * d * (d - 1) / 2)))


def _differential_network(key: Key, n: int, d: int, edges: int) -> TwoGraphs:
    keys = jax.random.split(key, 5)
    spectrum = jax.random.uniform(keys[0], (d, 1), minval=1, maxval=2)
    root = jnp.sqrt(spectrum) * jax.random.normal(keys[1], (d, d))  # Σ_X = rootᵀ root
    i, j = jnp.triu_indices(d, 1)
    chosen = jax.random.permutation(keys[2], len(i))[:edges]
    sparse = jnp.zeros((d, d)).at[i[chosen], j[chosen]].set(jax.random.normal(keys[3], (edges,)))
    sparse += sparse.T
    difference = sparse + 2 * jnp.abs(jnp.linalg.eigvalsh(sparse)[0]) * jnp.eye(d)
    # Σ_Y = rootᵀ (I + root D rootᵀ)⁻¹ root, which needs no inverse of the ill-conditioned Σ_X.
    factor = jnp.linalg.cholesky(jnp.eye(d) + dot(root, dot(difference, root.T)))
    other_root = jax.lax.linalg.triangular_solve(factor, root, left_side=True, lower=True)
    noise = jax.random.normal(keys[4], (2, n, d))
    return TwoGraphs(dot(noise[0], root), dot(noise[1], other_root), difference)


def _drawn(
    design: Design[Result], key: PRNGKeyArray, sizes: tuple[Hashable, ...], *numbers: ArrayLike
) -> Result:
    """`design(key, *sizes, *numbers)`, as a stored program with the draws that `jit` gives."""
    key = (
        key
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        else jax.random.wrap_key_data(key)
    )
    static: dict[str, Any] = {
        "design": design,
        "sizes": sizes,
        "kind": str(jax.random.key_impl(key)),
    }
    static["is_partitionable"] = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    dtype, xp = working_dtype(), jnp if is_traced(numbers) else np
    static["dtype"] = dtype.name
    arguments = jax.random.key_data(key), tuple(xp.asarray(a, dtype) for a in numbers)

    def traced(bits: Array, numbers: tuple[Array, ...]) -> Result:
        return _draw.jitted(bits, numbers, **static, axes=0)

    def on_host(shape: Shape, *arguments: Any) -> Result:
        call = functools.partial(_draw, **static, axes=len(shape))
        arguments = spread_over(arguments, shape)
        if math.prod(shape):
            return call(*arguments)
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(call, *arguments))

    is_placed = not is_traced(key) and key.committed
    if is_placed or not jax.sharding.get_abstract_mesh().empty:
        return traced(*arguments)
    return concrete_or_traced(on_host, traced, *arguments, stages=True)


@Program
@hot
def _draw(
    bits: Array,
    numbers: tuple[Array, ...],
    *,
    design: Design[Result],
    sizes: tuple[Hashable, ...],
    kind: str,
    is_partitionable: bool,
    dtype: str,
    axes: int,
) -> Result:
    def one(bits: Array, numbers: tuple[Array, ...]) -> Result:
        with jax.threefry_partitionable(is_partitionable):
            return design(jax.random.wrap_key_data(bits, impl=kind), *sizes, *numbers)

    each = with_lapack(one) if design is not _regression else one  # the others factor matrices
    return functools.reduce(lambda draw, _: jax.vmap(draw), range(axes), each)(bits, numbers)
