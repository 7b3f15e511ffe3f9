"""One period of any saving problem, by a global search: kinks, jumps and discrete choices.

Tomorrow's value is linear between the points of the grid, and saving is continuous. Each state
searches every cell, so the work grows with the square of the grid, but memory does not.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _implicit, _indexing, _iteration, _lottery, _trees

from ..._declare.flat_household import Date, FlatHousehold, Point
from ..._pytree import pytree
from . import intratemporal as within
from .block import HouseholdBlock
from .intratemporal import Within
from .policies import Continuation, Policy, Situation, Step, each_state
from .saving import follow, limits_on_grid

_BISECTIONS = 44
_SAME = 1e-8  # choices that differ by a smaller share are the same


class _Probe(NamedTuple):
    """Saving an amount: its total `value`, and the reward's `slope`. Both -inf if infeasible."""

    saved: Array
    value: Array
    slope: Array
    found: Within


class _Range(NamedTuple):
    """The choices within the period when the `least` is saved, and at the grid's point `top`.

    That is the highest that is known to be feasible, or -1. `above` is one that is not.
    """

    least: Within
    most: Array
    top: Array
    above: Array
    done: Array


def _feasible_range(
    flat: FlatHousehold, grid: Array, point: Point, low: Array, high: Array, h: Array
) -> _Range:
    """Bisect for the most that can be saved, trying other choices only where these run out.

    To show that no choice is feasible takes dozens of evaluations. This does it twice, where a
    sweep would at every point. All states do so in the same steps, since they run in lockstep.
    """
    n = len(grid)

    def advance(r: _Range, count: Array) -> _Range:
        explore, lost = count % (n.bit_length() + 1) == 0, r.top < 0
        first = jnp.where(count == 0, 0, (grid < point.a).sum(dtype="int32"))
        j = jnp.where(lost, first, jnp.where(explore, r.above, (r.top + r.above) // 2))
        at = point._replace(a_next=jnp.clip(grid[j], low, high))
        found = within.search(flat, at, r.most, explore, explore | ~lost)
        top, most = _trees.choose(found.feasible, (j, found.choices), (r.top, r.most))
        return _Range(
            least=_trees.choose(count == 0, found, r.least),
            most=most,
            top=top,
            above=jnp.where(found.feasible, jnp.where(explore, n, r.above), j),
            done=(top == n - 1) | (explore & (count > 0) & ~found.feasible),
        )

    start = _Range(Within.unsearched(flat, h), h, jnp.int32(-1), jnp.int32(n), jnp.array(False))
    return _iteration.iterate(advance, start, lambda r: ~r.done, n * n.bit_length())[0]


def _within_period(
    flat: FlatHousehold, grid: Array, point: Point, low: Array, high: Array, h: Array
) -> Callable[[Point, Array, ArrayLike], Within]:
    """`within.search`, for one state at many amounts saved. Its last argument is `explore`.

    A choice that is the same when the least and the most is saved, as a firm's inputs are, does
    not depend on saving and is not searched for again.
    """
    if not len(h):
        return partial(within.search, flat)
    least, most, top, *_ = _feasible_range(flat, grid, point, low, high, h)
    size = jnp.abs(most) + jnp.abs(flat.within_guess)
    same = least.feasible & (jnp.abs(most - least.choices) <= _SAME * size).all()

    def search(at: Point, start: Array, explore: ArrayLike) -> Within:
        fixed = same & ((top > 0) | jnp.logical_not(explore))
        start = jnp.where(fixed, least.choices, start)
        usable = within.is_feasible(flat, at, start)
        needed = ~fixed & (usable | (top >= 0))
        found = within.search(flat, at, jnp.where(usable, start, most), explore, needed)
        return _trees.choose(fixed, least._replace(feasible=usable), found)

    return search


def _search(
    flat: FlatHousehold, grid: Array, point: Point, low: Array, high: Array, h: Array, ends: tuple
) -> tuple[_Probe, Array, Array]:
    """The best amount to save, the slope of tomorrow's gain there, and whether the two balance.

    A sweep finds the best point of the grid and the cell with the most promising interior, and
    bisection then searches that cell. `ends` holds the gain on the grid, and at `low` and `high`.
    """
    gain, at_low, at_high = ends
    search = _within_period(flat, grid, point, low, high, h)

    def probe(saved: Array, gained: Array, start: Array, explore: ArrayLike) -> _Probe:
        at = point._replace(a_next=saved)
        found = search(at, start, explore)
        value = flat.outcome(at, found.choices).reward + gained
        slope = within.slopes(flat, at, found.choices, found)[1]
        value, slope = (jnp.where(found.feasible, x, -jnp.inf) for x in (value, slope))
        found = found._replace(choices=jnp.where(found.feasible, found.choices, start))
        return _Probe(saved, value, slope, found)

    def visit(carry: tuple, j: Array) -> tuple:
        last, best, (promise, cell, left) = carry
        gained = jnp.where(grid[j] < low, at_low, jnp.where(grid[j] > high, at_high, gain[j]))
        here = probe(jnp.clip(grid[j], low, high), gained, last.found.choices, False)
        rate = (gain[j] - gain[j - 1]) / (grid[j] - grid[j - 1])
        rise, fall = last.slope + rate, -(here.slope + rate)
        peak = last.value + rise**2 * (here.saved - last.saved) / (2 * (rise + fall))
        peak = jnp.maximum(peak, here.value)
        better = (rise > 0) & (fall > 0) & (here.saved > last.saved) & (peak > promise)
        inner = _trees.choose(better, (peak, j - 1, last.found.choices), (promise, cell, left))
        return (here, _trees.choose(here.value > best.value, here, best), inner), None

    nothing, unknown = jnp.array(-jnp.inf), Within.unsearched(flat, h)
    blank = _Probe(low, nothing, nothing, unknown)
    first, points = (blank, blank, (nothing, jnp.int32(0), h)), jnp.arange(len(grid), dtype="int32")
    (_, best, (promise, cell, h)), _ = lax.scan(visit, first, points)

    rate = (gain[cell + 1] - gain[cell]) / (grid[cell + 1] - grid[cell])

    def halve(_: Array, carry: tuple) -> tuple:
        left, right, inner = carry
        middle = (left + right) / 2
        gained = gain[cell] + rate * (middle - grid[cell])
        here = probe(middle, gained, inner.found.choices, promise > -jnp.inf)
        rising = here.slope + rate > 0
        return _trees.choose(rising, (middle, right, here), (left, middle, inner))

    left, right = jnp.clip(grid[cell], low, high), jnp.clip(grid[cell + 1], low, high)
    start = left, right, blank._replace(found=unknown._replace(choices=h))
    inner = lax.fori_loop(0, _BISECTIONS, halve, start)[2]
    inside = (promise > -jnp.inf) & (inner.value >= best.value)
    balanced = inside & (jnp.abs(inner.slope + rate) <= 1e-6 * jnp.abs(rate))
    return _trees.choose(inside, inner, best), cell, balanced


def _best(
    flat: FlatHousehold, grid: Array, gain: Array, point: Point, low: Array, high: Array, h: Array
) -> tuple[Array, Array]:
    """The best amount to save, with its derivatives, and the choices within the period."""
    ends = gain, jnp.interp(low, grid, gain), jnp.interp(high, grid, gain)
    best, cell, balanced = _search(flat, *lax.stop_gradient((grid, point, low, high, h, ends)))
    rate = (gain[cell + 1] - gain[cell]) / (grid[cell + 1] - grid[cell])

    def condition(saved: Array, args: tuple) -> Array:
        point, rate, found, balanced = args
        at = point._replace(a_next=saved)
        slope = within.slopes(flat, at, within.settle(flat, at, found), found)[1]
        return jnp.where(balanced, slope + rate, saved)

    def solver(times: Callable, rhs: Array, saved: Array, _: object) -> Array:
        slope = times(jnp.ones_like(saved))
        return rhs / jnp.where(slope == 0, jnp.inf, slope)

    # An infeasible state is differentiated as one that holds much and saves little.
    feasible = best.found.feasible
    safe = point._replace(a=jnp.where(feasible, point.a, grid[-1]))
    saved = _implicit.implicit(condition, best.saved, (safe, rate, best.found, balanced), solver)
    node = grid[jnp.clip(jnp.searchsorted(grid, best.saved), 0, len(grid) - 1)]
    for corner in (node, high, low):
        saved = jnp.where(best.saved == corner, corner, saved)
    return saved, best.found.choices


def _shares(values: Array, feasible: Array) -> Array:
    """The share of the households around each point of the grid who take each option.

    A point stands for a cell of wealth. Where two values cross inside it, each option gets its
    side of the cell, so that aggregates move continuously with prices.
    """
    if len(values) == 1:
        return jnp.ones_like(values)
    lead, both = values[:, None] - values, feasible[:, None] & feasible
    step = jnp.where(both[..., 1:] & both[..., :-1], jnp.diff(lead, axis=-1), 0.0)
    padded = jnp.concatenate([step[..., :1], step, step[..., -1:]], axis=-1)
    swing = (jnp.abs(padded[..., 1:]) + jnp.abs(padded[..., :-1])) / 2 + 1e-12
    wins = jnp.clip(0.5 + lead / swing, 0.0, 1.0).prod(axis=1)
    return wins / wins.sum(axis=0)


@pytree
class ValueSearch(HouseholdBlock):
    """Households whose backward variable is the value, V(a) = max R(a, a') + β E V(a')."""

    solver: ClassVar[str] = "value_iteration"
    smooth: ClassVar[bool] = False
    default_points: ClassVar[int] = 300

    def unit(self, expected: Array) -> Array:
        return jnp.ones_like(self.grid)

    def value(self, date: Date, policy: Policy, later: Array) -> Array:
        return policy.backward_variable

    def stationary_value(self, date: Date, step: Step) -> Array:
        return self.evaluate_policy(date, step) if self.flat.ages else step.policy.backward_variable

    def policy(self, now: Situation, tomorrow: Continuation, final: Array) -> Policy:
        flat, grid, options = self.flat, self.grid, jnp.asarray(self.flat.options)
        gain = jnp.where(final, 0.0, now.discount[:, None] * tomorrow.expected)
        a = jnp.broadcast_to(grid, gain.shape)
        last = 0.0 if flat.ages else limits_on_grid(self, now, options[0])[0]

        def branch(option: Array, h: Array) -> tuple:
            limits = limits_on_grid(self, now, option)
            low, high = (jnp.broadcast_to(jnp.where(final, last, x), a.shape) for x in limits)

            def row(shock: Array, gain: Array, *arrays: Array) -> tuple[Array, Array]:
                one = now._replace(shocks=shock[None])
                best = partial(_best, flat.for_sweeps, grid, gain)
                return each_state(best, one, option, *(x[None] for x in arrays))

            a_next, h = (x[:, 0] for x in jax.vmap(row)(now.shocks, gain, a, a, low, high, h))
            bound = (a_next == low) | (a_next == high)
            return a_next, bound, follow(self, now, option, a_next, h)

        a_next, bound, result = jax.vmap(branch)(options, tomorrow.start.within)
        lottery, feasible = _lottery.Lottery.between([grid], [a_next]), result.found.feasible
        cells = jnp.take_along_axis(jnp.diff(gain)[None], lottery.cell, -1)
        rate = cells / _indexing.pick(jnp.diff(grid), lottery.cell)
        apart = jax.tree.map(lambda x: x[:, None], lottery)
        values = result.reward + jax.vmap(_lottery.Lottery.pull, (0, None))(apart, gain)
        chosen, share = jnp.argmax(values, axis=0)[None], _shares(values, feasible)
        return Policy(
            backward_variable=jnp.take_along_axis(values, chosen, 0)[0],
            cell=jnp.take_along_axis(lottery.cell, chosen, 0)[0],
            share=share,
            lottery=lottery.scaled(share),
            variables=result.variables,
            reward=result.reward,
            within=result.within,
            multipliers=result.multipliers,
            euler_wedge=jnp.where(bound & feasible, -result.on_a_next - rate, 0.0),
            feasible=feasible.any(axis=0),
            concave=jnp.array(True),
            converged=result.found.ok.all(),
            start=tomorrow.start._replace(within=lax.stop_gradient(result.within)),
        )
