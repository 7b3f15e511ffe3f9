"""How far a solution is from its model's conditions, at one state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _quadrature

from .._declare.agent import Agent, Stage
from .._declare.bellman import Bellman, as_model
from .._declare.flat import FlatModel
from .._declare.flat_bellman import FlatBellman
from .._declare.layout import Layout, join
from .._declare.model import Model
from .._errors import ModelError
from .._pytree import narrow
from .._storage.fingerprint import refuse_if_changed
from .expectation import expectation_over, next_exogenous
from .rule import State
from .solution import Solution

Residuals = Callable[[Array], Array]

# Where a dynamic choice has almost no marginal cost, this share of its curvature is the unit.
_LEAST_COST = 1e-4


class Conditions:
    """The equations of a `Model`, as they are written.

    Attributes:
        equations: the layout of the residuals.
        expecting: the names of those that may involve next period.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.flat = solution, solution.signature
        self.model = as_model(solution.problem).flat
        self.equations, self.expecting = self.model.equations, self.model.expecting

    def variables(self, state: State) -> Array:
        """x (n_x,) at `state`."""
        y = self.solution.rule(state, self.solution.setting)
        return jnp.concatenate([y.astype(state.z.dtype), state.z])

    def successors(
        self, state: State, x: Array, rule: _quadrature.Quadrature
    ) -> tuple[State, Array]:
        """The n states that may follow `state` and its x, and their probabilities (n,)."""
        shocks = self.solution.setting.shocks
        z, regime, weights = next_exogenous(
            self.flat.exogenous, shocks, state.z, state.regime, rule
        )
        return State(jnp.tile(x[self.flat.states], (len(z), 1)), z, regime), weights

    def residuals(self, state: State, x: Array, following: State, spread: Array) -> Residuals:
        """The residuals as a function of the probabilities of the `following` states.

        `spread` (n_x,) is the size of a variable where it is near zero.
        """
        flat, setting = self.model, self.solution.setting
        nxt = jax.vmap(self.variables)(following)
        return lambda weights: flat.residuals(state.lag, x, expectation_over(nxt, weights), setting)


class OptimalityConditions(Conditions):
    """The first-order and Kuhn-Tucker conditions of a `Bellman` problem, free of units.

    They need only the choices, the multipliers and the value, so they serve value iteration too.
    A dynamic choice's unit is its marginal cost, but at least `least_cost` of its curvature.
    """

    def __init__(self, solution: Solution, least_cost: Array | float = _LEAST_COST) -> None:
        self.solution, self.flat, self.least_cost = solution, solution.signature, least_cost
        self.problem = problem = narrow(FlatBellman, solution.problem.flat)
        self.agent = Agent(problem)
        shapes = {f"foc_{name}": shape for name, shape in self.agent.choices.shapes.items()}
        shapes |= problem.constraints.shapes
        shapes |= {"bellman": problem.types} if problem.discrete else {}
        laws = [name for name in self.agent.states.names if name in problem.laws]
        dynamic = [n for n in self.agent.choices.names if laws or n in self.agent.states]
        self.expecting = (*(f"foc_{n}" for n in dynamic), *["bellman"] * bool(problem.discrete))
        if problem.market is not None:
            market = problem.market.equations.shapes
            names = {name: f"market_{name}" if name in shapes else name for name in market}
            shapes |= {names[name]: shape for name, shape in market.items()}
            self.expecting += tuple(names[name] for name in problem.market.expecting)
        self.equations = Layout(shapes)
        self.costates = getattr(self.flat, "costates", None) if laws else {}

    def variables(self, state: State) -> Array:
        """x (n_x,) at `state`, with what `period` returns computed exactly from the choices."""
        x = super().variables(state)
        return self.flat.assign(x, self._stage(state, x).outputs)

    def residuals(self, state: State, x: Array, following: State, spread: Array) -> Residuals:
        problem, agent, flat = self.problem, self.agent, self.flat
        nxt, now = jax.vmap(self.variables)(following), flat.named(x)
        slopes = jax.vmap(self._marginal_value)(following, nxt)
        values = flat.named(nxt)["value"].reshape(len(nxt), agent.types)
        choices, multipliers = agent.choices.pack(now), problem.constraints.pack(now)
        size = jnp.maximum(jnp.abs(choices), agent.choices.pack(flat.named(spread)))

        def residuals(weights: Array) -> Array:
            stage, continuation = self._stage(state, x), weights @ values
            prices = stage.discount[agent.owners(agent.states)] * (weights @ slopes)

            def parts(choices: Array) -> tuple[Array, Array]:
                moved = self._stage(state, x, choices=choices)
                return self._lagrangian(moved, multipliers, prices, continuation), moved.slack

            def margins(choices: Array) -> tuple[Array, tuple[Array, Array]]:
                by_part, by_slack = jax.jacfwd(parts)(choices)
                terms = by_part[:, agent.owners(agent.choices), np.arange(len(choices))]
                return terms.sum(axis=0), (terms, by_slack)

            curvature, (terms, by_slack) = jax.jacfwd(margins, has_aux=True)(choices)
            share = jnp.where((terms[2:] != 0).any(axis=0), self.least_cost, 1.0)
            cost = jnp.maximum(-terms, 0.0).sum(axis=0)
            unit = jnp.maximum(cost, share * jnp.abs(jnp.diag(curvature)) * size)
            unit = jnp.where(unit == 0, 1.0, unit)
            effect = (jnp.abs(by_slack) / unit).max(axis=1, initial=0.0)
            found = [
                terms.sum(axis=0) / unit,
                jnp.minimum(multipliers * jnp.where(effect == 0, 1.0, effect), stage.slack),
            ]
            if problem.discrete:
                value = now["value"].reshape(agent.types)
                gap = value - stage.reward - stage.discount * continuation
                unit = jnp.maximum(jnp.abs(value), flat.named(spread)["value"])
                found.append(gap / jnp.where(unit == 0, 1.0, unit))
            return join([*found, self._market(state, x, nxt, weights)])

        return residuals

    def _stage(self, state: State, x: Array, **moved: Array) -> Stage:
        flat = self.flat
        lag = flat.named(state.lag, flat.lags)
        return self.agent.stage(lag, flat.named(x), self.solution.setting, **moved)

    def _lagrangian(self, stage: Stage, multipliers: Array, prices: Array, later: Array) -> Array:
        """Its parts (4, types): the reward, constraints, next states and the discount."""
        agent = self.agent
        return jnp.stack(
            [
                stage.reward,
                agent.by_type(self.problem.constraints, multipliers * stage.slack),
                agent.by_type(agent.states, prices * stage.following),
                stage.discount * later,
            ]
        )

    def _marginal_value(self, state: State, x: Array) -> Array:
        """The slope of the value in each own state, by the envelope theorem."""
        if self.costates is None:
            return self._differenced_value(state)
        agent, now = self.agent, self.flat.named(x)
        own = agent.states.pack(self.flat.named(state.lag, self.flat.lags))
        stage = self._stage(state, x)
        later = (now["value"].reshape(agent.types) - stage.reward) / stage.discount
        later = later if self.problem.objective.discount_varies else jnp.zeros_like(later)
        costates = {law: now[costate] for law, costate in self.costates.items()}
        prices = agent.states.pack(dict.fromkeys(agent.states.names, 0.0) | costates)
        multipliers = self.problem.constraints.pack(now)

        def lagrangian(own: Array) -> Array:
            moved = self._stage(state, x, states=own)
            return self._lagrangian(moved, multipliers, prices, later).sum(axis=0)

        return jax.jacfwd(lagrangian)(own)[agent.owners(agent.states), np.arange(len(own))]

    def _differenced_value(self, state: State) -> Array:
        """The same slopes by central differences, where a solution has no costates."""
        flat, agent = self.flat, self.agent
        rule, setting = self.solution.rule, self.solution.setting
        entries, past = flat.lags.indices(agent.states.names), flat.named(state.lag, flat.lags)
        fixed = {big: past[big] for big, little in flat.aliases.items() if little in agent.states}
        width = jnp.maximum(jnp.abs(state.lag), 1e-2)
        if (domain := rule.domain()) is not None:
            span = (domain[1] - domain[0])[: len(width)]
            width = jnp.where(jnp.isfinite(span), span, width)
        steps = jnp.diag(width * float(jnp.finfo(width.dtype).eps) ** 0.25)[entries]

        def value(step: Array) -> Array:
            moved = state._replace(lag=state.lag + step)
            named = rule.individual(moved, fixed, setting) if fixed else None
            named = named or flat.endogenous.unpack(rule(moved, setting))
            return named["value"].reshape(agent.types)

        up, down = jnp.split(jax.vmap(value)(jnp.vstack([steps, -steps])), 2)
        change = (up - down)[np.arange(len(entries)), agent.owners(agent.states)]
        return change / (2 * steps.sum(axis=1))

    def _market(self, state: State, x: Array, nxt: Array, weights: Array) -> Array:
        """The residuals of `equations`, which know nothing of costates."""
        problem, market, setting = self.problem, self.problem.market, self.solution.setting
        if market is None:
            return jnp.zeros(0)
        lag = market.lags.pack(self.flat.named(state.lag, self.flat.lags))
        expect = expectation_over(jax.vmap(problem.from_equilibrium)(nxt), weights)
        setting = setting._replace(steady=problem.from_equilibrium(setting.steady))
        return market.residuals(lag, problem.from_equilibrium(x), expect, setting)


def conditions_of(solution: Solution) -> Conditions:
    """The conditions that `solution` should meet."""
    refuse_if_changed(solution.problem)
    if isinstance(solution.problem, Bellman):
        if solution.problem.flat.recursion and isinstance(solution.signature, FlatModel):
            return Conditions(solution)
        return OptimalityConditions(solution)
    if isinstance(solution.problem, Model):
        return Conditions(solution)
    kind = type(solution.problem).__name__
    raise ModelError(f"This needs the solution of a Model or a Bellman, not of an {kind}.")
