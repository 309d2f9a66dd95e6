"""The wait for a first answer, and the price of padding, beside release 0.1.0.

    python -m benchmarks.waiting [section ...] [--rounds 3]

It needs a git checkout, from which it takes that release. Caches go into a temporary folder.
"""

import statistics
import tempfile

from .releases import Version, agreement, ask, beside_release, in_turns, serving
from .timing import duration, header, row

WORK = {
    "sitting": "The sitting",
    "dantzig": "Dantzig, 100 × 250",
    "quantile": "Median regression, 100 × 250",
    "clime": "CLIME, 400 × 50",
    "linprog": "`linprog`, 4 × 4",
}
# Each is at the far end of its size class, where padding is at its worst.
WORST = [
    ("dantzig", {"n": 8, "d": 8}),
    ("dantzig", {"n": 77, "d": 197}),
    ("dantzig", {"n": 101, "d": 257}),
    ("dantzig", {"n": 193, "d": 1025, "lambda_min": 20}),
    ("quantile", {"n": 77, "d": 197}),
    ("quantile", {"n": 1025, "d": 9}),
    ("clime", {"d": 121}),
    ("diffnet", {"d": 17}),
    ("linprog", {"n": 4}),
    ("linprog", {"n": 77}),
]


def first_calls(old: Version, new: Version, rounds: int) -> None:
    columns = (
        "0.1.0, first",
        "First call",
        "Ratio",
        "Second process",
        "Ratio",
        "Warm",
        "Same answers",
    )
    header("The wait, without imports", "Work", *columns)
    for name, title in WORK.items():
        runs = []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([old.run(name), new.run(name, cache), new.run(name, cache)])
        before, first, second = (statistics.median(r[i]["first"] for r in runs) for i in range(3))
        cells = [cell for s in (first, second) for cell in (duration(s), f"{before / s:.1f}×")]
        warm = duration(statistics.median(r[2]["warm"] for r in runs))
        row(title, duration(before), *cells, warm, agreement(*(r["found"] for r in runs[0][::2])))


def shapes(old: Version, new: Version, rounds: int) -> None:
    header("Twelve shapes near 100 × 250", "Version", "First", "Other eleven", "Ratio")
    for name, version, count in (("0.1.0", old, 1), ("Now", new, rounds)):
        runs = [version.run("twelve_shapes") for _ in range(count)]
        first, rest = (statistics.median(run[key] for run in runs) for key in ("first", "rest"))
        row(name, duration(first), duration(rest), f"{rest / first:.2f}")


def warm(old: Version, new: Version, rounds: int) -> None:
    header("Warm, where padding is worst", "Work", "0.1.0", "Now", "Ratio", "Same answers")
    with serving(old, new) as servers:
        for name, keywords in WORST:
            found = [answer for _, answer in ask(servers, name, keywords, 1)]  # both compile
            before, now = in_turns(servers, name, keywords, repeats=3, rounds=3 * rounds)
            title = ", ".join([name, *(f"{key} = {value}" for key, value in keywords.items())])
            row(title, duration(before), duration(now), f"{now / before:.2f}", agreement(*found))


if __name__ == "__main__":
    beside_release(__doc__, first_calls, shapes, warm)
