"""A cross-section of households, as users read it."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import concrete
from .._options import read_names
from .._types import Names
from . import plots
from .values import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_TICKS = 4
_MOST_OPTIONS = 7  # values of a variable that is drawn as shares, and not as a density


@jax.tree_util.register_pytree_with_keys_class
class Distribution(Values):
    """The households of an economy: {"mass": ..., name: ...}, all of one shape.

    The axes are (age, option, state, assets), without age for infinite lives and without option
    unless there is a discrete choice. `lag_a` is the asset held on arrival, and `a` the choice.
    With several states each has an axis. The mass sums to one, or with entrants to the population.
    """

    def mean(self, name: str) -> Array:
        """The mean of a variable over households."""
        return jnp.tensordot(self["mass"], self[name], self["mass"].ndim) / self["mass"].sum()

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each point of the distribution."""
        import pandas

        rows = {
            name: np.reshape(x, (-1, *x.shape[self["mass"].ndim :])) for name, x in self.items()
        }
        return pandas.DataFrame(Values(rows, axes=("point",))._columns())

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of the density of each state, or histograms of other `names`.

        With several states it also shows the joint distribution of the last two.
        """
        held = [name for name in self if name.startswith("lag_")]
        pair = held[-2:] if len(held) > 1 and not names else []
        default = held or [
            n for n, x in self.items() if n != "mass" and x.ndim == self["mass"].ndim
        ]
        names = read_names(names) or default
        mass = np.ravel(self["mass"] / self["mass"].sum())
        figure, axes = plots.panels(names + ["mass at each point"] * bool(pair))
        if pair:
            self._draw_joint(axes.pop(), pair, mass)
        for panel, name in zip(axes, names, strict=True):
            x = np.ravel(self[name]).astype(np.float32).astype(float)  # merges near ties
            options, which = np.unique(x[mass > 0], return_inverse=True)
            if len(options) <= _MOST_OPTIONS:
                panel.bar(range(len(options)), np.bincount(which, mass[mass > 0]))
                panel.set_xticks(range(len(options)), [f"{option:.3g}" for option in options])
                panel.set_ylabel("share")
                continue
            order = np.argsort(x)
            top = x[order][min(int(np.searchsorted(np.cumsum(mass[order]), 0.999)), len(x) - 1)]
            span = x[mass > 0].min(), top
            nodes = np.unique(x[(x >= span[0]) & (x <= top)])
            bins: int | list[float] = 60
            if len(nodes) > 2:
                edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
                bins = list(edges[np.unique(np.searchsorted(edges, np.linspace(*span, 61)))])
            panel.hist(x, bins, range=span, density=True, weights=mass)
            panel.set_ylabel("density")
        return figure

    def _draw_joint(self, panel: "Axes", pair: list[str], mass: np.ndarray) -> None:
        """The `mass` at each pair of values, up to those that all but a thousandth lie below.

        The cells are of one size, or those near a borrowing limit would be too thin to see.
        """
        (across, i), (up, j) = (np.unique(np.ravel(self[n]), return_inverse=True) for n in pair)
        joint = np.zeros((len(up), len(across)))
        np.add.at(joint, (j, i), mass)
        rows, columns = (np.searchsorted(joint.sum(axis).cumsum(), 0.999) + 2 for axis in (1, 0))
        joint = joint[:rows, :columns]
        image = panel.imshow(joint, cmap="Blues", origin="lower", aspect="auto")
        panel.figure.colorbar(image, ax=panel)
        for axis, points in (panel.xaxis, across[:columns]), (panel.yaxis, up[:rows]):
            ticks = np.unique(np.linspace(0, len(points) - 1, _TICKS).round().astype(int))
            axis.set_ticks(ticks, [f"{x:.3g}" for x in points[ticks]])
        panel.set_xlabel(pair[0], parse_math=False)
        panel.set_ylabel(pair[1], parse_math=False)

    def __repr__(self) -> str:
        known = concrete(dict(self))
        if known is None or not all(hasattr(x, "dtype") for x in self.values()):
            return f"Distribution({', '.join(self)})"
        mass = known.pop("mass")
        mass = mass / (mass.sum() or 1.0)
        means = {name: np.tensordot(mass, known[name], mass.ndim) for name in self if name in known}
        return f"Means over households, of shape {mass.shape}\n{Values(means)!r}"
