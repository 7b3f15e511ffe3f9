"""The Bellman equation when tomorrow's own state is a point of the grid.

Policy iteration alternates two moves. A climb improves the policy within a narrow band of
options, whose rewards are stored. A global search then proves that no state can do better, or
shows where the climb stopped short.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxdsge.kernels import _search

from .recursion import MOST_STEPS, Outlook, divide, howard, pick, typical, when

# The band along the last axis of the options.
NEAR = (-2, -1, 0, 1, 2)
_GAINED = 64


class Finite(NamedTuple):
    """A finite decision problem. States number (rows, own) in row-major order.

    Attributes:
        payoff: (state, option) to the reward, -inf if infeasible, and the discount, which is
            None if the outlook holds it.
        target: an option to tomorrow's own state.
        run: the length of the last axis, which states and options share. A line is a run of
            states that differ only along it.
        strides: the steps in the options' number along their other ordered axes.
        cost: of one reward, relative to a plain formula.
        mesh: the devices that share the searches, if several.
    """

    payoff: Callable[[Array, Array], tuple[Array, Array | None]]
    target: Callable[[Array], Array]
    outlook: Outlook
    shape: tuple[int, int]
    options: int
    run: int
    strides: tuple[int, ...]
    cost: int
    mesh: Mesh | None

    @property
    def states(self) -> int:
        return self.shape[0] * self.shape[1]

    def successor(self, state: Array, option: Array) -> Array:
        """Where to read the continuation value."""
        return state - divide(state, self.shape[1])[1] + self.target(option)

    def objective(self, ahead: Array) -> _search.Objective:
        """The right side of the Bellman equation."""
        return lambda i, j: total(self.payoff(i, j), ahead, self.successor(i, j))


def total(payoff: tuple[Array, Array | None], ahead: Array, successor: Array) -> Array:
    """The reward plus the discounted continuation value."""
    reward, discount = payoff
    later = pick(ahead.ravel(), successor)
    return reward + (later if discount is None else discount * later)


class Progress(NamedTuple):
    """The state of the iteration.

    `feasible` marks the states with an option, `monotone` says that the shortcut still stands,
    and `settled` that the last global search changed nothing.
    """

    value: Array
    index: Array  # type: ignore[assignment]
    feasible: Array
    error: Array
    iterations: Array
    sweeps: Array
    monotone: Array
    settled: Array
    done: Array


class _Band(NamedTuple):
    """The payoffs (width, states) of the options round `centre`, and the `place` of the best."""

    centre: Array
    payoffs: tuple[Array, Array | None]
    place: Array


class _Climber:
    """Improves the policy within a band of `offsets` round the options chosen."""

    def __init__(self, problem: Finite, offsets: tuple[int, ...], tolerance: ArrayLike) -> None:
        self.problem, self.offsets, self.tolerance = problem, offsets, tolerance
        self.states = jnp.arange(problem.states, dtype=jnp.int32)

    def option(self, centre: Array, offset: Array | int) -> Array:
        return jnp.clip(centre + offset, 0, self.problem.options - 1)

    def placed(self, band: _Band, rows: Any) -> Array:
        """For each state, its entry in the one of `rows` that stands for its best option."""
        picked = rows[0]
        for place in range(1, len(self.offsets)):
            picked = jnp.where(band.place == place, rows[place], picked)
        return jnp.asarray(picked)

    def chosen(self, band: _Band) -> tuple[Array, tuple[Array, Array | None]]:
        """The best option of the band and its payoff."""
        option = self.option(band.centre, self.placed(band, self.offsets).astype(jnp.int32))
        return option, jax.tree.map(lambda rows: self.placed(band, rows), band.payoffs)

    def band(self, centre: Array) -> _Band:
        problem, offsets = self.problem, jnp.array(self.offsets, jnp.int32)

        def around(states: Array) -> tuple[Array, Array | None]:
            options = self.option(pick(centre, states), offsets[:, None])
            return jax.vmap(jax.vmap(problem.payoff), (None, 0))(states, options)

        tile = 4 * _search.tile_size(problem.cost) // len(offsets)
        payoffs = _search.join_tiles(around, problem.states, tile, 1, problem.mesh)
        return _Band(centre, payoffs, jnp.full(centre.shape, self.offsets.index(0), jnp.int8))

    def worth(self, option: Array, payoff: tuple[Array, Array | None], ahead: Array) -> Array:
        return total(payoff, ahead, self.problem.successor(self.states, option))

    def improve(self, band: _Band, value: Array) -> tuple[_Band, Array]:
        """The band at its best options, and whether any gained more than rounding could."""
        ahead = self.problem.outlook.ahead(value)
        rivals = []
        for row, offset in enumerate(self.offsets):
            payoff = jax.tree.map(lambda x, row=row: x[row], band.payoffs)
            rivals.append(self.worth(self.option(band.centre, offset), payoff, ahead))
        held = self.placed(band, rivals)
        top, place = _with_rounding(held, value), band.place
        clear = _with_slack(held, value)
        for row, rival in enumerate(rivals):
            place, top = jnp.where(rival > top, row, place), jnp.where(rival > top, rival, top)
        # One pass gives both results: the code of a place is raised where the gain is clear.
        code = jnp.where(top > clear, place + jnp.int8(_GAINED), place)
        return band._replace(place=code % _GAINED), code.max() >= _GAINED

    def climb(self, p: Progress, moves: Array, most: ArrayLike) -> tuple[Progress, _Band]:
        """Iterate until the policy is stable and its value known, or the band has moved enough."""
        problem, wide = self.problem, len(self.offsets) > 1

        def recentre(pair: tuple[Array, _Band]) -> tuple[Array, _Band]:
            return pair[0], self.band(pair[0])

        def iterate(carry: tuple) -> tuple:
            p, band, at_edge, moved, _ = carry
            _, band = when(at_edge, recentre, (p.index, band))
            band, gained = self.improve(band, p.value) if wide else (band, jnp.array(False))
            index, payoff = self.chosen(band)
            # A first guess may be infeasible in places, and only a global search can mend that.
            usable = jnp.all(payoff[0] > -jnp.inf) & (moves > 0)
            finished = ~gained & (p.error <= self.tolerance)
            successor = problem.successor(self.states, index)
            value, error = howard(
                lambda v: total(payoff, problem.outlook.ahead(v), successor).reshape(v.shape),
                p.value,
                payoff[0].reshape(problem.shape),
                tolerance=self.tolerance,
                gain=0.1 if wide else 0.02,
                most=jnp.where(usable & ~finished, MOST_STEPS, 0),
            )
            error = jnp.where(finished, p.error, error)
            at_edge = jnp.any(jnp.abs(index - band.centre) >= NEAR[-1])
            moved += at_edge if wide else ~p.settled
            count = p.iterations + (moves > 0)
            p = p._replace(value=value, index=index, error=error, iterations=count)
            going = usable & ~finished & ~jnp.isnan(error) & (moved < moves) & (p.iterations < most)
            return p, band, at_edge, moved, going

        rewards = jnp.zeros((len(self.offsets), problem.states), p.value.dtype)
        payoffs = rewards, rewards if problem.outlook.discount is None else None
        empty = _Band(p.index, payoffs, jnp.zeros(problem.states, jnp.int8))
        start = p, empty, jnp.array(True), jnp.int32(0), jnp.array(True)
        return lax.while_loop(lambda c: c[-1], iterate, start)[:2]


def _with_rounding(worth: Array, value: Array) -> Array:
    """What a rival must exceed. A gain within rounding is no gain, or ties would cycle."""
    noise = 2 * jnp.finfo(worth.dtype).eps * (jnp.abs(worth) + typical(value))
    return jnp.where(worth > -jnp.inf, worth + noise, worth)


def _is_tight(problem: Finite, band: _Band, index: Array) -> Array:
    """Whether the policy rises along each line, and each band reaches both neighbours' options.

    With increasing differences a state that prefers its option to everything between its
    neighbours' then prefers it to all, given that the two ends of the line do.
    """
    centre, index = band.centre.reshape(-1, problem.run), index.reshape(-1, problem.run)
    left, right = index[:, :-1], index[:, 1:]
    covered = (right <= centre[:, :-1] + NEAR[-1]) & (left >= centre[:, 1:] + NEAR[0])
    return jnp.all((left <= right) & covered)


def _rises_nearby(problem: Finite, band: _Band, slack: Array) -> Array:
    """Increasing differences between every state and the next, where their bands overlap."""
    rewards, centre = band.payoffs[0], band.centre
    middle, shift = NEAR.index(0), centre[1:] - centre[:-1]
    following = jnp.arange(1, problem.states, dtype=jnp.int32), centre[:-1] + 1
    last = (divide(following[0], problem.run)[1] == 0) | (divide(following[1], problem.run)[1] == 0)
    fine = jnp.array(True)
    for by in (-1, 0, 1, 2):
        here, there = rewards[middle:, :-1], rewards[middle - by :, 1:]
        fine &= (shift != by) | _search.rises(here[0], here[1], there[0], there[1], slack)
    return jnp.all(fine | last)


def _halve(problem: Finite, objective: _search.Objective) -> _search.Best:
    """The monotone search of each line, once for each run of options."""
    run = problem.run

    def along(line: Array) -> _search.Best:
        def in_run(first: Array, best: _search.Best) -> _search.Best:
            found = _search.monotone_search(
                lambda i, j: objective(line * run + i, first * run + j), run, run
            )
            return _search.better(best, _search.Best(found.value, first * run + found.index))

        dtype = jax.eval_shape(objective, line, line).dtype
        nothing = _search.Best(jnp.full(run, -jnp.inf, dtype), jnp.zeros(run, jnp.int32))
        return lax.fori_loop(jnp.int32(0), jnp.int32(problem.options // run), in_run, nothing)

    objective = jax.jit(objective)
    tile = _search.tile_size(problem.cost) // run
    found = _search.in_tiles(along, problem.states // run, tile, problem.mesh)
    return jax.tree.map(jnp.ravel, found)


def audited_states(lines: int, run: int) -> np.ndarray:
    """The states (lines, t) to search in full: both ends, and some pairs of neighbours."""
    pairs = max(1, 8 // lines)
    edges = np.linspace(0, run - 1, pairs + 1)
    inner = edges[:-1] + np.diff(edges) * np.random.default_rng(0).random((lines, pairs))
    columns = [np.zeros((lines, 1)), inner, inner + 1, np.full((lines, 1), run - 1)]
    return np.sort(np.minimum(np.hstack(columns), run - 1).astype(np.int32), axis=1)


def _audit(
    problem: Finite, ahead: Array, best: _search.Best, value: Array
) -> tuple[Array, Array, Array]:
    """Search sampled states in full, and any that seems to have no option.

    Returns whether they confirm `best`, whether the reward has increasing differences among
    them, and whether one of them truly has no option.
    """
    run, lines = problem.run, problem.states // problem.run
    samples = jnp.asarray(audited_states(lines, run))
    tile = _search.tile_size(problem.cost)

    def along(line: Array) -> tuple[Array, Array, Array]:
        stranded = lax.dynamic_slice_in_dim(best.value, line * run, run) == -jnp.inf
        first = jnp.where(stranded, jnp.arange(run, dtype=jnp.int32), run).min()
        picks = samples[line].at[1].set(jnp.where(first < run, first, samples[line, 1]))
        states = line * run + jnp.sort(picks)
        found, supported = _search.audit(
            lambda i, j: problem.payoff(i, j)[0],
            lambda j: ahead.ravel()[problem.successor(line * run, j)],
            states,
            problem.options,
            run,
            typical(value),
            tile,
        )
        confirmed = jnp.all(found.value <= _with_slack(best.value[states], value))
        return confirmed, supported, jnp.any(found.value == -jnp.inf)

    found = _search.in_tiles(
        along, lines, tile // (samples.shape[1] * problem.options), problem.mesh
    )
    return found[0].all(), found[1].all(), found[2].any()


def _with_slack(worth: Array, value: Array) -> Array:
    """`worth`, raised by as much as two compilations of one reward may differ."""
    noise = 64 * jnp.finfo(worth.dtype).eps * (jnp.abs(worth) + typical(value))
    return jnp.where(worth > -jnp.inf, worth + noise, worth)


def solve_finite(
    problem: Finite,
    value: Array,
    index: Array,
    *,
    cold: ArrayLike,
    climb: bool,
    monotone: bool,
    trusted: bool,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
) -> Progress:
    """Solve from a first `value` (rows, own) and a first policy `index` (states,).

    Args:
        cold: whether to ignore that policy, and begin with a search.
        climb: whether to use bands, which pays on a large grid.
        monotone: whether to begin with the monotone search. It gives way to the full one if
            the reward lacks increasing differences, or a better option turns up elsewhere.
        trusted: take increasing differences on the user's word.
    """
    beside = [sign * stride for stride in problem.strides for sign in (1, -1)]
    others = [stride + step for stride in beside for step in (-1, 0, 1)]
    climber = _Climber(problem, (*NEAR, *others) if climb else (0,), tolerance)
    no = jnp.array(False)

    def shortcut(p: Progress, band: _Band, ahead: Array, held: _search.Best, force: Array) -> tuple:
        """The best options by the monotone search, and what the checks make of them."""
        tight = _is_tight(problem, band, held.index) & (p.error <= tolerance) & ~force
        tight &= problem.options == problem.run
        objective = problem.objective(ahead)
        found = when(p.monotone & ~tight, lambda _: _halve(problem, objective), held)
        best = _search.better(held, found)
        beaten = jnp.any(held.value > _with_slack(found.value, p.value))
        due = jnp.all(found.value <= _with_slack(held.value, p.value)) & (p.error <= tolerance)
        due |= jnp.any(best.value == -jnp.inf)

        def check(_: tuple) -> tuple:
            confirmed, supported, stranded = _audit(problem, ahead, best, p.value)
            supported &= _rises_nearby(problem, band, typical(p.value))
            return confirmed, supported | trusted, stranded

        confirmed, supported, stranded = when(p.monotone & due, check, (~no, ~no, no))
        stands = p.monotone & (stranded | (~beaten & supported & (confirmed | tight)))
        return best, stands, ~confirmed

    def sweep(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        p, force = carry
        moves = jnp.where(cold & (p.sweeps == 0), 0, jnp.where(p.monotone | (not climb), 3, 40))
        p, band = climber.climb(p, moves, max_iterations)
        ahead = problem.outlook.ahead(p.value)
        payoff = climber.chosen(band)[1]
        best = held = _search.Best(climber.worth(p.index, payoff, ahead), p.index)

        def in_full(_: _search.Best) -> _search.Best:
            tile = _search.tile_size(problem.cost)
            return _search.full_search(
                problem.objective(ahead), problem.states, problem.options, tile, problem.mesh
            )

        if monotone:
            best, stands, force = shortcut(p, band, ahead, held, force)
            best, force = when(~stands, in_full, best), force & stands
        else:
            best, stands = in_full(best), no
        gains = best.value > _with_slack(held.value, p.value)
        feasible, settled = best.value > -jnp.inf, ~gains.any() & ~force
        endless = no if payoff[1] is None else settled & (payoff[1].min() >= 1)
        spent = (p.iterations >= max_iterations) & ~force
        failed = ~feasible.all() | jnp.isnan(p.error) | spent | endless
        done = settled & (p.error <= tolerance)
        error = jnp.where(settled | jnp.isnan(p.error), p.error, jnp.maximum(p.error, 1.0))
        index = jnp.where(gains, best.index, p.index)
        return Progress(
            p.value, index, feasible, error, p.iterations, p.sweeps + 1, stands, settled,
            done | failed,
        ), force  # fmt: skip

    zero, one = jnp.int32(0), jnp.ones((), value.dtype)
    everywhere = jnp.ones(problem.states, bool)
    first = Progress(value, index, everywhere, one, zero, zero, jnp.array(monotone), no, no)
    return lax.while_loop(lambda c: ~c[0].done, sweep, (first, no))[0]
