"""From the grids to a rule and its checks, by backward induction."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _gradients, _indexing, _shares, _tiles, _trees

from ...._checks import Check
from ...._errors import ModelError, Status, listing
from ...._options import refuse_too_large
from ...._pytree import narrow
from ...._solution.solution import Solution
from .. import diagnostics
from ..edges import edge_codes
from ..fixed_points import Tables, price_tables, with_derivative
from ..peaks import peak_checks
from ..period_return import Payoff, PeriodReturn
from ..policy import Controls, Policy, Stats
from ..roles import Roles, entries
from ..stages import Stages
from .choice_order import ChoiceOrder
from .expectations import Expectations, table_rows
from .iteration import Iterate, by_branch, differentiable, find_limit
from .menu import Tabulated
from .objective import Free, Objective
from .rule import InductionRule, jump_refusal, with_positive_scales
from .sweep import Choices, Sweep

_ULPS = 4  # by which compiled code may round one formula differently in two places
_CYCLES = (
    "The schedule {names} cycles and never settles: its relative change is still {{error:.2g}} "
    "after {{iterations}} iterations. On a grid there may be no equilibrium in pure strategies. "
    "Add taste shocks with jd.Discrete(..., scale=), to the default and to the debt, or raise "
    "their scales."
)
_IMPROPER = (
    "At the agent's choices, a row of an `idiosyncratic` chain's transition is negative or does "
    "not sum to one. Keep the choices that move it within bounds, by `constraints`."
)


def refuse_large_tables(roles: Roles, itemsize: int) -> None:
    """Raise if the tables by branch and state would not fit in memory."""
    order, rows = ChoiceOrder(roles), table_rows(roles)
    each = 8 + 3 * rows + 3 * len(roles.columns) + 6 * len(roles.interpolated)
    refuse_too_large(
        f"A grid of {roles.states:,} states, each with {order.branches:,} combinations of options,",
        itemsize * roles.states * (order.branches * each + 8 * rows),
        "Use fewer points or `interpolation`, and declare the longest Discrete choice last.",
    )


def solve_by_induction(
    stages: Stages, bounds: tuple[Array, Array], guess: Solution | None
) -> tuple[InductionRule, list[Check], Stats]:
    """`guess` is a solution on grids of these sizes, if there is one."""
    controls, roles, flat = stages.controls, stages.period.roles, stages.period.flat
    market = price_tables(stages) if flat.given else None
    period = stages.period if market is None else stages.period.with_market(market.values)
    stages = stages._replace(period=period)
    cold = start = lax.stop_gradient(_last_period(period))
    trusted = jnp.array(True)
    if guess is not None:
        # With schedules, another start could lead to another equilibrium.
        earlier = narrow(InductionRule, guess.rule)
        usable = jnp.isfinite(earlier.table).all() & (controls.resumed | (not flat.schedules))
        start = _trees.choose(usable, _carried_on(cold, earlier), cold)
        trusted = guess.stats["monotone_search"] | ~jnp.asarray(controls.resumed)
    found, (stats, stalled) = find_limit(stages, start, cold, trusted)
    (policy, excused), proper = stages.run(_likeliest_policy, found)
    tables = Tables(found.table[..., 0], policy, edge_codes(period, policy, excused))

    found = jax.tree.map(lambda x: x.reshape(roles.states, *x.shape[len(roles.box) :]), found)
    table, _, best, leeway = by_branch(found, _shares.Share(roles.box))
    table = with_derivative(_attach, period, table, best, leeway)
    grids, fitted = period.grids.without_setting(), Expectations(period).fit(table)
    free, gridded = found.choices.free.choices, _best_gridded(roles, found.choices)
    rule = InductionRule(Tabulated(roles, grids, fitted, free, gridded, leeway), table, bounds)

    checks = [Check(proper, Status.BAD_INPUT, _IMPROPER)]
    if flat.schedules:
        message, settled = _CYCLES.format(names=listing(map(repr, flat.prices))), ~stalled
        settled |= ~(stats.error > controls.tolerance)
        checks.append(Check(settled, Status.NOT_CONVERGED, message, **stats._asdict()))
    checks += diagnostics.result_checks(
        period, tables, stats, market, jnp.array(True), controls.tolerance
    )
    if not (flat.schedules or flat.recursion or flat.exogenous.controlled):
        checks += peak_checks(period, tables)
    asked = controls.search if ChoiceOrder(roles).uses_brackets(controls.search) else "auto"
    return rule, checks + diagnostics.doubts(period, tables, stats, asked), stats


def limit_from(stages: Stages, near: InductionRule) -> Array:
    """The table alone, from the solution of a problem that is `near` this one."""
    cold = _last_period(stages.period)
    found = find_limit(stages, _carried_on(cold, near), cold, jnp.array(True))[0]
    return found.table.reshape(near.roles.states, -1).T


def _best_gridded(roles: Roles, choices: Choices) -> Array | None:
    """For `Tabulated`, from `choices` by (state, branch). Simulations stay on such a grid."""
    if not roles.gridded or roles.free or roles.interpolated:
        return None
    shape = roles.states, math.prod(roles.shape(roles.discrete)), -1
    branch = choices.value.reshape(shape).argmax(axis=-1, keepdims=True).astype(jnp.int32)
    point = jnp.take_along_axis(choices.point.reshape(shape), branch, axis=-1)
    return (branch * ChoiceOrder(roles).points + point)[..., 0]


def _attach(period: PeriodReturn, table: Array, best: Choices, leeway: Array) -> Array:
    """`table` with its derivative, unless a schedule jumps with the choices."""
    roles, flat = period.roles, period.flat
    if flat.schedules:
        read, jumping = flat.schedules.tomorrow, ChoiceOrder(roles).unscaled
        follows = read & {*flat.outputs, *flat.prices, *(set(flat.choices) - set(flat.discrete))}
        later = [
            e
            for e in roles.discrete
            if e <= max(entries(flat, read & set(flat.discrete)), default=-1)
        ]
        if causes := [entry for entry in jumping if follows or entry in later]:
            raise jump_refusal(roles, causes[0])
    table = differentiable(period, table, best, leeway)
    table = with_positive_scales(flat, table, period.grids.setting) if flat.schedules else table
    error = ModelError("ValueIteration gives only first derivatives of this model.")
    return _gradients.first_order_only(table, error)


def _last_period(period: PeriodReturn) -> Iterate:
    """The value is zero, the schedules too, and each choice is its first option or its guess."""
    roles, flat, order = period.roles, period.flat, ChoiceOrder(period.roles)
    expectations, value = Expectations(period), _first_value(period)
    guesses = jnp.asarray(flat.guess, period.dtype)
    first = {entry: guesses[entry] for entry in entries(flat, flat.choices)}
    prices = dict.fromkeys(entries(flat, flat.prices), jnp.zeros((), period.dtype))

    def at(state: Array) -> Array:
        known = period.agent_state(state)
        known = known._replace(now=known.now | prices)
        now = period.payoff(known, first).now | {entries(flat, ["value"])[0]: value}
        return jnp.append(
            value, jnp.nan_to_num(expectations.integrands(known, now), posinf=0, neginf=0)
        )

    table = jax.vmap(at)(_indexing.arange(roles.states)).reshape(*roles.box, -1)
    count = Objective(period, jnp.zeros_like).constraints  # type: ignore[arg-type]
    free = Free(period.guess, jnp.zeros(count, period.dtype), jnp.array(True))
    choices = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*roles.box, order.branches, *x.shape)),
        Choices(value, jnp.int32(0), free),
    )
    return Iterate(table, table, choices, jnp.zeros(roles.box, jnp.int8))


def _first_value(period: PeriodReturn) -> Array:
    """Zero, unless there is a recursion. That is often defined for values of one sign only."""
    flat, setting, recursion = period.flat, period.grids.setting, period.flat.recursion
    if recursion is None:
        return jnp.zeros((), period.dtype)
    rest, steady = flat.named(setting.steady), flat.steady_view(setting)

    def defined(value: Array) -> Array:
        inside = recursion.integrands(rest, rest | {"value": value}, setting.params, steady)
        return jnp.isfinite(inside).all() & jnp.isfinite(value)

    values = jnp.array([flat.lasting_value(setting), 1, -1], period.dtype)
    return values[jax.vmap(defined)(values).argmax()]


def _carried_on(cold: Iterate, rule: InductionRule) -> Iterate:
    """The iterate that `rule` was made from."""

    def like(x: Array, model: Array) -> Array:
        return x.reshape(model.shape).astype(model.dtype)

    free = cold.choices.free._replace(choices=like(rule.tabulated.free, cold.choices.free.choices))
    table = like(rule.table.T, cold.table)
    return Iterate(
        table, table, cold.choices._replace(free=free), like(rule.tabulated.leeway, cold.leeway)
    )


def _likeliest_policy(
    period: PeriodReturn, share: _shares.Share, found: Iterate, controls: Controls
) -> tuple[tuple[Policy, Array], Array]:
    """That policy, which gridded choices no edge holds back, and whether its risk is proper."""
    roles, order = period.roles, ChoiceOrder(period.roles)
    _, before, choices, leeway = by_branch(found, share)
    sweep = Sweep(period, share, before, leeway)
    branches = sweep.likeliest(choices.value)
    matters = sweep.choose(choices.value).probabilities.T > 0
    ok = (choices.free.ok | ~matters).all(axis=0)

    def at(index: Array) -> tuple[Policy, Array, Array]:
        branch = branches[index]
        value, point, free = jax.tree.map(lambda x: x[branch, index], choices)
        digits = order.digits(branch, point)

        def outcome(digits: list[Array], beyond: dict[int, Array]) -> Payoff:
            number = _indexing.ravel(digits, roles.shape(order.axes))
            objective, known = sweep.at_state(index, *_indexing.divide(number, order.points))
            return objective.payoff(
                known, period.chosen(order.option(digits), free.choices) | beyond
            )

        payoff, excused = outcome(digits, {}), []
        for entry in roles.gridded:
            axis, grid = order.axes.index(entry), period.grids.points[entry]
            inward = digits[axis] + jnp.where(2 * digits[axis] < len(grid), 1, -1)
            inner = outcome([*digits[:axis], inward, *digits[axis + 1 :]], {})
            outer = outcome(digits, {entry: 2 * payoff.now[entry] - grid[inward]})
            same = jnp.abs(inner.reward - payoff.reward) <= _ULPS * period.eps * jnp.abs(value)
            excused.append(
                same | (outer.slack < jnp.minimum(payoff.slack, 0) - 16 * period.eps).any()
            )
        policy = Policy(
            option=_indexing.ravel(order.option(digits), roles.shape(roles.option_axes)),
            free=free.choices,
            multipliers=free.multipliers,
            next_state=period.next_state(payoff.now),
            reward=value,
            discount=payoff.discount,
            feasible=value > -jnp.inf,
            ok=ok[index],
            leeway=leeway[index],
        )
        state = share.state(index)
        now = period.agent_state(state).now | payoff.now
        proper = sweep.expectations.is_proper(state // roles.own_states, now)
        return policy, jnp.array(excused, bool), proper | ~policy.feasible

    policy, excused, proper = _tiles.in_tiles(at, share.size, _tiles.tile_size(_tiles.NEWTON_COST))
    return (policy, excused), ~share.any(~proper)
