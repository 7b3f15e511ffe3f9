"""The agent's problem to second order at the steady state, and whether that is a maximum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _linalg, _riccati

from ..._checks import Check
from ..._declare.agent import Agent
from ..._declare.bellman import Bellman
from ..._declare.layout import Layout
from ..._declare.signature import Setting
from ..._errors import Status, listing
from ..._types import Floats

T = TypeVar("T")


class Expansion(NamedTuple):
    """Derivatives in w = (own states, outside states, own choices). The first axis is the type.

    Attributes:
        regulator: the Hessian of the Lagrangian, and the slopes of the next states and of the
            binding constraints.
        gradient: of the value, in the states.
        discount: the slopes of the discount factor.
        outputs: the slopes of all that `period` returns.
    """

    regulator: _riccati.Regulator
    gradient: Array
    discount: Array
    outputs: Array


class Outside(NamedTuple):
    """The n states that the agent cannot affect.

    `lag` (n_lag, n) and `now` (n_x, n) are the slopes of the variables in them, and `motion`
    (n, n) is their expected law.
    """

    lag: Floats
    now: Floats
    motion: Floats


def rows_by_type(agent: Agent, layout: Layout) -> np.ndarray:
    """The entries (types, layout.size / types) of `layout` that each type owns."""
    order = np.argsort(agent.owners(layout), kind="stable")
    return order.reshape(agent.types, layout.size // agent.types)


def for_each_type(function: Callable[..., T], *args: object) -> T:
    """`vmap` over the first axis. With one type, doing without it compiles faster."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(function)(*args)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], args)))


def expand(problem: Bellman, setting: Setting, outside: Outside | None = None) -> Expansion:
    """Expand reward + multipliers · constraints + costates · laws + discount · value.

    The reward alone would give the wrong rule wherever a law of motion or a binding constraint
    is curved. Benigno and Woodford (2012), "Linear-quadratic approximation of optimal policy
    problems". `setting` is that of `problem.equilibrium()`.
    """
    flat: Any = problem.equilibrium().flat
    agent = Agent(problem.flat, near_steady_state=True)
    steady, dtype = setting.steady, setting.steady.dtype
    if outside is None:
        outside = Outside(*(np.zeros((n, 0), dtype) for n in (flat.lags.size, len(steady), 0)))
    rest, n_outside = flat.named(steady), len(outside.motion)
    costates = {law: rest[costate] for law, costate in flat.costates.items()}
    prices = agent.states.pack(dict.fromkeys(agent.states.names, 0.0) | costates)
    multipliers = problem.flat.constraints.pack(rest)
    outputs = flat.variables.select(problem.flat.outputs)

    def pick(vector: Array, rows: Array) -> Array:
        return vector if agent.types == 1 else vector[rows]

    def put(vector: Array, rows: Array, values: Array) -> Array:
        return values if agent.types == 1 else vector.at[rows].set(values)

    def of_type(kind: Array, states: Array, choices: Array, constraints: Array) -> Expansion:
        n_own, n = len(states), len(states) + n_outside
        centre = pick(agent.states.pack(rest), states), pick(agent.choices.pack(rest), choices)

        def lagrangian(w: Array) -> tuple[Array, tuple]:
            own, others, chosen = jnp.split(w, [n_own, n])
            lag = now = rest
            if n_outside:
                lag = flat.named(steady[flat.states] + outside.lag @ others, flat.lags)
                now = flat.named(steady + outside.now @ others)
            stage = agent.stage(
                lag,
                now,
                setting,
                put(agent.states.pack(lag), states, centre[0] + own),
                put(agent.choices.pack(now), choices, centre[1] + chosen),
            )
            slack, following = pick(stage.slack, constraints), pick(stage.following, states)
            discount = stage.discount[kind]
            total = stage.reward[kind] + discount * rest["value"].reshape(-1)[kind]
            total += pick(multipliers, constraints) @ slack + pick(prices, states) @ following
            following = jnp.concatenate([following, outside.motion @ others])
            return total, (following, slack, discount, outputs.pack(stage.outputs))

        def slopes(w: Array) -> tuple[tuple, tuple]:
            found = jax.grad(lagrangian, has_aux=True)(w)
            return found, found

        found = jax.jacfwd(slopes, has_aux=True)(jnp.zeros(n + len(choices), dtype))
        (hessian, (motion, by_slack, by_discount, by_output)), (slope, levels) = found
        _, slack, discount, _ = levels
        carried = np.eye(n_outside, dtype=dtype) - discount * outside.motion.T
        gradient = jnp.concatenate([slope[:n_own], _linalg.solve(carried, slope[n_own:n])])
        patience = jnp.outer(by_discount, gradient @ motion)
        hessian += patience + patience.T
        if problem.flat.recursion:
            own = setting._replace(steady=problem.flat.from_equilibrium(steady))
            bend = jax.hessian(problem.flat.value_if_certain)(rest["value"], rest, rest, own)
            hessian += bend * jnp.outer(gradient @ motion, gradient @ motion)
        binding = (pick(multipliers, constraints) > slack)[:, None]
        level = jnp.concatenate([centre[0], jnp.zeros(n_outside, dtype), centre[1]])
        unit = curvature_units(*lax.stop_gradient((hessian, slope, level)))
        regulator = _riccati.Regulator(
            hessian, motion, jnp.where(binding, by_slack, 0.0), discount, unit
        )
        return Expansion(regulator, gradient, by_discount, by_output)

    layouts = agent.states, agent.choices, problem.flat.constraints
    return for_each_type(
        of_type, np.arange(agent.types), *(rows_by_type(agent, x) for x in layouts)
    )


def curvature_units(hessian: Array, slope: Array, level: Array) -> Array:
    """Units that bring the Hessian's diagonal near one, without magnifying rounding error."""
    size = jnp.where(jnp.abs(level) > 1e-8, jnp.abs(level), 1.0)
    scaled = jnp.abs(hessian) * jnp.outer(size, size)
    largest = scaled.max() + jnp.abs(slope * size).max()
    floor = jnp.finfo(size.dtype).eps ** 0.3 * jnp.where(largest > 0, largest, 1.0)
    return size / jnp.sqrt(scaled.max(axis=1) + floor)


def is_concave(curvature: Array) -> Array:
    """Whether no feasible direction curves upward by more than rounding error can explain."""
    margin = float(jnp.finfo(curvature.dtype).eps) ** 0.45
    return _riccati.is_below(curvature, margin).all() | ~jnp.isfinite(curvature).all()


def check_concavity(problem: Bellman, curvature: Array) -> Check:
    """The second-order condition: that the steady state can be a maximum."""
    message = partial(_explain_convexity, problem)
    return Check(is_concave(curvature), Status.NOT_CONCAVE, message, curvature=curvature)


def curvature_at(problem: Bellman, setting: Setting) -> Array:
    """Each type's Hessian along feasible cycles about the steady state, by frequency."""
    return for_each_type(_riccati.curvature, expand(problem, lax.stop_gradient(setting)).regulator)


def least_concave(problem: Bellman, curvature: Array) -> str:
    """The variables that move most in the direction that curves down least."""
    agent = Agent(problem.flat, near_steady_state=True)
    roots, directions = np.linalg.eigh(np.asarray(curvature))
    kind, frequency = np.unravel_index(roots[..., -1].argmax(), roots.shape[:2])
    moves = np.abs(directions[kind, frequency, :, -1])
    labels = [
        x.labels[i] for x in (agent.states, agent.choices) for i in rows_by_type(agent, x)[kind]
    ]
    return listing(
        dict.fromkeys(map(repr, np.compress(moves > moves.max() / 4, labels).tolist())), 8
    )


def _explain_convexity(problem: Bellman, curvature: Array) -> str:
    return (
        f"The return is not concave: it is convex in {least_concave(problem, curvature)} at the "
        "steady state, so the second-order condition fails and that point is no maximum. Check the "
        "signs and curvature in `period`, start from another guess, or use ValueIteration."
    )
