"""The error of value iteration's choices, by the first-order conditions, which it never used.

At simulated states, which lie between the grid's points, tomorrow's marginal value comes from the
envelope theorem and its expectation from Gauss-Hermite nodes. Judd (1992), "Projection methods for
solving aggregate growth models".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _dead_code, _devices, _maximize

from ..._declare.signature import Setting
from ..._pytree import narrow, pytree, replace
from ..._solution.conditions import OptimalityConditions
from ..._solution.expectation import innovation_rule, regime_count
from ..._solution.rule import State
from ..._solution.solution import Solution
from ..accuracy import Accuracy, fixed_simulation
from .grids import in_fixed_supply
from .induction.rule import InductionRule
from .options import Given, lacking
from .roles import Roles, entries
from .rule import GridRule

_PATHS, _PERIODS = 128, 60  # each path's last state is tested
# A stock is about ten times the flow that it changes, so this share of it is the unit of a step.
_STEP_UNIT = 0.1
_MOST_READ = 2**22  # entries of the table, over all the outcomes of the states tested at once


@pytree
class _Tabulated(GridRule):
    """The rule as its table has it, which compiles much faster than a search at each kink."""

    def __call__(self, state: State, setting: Setting) -> Array:
        return _decide(self, state, setting)


@_dead_code.jit_pruned
def _decide(rule: GridRule | InductionRule, state: State, setting: Setting) -> Array:
    return rule.decide(state, setting, refine=False)


def is_measured(roles: Roles, given: Given) -> bool:
    """Whether the conditions hold, and the grids are more than the user's own discrete problem."""
    flat, approximate = roles.flat, roles.interpolated or lacking(roles, given)
    return bool(approximate) and flat.smooth and not (flat.without_conditions or flat.recursion)


def measure_accuracy(solution: Solution, default: list[int]) -> Accuracy:
    """The mean error in each choice's condition, beyond what rounding to a grid explains.

    It is the marginal benefit over the marginal cost, less one, or if that is less, the Newton
    step that would remove it. An asset in fixed supply can take no step, and its price sums the
    errors of about ten periods. An end of the user's grid is a constraint, and excuses the choices
    that it may hold. An end of a `default` state's grid counts as outside.
    """
    solution = lax.stop_gradient(solution)
    rule = _Tabulated(**vars(narrow(GridRule, solution.rule)))
    flat, states = rule.roles.flat, simulated_states(rule, solution.setting)
    choices = entries(flat, flat.choices)
    priced = in_fixed_supply(flat, solution.setting)[np.array(choices)]
    least_cost = jnp.where(priced, 0.0, _STEP_UNIT)
    conditions = OptimalityConditions(replace(solution, rule=rule), least_cost)
    x = jax.vmap(conditions.variables)(states)
    size, nodes = jnp.abs(x).mean(axis=0), innovation_rule(len(flat.exogenous.continuous))

    def error(point: tuple[State, Array]) -> Array:
        following, weights = conditions.successors(*point, nodes)
        return jnp.abs(conditions.residuals(*point, following, size)(weights)[: len(choices)])

    outcomes = len(nodes.weights) * regime_count(solution.setting.shocks)
    read = outcomes * 4 ** (rule.table.ndim - 1) * rule.table.shape[-1]
    errors = _devices.map_in_chunks(error, (states, x), max(_MOST_READ // read, 1))
    steps, held, stuck = jnp.zeros_like(x), jnp.zeros(errors.shape, bool), jnp.zeros(len(x), bool)
    for entry, grid in rule.grids.points.items():
        cell = jnp.clip(jnp.searchsorted(grid, x[:, entry], method="compare_all"), 1, len(grid) - 1)
        step = grid[cell] - grid[cell - 1]
        near = step * (1.0 if entry in rule.roles.gridded else 1e-6)
        at_end = (x[:, entry] < grid[0] + near) | (x[:, entry] > grid[-1] - near)
        if entry in default:
            stuck |= at_end
        else:
            held |= at_end[:, None] & (np.equal(choices, entry) | (entry not in choices))
        steps = steps.at[:, entry].set(step * (entry in rule.roles.gridded))
    rounding = (steps / _STEP_UNIT / jnp.maximum(jnp.abs(x), size))[:, np.array(choices)]
    errors = jnp.where(priced, errors / _STEP_UNIT, errors - jnp.nan_to_num(rounding))
    errors = jnp.fmin(jnp.maximum(errors, 0.0), 1.0)
    low, high = rule.bounds
    points = jnp.hstack([states.lag, states.z])
    outside = stuck | ((points < low) | (points > high)).any(axis=1)
    return Accuracy(jnp.where(held, 0.0, errors).mean(axis=0), outside.mean(dtype=x.dtype))


def simulated_states(rule: GridRule | InductionRule, setting: Setting) -> State:
    """The ends of paths from the steady state, or without risk, the middle half of the grids."""
    flat, shocks = rule.roles.flat, setting.shocks
    low, high = (end[: flat.lags.size] for end in rule.bounds)
    regime = flat.exogenous.nearest_regime(shocks.mean, shocks)
    z = flat.exogenous.in_regime(shocks.mean, regime, shocks)
    first = State(jnp.clip(setting.steady[flat.states], low, high), z, regime)
    if not len(z):
        shares = jax.vmap(lambda i: _maximize.spread(i, len(low)))(jnp.arange(_PATHS))
        lags = first.lag + (low + shares * (high - low) - first.lag) / 2
        return jax.vmap(lambda lag: first._replace(lag=lag))(lags)

    def next_lag(state: State) -> Array:
        return jnp.concatenate([_decide(rule, state, setting), state.z])[flat.states]

    paths = fixed_simulation(flat.exogenous, shocks, next_lag, first, (_PATHS, _PERIODS))
    return jax.tree.map(lambda x: x[:, -1], paths)
