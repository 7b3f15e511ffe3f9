"""Derivatives of the solution, from the fixed point that it satisfies."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _fixed_point, _implicit, _linalg, _maximize

from ..._errors import ModelError
from .continuation import Continuation
from .continuous_choices import make_programme
from .fitted import damping
from .grids import Grids
from .interpolants import interpolant_of
from .period_return import PeriodReturn
from .policy import Policy
from .recursive_equilibrium import market_conditions, unknowns
from .roles import Roles, has_feedback


class Root(NamedTuple):
    """The value (rows, own), the free choices and multipliers by state, and the market.

    A part that is None is held fixed.
    """

    value: Array | None
    choices: Array | None
    market: Array | None


def refusal(roles: Roles) -> ModelError:
    """The error for a derivative of a choice that moves in jumps."""
    label = roles.label((roles.gridded or roles.listed)[-1])
    if roles.discrete:
        advice = "Use a finite difference with a wide step."
    else:
        advice = (
            'Use ValueIteration(interpolation="cubic") with grids for the states only, '
            "TimeIteration or Perturbation."
        )
    return ModelError(
        f"The choice {label!r} is {'on a grid' if roles.gridded else 'discrete'} and moves in "
        f"jumps, so a derivative through it would be wrongly zero. {advice} jax.grad of "
        'policy(...)["value"] does work.'
    )


def differentiable(period: PeriodReturn, policy: Policy | None, root: Root) -> Root:
    """`root`, with the derivatives that `period`'s grids imply. Listed choices stay fixed."""
    roles = period.roles
    fixed = PeriodReturn(roles, lax.stop_gradient(period.grids))
    inverses = lax.stop_gradient(_inverses(fixed, policy, root))

    def residual(root: Root, args: tuple[Grids, Policy | None, Root]) -> Root:
        return jax.tree.map(
            jnp.subtract, root, _update(PeriodReturn(roles, args[0]), *args[1:], root)
        )

    solver = partial(_iterate, damping(period))
    return _implicit.implicit(residual, root, (period.grids, policy, inverses), solver)


def kuhn_tucker(programme: _maximize.Programme, u: Array, active: Array) -> tuple[Array, Array]:
    """The Lagrangian and the residuals at u = (choices, multipliers), with `active` constraints."""
    free, multipliers = jnp.split(u, [len(u) - len(active)])

    def lagrangian(free: Array) -> tuple[Array, Array]:
        value, slack = programme(free)
        return value + (multipliers * jnp.where(active, slack, 0.0)).sum(), slack

    (value, slack), slope = jax.value_and_grad(lagrangian, has_aux=True)(free)
    return value, jnp.concatenate([slope, jnp.where(active, slack, multipliers)])


def _at_state(
    period: PeriodReturn, policy: Policy, value: Array
) -> Callable[[Array, Array], tuple]:
    """(state, free choices then multipliers) to the Lagrangian and the Kuhn-Tucker residuals."""
    continuation, interpolant = Continuation.of(period), interpolant_of(period)
    coefficients = interpolant.fit(continuation(value))

    def conditions(state: Array, u: Array) -> tuple[Array, Array]:
        option, active = period.option(policy.option[state]), policy.multipliers[state] > 0
        later = interpolant.later(continuation, coefficients, period.successor(state, option))
        programme = make_programme(
            period, period.agent_state(state), period.listed(option), later, policy.leeway[state]
        )
        return kuhn_tucker(programme, u, active)

    return conditions


def choices_of(policy: Policy) -> Array:
    return jnp.hstack([policy.free, policy.multipliers])


def _inverses(period: PeriodReturn, policy: Policy | None, root: Root) -> Root:
    """The inverse Jacobians of each state's choices and each row's market in their own unknowns."""
    on_choices = on_market = None
    if root.market is not None:
        period = period.with_market(root.market)
        conditions = market_conditions(period, root.value if has_feedback(period.flat) else None)
        on_market = _invert(conditions, root.market[:, unknowns(period.roles)])
    if root.choices is not None:
        assert policy is not None and root.value is not None
        at_state = _at_state(period, policy, root.value)
        on_choices = _invert(lambda state, u: at_state(state, u)[1], root.choices)
    return Root(None, on_choices, on_market)


def _invert(conditions: Callable[[Array, Array], Array], points: Array) -> Array:
    """Where the conditions leave a choice open, as for an indifferent agent, it stays put."""
    indices = jnp.arange(len(points), dtype=jnp.int32)
    inverse = jax.vmap(_linalg.inverse)(jax.vmap(jax.jacfwd(conditions, 1))(indices, points))
    return jnp.where(jnp.isfinite(inverse).all(axis=(1, 2), keepdims=True), inverse, 0.0)


def _update(period: PeriodReturn, policy: Policy | None, inverses: Root, root: Root) -> Root:
    """One period of backward induction, with a Newton step in place of each inner search."""
    value, choices, market = root
    if market is not None:
        assert inverses.market is not None
        feedback, which = has_feedback(period.flat), unknowns(period.roles)
        conditions = market_conditions(period.with_market(market), value if feedback else None)
        residuals = jax.vmap(conditions)(jnp.arange(len(market), dtype=jnp.int32), market[:, which])
        solved = market[:, which] - (inverses.market * residuals[:, None]).sum(axis=-1)
        market = lax.stop_gradient(market).at[:, which].set(solved)
        period = period.with_market(market)
    if value is not None:
        assert policy is not None
        states = jnp.arange(period.roles.states, dtype=jnp.int32)
        held = choices_of(policy) if choices is None else choices
        new, residuals = jax.vmap(_at_state(period, policy, value))(states, held)
        value = new.reshape(value.shape)
        if choices is not None:
            assert inverses.choices is not None
            choices = choices - (inverses.choices * residuals[:, None]).sum(axis=-1)
    return Root(value, choices, market)


def _iterate(
    share: float, jacobian_times: Callable[[Root], Root], rhs: Root, root: Root, args: object
) -> Root:
    """Solve (I - A) x = rhs by a `share` of each step x ← rhs + A x, as backward induction does."""

    def solve(times: Callable[[Root], Root], b: Root) -> Root:
        size = jnp.stack([jnp.abs(leaf).max(initial=0.0) for leaf in jax.tree.leaves(b)]).max()
        eps, b = (
            jnp.finfo(size.dtype).eps,
            jax.tree.map(lambda x: x / jnp.where(size > 0, size, 1), b),
        )
        found = _fixed_point.fixed_point(
            lambda x: jax.tree.map(lambda x, b, product: x + b - product, x, b, times(x)),
            b,
            tolerance=eps**0.7,
            max_iterations=50_000,
            damping=share,
        )
        return jax.tree.map(
            lambda x: x * jnp.where(found.error < eps**0.35, size, jnp.nan), found.x
        )

    return lax.custom_linear_solve(jacobian_times, rhs, solve, solve)
