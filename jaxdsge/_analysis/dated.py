"""Results whose rows have labels, such as dates or horizons."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from .._errors import concrete
from .._solution import plots, tables
from .._solution.values import Values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 12


class Rows(NamedTuple):
    """What the rows are, as in "date", and their labels. Without labels they count from 0."""

    name: str = "period"
    labels: tuple[str, ...] | tuple[int, ...] | None = None

    @staticmethod
    def dated(dates: tuple[str, ...] | None) -> "Rows":
        return Rows("date", dates) if dates else Rows()

    @property
    def dates(self) -> tuple[str, ...] | None:
        return tuple(map(str, self.labels or ())) if self.name == "date" else None

    def index(self, count: int) -> Sequence[str | int]:  # type: ignore[override]
        return self.labels or range(count)

    def mark(self, panel: "Axes") -> None:
        """Label the horizontal axis of a panel, on which row i is at i."""
        plots.label_rows(panel, self.name, self.labels)


@jax.tree_util.register_pytree_with_keys_class
class Series(Values):
    """{name: (periods, ...)}, whose tables and plots label the `rows`."""

    _rows: Rows

    def __init__(
        self,
        values: Mapping[str, ArrayLike],
        rows: Rows,
        status: ArrayLike | None = None,
        derived: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        super().__init__(values, status, ("period",), derived)
        self._rows = rows

    @property
    def dates(self) -> tuple[str, ...] | None:
        """The labels of the periods, or None if the data had none."""
        return self._rows.dates

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        leaves, fixed = super().tree_flatten_with_keys()
        return leaves, (fixed, self._rows)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, leaves: Iterable[Array]) -> Values:
        self = super().tree_unflatten(fixed[0], leaves)
        vars(self)["_rows"] = fixed[1]
        return self

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each period."""
        frame = super().to_frame()
        return frame.set_axis(self._rows.index(len(frame))).rename_axis(self._rows.name)

    def _shown_frame(self) -> "pd.DataFrame":
        return self.to_frame()

    def plot(self, names: Sequence[str] | str | None = None) -> "Figure":
        """A matplotlib figure of `names`, by default all."""
        figure = super().plot(names)
        for panel in figure.axes:
            self._rows.mark(panel)
        return figure

    def __repr__(self) -> str:
        if not self or concrete(dict(self)) is None:
            return super().__repr__()
        return tables.text(self.to_frame().iloc[:, :_MOST_COLUMNS])
