"""What value iteration takes from the steady state and the first-order solution, if it can."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _tiles

from ..._declare.bellman import Bellman
from ..._declare.signature import Setting
from ..._errors import ModelError, first_failure, listing
from ..._solution.rule import State
from ..._solution.solution import Solution
from ..concavity import is_concave
from ..domain import axis_indices, default_bounds
from ..first_order import LinearRule, first_order
from ..linear_quadratic import approximate
from ..steady import Steady, find_steady
from .options import Given, lacking
from .roles import Roles, has_feedback
from .rule import GridRule

# The default grid of a shock spans this many standard deviations each way.
SHOCK_WIDTH = 4.5


class Local(NamedTuple):
    """`setting.steady` is the steady state if `at_rest`, and otherwise only the guess.

    `status` is a failure only of something that the solve cannot do without. `on_lag` and
    `on_z` are the first-order rule, or one that leaves the states where they are. `quadratic`
    gives an agent's y from its own lags and the economy's state, or NaN.
    """

    setting: Setting
    at_rest: Array
    on_lag: Array
    on_z: Array
    quadratic: Callable[[Array, State], Array] | None
    bounds: dict[int, tuple[Array, Array]]
    status: Array
    evidence: dict[str, object]


def local_solution(
    problem: Bellman, roles: Roles, given: Given, params: dict[str, Array], guess: Solution | None
) -> Local:
    flat, needed = problem.flat, lacking(roles, given)
    if flat.discrete and needed:
        raise ModelError(
            "A problem with a discrete choice has no first-order solution to take default grids "
            f"from. Give `grid` for {listing(map(roles.label, needed))}."
        )
    setting, at_rest, status = flat.setting(params), jnp.array(False), jnp.int32(0)
    on_lag = jnp.asarray(np.eye(flat.variables.size)[: flat.n_y, flat.states])
    on_z = jnp.zeros((flat.n_y, flat.exogenous.layout.size))
    evidence: dict[str, object] = {}
    quadratic = None
    if not flat.discrete:
        steady = _steady_state(problem, params, guess)
        at_rest, evidence["steady"] = steady.status == 0, steady.report
        found = flat.from_equilibrium(steady.setting.steady)
        setting = setting._replace(steady=jnp.where(at_rest, found, setting.steady))
        reads_steady = flat.reads.steady | (flat.market.reads.steady if flat.market else set())
        if needed or reads_steady - set(setting.params):
            status = steady.status
        if needed or has_feedback(flat):
            linear = first_order(problem.equilibrium().flat, lax.stop_gradient(steady.setting))
            usable, evidence["linear"] = at_rest & (linear.status == 0), linear.evidence
            on_lag = jnp.where(usable, linear.rule.on_lag[: flat.n_y], on_lag)
            on_z = jnp.where(usable, linear.rule.on_z[: flat.n_y], on_z)
            if needed:
                status = first_failure((status == 0, status), (usable, linear.status))
            if has_feedback(flat) or (roles.cubic and len(roles.own) > 1):
                quadratic = _quadratic(problem, steady.setting, linear.rule, usable)

    axes, bounds = axis_indices(flat).tolist(), {}
    if needed:
        ends = zip(*default_bounds(flat, setting, on_lag, on_z), strict=True)
        bounds = dict(zip(axes, ends, strict=True))
    if len(flat.exogenous.continuous):
        low, high = default_bounds(flat, setting, 0 * on_lag, 0 * on_z, SHOCK_WIDTH)
        bounds |= {e: (low[i], high[i]) for i, e in enumerate(axes) if e >= flat.n_y}
    return Local(setting, at_rest, on_lag, on_z, quadratic, bounds, status, evidence)


def _quadratic(
    problem: Bellman, setting: Setting, linear: LinearRule, usable: Array
) -> Callable[[Array, State], Array]:
    setting = lax.stop_gradient(setting)
    found = approximate(problem, setting, linear)
    usable &= found.best.ok.all() & is_concave(found.curvature)

    def of_agent(lag: Array, economy: State) -> Array:
        return jnp.where(usable, found.rule.of_agent(lag, economy, setting), jnp.nan)

    return of_agent


def _steady_state(problem: Bellman, params: dict[str, Array], guess: Solution | None) -> Steady:
    """`find_steady`, whose failure must not spoil the derivatives of everything else."""

    def solve(args: tuple) -> Steady:
        return find_steady(problem, *args)

    def attach(args: tuple, solved: Steady) -> Steady:
        gated = jax.tree.map(
            lambda x: jnp.where(solved.status == 0, x, lax.stop_gradient(x)), args[0]
        )
        return find_steady(problem, gated, args[1])

    return _gradients.lazily(solve, attach, (params, guess))


def rest_point(rule: GridRule, local: Local) -> Array:
    """The steady state (n_x,), or failing that where the rule leads with shocks at their means."""
    flat = rule.roles.flat
    rule, setting = lax.stop_gradient((rule, local.setting))
    mean = setting.shocks.mean
    regime = flat.exogenous.nearest_regime(mean, setting.shocks)
    z = flat.exogenous.in_regime(mean, regime, setting.shocks)
    low, high = (end[: flat.lags.size] for end in rule.bounds)

    def advance(carry: tuple) -> tuple:
        count, x, _ = carry
        y = rule.decide(
            State(jnp.clip(x[flat.states], low, high), z, regime), setting, refine=False
        )
        new = jnp.concatenate([y, mean])
        return count + 1, new, jnp.any(jnp.abs(new - x) > 1e-13 * jnp.abs(new))

    def settle(x: Array) -> Array:
        return lax.while_loop(lambda c: c[2] & (c[0] < 2000), advance, (0, x, True))[1]

    return jnp.where(
        local.at_rest, local.setting.steady, _tiles.when(~local.at_rest, settle, setting.steady)
    )
