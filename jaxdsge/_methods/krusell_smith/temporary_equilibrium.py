"""One period of the actual economy: markets clear, and the distribution moves on.

Decisions are interpolated between the nodes. Prices differ a little from those that households
perceive at the same state, so decisions are also corrected to first order in that error. Then
supply is linear in prices, and clearing the markets needs no household to be solved again.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _lottery, _natural_newton

from ..._compile import brief_stage, stage
from ..._declare.economy import FlatEconomy
from ..households.block import HouseholdBlock
from ..households.policies import Policy, Step
from .household_problem import HouseholdProblem, Nodes, sensitivities
from .law_of_motion import AggregateEconomy


class Tables(NamedTuple):
    """Decisions with a first axis of rows: the nodes, then the derivatives in each regime.

    Attributes:
        variables: the households', each with an axis of options.
        share: of households who take each option. None if there is one.
        totals: (rows, n_aggregates, states), what a household adds to each aggregate.
    """

    variables: dict[str, Array]
    share: Array | None
    totals: Array


class Today(NamedTuple):
    """w, the households' `mass` and the `transition` behind it, and the rows' `weights`."""

    w: Array
    mass: Array
    transition: Array
    weights: Array


def _read(flat: FlatEconomy, policy: Policy) -> Tables:
    """One row of the tables."""
    variables = {name: x.astype(policy.share.dtype) for name, x in policy.variables.items()}
    columns, share = [], policy.share[..., None]
    for own in flat.aggregates.values():
        added = (share * variables[own].reshape(*policy.share.shape, -1)).sum(axis=-4)
        columns.append(added.reshape(policy.backward_variable.size, -1).T)
    return Tables(variables, policy.share if flat.household.discrete else None, jnp.vstack(columns))


def tabulate(problem: HouseholdProblem, nodes: Nodes, step: Step) -> Tables:
    """The `step` at each node, and its derivatives with respect to prices."""
    layout = problem.economy.layout
    tables = jax.vmap(partial(_read, layout.flat))(step.policy)
    if not len(layout.inputs):
        return tables
    # These few steps are brief beside Newton's at every node, but not beside one pass or search.
    brief = problem.households.smooth and not problem.households.flat.ages
    read = partial(_read, layout.flat)
    slopes = (brief_stage if brief else stage)(sensitivities, problem, nodes, step, read)
    slopes = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), slopes)
    return jax.tree.map(lambda *x: jnp.concatenate(x), tables, slopes)


class TemporaryEquilibrium(NamedTuple):
    """The households' answer to a `problem`, with w as they perceive it at each node.

    `transition` is the idiosyncratic one in the stationary equilibrium.
    """

    problem: HouseholdProblem
    perceived: Array
    tables: Tables
    transition: Array

    @property
    def economy(self) -> AggregateEconomy:
        """What the law of motion is about."""
        return self.problem.economy

    @property
    def households(self) -> HouseholdBlock:
        """The households and their asset grid."""
        return self.problem.households

    def _arrive(self, end_mass: Array, lag: Array, w: Array) -> tuple[Array, Array]:
        households, date, transition = self.households, self.economy.date(lag, w), self.transition
        if self.economy.layout.risk_varies:
            risks = jax.vmap(households.flat.risk, (None, 0))(date, households.flat.all_ages)
            proper = jnp.where(risks.valid.all(), 1.0, jnp.nan)
            transition = (
                (proper * risks.transition).reshape(transition.shape).astype(transition.dtype)
            )
        return households.arrive(date, transition, end_mass).astype(end_mass.dtype), transition

    def _supply(self, mass: Array) -> Array:
        """The aggregates under each row of the tables, (rows, n_aggregates)."""
        rows, count, states = self.tables.totals.shape
        sums = self.tables.totals.reshape(rows * count, states) @ mass.ravel()
        return sums.reshape(rows, count) / mass.sum()

    def _weights(self, regime: Array, on_nodes: Array, price_error: Array) -> Array:
        chosen = jnp.arange(self.economy.regimes) == regime
        return jnp.append(on_nodes, chosen[:, None] * price_error[self.economy.layout.inputs])

    def clear(self, end_mass: Array, lag: Array, regime: Array, z: Array) -> Today:
        """The equilibrium of a period, given yesterday's `end_mass` and w. NaN if there is none."""
        economy, layout = self.economy, self.economy.layout
        on_nodes = self.problem.grid.weights(economy.regimes, regime, economy.point(lag, z))
        perceived = economy.with_z(on_nodes @ self.perceived, z).astype(lag.dtype)
        n_y, arrived = layout.flat.n_y, self._arrive(end_mass, lag, perceived)
        supply = None if layout.risk_is_endogenous else self._supply(arrived[0])

        def conditions(y: Array, args: tuple) -> Array:
            self, end_mass, lag, regime, on_nodes, perceived, supply = args
            w = jnp.append(y, perceived[n_y:])
            if supply is None:
                supply = self._supply(self._arrive(end_mass, lag, w)[0])
            supplied = self._weights(regime, on_nodes, w - perceived) @ supply
            equations = self.economy.equations(self.problem.law, regime, lag, w)
            return jnp.append(equations, y[layout.flat.total_indices] - supplied).astype(y.dtype)

        args = self, end_mass, lag, regime, on_nodes, perceived, supply
        fixed, start, unit = lax.stop_gradient((args, perceived[:n_y], economy.unit[:n_y]))
        linearize = jax.jacfwd(lambda y: (conditions(y, fixed),) * 2, has_aux=True)
        last_step = 10 * float(jnp.finfo(start.dtype).eps) ** 0.5  # the error is its square
        found = _natural_newton.solve(linearize, start, start, unit + jnp.abs(start), last_step)
        y = _implicit.implicit(conditions, jnp.where(found.ok, found.y, jnp.nan), args)
        w = jnp.append(y, perceived[n_y:])
        if layout.risk_is_endogenous:
            arrived = self._arrive(end_mass, lag, w)
        return Today(w, *arrived, self._weights(regime, on_nodes, w - perceived))

    def look_up(self, table: Array, weights: Array) -> Array:
        """One date's values of a table."""
        return (weights @ table.reshape(len(table), -1)).reshape(table.shape[1:])

    def a_next(self, weights: Array) -> Array:
        """What each household saves under each option, kept on the grid."""
        saved = self.look_up(self.tables.variables[self.households.flat.asset], weights)
        grid = self.households.grid
        return jnp.where(saved < grid[0], grid[0], jnp.where(saved > grid[-1], grid[-1], saved))

    def shares(self, weights: Array) -> Array | float:
        """The share of each state's households that takes each option."""
        if self.tables.share is None:
            return 1.0
        shares = jnp.maximum(self.look_up(self.tables.share, weights), 0.0)
        return shares / shares.sum(axis=-3, keepdims=True)

    def depart(self, today: Today) -> Array:
        """The `end_mass` that `today` leaves, by lottery (Young 2010)."""
        households = self.households
        lottery = _lottery.Lottery.between([households.grid], [self.a_next(today.weights)])
        lottery = lottery.scaled(self.shares(today.weights))
        date = self.economy.date(today.w, today.w)
        return households.depart(date, lottery, today.mass).astype(today.mass.dtype)

    def with_moments(self, w: Array, end_mass: Array) -> Array:
        """w with the higher moments that this `end_mass` has."""
        layout = self.economy.layout
        if not len(layout.orders):
            return w
        moments = higher_moments(self.households.grid, end_mass, layout.orders)
        return jnp.append(w[: layout.n_x], moments.astype(w.dtype))


def higher_moments(grid: Array, end_mass: Array, orders: np.ndarray) -> Array:
    """(E |a - E a|^k)^(1/k) for each k in `orders`. The first is the standard deviation."""
    mass = end_mass.reshape(-1, len(grid)).sum(axis=0) / end_mass.sum()
    return (jnp.abs(grid - mass @ grid) ** orders[:, None] @ mass) ** (1 / orders)
