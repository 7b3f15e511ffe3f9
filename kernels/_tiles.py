"""Work on the indices 0, ..., n - 1, a tile at a time, so that memory holds only one tile's."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._indexing import arange, pick
from ._profile import device_profile
from ._trees import stored

T = TypeVar("T")
NEWTON_COST = 32  # of Newton's method for each unknown, against a plain formula
_WORD = 32  # flags are packed so many to an integer


def tile_size(cost: int = 1) -> int:
    """How many evaluations to make at once, if each needs `cost` times the usual memory."""
    return max(device_profile().search_tile // cost, 1)


def equal_parts(n: int, most: int) -> tuple[int, int]:
    """The number and the size of the fewest equal parts, of at most `most`, that cover `n`."""
    parts = -(-n // max(most, 1))
    return parts, -(-n // parts)


def in_tiles(f: Callable[[Array], T], n: int, tile: int) -> T:
    """`vmap(f)(arange(n))`, at most `tile` at a time. Unlike `lax.map`, it compiles `f` once."""
    return join_tiles(jax.vmap(f), n, tile)


def join_tiles(batched: Callable[[Array], T], n: int, tile: int, axis: int = 0) -> T:
    """`batched(arange(n))`, whose results run along `axis`, at most `tile` at a time."""
    tiles, tile = equal_parts(n, tile)
    if tiles == 1:
        return batched(arange(n))

    def empty(part: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((*part.shape[:axis], n, *part.shape[axis + 1 :]), part.dtype)

    traced_once = jax.jit(batched)
    first = jax.tree.map(empty, jax.eval_shape(traced_once, arange(tile)))
    return refill_tiles(traced_once, first, n, tile, axis)


def refill_tiles(
    batched: Callable[[Array], T],
    whole: T,
    n: int,
    tile: int,
    axis: int,
    stale: Array | None = None,
) -> T:
    """Write `join_tiles` into `whole`, but only the tiles with an index that `stale` (n,) marks."""
    tiles, tile = equal_parts(n, tile)

    def fill(t: Array, whole: T) -> T:
        start = jnp.minimum(t * tile, n - tile).astype(jnp.int32)

        def write(whole: T) -> T:
            put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
            return jax.tree.map(put, whole, batched(start + arange(tile)))

        if stale is None:
            return write(whole)
        return when(lax.dynamic_slice_in_dim(stale, start, tile).any(), write, whole)

    return batched(arange(n)) if tiles == 1 else lax.fori_loop(0, tiles, fill, whole)


def tabulate(f: Callable[..., T], *indices: Array, cost: int) -> T:
    """`f` of scalars at every entry of matrices of `indices`, which broadcast to one shape.

    A plain formula keeps the two axes, so that work which depends on only one is done once. A
    search has no such work, and each `vmap` of its loops is slow to trace.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in indices))
    if cost >= NEWTON_COST:
        flat = jax.vmap(f)(*(jnp.broadcast_to(x, shape).ravel() for x in indices))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), flat)

    def over(size: int, g: Callable[..., T]) -> Callable[..., T]:
        def mapped(*xs: Array) -> T:
            axes = [0 if len(x) == size else None for x in xs]
            return jax.vmap(g, axes)(*(x if len(x) == size else x[0] for x in xs))

        return mapped

    return over(shape[0], over(shape[1], f))(*indices)


def update_where(flags: Array, update: Callable[[Array, T], T], carry: T, tile: int) -> T:
    """`carry = update(indices, carry)` for the indices that `flags` (n,) marks, `tile` at a time.

    The work grows with their number, and hardly with n. The last tile repeats the last index.
    """
    # XLA divides each index of a gather by the tile's length, which a power of two makes cheap.
    tile = min(len(flags), 1 << max(tile, 1).bit_length() - 1)
    bits = jnp.pad(flags, (0, -len(flags) % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    words = (bits << jnp.arange(_WORD, dtype=jnp.uint32)).sum(axis=1, dtype=jnp.uint32)
    ends = jnp.cumsum(_count_bits(words))

    def marked(rank: Array) -> Array:
        """The index of the flag that has `rank` flags before it: find its word, then its bit."""
        place = jnp.searchsorted(ends, rank, "right", method="scan_unrolled").astype(jnp.int32)
        word, index = pick(words, place), place * _WORD
        rank -= pick(ends, place) - _count_bits(word)
        for width in (16, 8, 4, 2, 1):
            below = _count_bits(word & (2**width - 1))
            skip = rank >= below
            word, rank = jnp.where(skip, word >> width, word), jnp.where(skip, rank - below, rank)
            index = jnp.where(skip, index + width, index)
        return index

    def advance(t: Array, carry: T) -> T:
        ranks = jnp.minimum(t * tile + arange(tile), ends[-1] - 1)
        return update(stored(marked(ranks)), carry)

    return lax.fori_loop(jnp.int32(0), (ends[-1] + tile - 1) // tile, advance, carry)


def _count_bits(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def when(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if `condition` holds. Under `vmap`, `lax.cond` would always do the work."""

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        traced, result = jax.make_jaxpr(update, return_shape=True)(state[1])
        # Unless they are tied to the flag, XLA moves work on these out of the loop, and does it.
        outside = {i: x for i, x in enumerate(traced.consts) if isinstance(x, jax.core.Tracer)}
        _, tied = lax.optimization_barrier((state[0], outside))
        consts = [tied.get(i, x) for i, x in enumerate(traced.consts)]
        updated = jax.core.eval_jaxpr(traced.jaxpr, consts, *jax.tree.leaves(state[1]))
        return jnp.array(False), jax.tree.unflatten(jax.tree.structure(result), updated)

    return lax.while_loop(lambda state: state[0], once, (condition, carry))[1]
