"""Tall data, graphs, large supports and batches, beside release 0.1.0.

    python -m benchmarks.large [section ...] [--rounds 3]

Like `benchmarks.waiting`, it needs a git checkout. With three rounds it takes about half an hour.
"""

from . import reference
from .releases import Version, agreement, ask, beside_release, in_turns, serving
from .timing import duration, header, row

WORK = {
    "Median regression, 30,000 × 15, to λ = n/1000": ("tall", {}),
    "SVM, the same": ("tall", {"model": "svm"}),
    "CLIME, chain graph, 400 × 300, to λ = 0.1": ("clime", {"d": 300}),
    "CLIME's default call, 452 standardised returns of `stockdata`": ("stocks", {}),
    "Differential network, 100 × 800, 100 nonzeros": ("network", {}),
    "Dantzig, 550 × 1200 genotypes, 100 signals, to 0.02 λ_max": ("genotypes", {}),
    "`jit(vmap(...))`, 200 replicates of 100 × 250, to √(n log d)": ("replicates", {}),
}


def times(old: Version, new: Version, rounds: int) -> None:
    header("Warm", "Work", "0.1.0", "Now", "Faster by", "Same answers")
    with serving(old, new) as servers:
        for title, (name, keywords) in WORK.items():
            if name == "stocks" and not reference.SHARED.is_dir():
                print("stockdata is skipped: ../shared/data is not here.")
                continue
            found = [answer for _, answer in ask(servers, name, keywords, 1)]  # both compile
            repeats = 7 if name in ("clime", "replicates") else 1
            before, now = in_turns(servers, name, keywords, repeats=1, rounds=repeats * rounds)
            row(title, duration(before), duration(now), f"{before / now:.1f}×", agreement(*found))


def growth(old: Version, new: Version, rounds: int) -> None:
    header("Median regression to λ = n/1000", "Shape", "First call", "Warm")
    with serving(new) as servers:
        for n, d in ((10_000, 20), (100_000, 20)):
            ((first, _),) = ask(servers, "tall", {"n": n, "d": d}, 1)
            (warm,) = in_turns(servers, "tall", {"n": n, "d": d}, repeats=1, rounds=rounds)
            row(f"{n:,} × {d}", duration(first), duration(warm))


def memory(old: Version, new: Version, rounds: int) -> None:
    """The baseline is the same call at d = 100, so it holds the compiler's memory too."""
    header("Peak memory of a network's first call", "Version", "d = 100", "d = 800", "Difference")
    for title, version in (("0.1.0", old), ("Now", new)):
        peaks = []
        for d in (100, 800):
            with serving(version) as servers:
                ask(servers, "network", {"d": d}, 1)
                peaks.append(ask(servers, "peak", {}, 1)[0][1])
        row(title, *(f"{size / 1e6:.0f} MB" for size in (*peaks, peaks[1] - peaks[0])))


if __name__ == "__main__":
    beside_release(__doc__, times, growth, memory)
