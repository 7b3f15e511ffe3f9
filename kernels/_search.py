"""Maximise f(i, j) over options j, for every state i, without a states × options array.

An objective takes two scalar indices and returns -inf, never NaN, where j is not allowed.
It is vectorised here with i and j on separate axes, so that work which depends on only one
of them is done once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from ._profile import device_profile
from ._trees import choose

Objective = Callable[[Array, Array], Array]

_AXIS = "rows"


class Best(NamedTuple):
    """A maximum and the option that attains it. With no option allowed the value is -inf."""

    value: Array
    index: Array  # type: ignore[assignment]


def tile_size(cost: int = 1) -> int:
    """How many evaluations to make at once, if each needs `cost` times the usual memory."""
    return max(device_profile().search_tile // cost, 1)


def on_every_device(function: Callable[[Any], Any], mesh: Mesh | None) -> Callable[[Any], Any]:
    """`function`, run in step on all of `mesh`. Within it, searches may be given that `mesh`.

    Each device has the whole argument and the whole result, and does its share of each search.
    """
    if mesh is None:
        return function
    line, whole = Mesh(mesh.devices.ravel(), (_AXIS,), axis_types=(AxisType.Auto,)), PartitionSpec()
    return jax.shard_map(function, mesh=line, in_specs=whole, out_specs=whole, check_vma=False)


def in_tiles(f: Callable[[Array], Any], n: int, tile: int, mesh: Mesh | None = None) -> Any:
    """`vmap(f)(arange(n))`, at most `tile` at a time. Unlike `lax.map`, it compiles `f` once."""
    return join_tiles(jax.vmap(f), n, tile, 0, mesh)


def join_tiles(
    batched: Callable[[Array], Any], n: int, tile: int, axis: int, mesh: Mesh | None = None
) -> Any:
    """`batched(arange(n))`, whose results run along `axis`, at most `tile` at a time.

    Within `on_every_device`, each device of `mesh` takes its share and gathers the others'.
    """
    if mesh is not None:
        share = -(-n // mesh.size)
        first = lax.axis_index(_AXIS) * share
        mine = join_tiles(lambda i: batched(jnp.minimum(first + i, n - 1)), share, tile, axis)

        def gather(part: Array) -> Array:
            whole = lax.all_gather(part, _AXIS, axis=axis, tiled=True)
            return lax.slice_in_dim(whole, 0, n, axis=axis)

        return jax.tree.map(gather, mine)

    tiles, tile = _split(n, tile)
    offsets = jnp.arange(tile, dtype=jnp.int32)
    if tiles == 1:
        return batched(offsets)

    def fill(t: Array, whole: Any) -> Any:
        start = jnp.minimum(t * tile, n - tile).astype(jnp.int32)
        return jax.tree.map(
            lambda into, part: lax.dynamic_update_slice_in_dim(into, part, start, axis),
            whole,
            batched(start + offsets),
        )

    def empty(part: Any) -> Array:
        return jnp.zeros((*part.shape[:axis], n, *part.shape[axis + 1 :]), part.dtype)

    batched = jax.jit(batched)
    return lax.fori_loop(0, tiles, fill, jax.tree.map(empty, jax.eval_shape(batched, offsets)))


def _split(n: int, most: int) -> tuple[int, int]:
    """The number and the size of the fewest equal parts, of at most `most`, that cover `n`."""
    parts = -(-n // max(most, 1))
    return parts, -(-n // parts)


def _best_of(values: Array, options: Array) -> Best:
    """The first maximum along the last axis. Two plain reductions are quicker than `argmax`."""
    top = values.max(axis=-1)
    first = jnp.where(values >= top[..., None], options, options[-1]).min(axis=-1)
    return Best(top, first)


def better(old: Best, new: Best) -> Best:
    """The higher of two, entry by entry. A tie keeps the old."""
    gain = new.value > old.value
    return Best(jnp.where(gain, new.value, old.value), jnp.where(gain, new.index, old.index))


def _over_blocks(search: Callable[[Array], Any], merge: Callable, n: int, block: int) -> Any:
    """Merge `search` over blocks of 0, ..., n - 1, each sharing an option with the next."""
    if n <= block:
        return search(jnp.arange(n, dtype=jnp.int32))
    blocks, step = _split(n - 1, block - 1)
    offsets = jnp.arange(step + 1, dtype=jnp.int32)
    search = jax.jit(search)

    def take(b: Array, sofar: Any) -> Any:
        found = search(jnp.minimum(b * step, n - 1 - step).astype(jnp.int32) + offsets)
        return choose(b == 0, found, merge(sofar, found))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, offsets))
    return lax.fori_loop(0, blocks, take, empty)


def full_search(
    objective: Objective,
    states: int,
    options: int,
    tile: int | None = None,
    mesh: Mesh | None = None,
) -> Best:
    """The global maximum at each state, (states,), by trying every option, `tile` at a time."""
    tile = tile or tile_size()
    block = min(options, max(tile // min(states, 64), 2))

    def at_state(i: Array) -> Best:
        def search(js: Array) -> Best:
            return _best_of(jax.vmap(lambda j: objective(i, j))(js), js)

        return _over_blocks(search, better, options, block)

    return in_tiles(at_state, states, tile // block, mesh)


def monotone_search(objective: Objective, states: int, options: int) -> Best:
    """The global maximum at each state, (states,), if the best option never falls with the state.

    The middle state's answer splits the options between the two halves, and so on down. Each
    halving is one pass over the options, so the work is (states + options) log₂ states, and
    concavity plays no part. Gordon and Qiu (2018), "A divide and conquer algorithm for
    exploiting policy function monotonicity".
    """
    depth = states.bit_length()
    js = jnp.arange(options, dtype=jnp.int32)
    ranks = jnp.arange((states + 1) // 2, dtype=jnp.int32)

    # States are numbered from 1 here; entry 0, and any beyond the last, bound the search.
    def halve(level: Array, carry: tuple[Best, Array]) -> tuple[Best, Array]:
        best, owner = carry
        stride = jnp.left_shift(1, depth - 1 - level).astype(jnp.int32)
        middles = jnp.where(ranks <= (states - stride) // (2 * stride), (2 * ranks + 1) * stride, 0)
        # An option goes to one state only, so each state also tries its lower bound.
        who = jnp.concatenate([owner, jnp.where(middles > 0, middles, states + 1)])
        what = jnp.concatenate([js, best.index[jnp.maximum(middles - stride, 0)]])
        values = jax.vmap(objective)(jnp.minimum(who, states) - 1, what)
        top = best.value.at[who].max(values, mode="drop")
        winners = jnp.where(values >= top.at[who].get(mode="clip"), what, options - 1)
        index = best.index.at[who].min(winners, mode="drop")
        split = index.at[owner].get(mode="fill", fill_value=options - 1)
        return Best(top, index), owner + jnp.where(js <= split, -1, 1) * (stride // 2)

    dtype = jax.eval_shape(objective, js[0], js[0]).dtype
    index = jnp.full(states + 1, options - 1, jnp.int32).at[0].set(0)
    start = Best(jnp.full(states + 1, -jnp.inf, dtype), index), jnp.full_like(js, 2 ** (depth - 1))
    best, _ = lax.fori_loop(0, depth, halve, start)
    return Best(best.value[1:], best.index[1:])


def zoom_search(
    objective: Callable[[Array], Array], start: Array, options: int, reach: int = 3
) -> Best:
    """A local maximum for one state: try `reach` steps each way, move, and shorten the step."""
    offsets = jnp.arange(-reach, reach + 1, dtype=jnp.int32)
    steps = [max(options // (2 * reach), 1)]
    while steps[-1] > 1:
        steps.append(-(-steps[-1] // (reach + 1)))

    def move(best: Best, step: Array) -> tuple[Best, None]:
        js = jnp.clip(best.index + step * offsets, 0, options - 1)
        return better(best, _best_of(jax.vmap(objective)(js), js)), None

    objective = jax.jit(objective)
    first = Best(jnp.full((), -jnp.inf, jax.eval_shape(objective, start).dtype), start)
    return lax.scan(move, first, jnp.array(steps, jnp.int32))[0]


def rises(low: Array, high: Array, low_next: Array, high_next: Array, slack: Array) -> Array:
    """Whether the gain from a low option to a high one is no smaller at the next state.

    These are increasing differences, under which the best option never falls with the state,
    whatever function of the option alone is added (Topkis 1978, "Minimizing a submodular
    function on a lattice"). `slack` is the size of a term below which rounding rules.
    """
    crossed = high + low_next
    rounding = 32 * jnp.finfo(crossed.dtype).eps * (jnp.abs(high) + jnp.abs(low_next) + slack)
    return (crossed == -jnp.inf) | (low + high_next >= crossed - rounding)


def audit(
    reward: Objective,
    bonus: Callable[[Array], Array],
    states: Array,
    options: int,
    run: int,
    slack: Array,
    tile: int | None = None,
) -> tuple[Best, Array]:
    """Search reward(i, j) + bonus(j) in full at a few `states` (t,), given in increasing order.

    Returns their maxima (t,), and whether the reward has increasing differences between each
    and the next, within every `run` of consecutive options.
    """

    def search(js: Array) -> tuple[Best, Array]:
        r = jax.vmap(lambda i: jax.vmap(lambda j: reward(i, j))(js))(states)
        fine = rises(r[:-1, :-1], r[:-1, 1:], r[1:, :-1], r[1:, 1:], slack)
        return _best_of(r + jax.vmap(bonus)(js), js), jnp.all(fine | (js[1:] % run == 0))

    def merge(old: tuple[Best, Array], new: tuple[Best, Array]) -> tuple[Best, Array]:
        return better(old[0], new[0]), old[1] & new[1]

    return _over_blocks(search, merge, options, max((tile or tile_size()) // len(states), 2))
