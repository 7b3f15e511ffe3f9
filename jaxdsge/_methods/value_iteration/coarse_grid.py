"""A start for a large discrete problem, from a few states along each axis.

Those states keep every option, and the value between them is a cubic. Where the value is smooth
this puts the policy within a point or two of the answer, however fine the grid. No answer rests
on it: a bad start only costs more sweeps. Chow and Tsitsiklis (1991), "An optimal one-way multigrid
algorithm for discrete-time stochastic control".
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import (
    _grid_search,
    _indexing,
    _iteration,
    _lagrange,
    _local_search,
    _shares,
    _tiles,
)

from .continuation import Continuation, keeps_order
from .discrete_dp import DiscreteProblem
from .listed_choices import plan_search
from .period_return import Option, PeriodReturn
from .policy import Controls, Start, evaluate_policy, typical

# Each of so many sweeps takes up to so many of Howard's steps, until they have shrunk by so much.
_MOST_SWEEPS, _MOST_STEPS, _GAIN = 30, 400, 1e-3
# The fewest nodes along each axis, by the number of axes: enough to see the value's main features.
_LEAST_NODES = {1: 48, 2: 20}
# The options from which a search along one axis starts. It has no ridge to lose, so few will do.
_SCANNED_ON_A_LINE = 9


def coarse_nodes(n: int, count: float) -> np.ndarray:
    """About `count` evenly spaced numbers among 0, ..., n - 1, with both ends."""
    stride = max(round(n / count), 1)
    return np.append(np.arange(0, n - 1 - stride // 2, stride), n - 1).astype(np.int32)


class _Reading(NamedTuple):
    """Some points read the nodes from `start` on with `weights` (4, ...), and lie in `cell`."""

    start: Array
    cell: Array
    weights: Array

    def of(self, values: Sequence[Array]) -> Array:
        """The cubic through `values`, kept between those at the ends of the cell.

        At a sharp bend it would overshoot, and the false peak would trap the search.
        """
        first, *rest = map(jnp.multiply, self.weights, values)
        left, right = values[0], values[min(1, len(values) - 1)]
        for a in range(1, len(values) - 1):
            inner = self.cell - self.start == a
            left, right = jnp.where(inner, values[a], left), jnp.where(inner, values[a + 1], right)
        return jnp.clip(sum(rest, first), jnp.minimum(left, right), jnp.maximum(left, right))


class CoarseAxis(NamedTuple):
    """The `nodes` (m,) among n points, and the `weights` (4, n) with which each reads them."""

    nodes: np.ndarray
    weights: Array

    @classmethod
    def of(cls, nodes: np.ndarray, dtype: jnp.dtype) -> "CoarseAxis":
        points = _indexing.arange(nodes[-1] + 1)
        grid, cells = jnp.asarray(nodes, dtype), _cell(nodes, points)
        weights = _lagrange.stencil(grid, cells, points.astype(dtype))[1]
        return cls(nodes, lax.optimization_barrier(jnp.stack(weights)))

    def at(self, points: Array) -> _Reading:
        cell = _cell(self.nodes, points)
        start = _lagrange.first_node(cell, len(self.weights), len(self.nodes))
        return _Reading(start, cell, jnp.take(self.weights, points, axis=1, mode="clip"))


def _cell(nodes: np.ndarray, points: Array) -> Array:
    stride = np.diff(nodes[:2]).max(initial=1)
    return jnp.minimum(_indexing.divide(points, stride)[0], len(nodes) - 2)


def refine(tables: Array, axes: Sequence[CoarseAxis], share: _shares.Share | None = None) -> Array:
    """`tables` (k, *nodes) at every point of the first `axes`, or at a device's `share` of them."""
    for i, axis in enumerate(axes, start=1):
        width, n = axis.weights.shape
        reading = axis.at(_indexing.arange(n))._replace(weights=axis.weights)
        if share is not None and i == len(axes):
            reading = jax.tree.map(share.take, reading)
        values = [jnp.take(tables, reading.start + a, i, mode="clip") for a in range(width)]
        widen = partial(jnp.expand_dims, axis=tuple(range(i + 1 - tables.ndim, 0)))
        tables = jax.tree.map(widen, reading).of(values)
    return tables


class _Progress(NamedTuple):
    value: Array
    points: Array
    moving: Array


def coarse_start(
    period: PeriodReturn, share: _shares.Share, start: Start, controls: Controls
) -> tuple[Start, Array]:
    """`start` with `points` and, unless it is resumed, a new value; and if that `keeps_order`."""
    roles, dtype = period.roles, period.dtype
    lattice, continuation = plan_search(roles, controls.search, share)[0], Continuation.of(period)
    payoff = DiscreteProblem(period, continuation).payoff

    def nodes_of(n: int) -> np.ndarray:
        # A cubic's error in the slope, relative to a step of the fine grid, falls as n / nodes³.
        return coarse_nodes(n, max(3 * n ** (1 / 3), _LEAST_NODES.get(len(lattice.points), 0)))

    own = [
        CoarseAxis.of(nodes_of(n) if i in lattice.ordered else coarse_nodes(n, n), dtype)
        for i, n in enumerate(roles.box[1:], start=1)
    ]
    coarse = _shares.Share((roles.rows, *(len(axis.nodes) for axis in own)))
    continuation = continuation._replace(share=coarse)
    states = _numbers([np.arange(roles.rows), *(axis.nodes for axis in own)], roles.box)
    branches, last = math.prod(lattice.branches), own[-1]
    scanned = [*map(nodes_of, lattice.points)]
    if len(scanned) == 1:
        scanned = [coarse_nodes(lattice.points[0], _SCANNED_ON_A_LINE)]

    def ahead_of(value: Array) -> Array:
        return refine(continuation(value).reshape(coarse.shape), own[:-1])

    def reader(state: Array, option: Option) -> Callable[[Array], Array]:
        """Reads a continuation value that is refined along all axes but the last."""
        *first, point = period.next_indices(option)
        row, reading = _indexing.divide(state, roles.own_states)[0], last.at(point)
        line = _indexing.ravel([row, *first], roles.box[:-1])
        places = jnp.add.outer(
            _indexing.arange(len(last.weights)), line * len(last.nodes) + reading.start
        )
        return lambda ahead: reading.of(jnp.unstack(_indexing.pick(ahead.ravel(), places)))

    def locate(programme: Array, point: Option) -> tuple[Array, Option]:
        branch, index = _indexing.divide(programme, coarse.size)
        return _indexing.pick(states, index), [*_indexing.unravel(branch, lattice.branches), *point]

    def sweep(last: _Progress, count: Array) -> _Progress:
        value, old, _ = last
        ahead = ahead_of(value)

        def objective(programme: Array, point: Option) -> Array:
            reward, discount = payoff(*locate(programme, point))
            later = reader(*locate(programme, point))(ahead)
            return reward + continuation.discounted(discount, later)

        def search(programmes: Array) -> _grid_search.Best:
            rival = _indexing.pick(old, programmes)
            return _local_search.zoom(lattice, objective, programmes, scanned, rival, dtype)

        tile = _tiles.tile_size(lattice.cost * len(lattice.ball))
        found = share.join_tiles(search, len(old), tile)
        top, branch = _grid_search.best_of(
            found.value.reshape(branches, -1), _indexing.arange(branches)[:, None], 0
        )
        taken = branch * coarse.size + _indexing.arange(coarse.size)
        chosen = locate(
            taken, _indexing.unravel(_indexing.pick(found.option, taken), lattice.points)
        )
        discount = jax.vmap(payoff)(*chosen)[1] if continuation.discount is None else top
        later = reader(*chosen)

        def onward(ahead: Array) -> Array:
            return continuation.discounted(discount, later(ahead)).reshape(value.shape)

        reward = top.reshape(value.shape) - onward(ahead)
        # A state whose few feasible options were all missed takes the worst reward of the others.
        reward = jnp.maximum(reward, jnp.where(reward > -jnp.inf, reward, jnp.inf).min())
        new, _ = evaluate_policy(
            lambda v: reward + onward(ahead_of(v)),
            value,
            reward,
            coarse,
            tolerance=16 * period.eps,
            gain=_GAIN,
            most=_MOST_STEPS,
        )
        # Rounding the choice to the grid moves the value by about the square of a step.
        rough = (jnp.abs(new - value) > typical(new) / max(lattice.points) ** 2).any()
        moving = rough & (_local_search.distance(lattice, found.option, old) > 1).any()
        return _Progress(new, found.option, (moving | (count == 0)) & jnp.isfinite(new).all())

    nothing = jnp.zeros((roles.rows, coarse.size // roles.rows), dtype)
    first = _Progress(nothing, jnp.zeros(branches * coarse.size, jnp.int32), jnp.array(True))
    (value, points, _), _ = _iteration.iterate(sweep, first, lambda p: p.moving, _MOST_SWEEPS)

    def at_points(x: Array) -> Array:
        return refine(x.astype(dtype).reshape(-1, *coarse.shape[1:]), own, share)

    digits = [
        jnp.clip(jnp.round(at_points(digit)), 0, n - 1).astype(jnp.int32)
        for digit, n in zip(_indexing.unravel(points, lattice.points), lattice.points, strict=True)
    ]
    orderly = keeps_order(period, value.reshape(coarse.shape)) | controls.resumed
    value = at_points(jnp.where(jnp.isfinite(value).all(), value, 0.0))
    value = jnp.where(controls.resumed, start.value, value.ravel())
    points = _indexing.ravel(digits, lattice.points).reshape(branches, -1).T
    return start._replace(value=value, points=points), orderly


def _numbers(nodes: Sequence[np.ndarray], shape: Sequence[int]) -> Array:
    """The row-major number in `shape` of every combination of `nodes`."""
    digits = np.meshgrid(*nodes, indexing="ij")
    return jnp.asarray(np.ravel_multi_index([x.ravel() for x in digits], shape), jnp.int32)
