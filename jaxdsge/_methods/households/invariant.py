"""What households do, and how they are distributed, when prices never change."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _dead_code, _lottery, _pseudo_transient, _trees, _two_grid

from ..._compile import brief_stage, stage
from ..._declare.flat_household import Date
from . import linear_systems
from .block import HouseholdBlock, Slope
from .general import induction, values
from .general.block import GeneralBlock
from .policies import Continuation, Situation, Step

T = TypeVar("T")

_MAX_NEWTON_STEPS = 80
# Marginal values need a guard far from the solution. Howard's steps on values need none.
_ON_MARGINAL_VALUES = _pseudo_transient.StepControl(grow=4, grow_slowly=4, shrink=16, retreat=64)
_ON_VALUES = _pseudo_transient.StepControl(grow=30, retreat=64, patience=20, guarded=False)
_WARM_STEP = 1e9  # the first pseudo-time step from the solution at other prices: Newton's
_LONG_STEP = 1e4  # if a step this long fails to halve the error, only rounding is left
# The errors that rounding may leave, and that a search among nearly equal values may.
_ROUNDING, _TIES = 1e-9, 1e-5
_MOST_GROWTH = 5  # of the log of a marginal value, in one step


class Decisions(NamedTuple):
    """A `step` that repeats, the `expected` backward variable behind it, and whether it is `ok`.

    With infinite lives, `slope` is the derivative of the backward step there.
    """

    step: Step
    expected: Array
    slope: Slope | None
    ok: Array


class Update(NamedTuple):
    """The `new` T(W) of a backward variable W that was `old`.

    Marginal values are compared and moved in logs, where they are `logged`. The rest are measured
    against their `size`.
    """

    old: Array
    new: Array
    logged: Array
    size: Array

    @classmethod
    def of(cls, households: HouseholdBlock, old: Array, new: Array) -> "Update":
        floor = 1e-200 if households.smooth else 100 * jnp.abs(new[..., -1] - new[..., -2]).max()
        return cls(old, new, (old > 0) & (new > 0) & households.smooth, jnp.abs(old) + floor)

    @property
    def residual(self) -> Array:
        return jnp.where(
            self.logged, jnp.log(self.new / self.old), (self.new - self.old) / self.size
        )

    def after(self, change: Array, h: Array, most_growth: float) -> Array:
        """W after the `change` of a pseudo-time step h. Its log moves by at most `most_growth`."""
        growth = jnp.exp(jnp.clip(change, -most_growth, most_growth))
        moved = jnp.where(self.logged, self.old * growth, self.old + self.size * change)
        return jnp.where(h == 1, self.new, moved)


def zeros_like_result(function: Callable[..., T], *args: object) -> T:
    """Zeros shaped like `function(*args)`: what a loop holds before its first pass."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *args))


def undecided(households: HouseholdBlock, date: Date) -> Decisions:
    """A blank from which `decisions` can start cold."""
    tomorrow, ages, no = households.cold_start(), households.flat.ages, jnp.array(False)

    def blank() -> Decisions:
        now = households.situation(date)
        if ages or isinstance(households, GeneralBlock):
            return Decisions(households.decide(now, tomorrow), tomorrow.expected, None, no)
        step, slope = households.linearize(now, tomorrow, no)
        return Decisions(step, tomorrow.expected, slope, no)

    found = _starting_at(zeros_like_result(blank), tomorrow)
    if ages:
        found = jax.tree.map(lambda x: jnp.broadcast_to(x, (ages, *x.shape)), found)
    return found._replace(ok=no)


def _starting_at(found: Decisions, tomorrow: Continuation) -> Decisions:
    step = found.step._replace(policy=found.step.policy._replace(start=tomorrow.start))
    return found._replace(step=step, expected=tomorrow.expected)


def decisions(
    households: HouseholdBlock, date: Date, last: Decisions, tolerance: float
) -> Decisions:
    """Solve the households' problem, starting from the `last` solution if that was `ok`."""
    if households.flat.ages:
        step = stage(life_cycle, households, date, last)
        return Decisions(
            step,
            step.continuation.expected,
            None,
            jnp.isfinite(step.policy.backward_variable).all(),
        )
    if isinstance(households, GeneralBlock):
        method = induction if households.flat.n_expected else values
        step, expected, ok = stage(
            method.fixed_point, households, date, last.step, last.expected, last.ok, tolerance
        )
        return Decisions(step, expected, None, ok)
    warm = Continuation(last.expected, last.step.policy.start)
    first = _starting_at(last, _trees.choose(last.ok, warm, households.cold_start()))
    return stage(_newton, households, households.situation(date), first, tolerance)


def life_cycle(households: HouseholdBlock, date: Date, last: Decisions) -> Step:
    """Backward induction, as one scan over ages."""

    def younger(older: Continuation, one: tuple) -> tuple[Continuation, Step]:
        age, start = one
        start = _trees.choose(last.ok, start, older.start)
        step = households.decide(
            households.situation(date, age), Continuation(older.expected, start)
        )
        return step.continuation, step

    ages = households.flat.all_ages, last.step.policy.start
    return lax.scan(younger, households.cold_start(), ages, reverse=True)[1]


def _newton(
    households: HouseholdBlock, now: Situation, start: Decisions, tolerance: float
) -> Decisions:
    """The fixed point W = T(W) of the backward step, by pseudo-transient continuation.

    For values, the longest step is Howard's policy evaluation.
    """
    smooth, cold = households.smooth, ~start.ok

    def measure(found: Decisions) -> Update:
        return Update.of(households, found.expected, found.step.continuation.expected)

    def evaluate(
        before: _pseudo_transient.Point[Decisions], change: Array, h: Array
    ) -> _pseudo_transient.Point[Decisions]:
        update = measure(before.state)
        expected = update.after(change, h, _MOST_GROWTH)
        if smooth:
            # A linearised step moves a kink by making a jump. On a fine grid marginal values then
            # rise there, and each later step would magnify that. So they keep falling, if they did.
            falling = (h > 1) & (jnp.diff(update.new) <= _ROUNDING * update.size[:, 1:]).all()
            expected = jnp.where(falling, lax.cummax(expected, axis=1, reverse=True), expected)
        last_period = cold & (h == 0)
        tomorrow = Continuation(expected, before.state.step.policy.start)
        step, slope = households.linearize(now, tomorrow, last_period)
        found = Decisions(step, expected, slope, cold)
        residual = measure(found).residual
        largest = jnp.abs(residual).max()
        error, finite = jnp.where(last_period, jnp.inf, largest), jnp.isfinite(largest)
        rounded = (error > before.error / 2) & (h > _LONG_STEP) & (error <= _ROUNDING)
        final = (error <= tolerance) | rounded | ((h == 0) & ~finite)
        return _pseudo_transient.Point(found, residual, error, finite, final)

    def linear_solve(
        point: _pseudo_transient.Point[Decisions], weight: Array
    ) -> tuple[Array, bool]:
        (old, new, logged, size), slope = measure(point.state), point.state.slope
        assert slope is not None
        # In logs the slope is old / new times that in levels. Erring low keeps it stable.
        shrink = jnp.where(logged, old / new, 1.0).min(axis=0, initial=1.0)
        motion = slope.motion._replace(lottery=slope.motion.lottery.scaled(shrink * weight))
        accuracy = jnp.clip(jnp.maximum(point.error, 0.1 * tolerance / point.error), 1e-6, 0.02)
        found = _two_grid.solve(
            motion,
            point.residual * size / slope.unit,
            tolerance=accuracy * (1 if smooth else 1e-3),
            max_iterations=24,
        )
        return found.x * slope.unit / size, True

    point = _pseudo_transient.pseudo_transient(
        evaluate,
        _pseudo_transient.Point.unevaluated(start, start.expected),
        _pseudo_transient.StepState.fresh(jnp.where(cold, 1.0, _WARM_STEP)),
        linear_solve=linear_solve,
        control=_ON_MARGINAL_VALUES if smooth else _ON_VALUES,
        max_evaluations=_MAX_NEWTON_STEPS,
        norm=_lottery.norm,
    ).point
    return point.state._replace(ok=point.error <= max(tolerance, _ROUNDING if smooth else _TIES))


@_dead_code.jit_pruned
def state_shares(households: HouseholdBlock, date: Date) -> Array:
    """The long-run shares (n_e,) of the idiosyncratic states, with infinite lives."""
    return households.state_shares(date)


def histogram_system(
    households: HouseholdBlock,
    date: Date,
    step: Step,
    death_rate: ArrayLike = 0.0,
    newborn_wealth: Array | None = None,
) -> tuple[_lottery.LawOfMotion, Array]:
    """T and b such that the invariant end-of-period distribution solves x = Tᵀ x + b.

    A share `death_rate` of households is replaced each period by ones who hold `newborn_wealth`.
    Where households come and go in any case, it only adds to those who leave.
    """
    if isinstance(households, GeneralBlock) and households.flat.turnover:
        lottery = step.policy.lottery.scaled(1 - death_rate)
        inflow = lottery.push(households.arrivals(date))
        refill = None if households.flat.counted else inflow
        return _lottery.LawOfMotion(lottery, step.transition, 0.0, refill), inflow
    shares, grid = brief_stage(state_shares, households, date), households.grid
    inflow = (1 - death_rate) * shares[:, None] * (jnp.arange(len(grid)) == 0)
    if newborn_wealth is not None:
        inflow += death_rate * households.holding(newborn_wealth, shares)
    return _lottery.LawOfMotion(
        step.policy.lottery.scaled(1 - death_rate), step.transition, 1 - death_rate
    ), inflow


def histogram(
    motion: _lottery.LawOfMotion, inflow: Array, start: Array, tolerance: Array | float
) -> tuple[Array, Array]:
    """The solution of `histogram_system` from `start`, and whether it was found."""
    start = jnp.where(jnp.isfinite(start).all(), start, 0.0)
    residual = motion.push(start) + inflow - start
    size = jnp.linalg.norm(residual) + 1e-300
    found = linear_systems.solve(motion, residual, tolerance / size, forward=True)
    return start + found.x, found.error * size <= jnp.maximum(tolerance, 1e-10)


def cohorts(households: HouseholdBlock, date: Date, step: Step) -> Array:
    """The `end_mass` (ages, n_e, n_a) that is about to reach each age, by one scan over ages."""
    demography = households.flat.demography
    assert demography is not None
    born = households.arrivals(date)

    def older(end_mass: Array, one: tuple) -> tuple[Array, Array]:
        age, transition, lottery, survival, growth = one
        mass = jnp.where(age == 0, born, transition.T @ end_mass / (1 + growth))
        return lottery.push(survival * mass), end_mass

    rates = demography.survival(date.params), demography.growth(date.params)
    each = households.flat.all_ages, step.transition, step.policy.lottery, *rates
    return lax.scan(older, jnp.zeros_like(born), each)[1]
