"""The forecast of a linear system, given some of its future values.

    x[t] = reach[t] s + Σ_{u ≤ t} responses[t-u] e[u],    s ~ N(mean, cov),    e[u] ~ N(0, I)

Waggoner and Zha (1999), "Conditional forecasts in dynamic multivariate models".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _lapack
from ._kalman import Belief
from ._moving_average import at_lags

_ROUNDING = 1e-12  # of a variance, beside the terms that cancelled to give it
_NEGLIGIBLE = 1e-7  # a miss, or an effect, beside the standard deviation of the forecast


class Gaussian(NamedTuple):
    """The `mean` and `variance` of x (T, n), and the mean of the `shocks` (T, k).

    `met` (L, c) says which conditions hold, and `effective` (k,) which shocks move at once a
    variable that has one.
    """

    mean: Array
    variance: Array
    shocks: Array
    met: Array
    effective: Array


def forecast(
    responses: Array,
    reach: Array,
    state: Belief,
    rows: np.ndarray,
    targets: Array,
    controls: np.ndarray | None,
) -> Gaussian:
    """x, given that x[t, rows] = `targets[t]` (L, c) wherever that is not NaN.

    Without `controls` this is the conditional distribution. With that mask (k,), the state and
    the shocks keep their distribution, and in each period the controls then move by the least
    that meets that period's conditions.

    Args:
        responses: (T, n, k).
        reach: (T, n, s).
    """
    periods, _, k = responses.shape
    mean = reach @ state.mean
    variance = (reach @ state.cov * reach).sum(axis=2) + (responses**2).sum(axis=2).cumsum(axis=0)
    variance = jnp.where(variance <= _ROUNDING * (reach**2 @ state.prior), 0.0, variance)
    if not targets.size:
        holds = jnp.ones(targets.shape, bool)
        return Gaussian(mean, variance, jnp.zeros((periods, k)), holds, jnp.ones(k, bool))

    span, s = len(targets), len(state.mean)

    def at_conditions(x: Array) -> Array:
        return x[:span, rows].reshape(targets.size, *x.shape[2:])

    asked = ~jnp.isnan(targets.ravel())
    gap = jnp.where(asked, targets.ravel(), 0.0) - asked * at_conditions(mean)
    random = asked & (at_conditions(variance) > 0)
    unit = lax.stop_gradient(jnp.sqrt(jnp.where(random, at_conditions(variance), 1.0)))
    weight = random / unit

    # The slopes of x in (s, e[0], ..., e[L-1]), and the covariance of those with each condition.
    by_shocks = at_lags(responses, jnp.arange(periods)[:, None] - jnp.arange(span))
    slopes = jnp.concatenate([reach, by_shocks.swapaxes(1, 2).reshape(*mean.shape, -1)], axis=2)
    own = weight[:, None] * at_conditions(slopes)
    shared = jnp.hstack([own[:, :s] @ state.cov, own[:, s:]])
    same_period = np.kron(np.eye(span), np.ones((len(rows), k)))
    impact = same_period * jnp.where(jnp.abs(own[:, s:]) > _NEGLIGIBLE, own[:, s:], 0.0)
    moves = shared
    if controls is not None:
        moves = jnp.pad(impact * np.tile(controls, span), ((0, 0), (s, 0)))
        length = lax.stop_gradient(jnp.linalg.norm(moves, axis=1, keepdims=True))
        moves = moves / jnp.where(length > 0, length, 1.0)

    # How far (s, e) move for a gap of one standard deviation in each condition.
    offset = moves.T @ _lapack.pinv(jnp.nan_to_num(own @ moves.T), rtol=_ROUNDING)
    gain, shift = slopes @ offset, offset @ (weight * gap)
    change = (gain * (gain @ (own @ shared.T) - 2 * slopes @ shared.T)).sum(axis=2)
    left = jnp.where(variance + change <= 100 * _ROUNDING * variance, 0.0, variance + change)
    miss = jnp.abs(at_conditions(slopes) @ shift - gap)
    allowed = _NEGLIGIBLE * (random * unit + jnp.abs(targets.ravel()) + jnp.abs(gap))
    certain = at_conditions(left) <= _NEGLIGIBLE * at_conditions(variance)
    return Gaussian(
        mean + slopes @ shift,
        left,
        jnp.pad(shift[s:].reshape(span, k), ((0, periods - span), (0, 0))),
        (~asked | ((miss <= allowed + _ROUNDING) & certain)).reshape(targets.shape),
        (impact != 0).reshape(-1, k).any(axis=0),
    )
