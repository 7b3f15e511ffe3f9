"""The ways in which a stationary equilibrium can fail."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._compile import brief_stage, stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date, FlatHousehold, Point
from ..._errors import ModelError, Status, listing
from ..steady_state.search import explain_inputs
from .asset_grid import borrowing_limit
from .block import HouseholdBlock
from .equilibrium import Solved, System
from .lottery_bias import lottery_check
from .peaks import peak_checks
from .policies import Policy, Situation, each_state
from .saving import limits

MOST_AT_EDGE = 1e-4  # the share of households that an end of the grid may hold back
_MOST_INFEASIBLE = 1e-9  # the share that may have no feasible choice
_MOST_UNMOVED = 0.25  # the share of the grid at which all may keep the wealth that they have
# Of the wealth in it. A default grid of the right scale has 0.02 to 0.04.
_WIDEST_CELL = 0.08
_UNDETERMINED = 1e12  # the condition number of an unknown that nothing determines
_PATIENT = 1 - 1e-12  # a discounted gross return at which wealth grows without bound


class _ByAge(NamedTuple):
    """Facts about the households of each age. An infinite life has one.

    Attributes:
        valid, unique: whether the chains are proper, and determine the shares of their states.
        unmoved: the share of the grid at which every state saves alike, and keeps its wealth.
        discount: the mean discount factor.
        patience: the mean discounted gross return among those at the top of the grid.
        at_top, at_bottom: the shares of households whom the grid's ends hold back.
        infeasible_mass: the share that has no feasible choice.
        infeasible_wealth: the highest wealth above the limit at which some state has none.
    """

    valid: Array
    unique: Array
    unmoved: Array
    discount: Array
    patience: Array
    at_top: Array
    at_bottom: Array
    infeasible_mass: Array
    infeasible_wealth: Array


class _Obstacles(NamedTuple):
    """What keeps households from the choices that they want, in the terms of `_ByAge`."""

    ends: Array
    limit: Array
    at_top: Array
    at_bottom: Array
    patience: Array
    infeasible_mass: Array
    infeasible_wealth: Array
    profiles: dict[str, Array]


def _infeasible_states(households: HouseholdBlock, date: Date, policy: Policy) -> Array:
    """The states that have no feasible choice, even with a hair more wealth.

    Exactly at the natural limit nothing is left to consume, which is no mistake.
    """
    flat = households.flat

    def feasible(point: Point, h: Array) -> Array:
        richer = point._replace(a=point.a + 100 * households.rounding)
        return jnp.isfinite(flat.outcome(richer, h).reward) & flat.allows(richer, h)

    def examine() -> Array:
        rescued = households.each_household(feasible, date, policy, policy.within)
        return ~policy.feasible & ~rescued.any(axis=-3)

    return lax.cond(policy.feasible.all(), lambda: ~policy.feasible, lambda: stage(examine))


def _examine(
    households: HouseholdBlock, now: Situation, policy: Policy, mass: Array, lost: Array
) -> _ByAge:
    flat, grid, tiny = households.flat, households.grid, households.rounding
    a_next, weights = policy.variables[flat.asset], policy.share * mass
    options, a = jnp.asarray(flat.options), jnp.broadcast_to(grid, mass.shape)
    low = jax.vmap(lambda option: limits(flat, grid, now, option)[0])(options)

    def gross_return(point: Point, h: Array) -> Array:
        def reward(a: Array, a_next: Array) -> Array:
            return flat.outcome(point._replace(a=a, a_next=a_next), h).reward

        on_a, on_a_next = jax.grad(reward, (0, 1))(point.a, point.a_next)
        return -on_a / on_a_next

    def of_branch(option: Array, *arrays: Array) -> Array:
        return each_state(gross_return, now, option, a[:, -1:], *arrays)

    returns = jax.vmap(of_branch)(options, a_next[:, :, -1:], policy.within[:, :, -1:])
    patience = now.discount[:, None] * returns
    topmost = weights * (a_next >= grid[-1] - tiny)
    there = topmost.sum(axis=-1, keepdims=True)
    held_back = (a_next <= grid[0] + tiny) & (low < grid[0] - tiny)
    if flat.ages:
        held_back &= now.discount[:, None] > 0
    alike = jnp.ptp(a_next, axis=(0, 1)) <= 10 * tiny
    living_on_nothing = (mass * ~policy.feasible).sum() > 0.01 * mass.sum()
    risk = flat.risk(now.date, now.age)
    return _ByAge(
        valid=risk.valid,
        unique=risk.unique,
        unmoved=(alike & (jnp.abs(a_next - grid) <= 1e-4 * (flat.scale + jnp.abs(grid)))).mean(),
        discount=now.discount @ risk.initial,
        patience=jnp.where(there > 0, there * patience, 0.0).sum() / (there.sum() + 1e-300),
        at_top=topmost.sum(),
        at_bottom=(weights * held_back).sum(),
        infeasible_mass=(mass * (lost | (living_on_nothing & ~policy.feasible))).sum(),
        infeasible_wealth=jnp.where(lost & (grid >= low.min() - tiny), grid, -jnp.inf).max(),
    )


def stationary_checks(
    system: System, solved: Solved, mass: Array, default_grid: bool
) -> tuple[list[Check], Array]:
    """The checks of an equilibrium whose households have this `mass`, and the share at the top."""
    solved, mass = lax.stop_gradient((solved, mass))
    lost = _infeasible_states(solved.households, solved.date, solved.step.policy)
    return brief_stage(_checks, system, solved, mass, lost, default_grid)


def _checks(
    system: System, solved: Solved, mass: Array, lost: Array, default_grid: bool
) -> tuple[list[Check], Array]:
    households, date, search = solved.households, solved.date, solved.search
    flat, grid, policy = households.flat, households.grid, solved.step.policy
    params, forever = date.params, not flat.ages
    each = households.each_age(partial(_examine, households), date, policy, mass, lost)
    first = each if forever else jax.tree.map(lambda x: x[0], each)
    found = _Obstacles(
        ends=jnp.stack([grid[0], grid[-1]]),
        limit=borrowing_limit(flat, date),
        at_top=each.at_top.sum(),
        at_bottom=each.at_bottom.sum() * (bool(flat.limits.size) or default_grid),
        patience=first.patience,
        infeasible_mass=each.infeasible_mass,
        infeasible_wealth=first.infeasible_wealth if forever else jnp.array(-jnp.inf),
        profiles={name: params[name] for name in flat.profiles},
    )
    converged = search.ok & search.supply.ok & policy.converged.all()
    feasible = ~(found.infeasible_mass > _MOST_INFEASIBLE).any()
    feasible &= ~(found.infeasible_wealth > -jnp.inf)
    unbounded = (found.patience >= _PATIENT) & (forever and not len(system.reads))
    obstacles = partial(_explain_obstacles, system, default_grid)

    at_prices = partial(check_at_prices, system, solved)
    checks = [
        input_check(system, solved, each.valid, converged & feasible),
        Check(
            (jnp.diff(grid) > 0).all(),
            Status.BAD_INPUT,
            f"The grid for {flat.asset!r} must be finite and strictly increasing.",
        ),
        Check(
            forever | ((grid[0] <= 0) & (grid[-1] > 0)),
            Status.BAD_INPUT,
            f"Newborns hold no assets, so the grid for {flat.asset!r} must contain zero. It runs "
            "from {ends[0]:.6g} to {ends[1]:.6g}.",
            ends=found.ends,
        ),
        chain_check(flat, first.unique),
        Check(
            ~(forever & (first.unmoved > _MOST_UNMOVED)),
            Status.DISTRIBUTION_NOT_UNIQUE,
            "Households keep whatever wealth they start with, so there is no single stationary "
            "distribution. That happens without risk, when saving pays exactly as fast as they "
            "discount. Add idiosyncratic risk, or use a Bellman.",
        ),
        discount_check(flat, first.discount),
        guess_check(system, solved),
        *peak_checks(solved, mass),
        markets_check(system, solved, mass, obstacles, found).unless(~(forever | feasible)),
        at_prices(feasible, Status.INFEASIBLE, obstacles, found=found),
        at_prices(
            ~(unbounded & (found.at_top > MOST_AT_EDGE)),
            Status.UNBOUNDED_WEALTH,
            obstacles,
            found=found,
        ),
        at_prices(
            ~(jnp.maximum(found.at_top, found.at_bottom) > MOST_AT_EDGE),
            Status.GRID_TOO_SHORT,
            obstacles,
            found=found,
        ),
        at_prices(
            policy.concave.all() | ~jnp.isfinite(policy.backward_variable).all(),
            Status.NOT_CONCAVE,
            lambda: (
                "The household's problem is not concave: its first-order conditions hold at "
                'several choices. Use Stationary(solver="value_iteration").'
            ),
        ),
        at_prices(
            converged,
            Status.NOT_CONVERGED,
            lambda: (
                "The household's problem could not be solved. Check that `period` is finite near "
                "the guesses, that it is concave in the choices within the period, and that each "
                "binding constraint involves only one of those. Or try "
                'Stationary(solver="value_iteration").'
            ),
        ),
        freedom_check(system, solved),
    ]
    if default_grid:
        checks.append(_resolution_check(households, policy, mass))
        if system.holds_histogram:
            biased = lottery_check(solved, mass, prices_respond=bool(len(system.reads)))
            checks.append(biased.unless(jnp.logical_not(checks[-1].passed)))
    return checks, found.at_top


def _resolution_check(households: HouseholdBlock, policy: Policy, mass: Array) -> Check:
    """The doubt that savers crowd into the first few cells of a default grid."""
    grid, asset = households.grid, households.flat.asset
    a_next = policy.variables[asset]
    savers = policy.share * mass[..., None, :, :] * (a_next > grid[0] + households.rounding)
    cell = jnp.diff(grid)[jnp.clip(jnp.searchsorted(grid, a_next) - 1, 0, len(grid) - 2)]
    saved, width = ((savers * x).sum(where=savers > 0) for x in (a_next - grid[0], cell))
    coarse = (savers.sum() > MOST_AT_EDGE) & (width > _WIDEST_CELL * saved)
    message = (
        f"The default grid for {asset!r} is too coarse: those above its first point hold "
        "{saved:.3g} more on average, where its points are {width:.3g} apart. It scales with the "
        f"guess for {asset!r} in `choices`, so lower that to about their wealth, or give `grid`."
    )
    return Check(~coarse, None, message, saved=saved / savers.sum(), width=width / savers.sum())


def check_at_prices(
    system: System,
    solved: Solved,
    passed: Array,
    status: Status,
    explain: Callable,
    **values: object,
) -> Check:
    """A check whose message ends with the prices that households face."""
    message = partial(_at_prices, system.flat, explain)
    return Check(passed, status, message, x=solved.date.now, **values)


def input_check(system: System, solved: Solved, valid: Array, success: Array) -> Check:
    """That the chains are `valid` at each age, and the parameters finite or a `success`."""
    params, people = solved.date.params, system.household.demography
    valid &= people.valid(params) if people else True
    finite = jnp.isfinite(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, params.values())])).all()
    return Check(
        solved.setting.shocks.valid & valid.all() & (finite | success),
        Status.BAD_INPUT,
        partial(_explain_input, system.flat),
        x=solved.date.now,
        params=params,
        valid=valid,
    )


def chain_check(flat: FlatHousehold, unique: Array) -> Check:
    return Check(
        unique,
        Status.DISTRIBUTION_NOT_UNIQUE,
        f"The Markov chain of {listing(flat.shocks.names)} has no single stationary "
        "distribution: some states never lead to others. For permanent types, give their "
        "shares as MarkovChain(values, transition, initial=shares).",
    )


def discount_check(flat: FlatHousehold, discount: Array) -> Check:
    return Check(
        ~((discount >= 1) & (not flat.ages)),
        Status.INFINITE_VALUE,
        "The discount factor is {discount:.6g}, so the value of an infinite life is infinite. "
        "It must be below one.",
        discount=discount,
    )


def guess_check(system: System, solved: Solved) -> Check:
    finite = jnp.isfinite(system.cheap(solved.setting))
    return Check(finite.all(), Status.NAN_AT_GUESS, partial(_explain_nan, system), finite=finite)


def markets_check(
    system: System, solved: Solved, mass: Array, obstacles: Callable[..., str], found: object
) -> Check:
    """That markets clear, if the households were solved. `obstacles(found)` may say why not."""
    search = solved.search
    return Check(
        search.ok | ~search.supply.ok,
        Status.MARKETS_DO_NOT_CLEAR,
        partial(_explain_markets, system, obstacles),
        x=solved.date.now,
        supplied=solved.households.outputs(system.flat.aggregates, solved.step.policy, mass),
        errors=jnp.concatenate([search.gaps, search.residuals]),
        jump=search.jump,
        found=found,
    )


def freedom_check(system: System, solved: Solved) -> Check:
    condition = solved.search.condition
    return Check(
        condition.max(initial=0.0) < _UNDETERMINED,
        Status.STEADY_STATE_NOT_UNIQUE,
        partial(_explain_freedom, system),
        condition=condition,
    )


def explain_risk(household: FlatHousehold, date: Date, age: int, when: str) -> str:
    """What is wrong with the demography or the chains at a known `date`, if anything is."""
    try:
        if household.demography:
            household.demography.check(date.params)
        when += f", in `idiosyncratic`{f' at age {age}' if household.ages else ''}"
        household.chains(date, jnp.int32(age))
    except ModelError as error:
        return f"{when}: {error}"
    return ""


def _explain_input(flat: FlatEconomy, x: Array, params: dict[str, Array], valid: Array) -> str:
    if bad := [name for name, value in params.items() if not np.isfinite(value).all()]:
        return f"Parameters that are not finite: {listing(bad)}."
    date, age = Date.stationary(x, params), int(np.argmin(valid))
    fault = explain_risk(flat.household, date, age, "In the stationary equilibrium")
    return fault or explain_inputs(flat, params)


def _explain_nan(system: System, finite: np.ndarray) -> str:
    return (
        f"At the guess, {listing(np.compress(~finite, system.cheap_labels), 5)} gives NaN or "
        "infinity. Look for a log, power or division of a number that is not positive. `variables` "
        "may also guess an aggregate."
    )


def _explain_freedom(system: System, condition: np.ndarray) -> str:
    name = system.unknowns.labels[int(np.argmax(condition))]
    return (
        f"The stationary equilibrium is not unique: nothing determines {name!r}. Look for an "
        "equation that repeats others, or pin a unit root with `steady_state=`."
    )


def _at_prices(
    flat: FlatEconomy, explain: Callable[..., str], x: np.ndarray, **values: object
) -> str:
    read = np.union1d(flat.household_lags, flat.household_now).astype(int)
    prices = [f"{flat.variables.labels[i]} = {x[i]:.6g}" for i in read if i < flat.n_y]
    return explain(**values) + (f" This is at {listing(prices, 8)}." if prices else "")


def _explain_markets(
    system: System,
    obstacles: Callable[..., str],
    x: np.ndarray,
    supplied: np.ndarray,
    errors: np.ndarray,
    jump: np.ndarray,
    found: object,
) -> str:
    flat = system.flat
    owners = [flat.aggregates[label.partition("[")[0]] for label in flat.totals.labels]
    rows = zip(flat.totals.labels, x[flat.total_indices], owners, supplied, strict=True)
    kind = "total" if flat.household.counted else "mean"
    misses = [
        f"{total} is {demand:.6g} but the households' {kind} {own} is {supply:.6g}"
        for total, demand, own, supply in rows
    ]
    misses += [f"the target for {label!r} is missed" for label in system.costly.labels]
    misses += [f"{label} does not hold" for label in system.cheap_labels]
    errors = np.nan_to_num(np.abs(errors), nan=np.inf)
    worst = [i for i in np.argsort(-errors)[:3] if errors[i] > 1e-3 * errors.max()]
    cause = (
        "Check that these parameters allow an equilibrium, or give better guesses in `variables`."
    )
    if jump.any():
        jumping = [*flat.totals.labels, *system.costly.labels][int(np.argmax(np.abs(jump)))]
        cause = (
            f"The supply behind {jumping!r} jumps past demand at these prices, since many "
            "households switch at once. Smooth their choice by taste shocks, as in "
            "jd.Discrete([0, 1], scale=0.05), or spread them over more states or grid points."
        )
    text = (
        f"Markets do not clear: at the closest point, {'; '.join(misses[i] for i in worst)}. "
        f"{cause} {obstacles(found)}"
    )
    return _at_prices(flat, text.rstrip, x)


def _explain_obstacles(system: System, default_grid: bool, found: _Obstacles) -> str:
    infeasible = _explain_infeasible(system.flat.household, found)
    return f"{infeasible} {_explain_edges(system, default_grid, found)}".strip()


def _explain_infeasible(household: FlatHousehold, found: _Obstacles) -> str:
    if found.infeasible_wealth > -np.inf:
        return (
            f"The borrowing limit, {np.maximum(found.limit, found.ends[0]):.6g}, is looser than "
            f"the natural one: with lag.{household.asset} = {found.infeasible_wealth:.6g}, the "
            "worst state leaves no feasible choice. Tighten the limit, or raise the lowest income."
        )
    if not (where := found.infeasible_mass > _MOST_INFEASIBLE).any():
        return ""
    if not household.ages:
        return (
            f"A share {found.infeasible_mass:.3g} of households has no feasible choice. Tighten "
            "the borrowing limit, or raise the lowest income."
        )
    age = int(np.argmax(where))
    there = listing(
        f"{name}[{age}] = {x[age]:.6g}"
        for name, x in found.profiles.items()
        if x.ndim == 1 and age < len(x)
    )
    return (
        f"At age {age}, households have no feasible choice: no consumption is affordable"
        f"{f', with {there}' if there else ''}. Check that age's income and borrowing limit."
    )


def _explain_edges(system: System, default_grid: bool, found: _Obstacles) -> str:
    household = system.flat.household
    grid, (start, top) = f"the grid for {household.asset!r}", found.ends
    if found.at_top > MOST_AT_EDGE:
        text = f"A share {found.at_top:.3g} of households is at the top of {grid}, {top:.6g}."
        if default_grid:
            text += f" The default grid scales with the guess for {household.asset!r} in `choices`."
        if household.ages or found.patience < _PATIENT:
            return f"{text} Raise the grid's upper end."
        text += (
            f" The discount factor times the gross return is {found.patience:.6g}, not below one"
        )
        if len(system.reads):
            return f"{text}. Raise the grid's upper end, or else wealth grows without bound."
        return f"{text}, so wealth grows without bound. Lower the interest rate or the discount."
    if found.at_bottom > MOST_AT_EDGE:
        return (
            f"A share {found.at_bottom:.3g} of households is held back by the start of {grid}, "
            f"{start:.6g}, although the borrowing limit is {found.limit:.6g}. Start the grid at "
            "the limit."
        )
    return ""
