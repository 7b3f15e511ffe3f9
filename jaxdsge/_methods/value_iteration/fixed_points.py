"""The value, the policy and the market on the grid, each with its derivative."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxdsge.kernels import _gradients, _shares, _tiles

from ..._compile import with_fallbacks
from ..._pytree import replace
from . import monotone_dp
from .coarse_grid import coarse_start
from .continuation import Continuation
from .derivatives import Root, choices_of, differentiable
from .discrete_dp import solve_on_grid
from .edges import edge_codes, idle_choices, may_be_idle, price_constraints
from .fitted import coarse_fitted_start, repays_coarse_start, solve_fitted
from .listed_choices import plan_search
from .period_return import PeriodReturn
from .policy import Controls, Policy, Solved, Start, Stats
from .recursive_equilibrium import Market, solve_equilibrium, solve_prices
from .stages import Stages

T = TypeVar("T")


class Tables(NamedTuple):
    """By state, in the shape `Roles.box`: the value less its level, the policy and `edge_codes`."""

    value: Array
    policy: Policy
    edges: Array


def _solve_agent(stages: Stages, start: Start) -> tuple[Solved, Stats]:
    """By the algorithm that suits the problem."""
    roles = stages.period.roles
    if roles.interpolated:
        if not repays_coarse_start(roles):
            return stages.run(solve_fitted, start)
        return stages.run(solve_fitted, *stages.run(coarse_fitted_start, start))
    strategy = plan_search(roles, stages.controls.search, _shares.Share(roles.box))[1]
    if strategy != "exhaustive":
        start, worth_a_search = stages.run(coarse_start, start)
        most = stages.controls.max_iterations * worth_a_search
        stages = stages._replace(controls=replace(stages.controls, max_iterations=most))
    if monotone_dp.applies(stages.period, strategy):
        return _solve_monotone(stages, start)
    return stages.run(solve_on_grid, start)


def _solve_monotone(stages: Stages, start: Start) -> tuple[Solved, Stats]:
    """In bands, or by the general search if their result is not proven to be the maximum."""
    solved, (stats, tight) = stages.run(monotone_dp.solve_in_bands, start)
    converged = stats.error <= stages.controls.tolerance
    proven = converged & stages.run(monotone_dp.audit, solved)[1]

    def gaps_hold_nothing(fallbacks: bool) -> tuple[Array, Array]:
        # Only with free choices does this search cost more to compile than a second trace.
        if fallbacks or not stages.period.roles.free:
            return stages.run(monotone_dp.search_gaps, solved, tight)[1], jnp.array(True)
        return jnp.array(True), tight | ~proven

    proven &= with_fallbacks(gaps_hold_nothing)
    final = proven | (~converged & (stats.iterations >= stages.controls.max_iterations))

    def or_in_general(fallbacks: bool) -> tuple[tuple[Solved, Stats], Array]:
        if fallbacks:
            return stages.run(_solve_unless_final, (start, solved), stats, final), final
        return (solved, stats), final

    return with_fallbacks(or_in_general)


def _solve_unless_final(
    period: PeriodReturn,
    share: _shares.Share,
    by_state: tuple[Start, Solved],
    controls: Controls,
    stats: Stats,
    final: Array,
) -> tuple[Solved, Stats]:
    """`solve_on_grid` from the start, unless the solution at hand is `final`."""
    start, solved = by_state
    return _tiles.when(
        ~final, lambda _: solve_on_grid(period, share, start, controls), (solved, stats)
    )


def _tabulate(stages: Stages, solved: Solved) -> Tables:
    """Add the multipliers of gridded choices, and mark the edges."""
    period, (value, policy) = stages.period, solved
    excused = jnp.zeros(len(period.roles.gridded), bool)
    if period.roles.gridded and period.flat.constraints.size:
        multipliers, excused = stages.run(price_constraints, solved)[0]
        policy = policy._replace(multipliers=multipliers)
    if may_be_idle(period.roles):
        excused |= stages.run(idle_choices, solved)[0]
    return lax.stop_gradient(Tables(value, policy, edge_codes(period, policy, excused)))


def with_derivative(attach: Callable[..., T], period: PeriodReturn, found: T, *args: object) -> T:
    """`found`, with the derivative of `attach(period, found, *args)`, which only `grad` traces."""
    return _gradients.lazily(
        lambda inputs: inputs[1],
        lambda inputs, found: attach(PeriodReturn(period.roles, inputs[0]), found, *inputs[2]),
        (period.grids, found, args),
    )


def _differentiable(
    period: PeriodReturn, tables: Tables, market: Array | None = None
) -> tuple[Tables, Array | None]:
    """`tables` and `market`, with the derivatives that the fixed point implies."""
    roles, depth = period.roles, len(period.roles.box)
    policy = jax.tree.map(lambda x: x.reshape(roles.states, *x.shape[depth:]), tables.policy)
    choices = None if roles.listed else choices_of(policy)
    root = differentiable(
        period, policy, Root(tables.value.reshape(roles.rows, -1), choices, market)
    )
    assert root.value is not None
    tables = tables._replace(value=root.value.reshape(roles.box))
    if root.choices is not None:
        choices = root.choices.reshape(*roles.box, -1)
        free, multipliers = jnp.split(choices, [len(roles.free)], axis=-1)
        tables = tables._replace(policy=tables.policy._replace(free=free, multipliers=multipliers))
    return tables, root.market


def agent_tables(stages: Stages, start: Start) -> tuple[Tables, Stats]:
    """The agent's solution, with the market as given."""
    period, (solved, stats) = stages.period, _solve_agent(stages, start)
    roles, tables = period.roles, _tabulate(stages, solved)
    if roles.listed or roles.cubic or not roles.interpolated:
        return with_derivative(lambda *args: _differentiable(*args)[0], period, tables), stats
    attach = partial(_like_the_spline, stages.mesh)
    start = start._replace(value=tables.value)
    return with_derivative(attach, period, tables, start, stages.controls), stats


def agent_value(stages: Stages, start: Start, near: Array) -> Array:
    """The true value alone, (*box), from the true value of a problem that is `near` this one."""
    roles, continuation = stages.period.roles, Continuation.of(stages.period)
    first = continuation.relative(near.reshape(roles.rows, -1)).reshape(roles.box)
    return continuation.with_level(_solve_agent(stages, start._replace(value=first))[0].value)[0]


def _like_the_spline(
    mesh: Mesh | None, period: PeriodReturn, tables: Tables, start: Start, controls: Controls
) -> Tables:
    """Linear `tables` with the cubic ones' derivative, since their own choices stick at points."""
    cubic = PeriodReturn(dataclasses.replace(period.roles, cubic=True), period.grids)
    smooth, fit = agent_tables(Stages(cubic, controls, mesh), start)
    factor = lax.stop_gradient(jnp.where(fit.error <= controls.tolerance, 1.0, jnp.nan))

    def moved(x: Array, like: Array) -> Array:
        like = _gradients.scale_derivative(like, factor.astype(x.dtype))
        return _gradients.with_derivative_of(x, like)

    policy = tables.policy._replace(
        free=moved(tables.policy.free, smooth.policy.free),
        multipliers=moved(tables.policy.multipliers, smooth.policy.multipliers),
    )
    return tables._replace(value=moved(tables.value, smooth.value), policy=policy)


def price_tables(stages: Stages) -> Market:
    """The market, where it does not depend on the agent."""

    def attach(period: PeriodReturn, values: Array) -> Array:
        root = differentiable(period, None, Root(None, None, values))
        assert root.market is not None
        return root.market

    market = stages.run(solve_prices, None)[1]
    return market._replace(values=with_derivative(attach, stages.period, market.values))


def equilibrium_tables(stages: Stages, start: Start) -> tuple[Tables, Stats, Market]:
    """The agent's solution and the market together. All is cubic, and nothing listed."""

    def attach(period: PeriodReturn, found: tuple[Tables, Array]) -> tuple[Tables, Array]:
        tables, values = _differentiable(period, *found)
        assert values is not None
        return tables, values

    solved, (stats, market) = stages.run(solve_equilibrium, start)
    found = _tabulate(stages, solved), market.values
    tables, values = with_derivative(attach, stages.period, found)
    return tables, stats, market._replace(values=values)
