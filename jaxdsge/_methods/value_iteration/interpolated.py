"""The Bellman equation when tomorrow's own state falls between the points of the grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _maximize, _search

from .plan import Plan, has_feedback
from .recursion import MOST_STEPS, Outlook, Start, howard, typical
from .stage import Result, Scalars, Situation, Stage, read

# How far a law of motion may leave the grid, in widths, where nothing can keep it nearer.
_LEEWAY = (0.0, 0.1, 1.0, 30.0)
_MOST_SCANNED = 48
_INERTIA = 0.01
# Give up after so many sweeps in a row in which some state finds no maximum.
_MOST_LOST = 12
# A spline is calmed during so many sweeps, along axes with at least so many points.
_EARLY, _FINE = 12, 30


class Policy(NamedTuple):
    """The best choices at each state. Every field's first axis runs over the states.

    Attributes:
        multipliers: of the constraints, then of each interpolated state's lower and upper end.
        following: tomorrow's interpolated states.
        worth: the right side of the Bellman equation, -inf where there is no feasible choice.
        ok: whether the search for the free choices ended at a maximum.
        leeway: an index into the distances by which a law of motion may leave the grid.
    """

    option: Array
    free: Array
    multipliers: Array
    following: Array
    reward: Array
    discount: Array
    worth: Array
    ok: Array
    leeway: Array


class Iterate(NamedTuple):
    """`error` is the relative residual of the Bellman equation."""

    value: Array
    policy: Policy
    error: Array
    iterations: Array


def margins(stage: Stage) -> Array:
    """A hair's breadth beyond each grid, so that a constraint at its end takes the multiplier."""
    return 4 * stage.eps**0.65 * jnp.array([jnp.ptp(grid) for grid in stage.grids], stage.dtype)


def following(stage: Stage, now: Scalars) -> Array:
    return jnp.array([now[entry] for entry in stage.plan.interpolated], stage.dtype)


def all_slack(stage: Stage, result: Result, leeway: Array) -> Array:
    """The constraints, and then the distances to the lower and the upper ends of the grid."""
    low, high = (jnp.array([grid[end] for grid in stage.grids], stage.dtype) for end in (0, -1))
    by_law = np.isin(stage.plan.interpolated, stage.plan.laws)
    room = margins(stage) + jnp.array(_LEEWAY, stage.dtype)[leeway] * (high - low) * by_law
    point = following(stage, result.now)
    return jnp.concatenate([result.slack, point - low + room, high + room - point])


def make_programme(
    stage: Stage,
    situation: Situation,
    listed: Scalars,
    later: Callable[[Result], Array],
    leeway: Array,
) -> _maximize.Programme:
    """The right side of the Bellman equation and its constraints, by the free choices."""

    def programme(free: Array) -> tuple[Array, Array]:
        result = stage.result(situation, listed | dict(zip(stage.plan.free, free, strict=True)))
        return result.reward + later(result), all_slack(stage, result, leeway)

    return programme


def continuation(
    stage: Stage, outlook: Outlook, coefficients: Array, slot: Array
) -> Callable[[Result], Array]:
    """The discounted value of tomorrow's state."""

    def later(result: Result) -> Array:
        value = read(coefficients, slot, stage.stencils(result.now))
        return value if outlook.discount is not None else result.discount * value

    return later


def _starts(stage: Stage, last: Array, own: Scalars, scanned: int) -> Callable[[Array], Array]:
    """Where Newton's method may begin: the last choice, points across the grid, then a ladder."""
    plan = stage.plan
    places = [i for i, entry in enumerate(plan.free) if entry in plan.interpolated]

    def candidate(i: Array) -> Array:
        rung = jnp.maximum(i - scanned - 1, 0)
        x = jnp.where(i <= scanned, last, _maximize.ladder(stage.guess, rung // 3))
        shares = _maximize.spread(i, len(places)) if len(places) > 1 else [(i - 0.5) / scanned]
        for place, share in zip(places, shares, strict=False):
            grid = stage.space.points[plan.free[place]]
            across = grid[jnp.clip((share * len(grid)).astype(jnp.int32), 0, len(grid) - 1)]
            usual = jnp.stack([own[plan.free[place]], grid[0], grid[-1]])[rung % 3]
            x = x.at[place].set(
                jnp.where(i == 0, last[place], jnp.where(i > scanned, usual, across))
            )
        return x

    return candidate


def _inertia(stage: Stage) -> Array:
    """(n_free,): the curvature of a slight cost of changing each choice between two sweeps.

    A competitive agent whose reward is linear in some direction, as with indivisible labour, is
    indifferent at equilibrium prices. Rounding alone would then throw it from one end of the grid
    to the other. The cost vanishes at a fixed point. Rockafellar (1976), "Monotone operators and
    the proximal point algorithm".
    """
    situation, option = stage.middle()
    slope = jax.grad(lambda free: stage.result(situation, stage.chosen(option, free)).reward)
    return jnp.nan_to_num(_INERTIA * jnp.abs(slope(stage.guess)) / stage.scale, posinf=0.0)


def _held_near(programme: _maximize.Programme, last: Array, inertia: Array) -> _maximize.Programme:
    def penalised(free: Array) -> tuple[Array, Array]:
        worth, slack = programme(free)
        return worth - (inertia * (free - last) ** 2).sum() / 2, slack

    return penalised


def improve(stage: Stage, outlook: Outlook, value: Array, last: Policy, scan: ArrayLike) -> Policy:
    """The best choices given `value`. With `scan`, also look across the grid for a higher peak."""
    plan, coefficients = stage.plan, stage.fit(outlook.ahead(value))
    chosen_states = [entry for entry in plan.free if entry in plan.interpolated]
    scanned = min(int(np.prod(plan.shape(chosen_states))), _MOST_SCANNED) if chosen_states else 0
    m = plan.flat.constraints.size
    inertia = _inertia(stage) if has_feedback(plan.flat) and not plan.listed else None

    @jax.jit
    def best_of(state: Array, option: Array) -> Policy:
        situation, leeway, free = stage.situation(state), last.leeway[state], last.free[state]
        later = continuation(stage, outlook, coefficients, stage.slot(state, option))
        multipliers, ok, possible = jnp.zeros_like(last.multipliers[0]), jnp.array(True), True
        if plan.free:
            programme = make_programme(stage, situation, stage.listed(option), later, leeway)
            if inertia is not None:
                programme = _held_near(programme, free, inertia)
            start = _maximize.best_start(
                programme,
                _starts(stage, free, situation.own, scanned),
                jnp.where(scan, scanned + 1, 1),
                scanned + 1 + 3 * _maximize.ladder_length(len(plan.free)),
            )
            free, top, multipliers, ok = _maximize.maximize(programme, start, stage.scale)
            # A choice that lives on the margin beyond the grid is no choice.
            borrowed = (multipliers[m:] * jnp.tile(margins(stage), 2)).sum()
            possible = (top > -jnp.inf) & (borrowed <= stage.eps**0.2 * (1 + jnp.abs(top)))
        result = stage.result(situation, stage.chosen(option, free))
        slack = result.slack[:0] if plan.free else all_slack(stage, result, leeway)
        worth = jnp.where(possible, stage.allowed(result.reward + later(result), slack), -jnp.inf)
        point = following(stage, result.now)
        return Policy(
            option, free, multipliers, point, result.reward, result.discount, worth, ok, leeway
        )

    tile = _search.tile_size(max(plan.cost, 4))
    options = last.option
    if plan.options > 1:
        options = _search.full_search(
            lambda i, j: best_of(i, j).worth, plan.states, plan.options, tile, plan.mesh
        ).index
    return _search.in_tiles(lambda i: best_of(i, options[i]), plan.states, tile, plan.mesh)


def _improve_with_leeway(stage: Stage, outlook: Outlook, last: Iterate, scan: ArrayLike) -> Policy:
    """Where no choice keeps a law of motion on the grid, let it leave, and try again."""
    if not stage.plan.laws:
        return improve(stage, outlook, last.value, last.policy, scan)

    def attempt(carry: tuple[Array, Policy]) -> tuple[Array, Policy]:
        policy = improve(stage, outlook, last.value, carry[1], scan)
        mendable = (policy.worth == -jnp.inf) & (policy.leeway < len(_LEEWAY) - 1)
        return mendable.any(), policy._replace(leeway=policy.leeway + mendable)

    return lax.while_loop(lambda c: c[0], attempt, (jnp.array(True), last.policy))[1]


def damping(plan: Plan) -> float:
    """The share of each of Howard's steps that is taken.

    Where states pass their values on to each other, as projects under way do, a spline's errors
    go round in cycles and can grow. Any share below one damps those.
    """
    return 0.75 if plan.cubic and len(plan.interpolated) > 1 else 1.0


def follow(stage: Stage, outlook: Outlook, policy: Policy) -> Callable[[Array], Array]:
    """One of Howard's steps under `policy`."""
    plan = stage.plan
    slots = stage.slot(jnp.arange(plan.states, dtype=jnp.int32), policy.option)
    stencils = jax.vmap(stage.stencils, axis_size=plan.states)(
        dict(zip(plan.interpolated, policy.following.T, strict=True))
    )

    def step(value: Array) -> Array:
        later = jax.vmap(read, (None, 0, 0))(stage.fit(outlook.ahead(value)), slots, stencils)
        later = later if outlook.discount is not None else policy.discount * later
        new = (policy.reward + later).reshape(value.shape)
        return new if damping(plan) == 1 else value + damping(plan) * (new - value)

    return step


def first_iterate(stage: Stage, start: Start) -> Iterate:
    """`start`, with the guess of every choice that it lacks."""
    plan, n = stage.plan, stage.plan.states
    zeros, axes = jnp.zeros(n, stage.dtype), len(plan.interpolated)
    free = jnp.tile(stage.guess, (n, 1))
    if start.choices is not None:
        free = jnp.where(jnp.isfinite(start.choices), start.choices, free)
    policy = Policy(
        option=jnp.zeros(n, jnp.int32),
        free=free,
        multipliers=jnp.zeros((n, plan.flat.constraints.size + 2 * axes), stage.dtype),
        following=jnp.zeros((n, axes), stage.dtype),
        reward=zeros,
        discount=zeros,
        worth=zeros,
        ok=jnp.ones(n, bool),
        leeway=jnp.zeros(n, jnp.int32),
    )
    return Iterate(start.value, policy, jnp.ones((), stage.dtype), jnp.int32(0))


def sweep(
    stage: Stage, last: Iterate, scan: ArrayLike, steps: ArrayLike, tolerance: ArrayLike
) -> Iterate:
    """Improve the policy, and follow it for at most `steps` periods.

    The error is NaN if the iteration cannot go on.
    """
    outlook = stage.outlook()
    policy = _improve_with_leeway(stage, outlook, last, scan)
    worth, reward = policy.worth.reshape(last.value.shape), policy.reward.reshape(last.value.shape)
    stranded = policy.worth == -jnp.inf
    floor = typical(worth, reward)
    error = jnp.max(jnp.abs(worth - last.value) / (jnp.abs(worth) + jnp.abs(reward) + floor))
    step, early = follow(stage, outlook, policy), (error > 1e-4) & (last.iterations < _EARLY)
    value, drift = howard(
        (lambda value: _calm(stage, step(value), early)) if stage.plan.cubic else step,
        worth,
        reward,
        tolerance=tolerance / 10,
        gain=1e-3,
        most=jnp.where(stranded.any(), 0, steps),
    )
    if stage.plan.cubic:  # if the spline makes this policy unstable, take one plain step
        value, drift = jnp.where(drift <= 4 * error, value, worth), error
    error = jnp.where(stranded.any(), jnp.nan, error + 0 * drift)
    return Iterate(jnp.where(stranded.any(), last.value, value), policy, error, last.iterations + 1)


def _calm(stage: Stage, value: Array, active: Array) -> Array:
    """`value` less its ripples, a sixteenth of its fourth difference along each fine axis.

    A spline carries the kinks of the first, poor policies along as ripples. The choices then chase
    their crests, and the iteration never settles.
    """
    table = value.reshape(-1, *stage.plan.shape(stage.plan.interpolated))
    for axis in range(1, table.ndim):
        if table.shape[axis] >= _FINE:
            ends = [(2, 2) if i == axis else (0, 0) for i in range(table.ndim)]
            table -= jnp.where(active, jnp.pad(jnp.diff(table, 4, axis), ends) / 16, 0.0)
    return table.reshape(value.shape)


def ramp(stage: Stage, iterations: Array) -> Array | int:
    """How long to follow a policy. A spline can make a poor one unstable, so at first not long."""
    return (
        jnp.minimum(2 * 3 ** jnp.minimum(iterations, 7), MOST_STEPS)
        if stage.plan.cubic
        else MOST_STEPS
    )


def solve_interpolated(
    stage: Stage, start: Start, *, tolerance: ArrayLike, max_iterations: ArrayLike
) -> Iterate:
    """Modified policy iteration from `start`."""

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last = sweep(stage, carry[0], True, ramp(stage, carry[0].iterations), tolerance)
        return last, jnp.where(last.policy.ok.all(), 0, carry[1] + 1)

    def unfinished(carry: tuple[Iterate, Array]) -> Array:
        last, lost = carry
        endless = (last.iterations > 20) & (last.policy.discount.min() >= 1)
        hopeless = endless | (lost >= _MOST_LOST)
        return (last.error > tolerance) & (last.iterations < max_iterations) & ~hopeless

    return lax.while_loop(unfinished, advance, (first_iterate(stage, start), jnp.int32(0)))[0]
