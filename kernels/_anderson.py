"""Anderson acceleration of x = g(x), one step at a time, so that any loop can carry it.

With f = g(x) - x, and recent differences ΔX of accepted points and ΔF of their f, the next trial is

    x + β f - (ΔX + β ΔF) c,    where c minimises |f - ΔF c|.

Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _lapack

_WORST_GROWTH = 2  # of the gap in one step: extrapolation is not monotone, but seldom does worse
# After a rejection the step is plain and shorter, and it recovers more slowly than it fell.
_SHRINK, _GROW = 3, 1.5
_TRUSTED = 0.05  # a step this short is accepted if it is finite: a kink or noise spoilt the others
_SHORTEST = 1e-3


class Mixer(NamedTuple):
    """A search for x = g(x).

    Attributes:
        trial: where g is to be evaluated next.
        point, gap: the last accepted x, and g(x) - x there.
        moves, changes: (memory, x.size), recent differences between accepted points and gaps.
        streak: the points accepted since that history was cleared. Zero after a rejection.
        length: the share of a plain step that is trusted.
        started: whether any point has been accepted.
    """

    trial: Array
    point: Array
    gap: Array
    moves: Array
    changes: Array
    streak: Array
    length: Array
    started: Array

    @property
    def stuck(self) -> Array:
        """After a step: whether the first trial failed, or all from the last good one do."""
        return ~self.started | (self.length < _SHORTEST)


def start(x: Array, memory: int) -> Mixer:
    """A search from `x`, which extrapolates from `memory` earlier steps."""
    history, one = jnp.zeros((memory, x.size), x.dtype), jnp.ones((), x.dtype)
    return Mixer(x, x, jnp.zeros_like(x), history, history, jnp.int32(0), one, jnp.array(False))


def advance(
    mixer: Mixer,
    gap: Array,
    weights: ArrayLike,
    damping: ArrayLike = 1.0,
    *,
    backtrack: bool = True,
) -> Mixer:
    """Choose the next trial, given `gap` = g(trial) - trial, measured in `weights`.

    A trial whose gap is NaN, or has more than doubled, is rejected for a shorter plain step.
    Without `backtrack`, plain steps keep their length and may raise the gap, as they do on the way
    from a fixed point that repels to one that attracts.
    """
    weights = jnp.broadcast_to(weights, gap.shape).ravel()
    size, last_size = (jnp.linalg.norm(weights * x.ravel()) for x in (gap, mixer.gap))
    plain = ~mixer.moves.any()
    trusted = ~mixer.started | (mixer.length < _TRUSTED) if backtrack else plain
    accept = jnp.isfinite(size) & (trusted | (size <= _WORST_GROWTH * last_size))
    point, gap = jnp.where(accept, mixer.trial, mixer.point), jnp.where(accept, gap, mixer.gap)
    slot, remember = mixer.streak % len(mixer.moves), accept & mixer.started
    moves = jnp.where(remember, mixer.moves.at[slot].set((point - mixer.point).ravel()), 0.0)
    changes = jnp.where(remember, mixer.changes.at[slot].set((gap - mixer.gap).ravel()), 0.0)
    shorter = mixer.length / _SHRINK if backtrack else mixer.length * ~plain
    length = jnp.where(accept, jnp.minimum(_GROW * mixer.length, 1.0), shorter)
    mix = _least_squares(changes * weights, gap.ravel() * weights)
    step = damping * length
    trial = point + step * gap - (mix @ (moves + step * changes)).reshape(gap.shape)
    streak = jnp.where(accept, mixer.streak + 1, 0)
    return Mixer(trial, point, gap, moves, changes, streak, length, mixer.started | accept)


def _least_squares(rows: Array, target: Array) -> Array:
    """The c that brings c · `rows` nearest to `target`, with a slight ridge. Zero rows get 0."""
    gram = rows @ rows.T
    ridge = jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram)
    return _lapack.solve(gram + jnp.diag(jnp.where(ridge > 0, ridge, 1.0)), rows @ target)
