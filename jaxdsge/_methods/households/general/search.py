"""The best continuous choices on every branch at every state.

Newton's method climbs from the last choices. Each programme then tries its neighbours' choices, and
its own share of the grid's points, and climbs again from any that is better. Neighbours share out
the points, so a higher peak is soon found by one, and spreads to all that prefer it.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _active_set, _indexing, _iteration, _maximize, _tiles, _trees

from .objective import Case, Objective, Prospect

_SWEPT = 16  # values of each choice that one programme tries
_STRIDES = 1, 3, 9, 27, 81  # to the neighbours whose choices it tries
_PASSES = 3, 8, 150  # evaluations, after each of which the unfinished programmes are regrouped
_MOST_ROUNDS = 24
_GAIN = 1e-11  # relative to the value: anything less is rounding
_ASTRAY = -1e100  # the score of a point in the reward's domain that breaks a constraint
_LIFT = 0.1  # of a cell
_COST = 8 * _tiles.NEWTON_COST


class Found(NamedTuple):
    """By programme, numbered as (branch, e, point): a `_maximize.Maximum`, and two flags.

    Attributes:
        lifted: (e · point,), the states with no feasible choice. Exactly at a natural borrowing
            limit that is no mistake, so they are solved a little further up every grid.
        rivals: whether a local maximum was given up for a higher one.
    """

    h: Array
    value: Array
    multipliers: Array
    ok: Array
    lifted: Array
    rivals: Array


class _Round(NamedTuple):
    """The `pending` programmes are to climb from `start`. If `fresh`, none has explored yet."""

    found: Found
    start: Array
    pending: Array
    fresh: Array


def choice_scale(objective: Objective) -> Array:
    """A size (n_h,) for each continuous choice."""
    guess = objective.flat.within_guess
    return jnp.asarray(np.where(guess == 0, 1.0, np.abs(guess)))


def case_of(objective: Objective, states: Array, lifted: Array, programme: Array) -> Case:
    """The household that solves a `programme`. `states` (n, ...) lists the points of the grid."""
    branch, state = _indexing.divide(programme, objective.flat.n_e * len(states))
    return case_at(objective, states, lifted, branch, state)


def case_at(
    objective: Objective, states: Array, lifted: Array, branch: Array, state: Array
) -> Case:
    """The same, given the programme's `branch` and its `state` among all (e, point)."""
    flat, grids, n = objective.flat, objective.grids, len(states)
    e, point = _indexing.divide(state, n)
    lag, digits = _indexing.pick(states, point), _digits(grids, point)
    cells = (
        _indexing.pick(jnp.diff(x, append=x[-1]), i) for x, i in zip(grids, digits, strict=True)
    )
    lift = _LIFT * jnp.array([*[0.0] * len(flat.lasting), *cells], float)
    lag = jnp.where(_indexing.pick(lifted, state), lag + lift, lag)
    return objective.case(lag, e, _indexing.divide(point, n // flat.n_own)[0], branch)


def _digits(grids: tuple[Array, ...], programme: Array) -> list[Array]:
    shape = tuple(map(len, grids))
    return _indexing.unravel(_indexing.divide(programme, math.prod(shape))[1], shape)


def score(objective: Objective, h: Array, case: Case) -> Array:
    """The value of `h`, or `_ASTRAY` times more the more it breaks a constraint, or -inf."""
    value, slack = objective.programme(h, case)
    broken = -reduce(jnp.minimum, slack, jnp.zeros(()))  # written out: quicker under `vmap`
    allowed = broken <= _active_set.FEASIBLE * (1 + sum(jnp.abs(h)))
    scored = jnp.where(allowed, value, _ASTRAY * (1 + broken))
    return jnp.where(jnp.isfinite(value + broken), scored, -jnp.inf)


def exact(objective: Objective, h: Array, case: Case) -> Array:
    """The value of `h`, or -inf if it is not feasible."""
    value = score(objective, h, case)
    return jnp.where(value > _ASTRAY, value, -jnp.inf)


def climb(
    objective: Objective, cases: Case, start: Array, binding: Array, most: ArrayLike = _PASSES[-1]
) -> tuple[_maximize.Maximum, Array]:
    """The local maximum above each `start`, and whether its search ended in `most` evaluations."""
    if objective.flat.within.size:
        scale = choice_scale(objective)
        return _active_set.maximize(objective.programme, cases, start, binding, scale, most)
    value, yes = jax.vmap(partial(exact, objective))(start, cases), jnp.ones(len(start), bool)
    return _maximize.Maximum(start, value, jnp.zeros(binding.shape), yes), yes


def follow(
    objective: Objective, cases: Case, h: Array, multipliers: Array
) -> tuple[Array, Prospect]:
    """The multipliers and what follows at each maximum, with their derivatives."""
    if objective.flat.within.size:
        cases = jax.vmap(objective.landed)(h, cases)
        h, multipliers = _active_set.differentiable(
            Objective.programme, objective, cases, h, multipliers, choice_scale(objective)
        )
    return multipliers, jax.vmap(objective.prospect)(h, cases)


def _moves(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """The axis and the step to each neighbour."""
    steps = [sign * stride for stride in _STRIDES for sign in (1, -1)]
    return [(axis, step) for axis, n in enumerate(shape) for step in steps if 2 * abs(step) < n]


def _beside(shape: tuple[int, ...], flags: Array) -> Array:
    """The programmes of which some neighbour has a flag."""
    grid, found = flags.reshape(-1, *shape), jnp.zeros_like(flags)
    for axis, step in _moves(shape):
        there = np.clip(np.arange(shape[axis]) + step, 0, shape[axis] - 1)
        found |= jnp.take(grid, there, axis + 1, mode="clip").ravel()
    return found


def _candidates(
    objective: Objective, found: Found
) -> tuple[Callable[[Array, Array, Case], Array], list[int]]:
    """`candidate(i, programme, case)`, and where each of its three kinds ends.

    They are neighbours' choices, changes in one choice, and guesses for one that has no choice yet.
    A richer neighbour's own choice may leave too little to consume, so the nearest two on each side
    also give the line through theirs.
    """
    flat, grids, guess = objective.flat, objective.grids, jnp.asarray(objective.flat.within_guess)
    shape, n_h = tuple(map(len, grids)), len(guess)
    chosen = {
        int(flat.within.indices([name])[0]): axis
        for axis, name in enumerate(flat.continuous)
        if name in flat.within
    }
    moves = [(axis, step, 0) for axis, step in _moves(shape) or [(0, 0)]]
    moves += [(axis, step, 1) for axis, step, _ in moves if abs(step) == 1]
    combinations = 4 ** len(chosen)
    guesses = combinations * 2 if len(chosen) == n_h else _maximize.count_trial_points(n_h)
    ends = np.cumsum([len(moves), _SWEPT * n_h, max(guesses, combinations)]).tolist()

    def neighbours(i: Array, programme: Array, _: Case) -> Array:
        which, step, extended = jnp.array(moves, jnp.int32)[i]

        def choices(step: Array) -> Array:
            there = programme
            for axis, digit in enumerate(_digits(grids, programme)):
                move = jnp.clip(digit + step, 0, shape[axis] - 1) - digit
                there += jnp.where(which == axis, move * math.prod(shape[axis + 1 :]), 0)
            return _indexing.pick(found.h, there)

        return 2 * choices(step) - choices((1 + extended) * step)

    def swept(i: Array, programme: Array, _: Case) -> Array:
        which, j = _indexing.divide(i - ends[0], _SWEPT)
        turn = sum(_digits(grids, programme), jnp.int32(0))
        share = (j + _maximize.spread(turn, 1)[0]) / _SWEPT
        trial = choice_scale(objective) * jnp.sinh(7 * share - 2) / 4
        for entry, axis in chosen.items():
            node = _indexing.pick(grids[axis], (share * shape[axis]).astype(jnp.int32))
            trial = jnp.where(jnp.arange(n_h) == entry, node, trial)
        return jnp.where(jnp.arange(n_h) == which, trial, _indexing.pick(found.h, programme))

    def guessed(i: Array, _: Array, case: Case) -> Array:
        i -= ends[1]
        h = _maximize.trial_point(guess, jnp.where(i < combinations, 0, i - combinations))
        for place, (entry, axis) in enumerate(chosen.items()):
            low, high, held = grids[axis][0], grids[axis][-1], case.lag[len(flat.lasting) + axis]
            first = [held, low, (low + held) / 2, jnp.clip(guess[entry], low, high)]
            second = [high, low, 0.9 * low + 0.1 * held, 0.1 * low + 0.9 * held]
            later = (i // combinations) % 2
            h = h.at[entry].set(jnp.array([first, second])[later, (i // 4**place) % 4])
        return h

    def candidate(i: Array, programme: Array, case: Case) -> Array:
        kind = (i >= ends[0]).astype(jnp.int32) + (i >= ends[1])
        return lax.switch(kind, [neighbours, swept, guessed], i, programme, case)

    return candidate, ends


def search(
    objective: Objective,
    states: Array,
    start: Array,
    binding: Array,
    explore: Array,
    among: Array | None = None,
) -> Found:
    """Search from `start` (programmes, n_h), where the constraints `binding` bound.

    Only if `explore` is the maximum global. Programmes that are not `among` count as infeasible.
    """
    size, n_states = len(start), objective.flat.n_e * len(states)
    tile, everywhere = _tiles.tile_size(_COST), jnp.ones(size, bool)
    tried = everywhere if among is None else among.ravel()

    def cases(found: Found, programmes: Array) -> Case:
        return jax.vmap(lambda i: case_of(objective, states, found.lifted, i))(programmes)

    def improve(r: _Round) -> Found:
        def one_pass(i: Array, carry: tuple[_maximize.Maximum, Array]) -> tuple:
            last, pending = carry

            def update(programmes: Array, carry: tuple) -> tuple:
                x, multipliers = (
                    _indexing.pick(last.x, programmes),
                    _indexing.pick(last.multipliers, programmes),
                )
                most = jnp.array(_PASSES)[i]
                new, done = climb(objective, cases(r.found, programmes), x, multipliers > 0, most)
                return jax.tree.map(lambda x, y: x.at[programmes].set(y), carry, (new, ~done))

            return _tiles.update_where(pending, update, carry, tile)

        old = _maximize.Maximum(*r.found[:4])
        new = lax.fori_loop(0, len(_PASSES), one_pass, (old._replace(x=r.start), r.pending))[0]
        h, value, multipliers, ok = jax.vmap(_trees.choose)(new.value > old.value, new, old)
        return r.found._replace(h=h, value=value, multipliers=multipliers, ok=ok)

    def propose(found: Found, flags: Array, fresh: Array) -> tuple[Array, Array]:
        candidate, ends = _candidates(objective, found)

        def update(programmes: Array, proposed: tuple[Array, Array]) -> tuple[Array, Array]:
            each, value = cases(found, programmes), _indexing.pick(found.value, programmes)
            lost = value == -jnp.inf

            def consider(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
                h = jax.vmap(candidate, (None, 0, 0))(i, programmes, each)
                scores = _trees.stored(jax.vmap(partial(score, objective))(h, each))
                return jax.vmap(_trees.choose)(scores > best[1], (h, scores), best)

            bar = jnp.where(lost, value, value + _GAIN * (1 + jnp.abs(value)))
            last = jnp.where(fresh, jnp.where(lost.any(), ends[2], ends[1]), ends[0])
            first = _indexing.pick(found.h, programmes), bar
            h, top = lax.fori_loop(jnp.int32(0), last.astype(jnp.int32), consider, first)
            return proposed[0].at[programmes].set(h), proposed[1].at[programmes].set(top > bar)

        return _tiles.update_where(flags, update, (found.h, jnp.zeros(size, bool)), 4 * tile)

    def advance(r: _Round, _: Array) -> _Round:
        found = improve(r)
        gained, known = found.value > r.found.value, r.found.value > -jnp.inf
        found = found._replace(rivals=found.rivals | (gained & known).any())
        infeasible = found.value == -jnp.inf
        proposal, pending = found.h, jnp.zeros(size, bool)
        if objective.flat.within.size:
            first = r.fresh & (infeasible | (explore & r.pending))
            flags = first | (
                _beside(tuple(map(len, objective.grids)), gained) & (explore | infeasible)
            )
            proposal, pending = propose(found, flags & tried, r.fresh)
        lost = infeasible.reshape(-1, n_states).all(axis=0) & ~found.lifted
        lost &= ~pending.any() & bool(objective.grids)
        found = found._replace(lifted=found.lifted | lost)
        pending |= jnp.tile(lost, size // n_states) & tried
        return _Round(found, proposal, pending, lost.any())

    no = jnp.zeros(n_states, bool)
    found = Found(start, jnp.full(size, -jnp.inf), 1.0 * binding, everywhere, no, jnp.array(False))
    first = _Round(found, start, tried, jnp.array(True))
    return _iteration.iterate(advance, first, lambda r: r.pending.any(), _MOST_ROUNDS)[0].found
