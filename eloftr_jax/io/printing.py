"""Tables for the terminal, which are also Markdown."""

from collections.abc import Sequence

from tabulate import tabulate


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]], decimals: int = 1) -> str:
    # tabulate would rewrite a name such as 1e3 as a number.
    cells = [[f"{x:.{decimals}f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    sides = ("left", *["right"] * (len(header) - 1)) if cells else None
    return tabulate(cells, header, "github", disable_numparse=True, colalign=sides)
