"""One period of the agent's problem at one state, as functions of numbers and indices."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _interpolate, _lagrange, _maximize, _trees

from ..._declare.flat_bellman import FlatBellman
from ..._declare.signature import Setting
from .plan import Plan, entries
from .recursion import Outlook, divide, pick
from .space import Space

# Scalars by entry of x. Keeping them apart lets the compiler hoist what a search does not move.
Scalars = dict[int, Array]
Stencil = tuple[Array, Array]


class Situation(NamedTuple):
    """What the agent knows: its own lags, the outside lags, and today's shocks and market."""

    own: Scalars
    outside: Scalars
    now: Scalars


class Result(NamedTuple):
    """What some choices bring: `slack` (m,) must be ≥ 0, and `now` has choices and outputs."""

    reward: Array
    discount: Array
    slack: Array
    now: Scalars


def unravel(index: Array, shape: Sequence[int]) -> list[Array]:
    """The row-major digits of an `index` that is known to lie in range."""
    digits = []
    for size in shape[:0:-1]:
        index, digit = divide(index, size)
        digits.append(digit)
    return [index, *digits[::-1]][: len(shape)]


def _middle(shape: Sequence[int]) -> int:
    return int(np.ravel_multi_index([n // 2 for n in shape], shape)) if shape else 0


class Stage:
    """A `Plan` with its `Space`."""

    def __init__(self, plan: Plan, space: Space) -> None:
        self.plan, self.space, self.flat = plan, space, plan.flat
        self.dtype = space.transition.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.grids = [space.points[entry] for entry in plan.interpolated]

    def row_situation(self, row: Array) -> Situation:
        """The situation in a row, less the agent's own lags."""
        plan, space = self.plan, self.space
        node, *digits = unravel(row, (len(space.z), *plan.outside_sizes))
        outside = dict(zip(plan.outside, map(pick, space.outside_grids, digits), strict=True))
        now = {self.flat.n_y + i: pick(column, node) for i, column in enumerate(space.z.T)}
        if space.market is not None:
            now |= {entry: pick(column, row) for entry, column in enumerate(space.market.T)}
        return Situation({}, outside, now)

    def situation(self, state: Array) -> Situation:
        row, own = unravel(state, self.plan.table)
        return self.row_situation(row)._replace(own=self._at(self.plan.own, own))

    def middle(self) -> tuple[Situation, Array]:
        """The situation and the option at the centre of the grids."""
        plan = self.plan
        state = (plan.table[0] // 2) * plan.table[1] + _middle(plan.shape(plan.own))
        return self.situation(jnp.int32(state)), jnp.int32(_middle(plan.shape(plan.listed)))

    def listed(self, option: Array) -> Scalars:
        """The listed choices of an option."""
        return self._at(self.plan.listed, option)

    def _at(self, which: tuple[int, ...], index: Array) -> Scalars:
        digits = unravel(index, self.plan.shape(which))
        return {e: pick(self.space.points[e], i) for e, i in zip(which, digits, strict=True)}

    def chosen(self, option: Array, free: Array) -> Scalars:
        return self.listed(option) | {entry: free[i] for i, entry in enumerate(self.plan.free)}

    def target(self, option: Array) -> Array:
        """The number, among the indexed states, of the one that an option leads to."""
        count = math.prod(self.plan.shape(self.plan.indexed))
        return option if count == self.plan.options else divide(option, count)[1]

    def result(self, situation: Situation, chosen: Scalars) -> Result:
        """Call the user's functions."""
        made = {entry: chosen[entry] for entry in entries(self.flat, self.flat.choices)}
        result = _period(self.flat, self.space.setting, situation, made)
        return result._replace(now=chosen | result.now)

    def allowed(self, value: Array, slack: Array) -> Array:
        """`value`, or -inf if it is NaN or a constraint fails by more than rounding."""
        fine = value > -jnp.inf
        if len(slack):
            fine &= jnp.all(slack >= -16 * self.eps)
        return jnp.where(fine, value, -jnp.inf)

    @property
    def guess(self) -> Array:
        """(n_free,): the steady state, or failing that the declared guess."""
        return jax.lax.stop_gradient(self.space.setting.steady[np.array(self.plan.free, int)])

    @property
    def scale(self) -> Array:
        """(n_free,): the size of a large change in each free choice."""
        size, declared = jnp.abs(self.guess), np.abs(self.flat.guess[list(self.plan.free)])
        size = jnp.where(size > 1e-4 * declared, size, declared)
        size = jnp.where(size > 1e-8, size, 1.0).astype(self.dtype)
        for i, entry in enumerate(self.plan.free):
            if entry in self.plan.interpolated:
                size = size.at[i].set(jnp.ptp(self.space.points[entry]))
        return size

    def with_guess_in_domain(self) -> "Stage":
        """The stage with a guess at which the reward exists mid-grid, for it sets the `scale`."""
        plan, guess, setting = self.plan, self.guess, self.space.setting
        situation, option = self.middle()

        def programme(free: Array) -> tuple[Array, Array]:
            result = self.result(situation, self.chosen(option, free))
            return jax.lax.stop_gradient((result.reward, result.slack[:0]))

        tries = _maximize.ladder_length(len(plan.free))
        found = _maximize.best_start(programme, lambda i: _maximize.ladder(guess, i), 1, tries)
        steady = setting.steady.at[np.array(plan.free)].add(found - guess)
        return Stage(plan, self.space._replace(setting=setting._replace(steady=steady)))

    def within_period(self, state: Array, option: Array) -> tuple[Result, _maximize.Maximum]:
        """The best free choices, where they do not affect tomorrow. The reward may be -inf."""
        situation = self.situation(state)

        def programme(free: Array) -> tuple[Array, Array]:
            result = self.result(situation, self.chosen(option, free))
            return result.reward, result.slack

        if not self.plan.free:
            result = self.result(situation, self.listed(option))
            value = self.allowed(result.reward, result.slack)
            best = _maximize.Maximum(
                self.guess, value, jnp.zeros_like(result.slack), jnp.array(True)
            )
        else:
            guess, tries = self.guess, _maximize.ladder_length(len(self.plan.free))
            start = _maximize.best_start(programme, lambda i: _maximize.ladder(guess, i), 1, tries)
            best = _maximize.maximize(programme, start, self.scale)
            result = self.result(situation, self.chosen(option, best.x))
        return result._replace(reward=best.value), best

    def discount_reads(self, which: Sequence[int], own: bool) -> bool:
        """Whether the discount is computed from the choices `which`, or from `own` lags."""
        if not self.flat.objective.discount_varies:
            return False

        def discount(x: Array) -> Array:
            zero = jnp.int32(0)
            situation, chosen = self.situation(zero), self.chosen(zero, self.guess)
            if own:
                situation = situation._replace(own=dict.fromkeys(situation.own, x))
            return self.result(situation, chosen | dict.fromkeys(which, x)).discount

        try:
            jax.eval_shape(jax.vmap(discount, out_axes=None), jnp.ones(2, self.dtype))
        except ValueError:
            return True
        return False

    def outlook(self) -> Outlook:
        plan = self.plan
        anchor = _middle(plan.shape(plan.own))
        rows = jnp.arange(plan.table[0], dtype=jnp.int32)

        def discount(row: Array) -> Array:
            situation = self.situation(row * plan.table[1])
            return self.result(situation, self.chosen(jnp.int32(0), self.guess)).discount

        def moves(row: Array) -> list[Stencil]:
            return self.blend(row, self.row_situation(row).now)

        terms = jax.vmap(moves)(rows)

        def expect(value: Array) -> Array:
            over_z = self.over_shocks(value)
            if not plan.outside:
                return over_z
            parts = [weight[:, None] * over_z[row] for row, weight in terms]
            return sum(parts[1:], parts[0])

        varies = self.discount_reads(plan.listed + plan.free, own=True)
        return Outlook(expect, None if varies else jax.vmap(discount)(rows), anchor)

    def over_shocks(self, value: Array) -> Array:
        """The expectation of `value` (rows, k) over tomorrow's shocks alone."""
        transition = self.space.transition
        if len(transition) == 1:
            return value
        by_node = value.reshape(len(transition), -1)
        return jnp.matmul(transition, by_node, precision="highest").reshape(value.shape)

    def blend(self, row: Array, now: Scalars) -> list[Stencil]:
        """(row, weight) pairs that interpolate at tomorrow's outside state, at today's shocks."""
        plan, count = self.plan, math.prod(self.plan.outside_sizes)
        stencils = []
        for entry, grid in zip(plan.outside, self.space.outside_grids, strict=True):
            inside = jnp.where(now[entry] < grid[0], grid[0], now[entry])
            inside = jnp.where(inside > grid[-1], grid[-1], inside)
            stencils.append(_lagrange.weights(grid, inside, 4 if entry < self.flat.n_y else 2)[:2])
        return list(_terms(row - divide(row, count)[1], stencils, plan.outside_sizes))

    def fit(self, ahead: Array) -> Array:
        """Coefficients (rows × indexed, ...) along the interpolated axes of `ahead` (rows, own)."""
        table = ahead.reshape(-1, *self.plan.shape(self.plan.interpolated))
        if not self.plan.cubic:
            return table
        return jnp.moveaxis(
            _interpolate.fit(self.grids, jnp.moveaxis(table, 0, -1), "cubic"), -1, 0
        )

    def stencils(self, now: Scalars) -> list[Stencil]:
        """Where tomorrow's own state reads the coefficients, along each interpolated axis."""
        points = [now[entry] for entry in self.plan.interpolated]
        if self.plan.free and not self.plan.cubic:
            width = self.eps**0.25
            return [_lagrange.rounded(g, x, width) for g, x in zip(self.grids, points, strict=True)]
        kind = "cubic" if self.plan.cubic else "linear"
        return [_interpolate.stencil(g, x, kind) for g, x in zip(self.grids, points, strict=True)]

    def slot(self, state: Array, option: Array) -> Array:
        """The first index of the coefficients that an option reads."""
        row = divide(state, self.plan.table[1])[0]
        return row * math.prod(self.plan.shape(self.plan.indexed)) + self.target(option)


@partial(jax.jit, static_argnums=0)
def _period(flat: FlatBellman, setting: Setting, situation: Situation, chosen: Scalars) -> Result:
    """Compiled, so that every search shares one trace of the user's functions."""

    def named(names: Sequence[str], scalars: Mapping[int, Array]) -> dict[str, Array]:
        values = {}
        for name in names:
            parts = [scalars[entry] for entry in entries(flat, [flat.canonical(name)])]
            shape = flat.shape(name)
            values[name] = jnp.stack(parts).reshape(shape) if shape else parts[0]
        return values

    lag = named(flat.lags.names, situation.outside | situation.own)
    lag |= named([name for name in flat.aggregates if name in flat.reads.lag], situation.outside)
    now = named((*flat.exogenous.layout.names, *flat.given, *flat.aggregates), situation.now)
    outcome = flat.period(lag, now | named(flat.choices, chosen), setting)
    dtype = setting.steady.dtype
    reward, outputs, constraints, discount = _trees.cast(outcome, dtype)
    made: Scalars = {}
    for name, value in outputs.items():
        made |= dict(zip(entries(flat, [name]), value.ravel(), strict=True))
    return Result(reward, discount, flat.constraints.pack(constraints).astype(dtype), made)


def read(coefficients: Array, slot: Array, stencils: list[Stencil]) -> Array:
    """The interpolant in `slot` of `Stage.fit`'s coefficients."""
    shape = coefficients.shape[1:]
    if len(stencils) <= 2:
        terms = _terms(slot * math.prod(shape), stencils, shape)
        parts = [weight * pick(coefficients.ravel(), index) for index, weight in terms]
        return sum(parts[1:], parts[0])
    starts, sizes = [start for start, _ in stencils], [len(w) for _, w in stencils]
    block = jax.lax.dynamic_slice(coefficients, [slot, *starts], [1, *sizes])[0]
    for _, weights in reversed(stencils):
        block = (block * weights).sum(axis=-1)
    return block


def _terms(base: Array, stencils: Sequence[Stencil], shape: Sequence[int]) -> Any:
    """Each (flat index, weight) of a tensor product of stencils."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first = base + sum(start * stride for (start, _), stride in zip(stencils, strides, strict=True))
    for corner in itertools.product(*(range(len(weights)) for _, weights in stencils)):
        weight = math.prod(weights[a] for (_, weights), a in zip(stencils, corner, strict=True))
        yield first + sum(a * stride for a, stride in zip(corner, strides, strict=True)), weight
