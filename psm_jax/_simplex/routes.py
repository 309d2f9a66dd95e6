"""Which way a problem goes. Every route gives the same optimum, so these rules only decide speed.

They were measured on two CPU cores. A problem has m rows and d columns.
"""

import math
from typing import NamedTuple

import numpy as np

from .._xla.arrays import Flag, Scalar
from .._xla.lanes import plans_for_accelerator, runs_in_step

# Working sets
MIN_ENTRIES = 2**19  # a pivot that reads fewer is cheaper than the pricing
ENTRIES_PER_VARIABLE = 60  # a variable's share of a pivot costs as much as so many entries
MIN_SHRINKAGE = 4  # a set that leaves out less does not repay its pricing
PER_SLOT = 3  # of a symmetric operator's features, a basis may take two for each slot
# What a set costs, in pivots on the whole problem: a new one and a pass of its pricing; and
# likewise for a screened one, with a box and a single iterate.
SET_COST, PASS_COST = 10, 1
SCREENED_SET_COST, BOX_COST, ITERATE_COST = 3.5, 1 / 2, 1 / 16
# So many pivots may always be lost, since giving way means a compile. A loss's path can afford
# more: it has about a pivot for each row, and its ties come at the top.
GRACE, GRACE_OF_A_LOSS = 32, 64

# Rounds
LARGE_BASIS = 512  # from so many slots on, a reinversion takes as long as a hundred pivots

# Fits
SHORT_PATH = 2**29  # multiplications, at one pivot for each row: about a quarter of a second
PIVOTS_PER_FIT = 5  # a fit takes as long as this many pivots of a path, times √m
MIN_NEWTON_WORK = 2**21  # below it, long steps take milliseconds and smoothing repays no compile
FEW_COLUMNS = 64  # with no more, smoothing costs no more than the fewest long steps do
DENSE_SHARE = 1 / 8  # smoothing costs d / 3 long steps, and an active column takes 3 or more
TALL = 8  # rows for each column

# Batches. An accelerator has a narrow program too, for when few lanes are left.
CPU_WIDTH, NARROW, WIDE = 16, 64, 1024

# XᵀX
MAX_FORMED = 5000  # the most columns for which a batch forms it, which then takes 200 MB


class SetSize(NamedTuple):
    """How many rows and columns a working set has. None is all of them."""

    rows: int | None
    columns: int | None


def working_set(m: int, d: int, entries: int, slots: int) -> SetSize | None:
    """The size of the working sets of a path, if they save time.

    On an accelerator they do not, since launches dominate.
    """
    if plans_for_accelerator() or entries + ENTRIES_PER_VARIABLE * (m + d) < MIN_ENTRIES:
        return None
    size = PER_SLOT * slots
    columns = size if MIN_SHRINKAGE * size <= d else None
    if columns is None:  # then √m rows balance the pivots against the passes over all m
        size = max(size, 6 * math.isqrt(m))
    rows = size if MIN_SHRINKAGE * size <= m else None
    return SetSize(rows, columns) if rows or columns else None


def sets_give_way(lost: float, pivots: int, has_loss: bool) -> bool:
    """Whether they have `lost` a fifth of the time that the path has taken so far, in pivots."""
    return lost >= max(GRACE_OF_A_LOSS if has_loss else GRACE, pivots / 5)


def is_large_basis(slots: int) -> bool:
    """Whether reinversions are dear, so that the host should turn the outer loop in rounds."""
    return slots >= LARGE_BASIS


def takes_long_steps(m: int, pivot_work: int) -> bool:
    """Whether long steps repay the compile of their engine. On a short path they do not."""
    return m * pivot_work > SHORT_PATH


def fits_beat_path(m: int, fits: int, pivots: int) -> bool:
    """Whether so many separate `fits` are quicker than one path of so many `pivots`."""
    return fits * PIVOTS_PER_FIT * math.sqrt(m) < pivots


def smooths(m: int, d: int, penalty_rows: int, is_one_of_many: bool) -> bool:
    """Whether a smoothed fit proposes the basis from which long steps start.

    Its Newton steps invert d × d matrices. A penalty matrix has a good first basis of its own.
    """
    repays_compile = is_one_of_many or m * d**2 >= MIN_NEWTON_WORK
    return repays_compile and m >= d * (TALL if penalty_rows else 1)


def least_active(d: int) -> float:
    """The columns that must be likely to be active for a smoothed fit to go ahead."""
    return 0 if d <= FEW_COLUMNS else DENSE_SHARE * d


def near_rows(m: int, d: int) -> int | None:
    """The rows that a smoothed fit takes at a time, or None for all.

    A sample of this size shows the curvature well enough for a few steps on all the rows, and
    after those as many near rows cover what is left of the way.
    """
    rows = max(2 * math.isqrt(m * d), 80 * d)
    return rows if 3 * rows <= m and not plans_for_accelerator() else None


def is_near(crossings: Scalar, near_rows: int) -> Flag:
    """Whether to skip the sample, and begin at a fit from which so many rows must change sides."""
    return 3 * crossings <= near_rows


def rows_near_a_fit(m: int, d: int) -> int | None:
    """The rows that the weight of one more row may take a fit past, or None for all."""
    rows = max(12 * d, 128)
    return rows if 3 * rows <= m else None


def lanes_in_a_call(lanes: int) -> int:
    """The width of the program that serves so many lanes."""
    return CPU_WIDTH if not plans_for_accelerator() else NARROW if lanes <= NARROW else WIDE


def slots_of_a_column(d: int, n: int | None = None) -> int:
    """The first slots of a column of an inverse, on d × d covariances or on n rows of data.

    Fewer repay the compile of a second engine only on a large covariance. Beside a pass over very
    wide data, more cost little.
    """
    if n is not None and d > max(3 * n, 2048):
        return 64
    return 16 if d > 512 else 32


def stacks_resamples(replicates: int) -> bool:
    """Whether folds run as a stack. In turn, those of one data set would not repay its compile."""
    return replicates > 1 or runs_in_step()


def forms_gram(n: int, d: int, dtype: np.dtype) -> bool:
    """Whether one path on n × d data holds XᵀX, so that a pivot reads only its active rows.

    That pays if X is tall. It also pays if X is nearly square and too large for the cache, where
    forming it takes as long as d / 80 pivots; but float32 cannot spare the digits.
    """
    is_nearly_square = d <= min(3 * n, 3000) and n * d >= 2**18
    return d < n or (is_nearly_square and dtype == np.float64)


def batch_forms_gram(n: int, d: int, dtype: np.dtype, count: int) -> bool:
    """The same for so many paths that share X. Each makes 8 pivots or more."""
    is_large = n * d >= 2**17  # so that a pass over X outweighs the rest of a pivot
    return is_large and d <= min(640 * count, MAX_FORMED) and dtype == np.float64


def pivots_on_gram(n: int, d: int, slots: int) -> bool:
    """If X is wide, many rows of XᵀX take longer to read than X does."""
    return min(d, 9 * slots) <= 3 * n
