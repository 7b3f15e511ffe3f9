"""Telling one model from another by what its functions compute, however they are written."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile import compiled
from ..._declare.economy import FlatEconomy
from ..._declare.flat_bellman import FlatBellman
from ..._declare.flat_household import Date, Point
from ..._declare.signature import Problem, Setting


def outline(problem: Problem) -> dict[str, Any]:
    """The names and shapes of the variables and parameters, in order, as JSON keeps them."""
    flat = problem.flat
    return {
        "variables": [[name, list(shape)] for name, shape in flat.variables.shapes.items()],
        "states": list(flat.lags.names),
        "parameters": sorted([name, list(x.shape)] for name, x in flat.parameters.defaults.items()),
    }


@partial(compiled, static_argnums=0)
def probe(problem: Problem, params: dict[str, Array], centre: Array) -> Array:
    """All that the model's functions return at three fixed points around `centre` (n_x,), sorted.

    The points lie at several distances, since a far one may be infeasible and a near one may miss
    a kink. Sorting makes the order and the names of the equations irrelevant.
    """
    flat, setting = problem.flat, problem.flat.setting(params)._replace(steady=centre)
    wiggles = np.sin(np.arange(1.0, 1 + 3 * len(centre)) ** 2).reshape(3, -1)
    size = jnp.where(jnp.abs(centre) > 1e-6, jnp.abs(centre), 0.1)

    def at(distance: Array) -> Array:
        lag, now, nxt = centre + distance * size * wiggles
        results = [setting.shocks, _results(flat, lag, now, nxt, setting, distance)]
        return jnp.sort(jnp.concatenate([jnp.ravel(x) * 1.0 for x in jax.tree.leaves(results)]))

    return jax.vmap(at)(jnp.array([0.003, 0.05, 0.4]))


def _results(flat: Any, lag: Array, now: Array, nxt: Array, setting: Setting, step: Array) -> Any:
    if isinstance(flat, FlatBellman):
        markets = flat.market and _results(flat.market, lag, now, nxt, setting, step)
        return flat.period(flat.named(lag), flat.named(now), setting), flat.discrete, markets
    residuals = flat.foreseen(lag[flat.states], now, nxt, setting)
    if not isinstance(flat, FlatEconomy):
        return residuals
    household = flat.household
    date = Date(lag, now, setting.steady, setting.params, setting.params)

    def of_age(age: Array) -> Any:
        risk, held = household.risk(date, age), household.scale * (1 + step)

        def of_state(shock: Array, option: Array) -> Any:
            point = Point(held, held * (1 - step / 2), shock, option, age, date)
            return household.outcome(point, jnp.asarray(household.within_guess))

        options = jnp.asarray(household.options)
        return risk, jax.vmap(jax.vmap(of_state, (None, 0)), (0, None))(risk.values, options)

    people = household.demography
    lives = people and (people.survival(setting.params), people.growth(setting.params))
    return residuals, lives, jax.vmap(of_age)(jnp.arange(household.ages or 1, dtype=jnp.int32))
