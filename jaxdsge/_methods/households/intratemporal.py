"""Choices within the period, such as hours: max R(a, a', h) over h, given a and a'.

Every function takes one household; `vmap` over them. A constraint acts as a bound on the one
choice that it involves, so corners are exact.

`kernels._maximize` takes any constraints, but here it is a fifth more code inside every loop, and
four times slower from a cold start where the reward has no second derivative at a corner, as with
hours to the power 1.5. Nor does it tell which choices sit at a kink, as `settle` must know.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _dead_code, _implicit, _iteration, _linalg, _poles

from ..._declare.flat_household import FlatHousehold, Point

_MAX_ITERATIONS = 150
_TOLERANCE = 1e-9
# Stay this far inside a bound, where powers of hours still have finite derivatives.
_HAIR = 1e-14
# Where to look for a feasible choice: multiples of the guess, and shares of a unit of time.
_MULTIPLES = (1.0, 2.0, 0.5, 4.0, 0.1, 16.0, 0.01, 128.0, 1e-4, -1.0)
_SHARES = (0.5, 0.8, 0.95, 0.99, 0.999)


class Within(NamedTuple):
    """The best `choices` (n_h,), and what holds each of them in place.

    `active[i, k]` is 1 if constraint k stops choice i. A choice that is neither stopped nor
    `free` sits at a kink or has no effect. `ok` is false if the search did not end at a maximum.
    """

    choices: Array
    active: Array
    free: Array
    feasible: Array
    ok: Array

    @classmethod
    def unsearched(cls, household: FlatHousehold, choices: Array) -> "Within":
        """What a loop holds before its first search from these `choices` (..., n_h)."""
        active = jnp.zeros((*choices.shape, household.corners.size))
        no = jnp.zeros(choices.shape[:-1], bool)
        return cls(choices, active, jnp.zeros(choices.shape, bool), feasible=no, ok=~no)


def _reward_and_slack(household: FlatHousehold, point: Point, h: Array) -> tuple[Array, Array]:
    def reward(choices: tuple[Array, Array, Array], a: Array) -> Array:
        a_next, option, h = choices
        return household.outcome(point._replace(a=a, a_next=a_next, option=option), h).reward

    outcome, at = household.outcome(point, h), ((point.a_next, point.option, h), point.a)
    held, option, within = map(
        jnp.asarray, (household.guess, household.options[0], household.within_guess)
    )
    value = _poles.excluding_far_side(outcome.reward, reward, at, ((held, option, within), held))
    return value, household.corners.pack(outcome.constraints)


def is_feasible(household: FlatHousehold, point: Point, h: Array) -> Array:
    """Whether the reward is finite at `h`, and the constraints that involve `h` hold."""
    reward, slack = _reward_and_slack(household, point, h)
    return jnp.isfinite(reward) & (slack >= -1e-12 * (1 + jnp.abs(h).sum())).all()


def _starts(guess: np.ndarray) -> np.ndarray:
    """Trial points (n, n_h). Several choices climb first together, and then out of step."""
    base = np.where(guess == 0, 1.0, guess)
    rungs = np.concatenate([np.outer(_MULTIPLES, base), np.outer(_SHARES, np.ones_like(base))])
    if len(guess) == 1:
        return rungs
    order = np.argsort(rungs, axis=0)
    crossed = np.where(np.arange(len(guess)) % 2, order[::-1], order)
    return np.concatenate([rungs, np.take_along_axis(rungs, crossed, axis=0)])


def _solve(matrix: Array, rhs: Array) -> Array:
    return rhs / matrix[0] if len(rhs) == 1 else _linalg.solve(matrix, rhs)


def _edges(h: Array, slack: Array, slope: Array, side: int) -> Array:
    """For each constraint and choice (n_g, n_h), the lower (`side` 1) or upper (-1) bound."""
    alone = (slope != 0).sum(axis=1, keepdims=True) == 1
    edge = h - slack[:, None] / jnp.where(slope == 0, 1.0, slope)
    return jnp.where(alone & (side * slope > 0) & jnp.isfinite(edge), edge, -side * jnp.inf)


class _Search(NamedTuple):
    trial: Array
    best: Array
    reward: Array
    radius: Array
    restarts: Array
    active: Array
    free: Array
    blocked: Array
    done: Array


@partial(jax.jit, static_argnums=0)
def search(
    household: FlatHousehold,
    point: Point,
    start: Array,
    explore: ArrayLike = True,
    needed: ArrayLike = True,
) -> Within:
    """Projected Newton steps in a trust region, from `start`. Not differentiable.

    If `start` is infeasible, other starting points are tried only where `explore`. Unless
    the search is `needed`, it takes no step and finds nothing feasible.
    """
    point, start = lax.stop_gradient((point, start))
    n_h, n_g = len(start), household.corners.size
    active, free = jnp.zeros((n_h, n_g)), jnp.zeros(n_h, bool)
    allowed = household.allows(point, start)
    if n_h == 0:
        feasible = jnp.isfinite(_reward_and_slack(household, point, start)[0]) & allowed
        return Within(start, active, free, feasible, jnp.array(True))
    unit = np.where(household.within_guess == 0, 1.0, np.abs(household.within_guess))
    starts = jnp.asarray(_starts(household.within_guess))

    def gradient_and_slack(h: Array) -> tuple[tuple, tuple]:
        of_choices = jax.value_and_grad(_reward_and_slack, argnums=2, has_aux=True)
        (reward, slack), gradient = of_choices(household, point, h)
        return (gradient, slack), (reward, gradient, slack)

    def improve(s: _Search, _: Array) -> _Search:
        h, scale = s.trial, unit + jnp.abs(s.trial)
        local = jax.jacfwd(gradient_and_slack, has_aux=True)
        (hessian, slope), (reward, gradient, slack) = local(h)
        lows, highs = _edges(h, slack, slope, 1), _edges(h, slack, slope, -1)
        low = lows.max(axis=0, initial=-jnp.inf) + _HAIR * unit
        high = highs.min(axis=0, initial=jnp.inf)
        # A positive choice that is capped at zero, as capital without collateral, stays positive.
        positive = (household.within_guess > 0) & (high >= 0)
        high = jnp.maximum(high - _HAIR * unit, jnp.where(positive, _HAIR * unit, -jnp.inf))
        inside = (slack >= -1e-12 * (1 + (jnp.abs(slope) * scale).sum(axis=1))).all()
        finite = jnp.isfinite(reward) & jnp.isfinite(gradient).all()
        uphill = (gradient * (h - s.best)).sum() >= 0
        good = inside & finite & (uphill | (reward >= s.reward - 1e-14 * (1 + jnp.abs(reward))))

        at_low = (h <= low + 1e-11 * scale) & (gradient < 0)
        at_high = (h >= high - 1e-11 * scale) & (gradient > 0)
        curved = (jnp.diagonal(hessian) < 0) & jnp.isfinite(jnp.diagonal(hessian))
        free = curved & ~at_low & ~at_high
        matrix = jnp.where(free[:, None] & free, -hessian, jnp.eye(n_h))
        newton = _solve(matrix, jnp.where(free, gradient, 0.0))
        # This is newton @ gradient. At a maximum the gradient is rounding noise, and XLA may
        # compute it twice with different signs.
        ascends = (newton[:, None] * matrix * newton).sum() >= 0
        step = jnp.where(free & ascends, newton, jnp.sign(gradient) * scale)
        step = jnp.where(at_low | at_high, 0.0, step)
        moved = jnp.abs((h - s.best) / scale).max()
        known = s.reward > -jnp.inf
        radius = jnp.where(known, jnp.where(good, jnp.maximum(s.radius, 2 * moved), moved / 4), 4.0)
        length = jnp.abs(step / scale).max()
        # The whole step stops at the first bound. Cut short in one choice alone, it may descend.
        room = jnp.where(step > 0, high - h, h - low)
        reach = jnp.where(room > 10 * _TOLERANCE * scale, room / jnp.abs(step), 1.0).min(initial=1)
        ahead = jnp.clip(h + step * jnp.minimum(reach, radius / (length + 1e-300)), low, high)

        projected = jnp.clip(h, low, high)
        project = ~inside & (low <= high).all() & (projected != h).any()
        another = jnp.clip(starts[s.restarts % len(starts)], low, high)
        retreat = jnp.where(known, s.best + (h - s.best) / 4, another)
        trial = jnp.where(good, ahead, jnp.where(project, projected, retreat))
        best = jnp.where(good, h, s.best)
        restarts = s.restarts + (~good & ~project & ~known)
        arrived = (good | known) & (jnp.abs((trial - best) / scale).max() <= _TOLERANCE)
        stops = (at_low & (lows == lows.max(axis=0, initial=-jnp.inf))) | (
            at_high & (highs == highs.min(axis=0, initial=jnp.inf))
        )
        first = stops & (jnp.cumsum(stops, axis=0) == 1)
        return _Search(
            trial=trial,
            best=jnp.where(arrived & good, trial, best),
            reward=jnp.where(good, reward, s.reward),
            radius=jnp.where(project, s.radius, radius),
            restarts=restarts,
            active=jnp.where(good, first.T, s.active),
            free=jnp.where(good, free & (jnp.abs(newton) < 1e-6 * scale), s.free),
            blocked=jnp.where(good, s.blocked & (length > 1e-6), known & ~inside & ~project),
            done=arrived | (restarts > jnp.where(explore, len(starts), 0)),
        )

    no = jnp.array(False)
    first = _Search(
        trial=start,
        best=start,
        reward=jnp.array(-jnp.inf),
        radius=jnp.ones(()),
        restarts=jnp.int32(0),
        active=active,
        free=free,
        blocked=no,
        done=jnp.logical_not(needed),
    )
    s = _iteration.iterate(improve, first, lambda s: ~s.done, _MAX_ITERATIONS)[0]
    feasible = (s.reward > -jnp.inf) & allowed
    return Within(s.best, s.active, s.free, feasible, ~feasible | (s.done & ~s.blocked))


@partial(jax.jit, static_argnums=0)
def settle(household: FlatHousehold, point: Point, found: Within) -> Array:
    """`found.choices`, with their derivatives with respect to `point`."""
    if found.choices.size == 0:
        return found.choices

    def conditions(h: Array, args: tuple[Point, Within]) -> Array:
        point, found = args
        gradient, slack = jax.grad(_reward_and_slack, argnums=2, has_aux=True)(household, point, h)
        held = jnp.where(found.active.sum(axis=1) > 0, (found.active * slack).sum(axis=1), h)
        return jnp.where(found.free, gradient, held)

    def solver(times: Callable, rhs: Array, h: Array, _: object) -> Array:
        return _solve(jax.jacfwd(times)(h), rhs)

    return _implicit.implicit(conditions, found.choices, (point, found), solver)


def multipliers(household: FlatHousehold, point: Point, h: Array, found: Within) -> Array:
    """The multipliers (n_g,) of the constraints on choices within the period."""
    if household.corners.size == 0:
        return jnp.zeros(0)
    gradient, slope = jax.jacfwd(_reward_and_slack, argnums=2)(household, point, h)
    stopped = found.active > 0
    return jnp.where(stopped, -gradient[:, None] / jnp.where(stopped, slope.T, 1.0), 0.0).sum(
        axis=0
    )


@partial(_dead_code.jit_pruned, static_argnums=(0,))
def slopes(household: FlatHousehold, point: Point, h: Array, found: Within) -> tuple[Array, Array]:
    """The derivatives of the maximised reward with respect to a and a', by the envelope theorem."""
    weights = multipliers(household, point, h, found)

    def lagrangian(a: Array, a_next: Array) -> Array:
        reward, slack = _reward_and_slack(household, point._replace(a=a, a_next=a_next), h)
        return reward + (weights * slack).sum()

    return jax.grad(lagrangian, argnums=(0, 1))(point.a, point.a_next)
