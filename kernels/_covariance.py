"""Population covariances of linear processes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _filter, _linalg

_DOUBLINGS = 26  # enough for roots up to 1 - 1e-6
# Rounding soon ruins the powers of a repeated unit root, so it must be seen early. A doubling adds
# 7 times the sum for a double one, and the sum itself for a single one. These are the most that a
# stationary variable may add from the given doubling on, which admits a double root of 1 - 1e-5.
_MOST_ADDED = {14: 6.0, 18: 2.0}
_ALIASED = 0.005  # of a response, after `_FREQUENCIES` periods. It doubles in the variance
_FREQUENCIES = 2048


class StateSpace(NamedTuple):
    """s = A s(-1) + B ε and x = C s(-1) + D ε, with ε independent and of unit variance."""

    A: Array
    B: Array
    C: Array
    D: Array


class Covariances(NamedTuple):
    """Cov(x, x) (n, n), each Cov(x, x(-1)) (n,), and which variables have them at all (n,)."""

    cov: Array
    autocov: Array
    stationary: Array


def of_state_space(system: StateSpace, hp: _filter.Filter | None = None) -> Covariances:
    """The covariances of x, or of its cycle under the filter `hp`."""
    return _by_doubling(system) if hp is None else _by_spectrum(system, hp)


def of_moving_average(responses: Array, hp: _filter.Filter | None = None) -> Covariances:
    """The same for x = Σ `responses[j]` ε(-j), with `responses` (horizon, n, shocks)."""
    if hp is not None:
        return _by_spectrum(responses, hp)
    cov = jnp.einsum("tik,tjk->ij", responses, responses)
    autocov = (responses[1:] * responses[:-1]).sum(axis=(0, 2))
    return Covariances(cov, autocov, jnp.ones(len(cov), bool))


def impulse_responses(law: StateSpace | Array, periods: int) -> Array:
    """The first impulse responses (periods, n, shocks) of a state space or a moving average."""
    if not isinstance(law, StateSpace):
        return jnp.pad(law[:periods], ((0, max(periods - len(law), 0)), (0, 0), (0, 0)))
    later = lax.scan(lambda s, _: (law.A @ s, law.C @ s), law.B, length=periods - 1)[1]
    return jnp.concatenate([law.D[None], later])


def variances_by_shock(law: StateSpace | Array, hp: _filter.Filter | None) -> tuple[Array, Array]:
    """The variance (n, shocks) that each shock gives x or its cycle, and which x (n,) have one."""
    if hp is None and isinstance(law, StateSpace):

        def alone(columns: tuple[Array, Array]) -> tuple[Array, Array]:
            found = _by_doubling(law._replace(B=columns[0][:, None], D=columns[1][:, None]))
            return jnp.diag(found.cov), found.stationary

        variances, stationary = lax.map(alone, (law.B.T, law.D.T))
        return variances.T, stationary.all(axis=0)
    if hp is None:
        variances = (jnp.asarray(law) ** 2).sum(axis=0)
    else:
        variances = (_transfer(law, hp)[1] ** 2).sum(axis=(2, 3))
    return variances, jnp.ones(len(variances), bool)


def autocovariances(system: StateSpace, hp: _filter.Filter | None, lags: int) -> Array:
    """Each Cov(x, x(-j)) for j from 1 to `lags`: (lags, n). It means nothing for a trend."""
    if hp is not None:
        frequency, transfer, _ = _transfer(system, hp)
        power = (transfer**2).sum(axis=(1, 2))
        return jnp.cos(jnp.arange(1, lags + 1)[:, None] * frequency) @ power.T
    A, B, C, D = system
    joint = _by_doubling(StateSpace(A, B, jnp.vstack([A, C]), jnp.vstack([B, D]))).cov
    with_state = joint[: len(A), len(A) :]
    return lax.scan(lambda cov, _: (A @ cov, (C * cov.T).sum(axis=1)), with_state, length=lags)[1]


def accumulated(motion: Array, loading: Array, doublings: int) -> tuple[Array, Array]:
    """For s' = motion s + loading ε, motion^T and the covariance after T = 2^`doublings` periods.

    Unlike the long-run covariance, this is finite for a unit root.
    """

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cov = carry
        return power @ power, cov + power @ cov @ power.T

    return lax.fori_loop(0, doublings, double, (motion, loading @ loading.T))


def _by_doubling(system: StateSpace) -> Covariances:
    """Sum the moving average over 1, 2, 4, ... lags, until each variable's sum has settled.

    Summing for x, and not for s, keeps the stationary variables exact beside a unit root.
    """
    A, B, C, D = system
    eps = jnp.finfo(A.dtype).eps
    cov = D @ D.T + (C @ B) @ (C @ B).T
    autocov = (C @ B * D).sum(axis=1) + (C @ A @ B * (C @ B)).sum(axis=1)
    noise = (1e3 * eps) ** 2 * lax.stop_gradient(jnp.diag(cov).max(initial=0.0))
    longest_delay = int(np.ceil(np.log2(len(A) + 1)))

    def double(carry: tuple, step: Array) -> tuple[tuple, None]:
        power, states_cov, cov, autocov, settled, trending = carry
        reach = jnp.where(settled[:, None], 0.0, C @ power)
        spread = reach @ states_cov
        added = jnp.where(settled[:, None] | settled, 0.0, spread @ reach.T)
        new, old = jnp.abs(jnp.diag(added)), jnp.diag(cov)
        cov += added
        autocov += jnp.where(settled, 0.0, (reach @ A * spread).sum(axis=1))
        for first, most in _MOST_ADDED.items():
            trending |= (step >= first) & ~(new <= most * old + noise)
        settled |= (
            (new <= eps * old + noise) & jnp.isfinite(old) & ~trending & (step >= longest_delay)
        )
        states_cov += power @ states_cov @ power.T
        return (power @ power, states_cov, cov, autocov, settled, trending), None

    def unless_settled(carry: tuple, step: Array) -> tuple[tuple, None]:
        known = (carry[-2] | carry[-1]).all()
        return lax.cond(known, lambda carry, _: (carry, None), double, carry, step)

    none = jnp.zeros(len(C), bool)
    start = A, B @ B.T, cov, autocov, none, none
    return Covariances(*lax.scan(unless_settled, start, jnp.arange(_DOUBLINGS + 1))[0][2:5])


def _transfer(law: StateSpace | Array, hp: _filter.Filter) -> tuple[Array, Array, Array]:
    """Frequencies, and the filtered transfer function there, whose squares sum to the variance.

    It is (n, shocks, 2, frequencies), with the real part and then the imaginary. The last result
    (n,) marks the variables whose responses outlast as many periods as there are frequencies.
    """
    count = _FREQUENCIES if isinstance(law, StateSpace) else max(2 * len(law), _FREQUENCIES)
    frequency = 2 * jnp.pi * (jnp.arange(count // 2) + 0.5) / count
    if isinstance(law, StateSpace):
        transfer, lasting = _of_states(law)
    else:
        transfer, lasting = _fourier(impulse_responses(law, count)), jnp.zeros(law.shape[1], bool)
    gain = _filter.gain(frequency, 2 * np.pi / count, hp)
    return frequency, transfer * (gain * np.sqrt(2 / count)), lasting


def _of_states(system: StateSpace) -> tuple[Array, Array]:
    """D + C (I - A w)⁻¹ B w, at the points of `_fourier`, and which responses last.

    There wᴺ = -1, so (I - A w)⁻¹ = (I + Aᴺ)⁻¹ Σ_{j<N} Aʲ wʲ, which a unit root leaves finite.
    """
    A, B, C, D = system
    power = lax.fori_loop(0, _FREQUENCIES.bit_length() - 1, lambda _, a: a @ a, A)
    folded = _linalg.solve(jnp.eye(len(A), dtype=A.dtype) + power, B)
    end, states = lax.scan(lambda s, _: (A @ s, s), folded, length=_FREQUENCIES)
    lagged = _fourier(jnp.concatenate([-states[-1:], states[:-1]]))
    transfer = jnp.tensordot(C, lagged, 1) + jnp.stack([D, 0 * D], axis=2)[..., None]
    # Rounding ruins the sum for a variable with a triple unit root.
    missed = end + folded - B
    felt = jnp.abs(C @ missed).sum(axis=1)
    ruined = (jnp.abs(missed).sum() > jnp.abs(B).sum()) & (felt > 1e-9 * felt.max(initial=0.0))
    peak, last = (jnp.abs(x).max(axis=(0, 2), initial=0.0) for x in (states, states[-1:]))
    lasting = ~(jnp.abs(C) @ last <= _ALIASED * jnp.abs(C) @ peak)
    return jnp.where(ruined[:, None, None, None], jnp.nan, transfer), lasting


def _fourier(series: Array) -> Array:
    """Σ_j series[j] wʲ at w = exp(-2πi (k + ½) / N), from (N, a, b) to (a, b, 2, N / 2)."""
    count = len(series)
    # By NumPy, or XLA would compute it again for every entry of `series`.
    half_step = np.exp(-1j * np.pi * np.arange(count) / count).astype(jnp.result_type(series, 1j))
    transform = jnp.fft.fft(jnp.moveaxis(series, 0, 2) * half_step)[..., : count // 2]
    return jnp.stack([transform.real, transform.imag], axis=2)


def _by_spectrum(law: StateSpace | Array, hp: _filter.Filter) -> Covariances:
    """Integrate the filtered spectrum by the midpoint rule. Hamilton (1994), chapter 10."""
    frequency, transfer, lasting = _transfer(law, hp)
    cov = jnp.einsum("ikpw,jkpw->ij", transfer, transfer)
    power = (transfer**2).sum(axis=(1, 2))
    noise = (1e3 * jnp.finfo(cov.dtype).eps) ** 2 * jnp.nanmax(jnp.diag(cov), initial=0.0)
    # A unit root that the filter leaves, such as a seasonal one, fills a single frequency.
    resolved = ~lasting | (power.max(axis=1) <= jnp.diag(cov) / 3 + noise)
    return Covariances(cov, power @ jnp.cos(frequency), resolved)
