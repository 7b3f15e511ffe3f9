"""Anderson acceleration as one step, for a loop that carries a state of its own.

Walker and Ni (2011), "Anderson acceleration for fixed-point iterations".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _fixed_point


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


def start(x: Array, memory: int) -> Mixer:
    """A search from `x`, which extrapolates from `memory` earlier steps."""
    history, one = jnp.zeros((memory, x.size), x.dtype), jnp.ones((), x.dtype)
    return Mixer(x, x, jnp.zeros_like(x), history, history, jnp.int32(0), one, jnp.array(False))


def advance(mixer: Mixer, gap: Array, weights: ArrayLike, damping: ArrayLike = 1.0) -> Mixer:
    """Choose the next trial, given `gap` = g(trial) - trial, measured in `weights`.

    A trial whose gap is NaN, or has more than doubled, is rejected for a shorter plain step.
    """
    weights = jnp.broadcast_to(weights, gap.shape).ravel()
    size, last_size = (jnp.linalg.norm(weights * x.ravel()) for x in (gap, mixer.gap))
    accept = jnp.isfinite(size) & (~mixer.started | (size <= 2 * last_size) | (mixer.length < 0.05))
    point, gap = jnp.where(accept, mixer.trial, mixer.point), jnp.where(accept, gap, mixer.gap)
    slot, remember = mixer.streak % len(mixer.moves), accept & mixer.started
    moves = jnp.where(remember, mixer.moves.at[slot].set((point - mixer.point).ravel()), 0.0)
    changes = jnp.where(remember, mixer.changes.at[slot].set((gap - mixer.gap).ravel()), 0.0)
    length = jnp.where(accept, jnp.minimum(1.5 * mixer.length, 1.0), mixer.length / 3)
    mix = _fixed_point._least_squares(changes * weights, gap.ravel() * weights)
    step = damping * length
    trial = point + step * gap - (mix @ (moves + step * changes)).reshape(gap.shape)
    streak = jnp.where(accept, mixer.streak + 1, 0)
    return Mixer(trial, point, gap, moves, changes, streak, length, mixer.started | accept)
