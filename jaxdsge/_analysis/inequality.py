"""Measures of inequality, for an economy's `distribution` or for a sample."""

from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile import compiled
from .._errors import ModelError, as_floats, concrete
from .._solution import plots
from .._types import ByName, Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["gini", "lorenz", "plot_lorenz", "quantile_shares"]


def gini(x: Numbers, mass: Numbers | None = None) -> Array:
    """The Gini coefficient E|x - x'| / (2 E x). It may exceed one if some `x` are negative.

    Args:
        x: an array of any shape, such as `solution.distribution["a"]`.
        mass: its weights, which need not sum to one. By default they are equal.
    """
    return _gini(*_read(x, mass))


def lorenz(x: Numbers, mass: Numbers | None = None, at: Numbers | None = None) -> Array:
    """The share of all `x` that the poorest hold, for each share of the population in `at`.

    By default `at` runs from 0 to 1 in 101 steps. The other arguments are those of `gini`.
    """
    at = _read_shares(np.linspace(0, 1, 101) if at is None else at, "at")
    return _lorenz(*_read(x, mass), at, False)


def quantile_shares(x: Numbers, mass: Numbers | None = None, groups: int | Numbers = 5) -> Array:
    """The share of all `x` that each group holds, from the poorest to the richest.

    `groups` is the number of equal groups, or the shares of the population that divide them:
    [0.5, 0.9] gives the bottom half, the next 40% and the top tenth.
    """
    if isinstance(groups, int | np.integer) and groups >= 1:
        groups = np.arange(1, groups) / groups
    cuts = _read_shares(groups, "groups")
    known = concrete(cuts)
    if cuts.ndim != 1 or (known is not None and (np.diff(known) <= 0).any()):
        raise ModelError(f"`groups` must be a count or increasing shares, not {groups!r}.")
    return _lorenz(*_read(x, mass), cuts, True)


def plot_lorenz(variables: ByName, mass: Numbers | None = None) -> "Figure":
    """A matplotlib figure of the Lorenz curve of each of `variables`, {label: array}."""
    figure, (panel,) = plots.panels(["Lorenz curves"])
    at = np.linspace(0, 1, 101)
    panel.plot(at, at, color="grey", linewidth=0.8)
    lines = [panel.plot(at, lorenz(x, mass, at))[0] for x in variables.values()]
    labels = [f"{name} (Gini {float(gini(x, mass)):.3f})" for name, x in variables.items()]
    for text in panel.legend(lines, labels, frameon=False).get_texts():
        text.set_parse_math(False)
    panel.set(xlabel="share of households", ylabel="share of the total")
    return figure


def _read(numbers: Numbers, given: Numbers | None) -> tuple[Array, Array]:
    x = as_floats(numbers, "`x`")
    mass = as_floats(np.ones(x.shape) if given is None else given, "`mass`")
    if mass.shape != x.shape or not x.size:
        raise ModelError(f"`x` and `mass` need one shape, not empty: {x.shape} and {mass.shape}.")
    known = concrete((x, mass))
    if known is not None:
        values, weights = known
        if (weights < 0).any() or weights.sum() == 0:
            raise ModelError("`mass` cannot be negative, or zero everywhere.")
        terms = np.where(weights == 0, 0.0, values) * weights
        if terms.sum() <= 1e-8 * np.abs(terms).sum() < np.inf:
            raise ModelError("Shares of a total need a positive total, but the mean of `x` is not.")
    return x, mass


def _read_shares(given: Numbers, name: str) -> Array:
    shares = as_floats(given, f"`{name}`")
    known = concrete(shares)
    if known is not None and not ((known >= 0) & (known <= 1)).all():
        raise ModelError(f"`{name}` must hold shares of the population, from 0 to 1.")
    return shares


def _ranked(x: Array, mass: Array) -> tuple[Array, Array]:
    """Shares of the population, and `x` over its mean, from the poorest to the richest."""
    x, mass = x.ravel(), mass.ravel() / mass.sum()
    x = jnp.where((mass == 0) & ~jnp.isfinite(x), 0.0, x)
    order, mean = jnp.argsort(x), mass @ x
    proper = (mean > 0) & (mass >= 0).all()
    return mass[order], x[order] / mean * jnp.where(proper, 1.0, jnp.nan)


@compiled
def _gini(x: Array, mass: Array) -> Array:
    mass, x = _ranked(x, mass)
    return (mass * x) @ (2 * jnp.cumsum(mass) - mass - 1)


@partial(compiled, static_argnums=3)
def _lorenz(x: Array, mass: Array, at: Array, by_group: bool) -> Array:
    mass, x = _ranked(x, mass)
    people, held = jnp.cumsum(mass), jnp.cumsum(mass * x)
    marginal = jnp.minimum(jnp.searchsorted(people, at), len(x) - 1)
    curve = held[marginal] - (people[marginal] - at) * x[marginal]
    return jnp.diff(curve, prepend=0.0, append=held[-1]) if by_group else curve
