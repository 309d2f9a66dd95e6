"""One pivot of a tiny LP, worked out by hand and checked at each line of the paper's Algorithm 1.

    maximise (3 - λ) x₀ + (2 - λ) x₁   subject to   x₀ + x₁ ≤ 4 + λ,   2x₀ + x₁ ≤ 2 + λ,   x ≥ 0.

With the slacks w₀ and w₁, the first dictionary is

    w₀ = 4 + λ - x₀ - x₁          z₀ = λ - 3
    w₁ = 2 + λ - 2x₀ - x₁         z₁ = λ - 2

The engine minimises, and its variables are x₀, x₁ and the two rows, numbered 0 to 3. A row is
4 + λ - w₀ or 2 + λ - w₁, so w is the slack from the row up to its bound. The slack of a column's
dual, up to its corner, is the paper's z.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psm_jax._simplex.pivot import ratio
from psm_jax._simplex.pivot.dictionary import DUAL, PRIMAL
from psm_jax._simplex.pivot.record import Cursor
from psm_jax._simplex.pivot.step import step
from psm_jax._simplex.problem.costs import Costs, Floors, Problem
from psm_jax._simplex.problem.operators import Dense
from psm_jax._simplex.run import loop
from psm_jax._simplex.status import RUNNING

UPPER = 1


@pytest.fixture(scope="module")
def start():
    """The problem, the limits of its first round, and its first dictionary, written at λ = 5."""
    columns = Costs.of(True, base=(jnp.array([-3.0, -2.0]), 0, jnp.inf), rate=(1, 0, 0))
    rows = Costs.of(True, base=(0, -jnp.inf, jnp.array([4.0, 2.0])), rate=(0, 0, 1))
    matrix = jnp.array([[1.0, 1.0], [2.0, 1.0]])
    floors = Floors(*jnp.array([1.0, 1, 1, 0, 0]))
    problem = Problem(Dense(jnp.zeros(2), matrix), columns + rows, floors, True, True)
    cursor = Cursor.begin(np.array([-1, -1, 0, 0], np.int8), RUNNING, float, 5.0)
    goal = loop.Goal(jnp.zeros(()), *map(jnp.int32, (9, 9, 2)), jnp.array(True))

    def rebuilt(problem, cursor):
        return loop.rebuilt(problem, goal, 2, "in_turn", loop.begun(problem, cursor, None, 2, 9))

    first = jax.jit(rebuilt)(problem, cursor)
    return problem, first.limits, first.dictionary


def assert_side(side, slacks, rates):
    """Each variable here has only one finite slack."""
    end, cells = np.argmin(side.slack, axis=0), np.arange(2)
    np.testing.assert_allclose(np.asarray(side.slack)[end, cells], slacks, atol=1e-14)
    np.testing.assert_allclose(np.asarray(side.rate)[end, cells], rates, atol=1e-14)


def test_write_down_the_dictionary(start):
    *_, state = start
    assert state.variables(PRIMAL).tolist() == [2, 3] and state.variables(DUAL).tolist() == [0, 1]
    assert_side(state.sides[PRIMAL], slacks=[9, 7], rates=[1, 1])
    assert_side(state.sides[DUAL], slacks=[2, 3], rates=[1, 1])


def test_lines_1_to_5_choose_the_pivot(start):
    problem, limits, state = start

    # 1. z₀ is the first to reach zero, at λ* = 3.
    knot = jax.jit(ratio.find_knot)(problem, limits, state)
    assert (knot.record.cursor.lam, knot.drop) == (3, 2)

    # 2. It is a dual, so x₀ enters.
    assert not knot.is_primal and knot.record.cursor.trigger == 0

    # 3. For each unit of x₀, w₀ falls by 1 and w₁ by 2.
    column = state.tableau.column(problem.operator, knot.corner.cell)
    assert column.change.tolist() == [1, 2]

    # 4. At λ*, w₀ = 7 and w₁ = 5. The ratios are 7 and 5/2, so w₁ leaves.
    state = state._replace(sides=tuple(side.lowered(knot.drop) for side in state.sides))
    blocker = jax.jit(ratio.find_blocker, static_argnums=2)(
        limits, state, PRIMAL, knot.corner, column
    )
    assert (blocker.variable, blocker.corner.is_upper, blocker.element) == (3, UPPER, 2)
    assert blocker.reach == pytest.approx(5 / 2)

    # 5. Δz_N is minus the row of w₁.
    assert state.tableau.row(problem.operator, blocker.corner.cell).change.tolist() == [-2, -1]


def test_lines_6_to_8_make_it(start):
    """Solving the row of w₁ for x₀ gives the next dictionary:

    w₀ = 3 + λ/2 + w₁/2 - x₁/2          y₁ = 3/2 - λ/2
    x₀ = 1 + λ/2 - w₁/2 - x₁/2          z₁ = λ/2 - 1/2
    """
    after = jax.jit(step)(*start)

    # 6. The steps are t = 1 and t̄ = 1/2 for x₀, and s = 3/2 and s̄ = -1/2 for the dual y₁ of w₁.
    # 7. Each side holds its values at λ* = 3, and their rates.
    assert_side(after.sides[PRIMAL], slacks=[9 / 2, 5 / 2], rates=[1 / 2, 1 / 2])
    assert_side(after.sides[DUAL], slacks=[0, 1], rates=[-1 / 2, 1 / 2])

    # 8. x₀ and the second row have changed places, and the record has that pivot.
    assert after.variables(PRIMAL).tolist() == [2, 0] and after.variables(DUAL).tolist() == [3, 1]
    np.testing.assert_array_equal(after.tableau.entries, [[1 / 2, 1 / 2], [1 / 2, -1 / 2]])
    assert after.record.cursor.positions.tolist() == [0, -1, 0, 1]
    assert after.record.rows[0].tolist() == [3, 1, 4] and after.record.cursor.pivots == 1
