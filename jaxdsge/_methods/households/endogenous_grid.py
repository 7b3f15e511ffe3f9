"""One period of a concave saving problem, by endogenous grid points (Carroll 2006).

For each a' on the grid, find the a at which it is best: -∂R/∂a' (a, a') = β E[V'(a')]. Both sides
come from the user's reward by automatic differentiation, so nobody inverts a marginal utility.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _interpolate, _iteration, _lottery

from ..._declare.flat_household import FlatHousehold, Point
from ..._pytree import pytree, replace
from . import intratemporal
from .block import HouseholdBlock
from .intratemporal import Within
from .policies import Continuation, Policy, Situation, Start, each_state
from .saving import follow, limits_on_grid

_MAX_ITERATIONS = 120
_SPAN = np.array([-10.0, 1000.0])  # where an endogenous point may lie, in widths of the grid
_REPELS = 1e4  # a state with no feasible choice has this multiple of the largest marginal value
_ARRIVED = 2e-6  # of the risk tolerance: the error left by a step this short is about its square
_STEPS_ON_TRUST = 12  # after these, every other step bisects
_CURVATURES = -2, 20  # a secant outside this range has straddled a corner


class _Search(NamedTuple):
    """At each (e, a'), the marginal cost exceeds its target at `low` and falls short at `high`."""

    a: Array
    found: Within
    curvature: Array
    low: Array
    high: Array
    last_a: Array
    last_tolerance: Array
    root: Array
    done: Array


def _marginal_cost(
    flat: FlatHousehold, now: Situation, a: Array, a_next: Array, found: Within
) -> tuple[Array, Array]:
    """-∂R/∂a' in each state, and the choices within the period."""

    def one(point: Point, found: Within) -> tuple[Array, Array]:
        h = intratemporal.settle(flat, point, found)
        return -intratemporal.slopes(flat, point, h, found)[1], h

    return each_state(one, now, jnp.asarray(flat.options[0]), a, a_next, found)


def _search(
    flat: FlatHousehold, now: Situation, a_next: Array, target: Array, start: Start
) -> tuple[_Search, Array]:
    """Move a until the marginal cost f of saving `a_next` equals `target`. All are (n_e, n_a).

    Each step solves a model in which the risk tolerance -f / f' is linear in a, with slope
    `curvature`. That is exact for CRRA, CARA and quadratic utility with a linear budget, from any
    feasible start. Bisection guards the other cases, and an infeasible a counts as too low.
    The second result is whether every search ended.
    """
    option, choose_within = jnp.asarray(flat.options[0]), partial(intratemporal.search, flat)
    least, most = (a_next[0, 0] + end * (a_next[0, -1] - a_next[0, 0]) for end in _SPAN)

    def improve(s: _Search, count: Array) -> _Search:
        a = s.a
        found = each_state(choose_within, now, option, a, a_next, s.found.choices)
        (cost, h), (slope, h_slope) = jax.jvp(
            lambda a: _marginal_cost(flat, now, a, a_next, found), (a,), (jnp.ones_like(a),)
        )
        # XLA stores a quotient, whereas it would repeat the test of feasibility in every use.
        ratio = cost / jnp.where(found.feasible, jnp.abs(target) + 1e-200, jnp.nan)
        feasible = jnp.isfinite(ratio)
        poor = ~feasible | (cost > target)
        low, high = jnp.where(poor, a, s.low), jnp.where(poor, s.high, a)

        falling = feasible & (slope < 0)
        tolerance = jnp.where(falling, -cost / slope, jnp.nan)
        secant = (tolerance - s.last_tolerance) / (a - s.last_a)
        apart = jnp.abs(a - s.last_a) > 1e-4 * jnp.abs(tolerance)
        plausible = (secant > _CURVATURES[0]) & (secant < _CURVATURES[1])
        curvature = jnp.where(apart & plausible, secant, s.curvature)
        curvature = jnp.where(jnp.abs(curvature) < 1e-6, 1e-6, curvature)
        gap = ratio - 1
        bent = (jnp.exp(curvature * flat.log(ratio)) - 1) / curvature
        bent = jnp.where(jnp.abs(gap) < 1e-5, gap * (1 + (curvature - 1) * gap / 2), bent)
        step = jnp.where((cost > 0) & (target > 0), tolerance * bent, (target - cost) / slope)

        rounding = 1e-15 * (jnp.abs(a) + jnp.abs(a_next))
        root = falling & (jnp.abs(step) <= _ARRIVED * jnp.abs(tolerance) + rounding)
        patient = (count < _STEPS_ON_TRUST) | (count % 2 == 0)
        trusted = root | (falling & patient & (a + step > low) & (a + step < high))
        stride = jnp.where(poor, 0.05, -0.05) * flat.scale * (count + 1.0) ** 4
        bisected = jnp.where(high - low < jnp.inf, (low + high) / 2, a + stride)
        moved = jnp.clip(jnp.where(trusted, a + step, bisected), least, most)
        cornered = (high - low <= 1e-13 * flat.scale + rounding) & ~root
        moved = jnp.where(cornered, high, moved)
        ahead = _where(trusted & feasible, h + h_slope * (moved - a)[..., None], h)
        found = found._replace(choices=_where(feasible, ahead, s.found.choices), feasible=no)
        a, root, found, curvature = jax.tree.map(
            partial(_where, s.done),
            (a, s.root, s.found, s.curvature),
            (moved, root, found, curvature),
        )
        return _Search(
            a=a,
            found=found if flat.within.size else s.found,
            curvature=curvature,
            low=low,
            high=high,
            last_a=s.a,
            last_tolerance=tolerance,
            root=root,
            done=root | (a == s.a),
        )

    h, no, far = start.origin_within, jnp.zeros(target.shape, bool), jnp.full_like(target, jnp.inf)
    first = _Search(
        a=start.origin,
        found=Within.unsearched(flat, h),
        curvature=start.curvature,
        low=-far,
        high=far,
        last_a=far,
        last_tolerance=far,
        root=no,
        done=no,
    )
    end, steps = _iteration.iterate(improve, first, lambda s: ~s.done.all(), _MAX_ITERATIONS)
    return end, (steps < _MAX_ITERATIONS) & end.found.ok.all()


def _where(states: Array, x: Array, y: Array) -> Array:
    return jnp.where(jnp.expand_dims(states, range(2, x.ndim)), x, y)


def _origins(
    flat: FlatHousehold, now: Situation, a_next: Array, target: Array, end: _Search
) -> Array:
    """The assets at the `end` of the search, with their derivatives."""

    def condition(a: Array, args: tuple) -> Array:
        now, a_next, target, found, root = args
        return jnp.where(root, _marginal_cost(flat, now, a, a_next, found)[0] - target, a)

    args = now, a_next, target, end.found, end.root
    return _implicit.implicit(condition, end.a, args, _implicit.diagonal_solver)


@pytree
class EndogenousGrid(HouseholdBlock):
    """Households whose backward variable is the marginal value, V'(a) = ∂R/∂a."""

    solver: ClassVar[str] = "endogenous_grid"
    smooth: ClassVar[bool] = True
    default_points: ClassVar[int] = 500

    def unit(self, expected: Array) -> Array:
        return jnp.abs(expected).min(axis=0) + 1e-200

    def policy(self, now: Situation, tomorrow: Continuation, final: Array) -> Policy:
        flat, grid, start = self.flat, self.grid, tomorrow.start
        option = jnp.asarray(flat.options[0])
        gain = now.discount[:, None] * tomorrow.expected
        nodes = jnp.broadcast_to(grid, gain.shape)
        end, ended = _search(flat, *lax.stop_gradient((now, nodes, gain, start)))
        origins = _origins(flat, now, nodes, gain, end)
        cell, share = jax.vmap(_interpolate.bracket, (0, None))(origins, grid)
        wished = _lottery.Lottery.at([(cell[None], share[None])], self.shape).pull(nodes)

        low, high = limits_on_grid(self, now, option)
        last = 0.0 if flat.ages else low
        low, high = jnp.where(final, last, low), jnp.where(final, last, high)
        at_low = (wished <= low) | final
        bound, limit = at_low | (wished > high), jnp.where(at_low, low, high)
        places = _interpolate.bracket(grid, jnp.stack([low, high]), few=not flat.limits_read_assets)
        cell, share = (
            jnp.where(bound, jnp.where(at_low, ends[0], ends[1]), inside)
            for ends, inside in zip(places, (cell, share), strict=True)
        )
        a_next = jnp.where(bound, limit, wished)
        lottery = _lottery.Lottery.at([(cell[None], share[None])], self.shape)

        between = jax.vmap(lottery.pull, 2, 2)(end.found.choices)
        within = jnp.where(bound[..., None], start.within[0], between)
        result = follow(self, now, option, a_next, within)
        feasible, marginal = result.found.feasible, result.on_a
        gained = jnp.where(final, 0.0, lottery.pull(gain))
        euler_wedge = jnp.where(bound & feasible, -result.on_a_next - gained, 0.0)
        if flat.limits_read_assets:
            # Wealth that moves a binding limit is worth its multiplier as well.
            def shifted(by: Array) -> Array:
                moved = limits_on_grid(replace(self, grid=grid + by), now, option)
                return jnp.where(wished <= low, *moved)

            drift = jax.jvp(shifted, (0.0,), (1.0,))[1]
            own = (a_next > grid[0]) & (a_next < grid[-1]) & ~final
            marginal = marginal - jnp.where(own, euler_wedge * drift, 0.0)
        largest = lax.stop_gradient(jnp.where(feasible, marginal, 0.0).max())
        repelling = _REPELS * jnp.where(largest > 0, largest, _REPELS)
        marginal = jnp.where(feasible, marginal, repelling)
        # Lotteries put a little mass where nothing is left to consume, although nobody chooses to
        # go there. Its reward continues that of the next point, so that welfare stays meaningful.
        beside = result.reward[:, 1:] - marginal[:, 1:] * jnp.diff(grid)
        reward = jnp.where(~feasible[:, :-1] & feasible[:, 1:], beside, result.reward[:, :-1])

        origin = jnp.where(final, nodes, end.a)
        following = Start(result.within[None], origin, end.found.choices, end.curvature)
        rising = jnp.diff(origins, axis=1) >= -1e-9 * flat.scale
        return Policy(
            backward_variable=marginal,
            cell=cell,
            share=jnp.ones((1, *gain.shape)),
            lottery=lottery,
            variables={name: x[None] for name, x in result.variables.items()},
            reward=jnp.hstack([reward, result.reward[:, -1:]])[None],
            within=result.within[None],
            multipliers=result.multipliers[None],
            euler_wedge=euler_wedge[None],
            feasible=feasible,
            concave=final | rising.all(),
            converged=result.found.ok.all() & (final | ended),
            start=lax.stop_gradient(following),
        )
