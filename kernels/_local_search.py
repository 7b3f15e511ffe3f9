"""Improve the option at every state of a grid, by searching near it and near its neighbours'.

A state tries a list of steps from its own option. That list begins as a small ball, and `_audit`
lengthens it along whatever ridge or constraint the objective turns out to have. Where the policy
jumps, a state also tries the ball round each neighbour's option, so a better peak spreads to every
state that prefers it (Barnes et al. 2009, "PatchMatch"). Only states whose choice is in doubt are
searched again (MacQueen 1967, "A test for suboptimal actions in Markovian decision problems").
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._grid_search import Best, best_of, better, exceeds, highest
from ._indexing import arange, divide, neighbours, pick, ravel, unravel
from ._shares import Share
from ._tiles import tabulate, tile_size, update_where

T = TypeVar("T")
# f(state, option), with the option's index along each of its axes. It is -inf where not allowed.
Objective = Callable[[Array, Sequence[Array]], Array]

_RADIUS = 2  # of the ball
_ZOOM = 2 * _RADIUS  # so that a ball at one stride spans the gaps of a ball at the next
_LEAST_COST = 16  # of a programme in a tile. Late rounds have few, and would waste a longer tile
_STEEPEST = 32  # a smooth policy crosses less than one part in so many of its grid in one step
_REACH = 6  # so far from a jump, rounding to the grid may still decide which peak is higher
_MOST_STEPS = 1000  # beyond which a full search of the states in doubt is the better remedy
# Of a climb. A jump crosses a million states in ten, but it only creeps on a rugged objective.
_MOST_CYCLES = 12


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The states, and the options (*branches, *points) at each.

    Nearby points are taken to be alike, and so are nearby states along the axes `ordered`. Every
    branch is searched by itself: a programme is a branch at a state, numbered in that order.
    `cost` is that of the objective, against a plain formula.
    """

    share: Share
    ordered: tuple[int, ...]
    branches: tuple[int, ...]
    points: tuple[int, ...]
    cost: int = 1

    @property
    def programmes(self) -> int:
        """How many this device holds."""
        return math.prod(self.branches) * self.share.size

    def locate(self, programme: Array) -> tuple[Array, Array]:
        """The branch and the state of a programme."""
        if not self.branches:
            return jnp.zeros_like(programme), self.share.state(programme)
        branch, index = divide(programme, self.share.size)
        return branch, self.share.state(index)

    def at(
        self,
        objective: Callable[[Array, Sequence[Array]], T],
        programme: Array,
        point: Sequence[Array],
    ) -> T:
        """The objective of one programme at one point."""
        branch, state = self.locate(programme)
        return objective(state, [*unravel(branch, self.branches), *point])

    def table(self, objective: Objective, programmes: Array, points: Array) -> Array:
        """The objective (t, k) of each of `programmes` (t,) at each of `points` (k,)."""

        def at(programme: Array, point: Array) -> Array:
            return self.at(objective, programme, unravel(point, self.points))

        return tabulate(at, programmes[:, None], points[None], cost=self.cost)

    @property
    def ball(self) -> np.ndarray:
        """The first steps (size, axes), beginning with zero. It thins as the axes multiply."""
        return _ball(len(self.points))


@functools.cache
def _ball(axes: int) -> np.ndarray:
    """Up to `_RADIUS` along one axis, and a diagonal step along up to three."""
    square = _RADIUS**2 + 1 if axes <= 2 else 3 if axes == 3 else 2
    steps, sizes = [np.zeros(axes, np.int32)], [x for x in range(-_RADIUS, _RADIUS + 1) if x]
    for count in (1, 2, 3):
        moves = [
            x
            for x in itertools.product(sizes, repeat=count)
            if count == 1 or np.dot(x, x) <= square
        ]
        for which, move in itertools.product(
            itertools.combinations(np.eye(axes, dtype=np.int32), count), moves
        ):
            steps.append(np.array(move, np.int32) @ np.array(which))
    return np.array(sorted(steps, key=lambda x: x @ x))


class Search(NamedTuple):
    """The best point known for each programme, and the steps to try from it.

    Attributes:
        value: the objective there.
        lead: by how much at least it beats the other points tried. Negative if that is in doubt.
        jumps: whether a neighbour's point lies beyond the ball.
        steps: (sets, ball, axes), of which `filled` are in use and the rest are zero.
        tried: how many sets the programmes with a lead have tried.
    """

    point: Array
    value: Array
    lead: Array
    jumps: Array
    steps: Array
    filled: Array
    tried: Array

    @property
    def sets(self) -> Array:
        return (self.filled - 1) // self.steps.shape[1] + 1


def begin(lattice: Lattice, point: Array, dtype: jnp.dtype) -> Search:
    """A search from a first `point` (programmes,), which need not be feasible."""
    ball, unknown = lattice.ball, jnp.full(point.shape, -jnp.inf, dtype)
    steps = jnp.zeros((max(_MOST_STEPS // len(ball), 2), *ball.shape), jnp.int32).at[0].set(ball)
    nowhere = jnp.zeros(point.shape, bool)
    return Search(point, unknown, unknown, nowhere, steps, jnp.int32(len(ball)), jnp.int32(0))


class _Cycle(NamedTuple):
    """A search, the stride of its next round, and the one with which a further cycle starts."""

    search: Search
    stride: Array
    next_start: Array
    cycles: Array
    gained: Array


def climb(
    lattice: Lattice, objective: Objective, search: Search, size: Array
) -> tuple[Search, Array, Array]:
    """Search until no programme moves far, or for `_MOST_CYCLES`.

    While some do, cycles of rounds follow in which the steps, and the distance to a neighbour, are
    stretched by a stride that halves down to one. Each cycle starts wider than the last, so a jump
    of the policy crosses n states in about log² n rounds (Rong and Tan 2006, "Jump flooding in GPU
    with applications to Voronoi diagram and distance transform").

    Also returns whether any programme gained more than rounding, and whether some still move far.
    Those stay in doubt, so the next climb carries on with them.
    """
    widest = max(*lattice.points, *(lattice.share.shape[axis] for axis in lattice.ordered))

    def advance(c: _Cycle) -> _Cycle:
        search, moves = _round(lattice, objective, c.search, c.stride, size)
        furthest = lattice.share.max(moves)
        again = (c.stride == 1) & (furthest == _FAR)
        wider = jnp.where(again & (c.next_start * _ZOOM < widest), _ZOOM, 1) * c.next_start
        stride = jnp.where(again, c.next_start, c.stride // 2)
        return _Cycle(search, stride, wider, c.cycles + again, c.gained | (furthest > 0))

    # Not `iterate`, which counts rounds: a climb must end with a cycle, at a stride of one.
    first = _Cycle(search, jnp.int32(1), jnp.int32(1), jnp.int32(0), gained=jnp.array(False))
    last = lax.while_loop(lambda c: (c.stride > 0) & (c.cycles < _MOST_CYCLES), advance, first)
    return last.search, last.gained, last.stride > 0


_NEAR, _FAR = 1, 2  # a programme that gained, within the ball or at its rim and beyond


class _Found(NamedTuple):
    """What a round finds for each programme. `move` is 0, `_NEAR` or `_FAR`."""

    point: Array
    value: Array
    lead: Array
    move: Array


def _round(
    lattice: Lattice, objective: Objective, search: Search, stride: Array, size: Array
) -> tuple[Search, Array]:
    """One search of the programmes that need it, and the kind of each one's move."""
    fine, sides = stride == 1, 2 * len(lattice.ordered)
    everywhere = lattice.share.gather(search.point)
    sets = jnp.where(fine, search.sets, 1)

    def beside(programmes: Array) -> list[Array]:
        return [pick(everywhere, i) for i in _neighbours(lattice, programmes, stride)]

    jumps, infeasible = jnp.array(False), (search.value == -jnp.inf) & (search.tried > 0)
    for theirs in beside(arange(lattice.programmes)):
        jumps |= distance(lattice, theirs, search.point) > _RADIUS * stride * ~infeasible
    doubt = search.lead < 0
    # Three groups try different sets: all with the neighbours', all, and those that are new.
    group = jnp.where(jumps & (doubt | ~fine), 0, jnp.where(doubt, 1, 2)).astype(jnp.int8)
    groups = jnp.where(fine & (search.tried > 0) & (search.tried < sets), 3, 2)

    def search_group(g: Array, found: _Found) -> _Found:
        first, last = jnp.where(g == 2, search.tried, 0), jnp.where(g == 0, sets + sides, sets)

        def update(programmes: Array, found: _Found) -> _Found:
            point, value, lead = (pick(x, programmes) for x in search[:3])
            held = _Found(point, value, lead, jnp.int8(0))
            centres = jnp.stack([held.point, *beside(programmes)])

            def candidates(i: Array) -> tuple[Array, Array]:
                steps = search.steps[jnp.where(i < sets, i, 0)] * stride
                return centres[jnp.maximum(i - sets + 1, 0)], steps

            own, new = _try(lattice, objective, programmes, held, candidates, first, last, size)
            far = distance(lattice, new.point, held.point) >= _RADIUS * stride
            far |= own == -jnp.inf
            new = new._replace(
                lead=jnp.where(fine & (new.point == held.point), new.lead, -jnp.inf),
                move=(new.move * jnp.where(far, _FAR, _NEAR)).astype(jnp.int8),
            )
            return jax.tree.map(lambda x, part: _put(x, programmes, part), found, new)

        tile = tile_size(lattice.cost * max(len(lattice.ball), _LEAST_COST))
        return update_where(group == g, update, found, tile)

    found = _Found(*search[:3], jnp.zeros(lattice.programmes, jnp.int8))
    found = lax.fori_loop(jnp.int32(0), groups, search_group, found)
    search = search._replace(point=found.point, value=found.value, lead=found.lead, jumps=jumps)
    search = doubt_neighbours(lattice, search, found.move == _FAR)
    return search._replace(tried=jnp.where(fine, sets, search.tried)), found.move


def _try(
    lattice: Lattice,
    objective: Objective,
    programmes: Array,
    held: _Found,
    candidates: Callable[[Array], tuple[Array, Array]],
    first: Array,
    last: Array,
    size: Array,
) -> tuple[Array, _Found]:
    """The value of `held`, and the best of it and the sets `first` to `last` of `candidates`."""

    of_programme = functools.partial(lattice.at, objective)

    def consider(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        own, top, point, second = carry
        values, points = _around(lattice, of_programme, programmes, *candidates(i))
        own = jnp.where(i == 0, values[0], own)
        top, second = jnp.where(i == 0, own, top), jnp.where(i == 0, -jnp.inf, second)
        best = best_of(values, points, axis=0)
        # A gain within rounding is no gain, or ties would cycle.
        moves = exceeds(best.value, top, size, ulps=2) & (best.option != point)
        second = jnp.where(moves, top, second)
        top, point = jnp.where(moves, best.value, top), jnp.where(moves, best.option, point)
        second = jnp.maximum(second, highest(jnp.where(points == point, -jnp.inf, values), 0))
        return own, top, point, second

    start = held.value, held.value, held.point, _runner_up(held)
    own, top, point, second = lax.fori_loop(first, last, consider, start)
    lead = jnp.where(second > -jnp.inf, jnp.maximum(top - second, 0), jnp.inf)
    return own, _Found(point, top, lead, exceeds(top, own, size))


def _runner_up(held: _Found) -> Array:
    return jnp.where(jnp.isfinite(held.lead), held.value - held.lead, -jnp.inf)


def zoom(
    lattice: Lattice,
    objective: Objective,
    programmes: Array,
    nodes: Sequence[np.ndarray],
    rival: Array,
    dtype: jnp.dtype,
) -> Best:
    """The best (t,) of all combinations of `nodes` and the ball round a `rival` point, refined.

    Here the objective takes a programme in place of a state, and only the point. All the passes
    try as many points as the ball has, so that the objective is compiled once.
    """
    ball, gaps = lattice.ball, np.array([np.diff(axis).max(initial=1) for axis in nodes])
    shrink = _ZOOM if len(nodes) <= 2 else _RADIUS  # a thin ball spans less
    strides = [np.ones_like(gaps), -(-gaps // shrink)]
    while strides[-1].max() > 1:
        strides.append(-(-strides[-1] // shrink))
    combinations = np.array(list(itertools.product(*nodes)))
    scans = -(-len(combinations) // len(ball))
    passes = [*np.resize(combinations, (scans, *ball.shape)), *(ball * x for x in strides)]
    steps = jnp.asarray(np.array(passes, np.int32))

    def move(i: Array, best: Best) -> Best:
        centres = jnp.where(i < scans, 0, jnp.where(i == scans, rival, best.option))
        found = _around(lattice, objective, programmes, centres, pick(steps, i))
        return better(best, best_of(*found, axis=0))

    nothing = Best(jnp.full(rival.shape, -jnp.inf, dtype), jnp.zeros_like(rival))
    return lax.fori_loop(0, len(steps), move, nothing)


def _around(
    lattice: Lattice, objective: Objective, programmes: Array, centres: Array, steps: Array
) -> tuple[Array, Array]:
    """The objective and the point (k, t) at `steps` (k, axes) from each programme's centre."""
    digits = [
        jnp.clip(centre + step[:, None], 0, n - 1)
        for centre, step, n in zip(
            unravel(centres, lattice.points), steps.T, lattice.points, strict=True
        )
    ]
    values = tabulate(lambda i, *at: objective(i, at), programmes[None], *digits, cost=lattice.cost)
    return values, ravel(digits, lattice.points)


def highest_nearby(table: Array, axes: Sequence[int]) -> Array:
    """The maximum of `table` over a box that holds the ball, round each of its entries."""
    for axis in axes:
        n, ends = table.shape[axis], [(_RADIUS * (i == axis),) * 2 for i in range(table.ndim)]
        padded = jnp.pad(table, ends, constant_values=-jnp.inf)
        shifts = (lax.slice_in_dim(padded, i, i + n, axis=axis) for i in range(2 * _RADIUS + 1))
        table = lax.optimization_barrier(functools.reduce(jnp.maximum, shifts))
    return table


def near_jumps(lattice: Lattice, point: Array) -> Array:
    """Which programmes lie within `_REACH` states of a place where the policy changes peaks."""
    share, far = lattice.share, max(_ZOOM * _RADIUS, max(lattice.points) // _STEEPEST)
    everywhere, jumps = share.gather(point), jnp.zeros(lattice.programmes, bool)
    for i in _neighbours(lattice, arange(lattice.programmes), 1):
        jumps |= distance(lattice, pick(everywhere, i), point) > far
    table = share.gather(jumps).reshape(-1, *share.shape)
    for axis in lattice.ordered:
        window = [2 * _REACH + 1 if i == 1 + axis else 1 for i in range(table.ndim)]
        table = lax.reduce_window(table, False, lax.bitwise_or, window, [1] * table.ndim, "SAME")
    return share.take(table.ravel())


def doubt_neighbours(lattice: Lattice, search: Search, jumped: Array) -> Search:
    """Mark for another search the programmes that `jumped` (programmes,), and their neighbours."""
    everywhere = lattice.share.gather(jumped)
    for i in _neighbours(lattice, arange(lattice.programmes), 1):
        jumped |= pick(everywhere, i)
    return search._replace(lead=jnp.where(jumped, -jnp.inf, search.lead))


def _neighbours(lattice: Lattice, programmes: Array, stride: Array | int) -> list[Array]:
    """Where, among all devices' programmes, those of the states `stride` away on each side lie."""
    shape, (branch, state) = lattice.share.shape, lattice.locate(programmes)
    first = branch * math.prod(shape)
    return [first + i for i in neighbours(state, shape, lattice.ordered, stride)]


def distance(lattice: Lattice, one: Array, other: Array) -> Array:
    """The largest difference along any axis between two points."""
    pairs = zip(unravel(one, lattice.points), unravel(other, lattice.points), strict=True)
    first, *rest = (jnp.abs(a - b) for a, b in pairs)
    return functools.reduce(jnp.maximum, rest, first)


def _put(array: Array, indices: Array, values: Array) -> Array:
    return array.at[indices].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
