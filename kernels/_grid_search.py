"""Maximise f(i, j) over options j, for every state i, without a states × options array.

An objective takes two scalar indices and returns -inf, never NaN, where j is not allowed.
It is vectorised here with i and j on separate axes, so that work which depends on only one
of them is done once.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._indexing import arange
from ._tiles import equal_parts, in_tiles
from ._trees import choose

Objective = Callable[[Array, Array], Array]
T = TypeVar("T")
# A tile of a full search holds so many states, among which it shares the work on each option.
_STATES_PER_TILE = 64
_SHORT = 8  # a longer chain of maxima gains little, and is slow to compile


class Best(NamedTuple):
    """A maximum and the option that attains it. With no option allowed the value is -inf."""

    value: Array
    option: Array


def best_of(values: Array, options: Array, axis: int = -1) -> Best:
    """The maximum along `axis`, at its lowest option. Two plain reductions beat `argmax`."""
    top, last = highest(values, axis), jnp.iinfo(options.dtype).max
    return Best(top, lowest(jnp.where(values < jnp.expand_dims(top, axis), last, options), axis))


def highest(values: Array, axis: int) -> Array:
    """`values.max(axis)`, which XLA runs several times faster as a chain if the axis is short."""
    if values.shape[axis] > _SHORT:
        return values.max(axis=axis)
    return functools.reduce(jnp.maximum, jnp.unstack(values, axis=axis))


def lowest(values: Array, axis: int) -> Array:
    """The same for `values.min(axis)`.

    It is not `-highest(-values)`: in a chain of integer maxima, NVIDIA's assembler can drop a sign.
    """
    if values.shape[axis] > _SHORT:
        return values.min(axis=axis)
    return functools.reduce(jnp.minimum, jnp.unstack(values, axis=axis))


def better(old: Best, new: Best) -> Best:
    """The higher of two, entry by entry. A tie keeps the old."""
    return choose(new.value > old.value, new, old)


def exceeds(new: Array, old: Array, size: Array, ulps: int = 64) -> Array:
    """Whether `new` is higher by more than rounding, in sums of terms as large as `size`.

    The default is as much as two compilations of one objective may differ.
    """
    return new > plus_rounding(old, size, ulps)


def plus_rounding(value: Array, size: Array, ulps: int) -> Array:
    noise = ulps * jnp.finfo(value.dtype).eps * (jnp.abs(value) + size)
    return jnp.where(value > -jnp.inf, value + noise, value)


def largest(values: Array, count: int) -> Best:
    """The `count` largest of `values` (n,), in falling order.

    They lie in the `count` blocks with the highest maxima, so only those are sorted. XLA's own
    `top_k` often sorts all n.
    """
    blocks, width = equal_parts(len(values), math.isqrt(len(values) // count))
    lowest = -jnp.inf if jnp.issubdtype(values.dtype, jnp.floating) else 0
    table = jnp.pad(values, (0, blocks * width - len(values)), constant_values=lowest)
    table = table.reshape(blocks, width)
    rows = jnp.sort(lax.sort_key_val(-table.max(axis=1), arange(blocks))[1][:count])
    places = rows[:, None] * width + arange(width)
    keys, places = lax.sort_key_val(-table[rows].ravel(), places.ravel())
    return Best(-keys[:count], places[:count])


def over_blocks(search: Callable[[Array], T], merge: Callable[[T, T], T], n: int, block: int) -> T:
    """Merge `search` over blocks of 0, ..., n - 1, each sharing an option with the next."""
    if n <= block:
        return search(arange(n))
    blocks, step = equal_parts(n - 1, block - 1)
    offsets, traced_once = arange(step + 1), jax.jit(search)

    def take(b: Array, sofar: T) -> T:
        found = traced_once(jnp.minimum(b * step, n - 1 - step).astype(jnp.int32) + offsets)
        return choose(b == 0, found, merge(sofar, found))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, offsets))
    return lax.fori_loop(0, blocks, take, empty)


def full_search(objective: Objective, states: int, options: int, tile: int) -> Best:
    """The global maximum at each state, (states,), by trying every option, `tile` at a time."""
    block = min(options, max(tile // min(states, _STATES_PER_TILE), 2))

    def at_state(i: Array) -> Best:
        def search(js: Array) -> Best:
            return best_of(jax.vmap(lambda j: objective(i, j))(js), js)

        return over_blocks(search, better, options, block)

    return in_tiles(at_state, states, tile // block)
