"""What one command gives: data for programs, and tables and figures for people."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from ..._analysis.dated import Rows, Series
from ..._declare.signature import Title
from ..._files.mod.options import Options
from ..._files.mod.scanner import Statement
from ..._files.mod.syntax import parse_command
from ..._solution.tables import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _MOST_PERIODS, _MOST_PANELS = 120, 40, 24
_MOST_BLOCKS = 2  # of that width, into which a table is cut


class Table(NamedTuple):
    """On a terminal it loses its middle past `most_rows`, and most columns if it is very wide."""

    title: str
    frame: pd.DataFrame
    most_rows: int | None = None

    def text(self) -> str:
        body = self.frame.to_string(
            float_format=number, line_width=_WIDTH, max_rows=self.most_rows, index_names=False
        )
        title, blocks = self.title, body.split("\n\n")
        if len(blocks) > _MOST_BLOCKS:
            title, body = f"{title} (--json and --out have all the columns)", blocks[0]
        return "\n".join([title, *(x.rstrip(" \\") for x in body.splitlines())])


@dataclass
class Result:
    """`figures` are drawn only when they are asked for. A `quiet` result prints no tables."""

    statement: Statement
    data: dict[str, object] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[tuple[str, Callable[[], "Figure"]]] = field(default_factory=list)
    quiet: bool = False
    titles: Mapping[str, Title] = field(default_factory=dict)

    @property
    def line(self) -> int:
        return self.statement.whole.place.line

    @property
    def own_options(self) -> Options:
        """Those of the command alone, without any that last from earlier ones."""
        return parse_command(self.statement.span)[0]

    @property
    def heading(self) -> str:
        return f"{self.statement.word}, line {self.line}"

    def add_table(
        self, title: str, values: ArrayLike, rows: Sequence[object], columns: Sequence[object]
    ) -> None:
        """A matrix, unless it is empty."""
        if len(rows) and len(columns):
            frame = pd.DataFrame(np.asarray(values), pd.Index(rows, name="name"), list(columns))
            self.tables.append(Table(title, frame))

    def add_columns(self, title: str, columns: Mapping[str, Mapping[str, ArrayLike]]) -> None:
        """{column: {row: number}}."""
        rows = list(next(iter(columns.values())))
        values = [[np.asarray(column[row]) for column in columns.values()] for row in rows]
        self.add_table(title, np.array(values, float), rows, list(columns))

    def add_series(
        self,
        title: str,
        series: Mapping[str, ArrayLike],
        dates: tuple[str, ...] | None = None,
        most_rows: int = _MOST_PERIODS,
        plot: bool = True,
        response_to: str | None = None,
        in_logs: bool = False,
    ) -> None:
        """A table and a figure of {name: (periods,)}. Without dates, periods count from 1."""
        if series:
            labelled = Series(series, counted(dates, np.size(next(iter(series.values())))))
            self.tables.append(Table(title, labelled.to_frame(), most_rows))
            if plot:
                labelled._described(self.titles, response_to, in_logs)
                self.add_figures(title, labelled.plot, list(series))

    def add_figures(
        self, title: str, plot: Callable[[Sequence[str]], "Figure"], names: Sequence[str]
    ) -> None:
        """As many as the `names` need."""
        for i in range(0, len(names), _MOST_PANELS):
            self.figures.append((title, partial(plot, names[i : i + _MOST_PANELS])))

    def as_data(self) -> dict[str, object]:
        return {"command": self.statement.word, "line": self.line, **self.data}

    def text(self) -> str:
        tables = [] if self.quiet else [table.text() for table in self.tables]
        return "\n\n".join([f"== {self.heading} ==", *self.remarks, *tables])


def counted(dates: tuple[str, ...] | None, periods: int) -> Rows:
    """The dates, or else Dynare's numbers of the periods."""
    return Rows.dated(dates) if dates else Rows("period", tuple(range(1, periods + 1)))


def by_name(values: ArrayLike, *names: Sequence[str]) -> object:
    """Nested dicts over the leading axes of `values`."""
    if not names:
        return values
    rows = zip(names[0], np.asarray(values), strict=True)
    return {name: by_name(row, *names[1:]) for name, row in rows}
