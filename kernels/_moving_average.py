"""The exact Gaussian likelihood of a moving average, and its smoother.

    y[t] = Σ_h weights[h] e[t-h] + noise[t],    e[t] ~ N(0, I)

The covariance of the whole sample is factorised at once, in O(T³ m³) operations. Auclert,
Bardóczy, Rognlie and Straub (2021), "Using the sequence-space Jacobian to solve and estimate
heterogeneous-agent models".
"""

import jax
import jax.numpy as jnp
from jax import Array

from ._kalman import Belief
from ._lapack import cho_solve, cholesky, solve_triangular


def log_likelihood(weights: Array, noise: Array, y: Array) -> Array:
    """log p(y) for `weights` (H, m, k), `noise` (m,) and y (T, m). NaN if it is singular."""
    seen = ~jnp.isnan(y)
    density = _log_density(_covariance(weights, noise, seen), jnp.where(seen, y, 0.0).ravel())
    return density - seen.sum() * jnp.log(2 * jnp.pi) / 2


def smooth(weights: Array, noise: Array, y: Array) -> Array:
    """E[e[t] | y] for t from 1 - H to T - 1: shape (H - 1 + T, k)."""
    seen = ~jnp.isnan(y)
    root = _root(_covariance(weights, noise, seen))
    pull = cho_solve((root, True), jnp.where(seen, y, 0.0).ravel()).reshape(y.shape)
    padded = jnp.pad(pull, ((len(weights) - 1,) * 2, (0, 0)))
    return respond(weights[::-1].swapaxes(1, 2), padded)


def last_state(weights: Array, noise: Array, y: Array) -> Belief:
    """The shocks e[T-1], e[T-2], ..., e[T-H], end to end, given y (T, m)."""
    seen = ~jnp.isnan(y)
    root = _root(_covariance(weights, noise, seen))
    effects = of_past_shocks(weights, jnp.arange(1 - len(y), 1)) * seen[..., None]
    whitened = solve_triangular(root, effects.reshape(y.size, -1), lower=True)
    errors = solve_triangular(root, jnp.where(seen, y, 0.0).ravel(), lower=True)
    prior = jnp.ones(whitened.shape[1])
    return Belief(errors @ whitened, jnp.diag(prior) - whitened.T @ whitened, prior)


def of_past_shocks(weights: Array, dates: Array) -> Array:
    """The slopes (dates, m, H k) of y at `dates` in e[0], e[-1], ..., e[1-H], end to end."""
    lags = dates[:, None] + jnp.arange(len(weights))
    return at_lags(weights, lags).swapaxes(1, 2).reshape(len(dates), weights.shape[1], -1)


def at_lags(weights: Array, lags: Array) -> Array:
    """`weights[lags]`, and zero before the impact and past the horizon."""
    inside = (lags >= 0) & (lags < len(weights))
    return jnp.where(inside[..., None, None], weights[jnp.where(inside, lags, 0)], 0.0)


def respond(weights: Array, shocks: Array) -> Array:
    """The series (T, m) that `shocks` (H - 1 + T, k) bring about."""
    size = len(shocks)
    transform = jnp.fft.rfft(weights, size, axis=0) @ jnp.fft.rfft(shocks, axis=0)[..., None]
    return jnp.fft.irfft(transform[..., 0], size, axis=0)[len(weights) - 1 :]


def predictable(weights: Array, noise: Array, y: Array) -> Array:
    """(T, m): which values the earlier ones predict exactly. The first is the one to report."""
    cov = _covariance(weights, noise, ~jnp.isnan(y))
    # A ridge far below the threshold keeps the factorisation going past the culprit.
    scale = jnp.where(jnp.diag(cov) > 0, jnp.diag(cov), 1.0)
    root = cholesky(cov + jnp.diag(1e-13 * scale))
    return ~(jnp.diag(root) ** 2 > 1e-10 * scale).reshape(y.shape)


def _covariance(weights: Array, noise: Array, seen: Array) -> Array:
    """The covariance (T m, T m) of y. A missing value becomes an independent standard normal."""
    periods, size = len(seen), len(seen) + len(weights)
    transform = jnp.fft.rfft(weights, size, axis=0)
    at_lag = jnp.fft.irfft(transform @ transform.conj().swapaxes(1, 2), size, axis=0)
    lags = jnp.arange(periods)[:, None] - jnp.arange(periods)
    cov = at_lag[lags].swapaxes(1, 2).reshape(seen.size, seen.size)
    diagonal = jnp.where(seen, noise**2, 1.0).ravel()
    return cov * jnp.outer(seen, seen) + jnp.diag(diagonal)


def _root(cov: Array) -> Array:
    root = cholesky(cov)
    regular = jnp.diag(root) ** 2 > 1e3 * jnp.finfo(cov.dtype).eps * jnp.diag(cov)
    return root * jnp.where(regular.all(), 1.0, jnp.nan)


def _density_and_pull(root: Array, y: Array) -> tuple[Array, Array]:
    pull = cho_solve((root, True), y)
    return -pull @ y / 2 - jnp.log(jnp.diag(root)).sum(), pull


@jax.custom_jvp
def _log_density(cov: Array, y: Array) -> Array:
    """The log density of N(0, `cov`) at y, less its constant."""
    return _density_and_pull(_root(cov), y)[0]


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """One inverse serves every parameter, where the derivative of the root would not."""
    cov, y = primals
    root = _root(cov)
    density, pull = _density_and_pull(root, y)
    slope = (jnp.outer(pull, pull) - cho_solve((root, True), jnp.eye(len(y)))) / 2
    return density, (slope * tangents[0]).sum() - pull @ tangents[1]
