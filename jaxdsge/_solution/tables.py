"""Tables of results: as text for a terminal, as HTML for a notebook, and as LaTeX for a paper."""

import html
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._declare.layout import Layout
from .._declare.signature import Title
from .._errors import Status, concrete

if TYPE_CHECKING:
    from pandas import DataFrame

T = TypeVar("T")

MOST_ROWS = 60
_ROUNDING = 1e4  # units in the last place of the largest number that a solve may leave in any
_ESCAPES = str.maketrans(
    {x: "\\" + x for x in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {x: f"${x}$" for x in "<>|"}
)


class Tabular:
    """A result that a notebook shows as the table of its `to_frame`."""

    def to_frame(self) -> "DataFrame":
        raise NotImplementedError

    def to_latex(self, **options: object) -> str | None:
        """The table as LaTeX, with a Dynare file's TeX names, or else its long names.

        `options` go to pandas' `to_latex`, such as `float_format="%.3f"`, `caption=` or `buf=`.
        """
        frame, label = self._shown_frame(), partial(_latex_label, titles=self._titles)
        frame = frame.rename(index=label, columns=label)
        if "columns" in options:
            options["columns"] = [*map(label, options["columns"])]  # type: ignore[call-overload]
        defaults = {"float_format": number, "na_rep": "", "index_names": False, "escape": False}
        return frame.to_latex(**defaults | options)

    @property
    def _titles(self) -> Mapping[str, Title]:
        """They are no part of a pytree, whose structure so depends on names alone."""
        return vars(self).get("_titles", {})

    def _caption(self) -> str | None:
        """The words above the table. None if the text of `repr` is all that there is to show."""
        return "" if np.ndim(getattr(self, "status", 0)) == 0 else None

    def _shown_frame(self) -> "DataFrame":
        return self.to_frame()

    def _repr_html_(self) -> str | None:
        if concrete(self) is None or (caption := self._caption()) is None:
            return None
        table = self._shown_frame().to_html(max_rows=MOST_ROWS, float_format=number)
        return "".join(f"<p>{html.escape(line)}</p>" for line in caption.splitlines()) + table


class WithStatus(Tabular):
    """A result whose `status` is a `Status` as an integer."""

    status: Array | np.int32

    @property
    def ok(self) -> Array | np.bool_:
        """Whether the computation succeeded. If not, the result is NaN, or a search's best try."""
        return self.status == 0

    def _failure(self) -> list[str]:
        """The line that a caption has on it, if it failed."""
        return [] if self.ok else [f"failed with status {Status(int(self.status)).name}"]


class ByVariable(Mapping[str, T], Tabular):
    """A result with an item for each name in `layout`, read as `result["y"]` or `result.y`."""

    layout: Layout

    def __getattr__(self, name: str) -> T:
        if name.startswith("_") or "layout" not in vars(self):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.names)

    def __len__(self) -> int:
        return len(self.layout.names)


def title_of(name: str, titles: Mapping[str, Title]) -> Title:
    return titles.get(name, Title(name))


def _latex_label(label: object, titles: Mapping[str, Title]) -> object:
    if not isinstance(label, str):
        return label
    if label.startswith("lag.") and (name := label.removeprefix("lag.")) in titles:
        return f"{_latex_label(name, titles)}$(-1)$"
    title = title_of(label, titles)
    return title.tex or title.words.translate(_ESCAPES)


def without_rounding(x: np.ndarray, largest: float | np.ndarray | None = None) -> np.ndarray:
    """`x`, with zeros for what is only the rounding error of its `largest` entry.

    That counts as at most one, since a rate may stand beside a stock in very large units.
    """
    if x.dtype.kind != "f":
        return x
    largest = np.abs(x).max(initial=0.0, where=np.isfinite(x)) if largest is None else largest
    units = min(_ROUNDING, np.finfo(x.dtype).eps ** -0.25)
    return np.where(np.abs(x) < units * np.finfo(x.dtype).eps * np.minimum(largest, 1), 0.0, x)


def rounded(column: Mapping[str, ArrayLike]) -> dict[str, np.number]:
    """{label: number}, `without_rounding`."""
    return dict(zip(column, without_rounding(np.array([*column.values()])), strict=True))


def number(value: object) -> str:
    """A cell: six significant digits for a float, and anything else as it prints."""
    return f"{value + 0.0:.6g}" if isinstance(value, float | np.floating) else str(value)


def frame(header: Sequence[str], rows: Iterable[Sequence[object]]) -> "DataFrame":
    """What `table` shows, as a pandas DataFrame."""
    import pandas

    return pandas.DataFrame(rows, columns=header).set_index(header[0])


def text(frame: "DataFrame", title: str | None = None, most_rows: int | None = MOST_ROWS) -> str:
    """The `table` of a pandas DataFrame, whose index comes first."""
    flat = frame.reset_index(allow_duplicates=True)
    return table(list(flat.columns), flat.itertuples(index=False), title, most_rows)


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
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
    out = io.StringIO()
    Console(file=out, width=100_000, color_system=None, force_jupyter=False).print(grid)
    lines = [line.rstrip().replace("─", "-") for line in out.getvalue().splitlines()]
    return "\n".join([title, *lines] if title else lines)
