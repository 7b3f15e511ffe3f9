"""The options at one state, anywhere among the points of the grid, and the value of each."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _indexing, _lagrange, _logit, _tiles, _trees

from ...._declare.signature import Setting
from ...._pytree import pytree, static
from ...._solution.rule import State
from ..continuous_choices import all_slack
from ..edges import multipliers_near
from ..grids import Grids
from ..locate import locate, nearest, nodes_round, own_axis
from ..period_return import Option, Scalars
from ..roles import Roles, entries
from .choice_order import ChoiceOrder
from .expectations import Expectations
from .objective import Free, Objective

_AT_NODE = 16  # a state within so many units in the last place of a node is at it


@pytree
class Tabulated:
    """What a solve leaves for choosing at any state.

    Attributes:
        fitted: the `Expectations.fit` of its table.
        free: (states, branches, n_free), the best continuous choices.
        gridded: (states, combinations of the discrete choices), the best gridded ones, if known.
        leeway: (states,), as in a `Policy`.
    """

    roles: Roles = static()
    grids: Grids
    fitted: Array
    free: Array
    gridded: Array | None
    leeway: Array


class _Best(NamedTuple):
    """For each combination of the discrete choices: the best gridded and free ones."""

    value: Array
    gridded: Array
    free: Free


class Position:
    """One state, and what the agent expects there."""

    def __init__(self, tabulated: Tabulated, state: State, setting: Setting) -> None:
        self.tabulated, self.roles, self.order = (
            tabulated,
            tabulated.roles,
            ChoiceOrder(tabulated.roles),
        )
        roles, grids = tabulated.roles, tabulated.grids
        self.period, self.known, self.rows = locate(roles, grids, state, state.lag, setting)
        self.expectations = Expectations(self.period)
        own = [own_axis(roles, grids, entry, x) for entry, x in self.known.own.items()]
        box = roles.row_shape + roles.shape(roles.own)
        self.nodes, _, self.weights = nodes_round(box, self.rows + own, self.period.dtype)
        self.leeway = jnp.where(self.weights != 0, tabulated.leeway[self.nodes], 0).max()

    def expected(self, indices: list[Array], now: Scalars) -> Array:
        """w, when the indexed states have these `indices` tomorrow."""
        rows, weights, _ = nodes_round(self.roles.row_shape, self.rows, self.period.dtype)
        each = jax.vmap(self.expectations.at, (None, 0, None, None))
        return (weights[:, None] * each(self.tabulated.fitted, rows, indices, now)).sum(axis=0)

    def anywhere(self, now: Scalars) -> Array:
        """w, when they may lie between the points of their grids."""
        roles, points = self.roles, self.tabulated.grids.points
        shape = roles.shape(roles.indexed)
        axes = [_lagrange.weights(points[entry], now[entry], 2) for entry in roles.indexed]
        corners, _, weights = nodes_round(shape, axes, self.period.dtype)
        each = jax.vmap(lambda i: self.expected(_indexing.unravel(i, shape), now))(corners)
        return (weights[:, None] * each).sum(axis=0)

    def objective(self, discrete: Array, gridded: Array) -> tuple[Objective, Option]:
        """Of these combinations of the discrete and of the gridded choices."""
        roles = self.roles
        digits = _indexing.unravel(discrete, roles.shape(roles.discrete))
        option = self.order.option(digits + _indexing.unravel(gridded, roles.shape(roles.gridded)))
        indices = self.period.next_indices(option)
        return Objective(self.period, lambda now: self.expected(indices, now)), option

    def search(self) -> _Best:
        """The best of each discrete option. At a node, the solve has found the gridded choices."""
        roles, tabulated, weights = self.roles, self.tabulated, self.weights
        options, count = (math.prod(roles.shape(x)) for x in (roles.discrete, roles.gridded))
        # Where the free choices may jump between nodes, the search tries those of each.
        rough, starts = bool(roles.listed or roles.flat.schedules), tabulated.free[self.nodes]
        if not rough:
            starts = (weights[:, None, None] * starts).sum(axis=0, keepdims=True)
        elif roles.free:
            starts = starts[jnp.argsort(-weights)[: 2 ** len(roles.interpolated)]]

        def at(discrete: Array, gridded: Array) -> _Best:
            branch = _indexing.divide(discrete * count + gridded, self.order.points)[0]
            objective, option = self.objective(discrete, gridded)
            value, free = objective.best(self.known, option, starts[:, branch], self.leeway, rough)
            return _Best(value, gridded, free)

        def among_all(discrete: Array) -> _Best:
            each = jax.vmap(at, (None, 0))(discrete, _indexing.arange(count))
            return jax.tree.map(lambda x: x[each.value.argmax()], each)

        every = _indexing.arange(options)
        if tabulated.gridded is None:
            return jax.vmap(among_all)(every)
        between = jnp.abs(weights.max() - 1) > _AT_NODE * self.period.eps * roles.own_states
        solved = tabulated.gridded[self.nodes[weights.argmax()]]
        gridded = _tiles.when(between, lambda _: jax.vmap(among_all)(every).gridded, solved)
        return jax.vmap(at)(every, gridded)

    def price_constraints(self, now: Scalars, multipliers: Array) -> Array:
        """The multipliers at the choices in `now`, as if the gridded ones were continuous."""
        roles, objective = self.roles, Objective(self.period, self.anywhere)
        moved, steps = roles.gridded + roles.free, []
        for entry in roles.gridded:
            grid = self.tabulated.grids.points[entry]
            beside = jnp.clip(nearest(grid, now[entry])[0] + np.array([-1, 1]), 0, len(grid) - 1)
            steps.append(jnp.abs(grid[beside] - now[entry]).max())

        def programme(x: Array) -> tuple[Array, Array]:
            chosen = {e: now[e] for e in roles.discrete} | dict(zip(moved, x, strict=True))
            payoff = objective.payoff(self.known, chosen)
            return payoff.reward, all_slack(objective, payoff, self.leeway)

        x = jnp.stack([now[entry] for entry in moved])
        return multipliers_near(self.period, programme, x, steps, multipliers)[0]


# The state, the best choices there under one discrete option, and that option's number.
_Chosen = tuple[tuple[Tabulated, State, Setting], _Best, Array]


def _as_found(chosen: _Chosen) -> tuple[Array, Scalars, Array]:
    """The value, the variables and the multipliers."""
    place, best, discrete = chosen
    position = Position(*place)
    objective, option = position.objective(discrete, best.gridded)
    now = objective.payoff(position.known, objective.chosen(option, best.free.choices)).now
    # Under `vmap`, each result must have the axes that `_followed` gives it.
    return _gradients.only_where(best.value > -jnp.inf, (best.value, now, best.free.multipliers))


def _followed(chosen: _Chosen, _: object = None) -> tuple[Array, Scalars, Array]:
    """The same, with their derivatives."""
    place, best, discrete = chosen
    position = Position(*place)
    objective, option = position.objective(discrete, best.gridded)
    feasible = best.value > -jnp.inf
    followed = objective.follow(position.known, option, best.free, position.leeway, feasible)
    return _gradients.only_where(feasible, followed)


class Menu:
    """The `values` (n_1, ..., n_k) of the discrete options at one state, and its own `value`."""

    def __init__(self, tabulated: Tabulated, state: State, setting: Setting) -> None:
        self.place, self.roles = (tabulated, state, setting), tabulated.roles
        self.shape = self.roles.shape(self.roles.discrete)
        self.fixed = Position(*lax.stop_gradient(self.place))
        self.params = _trees.cast(setting.params, self.fixed.period.dtype)
        self.best = self.fixed.search()

        def value(best: _Best, option: Array) -> Array:
            chosen = self.place, best, option
            return _gradients.lazily(lambda x: x[1].value, lambda x, _: _followed(x)[0], chosen)

        options = _indexing.arange(math.prod(self.shape))
        self.values = jax.vmap(value)(self.best, options).reshape(self.shape)
        self.value = self.choose(self.values).value

    def choose(self, values: Array) -> _logit.Choice:
        return _logit.nested_logit(*self.fixed.order.stages(values, values.ndim, self.params))

    def likeliest(self, values: Array) -> Array:
        stages = self.fixed.order.stages(lax.stop_gradient(values), values.ndim, self.params)
        return _logit.likeliest(*stages)

    def permitted(self, choices: Mapping[str, Array]) -> Array:
        """Which options agree with the given discrete `choices`."""
        allowed = jnp.ones(self.shape, bool)
        digits = np.indices(self.shape, sparse=True)
        for (name, values), digit in zip(self.roles.flat.discrete.items(), digits, strict=True):
            if name in choices:
                allowed &= digit == jnp.abs(values - choices[name]).argmin()
        return allowed

    def variables(self, option: Array, value: Array, priced: bool = True) -> Array:
        """y (n_y,) under this combination of the discrete choices. NaN if `value` is -inf."""
        roles, flat = self.roles, self.roles.flat
        best = jax.tree.map(lambda x: _indexing.pick(x, option), self.best)
        _, now, multipliers = _gradients.lazily(_as_found, _followed, (self.place, best, option))
        if roles.gridded and flat.constraints.size and priced:
            multipliers = self.fixed.price_constraints(*lax.stop_gradient((now, multipliers)))
        duals = entries(flat, ["value", *flat.constraints.names])
        known = Position(*self.place).known.now if flat.given else {}
        now = known | now | dict(zip(duals, [value, *multipliers], strict=False))
        y = jnp.stack([now[entry] for entry in range(flat.n_y)]).astype(self.place[1].lag.dtype)
        return y * jnp.where(value > -jnp.inf, 1, jnp.nan)
