"""Recursive competitive equilibrium: the agent's value v(k, K), and a market that agrees with it.

Given tomorrow's value, today's market at each aggregate state solves a representative agent's
first-order conditions, with K = k, together with `equations`. Given that market, one sweep
updates the value of an agent whose k may differ from K. Hansen and Prescott (1995), "Recursive
methods for computing equilibria of business cycle models".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxdsge.kernels import _mixing, _newton, _search, _trees

from ..._declare.functions import fischer_burmeister
from .interpolated import Iterate, first_iterate, ramp, sweep
from .plan import Plan, entries, has_feedback
from .recursion import Start, typical, when
from .stage import Stage, read

# The market starts to move once the value of the first guess is this accurate.
_WARM = 1e-4
# Once it moves by less than this, each sweep takes so many of Howard's steps.
_NEAR, _STEPS = 1e-4, 100
_MEMORY = 20  # of Anderson's method


class Clearing(NamedTuple):
    """`market` is (rows, n_y). `cleared` (rows,) says where the last update found a root."""

    market: Array
    cleared: Array
    change: Array


def unknowns(plan: Plan) -> np.ndarray:
    """The entries of y that the market determines."""
    flat = plan.flat
    names = [n for n in flat.endogenous.names if n != "value"] if has_feedback(flat) else flat.given
    return flat.variables.indices(names)


def market_conditions(stage: Stage, value: Array | None) -> Callable[[Array, Array], Array]:
    """The residuals at (row, its unknowns), when `stage`'s market and `value` hold tomorrow.

    `value` is None if the market does not depend on the agent.
    """
    plan, flat, space = stage.plan, stage.flat, stage.space
    assert space.market is not None
    market, count, which = space.market, math.prod(plan.outside_sizes), unknowns(plan).tolist()
    coefficients = None if value is None else stage.fit(stage.over_shocks(value))

    def conditions(row: Array, u: Array) -> Array:
        situation = stage.row_situation(row)
        now = situation.now | dict(zip(which, u, strict=True))
        rows, weights = map(jnp.stack, zip(*stage.blend(row, now), strict=True))
        residuals = []

        if coefficients is not None:
            own = {entry: situation.outside[entry] for entry in plan.own}
            situation = situation._replace(own=own, now=now)
            prices = jnp.array([now[e] for e in entries(flat, flat.constraints.names)], u.dtype)

            def lagrangian(free: Array) -> tuple:
                result = stage.result(situation, dict(zip(plan.free, free, strict=True)))
                stencils = stage.stencils(result.now)
                later = (
                    weights * jax.vmap(read, (None, 0, None))(coefficients, rows, stencils)
                ).sum()
                return result.reward + result.discount * later + prices @ result.slack, result

            free = jnp.stack([now[entry] for entry in plan.free])
            (worth, result), slope = jax.value_and_grad(lagrangian, has_aux=True)(free)
            defined = [now[e] - result.now[e] for e in entries(flat, flat.outputs)]
            residuals += [slope + 0 * worth, jnp.array(defined, u.dtype)]
            residuals.append(fischer_burmeister(prices, result.slack))

        if flat.market is not None:

            def expect(f: Callable[[Array], Array]) -> Array:
                by_node = market.reshape(len(space.z), count, -1)
                y = (weights[:, None] * by_node[:, rows % count]).sum(axis=1)
                return space.transition[row // count] @ jax.vmap(f)(jnp.hstack([y, space.z]))

            lag = jnp.array([situation.outside.get(e, 0) for e in flat.market.states], u.dtype)
            x = jnp.stack([now[entry] for entry in range(flat.variables.size)])
            residuals.append(
                flat.market.residuals(lag, x, expect, space.setting, combine=fischer_burmeister)
            )
        return jnp.concatenate(residuals).astype(u.dtype)

    return conditions


def with_market(stage: Stage, market: Array) -> Stage:
    return Stage(stage.plan, stage.space._replace(market=market))


def _clear(stage: Stage, value: Array | None, market: Array) -> Clearing:
    """Today's market, from tomorrow's."""
    conditions, which = market_conditions(with_market(stage, market), value), unknowns(stage.plan)
    size = _sizes(market[:, which])

    def in_row(row: Array) -> tuple[Array, Array]:
        start = market[row, which] / size
        f = jax.jit(lambda u: conditions(row, u * size))
        weights = 1 / jnp.abs(jax.jacfwd(f)(start)).sum(axis=1)
        # The weights put each residual in the units of the unknowns.
        root = _newton.newton(lambda u: weights * f(u), start, tolerance=stage.eps**0.85)
        found = root.error <= stage.eps**0.5
        return jnp.where(found, root.x, start) * size, found

    solved, cleared = _search.in_tiles(in_row, len(market), _search.tile_size(256), stage.plan.mesh)
    change = jnp.max(jnp.abs(solved - market[:, which]) / size)
    return Clearing(market.at[:, which].set(solved), cleared, change)


def _unsolved(stage: Stage) -> Clearing:
    assert stage.space.market is not None
    market = stage.space.market
    return Clearing(market, jnp.ones(len(market), bool), jnp.ones((), stage.dtype))


def solve_prices(stage: Stage, *, tolerance: ArrayLike, max_iterations: ArrayLike) -> Clearing:
    """The market where the agent's choices do not move it, from the first guess in `stage`."""

    def unfinished(carry: tuple[Array, Clearing]) -> Array:
        return (carry[1].change > tolerance) & (carry[0] < 20 * max_iterations)

    def update(carry: tuple[Array, Clearing]) -> tuple[Array, Clearing]:
        return carry[0] + 1, _clear(stage, None, carry[1].market)

    return lax.while_loop(unfinished, update, (jnp.int32(0), _unsolved(stage)))[1]


class _Search(NamedTuple):
    """The last sweep and its market, and whether the market is `moving` yet, and `near` its end."""

    last: Iterate
    clearing: Clearing
    moving: Array
    near: Array
    mixer: _mixing.Mixer


def solve_equilibrium(
    stage: Stage, start: Start, *, tolerance: ArrayLike, max_iterations: ArrayLike
) -> tuple[Iterate, Clearing]:
    """The value and the market together, from `start` and the first guess in `stage`.

    A start that knows nothing of the value first solves the agent's problem in that market.
    Once the market moves, Anderson's method accelerates the sweeps. Howard's steps repeat the
    market's errors, so they wait until those are small.
    """
    informed = start.choices is not None and jnp.isfinite(start.choices).all()
    first, unsolved = first_iterate(stage, start), _unsolved(stage)
    point, unflatten = ravel_pytree((first.value, unsolved.market))

    def advance(s: _Search) -> _Search:
        value, market = unflatten(s.mixer.trial)
        clearing = when(s.moving, lambda _: _clear(stage, value, market), s.clearing)
        near = s.near | (clearing.change < _NEAR)
        steps = jnp.where(s.moving, near * _STEPS, ramp(stage, s.last.iterations))
        here, scan = with_market(stage, clearing.market), ~s.moving | (s.last.iterations == 0)
        last = sweep(here, s.last._replace(value=value), scan, steps, tolerance * ~s.moving)
        image = ravel_pytree((last.value, clearing.market))[0]

        worse = jnp.isnan(last.error) | (clearing.cleared.sum() < s.clearing.cleared.sum())
        mixer = _trees.choose(near == s.near, s.mixer, _mixing.start(s.mixer.trial, _MEMORY))
        overshot = worse & (mixer.streak > 1)
        gap = jnp.where(overshot, jnp.nan, image - mixer.trial)
        mixer = _mixing.advance(mixer, gap, _weights(stage, last.value, clearing.market))
        mixer = _trees.choose(s.moving, mixer, _mixing.start(image, _MEMORY))
        kept = s.last._replace(iterations=last.iterations), s.clearing
        last, clearing = _trees.choose(overshot, kept, (last, clearing))
        moving = s.moving | (last.error < _WARM) | (last.iterations >= 30)
        return _Search(last, clearing, moving, near, mixer)

    def unfinished(s: _Search) -> Array:
        error = jnp.maximum(s.last.error, s.clearing.change)
        return (error > tolerance) & (s.last.iterations < max_iterations)

    mixer = _mixing.start(point, _MEMORY)
    search = _Search(first, unsolved, start.resumed | informed, jnp.array(False), mixer)
    return lax.while_loop(unfinished, advance, search)[:2]


def _weights(stage: Stage, value: Array, market: Array) -> Array:
    """Of each entry of (value, market) in the gap. The market counts only if it looks ahead."""
    looks_ahead = stage.flat.market is not None and bool(len(stage.flat.market.forward))
    on_market = jnp.broadcast_to(looks_ahead / _sizes(market), market.shape)
    return ravel_pytree((jnp.full_like(value, 1 / typical(value)), on_market))[0]


def _sizes(market: Array) -> Array:
    size = jnp.abs(market).mean(axis=0)
    return jnp.where(size > 1e-8, size, 1.0)


def first_market(stage: Stage, on_lag: Array, on_z: Array) -> Array:
    """A guess (rows, n_y): the first-order rule, in logs for what is positive at rest."""
    flat, steady = stage.flat, stage.space.setting.steady
    positive = steady > 1e-8
    level = jnp.where(positive, steady, 1.0)
    slopes = jnp.hstack([on_lag, on_z]).astype(stage.dtype)
    axes = np.append(flat.states, np.arange(flat.n_y, flat.variables.size))

    def in_row(row: Array) -> Array:
        situation = stage.row_situation(row)
        lags = [situation.outside.get(e, steady[e]) for e in flat.states.tolist()]
        x = jnp.array([*lags, *(situation.now[e] for e in axes[len(lags) :].tolist())], stage.dtype)
        logs = level[axes] * jnp.log(x / level[axes])
        change = slopes @ jnp.where(positive[axes] & (x > 0), logs, x - steady[axes])
        rest = steady[: flat.n_y]
        in_logs = positive[: flat.n_y] & (jnp.abs(change) < 4 * rest)
        return jnp.where(in_logs, rest * jnp.exp(change / level[: flat.n_y]), rest + change)

    return jax.vmap(in_row)(jnp.arange(stage.plan.table[0], dtype=jnp.int32))
