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
    return Best(
        top, -highest(jnp.where(values < jnp.expand_dims(top, axis), -last, -options), axis)
    )


def highest(values: Array, axis: int) -> Array:
    """`values.max(axis)`, which XLA runs several times faster as a chain if the axis is short."""
    if values.shape[axis] > _SHORT:
        return values.max(axis=axis)
    return functools.reduce(jnp.maximum, jnp.unstack(values, axis=axis))


def better(old: Best, new: Best) -> Best:
    """The higher of two, entry by entry. A tie keeps the old."""
    return choose(new.value > old.value, new, old)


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


def _over_blocks(search: Callable[[Array], T], merge: Callable[[T, T], T], n: int, block: int) -> T:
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

        return _over_blocks(search, better, options, block)

    return in_tiles(at_state, states, tile // block)


def monotone_search(objective: Objective, states: int, options: int) -> Best:
    """The global maximum at each state, (states,), if the best option never falls with the state.

    The middle state's answer splits the options between the two halves, and so on down. Each
    halving is one pass over the options, so the work is (states + options) log₂ states, and
    concavity plays no part. Gordon and Qiu (2018), "A divide and conquer algorithm for
    exploiting policy function monotonicity".
    """
    depth, js, ranks = states.bit_length(), arange(options), arange((states + 1) // 2)

    # States are numbered from 1 here; entry 0, and any beyond the last, bound the search.
    def halve(level: Array, carry: tuple[Best, Array]) -> tuple[Best, Array]:
        best, owner = carry
        stride = jnp.left_shift(1, depth - 1 - level).astype(jnp.int32)
        middles = jnp.where(ranks <= (states - stride) // (2 * stride), (2 * ranks + 1) * stride, 0)
        # An option goes to one state only, so each state also tries its lower bound.
        who = jnp.concatenate([owner, jnp.where(middles > 0, middles, states + 1)])
        what = jnp.concatenate([js, best.option[jnp.maximum(middles - stride, 0)]])
        keys = _to_keys(jax.vmap(objective)(jnp.minimum(who, states) - 1, what))
        top = best.value.at[who].max(keys, mode="drop")
        winners = jnp.where(keys >= top.at[who].get(mode="clip"), what, options - 1)
        option = best.option.at[who].min(winners, mode="drop")
        split = option.at[owner].get(mode="fill", fill_value=options - 1)
        return Best(top, option), owner + jnp.where(js <= split, -1, 1) * (stride // 2)

    dtype = jax.eval_shape(objective, js[0], js[0]).dtype
    option = jnp.full(states + 1, options - 1, jnp.int32).at[0].set(0)
    nothing = Best(_to_keys(jnp.full(states + 1, -jnp.inf, dtype)), option)
    best, _ = lax.fori_loop(0, depth, halve, (nothing, jnp.full_like(js, 2 ** (depth - 1))))
    return Best(lax.bitcast_convert_type(_flip(best.value[1:]), dtype), best.option[1:])


def _to_keys(values: Array) -> Array:
    """Integers in the order of `values`. A GPU has no atomic maximum of doubles."""
    return _flip(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def _flip(bits: Array) -> Array:
    """Reverse the order of the negative numbers."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def check_differences(
    objective: Objective, states: Array, options: int, run: int, size: Array, tile: int
) -> tuple[Best, Array]:
    """Search in full at a few `states` (t,), given in increasing order.

    Returns their maxima (t,), and whether, within every `run` of consecutive options, the gain
    from one option to the next is no smaller at the next state. Under these increasing
    differences the best option never falls with the state (Topkis 1978, "Minimizing a submodular
    function on a lattice"). `size` is that of a term below which rounding rules.
    """

    def search(js: Array) -> tuple[Best, Array]:
        f = jax.vmap(lambda i: jax.vmap(lambda j: objective(i, j))(js))(states)
        low, high, low_next, high_next = f[:-1, :-1], f[:-1, 1:], f[1:, :-1], f[1:, 1:]
        crossed = high + low_next
        rounding = 32 * jnp.finfo(f.dtype).eps * (jnp.abs(high) + jnp.abs(low_next) + size)
        rises = (crossed == -jnp.inf) | (low + high_next >= crossed - rounding)
        return best_of(f, js), jnp.all(rises | (js[1:] % run == 0))

    def merge(old: tuple[Best, Array], new: tuple[Best, Array]) -> tuple[Best, Array]:
        return better(old[0], new[0]), old[1] & new[1]

    return _over_blocks(search, merge, options, max(tile // len(states), 2))
