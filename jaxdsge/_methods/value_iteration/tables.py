"""The value, the policy and the market on the grid, each with its derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _gradients, _search

from .agent import Answer, Controls, answer_of, solve_agent
from .derivatives import Root, choices_of, differentiable
from .equilibrium import Clearing, solve_equilibrium, solve_prices, with_market
from .plan import Plan
from .recursion import Start
from .space import Space
from .stage import Stage

# The last entry says whether the others are fit to iterate on.
Inputs = tuple[Space, Start, Array]


def _limited(controls: Controls, valid: Array) -> Controls:
    return controls._replace(max_iterations=jnp.where(valid, controls.max_iterations, 0))


def _with_root(answer: Answer, root: Root) -> Answer:
    policy = answer.policy
    if root.choices is not None:
        free, multipliers = jnp.split(root.choices, [policy.free.shape[1]], axis=1)
        policy = policy._replace(free=free, multipliers=multipliers)
    assert root.value is not None
    return answer._replace(value=root.value, policy=policy)


def agent_tables(plan: Plan, controls: Controls, inputs: Inputs) -> Answer:
    """The agent's solution, with the market as given."""

    def solve(inputs: Inputs) -> Answer:
        return solve_agent(Stage(plan, inputs[0]), inputs[1], _limited(controls, inputs[2]))

    def attach(inputs: Inputs, answer: Answer) -> Answer:
        choices = None if plan.listed else choices_of(answer.policy)
        root = Root(answer.value, choices, None)
        if plan.listed or plan.cubic or not plan.interpolated:
            return _with_root(answer, differentiable(Stage(plan, inputs[0]), answer.policy, root))
        # Under linear interpolation choices stick at the grid's points, so the spline's
        # derivative is the one that means something.
        spline = dataclasses.replace(plan, cubic=True)
        start = inputs[1]._replace(value=answer.value)
        smooth = agent_tables(spline, controls, (inputs[0], start, inputs[2]))
        factor = jnp.where(smooth.error <= controls.tolerance, 1.0, jnp.nan).astype(
            smooth.error.dtype
        )

        def moved(x: Array, like: Array) -> Array:
            return x + _scale_derivative(like - lax.stop_gradient(like), lax.stop_gradient(factor))

        return _with_root(
            answer, jax.tree.map(moved, root, Root(smooth.value, choices_of(smooth.policy), None))
        )

    return _gradients.lazily(_search.on_every_device(solve, plan.mesh), attach, inputs)


@jax.custom_jvp
def _scale_derivative(zero: Array, factor: Array) -> Array:
    """Zero, with `factor` times the derivative of `zero`."""
    return jnp.zeros_like(zero)


@_scale_derivative.defjvp
def _scale_derivative_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _scale_derivative(*primals), tangents[0] * primals[1]


def price_tables(plan: Plan, controls: Controls, inputs: Inputs) -> Clearing:
    """The market, where it does not depend on the agent."""

    def solve(inputs: Inputs) -> Clearing:
        _, tolerance, most = _limited(controls, inputs[2])
        return solve_prices(Stage(plan, inputs[0]), tolerance=tolerance, max_iterations=most)

    def attach(inputs: Inputs, clearing: Clearing) -> Clearing:
        root = differentiable(Stage(plan, inputs[0]), None, Root(None, None, clearing.market))
        assert root.market is not None
        return clearing._replace(market=root.market)

    return _gradients.lazily(_search.on_every_device(solve, plan.mesh), attach, inputs)


def equilibrium_tables(plan: Plan, controls: Controls, inputs: Inputs) -> tuple[Answer, Clearing]:
    """The agent's solution and the market together. `plan` must be cubic, with nothing listed."""

    def solve(inputs: Inputs) -> tuple[Answer, Clearing]:
        stage, (_, tolerance, most) = Stage(plan, inputs[0]), _limited(controls, inputs[2])
        found, clearing = solve_equilibrium(
            stage, inputs[1], tolerance=tolerance, max_iterations=most
        )
        return answer_of(with_market(stage, clearing.market), found), clearing

    def attach(inputs: Inputs, solved: tuple[Answer, Clearing]) -> tuple[Answer, Clearing]:
        answer, clearing = solved
        root = Root(answer.value, choices_of(answer.policy), clearing.market)
        root = differentiable(Stage(plan, inputs[0]), answer.policy, root)
        assert root.market is not None
        return _with_root(answer, root), clearing._replace(market=root.market)

    return _gradients.lazily(_search.on_every_device(solve, plan.mesh), attach, inputs)
