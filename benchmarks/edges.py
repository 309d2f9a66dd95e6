"""The false discovery rate, the power and the speed of `edge_tests`, beside R's SILGGM.

    python -m benchmarks.edges [section ...]

Every rule is Benjamini and Hochberg's at 10%. SILGGM runs with its defaults, if R has it.
"""

import subprocess
import tempfile
import warnings

import jax
import numpy as np
from scipy.stats import false_discovery_control

from psm_jax import PathWarning, datasets
from psm_jax.inference import edge_tests

from . import r_peers, reference
from .timing import chosen_sections, describe_machine, duration, header, row, timed

FDR, GRAPHS = 0.1, ("band", "hub", "random")
SCRIPT = """suppressMessages(library(SILGGM)); a <- as.integer(commandArgs(TRUE))
    input <- file("in", "rb"); output <- file("out", "wb")
    for (each in seq(a[1])) {
        X <- t(matrix(readBin(input, "double", a[2] * a[3]), a[3]))
        seconds <- system.time(found <- SILGGM(X))[["elapsed"]]
        writeBin(c(seconds, found$p_precision), output) }
    close(output)"""


def silggm(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The seconds and the p-values for each sample, which it gets standardised."""
    count, _, d = samples.shape
    with tempfile.TemporaryDirectory() as folder:
        np.array([reference.standardised(X) for X in samples]).tofile(f"{folder}/in")
        command = ["Rscript", "-e", SCRIPT, *map(str, samples.shape)]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        found = np.fromfile(f"{folder}/out").reshape(count, -1)
    return found[:, 0], found[:, 1:].reshape(count, d, d)


def drawn(graph: str, n: int, d: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples whose columns are in unlike units, and their precision matrices."""
    each = [datasets.precision_graph(jax.random.key(seed), n, d, graph) for seed in range(count)]
    (samples, precisions), units = map(np.array, zip(*each, strict=True)), np.logspace(-3, 3, d)
    return samples * units, precisions / np.outer(units, units)


def rates(pvalues: np.ndarray, truths: np.ndarray) -> tuple[float, float]:
    """The mean share of findings that are false, and of edges that are found."""
    pairs = np.triu_indices(truths.shape[-1], 1)
    is_found = false_discovery_control(np.asarray(pvalues)[:, *pairs], axis=1) <= FDR
    is_true = truths[:, *pairs] != 0
    false = np.sum(is_found & ~is_true, axis=1) / np.maximum(is_found.sum(axis=1), 1)
    return false.mean(), is_found[is_true].mean()


def percentages(*shares: float) -> list[str]:
    return [f"{share:.1%}" for share in shares]


def one_graph(replicates: int) -> None:
    header(
        "One graph", "Size", "Graph", "False", "Found", "Edges covered", "SILGGM: false", "Found"
    )
    for n, d in ((200, 60), (100, 120), (1000, 60)):
        for graph in GRAPHS:
            samples, truths = drawn(graph, n, d, replicates)
            found = jax.vmap(edge_tests)(samples)
            is_covered = np.asarray((found.lower <= truths) & (truths <= found.upper))
            shares = *rates(found.pvalues, truths), is_covered[np.triu(truths, 1) != 0].mean()
            peer = () if r_peers.missing("SILGGM") else rates(silggm(samples)[1], truths)
            row(f"{n} × {d}", graph, *percentages(*shares, *peer))


def two_graphs(replicates: int) -> None:
    header("The signs of a fifth of the variables are changed", "Size", "Graph", "False", "Found")
    signs = np.where(np.arange(60) % 5 == 2, -1, 1)
    for graph in GRAPHS:
        samples, truths = drawn(graph, 500, 60, replicates)
        found = jax.vmap(edge_tests)(samples[:, :200], samples[:, 200:] * signs)
        changes = truths * np.outer(signs, signs) - truths
        row("200 and 300 × 60", graph, *percentages(*rates(found.pvalues, changes)))


def shuffled(replicates: int) -> None:
    header("Real genes", "Data", "Edges that differ", "Shuffles that find any")
    for name, columns in (("tcga_gbm", 49), ("colon", 100)):
        X, y = reference.real_data(name)
        rng, X, y = np.random.default_rng(0), X[:, :columns], y == y[0]
        labels = [y, *(rng.permutation(y) for _ in range(replicates))]
        with warnings.catch_warnings(action="ignore", category=PathWarning):  # colon has copies
            counts = [len(edge_tests(X[own], X[~own]).edges(FDR)) for own in labels]
        row(name, counts[0], f"{np.count_nonzero(counts[1:])} of {replicates}")


def speed(replicates: int) -> None:
    describe_machine()
    header("400 × 1,000", "Graph", "First call", "Warm", "SILGGM")
    for graph in GRAPHS:
        (X,), _ = drawn(graph, 400, 1000, 1)
        warm, first = timed(lambda X=X: edge_tests(X).coef, repeats=3)[:2]
        peer = [] if r_peers.missing("SILGGM") else [np.median(silggm(np.array([X] * 3))[0])]
        row(graph, *map(duration, (first, warm, *peer)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    everything = speed, one_graph, two_graphs, shuffled
    sections, args = chosen_sections(__doc__, everything, replicates=40)
    for section in sections:
        section(args.replicates)
