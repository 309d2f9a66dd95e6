"""The array helpers and the pytree that every part shares."""

import abc
import dataclasses
import functools
from typing import Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Shaped

Tree = TypeVar("Tree")
Scalar = Float[Array, ""]
Index = Int[Array, ""]
Flag = Bool[Array, ""]

BLOCK_ROWS, CACHED_ENTRIES = 256, 2**19

STATIC = {"static": True}  # the metadata of a field that is part of the program, not of its data
CLASS_FIELD = "_class"


@jax.jit
def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision.

    Only an accelerator's float32 products are rounded by default. Asking a CPU for more changes no
    result, and from jaxlib 0.12.2 on it takes a kernel that is several times slower.
    """
    default, highest = (
        functools.partial(jnp.matmul, precision=each) for each in ("default", "highest")
    )
    if jnp.result_type(a, b) == jnp.float64:
        return default(a, b)
    return jax.lax.platform_dependent(a, b, cpu=default, default=highest)


def sum_of_rows(
    weights: Float[Array, " rows"], matrix: Float[Array, "rows ..."]
) -> Float[Array, "..."]:
    """`weights @ matrix`. A CPU takes a third of the time if a tall matrix is cut into blocks."""

    def in_blocks(weights: Array, matrix: Array) -> Array:
        blocks = weights.reshape(-1, BLOCK_ROWS), matrix.reshape(-1, BLOCK_ROWS, matrix.shape[1])
        return jnp.einsum("br,brc->bc", *blocks, precision="default").sum(axis=0)

    is_tall = matrix.size >= CACHED_ENTRIES and matrix.shape[-1] < BLOCK_ROWS
    if matrix.ndim != 2 or len(matrix) % BLOCK_ROWS or not is_tall:
        return dot(weights, matrix)
    return jax.lax.platform_dependent(weights, matrix, cpu=in_blocks, default=dot)


def largest(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The largest magnitude, or zero if there are no values."""
    return jnp.max(jnp.abs(values), axis=axis, initial=0)


def finite(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values` with zeros in place of infinities."""
    return jnp.where(jnp.isinf(values), 0, values)


def power_of_two(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The largest power of two that does not exceed `size`; one in place of zero."""
    size = jnp.abs(jax.lax.stop_gradient(size))
    info = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(size, jnp.dtype(f"int{info.bits}"))
    power = jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return jnp.where(power > 0, power, 1)


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def entry(vector: Shaped[Array, " size"], index: Int[Array, ""]) -> Shaped[Array, ""]:
    """`vector[index]`, in a form that fuses with its consumers. It has no reverse derivative."""
    return _entries(vector, index)


@custom_vmap
def _entries(
    vector: Shaped[Array, " size"], indices: Int[Array, "*lanes"]
) -> Shaped[Array, "*lanes"]:
    if indices.ndim:
        return vector.at[indices].get(mode="clip", wrap_negative_indices=False)
    return jax.lax.dynamic_slice(vector, [indices], [1], allow_negative_indices=False).reshape(())


@_entries.def_vmap
def _entries_rule(
    lanes: int, batched: list[bool], vector: Array, indices: Array
) -> tuple[Array, bool]:
    """The lanes are laid end to end, since pairs of indices would cost a GPU kernel to build."""
    indices = indices if batched[1] else jnp.broadcast_to(indices, (lanes, *indices.shape))
    if not batched[0]:
        return _entries(vector, indices), True
    if vector.size >= 2**31:
        return jax.vmap(_entries.fun)(vector, indices), True
    size, lane = vector.shape[1], jax.lax.broadcasted_iota(indices.dtype, indices.shape, 0)
    return _entries(vector.ravel(), size * lane + jnp.clip(indices, 0, size - 1)), True


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(dataclasses.field,))
class Struct(abc.ABC):  # noqa: B024
    """A frozen dataclass that is a pytree.

    What users hold is an `equinox.Module`. Models and problems are made and flattened so often that
    as such modules they would double the time of a short call.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # JAX compares dataclasses by their fields alone, so two models could get one program.
        name = f"{cls.__module__}.{cls.__qualname__}"
        cls.__annotations__[CLASS_FIELD] = str
        setattr(cls, CLASS_FIELD, dataclasses.field(default=name, kw_only=True, metadata=STATIC))
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
