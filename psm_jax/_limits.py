"""Sizes beyond which a call is refused before anything large is allocated."""

MAX_ENTRIES = 2**30  # in one input array
MAX_VARIABLES = 2**24  # coefficients plus constraints of one problem; float32 counts this far
MAX_NONZEROS = 2**14  # active coefficients; the tableau holds their square
MAX_PIVOTS = 2**26  # recorded pivots, over all columns for CLIME
MAX_COVARIANCE = 2**14  # columns for CLIME
MAX_TESTED = 2**13  # columns whose edges are tested; the result alone has five such matrices
MAX_JOINT = 2**11  # quantiles times columns whose joint covariance is kept
MAX_JOINT_IN_LANE = 2**8
MAX_TABLEAU = 2**27  # entries in the matrix of a general LP, or in that of constraints
MAX_BOUND_ENTRIES = 2**25  # in the rows that stand for bounds, each of which is held twice
MAX_LEVELS = 2**22  # values of λ in one read
MAX_GRID = 2**16  # values of λ to score, or quantiles to fit
MAX_REPLICATES = 2**20  # of the bootstrap
MAX_RESAMPLED = 2**26  # rows times the folds or the subsamples, each of which weights them all
MAX_RECORDED = 2**29  # rows in the histories of all the lanes of one vmap
INFINITE = 1e20  # as in SciPy, a bound this large is none


def refuse_above(size: int, limit: int, what: str, advice: str) -> None:
    if size > limit:
        raise ValueError(f"Too large: {size:,} {what} exceed the limit of {limit:,}. {advice}")


def refuse_tableau(
    rows: int, columns: int, advice: str = "Use a model's own path function, or a sparse solver."
) -> None:
    refuse_above(
        rows * columns, MAX_TABLEAU, f"entries in a dense {rows} × {columns} tableau", advice
    )
