"""Households along a path that they foresee: decisions backward, then the distribution forward."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from .asset_grid import borrowing_limit
from .block import HouseholdBlock
from .equilibrium_checks import MOST_AT_EDGE
from .general.block import GeneralBlock
from .policies import Continuation, Policy, Step

_MOST_BYTES = 2**29  # of decisions held at once


class Future(NamedTuple):
    """What a period sees of the next, with the `value` of each state once there."""

    continuation: Continuation
    transition: Array
    value: Array


class Violations(NamedTuple):
    """By date: the shares of households whom the grid holds back or who have no feasible choice,
    and whether the problem was not concave or was not solved. With any states, the first two have
    an axis for the grids, and `improper` is the share whose chances are out of range."""

    at_top: Array
    at_bottom: Array
    infeasible_mass: Array
    not_concave: Array
    unsolved: Array
    improper: Array | float = 0.0


class PathOutcomes(NamedTuple):
    """The households along a path of T dates.

    Attributes:
        totals: (T, n_aggregates).
        mass, value: of each state at the first date.
        by_age: (T, ages, n_aggregates), the means at each age.
        newborn_value: (T,), the mean value at birth. These two are None for infinite lives.
    """

    totals: Array
    mass: Array
    value: Array
    by_age: Array | None
    newborn_value: Array | None


def blocks_for(flat: FlatEconomy, policy: Policy, horizon: int) -> int:
    """Into how many stretches to cut the horizon, for the decisions of one to fit in memory."""
    lottery = policy.lottery
    per_date = 8 * (
        lottery.cell.size * (2 + len(lottery.weights)) + policy.share.size * flat.totals.size
    )
    return min(math.ceil(horizon * per_date / _MOST_BYTES), math.isqrt(horizon))


def violations(households: HouseholdBlock, date: Date, policy: Policy, mass: Array) -> Violations:
    """What is wrong with one date's `policy`, for a `mass` that sums to one."""
    if isinstance(households, GeneralBlock):
        faults = jax.tree.map(lambda x: jnp.tensordot(mass, x, mass.ndim), policy.details.faults)
        stranded = households.stranded(date, policy, mass).sum()
        unsolved = 1.0 * (faults.unsolved > MOST_AT_EDGE)
        bottom, top = faults.held
        return Violations(top, bottom, stranded, jnp.zeros(()), unsolved, faults.improper)
    flat, grid, tiny = households.flat, households.grid, households.rounding
    saved, weights = policy.variables[flat.asset], policy.share * jnp.expand_dims(mass, -3)
    cut_short = (borrowing_limit(flat, date) < grid[0] - tiny) & bool(flat.limits.size)
    return Violations(
        (weights * (saved >= grid[-1] - tiny)).sum(),
        (weights * (saved <= grid[0] + tiny)).sum() * cut_short,
        (mass * ~policy.feasible).sum(),
        1.0 - policy.concave.all(),
        1.0 - policy.converged.all(),
    )


def follow_path(
    flat: FlatEconomy,
    households: HouseholdBlock,
    dates: tuple[Callable[[tuple], Date], tuple],
    end: Future,
    end_mass: Array,
    blocks: int,
) -> tuple[PathOutcomes, Violations]:
    """Solve and follow the households, from the `end_mass` of date -1 to the future `end`.

    `dates` is a pair: a function that makes a `Date` from a row, and the rows (T, ...). With more
    than one of `blocks`, decisions are made twice and held for one stretch only.
    """
    make_date, rows = dates
    ages, kept = flat.household.ages, {flat.household.asset, *flat.aggregates.values()}

    @jax.checkpoint
    def earlier(future: Future, row: tuple) -> tuple[Future, tuple[Step, Array | None]]:
        date = make_date(row)
        step = households.backward(date, future.continuation)
        policy = step.policy
        value = households.value(date, policy, future.transition @ future.value)
        variables = {name: x for name, x in policy.variables.items() if name in kept}
        unused: Any = dict.fromkeys(
            ("backward_variable", "cell", "reward", "within", "multipliers", "euler_wedge")
        )
        details = policy.details and policy.details._replace(dependence=None, maxima=None)
        brief = step._replace(
            policy=policy._replace(variables=variables, details=details, **unused | {"start": None})
        )
        return Future(step.continuation, step.transition, value), (
            brief,
            value[0] if ages else None,
        )

    @jax.checkpoint
    def later(end_mass: Array, today: tuple) -> tuple[Array, tuple]:
        row, (step, at_birth) = today
        date, policy = make_date(row), step.policy
        mass, end_mass = households.forward(date, step, end_mass)
        by_age = born = None
        if ages:
            present = mass + 1e-200  # an age that nobody reaches still has a mean
            present /= present.sum(axis=(1, 2), keepdims=True)
            by_age = jax.vmap(lambda *x: households.outputs(flat.aggregates, *x))(policy, present)
            born = (present[0] * at_birth).sum()
        wrong = violations(
            *lax.stop_gradient((households, date, policy, mass / (mass.sum() + 1e-300)))
        )
        totals = households.outputs(flat.aggregates, policy, mass)
        return end_mass, (totals, by_age, born, wrong)

    def stretch(end_mass: Array, block: tuple) -> tuple[Array, tuple]:
        future, rows = block
        first, decisions = lax.scan(earlier, future, rows, reverse=True)
        end_mass, found = lax.scan(later, end_mass, (rows, decisions))
        return end_mass, (first.transition, first.value, found)

    def skim(future: Future, rows: tuple) -> tuple[Future, Future]:
        return (lax.scan(lambda *x: (earlier(*x)[0], None), future, rows, reverse=True)[0],) * 2

    cut = jax.tree.map(lambda x: x.reshape(blocks, len(x) // blocks, *x.shape[1:]), rows)
    ends = jax.tree.map(lambda x: x[None], end)
    if blocks > 1:
        rest = jax.tree.map(lambda x: x[1:], cut)
        inner = lax.scan(jax.checkpoint(skim), end, rest, reverse=True)[1]
        ends = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), inner, ends)
        stretch = jax.checkpoint(stretch)
    transition, value, found = lax.scan(stretch, end_mass, (ends, cut))[1]
    totals, by_age, born, wrong = jax.tree.map(
        lambda x: x.reshape(blocks * x.shape[1], *x.shape[2:]), found
    )
    mass = households.arrive(make_date(jax.tree.map(lambda x: x[0], rows)), transition[0], end_mass)
    mass = mass if households.flat.counted else mass / mass.sum()
    return PathOutcomes(totals, mass, value[0], by_age, born), wrong
