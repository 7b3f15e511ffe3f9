"""A start for a large finite problem, from a few states along each line.

Those states keep every option, and the value between them is a cubic. Where the value is smooth
this puts the policy within a point or two of the answer, however fine the grid. Nothing rests on
it: a bad start only costs more sweeps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _lagrange, _search

from .finite import Finite
from .recursion import divide, howard, pick

_MOST_SWEEPS, _MOST_STEPS = 30, 400


def coarse_start(problem: Finite, dtype: jnp.dtype) -> tuple[Array, Array]:
    """A value (rows, own) and a policy (states,). The outlook must hold the discount."""
    run, rows = problem.run, problem.shape[0]
    lines, runs = problem.states // run, problem.options // run
    stride = max(round(run / max(48, 3 * run ** (1 / 3))), 1)
    positions = np.append(np.arange(0, run - 1 - stride // 2, stride), run - 1).astype(np.int32)
    m, nodes = len(positions), jnp.asarray(positions, dtype)
    anchor = problem.outlook.anchor // run * m + m // 2
    outlook = problem.outlook._replace(anchor=anchor)
    states = (jnp.arange(lines, dtype=jnp.int32)[:, None] * run + positions).ravel()
    firsts = jnp.arange(runs, dtype=jnp.int32) * run

    def stencil(at: Array) -> tuple[Array, list[Array]]:
        """Where a point of the fine grid, numbered as the states are, reads the coarse one."""
        line, point = divide(at, run)
        start, weights = _lagrange.stencil(nodes, divide(point, stride)[0], point.astype(dtype))
        return line * m + start, weights

    def read(table: Array, start: Array, weights: list[Array]) -> Array:
        terms = [w * pick(table.ravel(), start + a) for a, w in enumerate(weights)]
        return sum(terms[1:], terms[0])

    def sweep(carry: tuple) -> tuple:
        count, value, points, _, _ = carry
        ahead = outlook.ahead(value)

        def search(state: Array, first: Array, point: Array) -> _search.Best:
            def objective(j: Array) -> Array:
                later = read(ahead, *stencil(problem.successor(state, first + j)))
                return problem.payoff(state, first + j)[0] + later

            return _search.zoom_search(objective, point, run)

        def at_state(i: Array) -> _search.Best:
            return jax.vmap(search, (None, 0, 0))(pick(states, i), firsts, points[i])

        tile = _search.tile_size(problem.cost) // (2 * runs)
        found = _search.in_tiles(at_state, len(states), tile, problem.mesh)
        winner = found.value.argmax(axis=1).astype(jnp.int32)
        option = winner * run + jnp.take_along_axis(found.index, winner[:, None], 1)[:, 0]
        place = stencil(problem.successor(states, option))
        reward = (found.value.max(axis=1) - read(ahead, *place)).reshape(rows, -1)
        value, _ = howard(
            lambda v: reward + read(outlook.ahead(v), *place).reshape(rows, -1),
            value,
            reward,
            tolerance=16 * jnp.finfo(dtype).eps,
            gain=1e-3,
            most=_MOST_STEPS,
        )
        moving = (jnp.abs(found.index - points).max() > 1) & jnp.isfinite(value.sum())
        return count + 1, value, found.index, winner, moving | (count == 0)

    stay = jnp.broadcast_to(divide(states, run)[1][:, None], (lines * m, runs))
    first = jnp.int32(0), jnp.zeros((rows, lines * m // rows), dtype), stay, stay[:, 0], True
    _, value, points, winner, _ = lax.while_loop(
        lambda c: c[-1] & (c[0] < _MOST_SWEEPS), sweep, first
    )

    fine = jnp.arange(run, dtype=jnp.int32)
    start, weights = lax.optimization_barrier(stencil(fine))

    def spread(at: Callable[[Array], Array]) -> Array:
        """(lines, run), from a function that reads (lines, run) at given coarse positions."""
        terms = [w * at(start + a) for a, w in enumerate(weights)]
        return sum(terms[1:], terms[0])

    winner = winner.reshape(lines, m)[:, jnp.minimum((fine + stride // 2) // stride, m - 1)]
    points, line = points.reshape(lines, m, runs), jnp.arange(lines)[:, None]
    point = spread(lambda at: points[line, at, winner] if runs > 1 else points[:, at, 0])
    index = jnp.clip(jnp.round(point), 0, run - 1).astype(jnp.int32) + winner * run
    value = jnp.where(jnp.isfinite(value.sum()), value, 0.0)
    return spread(lambda at: value.reshape(lines, m)[:, at]).reshape(problem.shape), index.ravel()
