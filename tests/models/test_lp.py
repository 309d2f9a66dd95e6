"""General linear programs."""

import csv

import jax
import numpy as np
import pytest

import psm_jax
from benchmarks import reference, soak
from psm_jax import ParametricLP, PathWarning, Status, blocks, linprog, lp_path
from tests.helpers import bounded, data, needs_shared


def program(seed, model):
    case = soak.Case(0)
    case.rng, case.model, case.kind = (
        np.random.default_rng(seed),
        model,
        ("gaussian", "integers", "mixed_scales")[seed % 3],
    )
    case._program(5, 7)
    return case


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::psm_jax.PathWarning")
@pytest.mark.parametrize("model", ["lp", "linprog"])
def test_random_programs_match_highs(model):
    endings = set()
    for seed in range(120):
        case = program(seed, model)
        result = case.solve()
        assert list(soak.faults_of_program(case, result, 64)) == [], seed
        endings.add(int(result.status))
    assert endings == (
        {0, 2, 3} if model == "linprog" else {0, Status.INFEASIBLE, Status.UNBOUNDED}
    )


@pytest.mark.core
def test_solution_dual_and_certificate():
    A, b, c, b_bar, c_bar = terms = bounded()
    path = lp_path(ParametricLP(*terms))
    assert len(path.knots) > 2 and np.isinf(path.lambda_limit)
    for lam in (0.0, *(1.1 * path.knots[:-1]), 1e3):
        peer = reference.parametric_lp(*terms, False, lam)
        np.testing.assert_allclose(path.solution(lam), peer.x, atol=1e-9)
        np.testing.assert_allclose(path.dual(lam), -peer.ineqlin.marginals, atol=1e-9)
        assert max(path.certificate(lam)) < 1e-12


def test_lambda_max_and_basis():
    lp = ParametricLP(*bounded())
    whole = lp_path(lp)
    for basis in (None, [7, 8, 9, 10, 11], [0, 1, 2, 10, 11]):
        path = lp_path(lp, lambda_max=0.9, lambda_min=0.1, basis=basis)
        assert path.knots[[0, -1]].tolist() == [0.9, 0.1]
        np.testing.assert_allclose(path.solution(0.5), whole.solution(0.5), atol=1e-12)
    with pytest.raises(ValueError, match="above the path"):
        path.solution(1.0)
    with pytest.raises(ValueError, match="distinct"):
        lp_path(lp, basis=[0, 0, 1, 2, 3])
    A, *rest = bounded()
    A[:, 1] = A[:, 0]
    with pytest.raises(ValueError, match="singular"):
        lp_path(ParametricLP(A, *rest), lambda_max=0.9, basis=[0, 1, 2, 10, 11])


@pytest.mark.slow
def test_the_range_with_an_optimum_is_found():
    lp = ParametricLP([[1.0], [-1]], [5, -3], [1], b_bar=[-1, 0])  # 3 ≤ x ≤ 5 - λ
    path = lp_path(lp)
    assert path.knots.tolist() == [pytest.approx(2), 0] and path.status == Status.COMPLETE
    with pytest.warns(PathWarning, match="empty.*infeasible"):
        assert lp_path(lp, lambda_min=3).status == Status.INFEASIBLE
    with pytest.warns(PathWarning, match="unbounded"):
        path = lp_path(ParametricLP([[0.0], [-1]], [5, np.inf], [1], c_bar=[-1]))
    assert (path.status, path.lambda_min) == (Status.UNBOUNDED, 1)


def klee_minty(d):
    i, j = np.indices((d, d))
    return {
        "c": -(2.0 ** np.arange(d)[::-1]),
        "A_ub": np.where(i > j, 2.0 ** (i - j + 1), i == j),
        "b_ub": 5.0 ** np.arange(1, d + 1),
    }


SPECIAL = {
    "a row and its negation": {
        "c": [-1, -2],
        "A_ub": [[1, 0.1], [-1, -0.1], [1, 1]],
        "b_ub": [10, -10, 10],
    },
    "nearly parallel": {
        "c": [1, 1],
        "A_ub": [[15018, 1], [-15028, -1], [0, 1]],
        "b_ub": [1, -1.0005, 9],
    },
    "nearly parallel, infeasible": {
        "c": [1, 1],
        "A_ub": [[15018, 1], [-15028, -1], [0, 1]],
        "b_ub": [1, -1.1, 9],
    },
    "crossed bounds": {
        "c": [1, 1],
        "A_ub": np.ones((3, 2)),
        "b_ub": [1, 1, 1],
        "bounds": [(0, 1), (2, 1)],
    },
    "no rows": {"c": [1, -1], "bounds": [(-2, None), (None, 3)]},
    "no rows, unbounded": {"c": [1, -1]},
    "Beale": {
        "c": [-0.75, 150, -0.02, 6],
        "A_ub": [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
        "b_ub": [0, 0, 1],
    },
    "Klee-Minty": klee_minty(12),
    "balanced transport": {
        "c": [4, 6, 9, 5, 3, 7],
        "A_eq": np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))]),
        "b_eq": [30, 20, 10, 25, 15],
    },
}


@pytest.mark.parametrize("name", SPECIAL)
@pytest.mark.slow
def test_special_programs(name):
    result, peer = linprog(**SPECIAL[name]), reference.highs(**SPECIAL[name])
    assert result.status == peer.status and result.success == peer.success
    if peer.success:
        assert result["fun"] == pytest.approx(peer.fun, rel=1e-10)
    else:
        assert np.isnan(result.x).all() and "problem is" in result.message


def test_an_infinite_right_hand_side_is_no_constraint():
    result = linprog([-1, -2], [[1, 0.1], [-1, -0.1], [1, 1]], [np.inf, np.inf, 10])
    np.testing.assert_allclose(result.x, [0, 10])


@pytest.mark.core
def test_marginals_match_scipy():
    A, b, c, _, _ = bounded(1)
    arguments = {
        "c": c,
        "A_ub": A[2:],
        "b_ub": b[2:] / 2,
        "A_eq": A[:2] - 0.5,
        "b_eq": [0.1, 0],
        "bounds": [(None, None)] + [(-0.2, 0.6)] * 6,
    }
    result, peer = linprog(**arguments), reference.highs(**arguments)
    for field in ("ineqlin", "eqlin", "lower", "upper"):
        assert np.any(peer[field].marginals)
        np.testing.assert_allclose(result[field].marginals, peer[field].marginals, atol=1e-9)
        np.testing.assert_allclose(result[field].residual, peer[field].residual, atol=1e-9)


def netlib_table():
    if not reference.SHARED.is_dir():
        return []
    with open(reference.SHARED / "netlib" / "optima.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("row", netlib_table(), ids=lambda row: row["name"])
def test_netlib(row):
    arguments, constant = reference.netlib(row["name"])
    result = linprog(**arguments)
    assert result.status == {"optimal": 0, "infeasible": 2}[row["status"]]
    if result.success:
        assert result.fun + constant == pytest.approx(float(row["objective"]), rel=1e-9)
        assert min(result.slack.min(initial=0), -np.abs(result.con).max(initial=0)) > -1e-7


@pytest.mark.slow
def test_dantzig_blocks_have_the_same_knots():
    X, y = data(shape=(6, 6))
    full, reduced = lp_path(blocks.dantzig(X, y)), psm_jax.dantzig_path(X, y)
    np.testing.assert_allclose(full.knots, reduced.knots, rtol=1e-9)
    x = full.solution(0.5)
    np.testing.assert_allclose(x[:6] - x[6:], reduced.coef(0.5), atol=1e-10)


@pytest.mark.slow
def test_svm_blocks_match_the_budget_form():
    X, y = data("svm")
    full, reduced = lp_path(blocks.svm(X, y)), psm_jax.svm_path(X, y)
    assert full.status == Status.COMPLETE
    for budget in (0.0, 0.3, 1.0, 50.0):
        loss = np.maximum(1 - y * reduced.decision_function(X, l1_norm=budget), 0).sum()
        assert -full.objective(budget) == pytest.approx(float(loss), abs=1e-9)


@pytest.mark.slow
def test_kronecker_blocks_match_the_operator():
    rng = np.random.default_rng(0)
    X, Z, Y, D = (rng.standard_normal(s) for s in ((3, 5), (4, 2), (3, 2), (5, 4)))
    X0, Z0 = blocks.kronecker_blocks(X, Z)
    np.testing.assert_allclose(Z0 @ X0 @ D.T.ravel(), (X @ D @ Z).T.ravel())
    full, reduced = lp_path(blocks.matrix_dantzig(X, Z, Y)), psm_jax.matrix_dantzig_path(X, Z, Y)
    for lam in reduced.knots:
        assert -full.objective(lam) == pytest.approx(float(reduced.objective(lam)), abs=1e-9)
    X, Y = (a[:, :2] for a in data("diffnet"))
    Sx, Sy = reference.covariance(X), reference.covariance(Y)
    jax.tree.map(
        np.testing.assert_allclose, blocks.diffnet(X, Y), blocks.matrix_dantzig(Sx, Sy, Sx - Sy)
    )


def test_blocks_refuse_what_cannot_fit():
    X, y = np.ones((2, 20_000)), [0, 1]
    with pytest.raises(ValueError, match="dantzig_path"):
        blocks.dantzig(X, y)
    with pytest.raises(ValueError, match="svm_path"):
        blocks.svm(X.T, np.arange(20_000) % 2)
    with pytest.raises(ValueError, match="diffnet_path"):
        blocks.diffnet(X[:, :200], X[:, :200])
