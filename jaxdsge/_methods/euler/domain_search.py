"""The search for a box that can be solved and that holds the ergodic set."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _iteration, _trees

from ..._compile import stage
from ..._pytree import replace
from ..._solution.rule import State
from ..accuracy import fixed_simulation
from .conditions import Conditions
from .iteration import Attempt, Continuation, continue_outward, not_attempted
from .spaces import Box

_PATHS, _PERIODS = 24, 400  # of the simulation: it reaches about 3.5 standard deviations
_LAST_RULE = 3  # `Start` has three crude rules
_CRUDE_STEP = 2  # a crude rule is far off, so it first follows almost the plain iteration
_SHRINK, _MOST_SHRINKS = 0.7, 3  # a default box then still spans two standard deviations each way
_MOST_BOXES = 16  # a stock that outgrows so many has no ergodic set
# The shortest increment of a continuation. A box that can barely be solved is solved badly, so the
# search gives up early unless it has nothing better to try.
_COARSE_INCREMENT, _FINE_INCREMENT = 0.1, 0.005
# Once failed attempts have taken this many iterations, or a tenth of the budget if that is more,
# only a direct solve of each smaller box is left to try. A solve that succeeds takes 5 to 40.
_PATIENCE = 100
_WIDEST_IN_LOGS = 25  # high / low. Beyond it a grid even in logs crowds towards zero

# Of the distance from a simulation's mean to its extreme: the room that a box must leave beyond,
# and that which a wider box gets, so that one widening is usually enough.
_LEAST_ROOM, _NEW_ROOM = 0.15, 0.6
# Of a box's width: a gap too small to matter, and the least by which an end moves.
_NEGLIGIBLE, _LEAST_WIDENING = 0.005, 0.1
_PILED = 0.02  # so many periods at an extreme mark a constraint, which needs no room beyond it


class Start(NamedTuple):
    """Where the search begins: a `centre` (n_x,), and `rule(state, i)` for i = `first`, ..., 3.

    Rule 0 is good enough for a first `pseudo_time_step` of this length. The others are crude, and
    are tried in turn when the user has fixed the bounds of every stock.
    """

    centre: Array
    rule: Callable[[State, Array], Array]
    first: Array
    pseudo_time_step: Array


class ResumeState(NamedTuple):
    """Where a search stands: all that it needs to carry on after an interruption."""

    box: Box  # to try next
    continuation: Continuation  # to follow, if `warm`
    warm: Array
    rule: Array  # which of `Start`'s to start from otherwise
    boxes: Array
    shrinks: Array

    @classmethod
    def at(cls, box: Box, continuation: Continuation, warm: Array, rule: Array) -> "ResumeState":
        """Before any box is tried."""
        return cls(box, continuation, warm, rule, boxes=jnp.int32(0), shrinks=jnp.int32(0))


class DomainSolution(NamedTuple):
    """The last box solved, and the share of simulated periods outside its default bounds.

    After an interruption the box is the one in hand. `visited` are the rule's `simulated_states`,
    if the search needed them.
    """

    box: Box
    attempt: Attempt
    outside: Array
    visited: State | None


class _Search(NamedTuple):
    state: ResumeState
    best: DomainSolution
    ended: Array


def search_domain(
    conditions: Conditions,
    free: np.ndarray,
    start: Start,
    tolerance: Array,
    budget: Array,
    earlier: ResumeState | None,
) -> tuple[DomainSolution, ResumeState]:
    """Solve on `conditions.box`, whose `free` (d,) axes may move.

    They shrink if there is no solution to be found, and widen if a simulation nears an end. The
    search resumes from `earlier` if that is `warm`, as it is after an interruption.
    """
    flat, centre, no = conditions.flat, start.centre, jnp.array(False)
    middle = conditions.point(centre[flat.states], centre[flat.n_y :])
    stocks = np.zeros_like(free)
    stocks[: flat.lags.size] = flat.states < flat.n_y
    movable = free & stocks
    patience = jnp.maximum(_PATIENCE, budget // 10)
    loggable = movable & conditions.space.suits_logs(flat.lags.size)

    def with_logs(box: Box) -> Box:
        """Positive stocks are best described in logs, unless zero is near."""
        far_from_zero = (box.low > 0) & (box.high < _WIDEST_IN_LOGS * box.low)
        return box._replace(in_logs=loggable & far_from_zero)

    def after_failure(s: ResumeState, infeasible: Array) -> ResumeState:
        """The next crude rule if there is one to try, else a smaller box."""
        retry = (s.rule < _LAST_RULE) & (s.continuation.wasted < patience) & (not movable.any())
        smaller = s.box.shrunk(middle, _SHRINK)
        if movable.any() and flat.complements:
            # A box that no first-order rule gave shrinks only on the sides that are infeasible.
            nodes = replace(conditions, box=s.box).nodes()
            above = jax.vmap(conditions.point)(nodes.lag, nodes.z) > middle
            failed, uninformed = infeasible[:, None], movable & (s.rule > 0) & infeasible.any()
            smaller = smaller._replace(
                low=jnp.where(uninformed & ~(failed & ~above).any(0), s.box.low, smaller.low),
                high=jnp.where(uninformed & ~(failed & above).any(0), s.box.high, smaller.high),
            )
        box = with_logs(_trees.choose(free & ~retry, smaller, s.box))
        rule = jnp.where(retry, s.rule + 1, start.first)
        return s._replace(box=box, warm=no, rule=rule, shrinks=s.shrinks + ~retry)

    def try_box(search: _Search, _: Array) -> _Search:
        s, best, _ = search
        here, used = replace(conditions, box=s.box), best.attempt.iterations
        step = jnp.where(s.rule == 0, start.pseudo_time_step, _CRUDE_STEP)
        shortest = jnp.where(movable.any() | (s.rule > 0), _COARSE_INCREMENT, _FINE_INCREMENT)
        guess = jax.vmap(start.rule, (0, None))(here.nodes(), s.rule)
        path = _trees.choose(s.warm, s.continuation, Continuation.towards(guess, centre, step))
        path = path._replace(wasted=s.continuation.wasted)
        limits = budget - used, shortest, patience
        found, path = continue_outward(here, centre, path, step, tolerance, *limits)
        found = found._replace(iterations=used + found.iterations)

        new, outside = after_failure(s._replace(continuation=path), ~found.solved.ok), best.outside
        done = found.ok | best.attempt.ok | (new.shrinks > _MOST_SHRINKS * free.any())
        visited = None
        if movable.any():
            fitted = here.fit(found.solved.y)
            visited = simulated_states(here, fitted, centre)
            wider, outside = _widen(s.box, visited.lag, movable)
            if flat.complements:
                chosen = jnp.hstack([found.solved.y, here.nodes().z])[:, flat.states]
                low, high = map(jnp.where, _constrained_ends(s.box, chosen), s.box, wider)
                wider = wider._replace(low=low, high=high)
            grows = found.ok & ((wider.low < s.box.low) | (wider.high > s.box.high)).any()

            def widened() -> ResumeState:
                box = with_logs(wider)
                y = jax.vmap(here.evaluate, (None, 0))(fitted, replace(here, box=box).nodes())
                onward = Continuation.towards(y, centre, step)
                return s._replace(box=box, continuation=onward, warm=grows)

            new = lax.cond(grows, partial(stage, widened), lambda: new)
            done &= ~grows
        new, paused = new._replace(boxes=s.boxes + 1), found.interrupted
        done = (done | (new.boxes >= _MOST_BOXES)) & ~paused
        new = _trees.choose(paused, s._replace(continuation=path, warm=paused), new)

        reached = s.box.shrunk(middle, jnp.where(paused, path.share + path.increment, 1))
        latest = jnp.where(paused, path.trial, found.solved.y)
        found = found._replace(solved=found.solved._replace(y=latest))
        keeps = found.ok | paused | (used == 0)
        best = _trees.choose(keeps, DomainSolution(reached, found, outside, visited), best)
        best = best._replace(attempt=best.attempt._replace(iterations=found.iterations))
        return _Search(new._replace(warm=new.warm & ~done), best, done | paused)

    box = with_logs(conditions.box)
    y = jnp.zeros((conditions.space.size * conditions.regimes, flat.n_y), centre.dtype)
    unused = Continuation.towards(y, centre, start.pseudo_time_step)
    first = ResumeState.at(box, unused, no, start.first)
    if earlier is not None and _shapes(earlier) == _shapes(first):
        resumed = earlier._replace(box=_trees.choose(free, earlier.box, box))
        first = _trees.choose(earlier.warm, resumed, first)
    blank = None
    if movable.any():
        one = _first_state(conditions, centre)
        blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (_PATHS * _PERIODS, *x.shape)), one)
    nothing = DomainSolution(box, not_attempted(y), jnp.zeros((), centre.dtype), blank)
    last, _ = _iteration.iterate(
        try_box, _Search(first, nothing, no), lambda search: ~search.ended, _MOST_BOXES
    )
    return last.best, last.state


def _shapes(tree: ResumeState) -> list[tuple]:
    return [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]


@jax.jit
def simulated_states(conditions: Conditions, rule: Array, centre: Array) -> State:
    """The states of a fixed simulation along one axis, with lags within a width of the box."""
    return stage(_simulate, conditions, rule, centre)


def _simulate(conditions: Conditions, rule: Array, centre: Array) -> State:
    flat, shocks, box = conditions.flat, conditions.setting.shocks, conditions.box
    exogenous, n_lag = flat.exogenous, flat.lags.size
    low, high = (2 * box.low - box.high)[:n_lag], (2 * box.high - box.low)[:n_lag]

    def next_lag(state: State) -> Array:
        now = jnp.concatenate([conditions.evaluate(rule, state), state.z])
        return jnp.clip(now[flat.states], low, high)

    first = _first_state(conditions, centre)
    paths = fixed_simulation(exogenous, shocks, next_lag, first, (_PATHS, _PERIODS))
    return jax.tree.map(lambda x: x.reshape(_PATHS * _PERIODS, *x.shape[2:]), paths)


def _first_state(conditions: Conditions, centre: Array) -> State:
    flat, shocks, z = conditions.flat, conditions.setting.shocks, centre[conditions.flat.n_y :]
    return State(centre[flat.states], z, flat.exogenous.nearest_regime(z, shocks))


def _constrained_ends(box: Box, lags: Array) -> tuple[Array, Array]:
    """The lower and upper ends (d,) that hold a constraint, at which several nodes' `lags` stop.

    The states beyond it are never reached, and may be infeasible.
    """
    n_lag = lags.shape[1]
    hair = jnp.finfo(lags.dtype).eps ** 0.5 * (box.high - box.low)[:n_lag]

    def holds(x: Array, end: Array) -> Array:
        least = x.min(axis=0)
        stops = (least >= end[:n_lag] - hair) & ((x <= least + hair).sum(axis=0) > 1)
        return jnp.pad(stops, (0, len(end) - n_lag))

    return holds(lags, box.low), holds(-lags, -box.high)


def _widen(box: Box, lags: Array, movable: np.ndarray) -> tuple[Box, Array]:
    """A box with room to spare around the simulated `lags`, and the share outside the old one."""
    visited = jnp.pad(lags, ((0, 0), (0, len(movable) - lags.shape[1])))
    mean, least, most = visited.mean(axis=0), visited.min(axis=0), visited.max(axis=0)
    slack = _NEGLIGIBLE * (box.high - box.low)

    def end(extreme: Array, bound: Array, sign: int) -> Array:
        piled = (jnp.abs(visited - extreme) < _NEGLIGIBLE * (most - least)).mean(axis=0) > _PILED
        wanted = extreme + jnp.where(piled, 0.0, _LEAST_ROOM) * (extreme - mean)
        cramped = movable & (sign * (wanted - bound) > slack)
        further = extreme + _NEW_ROOM * (extreme - mean)
        further += sign * _LEAST_WIDENING * (box.high - box.low)
        if sign < 0:  # a stock that stayed positive keeps a positive bound
            further = jnp.where(least > 0, jnp.maximum(further, least / 2), further)
        return jnp.where(cramped & (sign * (further - bound) > slack), further, bound)

    beyond = movable & ((visited < box.low - slack) | (visited > box.high + slack))
    wider = box._replace(low=end(least, box.low, -1), high=end(most, box.high, 1))
    return wider, beyond.any(axis=1).mean(dtype=lags.dtype)
