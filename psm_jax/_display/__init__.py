"""How results are shown: as pandas frames and HTML tables here, and as pictures in `drawing`."""

import html
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = Mapping[str, Any]  # sequences of one length, by heading
SHOWN_ROWS, SHOWN_ITEMS = 10, 4


def frame(columns: Columns, index: Sequence[str] = ()) -> "DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame() needs pandas: pip install pandas") from error
    table = pandas.DataFrame(dict(columns))
    return table.set_index(list(index)) if index else table


def html_table(caption: str, columns: Columns, rows: Sequence[int] | None = None) -> str:
    """Of the given `rows`, by default the first. Every cell is escaped, so names stay text."""
    count = len(next(iter(columns.values()), ()))
    rows = (range(count) if rows is None else rows)[:SHOWN_ROWS]

    def line(tag: str, cells: Sequence[object]) -> str:
        style = 'style="text-align:right;padding:0.1em 0.6em"'
        return "".join(["<tr>", *(f"<{tag} {style}>{_text(c)}</{tag}>" for c in cells), "</tr>"])

    body = "".join(line("td", [column[row] for column in columns.values()]) for row in rows)
    table = f"<table><thead>{line('th', list(columns))}</thead><tbody>{body}</tbody></table>"
    rest = f"<p>{len(rows)} of {count:,} rows are shown; <code>to_frame()</code> has all.</p>"
    # These classes keep a notebook from setting what lies between dollar signs as mathematics.
    start = '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
    return f"{start}<p>{_text(caption)}</p>{table * bool(count)}{rest * (len(rows) < count)}</div>"


def _text(cell: object) -> str:
    if isinstance(cell, list):
        more = [f"and {len(cell) - SHOWN_ITEMS} more"] * (len(cell) > SHOWN_ITEMS)
        return ", ".join([*map(_text, cell[:SHOWN_ITEMS]), *more])
    is_measured = isinstance(cell, numbers.Real) and not isinstance(cell, numbers.Integral)
    return html.escape(f"{cell:.4g}" if is_measured else str(cell))
