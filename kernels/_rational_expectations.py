"""The stable solution of a linear system with one lead and one lag.

    A x[forward](+1) + B x + C x[states](-1) + D u = 0,        x = Y x[states](-1) + Z u.

Everything is first reduced to the state and forward columns, so static variables cost one solve.
"""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _implicit, _lapack, _linalg, _schur, _stein, _tiles, _unit_roots
from ._iteration import iterate

STABLE_RADIUS = 1 + 1e-6
_SHIFT = -1.0837  # any number that is not a root
_MOST_DOUBLINGS = 40
# A failure that takes longer to show may come from rounding in the powers of a repeated unit root.
_SOUND_DOUBLINGS = 12

_System = tuple[Array, Array, Array]  # A, B and C


class Verdict(enum.IntEnum):
    """How many stable solutions there are."""

    UNIQUE = 0
    MANY = 1
    NONE = 2
    SINGULAR = 3
    UNDECIDED = 4  # only without `fallbacks`


class Pencil(NamedTuple):
    """s = T s(-1) + G d(+1) and d = H s(-1) + R d(+1), for states s and forward variables d."""

    T: Array
    G: Array
    H: Array
    R: Array


class StableSolution(NamedTuple):
    """Y (n, states), Z (n, k), a `Verdict`, and the reduced system, whose roots are the model's."""

    on_states: Array
    on_impulse: Array
    verdict: Array
    pencil: Pencil
    solves: Array  # whether Y solves the system: among MANY, by the smallest roots


class _Pass(NamedTuple):
    """The rule for the forward variables after a solve, and how large the matrices grew."""

    expectation: Array
    pencil: Pencil
    verdict: Array
    regular: Array
    growth: Array


def stable_solution(
    lead: Array,
    current: Array,
    lag: Array,
    impulse: Array,
    forward: np.ndarray,
    states: np.ndarray,
    solver: str = "reduction",
    fallbacks: bool = True,
    size: Array | None = None,
) -> StableSolution:
    """Solve the system above, differentiably. Roots up to `STABLE_RADIUS` count as stable.

    Args:
        lead: A, (n, len(forward)).
        current: B, (n, n).
        lag: C, (n, len(states)).
        impulse: D, (n, k).
        forward: indices of the variables with a lead.
        states: indices of the variables with a lag.
        solver: "reduction" or "schur".
        fallbacks: whether to include the slower way that repeated roots on the unit circle need.
        size: (n,), the units of x from which to start balancing the system.
    """
    n_f, n_s = len(forward), len(states)
    to_forward, to_states = (
        np.eye(len(current), dtype=current.dtype)[i] for i in (forward, states)
    )
    rows, columns = _linalg.equilibrate(
        jnp.abs(current) + jnp.abs(lead) @ to_forward + jnp.abs(lag) @ to_states, size=size
    )
    lead = rows[:, None] * lead * columns[forward]
    current = rows[:, None] * current * columns
    lag = rows[:, None] * lag * columns[states]
    system = lead, current, lag

    @jax.jit
    def respond(expectation: Array, system: _System, rhs: Array) -> Array:
        """-(B + A X S)⁻¹ rhs, when x[forward](+1) = X x[states]."""
        return -_linalg.solve(system[1] + system[0] @ expectation @ to_states, rhs)

    # Measuring forward variables from a generic rule lets the reduction work where B is singular.
    generic = np.random.default_rng(0).uniform(-1, 1, (n_f, n_s)) / (2 * np.sqrt(n_f + n_s + 1))
    generic = jnp.asarray(generic, current.dtype)
    fixed = lax.stop_gradient(system)
    probe = np.cos(np.arange(len(current), dtype=current.dtype))[:, None]  # blows up if singular
    eps = float(jnp.finfo(current.dtype).eps)

    def improve(last: _Pass, _: Array) -> _Pass:
        start = last.expectation
        reduced = respond(start, fixed, jnp.hstack([fixed[2], fixed[0], probe]))
        by_lag, by_lead = reduced[:, :n_s], reduced[:, n_s:-1]
        pencil = Pencil(by_lag[states], by_lead[states], by_lag[forward] - start, by_lead[forward])
        if n_f + n_s == 0:
            change, verdict, growth = start, last.verdict, jnp.zeros_like(last.growth)
        else:
            change, verdict, growth = (_by_schur if solver == "schur" else _by_doubling)(pencil)
            if fallbacks and solver != "schur":
                undecided, found = verdict == Verdict.UNDECIDED, (change, verdict)
                change, verdict = _tiles.when(undecided, lambda _: _by_division(pencil), found)
        regular = _largest(reduced) < eps**-0.8
        return _Pass(start + change, pencil, verdict, regular, growth)

    def rough(last: _Pass) -> Array:
        """Rounding grows with the matrices on the way. From the solution itself they stay small."""
        return (last.verdict == Verdict.UNIQUE) & last.regular & (last.growth > eps**-0.25)

    shapes = (n_s, n_s), (n_s, n_f), (n_f, n_s), (n_f, n_f)
    blank = Pencil(*(jnp.zeros(shape, current.dtype) for shape in shapes))
    first = _Pass(
        generic, blank, jnp.asarray(0), jnp.array(True), jnp.array(jnp.inf, current.dtype)
    )
    (expectation, pencil, verdict, regular, _), _ = iterate(improve, first, rough, 2)

    def residual(expectation: Array, system: _System) -> Array:
        return expectation - respond(expectation, system, system[2])[forward]

    def stein(_: Callable, rhs: Array, expectation: Array, system: _System) -> Array:
        both = respond(expectation, system, jnp.hstack([system[2], system[0]]))
        return _stein.solve_stein(both[forward, n_s:], both[states, :n_s], rhs)

    if expectation.size:
        expectation = _implicit.implicit(residual, expectation, system, stein)
    both = respond(expectation, system, jnp.hstack([lag, rows[:, None] * impulse]))

    size = _largest(expectation)
    consistent = _largest(expectation - both[forward, :n_s]) <= eps**0.35 * (1 + size)
    spans_states = consistent & (size < eps**-0.7) & jnp.isfinite(both).all()
    verdict = jnp.where((verdict == Verdict.UNIQUE) & ~spans_states, Verdict.NONE.value, verdict)
    both = columns[:, None] * both
    return StableSolution(
        both[:, :n_s] / columns[states],
        both[:, n_s:],
        jnp.where(regular, verdict, Verdict.SINGULAR.value),
        pencil,
        spans_states,
    )


def _largest(matrix: Array) -> Array:
    return jnp.abs(matrix).max(initial=0.0)


def _by_doubling(pencil: Pencil) -> tuple[Array, Array, Array]:
    """Cyclic reduction in its doubling form: each step removes every other period.

    After k steps T holds the 2ᵏ-th power of the smallest roots, and R that of the inverses of the
    others. The solution is unique if both vanish. Chiang et al. (2009), "Convergence analysis of
    the doubling algorithm for several nonlinear matrix equations in the critical case".
    """
    n_s, limits = len(pencil.T), jnp.finfo(pencil.T.dtype)
    identity, huge = jnp.eye(n_s, dtype=pencil.T.dtype), float(limits.max) ** 0.1

    def converged(now: Pencil) -> Array:
        t, r = _largest(now.T), _largest(now.R)
        return (t * r < limits.eps) & (t < 1e-4) & (r < 1e-4)

    def unfinished(carry: tuple) -> Array:
        now = carry[0]
        bounded = (_largest(now.T) < huge) & (_largest(now.R) < huge)
        return ~converged(now) & bounded

    def double(carry: tuple, _: Array) -> tuple:
        (T, G, H, R), growth = carry
        ahead = _linalg.solve(identity - G @ H, jnp.hstack([T, G @ R]))
        top, bottom = T @ ahead, R @ (H @ ahead)
        doubled = Pencil(
            top[:, :n_s], G + top[:, n_s:], H + bottom[:, :n_s], R @ R + bottom[:, n_s:]
        )
        return doubled, jnp.maximum(growth, _largest(T) * _largest(R))

    start = pencil._replace(T=pencil.T / STABLE_RADIUS, R=pencil.R * STABLE_RADIUS)
    first = start, jnp.zeros((), pencil.T.dtype)
    (end, growth), steps = iterate(double, first, unfinished, _MOST_DOUBLINGS)
    failure = jnp.where(_largest(end.T) < 1e-4, Verdict.MANY.value, Verdict.NONE.value)
    sound = (steps <= _SOUND_DOUBLINGS) | (_largest(end.T) < 1e-4)
    failure = jnp.where(sound, failure, Verdict.UNDECIDED.value)
    return end.H, jnp.where(converged(end), Verdict.UNIQUE.value, failure), growth


def _by_division(pencil: Pencil) -> tuple[Array, Array]:
    """Count the stable roots, and read the rule, from the projector onto their subspace."""
    n_s, (shifted, lead) = len(pencil.T), _shifted(pencil, jnp)
    stable = _unit_roots.spectral_projector(lead, shifted + _SHIFT * lead, STABLE_RADIUS - 1)
    rule = _linalg.solve(stable[:n_s, :n_s], stable[:n_s, n_s:]).T
    return rule, _count(jnp.round(jnp.trace(stable)), n_s)


def _count(stable_roots: Array, states: int) -> Array:
    failure = jnp.where(stable_roots > states, Verdict.MANY.value, Verdict.NONE.value)
    return jnp.where(stable_roots == states, Verdict.UNIQUE.value, failure)


def _by_schur(pencil: Pencil) -> tuple[Array, Array, Array]:
    """Count the stable roots, and read the rule from their Schur vectors. Klein (2000)."""
    n_s = len(pencil.T)
    shifted, lead = _shifted(pencil, jnp)
    triangle, vectors = _lapack.schur(_linalg.solve(shifted, lead), output="complex")
    inverse_gaps = jnp.diag(triangle)  # 1 / (root - shift): an infinite root gives zero
    stable = jnp.abs(_SHIFT * inverse_gaps + 1) <= STABLE_RADIUS * jnp.abs(inverse_gaps)
    _, vectors = _schur.reorder(triangle, vectors, stable)
    rule = _linalg.solve(vectors[:n_s, :n_s].T, vectors[n_s:, :n_s].T).T.real
    return rule, _count(stable.sum(), n_s), _largest(pencil.T) * _largest(pencil.R)


def _shifted(pencil: Pencil, xp: ModuleType) -> tuple[Array, Array]:
    """K - shift L and L, where the roots solve K v = root L v."""
    T, G, H, R = pencil
    states, forward = xp.eye(len(T), dtype=T.dtype), xp.eye(len(R), dtype=T.dtype)
    lead = xp.block([[states, -G], [xp.zeros_like(H), R]])
    return xp.block([[T, xp.zeros_like(G)], [-H, forward]]) - _SHIFT * lead, lead


def roots(pencil: Pencil) -> np.ndarray:
    """All roots of a concrete pencil, by modulus, for reports. Some may be zero or infinite."""
    shifted, lead = _shifted(jax.tree.map(np.asarray, pencil), np)
    inverse_gaps = np.linalg.eigvals(np.linalg.solve(shifted, lead)).astype(complex)
    finite = np.abs(inverse_gaps) > 1e-7
    found = np.where(finite, _SHIFT + 1 / np.where(finite, inverse_gaps, 1.0), np.inf)
    return found[np.argsort(np.abs(found), kind="stable")]
