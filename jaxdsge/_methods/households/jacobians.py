"""How aggregates respond to the whole path of what households face: the fake-news algorithm.

Auclert, Bardóczy, Rognlie and Straub (2021), "Using the sequence-space Jacobian to solve and
estimate heterogeneous-agent models". The steps are linearised by automatic differentiation.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compile import brief_stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from ..._pytree import narrow
from .general.block import GeneralBlock
from .general.initial import end_mass_of
from .policies import Continuation
from .solution import StationaryRule


class Jacobians(NamedTuple):
    """Derivatives of the aggregates at each date t of a horizon T.

    Attributes:
        on_path: (n_aggregates, n_inputs, T, T), with respect to x[inputs] at date s.
        on_lag: (n_aggregates, n_inputs, T), with respect to x[inputs] at date -1.
        on_end_mass: (T, n_aggregates, *end_mass.shape), with respect to the `end_mass` of date -1.
            With a life cycle it stops after `ages` dates, beyond which it is zero.
    """

    on_path: Array
    on_lag: Array
    on_end_mass: Array

    @property
    def bands(self) -> Array:
        """(T,): the size of all responses to a change t periods ago."""
        return jnp.abs(self.on_path[..., 0]).sum(axis=(0, 1))


def household_inputs(flat: FlatEconomy) -> np.ndarray:
    """The indices in x that households read at either date."""
    return np.union1d(flat.household_now, flat.household_lags).astype(int)


def jacobians(flat: FlatEconomy, rest: StationaryRule, date: Date, horizon: int) -> Jacobians:
    """The households' Jacobians around the stationary equilibrium `rest`."""
    units = np.eye(len(date.now))
    now, lag = units[flat.household_now], units[flat.household_lags]
    lag, now = np.concatenate([0 * now, lag]), np.concatenate([now, 0 * lag])
    directions = {"lag": lag, "now": now}
    if len(flat.household_ahead):
        return _looking_ahead(flat, rest, date._replace(ahead=date.now), directions, horizon)
    return _by_date(flat, *fake_news(flat.aggregates, rest, date, directions, horizon))


def _looking_ahead(
    flat: FlatEconomy, rest: StationaryRule, date: Date, directions: dict, horizon: int
) -> Jacobians:
    """The same, where a step also reads the next date, whose chains the households influence.

    At date 0 those chains move the households of date -1, whose choices are already made.
    """
    ahead, n = jnp.eye(len(date.now))[flat.household_ahead], len(directions["now"])
    directions = {name: jnp.vstack([x, 0 * ahead]) for name, x in directions.items()}
    directions["ahead"] = jnp.vstack([jnp.zeros((n, len(date.now))), ahead])
    by_step, on_end_mass = fake_news(flat.aggregates, rest, date, directions, horizon)

    def inherited(x: Array) -> Array:
        households = narrow(GeneralBlock, rest.households)
        return end_mass_of(households, date._replace(ahead=x), rest.distribution).end_mass

    moved = jax.vmap(lambda change: jax.jvp(inherited, (date.now,), (change,))[1].ravel())(ahead)
    first = on_end_mass.reshape(*on_end_mass.shape[:2], -1) @ moved.T
    first = jnp.pad(first, [(0, horizon - len(first)), (0, 0), (0, 0)]).transpose(1, 2, 0)
    earlier = jnp.concatenate([first[..., None], by_step[:, n:, :, :-1]], axis=-1)
    found = _by_date(flat, by_step[:, :n], on_end_mass)
    places = np.searchsorted(household_inputs(flat), flat.household_ahead)
    return found._replace(on_path=found.on_path.at[:, places].add(earlier))


def _by_date(flat: FlatEconomy, by_step: Array, on_end_mass: Array) -> Jacobians:
    """From the responses to what each step reads, today and then yesterday."""
    inputs, n_now, horizon = household_inputs(flat), len(flat.household_now), by_step.shape[-1]
    shape = flat.totals.size, len(inputs), horizon
    on_path, on_lag = jnp.zeros((*shape, horizon)), jnp.zeros(shape)
    today, yesterday = (
        np.searchsorted(inputs, x) for x in (flat.household_now, flat.household_lags)
    )
    if not len(yesterday):
        return Jacobians(by_step, on_lag, on_end_mass)
    later = jnp.pad(by_step[:, n_now:, :, 1:], [(0, 0)] * 3 + [(0, 1)])
    on_path = on_path.at[:, today].set(by_step[:, :n_now]).at[:, yesterday].add(later)
    return Jacobians(on_path, on_lag.at[:, yesterday].set(by_step[:, n_now:, :, 0]), on_end_mass)


def fake_news(
    aggregates: Mapping[str, str], rest: StationaryRule, date: Date, directions: dict, horizon: int
) -> tuple[Array, Array]:
    """The response (n_aggregates, n, T, T) at t to a change in the `Date` of the step at s.

    `directions` maps fields of `Date` to n changes in each, along a leading axis. The second
    result is `Jacobians.on_end_mass`.
    """
    households = rest.households
    known = households.known_choices(rest.repeating.policy)
    length = min(horizon, households.flat.ages or horizon)

    def one_period(changed: dict, expected: Array) -> tuple[Array, Array, Array]:
        today = date._replace(**changed)
        step = households.backward(today, Continuation(expected, known))
        mass, end_mass = households.forward(today, step, rest.end_mass)
        return (
            step.continuation.expected,
            end_mass,
            households.outputs(aggregates, step.policy, mass),
        )

    def linearised() -> tuple[tuple, Callable]:
        """The step's response to each direction, and the linear map from a change in `expected`."""
        today, nothing = {n: getattr(date, n) for n in directions}, jnp.zeros_like(rest.expected)
        _, linear = jax.linearize(one_period, today, rest.expected)
        # Linearising it again drops the date's terms.
        still = jax.tree.map(jnp.zeros_like, today)
        on_expected = jax.linearize(partial(linear, still), nothing)[1]
        return lax.map(lambda direction: linear(direction, nothing), directions), on_expected

    # A step is long to compile, and runs once for hundreds of linear ones, unless it searches.
    quick = households.smooth or isinstance(households, GeneralBlock)
    brief = quick and not households.flat.ages
    impacts, on_expected = brief_stage(linearised) if brief else linearised()

    def news(impact: tuple) -> tuple[Array, Array]:
        """What a change s periods ahead does to today's `end_mass` and today's aggregates."""

        def earlier(now: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
            expected, end_mass, totals = now
            return on_expected(expected), (end_mass.ravel(), totals)

        return lax.scan(earlier, impact, length=length)[1]

    def advance(end_mass: Array) -> tuple[Array, Array]:
        mass, end_mass = households.forward(date, rest.repeating, end_mass)
        return end_mass, households.outputs(aggregates, rest.repeating.policy, mass)

    (_, totals), pull_back = jax.vjp(advance, rest.end_mass)

    def expect(effect: Array) -> Array:
        if households.flat.ages:
            return pull_back((effect, jnp.zeros_like(totals)))[0]
        return households.expect(date, rest.repeating, effect)

    def later(effects: Array, _: None) -> tuple[Array, Array]:
        """What a saver adds to each aggregate, one period further on."""
        return lax.map(expect, effects), effects

    first = jax.vmap(lambda unit: pull_back((jnp.zeros_like(rest.end_mass), unit))[0])
    on_end_mass = lax.scan(later, first(jnp.eye(len(totals))), length=length)[1]

    def jacobian(impact: tuple) -> Array:
        """With axes (s, t, aggregate)."""
        end_mass, today = news(impact)
        after = end_mass @ on_end_mass.reshape(length * len(totals), -1).T
        fake = jnp.hstack([today[:, None], after.reshape(length, length, -1)])[:, :horizon]
        fake = jnp.pad(fake, [(0, horizon - length), (0, horizon - fake.shape[1]), (0, 0)])

        def accumulate(before: Array, column: Array) -> tuple[Array, Array]:
            column = column + jnp.pad(before[:-1], [(1, 0), (0, 0)])
            return column, column

        return lax.scan(accumulate, jnp.zeros_like(fake[0]), fake)[1]

    return jnp.transpose(lax.map(jacobian, impacts), (3, 0, 2, 1)), on_end_mass
