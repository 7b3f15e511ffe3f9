"""A start for a large discrete problem, from a few states along each axis.

Those states keep every option, and the value between them is a cubic. Where the value is smooth
this puts the policy within a point or two of the answer, however fine the grid. Nothing rests on
it: a bad start only costs more sweeps. Chow and Tsitsiklis (1991), "An optimal one-way multigrid
algorithm for discrete-time stochastic control".
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _grid_search, _indexing, _lagrange, _local_search, _shares, _tiles

from .continuation import Continuation
from .period_return import Option, PeriodReturn
from .policy import evaluate_policy, typical

_MOST_SWEEPS, _MOST_STEPS, _GAIN = 30, 400, 1e-3
# The fewest nodes along each axis, by the number of axes: enough to see the value's main features.
_LEAST_NODES = {1: 48, 2: 20}


class CoarseAxis(NamedTuple):
    """The `nodes` (m,) among n points, and how each point reads them: (n,) and (4, n)."""

    nodes: np.ndarray
    start: Array
    weights: list[Array]

    @classmethod
    def of(cls, n: int, count: float, dtype: jnp.dtype) -> "CoarseAxis":
        stride = max(round(n / count), 1)
        nodes = np.append(np.arange(0, n - 1 - stride // 2, stride), n - 1).astype(np.int32)
        cells, points = (
            _indexing.divide(_indexing.arange(n), stride)[0],
            _indexing.arange(n).astype(dtype),
        )
        stencil = _lagrange.stencil(jnp.asarray(nodes, dtype), cells, points)
        return cls(nodes, *lax.optimization_barrier(stencil))


def refine(tables: Array, axes: Sequence[CoarseAxis], share: _shares.Share | None = None) -> Array:
    """`tables` (k, *nodes) at every point of the first `axes`, or at a device's `share` of them."""
    for i, (_, start, weights) in enumerate(axes, start=1):
        if share is not None and i == len(axes):
            start, weights = share.take(start), [*map(share.take, weights)]
        shape = (-1, *[1] * (tables.ndim - i - 1))
        terms = [
            weight.reshape(shape) * jnp.take(tables, start + a, i, mode="clip")
            for a, weight in enumerate(weights)
        ]
        tables = sum(terms[1:], terms[0])
    return tables


def coarse_solution(
    period: PeriodReturn,
    continuation: Continuation,
    payoff: Callable[[Array, Option], tuple[Array, Array]],
    lattice: _local_search.Lattice,
) -> tuple[Array, Array]:
    """A value (rows, own) and a point (programmes,) for this device's share of the fine grid."""
    roles, share, dtype = period.roles, lattice.share, period.dtype

    def axis_of(n: int) -> CoarseAxis:
        # A cubic's error in the slope, relative to a step of the fine grid, falls as n / nodes³.
        return CoarseAxis.of(
            n, max(3 * n ** (1 / 3), _LEAST_NODES.get(len(lattice.points), 0)), dtype
        )

    sizes = list(enumerate(roles.box))[1:]
    own = [axis_of(n) if i in lattice.ordered else CoarseAxis.of(n, n, dtype) for i, n in sizes]
    coarse = _shares.Share((roles.rows, *(len(axis.nodes) for axis in own)))
    continuation = continuation._replace(share=coarse)
    states = _numbers([np.arange(roles.rows), *(axis.nodes for axis in own)], roles.box)
    branches, last = math.prod(lattice.branches), own[-1]
    few = _numbers([axis_of(n).nodes for n in lattice.points], lattice.points)
    gaps = [int(np.diff(axis_of(n).nodes).max(initial=1)) for n in lattice.points]

    def ahead_of(value: Array) -> Array:
        return refine(continuation(value).reshape(coarse.shape), own[:-1])

    def later(ahead: Array, state: Array, option: Option) -> Array:
        """Read a continuation value that is refined along all axes but the last."""
        *first, point = period.next_indices(option)
        row = _indexing.divide(state, roles.own_states)[0]
        place = _indexing.ravel([row, *first, _indexing.pick(last.start, point)], ahead.shape)
        terms = [
            _indexing.pick(w, point) * _indexing.pick(ahead.ravel(), place + a)
            for a, w in enumerate(last.weights)
        ]
        return sum(terms[1:], terms[0])

    def locate(programme: Array, point: Option) -> tuple[Array, Option]:
        branch, index = _indexing.divide(programme, coarse.size)
        return _indexing.pick(states, index), [*_indexing.unravel(branch, lattice.branches), *point]

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, value, old, _ = carry
        ahead = ahead_of(value)

        def objective(programme: Array, point: Option) -> Array:
            reward, discount = payoff(*locate(programme, point))
            return reward + continuation.discounted(
                discount, later(ahead, *locate(programme, point))
            )

        def search(programmes: Array) -> _grid_search.Best:
            scan = jax.vmap(
                lambda i, j: objective(i, _indexing.unravel(j, lattice.points)), (0, None)
            )
            best = _grid_search.best_of(jax.vmap(scan, (None, 0))(programmes, few), few[:, None], 0)
            return _local_search.zoom(
                lattice, objective, programmes, best, _indexing.pick(old, programmes), gaps
            )

        tile = _tiles.tile_size(lattice.cost) * 4 // len(few)
        found = share.join_tiles(search, len(old), tile)
        top, branch = _grid_search.best_of(
            found.value.reshape(branches, -1), _indexing.arange(branches)[:, None], 0
        )
        taken = branch * coarse.size + _indexing.arange(coarse.size)
        chosen = locate(
            taken, _indexing.unravel(_indexing.pick(found.option, taken), lattice.points)
        )
        discount = jax.vmap(payoff)(*chosen)[1] if continuation.discount is None else top

        def onward(ahead: Array) -> Array:
            return continuation.discounted(discount, later(ahead, *chosen)).reshape(value.shape)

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
        rough = jnp.abs(new - value).max() > typical(new) / max(lattice.points) ** 2
        moving = rough & (_local_search.distance(lattice, found.option, old).max() > 1)
        return count + 1, new, found.option, (moving | (count == 0)) & jnp.isfinite(new.sum())

    nothing = jnp.zeros((roles.rows, coarse.size // roles.rows), dtype)
    first = jnp.int32(0), nothing, jnp.zeros(branches * coarse.size, jnp.int32), jnp.array(True)
    _, value, points, _ = lax.while_loop(lambda c: c[-1] & (c[0] < _MOST_SWEEPS), sweep, first)

    def at_points(x: Array) -> Array:
        return refine(x.astype(dtype).reshape(-1, *coarse.shape[1:]), own, share)

    digits = [
        jnp.clip(jnp.round(at_points(digit)), 0, n - 1).astype(jnp.int32)
        for digit, n in zip(_indexing.unravel(points, lattice.points), lattice.points, strict=True)
    ]
    value = at_points(jnp.where(jnp.isfinite(value.sum()), value, 0.0))
    return value.reshape(roles.rows, -1), _indexing.ravel(digits, lattice.points).ravel()


def _numbers(nodes: Sequence[np.ndarray], shape: Sequence[int]) -> Array:
    """The row-major number in `shape` of every combination of `nodes`."""
    digits = np.meshgrid(*nodes, indexing="ij")
    return jnp.asarray(np.ravel_multi_index([x.ravel() for x in digits], shape), jnp.int32)
