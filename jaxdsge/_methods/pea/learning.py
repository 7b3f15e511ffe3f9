"""Agents who revise their forecast each period, by recursive least squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._solution.rule import State
from .fitting import Regression
from .rule import ForecastRule
from .sample import Sample, World, covering

_PRIOR = 1e-3  # the lasting weight of the first states in R, which keeps it invertible


class Learned(NamedTuple):
    """The last beliefs, the coefficients after each period, the states seen, and the first ones."""

    rule: ForecastRule
    history: Array
    paths: Sample
    start: Regression
    change: Array  # that the last period made to the forecast


def learn(
    rule: ForecastRule, world: World, gain: Callable[[Array], Array], ridge: Array
) -> Learned:
    """Run every path once, with shared beliefs that follow each period's forecast errors u:

        R ← R + g (mean x x' - R),        γ ← γ + g R⁻¹ mean x u,

    where x holds the regressors and g = `gain(t)` for t = 1, 2, ... Its rest point is the fixed
    point of PEA. Heer and Maussner (2009), section 5.1.3, equation (5.6).
    """
    count, (regimes, terms, _) = len(world.draws), rule.beliefs.coefficients.shape
    first = Sample(world.starts, world.draws[:, 0], jnp.ones(count, bool))
    start = Regression.on(first, rule, world, ridge)
    rotation = start.design.to_coefficients * start.design.shrinkage[:, None] ** 0.5
    identity = jnp.broadcast_to(jnp.eye(terms), rotation.shape)
    unknown = jnp.full((1 + world.outcomes, world.flat.n_y), jnp.nan)

    def period(carry: tuple[State, Array, Array], inputs: tuple[Array, Array]) -> tuple:
        (states, coefficients, moments), (t, draws) = carry, inputs
        current = rule.believing(coefficients=coefficients)
        found = world.at_each(
            lambda s, draw: world.errors(current, s, draw, unknown), states, draws
        )
        seen = found.ok & (world.regimes(states) == jnp.arange(regimes)[:, None])
        x = jnp.where(seen[..., None], jax.vmap(current.terms)(states) @ rotation, 0.0)
        mean_x = x.mT / jnp.maximum(seen.sum(axis=1), 1)[:, None, None]
        # A regime that few paths are in learns as slowly as they bring news.
        g = (gain(t) * jnp.minimum(seen.mean(axis=1) * regimes, 1.0))[:, None, None]
        moments = moments + g * (mean_x @ x - moments)
        news = mean_x @ jnp.where(found.ok[:, None], found.gap, 0.0)
        step = g * jnp.linalg.solve(moments + _PRIOR * identity, news)
        coefficients = coefficients + rotation @ step
        following = jax.vmap(world.onward)(states, found.y[:, 0], found.ok, draws)
        change = jnp.linalg.norm(step, axis=1).max(initial=0.0)
        record = coefficients, Sample(states, draws, found.ok), change
        return (following, coefficients, moments), record

    inputs = 1.0 + jnp.arange(world.draws.shape[1]), world.draws.swapaxes(0, 1)
    carry = world.starts, rule.beliefs.coefficients, identity
    records: tuple = lax.scan(period, carry, inputs)[1]
    history, paths, changes = records
    paths = jax.tree.map(lambda x: x.swapaxes(0, 1), paths)
    last = covering(rule.believing(coefficients=history[-1]), paths)
    return Learned(last, history, paths, start, changes[-1])
