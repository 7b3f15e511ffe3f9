"""The solution under aggregate risk: a rule that carries the distribution through a simulation."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _lottery

from ..._compile import compiled
from ..._declare.economy import FlatEconomy
from ..._declare.signature import Problem, Setting
from ..._declare.views import blame, check_names
from ..._errors import ModelError, as_floats, blank_unless, concrete
from ..._pytree import narrow, pytree, replace
from ..._solution.distribution import Distribution
from ..._solution.expectation import regime_count, regime_index
from ..._solution.policy import batch_of_states, read_policy_states, state_at
from ..._solution.rule import State
from ..._solution.simulate import read_initial
from ..._solution.solution import Solution, check_solution
from ..._solution.values import Values
from ..._storage.stored import Entries, Stored
from ..._types import ByName
from ..households import cross_section, initial
from ..households.block import HouseholdBlock
from ..households.solution import EconomySolution, StationaryRule, table_shapes
from . import household_problem as decisions
from .aggregate_state import StateLayout
from .law_of_motion import AggregateEconomy
from .simulation import Accuracy
from .temporary_equilibrium import Tables, TemporaryEquilibrium, Today

Statistic = Callable[[Distribution], Array | Mapping[str, Array]]


def with_mean_wealth(households: HouseholdBlock, end_mass: Array, old: Array, new: Array) -> Array:
    """`end_mass`, whose mean wealth is `old`, each made richer or poorer so that it is `new`."""
    grid = households.grid
    moved = initial.with_mean(households, grid, old, new)
    moved = jnp.where(moved < grid[0], grid[0], jnp.where(moved > grid[-1], grid[-1], moved))
    rows = end_mass.reshape(-1, len(grid))
    lottery = _lottery.Lottery.between([grid], [jnp.broadcast_to(moved, (1, *rows.shape))])
    return lottery.push(rows).reshape(end_mass.shape)


def cross_section_of(
    equilibrium: TemporaryEquilibrium, value: Array, mass: Array, weights: Array
) -> Distribution:
    """The households by name, given their `mass` and the `weights` on the rows of the tables."""
    households, nodes = equilibrium.households, len(value)

    def look_up(table: Array) -> Array:
        """Relative to the first node, so that what is the same at all nodes stays exact."""
        base = jnp.where(
            np.arange(len(table)).reshape(-1, *[1] * (table.ndim - 1)) < nodes, table[0], 0
        )
        return table[0] + equilibrium.look_up(table - base, weights[: len(table)])

    shares = jnp.expand_dims(mass / mass.sum(), -3) * equilibrium.shares(weights)
    named = {
        "mass": shares,
        f"lag_{households.flat.asset}": jnp.broadcast_to(households.grid, shares.shape),
        **{name: look_up(equilibrium.tables.variables[name]) for name in households.flat.shapes},
        "value": jnp.broadcast_to(jnp.expand_dims(look_up(value), -3), shares.shape),
    }
    named[households.flat.asset] = equilibrium.a_next(weights)
    return Distribution(cross_section.without_branches(households, named))


@pytree
class KrusellSmithRule(StationaryRule):
    """Households who forecast by a law of motion. Inherited fields but `distribution` are
    those of the stationary equilibrium.

    Attributes:
        value: of each state at each node.
        typical_w, typical_end_mass: what a simulation starts from, in each state of the chains.
    """

    kind: ClassVar[str] = "krusell_smith"
    dynamic: ClassVar[bool] = True
    averaged: ClassVar[bool] = True
    long_run: ClassVar[tuple[int, int, int]] = (4, 3000, 500)
    failure: ClassVar[str | None] = (
        "Markets could not be cleared in some period, or a probability left [0, 1]. The shocks or "
        "the initial state are too far from those on which the law of motion was fitted."
    )

    equilibrium: TemporaryEquilibrium
    value: Array
    typical_w: Array
    typical_end_mass: Array
    accuracy: Accuracy

    def __call__(self, state: State, setting: Setting) -> Array:
        return self.step(self.start(state, setting), state, setting)[1]

    def start(self, state: State, setting: Setting) -> tuple[Array, Array, Array]:
        """Last period's chains, w and `end_mass`: typical ones, with the given wealth."""
        economy, flat = self.equilibrium.economy, self.equilibrium.economy.layout.flat
        x = (
            economy.with_z(economy.steady, state.z)[: economy.layout.n_x]
            .at[flat.states]
            .set(state.lag)
        )
        regimes = flat.exogenous.nearest_regime(x[flat.n_y :], setting.shocks)
        before = regime_index(regimes, setting.shocks)
        z = economy.values[before].at[flat.exogenous.continuous].set(x[economy.layout.shocks])
        unread = np.setdiff1d(economy.layout.shocks, flat.states)
        w, end_mass = economy.with_z(self.typical_w[before], z), self.typical_end_mass[before]
        w = w.at[unread].set(economy.steady[unread])
        if (name := initial.wealth_name(flat)) is not None:
            place = flat.variables.slices[name].start
            wealth = initial.wealth_behind(flat, setting, x, name)
            end_mass = with_mean_wealth(self.households, end_mass, w[place], wealth)
            w = w.at[place].set(wealth)
        own = flat.states[flat.states < flat.n_y]
        return before, self.equilibrium.with_moments(w.at[own].set(x[own]), end_mass), end_mass

    def period(self, carry: tuple, state: State) -> tuple[tuple, Today]:
        """One period, from what `start` gives."""
        (before, lag, end_mass), economy = carry, self.equilibrium.economy
        now = regime_index(state.regime, economy.setting.shocks)
        today = self.equilibrium.clear(end_mass, lag, economy.regime(before, now), state.z)
        end_mass = self.equilibrium.depart(today)
        return (now, self.equilibrium.with_moments(today.w, end_mass), end_mass), today

    def step(self, carry: tuple, state: State, setting: Setting) -> tuple[tuple, Array]:
        carry, today = self.period(carry, state)
        return carry, today.w[: self.equilibrium.economy.layout.flat.n_y]

    def domain(self) -> tuple[Array, Array]:
        economy, axes = self.equilibrium.economy, self.equilibrium.problem.grid.axes
        layout, flat = economy.layout, economy.layout.flat
        places = np.append(flat.states, np.arange(flat.n_y, layout.n_x))
        low, high = jnp.full(len(places), -jnp.inf), jnp.full(len(places), jnp.inf)
        for place, axis in zip(layout.states, axes, strict=True):
            # Normal shocks have no end, and are extrapolated well.
            ends = economy.level(axis[np.array([0, -1])] * (1 + (place >= flat.n_y)), place)
            low, high = (jnp.where(places == place, *x) for x in ((ends[0], low), (ends[1], high)))
        return low, high

    def extras(self, solution: Solution) -> dict[str, object]:
        def by_variable() -> dict[str, Values]:
            layout = self.equilibrium.economy.layout
            return {
                layout.labels[place]: Values(
                    {n: x[..., i] for n, x in self.accuracy._asdict().items()}
                )
                for i, place in enumerate(layout.forecast)
            }

        return super().extras(solution) | {
            "law_of_motion": lambda: _law_of_motion(self.equilibrium),
            "accuracy": by_variable,
        }

    def to_arrays(self) -> Entries:
        """The law and the grids measure each aggregate from its centre: in logs, or in its scale.

        The tables under "nodes" have a row for each regime and point of the grids. Those of the
        decisions go on with their derivatives, for each regime and each input of the households.
        """
        equilibrium, economy, accuracy = self.equilibrium, self.equilibrium.economy, self.accuracy
        moments = economy.layout.moments
        return {
            **super().to_arrays(),
            **({"moments": moments} if isinstance(moments, int) else {"tracked": list(moments)}),
            "shock_nodes": int(economy.layout.nodes_per_shock),
            "law_of_motion": equilibrium.problem.law,
            "aggregates": {
                "centre": economy.steady,
                "scale": economy.unit,
                "in_logs": economy.logged,
            },
            "chain": {
                "values": economy.values,
                "transition": economy.transition,
                "stationary": economy.long_run,
            },
            "aggregate_grids": {
                str(i): axis for i, axis in enumerate(equilibrium.problem.grid.axes)
            },
            "nodes": {
                "aggregates": equilibrium.perceived,
                "policies": equilibrium.tables.variables,
                "option_shares": equilibrium.tables.share,
                "contributions": equilibrium.tables.totals,
                "idiosyncratic_transition": equilibrium.transition,
                "value": self.value,
            },
            "start": {"aggregates": self.typical_w, "end_of_period_mass": self.typical_end_mass},
            "accuracy": {
                "r_squared": accuracy.r_squared,
                "max_error": accuracy.max_error,
                "mean_error": accuracy.mean_error,
            },
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "KrusellSmithRule":
        stationary = super().from_arrays(stored, problem, setting)
        economy = _economy_from_arrays(stored, problem, setting)
        equilibrium = _equilibrium_from_arrays(stored, economy, stationary.households)
        states = stationary.end_mass.shape
        n, forecast = len(economy.transition), len(economy.layout.forecast)
        errors = ("r_squared", "max_error", "mean_error")
        return cls(
            **vars(stationary),
            equilibrium=equilibrium,
            value=stored.floats("nodes/value", len(equilibrium.perceived), *states),
            typical_w=stored.floats("start/aggregates", n, len(economy.steady)),
            typical_end_mass=stored.floats("start/end_of_period_mass", n, *states),
            accuracy=Accuracy(*(stored["accuracy"].floats(name, forecast) for name in errors)),
        )


def _economy_from_arrays(stored: Stored, problem: Problem, setting: Setting) -> AggregateEconomy:
    named = "tracked" in stored
    moments = tuple(stored.plain("tracked", list)) if named else stored.plain("moments", int)
    flat = narrow(FlatEconomy, problem.flat)
    layout, nodes = StateLayout(flat, moments, None), stored.plain("shock_nodes", int)
    if layout.nodes_per_shock != nodes:  # otherwise it shares compiled code with a new solution
        layout = StateLayout(flat, moments, nodes)
    n_w, n = len(layout.labels), regime_count(setting.shocks)
    return AggregateEconomy(
        layout,
        setting,
        stored.floats("aggregates/centre", n_w),
        stored.floats("aggregates/scale", n_w),
        stored.flags("aggregates/in_logs", n_w),
        stored.floats("chain/values", n, len(setting.shocks.mean)),
        stored.floats("chain/transition", n, n),
        stored.floats("chain/stationary", n),
    )


def _equilibrium_from_arrays(
    stored: Stored, economy: AggregateEconomy, households: HouseholdBlock
) -> TemporaryEquilibrium:
    layout, flat, (ages, states, options) = (
        economy.layout,
        households.flat,
        table_shapes(households),
    )
    d, at_nodes = len(layout.states), stored["nodes"]
    axes = tuple(stored.floats(f"aggregate_grids/{i}", None) for i in range(d))
    law = stored.floats("law_of_motion", economy.regimes, 1 + d, len(layout.forecast))
    nodes = economy.regimes * math.prod(map(len, axes))
    rows = nodes + economy.regimes * len(layout.inputs)
    tables = Tables(
        {n: at_nodes["policies"].floats(n, rows, *options, *x) for n, x in flat.shapes.items()},
        at_nodes.floats("option_shares", rows, *options) if flat.discrete else None,
        at_nodes.floats("contributions", rows, layout.flat.totals.size, math.prod(states)),
    )
    return TemporaryEquilibrium(
        decisions.HouseholdProblem(economy, households, law, _grid_along(axes)),
        at_nodes.floats("aggregates", nodes, len(economy.steady)),
        tables,
        at_nodes.floats("idiosyncratic_transition", *ages, flat.n_e, flat.n_e),
    )


_grid_along = compiled(decisions.Grid.along)


@compiled
def _law_of_motion(equilibrium: TemporaryEquilibrium) -> dict[str, Values]:
    """The law in the variables' own units, or in their logs."""
    economy, law, layout = equilibrium.economy, equilibrium.problem.law, equilibrium.economy.layout
    origin = jnp.where(economy.logged, jnp.log(jnp.abs(economy.steady)), economy.steady)
    unit, states, places = (
        jnp.where(economy.logged, 1.0, economy.unit),
        layout.states,
        layout.forecast,
    )
    slopes = law[..., 1:, :] * unit[places] / unit[states, None]
    constant = origin[places] + unit[places] * law[..., 0, :] - origin[states] @ slopes
    labels = [f"lag.{layout.labels[i]}" for i in layout.lags] + [
        layout.labels[i] for i in layout.shocks
    ]
    return {
        layout.labels[place]: Values(
            {"constant": constant[..., i]} | {n: slopes[..., j, i] for j, n in enumerate(labels)},
            derived={"in_logs": economy.logged[place]},
        )
        for i, place in enumerate(places)
    }


@pytree
class KrusellSmithSolution(EconomySolution):
    """An `EconomySolution` whose households' rules depend on the aggregate state."""

    rule: KrusellSmithRule

    __repr__ = Solution.__repr__

    def policy(self, lag: ByName | None = None, now: ByName | None = None) -> Values:
        """One household's variables, given its own state and the economy's in `lag` and `now`.

        The economy's omitted states are steady. Without its assets, the aggregates' rule.
        """
        flat = self.signature
        lag, now = check_names(lag, "`lag`"), check_names(now, "`now`")
        own = [{n: x for n, x in given.items() if n not in flat.shown} for given in (lag, now)]
        if not any(own):
            return Solution.policy(self, lag, now)
        if jnp.ndim(self.status):
            return jax.vmap(lambda one: one.policy(lag, now))(self)
        shared = [{n: x for n, x in given.items() if n in flat.shown} for given in (lag, now)]
        batch, *rows = batch_of_states(flat, *read_policy_states(flat, *shared))
        if not batch:
            return EconomySolution.policy(_at(self, *jax.tree.map(lambda x: x[0], rows)), *own)
        states = {name: as_floats(x, f"{name!r}") for name, x in (own[0] | own[1]).items()}
        shapes = {name: flat.household.shapes.get(name, ()) for name in states}
        try:
            full = np.broadcast_shapes(
                batch, *(x.shape[: x.ndim - len(shapes[name])] for name, x in states.items())
            )
        except ValueError:
            raise ModelError("The states' shapes do not broadcast together.") from None
        which = np.broadcast_to(np.arange(np.prod(batch)).reshape(batch), full).ravel()
        each = [
            {
                n: jnp.broadcast_to(states[n], full + shapes[n]).reshape(-1, *shapes[n])
                for n in names
            }
            for names in own
        ]
        found = _policies(self, jax.tree.map(lambda x: x[which], rows), each)
        return Values({n: x.reshape(full + x.shape[1:]) for n, x in found.items()}, self.status)

    def track(
        self,
        statistic: Statistic,
        path: Mapping[str, Array],
        initial: ByName | None = None,
    ) -> Array | Values:
        """`statistic(distribution)` in each period of a simulation: (paths, periods, ...).

        Args:
            statistic: a function of one period's households, which gives arrays or a dict of them.
            path: the result of `simulate` without a burn-in, whose shocks are replayed.
            initial: as given to `simulate`.
        """
        check_solution(self)
        flat, path = self.signature, check_names(path, "`path`")
        names = flat.exogenous.layout.names or flat.endogenous.names[:1]
        if any(np.ndim(path.get(name, 0)) != 2 + len(flat.shape(name)) for name in names):
            raise ModelError("`path` must be the result of jd.simulate on this solution.")
        start = read_initial(flat, initial)
        if any(len(x) not in (1, len(path[names[0]])) for x in start.values()):
            raise ModelError("`initial` must have one value for all paths, or one for each.")
        series = {name: path[name] for name in flat.variables.names if name in path}
        with blame("statistic"):
            found, strays = _track(statistic, self, series, start)
        if concrete(strays):
            raise ModelError(
                "Replaying the shocks of `path` gives another path. Simulate this solution without "
                "a burn-in and drop the first periods afterwards, and pass the same `initial`."
            )
        return found


@compiled
def _at(
    solution: KrusellSmithSolution, lag: dict[str, Array], now: dict[str, Array]
) -> KrusellSmithSolution:
    """`solution`, with the `distribution` that it has at one aggregate state."""
    flat, rule, steady = solution.signature, solution.rule, solution.setting.steady
    state = state_at(
        solution, flat.assign(steady, lag)[flat.states], flat.assign(steady, now)[flat.n_y :]
    )
    today = rule.period(rule.start(state, solution.setting), state)[1]
    named = cross_section_of(rule.equilibrium, rule.value, today.mass, today.weights)
    step = rule.repeating
    if flat.household.discrete:
        step = step._replace(
            policy=step.policy._replace(share=jnp.asarray(rule.equilibrium.shares(today.weights)))
        )
    # Idiosyncratic values are matched at this date, since they may move with the economy.
    setting = solution.setting._replace(steady=today.w[: len(steady)])
    return replace(
        solution, setting=setting, rule=replace(rule, distribution=named, repeating=step)
    )


@compiled
def _policies(solution: KrusellSmithSolution, shared: list, own: list) -> Values:
    def one(row: tuple[list, list]) -> Values:
        return EconomySolution.policy(_at(solution, *row[0]), *row[1])._with(None)

    return lax.map(one, (shared, own))


@partial(compiled, static_argnums=0)
def _track(
    statistic: Statistic, solution: KrusellSmithSolution, series: dict[str, Array], start: dict
) -> tuple[Array | Values, Array]:
    """The statistic along the replayed `series`, and whether the replay strays from them."""
    flat, rule, steady = solution.signature, solution.rule, solution.setting.steady
    economy = rule.equilibrium.economy

    def gap(today: Today, row: dict[str, Array]) -> Array:
        x = today.w[: len(steady)]
        return (jnp.abs(flat.assign(x, row) - x) / economy.unit[: len(x)]).max()

    def one_path(inputs: tuple[dict[str, Array], dict[str, Array]]) -> tuple:
        series, start = inputs
        before, first = flat.assign(steady, start), jax.tree.map(lambda x: x[0], series)

        def state(before: Array, row: dict[str, Array]) -> State:
            return state_at(solution, before[flat.states], flat.assign(steady, row)[flat.n_y :])

        def begin(before: Array) -> tuple:
            return rule.start(state(before, first), solution.setting)

        def advance(carry: tuple, row: dict[str, Array]) -> tuple[tuple, tuple]:
            carry, today = rule.period(carry, state(before, row))
            found = statistic(
                cross_section_of(rule.equilibrium, rule.value, today.mass, today.weights)
            )
            return carry, (found, gap(today, row))

        if set(flat.lags.names) & set(flat.exogenous.chain_names):
            # The chains' state in period -1 was drawn, and shows only in its effect on period 0.
            free = flat.exogenous.continuous
            z = economy.values.at[:, free].set(before[flat.n_y :][free])
            options = jax.vmap(before.at[flat.n_y :].set)(z)
            gaps = jax.vmap(lambda x: gap(rule.period(begin(x), state(x, first))[1], first))(
                options
            )
            before = options[jnp.nanargmin(gaps)]
        return lax.scan(advance, begin(before), series)[1]

    paths = len(next(iter(series.values())))
    start = {name: jnp.broadcast_to(x, (paths, *x.shape[1:])) for name, x in start.items()}
    found, gaps = lax.map(one_path, (series, start))
    strays = (gaps > (1e-3 if any(x.dtype == jnp.float32 for x in series.values()) else 1e-5)).any()
    found = blank_unless(solution.ok & ~strays, found)
    if isinstance(found, dict):
        found = Values(found, solution.status, ("path", "period"))
    return found, strays
