"""The default bounds and first guesses that value iteration takes from the local solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._compile import stage
from ..._declare.bellman import Bellman
from ..._declare.signature import Setting
from ..._errors import ModelError, listing
from ..._solution.linear_rule import LinearRule
from ..._solution.rule import State
from ..domain import axis_indices, default_bounds, essential_axes
from ..guess import Guess
from ..linear_quadratic.method import approximate
from ..perturbation.concavity import is_concave
from ..perturbation.local_solution import linearize
from ..steady_state.search import find_steady
from .options import Given, lacking
from .roles import Roles, has_feedback

# The default grid of a shock spans this many standard deviations each way.
SHOCK_WIDTH = 4.5
_ONLY_FOR_DEFAULTS = (
    " ValueIteration needs that only for default grids, and where `period` reads `steady_state`: "
    "give `grid` for every state."
)


class FirstOrderStart(NamedTuple):
    """`setting.steady` is the steady state if `found_steady`, and otherwise only the guess.

    `checks` are only of what the solve cannot do without. `on_lag` and
    `on_z` are the first-order rule, or one that leaves the states where they are. `quadratic`
    gives an agent's y from its own lags and the economy's state, or NaN.
    """

    setting: Setting
    found_steady: Array
    on_lag: Array
    on_z: Array
    quadratic: Callable[[Array, State], Array] | None
    bounds: dict[int, tuple[Array, Array]]
    checks: list[Check]


def first_order_start(
    problem: Bellman, roles: Roles, given: Given, params: dict[str, Array], guess: Guess
) -> FirstOrderStart:
    flat, needed = problem.flat, lacking(roles, given)
    if (why := flat.without_conditions) and needed:
        raise ModelError(
            f"There is no first-order solution to take default grids from, since {why}. Give "
            f"`grid` for {listing(map(roles.label, needed))}."
        )
    setting, found_steady = flat.setting(params), jnp.array(False)
    on_lag = jnp.asarray(np.eye(flat.variables.size)[: flat.n_y, flat.states])
    on_z = jnp.zeros((flat.n_y, flat.exogenous.layout.size))
    checks: list[Check] = []
    quadratic = None
    if not why:
        equations = problem.equilibrium().flat
        steady = find_steady(equations, params, guess, required=False)
        found_steady, found = steady.ok, flat.from_equilibrium(steady.setting.steady)
        setting = setting._replace(steady=jnp.where(found_steady, found, setting.steady))
        reads_steady = flat.reads.steady | (flat.market.reads.steady if flat.market else set())
        if needed or reads_steady - set(setting.params):
            checks += steady.checks
        if needed or has_feedback(flat):
            linear = linearize(steady)
            usable = found_steady & (linear.status == 0)
            on_lag = jnp.where(usable, linear.rule.on_lag[: flat.n_y], on_lag)
            on_z = jnp.where(usable, linear.rule.on_z[: flat.n_y], on_z)
            if needed:
                checks += linear.checks
            if has_feedback(flat) or (roles.cubic and len(roles.own) > 1 and not flat.recursion):
                quadratic = _quadratic(problem, steady.setting, linear.rule, usable)

    axes, bounds = axis_indices(flat).tolist(), {}
    if needed:
        essential = essential_axes(equations, steady.setting, axes)
        ends = zip(*default_bounds(flat, setting, on_lag, on_z, essential=essential), strict=True)
        bounds = dict(zip(axes, ends, strict=True))
    if len(flat.exogenous.continuous):
        low, high = default_bounds(flat, setting, 0 * on_lag, 0 * on_z, SHOCK_WIDTH)
        bounds |= {e: (low[i], high[i]) for i, e in enumerate(axes) if e >= flat.n_y}
    checks = [check.between(after=_ONLY_FOR_DEFAULTS) for check in checks]
    return FirstOrderStart(setting, found_steady, on_lag, on_z, quadratic, bounds, checks)


def _quadratic(
    problem: Bellman, setting: Setting, linear: LinearRule, usable: Array
) -> Callable[[Array, State], Array]:
    setting = lax.stop_gradient(setting)
    found = stage(approximate, problem, setting, linear)
    usable &= found.best.ok.all() & is_concave(found.curvature)

    def of_agent(lag: Array, economy: State) -> Array:
        return jnp.where(usable, found.rule.of_agent(lag, economy, setting), jnp.nan)

    return of_agent
