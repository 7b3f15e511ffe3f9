"""Backward induction to its limit, and the derivative of that limit.

With schedules there may be several equilibria, so every sweep makes the choices that plain backward
induction would. It converges sooner because a constant in each row, which alters no choice, moves
to its limit at once (MacQueen 1966, "A modified dynamic programming method for Markovian decision
problems"). Without schedules the limit is unique, and Howard's steps follow each sweep.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _implicit, _iteration, _krylov, _linalg, _shares, _tiles

from ...._compile import with_fallbacks
from ...._pytree import replace
from ..continuation import Continuation
from ..continuous_choices import LEEWAY
from ..fitted import EARLY, FIRST_STEPS, NEAR, damping, without_ripples
from ..grids import Grids
from ..period_return import PeriodReturn
from ..policy import MOST_STEPS, Controls, Stats, evaluate_policy, typical
from ..stages import Stages
from .choice_order import ChoiceOrder
from .sweep import Choices, Sweep

_MOST_LEVELLED = 2048  # rows, beyond which their matrix would cost more than the sweeps it saves
_MOST_AUDITED = 2**30  # plain rewards in the audit of the brackets
_AUDIT_SLACK = 10  # times the tolerance, by which a full search may beat the brackets
_GAIN = 1e-3  # Howard's steps go on until they have shrunk by so much
# An error that has not halved in so many sweeps has stalled: with Howard's steps, and without.
_PATIENCE, _PATIENCE_WITHOUT_STEPS = 50, 300
_ULPS = 16  # of the value, which a taste shock's scale magnifies into noise in the chances
_LEAST_SIZE = 1e-3  # of the largest value in the middle of the grids: the least unit of a change
_SMOOTHING = 4  # sweeps of the derivative within each step of GMRES


class Iterate(NamedTuple):
    """By state: the table, the one before the last sweep, that sweep's choices, and the leeway."""

    table: Array
    before: Array
    choices: Choices
    leeway: Array


class Report(NamedTuple):
    """`stalled` says that the error has stopped falling."""

    stats: Stats
    stalled: Array


class _Progress(NamedTuple):
    last: Iterate
    error: Array
    least: Array
    since: Array


def takes_howard_steps(order: ChoiceOrder) -> bool:
    return not (order.roles.flat.schedules or order.averages_points)


def find_limit(
    stages: Stages, start: Iterate, cold: Iterate, trusted: Array
) -> tuple[Iterate, Report]:
    """The limit from `start`, searching in brackets if they are `trusted` and pass an audit.

    If they fail it, a full search begins again from `cold`.
    """
    if not ChoiceOrder(stages.period.roles).uses_brackets(stages.controls.search):
        return stages.run(partial(_iterate, False), start)
    most = jnp.where(trusted, stages.controls.max_iterations, 0)
    brief = stages._replace(controls=replace(stages.controls, max_iterations=most))
    found, report = brief.run(partial(_iterate, True), start)
    sound, in_full = stages.run(_audit, found)[1]
    sound = trusted & (sound | (report.stats.iterations == 0))
    report = report._replace(stats=report.stats._replace(full_search=in_full))

    def or_in_full(fallbacks: bool) -> tuple[tuple[Iterate, Report], Array]:
        if not fallbacks:
            return (found, report), sound
        first = jax.tree.map(partial(jnp.where, trusted), cold, start)
        return stages.run(_iterate_unless, (first, found), report, sound), sound

    return with_fallbacks(or_in_full)


def _iterate_unless(
    period: PeriodReturn,
    share: _shares.Share,
    both: tuple[Iterate, Iterate],
    controls: Controls,
    report: Report,
    sound: Array,
) -> tuple[Iterate, Report]:
    start, found = both
    return _tiles.when(
        ~sound, lambda _: _iterate(False, period, share, start, controls), (found, report)
    )


def by_branch(iterate: Iterate, share: _shares.Share) -> Iterate:
    """From arrays whose first axis is the state, to whole tables and choices by (branch, state)."""
    table, before = share.gather(iterate.table.T), share.gather(iterate.before.T)
    return Iterate(table, before, _swap(iterate.choices), iterate.leeway)


def _swap(choices: Choices) -> Choices:
    return jax.tree.map(lambda x: x.swapaxes(0, 1), choices)


def _iterate(
    brackets: bool, period: PeriodReturn, share: _shares.Share, start: Iterate, controls: Controls
) -> tuple[Iterate, Report]:
    roles, order, level = period.roles, ChoiceOrder(period.roles), _levelling(period)
    howard, whole = takes_howard_steps(order), _shares.Share(roles.box)

    def sweep(p: _Progress, count: Array) -> _Progress:
        old, _, last, leeway = p.last
        choices, table = Sweep(period, share, old, leeway).improve(last, brackets)
        mendable = (table[0] == -jnp.inf) & (leeway < len(LEEWAY) - 1) & bool(roles.laws)
        table, mending = share.gather(table), share.any(mendable)
        error = _distance(period, table, old, controls.tolerance)
        value = level(table[0], old[0])
        if howard:
            steps = jnp.array(FIRST_STEPS)[jnp.minimum(count, len(FIRST_STEPS) - 1)]
            steps = jnp.where((error < NEAR) | controls.resumed, MOST_STEPS, steps)
            early = (error > NEAR) & (count < EARLY) & ~jnp.asarray(controls.resumed)

            def step(value: Array) -> Array:
                new = share.gather(Sweep(period, share, value[None], leeway).evaluate(choices))
                new = level(value + damping(period) * (new - value), value)
                return without_ripples(roles, new, early, whole) if roles.cubic else new

            followed, drift = evaluate_policy(
                step,
                value,
                0 * value + _least_size(period, value) / 2,
                whole,
                tolerance=controls.tolerance / 10,
                gain=_GAIN,
                most=jnp.where(error > controls.tolerance, steps, 0),
                in_blocks=False,
            )
            value = jnp.where(drift <= error, followed, value)
        # Where no choice keeps a law of motion on the grid, it may leave in the next sweep.
        table = jnp.where(mending | jnp.isnan(error), old, table.at[0].set(value))
        error = jnp.where(mending, p.error, error)
        halved = error < p.least / 2
        least, since = jnp.where(halved, error, p.least), jnp.where(halved, 0, p.since + 1)
        return _Progress(Iterate(table, old, choices, leeway + mendable), error, least, since)

    def unfinished(p: _Progress) -> Array:
        return (p.error > controls.tolerance) & ((p.since < _PATIENCE) | (not howard))

    one = jnp.ones((), period.dtype)
    first = _Progress(by_branch(start, share), one, jnp.inf * one, jnp.int32(0))
    (last, error, _, since), count = _iteration.iterate(
        sweep, first, unfinished, controls.max_iterations, error=lambda p: p.error
    )
    stats = Stats(count, count, error, jnp.array(brackets), jnp.array(not brackets))
    found = Iterate(
        share.take(last.table).T, share.take(last.before).T, _swap(last.choices), last.leeway
    )
    return found, Report(stats, since >= (_PATIENCE if howard else _PATIENCE_WITHOUT_STEPS))


def _distance(period: PeriodReturn, new: Array, old: Array, tolerance: float) -> Array:
    """The relative change of a table, or NaN unless it is finite."""
    size, change = typical(new[0]) + _least_size(period, new[0]), jnp.abs(new - old)
    error = (change[0] / (jnp.abs(new[0]) + size)).max()
    if len(new) > 1:
        scales = jnp.array([*ChoiceOrder(period.roles).scales(period.grids.setting.params), 0.0])
        noise = _ULPS * period.eps * size / jnp.where(scales > 0, scales, jnp.inf).min()
        units = jnp.abs(new[1:]).max(axis=1) + jnp.finfo(new.dtype).tiny
        inside = (change[1:].max(axis=1) / units).max() * tolerance / (tolerance + noise)
        error = jnp.maximum(error, inside.astype(error.dtype))
    return jnp.where(jnp.isfinite(new).all(), error, jnp.nan)


def _least_size(period: PeriodReturn, value: Array) -> Array:
    """Most states may be worth nothing, as after an exit, yet share the rounding of the level."""
    box = period.roles.box
    return _LEAST_SIZE * jnp.abs(value.reshape(box)[(..., *(n // 2 for n in box[1:]))]).max()


def _levelling(period: PeriodReturn) -> Callable[[Array, Array], Array]:
    """From a `new` and an `old` value, the new one plus all the later changes of its level.

    That is the same at every state which the agent's choices can move it among.
    """
    roles, flat = period.roles, period.flat
    controlled, schedules = flat.exogenous.controlled, flat.schedules
    matters = (
        flat.recursion
        or (schedules and "value" in schedules.tomorrow)
        or (flat.objective.discount_varies and (schedules or controlled))
        or (controlled and roles.outside)
    )
    if matters or roles.rows > _MOST_LEVELLED or period.discount_by_row() is None:
        return lambda new, old: new
    continuation, identity = Continuation.of(period), jnp.eye(roles.rows, dtype=period.dtype)
    later = continuation.discount[:, None] * continuation.expect(identity)  # type: ignore[index]
    to_come = _linalg.solve(identity - later, later)
    first = tuple(slice(1 if i in controlled else None) for i in range(len(roles.row_shape)))

    def level(new: Array, old: Array) -> Array:
        change = (new - old).reshape(roles.rows, -1)[:, continuation.anchor]
        change = jnp.broadcast_to(change.reshape(roles.row_shape)[first], roles.row_shape)
        return (new.reshape(roles.rows, -1) + (to_come @ change.ravel())[:, None]).ravel()

    return level


def _audit(
    period: PeriodReturn, share: _shares.Share, found: Iterate, controls: Controls
) -> tuple[None, tuple[Array, Array]]:
    """Whether a full search confirms the last sweep, and whether it covered every state."""
    roles, (_, before, choices, leeway) = period.roles, by_branch(found, share)
    stride = math.ceil(roles.states * roles.options * roles.cost / _MOST_AUDITED)
    best, held = Sweep(period, share, before, leeway).values_in_full(choices, stride)
    room = _AUDIT_SLACK * controls.tolerance * (jnp.abs(best) + typical(before[0]))
    return None, (~share.any(best - held > room), jnp.array(stride == 1))


def differentiable(period: PeriodReturn, table: Array, best: Choices, leeway: Array) -> Array:
    """The limit `table` (rows, states), with the derivative that its fixed point implies."""
    roles = period.roles

    def residual(table: Array, args: tuple[Grids, Choices, Array]) -> Array:
        grids, best, leeway = args
        sweep = Sweep(PeriodReturn(roles, grids), _shares.Share(roles.box), table, leeway)
        return table - sweep.follow(best)

    def solver(times: Callable[[Array], Array], rhs: Array, *_: object) -> Array:
        return _krylov.solve(times, rhs, smoothing=_SMOOTHING)

    held = lax.stop_gradient((best, leeway))
    return _implicit.implicit(residual, table, (period.grids, *held), solver)
