"""The search for a box that can be solved and that holds the ergodic set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _markov

from ..._pytree import replace
from ..._solution.rule import State
from .conditions import Conditions, choose
from .iteration import Attempt, continue_outward, unsolved
from .spaces import Box

_PATHS, _PERIODS = 24, 400
_LAST_RULE, _MOST_RETREATS, _MOST_BOXES = 3, 3, 16
_RETREAT = 0.7


class Start(NamedTuple):
    """Where the search begins: a `centre` (n_x,), and `rule(state, i)` for i = `first`, ..., 3.

    Rule 0 is good enough to trust for `horizon` periods. The others are crude, and are tried in
    turn when the user has fixed the bounds of every stock.
    """

    centre: Array
    rule: Callable[[State, Array], Array]
    first: Array
    horizon: Array


class Covered(NamedTuple):
    """The last box solved, and the share of simulated periods outside its default bounds."""

    box: Box
    attempt: Attempt
    outside: Array


class _Search(NamedTuple):
    box: Box  # to try next
    y: Array  # to start from, if `warm`
    warm: Array
    rule: Array  # which of `Start`'s to start from otherwise
    best: Covered  # the last success, or the first failure
    boxes: Array
    retreats: Array
    done: Array


def solve_and_cover(
    conditions: Conditions, free: np.ndarray, start: Start, tolerance: Array, budget: Array
) -> Covered:
    """Solve on `conditions.box`, whose `free` (d,) axes may move.

    They shrink if there is no solution to be found, and widen if a simulation nears an end.
    """
    flat, centre = conditions.flat, start.centre
    middle = conditions.point(centre[flat.states], centre[flat.n_y :])
    stocks = np.zeros_like(free)
    stocks[: flat.lags.size] = flat.states < flat.n_y
    movable = free & stocks

    def in_logs(box: Box) -> Box:
        """Positive stocks are best described in logs, unless zero is near."""
        return box._replace(curved=movable & (box.low > 0) & (box.high < 25 * box.low))

    def nodes(box: Box) -> State:
        return replace(conditions, box=box).nodes()

    def advance(s: _Search) -> _Search:
        here, used = replace(conditions, box=s.box), s.best.attempt.iterations
        horizon = jnp.where(s.rule == 0, start.horizon, 2)
        # A box that can barely be solved is solved badly, so one that may shrink does so early.
        finest = jnp.where(movable.any() | (s.rule > 0), 0.1, 0.005)
        y = jnp.where(s.warm, s.y, jax.vmap(start.rule, (0, None))(here.nodes(), s.rule))
        found = continue_outward(here, centre, y, horizon, tolerance, budget - used, finest)
        found = found._replace(iterations=used + found.iterations)
        # After a failure: the next crude rule if there is one to try, else a smaller box.
        retry = (s.rule < _LAST_RULE) & (not movable.any())
        box = in_logs(choose(free & ~retry, s.box.shrunk(middle, _RETREAT), s.box))
        retreats = s.retreats + ~retry
        rule = jnp.where(retry, s.rule + 1, start.first)
        done = found.ok | s.best.attempt.ok | (retreats > _MOST_RETREATS * free.any())
        y, outside, grows = s.y, s.best.outside, jnp.array(False)
        if movable.any():
            fitted = here.fit(found.solved.y)
            wider, outside = _widen(s.box, _visit(here, fitted, centre), movable)
            grows = found.ok & ((wider.low < s.box.low) | (wider.high > s.box.high)).any()
            box, done = choose(grows, in_logs(wider), box), done & ~grows
            y = jax.vmap(here.evaluate, (None, 0))(fitted, nodes(box))
        best = choose(found.ok | (s.boxes == 0), Covered(s.box, found, outside), s.best)
        best = best._replace(attempt=best.attempt._replace(iterations=found.iterations))
        done |= (found.iterations >= budget) | (s.boxes + 1 >= _MOST_BOXES)
        return _Search(box, y, grows, rule, best, s.boxes + 1, retreats, done)

    box = in_logs(conditions.box)
    y = jnp.zeros((conditions.space.size * conditions.regimes, flat.n_y), centre.dtype)
    zero, count, no = jnp.zeros((), centre.dtype), jnp.int32(0), jnp.array(False)
    nothing = Covered(box, Attempt(unsolved(y), zero, count, no), zero)
    first = _Search(box, y, no, start.first, nothing, count, count, no)
    return lax.while_loop(lambda s: ~s.done, advance, first).best


def _visit(conditions: Conditions, rule: Array, centre: Array) -> Array:
    """The lags (draws, n_lag) of a fixed simulation, held within a width of the box."""
    flat, shocks, box = conditions.flat, conditions.setting.shocks, conditions.box
    exogenous, n_lag = flat.exogenous, flat.lags.size
    low, high = (2 * box.low - box.high)[:n_lag], (2 * box.high - box.low)[:n_lag]

    def step(state: State, draw: tuple[Array, Array]) -> tuple[State, Array]:
        innovations, uniforms = draw
        now = jnp.concatenate([conditions.evaluate(rule, state), state.z])
        regime = state.regime
        for i, chain in enumerate(shocks.chains):
            regime = regime.at[i].set(_markov.draw(chain.transition[regime[i]], uniforms[i]))
        z = exogenous.in_regime(shocks.advance(state.z, innovations), regime, shocks)
        lag = jnp.clip(now[flat.states], low, high)
        return State(lag, z, regime), lag

    def path(draws: tuple[Array, Array]) -> Array:
        z = centre[flat.n_y :]
        first = State(centre[flat.states], z, exogenous.nearest_regime(z, shocks))
        return lax.scan(step, first, draws)[1]

    generator = np.random.default_rng(0)
    draws = (
        generator.normal(size=(_PATHS, _PERIODS, len(shocks.mean))).astype(centre.dtype),
        generator.uniform(size=(_PATHS, _PERIODS, len(shocks.chains))).astype(centre.dtype),
    )
    return jax.vmap(path)(draws).reshape(-1, n_lag)


def _widen(box: Box, lags: Array, movable: np.ndarray) -> tuple[Box, Array]:
    """A box with room to spare around the simulated `lags`, and the share outside the old one."""
    visited = jnp.pad(lags, ((0, 0), (0, len(movable) - lags.shape[1])))
    mean, least, most = visited.mean(axis=0), visited.min(axis=0), visited.max(axis=0)
    slack = 0.005 * (box.high - box.low)

    def end(extreme: Array, bound: Array, sign: int) -> Array:
        # Mass piled at an extreme marks a constraint, which needs no room beyond it.
        piled = (jnp.abs(visited - extreme) < 0.005 * (most - least)).mean(axis=0) > 0.02
        wanted = extreme + jnp.where(piled, 0.0, 0.15) * (extreme - mean)
        cramped = movable & (sign * (wanted - bound) > slack)
        further = extreme + 0.6 * (extreme - mean) + 20 * sign * slack
        if sign < 0:  # a stock that stayed positive keeps a positive bound
            further = jnp.where(least > 0, jnp.maximum(further, least / 2), further)
        return jnp.where(cramped & (sign * (further - bound) > slack), further, bound)

    beyond = movable & ((visited < box.low - slack) | (visited > box.high + slack))
    wider = box._replace(low=end(least, box.low, -1), high=end(most, box.high, 1))
    return wider, beyond.any(axis=1).mean(dtype=lags.dtype)
