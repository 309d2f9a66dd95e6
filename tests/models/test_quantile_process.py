import io
import shutil
import subprocess

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import psm_jax
from benchmarks import reference
from tests.helpers import TALL, data, needs_shared


def test_with_only_an_intercept_it_is_the_sample_quantiles():
    y = data(shape=TALL)[1]
    process = psm_jax.quantile_process(np.zeros((30, 1)), y, fit_intercept=True)
    np.testing.assert_allclose(process.knots, np.linspace(1, 0, 31), atol=1e-14)
    np.testing.assert_allclose(process.intercept((np.arange(30) + 0.5) / 30), np.sort(y))
    assert process.intercept([0, 1]).tolist() == pytest.approx([y.min(), y.max()])


@pytest.mark.parametrize("lam", [0.0, 1.5])
def test_it_crosses_the_paths_in_lambda(lam):
    X, y = data(shape=TALL)
    process = psm_jax.quantile_process(X, y, lam, True)
    for tau in (0.03, 0.41, 0.99):
        path = psm_jax.quantile_path(X, y, tau, fit_intercept=True)
        np.testing.assert_allclose(process.predict(X, tau=tau), path.predict(X, lam), atol=1e-10)
        assert max(process.certificate(tau)) < 1e-12


def test_sorted_quantiles_do_not_cross():
    X, y = data(shape=TALL)
    process, taus = psm_jax.quantile_process(X, y), np.array([0.6, 0.2, 0.4, 0.5])
    raw, fan = (np.asarray(process.predict(5 * X, taus, sort=sort)) for sort in (False, True))
    assert np.diff(raw[np.argsort(taus)], axis=0).min() < 0
    np.testing.assert_array_equal(fan[np.argsort(taus)], np.sort(raw, axis=0))


def test_it_is_drawn_against_tau_saved_and_guarded():
    X, y = data(shape=TALL)
    process, stream = psm_jax.quantile_process(X, y), io.BytesIO()
    ax = process.plot()
    assert (ax.get_xlabel(), ax.get_xlim()) == ("τ", (0, 1)) and "τ from 1 to 0" in repr(process)
    plt.close(ax.figure)
    process.save(stream)
    stream.seek(0)
    np.testing.assert_array_equal(psm_jax.load(stream).coef(0.3), process.coef(0.3))
    with pytest.raises(ValueError, match="tau must lie between"):
        process.coef(1.5)
    with pytest.raises(TypeError, match="none to choose"):
        psm_jax.selection.bic(process, X, y)


@pytest.mark.slow
def test_it_is_batched_and_differentiated_in_lambda():
    X, y = data(shape=TALL)
    objective = jax.value_and_grad(lambda lam: psm_jax.quantile_process(X, y, lam).objective(0.3))
    values, slopes = jax.jit(jax.vmap(objective))(np.array([0.5, 2.0]))
    path = psm_jax.quantile_path(X, y, 0.3)
    np.testing.assert_allclose(values, path.objective([0.5, 2.0]))
    np.testing.assert_allclose(slopes, np.abs(path.coef([0.5, 2.0])).sum(axis=1))


@needs_shared
@pytest.mark.slow
def test_barro_matches_quantreg(tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(quantreg)"]).returncode
    ):
        pytest.skip("needs R's quantreg")
    X, y = reference.real_data("barro")
    np.savetxt(tmp_path / "data", np.column_stack([y, X]))
    script = """
        d <- as.matrix(read.table("data"))
        fit <- quantreg::rq(d[, 1] ~ d[, -1], tau = -1)
        write.table(t(fit$sol), "sol", row.names = FALSE, col.names = FALSE)
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    table, process = (
        np.loadtxt(tmp_path / "sol"),
        psm_jax.quantile_process(X, y, fit_intercept=True),
    )
    np.testing.assert_allclose(process.knots[::-1], table[:, 0], atol=1e-9)
    middles = (table[:-1, 0] + table[1:, 0]) / 2
    ours = np.column_stack([process.intercept(middles), process.coef(middles)])
    np.testing.assert_allclose(ours, table[:-1, 3:], atol=1e-9)
