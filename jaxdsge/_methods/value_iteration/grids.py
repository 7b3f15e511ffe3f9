"""The grids of the states and the listed choices, and the Markov matrix of its shocks."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdsge.kernels import _interpolate, _lagrange, _quadrature, _tiles, _trees

from ..._declare.exogenous import Shocks
from ..._declare.flat_bellman import FlatBellman
from ..._declare.signature import Setting
from .options import Given
from .roles import Roles, entries, shock_entries

# Beyond a shock's grid the value follows a chord across one part in so many of it. Across one cell
# of a fine grid, the last node's weight on itself would exceed one, and the iteration diverge.
_CHORDS = 20


class Grids(NamedTuple):
    """The traced inputs of value iteration. Grids are constants to `grad`.

    Attributes:
        points: by entry, for the agent's states and listed choices.
        shock_grids, outside_grids: one for each continuous shock and each outside state.
        z: (nodes, n_z), the exogenous variables at each joint node of the shocks.
        transition: (nodes, nodes), with E f(z') = transition @ f(z).
        market: (rows, n_y), the variables of a representative agent, or None if nothing is
            taken as given.
    """

    setting: Setting
    points: dict[int, Array]
    shock_grids: tuple[Array, ...]
    outside_grids: tuple[Array, ...]
    z: Array
    transition: Array
    market: Array | None = None

    def without_setting(self) -> "Grids":
        """For a holder that gets the setting from its caller, or needs none."""
        return self._replace(setting=None)  # type: ignore[arg-type]


def make_grids(
    roles: Roles,
    given: Given,
    setting: Setting,
    bounds: dict[int, tuple[Array, Array]],
    dtype: DTypeLike,
) -> Grids:
    """Lay out the grids. `bounds` has the default range of each entry that may need one."""
    flat, given = roles.flat, lax.stop_gradient(given)

    def grid(entry: int, size: int, *sources: dict[int, Array]) -> Array:
        for source in sources:
            if entry in source:
                return resample(source[entry], size)
        return jnp.linspace(*bounds[entry], size)

    discrete: dict[int, Array] = {
        entries(flat, [n])[0]: jnp.sort(x) for n, x in flat.discrete.items()
    }
    points = {e: grid(e, size, discrete, given.own, given.aggregate) for e, size in roles.sizes}
    continuous = shock_entries(flat)
    exogenous = {
        e: grid(e, n, given.own) for e, n in zip(continuous, roles.shock_sizes, strict=True)
    }
    shock_grids = tuple(exogenous.values())
    for columns, chain in zip(flat.exogenous.chains, setting.shocks.chains, strict=True):
        exogenous |= {flat.n_y + e: _distinct(chain.values[:, i]) for i, e in enumerate(columns)}

    def outside_grid(entry: int, size: int) -> Array:
        usual = grid(entry, size, exogenous, given.aggregate, given.own)
        if entry not in roles.own or entry in given.aggregate:
            return usual
        # Off a fixed supply the goods do not add up, and soon no price clears the market.
        level = lax.stop_gradient(setting.steady[entry])
        reach = float(jnp.finfo(dtype).eps) ** (1 / 3) * jnp.maximum(jnp.abs(level), jnp.ptp(usual))
        attainable = entry not in roles.listed or jnp.abs(points[entry] - level).min() < reach
        return jnp.where(
            fixed[entry] & attainable, level + reach * jnp.linspace(-1, 1, size), usual
        )

    fixed = in_fixed_supply(flat, lax.stop_gradient(setting))
    outside_grids = tuple(map(outside_grid, roles.outside, roles.outside_sizes))
    z, transition = _joint_chain(roles, setting.shocks, shock_grids)
    return _trees.cast(Grids(setting, points, shock_grids, outside_grids, z, transition), dtype)


def in_fixed_supply(flat: FlatBellman, setting: Setting) -> Array | np.ndarray:
    """Which variables (n_x,) one of `equations` holds at its steady state, as with S = 1."""
    market, x = flat.market, setting.steady
    if market is None or not flat.aggregates:
        return np.zeros(len(x), bool)

    def residuals(dates: Array) -> tuple[Array, Array]:
        found = market.perfect_foresight_residuals(dates[0, market.states], *dates[1:], setting)
        return found, found

    slopes, gaps = jax.jacfwd(residuals, has_aux=True)(jnp.stack([x, x, x]))
    alone = (slopes != 0).sum(axis=(1, 2)) == 1
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(slopes[:, 1]) * (1 + jnp.abs(x))
    return (alone[:, None] & (jnp.abs(gaps)[:, None] < rounding)).any(axis=0)


def resample(grid: Array | np.ndarray, size: int) -> Array:
    """`size` points with the ends of `grid`, and spaced like it."""
    if len(grid) == size:
        return jnp.asarray(grid)
    at = np.linspace(0, len(grid) - 1, size)
    cell = np.minimum(at.astype(int), len(grid) - 2)
    return jnp.asarray((1 - (at - cell)) * grid[cell] + (at - cell) * grid[cell + 1])


def _distinct(values: Array) -> Array:
    """A chain's values in order, with repeated ones moved just apart."""
    ordered = jnp.sort(values)
    repeats = jnp.cumsum(jnp.append(False, ordered[1:] == ordered[:-1]))
    ranks = repeats - lax.cummax(jnp.where(jnp.append(True, jnp.diff(ordered) > 0), repeats, 0))
    return ordered + ranks * 1e-6 * (jnp.abs(ordered) + 1e-6)


def _joint_chain(roles: Roles, shocks: Shocks, grids: tuple[Array, ...]) -> tuple[Array, Array]:
    """Every combination of the chains' states and the continuous shocks' nodes."""
    exogenous, shape = roles.flat.exogenous, (*roles.chain_sizes, math.prod(roles.shock_sizes))
    nodes = _interpolate.mesh(grids)
    parts = [chain.values for chain in shocks.chains] + [nodes]
    places = np.indices(shape).reshape(len(shape), -1)
    z = jnp.hstack([part[place] for part, place in zip(parts, places, strict=True)])
    order = np.argsort(np.concatenate([*exogenous.chains, exogenous.continuous]))
    matrices = [chain.transition for chain in shocks.chains]
    if grids:
        matrices.append(_quadrature_matrix(shocks, exogenous.continuous, grids, nodes))
    return z[:, order], functools.reduce(jnp.kron, matrices, jnp.ones((1, 1)))


def _quadrature_matrix(
    shocks: Shocks, which: np.ndarray, grids: tuple[Array, ...], nodes: Array
) -> Array:
    """Row i integrates, over the innovations from node i, the cubic through a function's values.

    So the conditional mean, variance and skewness are right on any grid, at any persistence.
    The price is a few small negative weights.
    """
    mean, block = shocks.mean[which], np.ix_(which, which)
    rule = _innovations(len(grids), len(grids[0]))
    moves = rule.nodes @ shocks.loading[block].T

    def row(i: Array) -> Array:
        next_z = mean + shocks.persistence[block] @ (nodes[i] - mean) + moves
        *first, last = map(jax.vmap(node_weights, (None, 0)), grids, next_z.T)
        joint = jnp.asarray(rule.weights)[:, None]
        for weights in first:
            joint = (joint[:, :, None] * weights[:, None]).reshape(len(joint), -1)
        return (joint.T @ last).ravel()

    return _tiles.in_tiles(row, len(nodes), 2**22 // (len(nodes) * len(rule.weights)))


def node_weights(grid: Array, x: Array) -> Array:
    """The weight of each node of `grid` in the local cubic at `x`, or beyond them in a chord."""
    start, weights, _ = _lagrange.weights(grid, x)
    places = jax.nn.one_hot(start + jnp.arange(len(weights)), len(grid))
    cubic, cells = (weights[:, None] * places).sum(axis=0), (len(grid) - 1) // _CHORDS
    if cells < 2:
        return cubic
    end, inner = jnp.where(x < grid[0], np.array([0, cells]), len(grid) - np.array([1, 1 + cells]))
    beyond = (x - grid[end]) / (grid[end] - grid[inner])
    chord = jnp.zeros_like(cubic).at[end].set(1 + beyond).at[inner].set(-beyond)
    return jnp.where(beyond > 0, chord, cubic)


def _innovations(dimension: int, size: int) -> _quadrature.Quadrature:
    """A rule for standard normals. With few, the trapezoid rule, which also copes with kinks."""
    if dimension > 2:
        return _quadrature.tensor(
            [_quadrature.gauss_hermite(5 if dimension == 3 else 3)] * dimension
        )
    count = 21 if dimension == 2 else max(81, 4 * size + 1)
    return _quadrature.tensor([_quadrature.trapezoid(count, 7.5)] * dimension)
