"""StARS: the stability approach to regularisation selection, of Liu, Roeder and Wasserman."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._docstrings import documented
from .._families.graph import GraphModel
from .._families.statistical import RowWeights
from .._inputs import DType
from .._paths.path import Path
from .._paths.precision import in_best_precision
from .._simplex.buffers import Clock
from .._simplex.status import Status
from .._solving.batch import Batch
from .._solving.history import History
from .._solving.solve import plain_call
from .._solving.solver import Solution
from .._warnings import warn
from .._xla.host import is_traced
from ._choice import Choice
from ._fits import fit_at
from ._folds import refuse_resampled
from ._resamples import Part, parts
from ._study import Study

RATIO = 0.9  # each λ of the first scan is this share of the one before
# Deep paths are costly, so each solve ends at a share of the last one's λ. It is the larger share
# once the instability is a third of the threshold.
FAR, NEAR, DEEPEST = 0.3, 0.8, 1e-4
SPLITS, ROUNDS = 4, 5  # each round of refinement splits the bracket

Solved = tuple[Callable[[], Batch], History, int]  # a `Solution`, whose batch is made on demand


@in_best_precision
@documented
def stars(
    path_function: Callable[..., Path],
    *data: _inputs.Data,
    threshold: float = 0.05,
    subsamples: int = 20,
    subsample_size: int | None = None,
    standardize: bool = False,
    seed: _inputs.Seed = 0,
    dtype: DType | None = None,
    **keywords: object,
) -> Choice:
    """Choose the smallest λ down to which the graph stays stable under subsampling.

    This is StARS, Liu, Roeder and Wasserman's stability approach to regularisation selection.

    The instability is the mean over pairs of 2p(1 - p), where p is the share of subsamples with
    that edge. λ is lowered until it first exceeds `threshold`. The paths are exact, so that
    crossing is then located to 0.01%, whatever the grid.

    Args:
        path_function: `psm_jax.clime_path` or `psm_jax.diffnet_path`.
        *data: X, or X and Y.
        threshold: The instability allowed.
        subsamples: How many to draw.
        subsample_size: Rows in each. By default 10√n, or 0.8n if that is less.
        seed: What draws the subsamples: a number, a `RandomState`, or None for NumPy's own.
        **keywords: Passed to `path_function`.

    Returns:
        A `Choice`, with the chosen `lam`, the `coef` there, the `scores` and the `path`.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> X[:, 1] += X[:, 0]
        >>> choice = psm_jax.selection.stars(psm_jax.clime_path, X)
        >>> choice.path.edges(choice.lam)[0][:2]
        (0, 1)
    """
    if is_traced(data, keywords, threshold, seed):
        raise TypeError("StARS runs on the host, so the data cannot be traced. Call it in a loop.")
    study = Study.of(path_function, data, keywords, standardize)
    if not isinstance(study.model, GraphModel):
        raise TypeError("StARS needs a graph: use clime_path or diffnet_path.")
    threshold, rng = float(_inputs.fraction("threshold", threshold)), _inputs.generator(seed)
    count = _inputs.count("subsamples", subsamples, 2)
    return last_stable(study, rng, threshold, count, subsample_size)


def last_stable(
    study: Study,
    rng: np.random.Generator,
    threshold: float = 0.05,
    count: int = 20,
    size: int | None = None,
) -> Choice:
    draws = [_subsamples(weights, count, size, rng) for weights in study.model.row_weights()]
    with plain_call(study.stops) as clock:
        return _scan(study, tuple(draws), threshold, clock)


def _scan(study: Study, weights: RowWeights, threshold: float, clock: Clock) -> Choice:
    path = clock.result = study.path()
    top = float(path.lambda_max)
    scores: dict[float, float] = {}

    def is_stable(lam: float) -> bool:
        scores[lam] = _instability(paths, lam, len(weights[0]))
        return scores[lam] <= threshold

    stable, unstable = math.inf, None
    while unstable is None and stable > DEEPEST * top:
        end, is_near = float(path.lambda_min), scores.get(stable, 0) > threshold / 3
        target = max(end, (NEAR if is_near else FAR) * min(stable, top))
        paths = _solve(study, weights, target, path._capacity)
        extents = [history.extent(study.model)[:3] for _, history, _ in paths]
        statuses, ends, tops = np.concatenate(extents, axis=-1)[:, 0].tolist()
        if Status.INVALID_INPUT in statuses:
            raise ValueError("A subsample has a constant column. Raise subsample_size, or drop it.")
        reached, stable = max(target, *ends), min(stable, max(top, *tops))
        is_stable(stable)
        while unstable is None and stable > reached:
            lam = max(RATIO * stable, reached) if stable > 1e-6 * top else reached
            stable, unstable = (lam, None) if is_stable(lam) else (stable, lam)
        if unstable is None and (target == end or reached > 1.001 * target):
            is_full = Status.MAX_NONZEROS in (int(path.status), *statuses)
            if not (is_full and (wider := study.widened())):
                break
            study = wider
            path = clock.result = study.path()

    if unstable is None:
        warn(f"The chosen λ = {stable:.6g} is at the lower end of the range, and is still stable.")
    else:
        for _ in range(ROUNDS):
            for lam in np.linspace(stable, unstable, SPLITS + 1)[1:-1].tolist():
                if not is_stable(lam):
                    unstable = lam
                    break
                stable = lam
        if stable >= top:
            warn(
                f"The chosen λ = {stable:.6g} is at the upper end of the range: no edge is stable."
            )

    lambdas = np.array(sorted(scores, reverse=True))
    return Choice(
        lam=stable,
        coef=study.fit(path, stable).coef,
        intercept=0.0,
        path=path,
        rule="stars",
        lambdas=lambdas,
        scores=np.array([scores[lam] for lam in lambdas]),
        score_name="instability",
        threshold=threshold,
        is_at_end=unstable is None or stable >= top,
    )


def _subsamples(
    weights: Float[np.ndarray, " n"], count: int, size: int | None, rng: np.random.Generator
) -> Float[np.ndarray, "count n"]:
    rows = np.flatnonzero(weights)
    size = int(min(10 * math.sqrt(len(rows)), 0.8 * len(rows))) if size is None else size
    if not 2 <= _inputs.count("subsample_size", size, 0) < len(rows):
        raise ValueError(
            f"subsample_size must be at least 2 and below the {len(rows)} rows, not {size}."
        )
    refuse_resampled(count, len(weights), "subsamples")
    chosen = np.zeros((count, len(weights)), weights.dtype)
    for subsample in chosen:
        subsample[rng.choice(rows, size, replace=False)] = 1
    return chosen * weights


def _solve(study: Study, weights: RowWeights, lambda_min: float, capacity: int) -> list[Solved]:
    """The first part's batch is kept. The others would not fit, and are made again when read."""

    def solved(part: Part) -> Solved:
        batch, history, needed = part.solved(part.study(study, weights), lambda_min, capacity)  # type: ignore[arg-type]
        if not part.resamples.start:
            return lambda: batch, history, needed
        return lambda: part.batch_of(part.study(study, weights)), history, needed

    return [solved(part) for part in parts(study, (), len(weights[0]))]


def _instability(paths: list[Solved], lam: float, count: int) -> float:
    solutions = (Solution(batch(), history, capacity) for batch, history, capacity in paths)
    coefs = (fit_at(each, np.full(each.batch.shape, lam)).coef[0] for each in solutions)
    share = sum(np.count_nonzero(coef, axis=0) for coef in coefs) / count
    assert isinstance(share, np.ndarray)
    pairs = len(share) * (len(share) - 1) // 2
    return float(np.sum(np.triu(2 * share * (1 - share), 1)) / max(pairs, 1))
