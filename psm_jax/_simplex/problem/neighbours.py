"""From one basis to its neighbour, without a new inversion. Successive knots are such pairs."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._xla.arrays import Flag, dot, largest
from ..._xla.inversion import SMALL
from ..._xla.kernels import materialised
from ..tolerances import tolerances
from .basis import EMPTY, Basis
from .costs import Positions, Problem

# The error that an updated W may have, as a power of the rounding. Each solve is refined three
# times, which leaves far less than one rounding of it.
UPDATE_ERROR = 0.6
FEW = 8  # so many active columns are inverted as quickly as they are updated


def following(last: Basis, is_same_problem: Flag, problem: Problem, positions: Positions) -> Basis:
    """The basis at these `positions`. It is an update of the `last`, if that is quick and sound."""
    capacity, d = len(last.columns), problem.operator.shape[1]

    def afresh() -> Basis:
        return Basis.factored(problem, positions, capacity, sparse=True)

    if capacity <= 2 * SMALL:
        return afresh()
    is_basic = problem.costs.is_basic(positions)
    wanted = is_basic[:d], ~is_basic[d:]
    pairs = list(zip(wanted, last.slots, strict=True))
    arriving = [mask.at[slots].set(False, mode="drop") for mask, slots in pairs]
    freed = jnp.stack([~jnp.take(mask, slots, fill_value=True) for mask, slots in pairs])
    entering = jnp.sum(arriving[0], dtype=jnp.int32) + jnp.sum(freed[1], dtype=jnp.int32)
    is_near = is_same_problem & (entering <= 1) & (jnp.sum(wanted[0], dtype=jnp.int32) > FEW)
    if problem.exact is not None:  # the test of an update is blind beside a huge entry
        is_near &= ~problem.exact.is_needed

    def updated() -> tuple[Basis, Flag]:
        basis = _exchanged(last, problem, arriving, freed)
        return basis, _is_sound(basis, problem)

    basis, is_sound = jax.lax.cond(is_near, updated, lambda: (last, jnp.array(False)))
    return jax.lax.cond(is_sound, lambda: basis, afresh)


def _exchanged(basis: Basis, problem: Problem, arriving: list[Flag], freed: Flag) -> Basis:
    """Each pair is for the columns and then the rows. No more than one variable enters."""
    operator, (slots, inverse) = problem.operator, basis
    new = jnp.stack([jnp.argmax(mask) for mask in arriving]).astype(jnp.int32)[:, None]
    is_new = jnp.stack([jnp.any(mask) for mask in arriving])[:, None]
    weights, units = is_new.astype(inverse.dtype), freed.astype(inverse.dtype)
    in_row = operator.transposed_times((new[1], weights[1]), at=basis.columns)
    # How the active columns move with what enters, and what leaves with the tight rows.
    column = dot(inverse, units[1] - operator.times((new[0], weights[0]), at=basis.rows))
    row = dot(units[0] + in_row, inverse)
    element = dot(units[0] + in_row, column) + operator.block(new[1], new[0])[0, 0] * weights.prod()

    free = jnp.argmax(freed | (slots == EMPTY), axis=1).astype(jnp.int32)
    filled = is_new & (jnp.arange(slots.shape[1], dtype=jnp.int32)[None, :] == free[:, None])
    column, row = jnp.where(filled, 1, jnp.where(freed, 0, jnp.stack([column, -row])))
    column /= jnp.where(element == 0, 1, element)
    column, row, *keeps = materialised(jnp.stack([column, row, *(1 - units)]))
    inverse = inverse * jnp.outer(*keeps) + jnp.outer(column, row)
    return Basis(jnp.where(filled, new, jnp.where(freed, EMPTY, slots)), inverse)


def _is_sound(basis: Basis, problem: Problem) -> Flag:
    """Whether W undoes the product of the data with a vector that has no pattern."""
    dtype = basis.inverse.dtype
    numbers = np.random.default_rng(0).uniform(-1, 1, len(basis.columns)).astype(dtype)
    probe = jnp.where(basis.columns == EMPTY, 0, numbers)
    image = problem.operator.times((basis.columns, probe), at=basis.rows)
    return largest(dot(basis.inverse, image) - probe) < tolerances(dtype).eps ** UPDATE_ERROR
