"""What `variance_decomposition` and `shock_decomposition` return."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from .._declare.layout import Layout
from .._declare.signature import Title
from .._errors import concrete, is_traced
from .._options import read_names
from .._pytree import pytree, replace, static
from .._solution import plots, tables
from .._solution.values import Values
from .._types import Names
from .dated import Rows, Series

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_ACROSS = 60  # that fit below a panel


@pytree
class Decomposition(tables.ByVariable[Values], tables.WithStatus):
    """`result["y"]["e"]`: the part of a variable that a shock, or a group of them, accounts for.

    Attributes:
        parts: the names of those shocks and groups.
        rows: the dates or horizons, or None for one share of each.
        array: (parts, rows, entries of `layout`), or without rows, (parts, entries).
        titles: pairs of a name and its title.
    """

    layout: Layout = static()
    parts: tuple[str, ...] = static()
    rows: Rows | None = static()
    array: Array
    status: Array
    titles: tuple[tuple[str, Title], ...] = static(default=())

    @property
    def dates(self) -> tuple[str, ...] | None:
        """The labels of the periods, or None if the data had none."""
        return self.rows.dates if self.rows else None

    def __getitem__(self, name: str) -> Values:
        self.layout.check([name])
        array = self.array if is_traced(self.array) else np.asarray(self.array)
        own = array[..., self.layout.slices[name]]
        own = own.reshape(own.shape[:-1] + self.layout.shapes[name])
        batch: tuple = (slice(None),) * np.ndim(self.status)
        parts = {part: own[(*batch, i)] for i, part in enumerate(self.parts)}
        parts = dict(zip(parts, jax.device_put([*parts.values()]), strict=True))
        if self.rows is None:
            return Values(parts, self.status)._described(self._titles)
        titles = {**self._titles, "": tables.title_of(name, self._titles)}
        return Parts(parts, self.rows, self.status)._described(titles)

    @property
    def _titles(self) -> Mapping[str, Title]:
        return dict(self.titles)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a column for each part, by variable and date or horizon."""
        import pandas as pd

        array, index = np.asarray(self.array).T, pd.Index(self.layout.labels, name="name")
        if self.rows is not None:
            rows = pd.Index(self.rows.index(array.shape[1]), name=self.rows.name)
            index = pd.MultiIndex.from_product([index, rows])
        return pd.DataFrame(array.reshape(len(index), -1), index, self.parts)

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of stacked bars, for `names`, by default all."""
        self.layout.check(names := read_names(names) or list(self))
        entries = self.layout.indices(names)
        array, labels = np.asarray(self.array)[..., entries], np.take(self.layout.labels, entries)
        bars, parts = (plots.titled([*x], self._titles) for x in (labels, self.parts))
        if self.rows is None:
            return _stacks({"": array}, parts, tuple(bars))
        return _stacks(dict(zip(bars, array.transpose(2, 0, 1), strict=True)), parts, self.rows)

    def _shown_frame(self) -> "pd.DataFrame":
        return replace(self, array=tables.without_rounding(np.asarray(self.array))).to_frame()

    def __repr__(self) -> str:
        if concrete(self.array) is None or np.ndim(self.status):
            return f"Decomposition({', '.join(self)})"
        return tables.text(self._shown_frame())


@jax.tree_util.register_pytree_with_keys_class
class Parts(Series):
    """The parts of one variable, whose own title is that of the empty name."""

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of `names`, by default all, as stacked bars."""
        names = read_names(names) or list(self)
        array = np.array([np.reshape(self[name], (len(self[name]), -1)) for name in names])
        title, count = tables.title_of("", self._titles).words, array.shape[2]
        titles = [title] if count == 1 else [f"{title}[{i}]" for i in range(count)]
        panels = dict(zip(titles, array.transpose(2, 0, 1), strict=True))
        return _stacks(panels, plots.titled(names, self._titles), self._rows)


def _stacks(
    panels: Mapping[str, np.ndarray], parts: Sequence[str], rows: Rows | tuple[str, ...]
) -> "Figure":
    """A panel for each array (parts, bars). `rows` labels the bars, or names every one."""
    figure, axes = plots.panels(list(panels))
    figure.set_size_inches(max(figure.get_figwidth(), 6.5), max(figure.get_figheight(), 3.2))
    over_time = isinstance(rows, Rows) and rows.name != "horizon"
    for panel, array in zip(axes, panels.values(), strict=True):
        _stack(panel, np.nan_to_num(array))
        if over_time:
            panel.plot(array.sum(axis=0), color="black", linewidth=1)
        if isinstance(rows, Rows):
            rows.mark(panel)
        else:
            crowded = len(rows) * max(map(len, rows)) > _LETTERS_ACROSS
            panel.set_xticks(range(len(rows)), rows, rotation=90 * crowded)
            for text in panel.get_xticklabels():
                text.set_parse_math(plots.is_tex(text.get_text()))
    units = "deviation from the steady state" if over_time else "share of variance"
    figure.supylabel(units, fontsize="medium")
    artists = [*axes[0].collections, *axes[0].lines]
    plots.legend(figure, artists, [*parts, *["total"] * over_time], beside=True)
    return figure


def _stack(panel: "Axes", array: np.ndarray) -> None:
    """Positive parts pile up from zero, and negative ones down."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    colours = colormaps["tab10" if len(array) <= 10 else "tab20"]
    tops = np.where(array > 0, array.clip(min=0).cumsum(axis=0), array.clip(max=0).cumsum(axis=0))
    sides = np.arange(array.shape[1])[:, None] + np.array([-0.42, 0.42, 0.42, -0.42])
    for i, (top, height) in enumerate(zip(tops, array, strict=True)):
        ends = top[:, None] - height[:, None] * np.array([1, 1, 0, 0])
        corners = list(np.stack([sides, ends], axis=2))
        panel.add_collection(PolyCollection(corners, color=colours(i % colours.N), linewidth=0))
    panel.autoscale_view()
