"""Exact population moments of a pruned system of second or third order.

The terms that drive the system are polynomials in a Gaussian state s. Written in Hermite (Wick)
products, their covariances follow from that of s, and their covariances with the linear states
solve Stein equations along each tensor axis. No array has more than four axes, where the usual
extended state needs six. Janson (1997), "Gaussian Hilbert spaces", chapter 3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from . import _filter, _linalg
from ._covariance import Covariances, StateSpace
from ._stein import solve_stein, transform
from ._unit_roots import unit_root_part

_DISCOUNT = 0.9137  # any number that is not the inverse of a root


class Forcing(NamedTuple):
    """u₂ = constant + quadratic(s, s) and u₃ = linear s + cross(s, a) + cubic(s, s, s).

    Each has r rows and then axes of length n. The last three are None at second order.
    """

    constant: Array
    quadratic: Array
    linear: Array | None = None
    cross: Array | None = None
    cubic: Array | None = None


class PrunedSystem(NamedTuple):
    """x = G (s + a + b) + (u₂ + u₃)[n:], where each of the states s, a and b is (n,):

    s' = H s + J ε,        a' = H a + u₂[:n],        b' = H b + u₃[:n].
    """

    G: Array
    H: Array
    J: Array
    forcing: Forcing


def moments(
    system: PrunedSystem, hp: ArrayLike | None = None, unit_roots: bool = True
) -> tuple[Array, Covariances]:
    """The mean of x, and the covariances of x or of its Hodrick-Prescott cycle.

    The mean of a variable that drifts is NaN. Without `unit_roots`, H must be stable.
    """
    G, H, J, forcing = system
    n, n_x = len(H), len(G)
    unit = unit_root_part(H, J) if unit_roots else jnp.zeros_like(H)
    stable = jnp.eye(n, dtype=H.dtype) - unit
    terms = _Terms(stable @ H, stable @ J, stable, forcing)

    # The total state q = s + a + b is a linear system driven by u.
    driver = jnp.eye(n + n_x, dtype=H.dtype)
    plain = StateSpace(H, driver[:n], G, driver[n:])
    outer = plain if hp is None else _filtered(plain, hp)
    impact = jnp.pad(J, ((0, len(outer.A) - n), (0, 0)))
    lost = unit
    if hp is not None:
        lost = unit_root_part(outer.A, impact) if unit_roots else jnp.zeros_like(outer.A)
    kept = jnp.eye(len(lost), dtype=H.dtype) - lost
    cov, autocov = terms.drive(outer._replace(A=kept @ outer.A, B=kept @ outer.B), kept @ impact)

    mean = G @ terms.mean_state + terms.mean[n:]
    if not unit_roots:
        return mean, Covariances(cov, autocov, jnp.ones(n_x, bool))
    frozen = lax.stop_gradient((system, plain, outer, unit, lost, impact, cov, terms.mean))
    drifts, wanders = _trending(*frozen)
    return jnp.where(drifts, jnp.nan, mean), Covariances(cov, autocov, ~wanders)


def spread_over_time(matrix: Array, impulse: Array) -> Array:
    """A discounted sum of all that `impulse` leads to. It is zero only where they all are."""
    return _linalg.solve(jnp.eye(len(matrix), dtype=matrix.dtype) - _DISCOUNT * matrix, impulse)


class _Terms:
    """The forcing less its mean, as coefficients on ξ = (s, :s s:, :s s s:, s ⊗ (a - E a)).

    A covariance Cov(v, ξ) is likewise a dict of tensors, each with a leading axis for v.
    """

    def __init__(self, H: Array, J: Array, stable: Array, forcing: Forcing) -> None:
        self.H, self.J, n = H, J, len(H)
        self.cov = cov = solve_stein(H, H.T, J @ J.T)
        self.mean = forcing.constant + jnp.tensordot(forcing.quadratic, cov)
        self.mean_state = _linalg.solve(jnp.eye(n, dtype=H.dtype) - H, stable @ self.mean[:n])
        self.squares = jnp.tensordot(stable, forcing.quadratic[:n], 1)
        self.coefficients = {"ss": forcing.quadratic}
        self.with_forcing = {"ss": 2 * transform(None, forcing.quadratic, cov)}
        linear = jnp.zeros(forcing.quadratic.shape[:2], H.dtype)
        if forcing.linear is None or forcing.cross is None or forcing.cubic is None:
            self.coefficients["s"] = self.with_forcing["s"] = linear
            return

        cross, cubic = forcing.cross, forcing.cubic
        traced = jnp.tensordot(cubic, cov)
        linear = forcing.linear + cross @ self.mean_state + 3 * traced
        K, V, Z = self._second_order_state()
        paired = jnp.einsum("ria,ij,akl->rjkl", cross, cov, K)
        self.coefficients |= {"s": linear, "sss": cubic, "sa": cross}
        self.with_forcing |= {
            "s": linear @ cov + jnp.einsum("ria,aij->rj", cross, K),
            "sss": 6 * transform(None, cubic, cov) + cyclic_sum(paired),
            "sa": jnp.einsum("ri,bij->rjb", linear, K)
            + 3 * jnp.einsum("rikl,bkl,ij->rjb", cubic, K, cov)
            + jnp.einsum("ria,abij->rjb", cross, Z + V[:, :, None, None] * cov),
        }

    def _second_order_state(self) -> tuple[Array, Array, Array]:
        """Cov(a, :s s:), Cov(a, a) and Cov(ã ⊗ ã, :s s:), with ã = a - E a."""
        H, Q, cov = self.H, self.squares, self.cov
        fresh = 2 * transform(None, Q, cov)
        K = solve_stein(H, H.T, transform(None, fresh, H.T))
        half = jnp.tensordot(H, K, 1) + fresh / 2  # a' ⊗ a' = H a ⊗ H a + (H a + u / 2) ⊗ u + ...
        added = jnp.einsum("aij,bij->ab", half, Q)
        V = solve_stein(H, H.T, added + added.T)
        added = 2 * jnp.einsum("alj,bkl,ki->abij", half, Q, cov)
        added = jnp.einsum("abkl,ik,jl->abij", added + added.swapaxes(2, 3), H, H)
        return K, V, solve_stein(H, H.T, added + added.swapaxes(0, 1))

    def advance(self, found: dict[str, Array]) -> dict[str, Array]:
        """Cov(v, ξ') from Cov(v, ξ)."""
        ahead = {key: transform(None, x, self.H.T) for key, x in found.items()}
        if "sa" in ahead:
            ahead["sa"] += self._from_cubes(found)
        return ahead

    def _from_cubes(self, found: dict[str, Array]) -> Array:
        """Cov(v, H s ⊗ squares(:s s:)), the part of the next s ⊗ a that is not in this one."""
        Q = self.squares
        inner = jnp.einsum("vikl,bkl->vib", found["sss"], Q)
        inner += 2 * jnp.einsum("vl,bkl,ik->vib", found["s"], Q, self.cov)
        return jnp.einsum("ji,vib->vjb", self.H, inner)

    def against_forcing(self, found: dict[str, Array]) -> Array:
        """Cov(v, u) from Cov(v, ξ)."""
        flat = [(found[key], x) for key, x in self.coefficients.items()]
        return sum(
            (x.reshape(len(x), -1) @ y.reshape(len(y), -1).T for x, y in flat), jnp.zeros(())
        )

    def drive(self, system: StateSpace, impact: Array) -> tuple[Array, Array]:
        """Cov(x, x) and each Cov(x', x), for x = C q + D u and q' = A q + B u + `impact` ε."""
        A, B, C, D = system

        def combine(left: Array, states: dict[str, Array], right: Array) -> dict[str, Array]:
            return {
                key: jnp.tensordot(left, x, 1) + jnp.tensordot(right, self.with_forcing[key], 1)
                for key, x in states.items()
            }

        driven = {key: jnp.tensordot(B, x, 1) for key, x in self.with_forcing.items()}
        driven = {key: transform(None, x, self.H.T) for key, x in driven.items()}
        driven["s"] += impact @ self.J.T
        states = {key: solve_stein(A, self.H.T, x) for key, x in driven.items() if key != "sa"}
        if "sa" in driven:
            constant = driven["sa"] + self._from_cubes(combine(A, states, B))
            states["sa"] = solve_stein(A, self.H.T, constant)

        P, U = self.against_forcing(states), self.against_forcing(self.with_forcing)
        mixed = A @ P @ B.T
        V = solve_stein(A, A.T, mixed + mixed.T + B @ U @ B.T + impact @ impact.T)
        with_states, with_forcing = V @ C.T + P @ D.T, P.T @ C.T + U @ D.T
        later = self.against_forcing(self.advance(combine(C, states, D)))
        autocov = (C.T * (A @ with_states + B @ with_forcing)).sum(axis=0) + (D * later).sum(axis=1)
        return C @ with_states + D @ with_forcing, autocov


def cyclic_sum(tensor: Array) -> Array:
    """T(i, j, k) + T(j, k, i) + T(k, i, j): symmetric, if T (m, n, n, n) is so in two axes."""
    return tensor + tensor.transpose(0, 2, 3, 1) + tensor.transpose(0, 3, 1, 2)


def _filtered(system: StateSpace, hp: ArrayLike) -> StateSpace:
    """`system`, followed by the one-sided filter that has the Hodrick-Prescott cycle's gain."""
    each = np.eye(len(system.C), dtype=system.C.dtype)
    A, B, C, D = (jnp.kron(x, each) for x in _filter.hp_section(hp))
    for _ in range(2):
        law = block_diag(system.A, A).at[len(system.A) :, : len(system.A)].set(B @ system.C)
        system = StateSpace(
            law, jnp.vstack([system.B, B @ system.D]), jnp.hstack([D @ system.C, C]), D @ system.D
        )
    return system


def _trending(
    system: PrunedSystem,
    plain: StateSpace,
    outer: StateSpace,
    unit: Array,
    lost: Array,
    impact: Array,
    cov: Array,
    mean: Array,
) -> tuple[Array, Array]:
    """Which variables have no mean, and which outputs of `outer` have no variance.

    A generic shock, spread over time, shows all that a unit root can reach: linearly, or by moving
    the forcing.
    """
    _, H, J, forcing = system
    n = len(H)

    def forced(s: Array, a: Array) -> Array:
        u = forcing.constant + forcing.quadratic @ s @ s
        if forcing.linear is None or forcing.cross is None or forcing.cubic is None:
            return u
        return u + (forcing.linear + forcing.cross @ a + forcing.cubic @ s @ s) @ s

    shock = np.random.default_rng(0).uniform(0.5, 1, J.shape[1]).astype(J.dtype)
    s = spread_over_time(H, J @ shock)
    a = spread_over_time(H, forced(s, 0 * s)[:n])
    calm, moved = jax.vmap(forced)(jnp.stack([s - unit @ s, s]), jnp.stack([a - unit @ a, a]))
    leak = moved - calm
    impulses = jnp.stack([outer.B @ leak, outer.B @ calm + impact @ shock], axis=1)
    by_leak, by_shock = spread_over_time(outer.A, impulses).T
    nonlinear = jnp.abs(outer.C @ by_leak + outer.D @ leak)
    linear = jnp.abs(outer.C @ lost @ by_shock)
    drift = jnp.abs(plain.C @ unit @ spread_over_time(H, mean[:n]))

    eps = float(jnp.finfo(H.dtype).eps)
    std = jnp.sqrt(jnp.abs(jnp.diag(cov)))
    noise = eps**0.45 * std + eps**0.7 * (std + linear + nonlinear).max()
    rooted = (unit != 0).any()
    return rooted & (drift > noise), rooted & (linear + nonlinear > noise)
