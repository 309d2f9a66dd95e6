"""Functions of a random key as programs that are kept on disk, also under `vmap`."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from .._xla.host import is_traced, spread_over
from .._xla.lanes import Result, with_lapack
from .._xla.process import working_dtype
from .._xla.transforms import Shape, concrete_or_traced
from . import Program, hot

Design = Callable[..., Result]


def factors_matrices(design: Design[Result]) -> Design[Result]:
    """Mark a design whose lanes must take turns on a CPU."""
    design.factors_matrices = True  # type: ignore[attr-defined]
    return design


def drawn(
    design: Design[Result], key: PRNGKeyArray, sizes: tuple[Hashable, ...], *numbers: ArrayLike
) -> Result:
    """`design(key, *sizes, *numbers)`, with the draws that it has under `jax.jit`."""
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
    # The last number gives the program its precision.
    arguments = jax.random.key_data(key), tuple(xp.asarray(a, dtype) for a in (*numbers, 0))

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
    axes: int,
) -> Result:
    def one(bits: Array, numbers: tuple[Array, ...]) -> Result:
        with jax.threefry_partitionable(is_partitionable):
            return design(jax.random.wrap_key_data(bits, impl=kind), *sizes, *numbers[:-1])

    each = with_lapack(one) if getattr(design, "factors_matrices", False) else one
    return functools.reduce(lambda draw, _: jax.vmap(draw), range(axes), each)(bits, numbers)
