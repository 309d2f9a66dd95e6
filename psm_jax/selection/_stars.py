"""StARS: the stability approach to regularisation selection, of Liu, Roeder and Wasserman."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import _inputs
from .._docstrings import documented
from .._inputs import DType
from .._models.graph import GraphModel
from .._models.statistical import RowWeights
from .._notices import warn
from .._paths.path import Path
from .._paths.precision import in_best_precision
from .._simplex.driver import Clock
from .._simplex.status import Status
from .._solving.batch import Batch
from .._solving.history import History
from .._solving.replicates import Replicates, over_replicates, require_concrete
from .._solving.solve import Solution, plain_call
from .._xla.host import Lane, fetched, is_traced, lane_of
from ._choice import Choice, gathered
from ._fits import fit_at
from ._folds import refuse_resampled
from ._study import Part, Study, parts

RATIO = 0.9  # each λ of the first scan is this share of the one before
# Deep paths are costly, so each solve ends at a share of the last one's λ. It is the larger share
# once the instability is a third of the threshold.
FAR, NEAR, DEEPEST = 0.3, 0.8, 1e-4
SPLITS, REFINEMENTS = 4, 5  # each refinement splits the bracket
NAMES = {"rule": "stars", "score_name": "instability"}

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
        A `Choice`, with the chosen `lam`, the `coef` there, the `scores` and the `path`. It has
        `edges()`, and their `frequencies` in the subsamples.

    Examples:
        >>> import psm_jax
        >>> import numpy as np
        >>> X = np.random.default_rng(0).standard_normal((60, 4))
        >>> X[:, 1] += X[:, 0]
        >>> choice = psm_jax.selection.stars(psm_jax.clime_path, X)
        >>> choice.edges()[0][:2]
        (0, 1)
    """
    require_concrete("stars", data, keywords, seed)
    if is_traced(threshold):
        raise TypeError("All lanes share one threshold, so it cannot be traced.")
    study = Study.of(path_function, data, keywords, standardize)
    if not isinstance(study.model, GraphModel):
        raise TypeError("StARS needs a graph: use clime_path or diffnet_path.")
    options: dict[str, Any] = {"threshold": float(_inputs.fraction("threshold", threshold))}
    options |= {"count": _inputs.count("subsamples", subsamples, 2), "size": subsample_size}
    if is_traced(study.model, study.stops, seed):
        return _in_lanes(study, seed, options)
    return last_stable(study, _inputs.generator(seed), **options)


def _in_lanes(study: Study, seed: _inputs.Seed, options: dict[str, Any]) -> Choice:
    """Each lane's subsamples are a batch. The paths on all rows go as far as any lane needs."""
    widest = study

    def rule(replicates: Replicates, *operands: Any) -> Choice:
        shape, d, operands = replicates.shape, study.model.sizes["d"], fetched(operands)
        # What is wrong with these options must raise an error, and not lose every lane.
        for rows in study.model.sample_rows():
            _subsamples(np.ones(rows.shape[-2]), 1, options["size"], np.random.default_rng(0))

        def one(lane: Lane) -> Choice:
            nonlocal widest
            model, scale, end, own = lane_of(operands, lane)
            alone = study._replace(
                model=model, scale=scale, stops=study.stops._replace(lambda_min=end)
            )
            choice = last_stable(
                alone, _inputs.generator(seed if own is None else int(own)), **options
            )
            while (wider := widest.widened()) and wider.stops.max_nonzeros <= choice.path._capacity:  # type: ignore[operator]
                widest = wider
            return dataclasses.replace(choice, path=None)  # type: ignore[arg-type]

        found = replicates.each(one)
        length = 1 + max((len(choice.lambdas) for choice in found.values()), default=0)
        axes = {"lam": (), "intercept": (), "coef": (d, d), "frequencies": (d, d)}
        axes |= dict.fromkeys(("lambdas", "scores"), (length,))
        fields = gathered({lane: vars(choice) for lane, choice in found.items()}, shape, axes)
        return Choice._without_path(**fields, **NAMES, threshold=options["threshold"])

    operands = study.model, study.scale, study.stops.lambda_min, seed if is_traced(seed) else None
    choice = over_replicates("stars", rule, *operands)
    return dataclasses.replace(choice, path=widest.path())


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
        scores[lam] = _instability(_frequencies(paths, lam, len(weights[0])))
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
        for _ in range(REFINEMENTS):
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
        lambdas=lambdas,
        scores=np.array([scores[lam] for lam in lambdas]),
        threshold=threshold,
        is_at_end=unstable is None or stable >= top,
        frequencies=_frequencies(paths, stable, len(weights[0])),
        **NAMES,  # type: ignore[arg-type]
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


def _frequencies(paths: list[Solved], lam: float, count: int) -> Float[np.ndarray, "d d"]:
    solutions = (Solution(batch(), history, capacity) for batch, history, capacity in paths)
    coefs = (fit_at(each, np.full(each.batch.shape, lam)).coef[0] for each in solutions)
    share = sum(np.count_nonzero(coef, axis=0) for coef in coefs) / count
    assert isinstance(share, np.ndarray)
    return share * (1 - np.eye(len(share)))


def _instability(share: Float[np.ndarray, "d d"]) -> float:
    pairs = len(share) * (len(share) - 1) // 2
    return float(np.sum(np.triu(2 * share * (1 - share), 1)) / max(pairs, 1))
