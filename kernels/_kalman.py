"""The exact Gaussian likelihood of a linear system, and its smoother.

    s[t] = A s[t-1] + B e[t],    y[t] = C s[t-1] + D e[t] + noise[t],    e[t] ~ N(0, I)

The state starts from its stationary distribution, and is diffuse along unit roots. Both filters
treat s[-1] as δ + N(0, P) and return the likelihood as a quadratic in δ, so the diffuse start is
one integral over δ at the end: de Jong (1991), "The diffuse Kalman filter".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _lapack, _linalg
from ._stein import solve_stein
from ._unit_roots import dies_out, unit_root_projector

_ROUNDS = 8


class System(NamedTuple):
    """A (n, n), B (n, k), C (m, n), D (m, k), and the s.d. of each series' `noise` (m,).

    `scales` (T, k) are the s.d. of e[t], if not one. `start` (n, n) is the covariance of s[-1], in
    place of the stationary or diffuse one.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    noise: Array
    scales: Array | None = None
    start: Array | None = None


class Smoothed(NamedTuple):
    """Expectations given all the data: `lagged` s[t-1] (T, n) and `shocks` e[t] (T, k)."""

    lagged: Array
    shocks: Array


class Belief(NamedTuple):
    """A normal state: its `mean` (n,) and `cov` (n, n), and its variances (n,) before any data."""

    mean: Array
    cov: Array
    prior: Array


class _Trends(NamedTuple):
    """What a flat prior on the diffuse part of δ adds to the log likelihood, and δ given y.

    Its covariance is `spread` `spread`ᵀ. The rows of `revealed` span what y says of it.
    """

    log_density: Array
    mean: Array
    spread: Array
    revealed: Array


class _Density(NamedTuple):
    """log p(y | δ) = level + score·δ - δ·information·δ / 2."""

    level: Array
    score: Array
    information: Array


def log_likelihood(
    system: System,
    y: Array,
    *,
    complete: bool | None = None,
    diffuse: bool = True,
    presample: int = 0,
) -> Array:
    """log p(y) for y (T, m), in which NaN is a missing value. NaN if a forecast is singular.

    Under unit roots this is the density of the rest of y given the first values that reveal
    them, times 1/√(2π) for each: the diffuse likelihood of Durbin and Koopman (2012), section
    7.2, in a scale that does not depend on how the state is written.

    Args:
        complete: whether nothing is missing, which allows a much faster filter. If it is not
            given, both filters are compiled.
        diffuse: if False, a unit root gives NaN, and there is less to compile.
        presample: how many periods at the start to take as given.
    """
    cov, trends = _start(system, diffuse)
    width, ends = len(cov) if diffuse else 0, (len(y), presample)[: 1 + bool(presample)]

    def by_doubling() -> list[_Density]:
        found = _filter_by_doubling(system, cov, jnp.where(jnp.isnan(y), 0, y), ends)
        return [_Density(x.level, x.score[:width], x.information[:width, :width]) for x in found]

    def in_turn() -> list[_Density]:
        roots, tables, singular, _ = _filter_in_turn(system, cov, y, width)[1]
        return [_density(y[:end], roots[:end], tables[:end], singular[:end], width) for end in ends]

    def integrated(end: int, density: _Density) -> Array:
        if not diffuse:
            return density.level
        return density.level + lax.cond(
            jnp.any(trends != 0),
            lambda: _integrate_trends(system, trends, y[:end], density).log_density,
            lambda: jnp.zeros_like(density.level),
        )

    if system.scales is not None:
        densities = in_turn()
    elif complete is None:
        densities = lax.cond(jnp.isnan(y).any(), in_turn, by_doubling)
    else:
        densities = by_doubling() if complete else in_turn()
    whole, *given = map(integrated, ends, densities)
    return whole - sum(given)


def smooth(system: System, y: Array) -> Smoothed:
    """The expected states and shocks given y (T, m). A trend that y never reveals starts at 0.

    Koopman (1993), "Disturbance smoother for state space models".
    """
    A, B, C, D = system[:4]
    n = len(A)
    cov, trends = _start(system, diffuse=True)
    density, (roots, whitened, _, _) = _filter_in_turn(system, cov, y, n)
    shift = _integrate_trends(system, trends, y, density).mean

    def backward(pull: Array, period: tuple) -> tuple[Array, Array]:
        root, table, seen = period
        surprise = -table[:, n] - table[:, n + 1 :] @ shift - table[:, :n] @ pull
        weight = seen * _solve_lower(root, surprise, transposed=True)
        return weight @ C + pull @ A, weight @ D + pull @ B

    pull, shocks = lax.scan(backward, jnp.zeros(n), (roots, whitened, ~jnp.isnan(y)), reverse=True)
    shocks = shocks if system.scales is None else shocks * system.scales**2
    lagged = lax.scan(lambda s, push: (A @ s + push, s), shift + cov @ pull, shocks @ B.T)[1]
    return Smoothed(*jax.tree.map(lambda x: x + 0 * density.level, (lagged, shocks)))


def last_state(system: System, y: Array) -> Belief:
    """s[T-1] given y (T, m). A trend that y never reveals starts at 0."""
    n = len(system.A)
    cov, trends = _start(system, diffuse=True)
    density, (*_, belief) = _filter_in_turn(system, cov, y, n)
    found, effect = _integrate_trends(system, trends, y, density), belief[:, n + 1 :]
    spread = effect @ found.spread
    # Take back the variance that `_start` lends to those trends.
    unrevealed = effect @ trends @ (jnp.eye(n) - found.revealed.T @ found.revealed)
    lent = jnp.trace(trends @ cov @ trends.T) * _linalg.reciprocal((trends**2).sum())
    last = belief[:, :n] + spread @ spread.T - lent * unrevealed @ unrevealed.T
    return Belief(belief[:, n] + effect @ found.mean + 0 * density.level, last, jnp.diag(cov))


def predictable(system: System, y: Array) -> Array:
    """(T, m): which values the earlier ones predict exactly. The first is the one to report."""
    return _filter_in_turn(system, _start(system, diffuse=True)[0], y, 0)[1][2]


def _start(system: System, diffuse: bool) -> tuple[Array, Array]:
    """The covariance P of s[-1] given δ, and a projector onto the directions that are diffuse."""
    A, B = system.A, system.B
    if system.start is not None:
        return system.start, jnp.zeros_like(A)
    if not diffuse:
        cov = solve_stein(A, A.T, B @ B.T)
        return cov * jnp.where(dies_out(A), 1.0, jnp.nan), jnp.zeros_like(A)
    trends = lax.cond(dies_out(A), jnp.zeros_like, unit_root_projector, A)  # spares its derivative
    stable, loading = A - trends @ A, B - trends @ B
    cov = solve_stein(stable, stable.T, loading @ loading.T)
    # Variance along a diffuse direction changes nothing, but keeps the first forecasts regular.
    step = lax.stop_gradient(jnp.trace(trends @ (A @ cov @ A.T + B @ B.T) @ trends.T))
    return cov + step * trends @ trends.T, trends


def _integrate_trends(system: System, trends: Array, y: Array, density: _Density) -> _Trends:
    A, B, C, D = system[:4]
    n = len(A)
    size = jnp.linalg.norm(C, axis=1) + jnp.linalg.norm(D, axis=1) * _linalg.reciprocal(
        jnp.linalg.norm(B)
    )
    floor = jnp.where(jnp.isnan(y).all(axis=0), jnp.inf, 1e-7 * lax.stop_gradient(size))
    floor = jnp.tile(floor, n)
    effects = lax.scan(lambda rows, _: (rows @ A, rows), C, length=n)[1].reshape(-1, n) @ trends

    def reveal(rest: Array, _: None) -> tuple[Array, tuple]:
        """Gram-Schmidt on the effects of δ on y[0], y[1], ..., in that order."""
        new = (rest**2).sum(axis=1) > floor**2
        row = rest[jnp.argmax(new)] * new.any()
        norm = jnp.sqrt(jnp.where(new.any(), row @ row, 1.0))
        direction = row / norm
        return rest - jnp.outer(rest @ direction, direction), (direction, norm, new.any())

    directions, norms, used = lax.scan(reveal, effects, length=n)[1]
    basis = trends @ directions.T
    root = _lapack.cholesky(basis.T @ density.information @ basis + jnp.diag(1.0 - used))
    score = density.score @ basis
    mean = _solve_lower(root, _solve_lower(root, score), transposed=True)
    added = score @ mean / 2 + jnp.log(norms / jnp.diag(root)).sum()
    return _Trends(added, basis @ mean, _solve_lower(root, basis.T).T, directions)


def _shock_covariance(system: System, scales: Array | float = 1.0) -> Array:
    """The covariance of (y[t], s[t]) given s[t-1]."""
    loading = jnp.concatenate([system.D, system.B]) * scales
    return loading @ loading.T + jnp.diag(jnp.pad(system.noise**2, (0, len(system.A))))


def _solve_lower(root: Array, rhs: Array, transposed: bool = False) -> Array:
    return _lapack.triangular_solve(root, rhs, left_side=True, lower=True, transpose_a=transposed)


def _is_rounding(variance: Array, scale: Array) -> Array:
    return ~(variance > 1e3 * jnp.finfo(variance.dtype).eps * scale)


def _filter_in_turn(system: System, cov: Array, y: Array, width: int) -> tuple[_Density, tuple]:
    """The Kalman filter, one period at a time, following the first `width` entries of δ.

    Also returns, for each period, the Cholesky root L of the forecast covariance, the table
    L⁻¹ [cov(y, s) | forecast - y | ∂forecast/∂δ], and which forecasts were singular; and last,
    the belief that it ends with.
    """
    m, n = system.C.shape
    motion, shock_cov = jnp.concatenate([system.C, system.A]), _shock_covariance(system)
    scale = jnp.diag(motion @ cov @ motion.T + shock_cov)[:m]

    def update(belief: Array, period: tuple) -> tuple[Array, tuple]:
        """`belief` is [covariance | mean | ∂mean/∂δ] of the state."""
        values, seen, scales = period
        moved = motion @ belief
        added = shock_cov if scales is None else _shock_covariance(system, scales)
        joint = moved[:, :n] @ motion.T + added
        root = _lapack.cholesky(jnp.where(seen & seen[:, None], joint[:m, :m], jnp.eye(m)))
        ahead = jnp.concatenate([joint[:, m:], moved[:, n:]], axis=1)
        surprise = ahead[:m] - values[:, None] * (jnp.arange(n + 1 + width) == n)
        table = _solve_lower(root, seen[:, None] * surprise)
        belief = ahead[m:] - table[:, :n].T @ table
        symmetric = (belief[:, :n] + belief[:, :n].T) / 2
        return jnp.concatenate([symmetric, belief[:, n:]], axis=1), (root, table)

    seen = ~jnp.isnan(y)
    belief = jnp.concatenate([cov, jnp.zeros((n, 1)), jnp.eye(n, width)], axis=1)
    periods = jnp.where(seen, y, 0.0), seen, system.scales
    belief, (roots, tables) = lax.scan(update, belief, periods)
    singular = seen & _is_rounding(jnp.diagonal(roots, axis1=1, axis2=2) ** 2, scale)
    return _density(y, roots, tables, singular, width), (roots, tables, singular, belief)


def _density(y: Array, roots: Array, tables: Array, singular: Array, width: int) -> _Density:
    """That of y, from what `_filter_in_turn` found in each of its periods."""
    errors = tables[:, :, -1 - width :].reshape(-1, 1 + width)
    squares, pivots = errors.T @ errors, jnp.diagonal(roots, axis1=1, axis2=2)
    constant = (~jnp.isnan(y)).sum() * jnp.log(2 * jnp.pi)
    level = -(constant + squares[0, 0]) / 2 - jnp.log(pivots).sum()
    level = level * jnp.where(singular.any(), jnp.nan, 1.0)
    return _Density(level, -squares[0, 1:], squares[1:, 1:])


class _Spans(NamedTuple):
    """Equally long spans of the sample, each filtered from a state of δ + N(0, P).

    Span i has the density `level[i]`, `score[i]`, `information`, and leaves
    the state at N(`carry` δ + `mean[i]`, P + `change`). The matrices are the same for all.
    """

    carry: Array
    change: Array
    information: Array
    log_det: Array
    level: Array
    score: Array
    mean: Array

    def map(self, f: Callable[[Array], Array]) -> "_Spans":
        """Apply `f` to the arrays that have a row for each span."""
        return self._replace(level=f(self.level), score=f(self.score), mean=f(self.mean))


def _filter_by_doubling(
    system: System, cov: Array, y: Array, ends: tuple[int, ...]
) -> list[_Density]:
    """The same filter for complete data, by joining spans of 1, 2, 4, ... periods in pairs.

    It gives the density of y[:end] for each of `ends`, the first of which is T.
    It takes O(n³ log T + n² T) operations in log T steps, and cuts nothing short. The joining
    rule is from Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian
    smoothers".
    """
    m = len(system.C)
    motion = jnp.concatenate([system.C, system.A])
    joint = motion @ cov @ motion.T + _shock_covariance(system)
    root = _lapack.cholesky(joint[:m, :m])
    whiten = _solve_lower(root, jnp.eye(m))
    gain, effect, errors = whiten @ joint[:m, m:], whiten @ system.C, y @ whiten.T
    spans = _Spans(
        carry=system.A - gain.T @ effect,
        change=joint[m:, m:] - gain.T @ gain - cov,
        information=effect.T @ effect,
        log_det=2 * jnp.log(jnp.diag(root)).sum() + m * jnp.log(2 * jnp.pi),
        level=-(errors**2).sum(axis=1) / 2,
        score=errors @ effect,
        mean=errors @ gain,
    )
    levels = _double(spans, np.array(ends))
    regular = jnp.where(_is_singular(system), jnp.nan, 1.0)

    def density(i: int, end: int) -> _Density:
        """Join one span of each length in the binary expansion of `end`, the shortest last."""
        own = levels.map(lambda x: x[:, i])
        first, *rest = (bit for bit in range(end.bit_length()) if end >> bit & 1)
        whole = jax.tree.map(lambda x: x[first], own)
        if rest:
            longer = jax.tree.map(lambda x: jnp.stack([x[bit] for bit in rest]), own)
            whole = lax.scan(lambda tail, span: (_join(span, tail), None), whole, longer)[0]
        return _Density((whole.level - whole.log_det / 2) * regular, whole.score, whole.information)

    return [density(i, end) for i, end in enumerate(ends)]


def _double(spans: _Spans, ends: np.ndarray) -> _Spans:
    """Join the spans in pairs, again and again. Stack, for each length, the last before `ends`.

    Rounds share a loop, and so a size, to compile once. Starting a smaller loop every few rounds
    keeps the work proportional to the number of spans, which is `ends[0]`.
    """

    def pair_up(spans: _Spans, ends: Array | np.ndarray) -> tuple[_Spans, _Spans]:
        joined = _join(spans.map(lambda x: x[:-1:2]), spans.map(lambda x: x[1::2]))
        rest = len(spans.level) - len(joined.level)
        padded = joined.map(lambda x: jnp.concatenate([x, jnp.zeros((rest, *x.shape[1:]))]))
        return padded, spans.map(lambda x: x[ends - 1])

    rounds = int(ends[0]).bit_length() - 1
    if not rounds:
        return jax.tree.map(lambda x: x[None], spans.map(lambda x: x[0 * ends]))
    rounds = rounds if rounds <= _ROUNDS else min(rounds - _ROUNDS, _ROUNDS)
    spans, shorter = lax.scan(pair_up, spans, ends >> np.arange(rounds)[:, None])
    longer = _double(spans.map(lambda x: x[: ends[0] >> rounds]), ends >> rounds)
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y]), shorter, longer)


def _join(first: _Spans, second: _Spans) -> _Spans:
    """Each span of `first` followed by its partner in `second`."""
    shrink, log_det = _invert(jnp.eye(len(first.carry)) + first.change @ second.information)
    change, carry = shrink @ first.change, shrink @ first.carry
    news = second.score - first.mean @ second.information
    revision = news @ change
    gained = (second.score + news) * first.mean + news * revision
    information = first.information + carry.T @ second.information @ first.carry
    change = second.change + second.carry @ change @ second.carry.T
    return _Spans(
        carry=second.carry @ carry,
        change=(change + change.T) / 2,
        information=(information + information.T) / 2,
        log_det=first.log_det + second.log_det + log_det,
        level=first.level + second.level + gained.sum(axis=-1) / 2,
        score=first.score + news @ carry,
        mean=second.mean + (first.mean + revision) @ second.carry.T,
    )


@jax.custom_jvp
def _invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of `matrix`, and the log of the modulus of its determinant."""
    lu, _, order = _lapack.lu(matrix)
    swaps = (order[:, None] == jnp.arange(len(lu))).astype(lu.dtype)
    half = _lapack.triangular_solve(lu, swaps, left_side=True, lower=True, unit_diagonal=True)
    inverse = _lapack.triangular_solve(lu, half, left_side=True)
    return inverse, jnp.log(jnp.abs(jnp.diag(lu))).sum()


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    inverse, log_det = _invert(*primals)
    return (inverse, log_det), (-inverse @ tangents[0] @ inverse, (inverse.T * tangents[0]).sum())


def _is_singular(system: System) -> Array:
    """Whether the spectral density of y is singular, judged at one arbitrary point."""
    A, B, C, D, noise = lax.stop_gradient(system[:5])
    response = D + C @ _linalg.solve(1.2345 * jnp.eye(len(A)) - A, B)
    factor = jnp.concatenate([response.T, jnp.diag(noise)])
    return _is_rounding(jnp.diag(_lapack.qr(factor, "r")) ** 2, (factor**2).sum(axis=0)).any()
