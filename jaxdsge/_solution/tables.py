"""Plain-text tables, for printing results."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

MOST_ROWS = 60


def number(value: Any) -> str:
    """A cell: six significant digits for a float, and anything else as it prints."""
    return f"{value + 0.0:.6g}" if isinstance(value, float | np.floating) else str(value)


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    title: str | None = None,
    most_rows: int | None = MOST_ROWS,
) -> str:
    """A table whose first column names its rows. A long one loses its middle."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    if most_rows is not None and len(rows) > most_rows:
        rows = [*rows[: most_rows // 2], ["..."] * len(header), *rows[-(most_rows // 4) :]]
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        grid.add_column(Text(name), justify="right" if i else "left", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(number(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=100_000, color_system=None, force_jupyter=False).print(grid)
    lines = [line.rstrip().replace("─", "-") for line in text.getvalue().splitlines()]
    return "\n".join([title, *lines] if title else lines)
