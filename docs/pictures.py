"""Draw the pictures of the README and the manual: `python docs/pictures.py`."""

import pathlib

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import psm_jax

FOLDER = pathlib.Path(__file__).parent / "pictures"


def dantzig(ax, rng):
    X, y, _ = psm_jax.datasets.figure1(jax.random.key(1), n=50, d=60, nonzeros=4)
    psm_jax.dantzig_path(X, y, lambda_min=8.0).plot(ax, labels=4)


def compressed_sensing(ax, rng):
    X, signal = rng.standard_normal((25, 60)), np.zeros(60)
    signal[[7, 21, 30, 48]] = 2, -1, 1.5, -2
    ax.stem(
        psm_jax.compressed_sensing_path(X, X @ signal).coef(0.0), label="recovered", basefmt=" "
    )
    ax.plot(signal, "x", color="C1", label="true")
    ax.set(xlabel="coefficient", ylabel="value")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)


def quantile(ax, rng):
    x, grid = rng.uniform(0, 1, (60, 1)), np.array([[0], [1]])
    y = x[:, 0] + (0.1 + 0.6 * x[:, 0]) * rng.standard_normal(60)
    ax.scatter(x, y, s=8, color="0.5")
    process = psm_jax.quantile_process(x, y, fit_intercept=True)
    for tau in (0.9, 0.5, 0.1):
        ax.plot(grid, process.predict(grid, tau), label=f"τ = {tau}")
    ax.set(xlabel="x", ylabel="y")
    ax.legend(frameon=False)


def _boundary(function, lam, ax, rng):
    y = np.arange(60) % 2
    X = rng.standard_normal((60, 2)) @ [[1, 0.7], [0, 0.6]] + np.outer(y, [2.5, 0.2])
    path = function(X, y)
    ax.scatter(*X.T, s=10, c=np.where(y, "C1", "C0"))
    grid = np.meshgrid(*np.linspace(X.min(axis=0), X.max(axis=0), 30).T)
    for each, style in zip(lam, ("dashed", "solid"), strict=True):
        scores = path.decision_function(np.column_stack([axis.ravel() for axis in grid]), each)
        ax.contour(*grid, scores.reshape(30, 30), [0], colors="0.2", linestyles=style)
        ax.plot([], [], color="0.2", linestyle=style, label=f"λ = {each}")
    ax.set(xlabel="x₀", ylabel="x₁")
    ax.legend(frameon=False, loc="lower right")


def svm(ax, rng):
    _boundary(psm_jax.svm_path, (12, 1), ax, rng)


def lpd(ax, rng):
    _boundary(psm_jax.lpd_path, (1.5, 0.1), ax, rng)


def clime(ax, rng):
    X, _ = psm_jax.datasets.precision_graph(jax.random.key(0), n=400, d=20)
    psm_jax.clime_path(X, lambda_min=0.2).plot(ax)


def diffnet(ax, rng):
    first = np.eye(12) + 0.4 * (np.eye(12, k=1) + np.eye(12, k=-1))
    second = first.copy()
    second[[2, 3, 8, 9], [3, 2, 9, 8]] = 0
    X, Y = (rng.multivariate_normal(np.zeros(12), np.linalg.inv(a), 5000) for a in (first, second))
    psm_jax.diffnet_path(X, Y, max_nonzeros=4).plot(ax)


def matrix_dantzig(ax, rng):
    X, Z, D = rng.standard_normal((6, 8)), rng.standard_normal((8, 6)), np.zeros((8, 8))
    D[[1, 4, 6], [5, 2, 6]] = 2, -1.5, 1
    psm_jax.matrix_dantzig_path(X, Z, X @ D @ Z, lambda_min=0.1).plot(ax)


def lp(ax, rng):
    A, (b, c) = rng.uniform(0.1, 1, (4, 5)), rng.uniform(1, 2, (2, 5))
    program = psm_jax.ParametricLP(A, b[:4], c, b_bar=np.ones(4), c_bar=-rng.uniform(0.5, 2, 5))
    psm_jax.lp_path(program).plot(ax)


def diabetes():
    data = load_diabetes(as_frame=True)
    solve, arguments = psm_jax.dantzig_path, (data.data, data.target)
    choice = psm_jax.selection.cross_validate(solve, *arguments, rule="1se", fit_intercept=True)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    solve(*arguments, lambda_min=10.0, fit_intercept=True).plot(axes[0], lam=choice.lam)
    choice.plot(axes[1])
    figure.savefig(FOLDER.parent / "diabetes.png", dpi=100)


def bands(rng):
    X, schools = rng.uniform(0, 2, (600, 2)), np.arange(600) // 10
    y = X[:, 0] + (0.5 + X[:, 1]) * rng.standard_normal(600) + rng.standard_normal(60)[schools]
    psm_jax.inference.quantile_intervals(X, y, [0.1, 0.25, 0.5, 0.75, 0.9], groups=schools).plot()
    plt.gcf().savefig(FOLDER / "bands.png", dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    diabetes()
    bands(np.random.default_rng(0))
    models = dantzig, compressed_sensing, quantile, svm, lpd, clime, diffnet, matrix_dantzig, lp
    for draw in models:
        figure, ax = plt.subplots(figsize=(4.4, 2.9), layout="constrained")
        draw(ax, np.random.default_rng(0))
        figure.savefig(FOLDER / f"{draw.__name__}.png", dpi=90)
