"""A quadratic objective and linear laws of motion, around the steady state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _quadratic, _riccati, _stein

from .._declare.agent import Agent
from .._declare.bellman import Bellman, lacks_equations
from .._declare.signature import Setting
from .._errors import Status, first_failure
from .._pytree import pytree
from .._solution.solution import Solution
from .base import Method
from .concavity import (
    Expansion,
    Outside,
    expand,
    explain_concavity,
    for_each_type,
    is_concave,
    least_concave,
    rows_by_type,
)
from .domain import response_matrix
from .first_order import LinearRule, explain_first_order, first_order
from .quadratic_rule import QuadraticRule, QuadraticValue, is_planner, outside_axes, value_states
from .steady import STEADY_FAILURES, explain_steady, find_steady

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

    def _objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Bellman):
            return f"it needs the objective of a Bellman, and this is {type(problem).__name__}"
        return lacks_equations(problem)

    def _solve(self, problem: Any, params: dict[str, Any], guess: Solution | None) -> Solution:
        model, planner = problem.equilibrium(), is_planner(problem.flat)
        flat = model.flat
        setting, steady_status, report = find_steady(model, params, guess)
        # Of the linearised conditions, a planner needs only the test for a kink.
        linear = None if planner and flat.smooth else first_order(flat, setting)
        quadratic, hessian, curvature, strict, best, motion = approximate(
            problem, setting, None if linear is None else linear.rule
        )
        n_own = len(motion)
        evidence = {"steady": report, "curvature": curvature, "motion": motion, "solved": best.ok}
        smooth, found = jnp.isfinite(hessian[:, :n_own, :n_own]).all(), jnp.int32(0)
        if linear is not None:
            smooth = linear.status != Status.NOT_DIFFERENTIABLE
            found = found if planner else linear.status
            evidence["linear"] = linear.evidence | {
                "status": jnp.where(smooth, found, linear.status)
            }
        status = first_failure(
            (steady_status == 0, steady_status),
            (smooth, Status.NOT_DIFFERENTIABLE),
            (is_concave(curvature), Status.NOT_CONCAVE),
            (found == 0, found),
            (jnp.isfinite(hessian).all(), Status.NOT_DIFFERENTIABLE),
            (strict.all() | (not planner), Status.SINGULAR),
            (best.ok.all() & (_is_stable(motion) if planner else True), Status.NO_STABLE_SOLUTION),
        )
        stats = {"steady_state_iterations": report.iterations, "doublings": best.doublings.max()}
        return Solution(problem, flat, self, setting, quadratic, status, stats, evidence)

    def _explain(self, solution: Solution) -> str:
        problem, status, evidence = solution.problem, int(solution.status), solution.evidence
        model = problem.equilibrium()
        if status in STEADY_FAILURES:
            return explain_steady(model, status, evidence["steady"])
        if status == Status.NOT_CONCAVE:
            return explain_concavity(problem, evidence["curvature"])
        if "linear" in evidence and evidence["linear"]["status"] == status:
            return explain_first_order(model.flat, status, evidence["linear"])
        if status == Status.NOT_DIFFERENTIABLE:
            return (
                "The return is not twice differentiable at the steady state: it has a kink or an "
                "infinite curvature there. Move the steady state off that point, or use a global "
                "method."
            )
        if status == Status.SINGULAR:
            return (
                f"The return is not strictly concave: it is flat in "
                f"{least_concave(problem, evidence['curvature'][:, 1:])}, so many rules are "
                "equally good. Add curvature, or remove a redundant choice."
            )
        if not evidence["solved"].all():
            return (
                "The Riccati equation has no stable solution. A state may explode whatever is "
                "chosen, so that the value is infinite; a binding constraint may involve no "
                "choice; or the return may be convex along a cycle."
            )
        root = np.abs(np.linalg.eigvals(evidence["motion"])).max()
        return (
            f"There is no stable solution: the optimal rule has a root of modulus {root:.6g}, so "
            "it leads away from the steady state. Look for another one with `guess=`, or use a "
            "global method."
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


def _entries(problem: Bellman, layout: Any) -> np.ndarray:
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

    def extend(gain: Array, layout: Any) -> Array:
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
    shrunk = motion / _quadratic.STABLE_RADIUS
    return jnp.isfinite(_stein.solve_stein(shrunk, shrunk.T, jnp.ones_like(motion))).all()
