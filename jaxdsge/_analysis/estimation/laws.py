"""A linear solution as the law of motion of its variables, and of those that are observed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _covariance, _kalman

from ..._declare.signature import Signature
from ..._errors import ModelError
from ..._pytree import narrow, replace
from ..._solution.linear_rule import LinearRule, carried
from ..._solution.solution import Solution
from .observations import Observations

_MOST_DENSE_VALUES = 8000  # a covariance matrix of 512 MB


def linear_law(solution: Solution) -> _covariance.StateSpace | Array:
    """How x less its steady state moves: a state space, or the weights of a moving average."""
    rule, inputs = solution.rule, (solution.setting, solution.signature)
    if not solution.signature.exogenous.layout.size:
        raise ModelError(
            "The model has no shocks, so it has no likelihood, forecast or decomposition."
        )
    if (system := rule.state_space(*inputs)) is not None:
        if not isinstance(rule, LinearRule):
            return system
        kept, (A, B, C, D) = remembered(solution.signature), system
        return _covariance.StateSpace(A[kept][:, kept], B[kept], C[:, kept], D)
    if (weights := rule.moving_average(*inputs)) is None:
        raise ModelError(
            f"This solution by {type(solution.method).__name__} is not linear, so it has no "
            "Gaussian likelihood, forecast or decomposition. Solve by Perturbation(order=1), or "
            "for an Economy by SequenceSpace, or match moments with `estimate(..., match=)`. "
            "For a nonlinear likelihood, pass `filter=`."
        )
    return weights


def remembered(flat: Signature) -> np.ndarray:
    """Which entries of a first-order state the next period depends on."""
    forgotten = np.setdiff1d(flat.n_y + flat.exogenous.memoryless, flat.states)
    kept = ~np.isin(carried(flat), forgotten)
    return np.flatnonzero(kept) if kept.any() else np.arange(1)


def observed_law(solution: Solution, seen: Observations) -> _kalman.System | Array:
    """`linear_law` for the observed series alone."""
    law, rows = linear_law(solution), np.array(seen.indices)
    unit = jnp.where(np.array(seen.logged), solution.setting.steady[rows], 1.0)[:, None]
    if isinstance(law, _covariance.StateSpace):
        C, D = law.C[rows] / unit, law.D[rows] / unit
        return _kalman.System(law.A, law.B, C, D, seen.noise, _scales(solution, seen))
    if seen.values.size > _MOST_DENSE_VALUES:
        raise ModelError(
            f"The likelihood of a moving average takes at most {_MOST_DENSE_VALUES} values "
            f"(periods times series), not {seen.values.size}."
        )
    return law[:, rows] / unit


def _scales(solution: Solution, seen: Observations) -> Array | None:
    return seen.options.scales(solution.setting) if seen.options.scales else None


def from_first_variance(solution: Solution, seen: Observations, variance: float) -> _kalman.System:
    """The observed system, if the first period's states and series are independent.

    Each has this `variance`, as under Dynare's `lik_init=2`. They make up the state, which is
    dated a period earlier than usual, and so are the shocks.
    """
    law, flat = narrow(_covariance.StateSpace, linear_law(solution)), solution.signature
    states = carried(flat)[remembered(flat)]
    rows = np.union1d(states, seen.indices)
    pick = np.eye(flat.variables.size)[:, rows]
    unit = jnp.where(any(seen.logged) & (rows < flat.n_y), solution.setting.steady[rows], 1.0)
    scales = _scales(solution, seen)
    return _kalman.System(
        law.C[rows] @ pick[states] * unit / unit[:, None],
        law.D[rows] / unit[:, None],
        jnp.asarray(pick[np.array(seen.indices)]),
        jnp.zeros((len(seen.indices), law.D.shape[1])),
        seen.noise,
        None if scales is None else jnp.roll(scales, -1, axis=0),
        variance * jnp.eye(len(rows)),
    )


def deviations(solution: Solution, seen: Observations) -> Array:
    """The data less the steady state. A steady state of NaN must not look like missing data."""
    mean = seen.of(solution.setting.steady)
    if seen.options.trends:
        mean = mean + trends(solution, seen, np.arange(len(seen.values)))[:, np.array(seen.indices)]
    return seen.values - jnp.where(jnp.isnan(mean), jnp.inf, mean)


def trends(solution: Solution, seen: Observations, periods: np.ndarray) -> Array:
    """What the trends of the series add to x (periods, n_x), or to its log where that is seen."""
    slopes = jnp.zeros_like(solution.setting.steady)
    for name, slope in seen.options.trends:
        slopes = slopes.at[solution.signature.variables.indices([name])].set(
            slope(solution.setting)
        )
    return (seen.options.first_period + periods)[:, None] * slopes


def detrended(solution: Solution, seen: Observations) -> Observations:
    """The data as a nonlinear filter takes them."""
    if seen.options.scales:
        raise ModelError("Only the Kalman filter follows `heteroskedastic_shocks`.")
    values = jnp.asarray(seen.values)
    if seen.options.trends:
        values -= trends(solution, seen, np.arange(len(values)))[:, np.array(seen.indices)]
    return replace(seen, values=values, noise=jnp.asarray(seen.noise))
