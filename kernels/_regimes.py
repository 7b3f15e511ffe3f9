"""A linear rational-expectations system whose equations switch between regimes.

In regime r, with s the state and a constant, and y' next period's y if no shock comes,

    lead[r] y' + current[r] y + state[r] s = (0, margins),        s' = from_y y + from_state s.

The last k rows are the margins of k switches, each positive where its switch is away from regime
0. Bit i of r is switch i. Guerrieri and Iacoviello (2015), "OccBin: a toolkit for solving dynamic
models with occasionally binding constraints easily".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from . import _gradients, _linalg
from ._iteration import iterate

# Revising every period at once can cycle. After so many guesses only the first wrong period is
# revised, which is the least-index rule of Murty (1974).
_WHOLE_REVISIONS = 50
_SINGLE_REVISIONS = 4  # for each period of the horizon


class System(NamedTuple):
    """The matrices above, for n variables, d states, k switches and 2ᵏ regimes.

    Attributes:
        rule: (n, d), the stable solution y = rule s of regime 0.
        rounding: (k,), the margin that counts as zero.
    """

    lead: Array
    current: Array
    state: Array
    from_y: Array
    from_state: Array
    rule: Array
    rounding: Array


def margins_ahead(system: System, horizon: int) -> Array:
    """(horizon, k, d): each period's margins as a function of today's s, if regime 0 lasts."""
    _, motion, margins = _period(system, jnp.int32(0), system.rule)
    return lax.scan(lambda m, _: (m @ motion, m), margins, length=horizon)[1]


def first_period(system: System, ahead: Array, s: Array) -> Array:
    """Today's y (n,) on a path that is consistent with its regimes, or NaN if none is found.

    `ahead` is from `margins_ahead`. The path must be back in regime 0 before its last period.
    """
    return _gradients.lazily(_guess_and_verify, _given_regimes, (system, ahead, s))[0]


def _period(system: System, regime: Array, later: Array) -> tuple[Array, Array, Array]:
    """y, s' and the margins as functions of s, if next period's rule is `later`."""
    n, expected = len(later), system.lead[regime] @ later
    on_y = system.current[regime] + expected @ system.from_y
    on_state = system.state[regime] + expected @ system.from_state
    rule = -_linalg.solve(on_y[:n], on_state[:n])
    return rule, system.from_y @ rule + system.from_state, on_y[n:] @ rule + on_state[n:]


class _Guess(NamedTuple):
    """Which switches are `away` (horizon, k), and today's y and the margins that follow."""

    away: Array
    y: Array
    margins: Array


def _guess_and_verify(args: tuple[System, Array, Array]) -> tuple[Array, Array]:
    """y, and the regimes (horizon,)."""
    system, ahead, s = args
    horizon = len(ahead)

    def wrong(guess: _Guess) -> Array:
        return jnp.where(guess.away, -guess.margins, guess.margins) > system.rounding

    def revise(guess: _Guess, count: Array) -> _Guess:
        flips = wrong(guess)
        first = jnp.arange(flips.size).reshape(flips.shape) == jnp.argmax(flips)
        away = guess.away ^ jnp.where(count < _WHOLE_REVISIONS, flips, first)
        return _Guess(away, *_path(system, ahead, s, _numbered(away)))

    def unfinished(guess: _Guess) -> Array:
        return wrong(guess).any() & ~jnp.isnan(guess.margins).any()

    guess = _Guess(jnp.zeros(ahead.shape[:2], bool), system.rule @ s, ahead @ s)
    if system.rounding.size:
        most = _WHOLE_REVISIONS + _SINGLE_REVISIONS * horizon
        guess, _ = iterate(revise, guess, unfinished, most)
    found = ~wrong(guess).any() & ~guess.away[-1].any() & jnp.isfinite(guess.margins).all()
    return jnp.where(found, guess.y, jnp.nan), _numbered(guess.away)


def _numbered(away: Array) -> Array:
    return (away * 2 ** np.arange(away.shape[1], dtype=np.int32)).sum(axis=1, dtype=jnp.int32)


def _path(system: System, ahead: Array, s: Array, regimes: Array) -> tuple[Array, Array]:
    """Today's y and all the margins. Only the periods until regime 0 returns cost a solve."""
    horizon, k, d = ahead.shape
    periods = jnp.arange(horizon, dtype=jnp.int32)
    end = jnp.where(regimes > 0, periods + 1, 0).max()

    def backward(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rule, motion, margins = _period(system, regimes[end - 1 - i], carry[0])
        return rule, carry[1].at[end - 1 - i].set(jnp.vstack([motion, margins]))

    def forward(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        both = laws[t] @ carry[0]
        return both[:d], carry[1].at[t].set(both[d:])

    blank = jnp.zeros((horizon, d + k, d), s.dtype)
    rule, laws = lax.fori_loop(0, end, backward, (system.rule, blank))
    last, early = lax.fori_loop(0, end, forward, (s, jnp.zeros((horizon, k), s.dtype)))
    return rule @ s, jnp.where((periods < end)[:, None], early, (ahead @ last)[periods - end])


def _given_regimes(
    args: tuple[System, Array, Array], found: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The same y by a loop of fixed length, which has a reverse derivative."""
    (system, _, s), (y, regimes) = args, found
    pending = lax.cummax(regimes, reverse=True) > 0

    def backward(later: Array, period: tuple[Array, Array, Array]) -> tuple[Array, None]:
        regime, solves, some_solve = period

        def earlier() -> Array:
            return jnp.where(solves, _period(system, regime, later)[0], later)

        return lax.cond(some_solve, earlier, lambda: later), None

    periods = regimes, pending, _in_any_member(pending)
    rule = lax.scan(backward, system.rule, periods, reverse=True)[0]
    return rule @ s * jnp.where(jnp.isnan(y), jnp.nan, 1), regimes


@custom_vmap
def _in_any_member(flags: Array) -> Array:
    """`flags`, which under `vmap` are shared by all and set if any member's are.

    Inside a derivative's rule, JAX cannot transpose a `cond` on which the members disagree.
    """
    return flags


_in_any_member.def_vmap(lambda _, __, flags: (_in_any_member(flags.any(axis=0)), False))
