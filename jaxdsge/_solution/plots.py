"""Figures of results."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def panels(titles: Sequence[str]) -> tuple[Any, list[Any]]:
    """A matplotlib figure with one titled panel for each of `titles`."""
    from matplotlib import pyplot

    columns = max(1, min(len(titles), 3 if len(titles) <= 9 else 4))
    rows = max(1, math.ceil(len(titles) / columns))
    figure = pyplot.figure(figsize=(3.6 * columns, 2.6 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def bars(values: dict[str, np.ndarray], title: str) -> Any:
    """Scalars as bars, and each array as a line over its entries."""
    scalars = {name: float(x) for name, x in values.items() if not x.ndim}
    arrays = {name: x for name, x in values.items() if x.ndim}
    figure, axes = panels([title] * bool(scalars) + list(arrays))
    if scalars:
        panel = axes.pop(0)
        panel.barh(range(len(scalars)), list(scalars.values()))
        panel.set_yticks(range(len(scalars)), list(scalars), parse_math=False)
        panel.invert_yaxis()
    for panel, x in zip(axes, arrays.values(), strict=True):
        panel.plot(x.reshape(len(x), -1))
    return figure


def over_time(values: dict[str, np.ndarray]) -> Any:
    """Each (paths, periods, ...) array: its first path, inside the middle 80% of the others."""
    figure, axes = panels(list(values))
    for panel, x in zip(axes, values.values(), strict=True):
        panel.plot(x[0].reshape(x.shape[1], -1), linewidth=1.2)
        if len(x) > 1 and x.ndim == 2:
            low, high = np.quantile(x, [0.1, 0.9], axis=0)
            panel.fill_between(range(x.shape[1]), low, high, alpha=0.2, linewidth=0)
        panel.set_xlabel("period")
    return figure
