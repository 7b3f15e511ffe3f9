"""Figures of results."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._declare.signature import Title
from .tables import title_of

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = (0.5, 0.3), (0.9, 0.15)  # the share of paths inside each, and its opacity
_MOST_DATES, _MOST_TICKS, _MOST_IN_LEGEND, _MOST_ENTRIES = 4, 8, 12, 6
_YEAR = re.compile(r"\d{4}(?!\d)")
_TEX = re.compile(r"(?:^| )\$[^$]+\$(?:$|,)")  # a TeX name, alone or in a response's title


def is_tex(text: str) -> bool:
    """Whether `text` holds a TeX name that matplotlib can set. Any other dollar sign is text."""
    from matplotlib.mathtext import MathTextParser

    try:
        return bool(_TEX.search(text) and MathTextParser("path").parse(text))
    except (ValueError, RecursionError):
        return False


def titled(names: Sequence[str], titles: Mapping[str, Title]) -> list[str]:
    """Each name's title, unless another shares it, or it is TeX that cannot be set."""
    found = [title_of(name, titles).words for name in names]
    return [
        name if found.count(x) > 1 or (_TEX.match(x) and not is_tex(x)) else x
        for name, x in zip(names, found, strict=True)
    ]


def panels(titles: Sequence[str]) -> tuple["Figure", list["Axes"]]:
    """A matplotlib figure with one titled panel for each of `titles`."""
    from matplotlib import pyplot

    columns = 2 if len(titles) == 4 else max(1, min(len(titles), 3 if len(titles) <= 9 else 4))
    rows = max(1, math.ceil(len(titles) / columns))
    figure = pyplot.figure(figsize=(3.6 * columns, 2.6 * rows))
    figure.set_layout_engine("constrained", w_pad=0.08)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, parse_math=is_tex(title))
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(
    figure: "Figure", artists: Sequence["Artist"], labels: Sequence[str], beside: bool = False
) -> None:
    """One legend for all panels, in added room below or `beside` them, so that it hides nothing."""
    columns = 1 if beside else min(len(labels), int(figure.get_figwidth() / 1.1))
    where: Literal["outside right center", "outside lower center"]
    where = "outside right center" if beside else "outside lower center"
    box = figure.legend(artists, labels, loc=where, ncols=columns, frameon=False, fontsize="small")
    for text in box.get_texts():
        text.set_parse_math(is_tex(text.get_text()))
    room = (1.3, 0) if beside else (0, 0.1 + 0.2 * math.ceil(len(labels) / columns))
    figure.set_size_inches(*(figure.get_size_inches() + room))


def label_states(figure: "Figure", states: Mapping[str, np.ndarray]) -> None:
    """Colour each panel's lines from dark to light, and name line i by entry i of `states`."""
    from matplotlib import colormaps

    labels = [
        ", ".join(f"{name} = {x:.3g}" for name, x in zip(states, row, strict=True))
        for row in zip(*states.values(), strict=True)
    ]
    if len(labels) < 2:
        return
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
    for panel in figure.axes:
        for line, colour in zip(panel.lines, colours, strict=True):
            line.set_color(colour)
    step = math.ceil(len(labels) / _MOST_IN_LEGEND)
    legend(figure, figure.axes[0].lines[::step], labels[::step], beside=True)


def label_entries(panel: "Axes", shape: tuple[int, ...]) -> None:
    """Name the lines of an array of this shape by their indices, if there are a few."""
    if 1 < math.prod(shape) <= _MOST_ENTRIES:
        labels = [str(list(index)) for index in np.ndindex(shape)]
        panel.legend(panel.lines[: len(labels)], labels, frameon=False, fontsize="small")


def label_rows(panel: "Axes", name: str, labels: Sequence[str] | Sequence[int] | None) -> None:
    """Label the horizontal axis of a panel, on which row i is at i."""
    from matplotlib.ticker import MaxNLocator

    panel.set_xlabel("" if name == "date" else name)
    round_numbers = MaxNLocator("auto" if not labels else 6, steps=[1, 2, 5, 10], integer=True)
    if not labels:
        panel.xaxis.set_major_locator(round_numbers)
        return
    if name == "date" and len(years := _first_rows_of_years(labels)) > _MOST_DATES:
        wanted = round_numbers.tick_values(min(years), max(years))
        shown = [year for year in years if year in wanted]
        panel.set_xticks([years[year] for year in shown], list(map(str, shown)))
        return
    step = math.ceil(len(labels) / (_MOST_DATES if name == "date" else _MOST_TICKS))
    ticks = list(range(0, len(labels), step))
    if name == "period" and step > 1:
        wanted = round_numbers.tick_values(int(labels[0]), int(labels[-1]))
        ticks = np.flatnonzero(np.isin(labels, wanted)).tolist()
    panel.set_xticks(ticks, [str(labels[i]) for i in ticks], parse_math=False)


def _first_rows_of_years(dates: Sequence[str] | Sequence[int]) -> dict[int, int]:
    """{year: row}, less a first year that is incomplete. Empty unless each date starts with one."""
    if not all(_YEAR.match(str(date)) for date in dates):
        return {}
    years, rows, counts = np.unique([int(str(x)[:4]) for x in dates], True, return_counts=True)
    first = int(counts[0] < counts[:2].max())
    return dict(zip(years[first:].tolist(), rows[first:].tolist(), strict=True))


def bars(values: dict[str, np.ndarray], title: str) -> "Figure":
    """Scalars as bars, and each array as a line over its entries."""
    scalars = {name: float(x) for name, x in values.items() if not x.ndim}
    arrays = {name: x for name, x in values.items() if x.ndim}
    figure, axes = panels([title] * bool(scalars) + list(arrays))
    if scalars:
        panel = axes.pop(0)
        panel.barh(range(len(scalars)), list(scalars.values()))
        panel.set_yticks(range(len(scalars)), list(scalars))
        for text in panel.get_yticklabels():
            text.set_parse_math(is_tex(text.get_text()))
        panel.invert_yaxis()
    for panel, x in zip(axes, arrays.values(), strict=True):
        panel.plot(x.reshape(len(x), -1))
    return figure


def over_time(
    values: dict[str, np.ndarray], response_to: str | None = None, in_logs: bool = False
) -> "Figure":
    """Each (paths, periods, ...) array: its one path, or the median of many, inside bands.

    Impulse responses come with `response_to`, the words for their shock.
    """
    figure, axes = panels(list(values))
    for panel, x in zip(axes, values.values(), strict=True):
        periods, many = range(x.shape[1]), len(x) > 1
        centre = np.median(x, axis=0).reshape(len(periods), -1)
        lines = panel.plot(centre, linewidth=1.4, label="median" if many and x.ndim == 2 else None)
        for share, shade in _BANDS if many and x.ndim == 2 else ():
            edges = np.quantile(x, [(1 - share) / 2, (1 + share) / 2], axis=0)
            colour, label = lines[0].get_color(), f"middle {share:.0%}"
            panel.fill_between(periods, *edges, label=label, color=colour, alpha=shade, linewidth=0)
        if response_to:
            panel.axhline(0, color="black", linewidth=0.6, zorder=1)
        panel.margins(x=0)
        label_rows(panel, "period", None)
        label_entries(panel, x.shape[2:])
    if response_to:
        figure.suptitle(f"Response to {response_to}", parse_math=is_tex(response_to), wrap=True)
        figure.supylabel(f"change in {'log' if in_logs else 'level'}", fontsize="medium")
    elif (paths := max(map(len, values.values()), default=0)) > 1:
        figure.suptitle(f"Median of {paths:,} paths")
        for panel in [x for x in axes if x.collections][:1]:
            legend(figure, *panel.get_legend_handles_labels())
    return figure
