"""The ways in which a stationary equilibrium of households with one asset can fail."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._compile import brief_stage, stage
from ..._declare.flat_household import Date, FlatHousehold, Point
from ..._errors import Status, listing
from . import intratemporal
from .asset_grid import borrowing_limit
from .block import HouseholdBlock
from .equilibrium import Solved, System
from .equilibrium_checks import (
    MOST_AT_EDGE,
    chain_check,
    check_at_prices,
    discount_check,
    freedom_check,
    guess_check,
    input_check,
    markets_check,
)
from .grid_accuracy import lottery_check, resolution_check
from .intratemporal import Within
from .peaks import peak_checks
from .policies import Policy, Situation, each_state
from .saving import limits

_MOST_INFEASIBLE = 1e-9  # the share that may have no feasible choice
_MOST_UNMOVED = 0.25  # the share of the grid at which all may keep the wealth that they have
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
        on_a, on_a_next = intratemporal.slopes(flat, point, h, Within.unsearched(flat, h))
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
        checks.append(resolution_check(households, policy, mass))
        if system.holds_histogram:
            biased = lottery_check(solved, mass, prices_respond=bool(len(system.reads)))
            checks.append(biased.unless(jnp.logical_not(checks[-1].passed)))
    return checks, found.at_top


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
