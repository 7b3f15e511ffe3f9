"""The residuals of a model's equations under an approximate solution."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _devices, _quadrature

from .._compile import compiled
from .._declare.economy import Economy
from .._declare.signature import Signature
from .._errors import ModelError, any_of, blank_unless, concrete, listing, warn
from .._methods.domain import Bounds, Interval, axis_indices, bounds_by_axis, check_bounds, size_of
from .._options import check_count, refuse_too_large
from .._solution.conditions import conditions_of
from .._solution.expectation import all_regimes, innovation_rule, regime_count
from .._solution.paths import Incidents, random_path, report_incidents
from .._solution.policy import batch_of_states, read_policy_states, state_at
from .._solution.rule import State
from .._solution.simulate import check_key
from .._solution.solution import Solution, check_solution
from .._solution.values import Values
from .._types import ByName, Floats

__all__ = ["euler_errors"]

T = TypeVar("T")
Rows = TypeVar("Rows")

_PATHS, _BURN_IN = 10, 200
_RULES_AT_ONCE = 2048
_COPIES = 3  # of the variables at each point: its state, its values and its residuals


def euler_errors(
    solution: Solution,
    bounds: Bounds | None = None,
    *,
    lag: ByName | None = None,
    now: ByName | None = None,
    points: int = 1000,
    key: Array | None = None,
    shock_nodes: int | None = None,
) -> Values:
    """{equation: residuals (points, ...)}, with expectations by accurate quadrature.

    The equations of a `Model` are evaluated as written. For a `Bellman`, `foc_x` is the marginal
    benefit of the choice x over its marginal cost, less one; for a static choice it is the
    relative change in x that would make it optimal. Judd (1992), "Projection methods for solving
    aggregate growth models". For an `Economy`, it is the households' `foc` for their asset in the
    stationary equilibrium.

    By default the states are simulated. In a model without shocks they cover the solution's
    domain, or else lie within a tenth of the steady state.

    Args:
        solution: the result of `solve`.
        bounds: {state: (low, high)}, covered by a regular grid, or in many dimensions by uniform
            draws. Markov chains take each of their values, and other states stay at rest.
        lag: states to evaluate at instead, as in `Solution.policy`. The result has their shape.
        now: the exogenous variables that go with `lag`.
        points: how many states, at most. Within `bounds`, so many for each state of the chains.
        key: a random key. The default is a fixed one.
        shock_nodes: Gauss-Hermite nodes for each shock. By default 10, 7 or 5 for one, two or
            three shocks, and a monomial rule for more.
    """
    check_solution(solution)
    check_count("points", points)
    numbers = int(points) * _COPIES * solution.signature.variables.size
    refuse_too_large(f"A test at {points:,} states", 8 * numbers, "Use fewer `points`.")
    if shock_nodes is not None:
        check_count("shock_nodes", shock_nodes)
    check_key(key)
    key = jax.random.key(0) if key is None else key
    if isinstance(solution.problem, Economy):
        from .household_errors import household_errors

        if lag is not None or now is not None:
            raise ModelError("For an Economy, choose the households' assets with `bounds`.")
        return household_errors(solution, check_bounds(bounds or {}) or {}, key, points)
    flat, equations = solution.signature, conditions_of(solution).equations
    if bounds is not None and (lag is not None or now is not None):
        raise ModelError("Give the states either as `bounds`, or as `lag` and `now`.")
    given = None if lag is None and now is None else read_policy_states(flat, lag, now)
    box = None if bounds is None else bounds_by_axis(flat, check_bounds(bounds))
    errors, broken, incidents = _errors(solution, box, given, key, points, shock_nodes)
    if incidents is not None:
        report_incidents(solution, incidents)
    known = concrete((solution.status, broken))
    if known is not None and known[0] == 0 and known[1].any():
        warn(
            f"Equation {listing(map(repr, np.compress(known[1], equations.labels)))} gives NaN or "
            "infinity at some states: there, or a period later, the solution is infeasible."
        )
    return errors


@partial(compiled, static_argnums=(4, 5))
def _errors(
    solution: Solution,
    box: dict[int, Interval] | None,
    given: tuple[dict, dict] | None,
    key: Array,
    points: int,
    shock_nodes: int | None,
) -> tuple[Values, Array, Incidents | None]:
    flat, conditions, incidents = solution.signature, conditions_of(solution), None
    if given is not None:
        states, shape = _given_states(solution, *given)
    else:
        if box is None and flat.exogenous.layout.size:
            states, incidents = _simulated_states(solution, key, points)
        else:
            states = _states_in(
                solution, _whole_domain(solution) if box is None else box, key, points
            )
        shape = (len(states.z),)
    rule = _accurate_rule(flat, shock_nodes)
    x = map_in_batches(conditions.variables, states, 1)
    spread = lax.stop_gradient(jnp.nan_to_num(jnp.nanstd(x, axis=0)))

    def at_one(point: tuple[State, Array]) -> Array:
        following, weights = conditions.successors(*point, rule)
        return conditions.residuals(*point, following, spread)(weights)

    outcomes = len(rule.weights) * regime_count(solution.setting.shocks)
    residuals = blank_unless(solution.ok, map_in_batches(at_one, (states, x), outcomes))
    named = conditions.equations.unpack(residuals.reshape(*shape, conditions.equations.size))
    axes = ("point",) if len(shape) == 1 else tuple(f"axis {i}" for i in range(len(shape)))
    return Values(named, solution.status, axes), ~jnp.isfinite(residuals).all(axis=0), incidents


def map_in_batches(function: Callable[[Rows], T], points: Rows, cost: int) -> T:
    """`vmap` in bounded memory, where one point takes `cost` evaluations of the rule."""
    return _devices.map_in_chunks(function, points, max(_RULES_AT_ONCE // cost, 1))


def _accurate_rule(flat: Signature, nodes: int | None) -> _quadrature.Quadrature:
    count = len(flat.exogenous.continuous)
    if nodes is None and count > 3:
        return innovation_rule(count, kind="monomial5" if count <= 12 else "monomial3")
    return innovation_rule(count, nodes or (1, 10, 7, 5)[count], "hermite")


def states_along(solution: Solution, path: Array) -> State:
    """The state in each period but the first of a `path` (periods, n_x)."""
    flat = solution.signature
    return jax.vmap(partial(state_at, solution))(path[:-1, flat.states], path[1:, flat.n_y :])


def _simulated_states(solution: Solution, key: Array, points: int) -> tuple[State, Incidents]:
    kept = math.ceil(points / _PATHS)

    def one_path(index: Array) -> tuple[State, Incidents]:
        path, incidents = random_path(solution, jax.random.fold_in(key, index), _BURN_IN + kept + 1)
        return states_along(solution, path[_BURN_IN:]), incidents

    states, incidents = jax.vmap(one_path)(jnp.arange(_PATHS))
    states = jax.tree.map(lambda a: a.reshape(_PATHS * kept, a.shape[2])[:points], states)
    return states, any_of(incidents)


def _whole_domain(solution: Solution) -> dict[int, Interval]:
    rest = solution.setting.steady[solution.signature.states]
    width = 0.1 * size_of(rest)
    low, high = solution.rule.domain() or (rest - width, rest + width)
    bounded = jnp.isfinite(high - low)
    low, high = jnp.where(bounded, low, rest - width), jnp.where(bounded, high, rest + width)
    return {axis: (low[axis], high[axis]) for axis in range(len(rest))}


def _states_in(solution: Solution, box: dict[int, Interval], key: Array, points: int) -> State:
    """States whose axes in `box` vary, the first one slowest, in each regime."""
    flat, shocks, count = solution.signature, solution.setting.shocks, len(box)
    rest = solution.setting.steady[axis_indices(flat)]
    side = int(points ** (1 / count) + 1e-9) if count else 1
    if not count:
        sample = rest[None]
    else:
        ticks = np.linspace(0, 1, side)
        shares: Floats = jax.random.uniform(key, (points, count))
        if side >= 3:
            shares = np.stack(np.meshgrid(*[ticks] * count, indexing="ij"), -1).reshape(-1, count)
        low, high = (jnp.stack(ends) for ends in zip(*box.values(), strict=True))
        inside = (low + shares * (high - low)).astype(rest.dtype)
        sample = jnp.tile(rest, (len(shares), 1)).at[:, list(box)].set(inside)
    regimes = all_regimes(shocks)
    regime = jnp.asarray(np.tile(regimes, (len(sample), 1)))
    lag, z = jnp.split(jnp.repeat(sample, len(regimes), axis=0), [flat.lags.size], axis=1)
    return State(lag, jax.vmap(flat.exogenous.in_regime, (0, 0, None))(z, regime, shocks), regime)


def _given_states(
    solution: Solution, lag: dict[str, Array], now: dict[str, Array]
) -> tuple[State, tuple[int, ...]]:
    flat, steady = solution.signature, solution.setting.steady
    if any({big, little} <= set(lag) for big, little in flat.aliases.items()):
        raise ModelError("Errors are those of the equilibrium: give an aggregate's lag only once.")
    shape, lag, now = batch_of_states(flat, lag, now)

    def one(lag: dict[str, Array], now: dict[str, Array]) -> State:
        past, present = flat.assign(steady, lag), flat.assign(steady, now)
        return state_at(solution, past[flat.states], present[flat.n_y :])

    return jax.vmap(one, axis_size=math.prod(shape))(lag, now), shape
