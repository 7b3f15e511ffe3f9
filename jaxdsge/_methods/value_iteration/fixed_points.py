"""The value, the policy and the market on the grid, each with its derivative."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxdsge.kernels import _devices, _gradients, _shares, _tiles

from .derivatives import Root, choices_of, differentiable
from .discrete_dp import solve_on_grid
from .edges import edge_codes, price_constraints
from .fitted import solve_fitted
from .grids import Grids
from .memory import bytes_needed
from .period_return import PeriodReturn
from .policy import Controls, Policy, Start, Stats
from .recursive_equilibrium import Market, solve_equilibrium, solve_prices
from .roles import Roles

ByState = TypeVar("ByState")
Common = TypeVar("Common")
_BYTES_PER_REWARD = 64


class Inputs(NamedTuple):
    """`resumed` says that `start` is an iterate of this problem, and `valid` that it is sound."""

    grids: Grids
    start: Start
    resumed: Array
    valid: Array


class Tables(NamedTuple):
    """By state, in the shape `Roles.box`: the value less its level, the policy and `edge_codes`."""

    value: Array
    policy: Policy
    edges: Array


def _on_shares(
    solve: Callable[[PeriodReturn, _shares.Share, Start, Array, Controls], tuple[ByState, Common]],
    roles: Roles,
    controls: Controls,
    mesh: Mesh | None,
) -> Callable[[Inputs], tuple[ByState, Common]]:
    """`solve`, with the states dealt among the devices of `mesh`."""
    share = _shares.Share(roles.box, None if _devices.within_split() else mesh)

    def on_share(start: Start, whole: tuple[Grids, Array, Array]) -> tuple[ByState, Common]:
        grids, resumed, valid = whole
        limited = controls._replace(max_iterations=jnp.where(valid, controls.max_iterations, 0))
        return solve(PeriodReturn(roles, grids), share, start, resumed, limited)

    def on_shares(inputs: Inputs) -> tuple[ByState, Common]:
        grids, start, resumed, valid = inputs
        # A member of a batch holds its tables, and a tile of rewards with their temporaries.
        tile = min(roles.states * roles.options * roles.cost, _tiles.tile_size())
        size = bytes_needed(roles, grids.transition.dtype) + _BYTES_PER_REWARD * tile
        return _devices.in_groups_under_vmap(
            lambda: share.run(on_share, start, (grids, resumed, valid)), size
        )

    return on_shares


def _tabulate(period: PeriodReturn, share: _shares.Share, value: Array, policy: Policy) -> Tables:
    """Add the multipliers of gridded choices, and mark the edges."""
    held = None
    if period.roles.gridded and period.flat.constraints.size:
        multipliers, held = price_constraints(period, share, value, policy)
        policy = policy._replace(multipliers=multipliers)
    return Tables(value, policy, edge_codes(period, policy, held))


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


def agent_tables(
    roles: Roles, controls: Controls, mesh: Mesh | None, inputs: Inputs
) -> tuple[Tables, Stats]:
    """The agent's solution, with the market as given."""

    def solve(
        period: PeriodReturn, share: _shares.Share, start: Start, resumed: Array, controls: Controls
    ) -> tuple[Tables, Stats]:
        solver = solve_fitted if roles.interpolated else solve_on_grid
        value, policy, stats = solver(period, share, start, resumed, controls)
        return _tabulate(period, share, value, policy), stats

    def attach(inputs: Inputs, solved: tuple[Tables, Stats]) -> tuple[Tables, Stats]:
        tables, stats = solved
        if roles.listed or roles.cubic or not roles.interpolated:
            return _differentiable(PeriodReturn(roles, inputs.grids), tables)[0], stats
        # Under linear interpolation choices stick at the grid's points, so the spline's
        # derivative is the one that means something.
        inputs = inputs._replace(start=inputs.start._replace(value=tables.value))
        smooth, fit = agent_tables(dataclasses.replace(roles, cubic=True), controls, mesh, inputs)
        factor = lax.stop_gradient(jnp.where(fit.error <= controls.tolerance, 1.0, jnp.nan))

        def moved(x: Array, like: Array) -> Array:
            return x + _scale_derivative(like - lax.stop_gradient(like), factor.astype(x.dtype))

        policy = tables.policy._replace(
            free=moved(tables.policy.free, smooth.policy.free),
            multipliers=moved(tables.policy.multipliers, smooth.policy.multipliers),
        )
        return tables._replace(value=moved(tables.value, smooth.value), policy=policy), stats

    return _gradients.lazily(_on_shares(solve, roles, controls, mesh), attach, inputs)


@jax.custom_jvp
def _scale_derivative(zero: Array, factor: Array) -> Array:
    """Zero, with `factor` times the derivative of `zero`."""
    return jnp.zeros_like(zero)


@_scale_derivative.defjvp
def _scale_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _scale_derivative(*primals), tangents[0] * primals[1]


def price_tables(roles: Roles, controls: Controls, mesh: Mesh | None, inputs: Inputs) -> Market:
    """The market, where it does not depend on the agent."""

    def solve(
        period: PeriodReturn, share: _shares.Share, start: Start, resumed: Array, controls: Controls
    ) -> tuple[None, Market]:
        return None, solve_prices(period, share, controls)

    def attach(inputs: Inputs, solved: tuple[None, Market]) -> tuple[None, Market]:
        period, market = PeriodReturn(roles, inputs.grids), solved[1]
        values = differentiable(period, None, Root(None, None, market.values)).market
        assert values is not None
        return None, market._replace(values=values)

    return _gradients.lazily(_on_shares(solve, roles, controls, mesh), attach, inputs)[1]


Equilibrium = tuple[Tables, tuple[Stats, Market]]


def equilibrium_tables(
    roles: Roles, controls: Controls, mesh: Mesh | None, inputs: Inputs
) -> Equilibrium:
    """The agent's solution and the market together. `roles` must be cubic, with nothing listed."""

    def solve(
        period: PeriodReturn, share: _shares.Share, start: Start, resumed: Array, controls: Controls
    ) -> Equilibrium:
        value, policy, stats, market = solve_equilibrium(period, share, start, resumed, controls)
        return _tabulate(period.with_market(market.values), share, value, policy), (stats, market)

    def attach(inputs: Inputs, solved: Equilibrium) -> Equilibrium:
        tables, (stats, market) = solved
        tables, values = _differentiable(PeriodReturn(roles, inputs.grids), tables, market.values)
        assert values is not None
        return tables, (stats, market._replace(values=values))

    return _gradients.lazily(_on_shares(solve, roles, controls, mesh), attach, inputs)
