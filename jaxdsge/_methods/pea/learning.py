"""Agents who revise their forecast each period, by recursive least squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _lapack

from ..._solution.rule import State
from .fitting import Regression
from .forecast_errors import forecast_errors
from .rule import ForecastRule
from .simulation import Sample, Simulator, with_domain

_PRIOR = 1e-3  # the lasting weight of the first states in R, which keeps it invertible


class Learned(NamedTuple):
    """The last beliefs, the coefficients after each period, the states seen, and the first ones."""

    rule: ForecastRule
    history: Array
    paths: Sample
    start: Regression
    change: Array  # that the last period made to the forecast


def learn(
    rule: ForecastRule, simulator: Simulator, gain: Callable[[Array], Array], ridge: Array
) -> Learned:
    """Run every path once, with shared beliefs that follow each period's forecast errors u:

        R ← R + g (mean x x' - R),        γ ← γ + g R⁻¹ mean x u,

    where x holds the regressors and g = `gain(t)` for t = 1, 2, ... Its rest point is the fixed
    point of PEA. Heer and Maussner (2009), section 5.1.3, equation (5.6).
    """
    count, (regimes, terms, _) = len(simulator.draws), rule.beliefs.coefficients.shape
    first = Sample(simulator.starts, simulator.draws[:, 0], jnp.ones(count, bool))
    start = Regression.on(first, rule, simulator, ridge)
    rotation = start.design.to_coefficients * start.design.shrinkage[:, None] ** 0.5
    identity = jnp.broadcast_to(jnp.eye(terms), rotation.shape)
    unknown = jnp.full((1 + simulator.outcomes, simulator.flat.n_y), jnp.nan)

    def period(carry: tuple[State, Array, Array], inputs: tuple[Array, Array]) -> tuple:
        (states, coefficients, moments), (t, draws) = carry, inputs
        current = rule.with_beliefs(coefficients=coefficients)
        found = simulator.at_each(
            lambda s, draw: forecast_errors(current, simulator, s, draw, unknown), states, draws
        )
        seen = found.ok & (simulator.regimes(states.regime) == jnp.arange(regimes)[:, None])
        x = jnp.where(seen[..., None], jax.vmap(current.terms)(states) @ rotation, 0.0)
        mean_x = x.mT / jnp.maximum(seen.sum(axis=1), 1)[:, None, None]
        # A regime that few paths are in learns as slowly as they bring observations.
        g = (gain(t) * jnp.minimum(seen.mean(axis=1) * regimes, 1.0))[:, None, None]
        moments = moments + g * (mean_x @ x - moments)
        scores = mean_x @ jnp.where(found.ok[:, None], found.u, 0.0)
        step = g * _lapack.solve(moments + _PRIOR * identity, scores)
        coefficients = coefficients + rotation @ step
        following = jax.vmap(simulator.next_state)(states, found.y[:, 0], found.ok, draws)
        change = jnp.linalg.norm(step, axis=1).max(initial=0.0)
        record = coefficients, Sample(states, draws, found.ok), change
        return (following, coefficients, moments), record

    inputs = 1.0 + jnp.arange(simulator.draws.shape[1]), simulator.draws.swapaxes(0, 1)
    carry = simulator.starts, rule.beliefs.coefficients, identity
    records: tuple = lax.scan(period, carry, inputs)[1]
    history, paths, changes = records
    paths = jax.tree.map(lambda x: x.swapaxes(0, 1), paths)
    last = with_domain(rule.with_beliefs(coefficients=history[-1]), paths)
    return Learned(last, history, paths, start, changes[-1])
