"""Which program serves a shape: the coarsest whose padding costs a pivot little."""

from collections.abc import Callable

from .. import _limits
from .model import Model, Sizes

# Padding may add this share to the work of a pivot, and also so many multiplications. Those take
# about half as long as a pivot's fixed costs, so small problems can be padded further.
SHARE, ALLOWANCE = 0.15, 72_000
RUNGS = (8, 12, 16, 24, 32, 48, 64, 76, 100, 120, 152, 196, 256, 304)


def _coarse(size: int) -> int:
    if size <= RUNGS[-1]:
        return next(rung for rung in RUNGS if size <= rung)
    octave = 2 ** (size - 1).bit_length() // 32
    return next(step * octave for step in (20, 25, 32) if size <= step * octave)


def _steps_per_octave(steps: int) -> Callable[[int], int]:
    def rounded(size: int) -> int:
        step = max(2 ** max(size - 1, 1).bit_length() // (2 * steps), 1)
        return max(-(-size // step) * step, 1)

    return rounded


LADDERS: tuple[Callable[[int], int], ...] = (
    _coarse,
    _steps_per_octave(8),
    _steps_per_octave(16),
    _steps_per_octave(32),
)


def pivot_work(model: Model, sizes: Sizes, slots: int) -> int:
    return model.work(sizes, slots) + 8 * slots**2 + 60 * sum(model.shape(sizes))


def size_class(model: Model) -> Sizes:
    """The padded length of each axis. It depends on the shapes alone, so results repeat."""

    def work(sizes: Sizes) -> int:
        return pivot_work(model, sizes, _first_slots(model, sizes))

    smallest = _padded(model, lambda size: model.small)
    allowed = max((1 + SHARE) * work(model.sizes) + ALLOWANCE, work(smallest))
    for ladder in (lambda size: _coarse(max(size, model.small)), *LADDERS):
        sizes = _padded(model, ladder)
        if work(sizes) <= allowed and sum(model.shape(sizes)) <= _limits.MAX_VARIABLES:
            return sizes
    return _padded(model, lambda size: max(size, 1))


def slots(model: Model, sizes: Sizes, capacity: int) -> int:
    """The slots for so many active columns: those of the default program, unless it is far slower.

    A path with few nonzeros is short, so it can afford more padding in each pivot.
    """
    default = _first_slots(model, sizes)
    allowed = (1 + SHARE) * pivot_work(model, sizes, capacity) + 6 * ALLOWANCE
    if capacity <= default and pivot_work(model, sizes, default) <= allowed:
        return default
    return min(LADDERS[0 if capacity <= 32 else 1](capacity), model.rank(sizes))


def _first_slots(model: Model, sizes: Sizes) -> int:
    return min(model.rank(sizes), model.capacity())


def _padded(model: Model, ladder: Callable[[int], int]) -> Sizes:
    sizes = {axis: ladder(n) for axis, n in model.sizes.items()}
    return sizes | dict.fromkeys(model.switches, 1) | model.fixed_sizes()
