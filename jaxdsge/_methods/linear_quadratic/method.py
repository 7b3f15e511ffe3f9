"""A quadratic objective and linear laws of motion, around the steady state."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _rational_expectations, _riccati, _stein

from ..._checks import Check
from ..._declare.agent import Agent
from ..._declare.bellman import Bellman, lacks_equations
from ..._declare.layout import Layout
from ..._declare.signature import Problem, Setting
from ..._errors import Status
from ..._pytree import pytree
from ..._solution.linear_rule import LinearRule
from ..base import Method, Result
from ..domain import response_matrix
from ..guess import Guess
from ..perturbation.concavity import (
    Expansion,
    Outside,
    check_concavity,
    expand,
    for_each_type,
    least_concave,
    rows_by_type,
)
from ..perturbation.first_order import first_order
from ..steady_state.search import find_steady, local_stage
from .rule import QuadraticRule, QuadraticValue, is_planner, outside_axes, value_states

__all__ = ["LinearQuadratic"]


@pytree
class LinearQuadratic(Method):
    """The linear-quadratic approximation of a `Bellman` problem, or of its equilibrium.

    A planner's rule solves the Riccati equation. In a recursive competitive equilibrium, the
    agents' linear first-order conditions give the aggregate laws, and each type's Riccati equation
    gives the rule of an agent whose state differs from the aggregate. The solution also has
    `value_function`. Hansen and Prescott (1995), "Recursive methods for computing equilibria of
    business cycle models".
    """

    def _objection(self, problem: Problem) -> str | None:
        if not isinstance(problem, Bellman):
            return f"it needs the objective of a Bellman, and this is {type(problem).__name__}"
        if problem.flat.recursion:
            return "it needs a discounted sum of rewards, and this Bellman has a `recursion`"
        return lacks_equations(problem)

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        assert isinstance(problem, Bellman)
        flat, planner = problem.equilibrium().flat, is_planner(problem.flat)
        steady = find_steady(flat, params, guess)
        # Of the linearised conditions, a planner needs only the test for a kink.
        needed = not (planner and flat.smooth)
        linear = local_stage(flat, first_order, flat, steady.setting) if needed else None
        near = None if linear is None else linear.rule
        found = local_stage(flat, approximate, problem, steady.setting, near)
        finite, n_own = jnp.isfinite(found.hessian), len(found.motion)
        twice_differentiable = Check(
            finite.all(),
            Status.NOT_DIFFERENTIABLE,
            "The return is not twice differentiable at the steady state: it has a kink or an "
            "infinite curvature there. Move the steady state off that point, or use a global "
            "method.",
        )
        smooth, *determinate = (
            [twice_differentiable.unless(finite[:, :n_own, :n_own].all())]
            if linear is None
            else linear.checks
        )
        solvable = Check(
            found.best.ok.all(),
            Status.NO_STABLE_SOLUTION,
            "The Riccati equation has no stable solution. A state may explode whatever is chosen, "
            "so that the value is infinite; a binding constraint may involve no choice; or the "
            "return may be convex along a cycle.",
        )
        checks = [*steady.checks, smooth, check_concavity(problem, found.curvature)]
        if planner:
            flat_return = partial(_explain_flat_return, problem)
            motion = found.motion
            stable = local_stage(flat, _is_stable, motion)
            checks += [
                twice_differentiable,
                Check(found.strict.all(), Status.SINGULAR, flat_return, curvature=found.curvature),
                solvable,
                Check(stable, Status.NO_STABLE_SOLUTION, _explain_root, motion=motion),
            ]
        else:
            checks += [*determinate, twice_differentiable, solvable]
        doublings = found.best.doublings.max()
        stats = {"steady_state_iterations": steady.iterations, "doublings": doublings}
        return Result(steady.setting, found.rule, checks, stats)


def _explain_flat_return(problem: Bellman, curvature: Array) -> str:
    return (
        "The return is not strictly concave: it is flat in "
        f"{least_concave(problem, curvature[:, 1:])}, so many rules are equally good. Add "
        "curvature, or remove a redundant choice."
    )


def _explain_root(motion: Array) -> str:
    return (
        "There is no stable solution: the optimal rule has a root of modulus "
        f"{np.abs(np.linalg.eigvals(motion)).max():.6g}, so it leads away from the steady state. "
        "Look for another one with `guess=`, or use a global method."
    )


class Approximation(NamedTuple):
    """The rule, and the evidence on whether it is a maximum. `motion` is of the own states."""

    rule: QuadraticRule
    hessian: Array
    curvature: Array
    strict: Array
    best: _riccati.Regulated
    motion: Array


def approximate(problem: Bellman, setting: Setting, linear: LinearRule | None) -> Approximation:
    """Solve the quadratic problem. Only a planner's can do without the first-order rule."""
    flat, planner = problem.equilibrium().flat, is_planner(problem.flat)
    n_own = Agent(problem.flat).states.size // Agent(problem.flat).types
    outside = _outside(problem, setting, None if planner else linear)
    expansion = expand(problem, setting, outside)
    whole = expansion.regulator
    own = _without_outside(whole, n_own)
    curvature = for_each_type(_riccati.curvature, lax.stop_gradient(own))
    eps = float(jnp.finfo(curvature.dtype).eps)
    strict = _riccati.is_below(curvature[:, 1], -(eps**0.6))

    if planner:
        best = for_each_type(_riccati.solve_regulator, whole)
    else:
        alone = for_each_type(_riccati.solve_regulator, own, jnp.where(strict, 0.0, eps**0.45))
        best = _in_equilibrium(problem, whole, alone, outside)
    slopes, closed = _slopes(problem, expansion, best)
    if planner or linear is None:
        linear = LinearRule(flat, *jnp.split(slopes[0], [flat.lags.size], axis=1))
    value = _value(problem, setting, expansion, best.value)
    rule = QuadraticRule(problem.flat, linear, slopes[:, :, :n_own], value)
    motion = lax.stop_gradient(closed[0, :n_own, :n_own])
    return Approximation(rule, whole.hessian, curvature, strict, best, motion)


def _outside(problem: Bellman, setting: Setting, equilibrium: LinearRule | None) -> Outside:
    """What the agent takes as given: the exogenous processes, and any `equilibrium`."""
    flat, shocks = problem.equilibrium().flat, setting.shocks
    n_lag, n_z, axes = flat.lags.size, len(shocks.mean), outside_axes(problem.flat)
    if equilibrium is None:
        response = response_matrix(jnp.zeros((flat.n_y, n_lag)), jnp.zeros((flat.n_y, n_z)))
    else:
        response = response_matrix(equilibrium.on_lag, equilibrium.on_z)
    motion = jnp.vstack([response[flat.states], jnp.pad(shocks.persistence, ((0, 0), (n_lag, 0)))])
    lag = np.eye(n_lag, n_lag + n_z, dtype=response.dtype)
    return Outside(lag[:, axes], response[:, axes], motion[np.ix_(axes, axes)])


def _without_outside(whole: _riccati.Regulator, n_own: int) -> _riccati.Regulator:
    """Each type's problem while the outside states rest."""
    n, size = whole.motion.shape[1:]
    kept = np.r_[:n_own, n:size]
    return _riccati.Regulator(
        whole.hessian[:, kept][:, :, kept],
        whole.motion[:, :n_own, kept],
        whole.constraints[:, :, kept],
        whole.discount,
        whole.unit[:, kept],
    )


def _entries(problem: Bellman, layout: Layout) -> np.ndarray:
    """Where each type's entries of `layout` lie in x."""
    rows = rows_by_type(Agent(problem.flat), layout)
    return problem.equilibrium().flat.variables.indices(layout.names)[rows]


def _in_equilibrium(
    problem: Bellman, whole: _riccati.Regulator, alone: _riccati.Regulated, outside: Outside
) -> _riccati.Regulated:
    """Each type's rule and value in its own and the outside states.

    An agent with the same states as the rest of its type acts as they do. The first-order
    conditions are linear, so any gap adds the response of the problem with no outside states.
    """
    agent = Agent(problem.flat)
    lags = problem.flat.lags.indices(agent.states.names)[rows_by_type(agent, agent.states)]

    def extend(gain: Array, layout: Layout) -> Array:
        common = outside.now[_entries(problem, layout)]
        return jnp.concatenate([gain, common - gain @ outside.lag[lags]], axis=2)

    choices = extend(alone.choices, agent.choices)
    w = _under(choices)
    closed = whole.motion @ w
    value = for_each_type(
        _stein.solve_stein,
        whole.discount[:, None, None] * closed.mT,
        closed,
        w.mT @ whole.hessian @ w,
    )
    multipliers = extend(alone.multipliers, problem.flat.constraints)
    ok = alone.ok & jnp.isfinite(value).all()
    return _riccati.Regulated(value, choices, multipliers, ok, alone.doublings)


def _under(choices: Array) -> Array:
    """The slopes of w in the states, under the rule `choices` (types, m, n)."""
    types, _, n = choices.shape
    return jnp.concatenate([jnp.tile(jnp.eye(n, dtype=choices.dtype), (types, 1, 1)), choices], 1)


def _slopes(
    problem: Bellman, expansion: Expansion, best: _riccati.Regulated
) -> tuple[Array, Array]:
    """The slopes in each type's n states of y (types, n_y, n) and next states (types, n, n)."""
    flat: Any = problem.equilibrium().flat
    agent, w = Agent(problem.flat), _under(best.choices)
    closed, kind = expansion.regulator.motion @ w, np.arange(agent.types)[:, None]
    prices = expansion.regulator.discount[:, None, None] * best.value @ closed
    prices += expansion.gradient[:, :, None] * (expansion.discount[:, None] @ w)
    costates = flat.variables.select(flat.costates.values())
    laws = np.isin(_entries(problem, agent.states)[0], flat.variables.indices(flat.costates))
    outputs = flat.variables.select(problem.flat.outputs)

    slopes = jnp.zeros((agent.types, flat.n_y, w.shape[2]), w.dtype)
    slopes = slopes.at[:, flat.variables.indices(outputs.names)].set(expansion.outputs @ w)
    for layout, rows in [
        (agent.choices, best.choices),
        (problem.flat.constraints, best.multipliers),
        (costates, prices[:, np.flatnonzero(laws)]),
        (flat.variables.select(["value"]), expansion.gradient[:, None]),
    ]:
        slopes = slopes.at[kind, _entries(problem, layout)].set(rows)
    return slopes, closed


def _value(
    problem: Bellman, setting: Setting, expansion: Expansion, hessian: Array
) -> QuadraticValue:
    """The value function. Its constant includes the cost of risk."""
    loading, discount = setting.shocks.loading, expansion.regulator.discount
    first = hessian.shape[1] - len(loading)
    risk = (hessian[:, first:, first:] * (loading @ loading.T)).sum(axis=(1, 2)) / 2
    at_rest = setting.steady[problem.flat.variables.slices["value"]]
    constant = at_rest + discount / (1 - discount) * risk
    return QuadraticValue(value_states(problem.flat), constant, expansion.gradient, hessian)


def _is_stable(motion: Array) -> Array:
    shrunk = motion / _rational_expectations.STABLE_RADIUS
    return jnp.isfinite(_stein.solve_stein(shrunk, shrunk.T, jnp.ones_like(motion))).all()
