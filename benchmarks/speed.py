"""Time and memory beside fastclime, quantreg, pyprimal, HiGHS and scikit-learn.

    python -m benchmarks.speed [section ...]

Our times are for the path and one `coef`, from NumPy input: the median of warm calls.
"""

import functools
import math
import warnings

import highspy
import jax
import numpy as np
import scipy.sparse as sp

import psm_jax
from psm_jax import datasets

from . import r_peers, reference, workloads
from .timing import (
    chosen_sections,
    duration,
    header,
    in_fresh_process,
    in_turns,
    once,
    peak_bytes,
    row,
    timed,
)

KEY = 0
CONFORMAL = (1000, 5), (5000, 20), (20_000, 50)
PEER_PIVOTS = 3000  # pyprimal needs minutes on long paths


def on_host(arrays):
    return [np.array(a) for a in arrays]


def table2(n, d, nonzeros=None):
    return on_host(datasets.table2(jax.random.key(KEY), n, d, nonzeros)[:2])


def sparse_stop(n, d):
    return 2 * math.sqrt(n * math.log(d))


def solve_and_read(function, *data, **keywords):
    def call():
        path = function(*data, **keywords)
        return path, path.coef(path.lambda_min)

    return call


def compare(work, ours, peer, seconds, objective, optimum):
    gap = np.max(np.abs(np.subtract(objective, optimum)) / np.abs(optimum))
    agreement = f"yes ({gap:.0e})" if gap < 1e-5 else f"**no** ({gap:.0e})"
    row(work, duration(ours), peer, duration(seconds), f"{seconds / ours:.3g}×", agreement)


def highs_model(program):
    """The last columns of a reference program are slacks. HiGHS is quicker with ranged rows."""
    A, (lower, upper) = sp.csc_array(program["A_eq"]), np.array(program["bounds"], float).T
    lower, upper = np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)
    slacks = np.count_nonzero(np.isfinite(upper))
    A, fixed = A[:, :-slacks], program["b_eq"][:-slacks]
    lp = highspy.HighsLp()
    (lp.num_row_, lp.num_col_), lp.col_cost_ = A.shape, program["c"][:-slacks]
    lp.col_lower_, lp.col_upper_ = lower[:-slacks], upper[:-slacks]
    lp.row_lower_, lp.row_upper_ = (np.append(fixed, ends[-slacks:]) for ends in (lower, upper))
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    return lp


def best_highs(programs):
    """The quickest of its methods, at default tolerances. Each gets only the best time so far."""
    models, best = [highs_model(program) for program in programs], (np.inf, np.nan)
    for solver, presolve in (("simplex", "off"), ("simplex", "on"), ("ipm", "on")):
        seconds = optimum = 0.0
        for model in models:
            highs = highspy.Highs()
            options = {"solver": solver, "presolve": presolve, "time_limit": best[0] - seconds}
            for option in {"output_flag": False, **options}.items():
                highs.setOptionValue(*option)
            highs.passModel(model)
            seconds += once(highs.run)[0]
            optimum += highs.getObjectiveValue()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal or seconds >= best[0]:
                break
        else:
            best = seconds, optimum
    return best


def run_pyprimal(name, X, y, lam, pivots=PEER_PIVOTS):
    import pyprimal

    solver = getattr(pyprimal, f"{name}_solver")
    return solver(X.astype(float), y.astype(float), max_it=pivots, lambda_threshold=lam)


def last_point(peer, lam):
    """The last knot of pyprimal's path that is not below λ."""
    place = np.flatnonzero(peer.lambda_ >= lam)[-1]
    return peer.lambda_[place], peer.beta[:, place]


def fastest():
    columns = "First call", "Warm", "Peer", "Its time", "Ratio", "Same optimum"
    header("Beside the fastest peers", "Work", *columns)

    def beside(work, ours, *theirs):
        compare(f"{work} | {duration(ours.first)}", ours.seconds, *theirs)

    if reason := r_peers.missing("fastclime"):
        print(f"fastclime is skipped: {reason}.")
    else:
        for d in (1000, 2000):
            (X, y), lam = table2(200, d), sparse_stop(200, d)
            ours = timed(solve_and_read(psm_jax.dantzig_path, X, y, lambda_min=lam), 9)
            path = ours.result[0]
            seconds, (knot, norm) = r_peers.run("dantzig", X, y, lam, int(path.num_pivots) + 5)
            beside(f"Dantzig, 200 × {d}", ours, "fastclime", seconds, path.objective(knot), norm)

        (X,) = on_host(datasets.precision_graph(jax.random.key(KEY), 400, 200)[:1])
        ours = timed(solve_and_read(psm_jax.clime_path, X, lambda_min=0.1), 9)
        path = ours.result[0]
        seconds, found = r_peers.run("clime", X, X[:, 0], 0.1, int(path._history.pivots.max()) + 5)
        # Its columns stop at knots of their own, so every tenth is read there.
        knots, norms = found.reshape(2, -1)[:, ::10]
        own = np.abs(path.coef(knots, symmetrize=False)).sum(axis=1)[:, ::10].diagonal()
        beside("CLIME, band, 400 × 200, to λ = 0.1", ours, "fastclime", seconds, own, norms)

    if reason := r_peers.missing("quantreg"):
        print(f"quantreg is skipped: {reason}.")
        return
    for n in (60_000, 1_000_000):
        (X, y), lam = table2(n, 20, 5), n / 1000
        ours = timed(solve_and_read(psm_jax.quantile_path, X, y, lambda_min=lam, lambda_max=lam), 3)
        seconds, coef = r_peers.run("quantile", X, y, lam)
        optima = (
            ours.result[0].objective(lam),
            np.abs(y - X @ coef).sum() / 2 + lam * np.abs(coef).sum(),
        )
        beside(f"Median regression, {n:,} × 20, at λ = n/1000", ours, "quantreg", seconds, *optima)

    X, y = table2(5000, 10, 5)
    ours = timed(lambda: psm_jax.inference.quantile_intervals(X, y, method="bootstrap").stderr, 3)
    seconds, stderr = r_peers.run("bootstrap", X, y, 0.0, 200)
    cells = duration(ours.first), duration(ours.seconds), "quantreg's `boot.rq`", duration(seconds)
    same = f"standard errors {np.mean(ours.result / stderr):.2f} of its own"
    row("200 bootstrap replicates, 5,000 × 10", *cells, f"{seconds / ours.seconds:.3g}×", same)


def tables():
    """Unpenalised fits on several kinds of table."""
    columns = "First call", "Warm", "Peer", "Its time", "Ratio", "Same optimum"
    header("Beside quantreg", "Work", *columns)
    if reason := r_peers.missing("quantreg"):
        print(f"quantreg is skipped: {reason}.")
        return
    cases = [
        ("Gaussian, 60,000 × 20", workloads.regression(60_000, 20), 1),
        ("Rounded prices, 50,000 × 23", workloads.prices(), 1),
        ("Correlated and skewed, 5,000 × 200", workloads.correlated(), 1),
        ("99 quantiles, Gaussian, 50,000 × 20", workloads.regression(50_000, 20), 99),
    ]
    if workloads.DATA.exists():
        cases += [("`wagepan`", workloads.real("wagepan"), 1)]
        cases += [("99 quantiles of `cps1988`", workloads.real("cps1988"), 99)]
    for title, (X, y), levels in cases:
        call = workloads.percentiles(X, y) if levels > 1 else workloads.one_quantile(X, y, 0)
        ours = timed(call, 3)
        for method in ("dense", "sparse")[: 1 + (np.mean(X != 0) < 0.1)]:
            seconds, losses = r_peers.run(method, X, y, 0.0, levels)
            work, peer = f"{title} | {duration(ours.first)}", f"quantreg, {method}"
            compare(work, ours.seconds, peer, seconds, np.array(ours.result[0]), losses)


def constrained():
    """Coefficients that rise from each column to the next, and whose sum is bounded."""
    columns = "First call", "Warm", "Peer", "Its time", "Ratio", "Same optimum"
    header("Under constraints", "Table", *columns)
    if reason := r_peers.missing("quantreg"):
        print(f"quantreg is skipped: {reason}.")
        return
    cases = [
        ("Gaussian, 20,000 × 20", workloads.regression(20_000, 20)),
        ("Correlated and skewed, 20,000 × 20", workloads.correlated(20_000, 20)),
        ("Rounded prices, 20,000 × 23", workloads.prices(20_000)),
    ]
    cases += (
        [("`cps1988`, 28,155 × 9", workloads.real("cps1988"))] if workloads.DATA.exists() else []
    )
    for title, (X, y) in cases:
        X, y = workloads.standardised(X), y / y.std()
        rows = [(psm_jax.differences(X.shape[1]), 0, None), (np.ones(X.shape[1]), None, 0.5)]
        ours = timed(workloads.one_quantile(X, y, 0, constraints=rows), 9)
        seconds, losses = r_peers.run("constrained", X, y, 0.5)
        work = f"{title} | {duration(ours.first)}"
        compare(work, ours.seconds, "`rq.fit.fnc`", seconds, np.array(ours.result[0]), losses)


def conformal(new_rows: int = 2000, peer_rows: int = 10):
    """The time for each new row. MAPIE's fit is not counted, and ours is."""
    from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor
    from sklearn.dummy import DummyRegressor

    columns = "First call", "Warm, for each row", "MAPIE", "Ratio", "Our error", "Its error"
    header("Conformal cutoffs", "Scores × features", *columns)
    cases = [(f"{n:,} × {d}", *workloads.regression(n + new_rows, d - 1)) for n, d in CONFORMAL]
    if workloads.DATA.exists():
        cases += [("`cps1988`, 26,155 × 10", *workloads.real("cps1988"))]
    for title, X, y in cases:
        order = np.random.default_rng(0).permutation(len(y))
        X, scores = np.column_stack([X, np.ones(len(y))])[order], np.abs(y[order][new_rows:])
        new, old = X[:new_rows], X[new_rows:]
        call = functools.partial(psm_jax.inference.conformal_cutoffs, fit_intercept=False)
        ours, some = timed(functools.partial(call, old, scores, new), 3), new[:peer_rows]
        zero = DummyRegressor(strategy="constant", constant=0).fit(old, scores)
        peer = ConditionalSplitConformalRegressor(lambda X: X, zero, 0.9).conformalize(old, scores)
        peer.predict_interval(some[:1])
        seconds, (_, intervals) = once(functools.partial(peer.predict_interval, some))
        exact = np.array([reference.conformal_cutoff(old, scores, r, 0.9, 0.9) for r in some[:3]])
        errors = (np.abs(a[:3] / exact - 1).max() for a in (ours.result, intervals[:, 1, 0]))
        each, theirs = ours.seconds / new_rows, seconds / peer_rows
        times = map(duration, (ours.first, each, theirs))
        row(title, *times, f"{theirs / each:.3g}×", *(f"{error:.0e}" for error in errors))


def peers():
    header("Beside other solvers", "Work", "psm_jax", "Peer", "Its time", "Ratio", "Same optimum")
    X, y = table2(200, 1000)
    lam = sparse_stop(200, 1000)
    ours = timed(solve_and_read(psm_jax.dantzig_path, X, y, lambda_min=lam), 21)
    peer = timed(lambda: run_pyprimal("dantzig", X, y, lam), 3)
    knot, beta = last_point(peer.result, lam)
    objectives = ours.result[0].objective(knot), np.abs(beta).sum()
    compare("Dantzig, 200 × 1000", ours.seconds, "pyprimal", peer.seconds, *objectives)

    for d in (2000, 5000):
        (X, y), lam = table2(200, d), sparse_stop(200, d)
        ours = timed(solve_and_read(psm_jax.dantzig_path, X, y, lambda_min=lam))
        seconds, optimum = best_highs([reference.linear_model("dantzig", X, y).program(lam)])
        compare(
            f"Dantzig, 200 × {d}",
            ours.seconds,
            "HiGHS",
            seconds,
            ours.result[0].objective(lam),
            optimum,
        )

    X, y = table2(200, 500)
    ours = timed(solve_and_read(psm_jax.quantile_path, X, y, lambda_min=5.0))
    seconds, peer = once(lambda: run_pyprimal("quantile_regression", X, y, 5.0))
    knot, beta = last_point(peer, 5.0)
    optimum = reference.linear_model("quantile", X, y).objective(beta, knot)
    compare(
        "Median regression, 200 × 500, to λ = 5",
        ours.seconds,
        "pyprimal",
        seconds,
        ours.result[0].objective(knot),
        optimum,
    )

    if reference.SHARED.is_dir():
        X, y = reference.real_data("leukemia")
        X = reference.standardised(X)
        ours = timed(solve_and_read(psm_jax.svm_path, X, y))
        # Its path breaks down, so it is timed only up to the first point that is not finite.
        usable = np.isfinite(run_pyprimal("sparse_svm", X, y, 0.0, 1200).beta).all(axis=0)
        count = len(usable) if usable.all() else int(np.argmin(usable))
        seconds, peer = once(lambda: run_pyprimal("sparse_svm", X, y, 0.0, count))
        # Its λ is the budget of (2.5). One is added so that a loss of zero can be compared.
        hinge = lambda scores: 1 + np.maximum(1 - y * scores, 0).sum(axis=-1)  # noqa: E731
        beta, beta0 = peer.beta.T[::20], peer.beta0[::20, None]
        scores = ours.result[0].decision_function(X, l1_norm=np.abs(beta).sum(axis=1))
        losses = hinge(beta @ X.T + beta0), hinge(np.asarray(scores))
        compare("SVM, leukemia, complete", ours.seconds, "pyprimal", seconds, *losses)
    else:
        print("The SVM is skipped: ../shared/data is not here.")

    (X,) = on_host(datasets.precision_graph(jax.random.key(KEY), 400, 200)[:1])
    ours, S = timed(solve_and_read(psm_jax.clime_path, X, lambda_min=0.1)), reference.covariance(X)
    seconds, optimum = best_highs([reference.clime_column(S, j).program(0.1) for j in range(200)])
    compare(
        "CLIME, band, 400 × 200, to λ = 0.1",
        ours.seconds,
        "HiGHS",
        seconds,
        ours.result[0].objective(0.1),
        optimum,
    )

    for d in (25, 50):
        X, Y = on_host(datasets.differential_network(jax.random.key(KEY), 100, d)[:2])
        ours = timed(solve_and_read(psm_jax.diffnet_path, X, Y, max_nonzeros=round(0.02 * d * d)))
        path, Sx, Sy = ours.result[0], reference.covariance(X), reference.covariance(Y)
        lam = float(path.lambda_min)
        seconds, optimum = best_highs([reference.matrix_program(Sx, Sy, Sx - Sy, lam)])
        compare(
            f"Differential network, d = {d}",
            ours.seconds,
            "HiGHS",
            seconds,
            path.objective(lam),
            optimum,
        )

    from sklearn.linear_model import QuantileRegressor

    X, y = table2(20_000, 20, 5)
    ours = timed(solve_and_read(psm_jax.quantile_path, X, y, lambda_min=20.0), 1)
    peer = QuantileRegressor(alpha=1e-3, fit_intercept=False, solver="highs-ipm")  # suits many rows
    seconds, model = once(lambda: peer.fit(X, y))
    optimum = reference.linear_model("quantile", X, y).objective(model.coef_, 20.0)
    compare(
        "Median regression, 20,000 × 20, to λ = 20",
        ours.seconds,
        "QuantileRegressor",
        seconds,
        ours.result[0].objective(20.0),
        optimum,
    )


def batches():
    header(
        "100 replicates of 100 × 250",
        "Work",
        "psm_jax",
        "Peer",
        "Its time",
        "Ratio",
        "Same optimum",
    )
    X, y, _ = jax.vmap(datasets.figure1)(jax.random.split(jax.random.key(KEY), 100))
    lam = math.sqrt(100 * math.log(250))
    one = lambda X, y: psm_jax.dantzig_path(X, y, lambda_min=lam).coef(lam)  # noqa: E731
    batched = jax.jit(jax.vmap(one))
    mapped = jax.jit(lambda X, y: jax.lax.map(lambda a: one(*a), (X, y)))
    ours, peer = in_turns((lambda: batched(X, y), 3), (lambda: mapped(X, y), 3))
    norms, peer_norms = (np.abs(function(X, y)).sum(axis=1) for function in (batched, mapped))
    compare("`jit(vmap(...))`", ours, "`lax.map`", peer, norms, peer_norms)
    seconds, paths = once(
        lambda: [run_pyprimal("dantzig", *pair, lam) for pair in zip(*on_host((X, y)), strict=True)]
    )
    optima = [np.interp(lam, p.lambda_[::-1], np.abs(p.beta).sum(axis=0)[::-1]) for p in paths]
    compare("`jit(vmap(...))`", ours, "a loop over pyprimal", seconds, norms, optima)


def pivots():
    from sklearn.linear_model import lars_path
    from threadpoolctl import ThreadpoolController

    header("The cost of a pivot", "Work", "psm_jax", "Yardstick", "Its time", "Ours over it")
    threads = ThreadpoolController()

    def against(work, ours, name, seconds):
        row(work, duration(ours), name, duration(seconds), f"{ours / seconds:.2f}")

    def beside(solve, yardstick, repeats):
        """On shared cores BLAS can be quicker with one thread, so it gets the better of both."""
        alone = threads.wrap(limits=1)(lambda: [yardstick() for _ in range(repeats)])
        ours, default, single = in_turns((solve, 1), (yardstick, repeats), (alone, 1))
        return ours, min(default, single / repeats)

    for n, d, nonzeros, lam in (
        (1000, 50_000, 50, sparse_stop(1000, 50_000)),
        (200, 5000, None, 0.4),
    ):
        X, y = table2(n, d, nonzeros)
        solve = solve_and_read(psm_jax.dantzig_path, X, y, lambda_min=lam)
        path, theta = solve()[0], X[0].copy()
        ours, products = beside(solve, lambda X=X, y=y, theta=theta: (X @ theta, X.T @ y), 25)
        work = f"A pivot at {n} × {d} ({path.num_pivots} in all)"
        against(work, ours / int(path.num_pivots), "two NumPy products with X", products)

    def lars():
        return lars_path(X, y, method="lasso", alpha_min=0.4 / 200, max_iter=1000)

    ours, theirs = beside(solve, lars, 1)
    knot, lars_knot = ours / len(path.knots), theirs / len(lars()[0])
    against("A knot at 200 × 5000", knot, "a knot of `lars_path`", lars_knot)
    grid = np.geomspace(float(path.lambda_max), 0.4, 100)
    against("`coef` at 100 values of λ", timed(lambda: path.coef(grid)).seconds, "that solve", ours)


def first_call(model):
    """Run in a new process, after making the data, at the size of the model's benchmark."""
    rng = np.random.default_rng(KEY)
    normal = lambda *shape: rng.standard_normal(shape)  # noqa: E731
    X, y = table2(200, 1000 if model == "dantzig" else 500)
    A, c = rng.random((50, 100)), rng.random(100)
    if model == "lp":
        lp = psm_jax.ParametricLP(A, np.ones(50), c, np.ones(50), -np.ones(100))
        return once(lambda: psm_jax.lp_path(lp).solution(0.0))[0]
    if model == "linprog":
        return once(lambda: psm_jax.linprog(-c, A, np.ones(50)))[0]
    data, keywords = {
        "dantzig": ((X, y), {"lambda_min": sparse_stop(200, 1000)}),
        "compressed_sensing": ((X, y), {"lambda_min": 1.0}),
        "quantile": ((X, y), {"lambda_min": 5.0}),
        "lad_lasso": ((X, y), {"lambda_min": 10.0}),
        "lpd": ((X, y > 0), {"lambda_min": 0.3}),
        "svm": ((normal(38, 3051), np.arange(38) < 11), {}),
        "clime": (on_host(datasets.precision_graph(jax.random.key(KEY))[:1]), {"lambda_min": 0.1}),
        "diffnet": ((normal(100, 50), normal(100, 50)), {"max_nonzeros": 50}),
        "matrix_dantzig": (normal(3, 50, 50), {"max_nonzeros": 50}),
    }[model]
    return once(solve_and_read(getattr(psm_jax, f"{model}_path"), *data, **keywords))[0]


def compiles():
    header("First calls, as medians of three", "Model", "Compile and solve", "Over Dantzig's")
    models = "dantzig compressed_sensing quantile lad_lasso svm lpd clime diffnet matrix_dantzig"
    models = [*models.split(), "lp", "linprog"]
    rounds = [
        [in_fresh_process(__spec__.name, f"[first_call({model!r})]")[0] for model in models]
        for _ in range(3)
    ]
    times = np.median(rounds, axis=0)
    for model, seconds in zip(models, times, strict=True):
        row(model, duration(seconds), f"{seconds / times[0]:.2f}")


def footprint(model, n, d, **keywords):
    """Run in a new process: the peak bytes, the bytes of X, and the warm seconds for each pivot."""
    rng = np.random.default_rng(KEY)
    X = rng.standard_normal((n, d))
    y = X[:, :50] @ rng.standard_normal(min(d, 50)) + rng.standard_normal(n)
    second = rng.standard_normal((n, d)) if model == "diffnet" else y
    call = solve_and_read(getattr(psm_jax, f"{model}_path"), X, second, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psm_jax.PathWarning)
        count, peak = int(once(call)[1][0].num_pivots), peak_bytes()
        return peak, X.nbytes, once(call)[0] / count


def memory():
    header("Peak memory, with Python, JAX and the input", "Work", "Peak", "X", "Time per pivot")
    for model, n, d, stop in (
        ("dantzig", 1000, 50_000, f"lambda_min={sparse_stop(1000, 50_000):.0f}"),
        ("diffnet", 100, 1000, "max_nonzeros=100"),
        ("quantile", 20_000, 20, "lambda_min=20"),
        *(
            (model, n, d, "max_pivots=300")
            for model in ("dantzig", "quantile")
            for n, d in ((200, 5000), (2000, 5000), (200, 50_000))
        ),
    ):
        peak, size, seconds = in_fresh_process(
            __spec__.name, f"footprint({model!r}, {n}, {d}, {stop})"
        )
        row(
            f"{model}, {n} × {d}, `{stop}`",
            f"{peak / 1e6:.0f} MB",
            f"{size / 1e6:.3g} MB",
            duration(seconds),
        )


if __name__ == "__main__":
    for section in chosen_sections(
        __doc__, (fastest, tables, constrained, conformal, peers, batches, pivots, compiles, memory)
    )[0]:
        section()
