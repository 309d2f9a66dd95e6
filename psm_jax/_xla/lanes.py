"""How lanes are laid out: in turn on a CPU, in step on an accelerator, and on meshes."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .arrays import Tree
from .process import refuse_forked_process

Result = TypeVar("Result")
SCHEDULES = ("auto", "in_turn", "in_step", "accelerator")


def _types(*trees: object) -> list[Any]:
    return [jax.typeof(a) for a in jax.tree.leaves(trees) if isinstance(a, jax.core.Tracer)]


def with_automatic_sharding(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)`, with the compiler left to shard it.

    Gathers and loops have no rules for Explicit axes. One problem's results are replicated over
    them, and the lanes of a `vmap` stay where they are.
    """
    meshes = [kind.sharding.mesh for kind in _types(args)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def inside(arrays: dict[int, Any]) -> Tree:
        return function(
            *jax.tree.unflatten(structure, [arrays.get(*pair) for pair in enumerate(leaves)])
        )

    with jax.sharding.use_abstract_mesh(mesh):
        axes, everywhere = mesh.explicit_axes, PartitionSpec()
        return jax.sharding.auto_axes(inside, axes=axes, out_sharding=everywhere)(arrays)


def replicated(array: jax.Array) -> jax.Array:
    """The array, replicated over any Explicit axes of the user's mesh."""
    return with_automatic_sharding(lambda array: array, array)


def _varying_axes(kind: Any) -> frozenset[str]:
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying(tree: Tree, *like: object) -> Tree:
    """`tree`, marked as differing between devices wherever it or anything it is `like` does.

    `shard_map` wants that of a loop's first carry, and of both branches of a `cond`.
    """
    axes = frozenset().union(*map(_varying_axes, _types(tree, like)))
    if not axes:
        return tree

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - _varying_axes(jax.typeof(leaf)))
        if not missing:
            return leaf
        lax: Any = jax.lax
        return (
            lax.pcast(leaf, missing, to="varying")
            if hasattr(lax, "pcast")
            else lax.pvary(leaf, missing)
        )

    return jax.tree.map(cast, tree)


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """A context without the user's mesh, for a call that places its own work."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):  # on constants inside a trace, the mesh must stay
            return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))
    return contextlib.nullcontext()


def schedule() -> str:
    name = os.environ.get("PSM_JAX_SCHEDULE", "auto")
    if name not in SCHEDULES:
        raise ValueError(f"PSM_JAX_SCHEDULE must be one of {SCHEDULES}, not {name!r}.")
    return "in_step" if name == "accelerator" else name


def plans_for_accelerator() -> bool:
    """Whether calls take an accelerator's widths and routes. A CPU can, so that tests run them."""
    return os.environ.get("PSM_JAX_SCHEDULE") == "accelerator" or default_device().platform != "cpu"


def by_schedule(name: str, in_turn: Callable[[], Result], in_step: Callable[[], Result]) -> Result:
    """Leave "auto" to the platform that the program is compiled for."""
    if name == "auto":
        return jax.lax.platform_dependent(cpu=in_turn, default=in_step)
    return in_turn() if name == "in_turn" else in_step()


def runs_in_step() -> bool:
    """Whether lanes run in step in a call that the host drives, whose platform is known."""
    return schedule() == "in_step" or (schedule() == "auto" and default_device().platform != "cpu")


def default_device() -> jax.Device:
    refuse_forked_process()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for the whole batch, which spares a loop the select over its carry."""
    return flag


@any_lane.def_vmap
def _any_lane_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def mapped_leaves(tree: PyTree) -> list[bool]:
    """Which leaves of `tree` differ between the lanes of the innermost `vmap`."""
    leaves = jax.tree.leaves(tree)
    flags, probe = [False] * len(leaves), custom_vmap(lambda *leaves: ())

    @probe.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[tuple[()], tuple[()]]:
        flags[:] = batched
        return (), ()

    probe(*leaves)
    return flags


def vmap_apart(
    function: Callable[[PyTree], Result], lanes: PyTree, size: int
) -> tuple[Result, Result]:
    """`vmap`, with the results that differ between lanes apart from those that all lanes share.

    Both trees are whole. In the first, a shared leaf has a leading axis of length 0. In the second
    it has one of length 1, and it is the other leaves that are empty.
    """

    def apart(lane: PyTree) -> tuple[Result, Result]:
        leaves, structure = jax.tree.flatten(function(lane))
        is_own[:] = mapped_leaves(leaves)
        shared = [
            jnp.zeros((0, *leaf.shape), leaf.dtype) if own else leaf[None]
            for leaf, own in zip(leaves, is_own, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, shared)

    is_own: list[bool] = []
    whole, shared = jax.vmap(apart, out_axes=(0, None), axis_size=size)(lanes)
    leaves, structure = jax.tree.flatten(whole)
    own = [leaf if flag else leaf[:0] for leaf, flag in zip(leaves, is_own, strict=True)]
    return jax.tree.unflatten(structure, own), shared


def scheduled(function: Callable[..., Result], name: str) -> Callable[..., Result]:
    """`function`, such that `vmap` follows the named schedule. It has no derivative."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: PyTree, *args: PyTree) -> tuple[Result, PyTree]:
        leaves, tree = jax.tree.flatten(args)
        mapped = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def lane(run: Callable[..., Result], own: dict[int, Array]) -> Result:
            return run(
                *jax.tree.unflatten(tree, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        result = by_schedule(
            name,
            in_turn=lambda: jax.lax.map(functools.partial(lane, wrapped), mapped),
            in_step=lambda: jax.vmap(functools.partial(lane, function))(mapped),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def with_lapack(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a `function` that factors a matrix: on a CPU, `vmap` takes its lanes in turn.

    jaxlib's batched LAPACK calls wait for the thread pool that they run on, so two at once
    can hang a machine with two cores.
    """
    return scheduled(function, "auto")


def group_size(lanes: int, bytes_each: int, budget: int = 2**28) -> int:
    """How many lanes to run at once: groups of equal size within the budget."""
    groups = -(-lanes // max(1, budget // max(1, bytes_each)))
    return -(-lanes // max(1, groups))


def _padded(lanes: PyTree, multiple: int) -> PyTree:
    def pad(leaf: Array) -> Array:
        extra = -len(leaf) % multiple
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, axis=0)]) if extra else leaf

    return jax.tree.map(pad, lanes)


def _count(lanes: PyTree) -> int:
    return len(jax.tree.leaves(lanes)[0])


def map_in_groups(function: Callable[[PyTree], Result], lanes: PyTree, size: int) -> Result:
    """`vmap`, `size` lanes at a time. The last group is padded so that all share one body."""
    count = _count(lanes)
    if size <= 1:
        return jax.lax.map(function, lanes)
    if size >= count:
        return jax.vmap(function)(lanes)
    groups = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), _padded(lanes, size))
    results = jax.lax.map(jax.vmap(function), groups)
    return jax.tree.map(lambda a: a.reshape(len(a) * size, *a.shape[2:])[:count], results)


def map_where(
    function: Callable[[PyTree], Result], lanes: PyTree, wanted: Bool[Array, " lanes"], size: int
) -> Result:
    """`map_in_groups`, which skips the groups that have no `wanted` lane and gives them zeros."""

    def lane(arguments: tuple[PyTree, Array]) -> Result:
        return when(any_lane(arguments[1]), function, arguments[0])

    return map_in_groups(lane, (lanes, wanted), size)


def when(condition: Bool[Array, ""], function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)` if the `condition` holds, and otherwise zeros of its shapes."""
    function = jax.jit(function)  # so that its types and its body come from one trace
    # This call is never run. Unlike its shapes, it says on which axes of a mesh the result varies.
    zeros = functools.partial(jax.tree.map, jnp.zeros_like, function(*arguments))
    return jax.lax.cond(condition, lambda: function(*arguments), zeros)


def map_over_devices(
    function: Callable[[PyTree, PyTree], Result],
    shared: PyTree,
    lanes: PyTree,
    size: int,
    mesh: Mesh | None,
) -> Result:
    """`function(shared, lane)` for each lane, in groups of `size` on each device of `mesh`."""

    def local(shared: PyTree, lanes: PyTree) -> Result:
        return map_in_groups(functools.partial(function, shared), lanes, size)

    if mesh is None:
        return local(shared, lanes)
    # With its own names, it is the mesh that a trace under `jax.set_mesh` has.
    mesh, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
    # The user's `function` may have loops that would fail the check of varying axes.
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    results = sharded(shared, _padded(lanes, mesh.size))
    # Every process gets every result.
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda a: a[: _count(lanes)], results)
