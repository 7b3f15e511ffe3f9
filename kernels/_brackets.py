"""The best of a list of options at every state of many lines, with or without taste shocks.

Where the best option moves one way along a line, the answers at two states bracket those between
them. So a few states search every option, and each level of further states only its brackets.
With a `scale`, a bracket holds every option that has any chance: under increasing differences the
likelihood ratio is monotone, so none outside it has. Gordon and Qiu (2018), "A divide and conquer
algorithm for exploiting policy function monotonicity".
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ._grid_search import highest, lowest
from ._indexing import arange, divide, pick
from ._iteration import iterate
from ._profile import device_profile
from ._tiles import NEWTON_COST, equal_parts, join_tiles, tile_size, update_where

# (line, state, option) to a value, which is -inf if not allowed, and a vector to be averaged.
Objective = Callable[[Array, Array, Array], tuple[Array, Array]]

# Neighbouring states that share a bracket. With a scale, brackets are wide anyway.
_BLOCK, _BLOCK_WITH_SCALE = 8, 16
_BLOCK_IN_FULL = 64  # states that share the work on each option, in a full search
_WINDOW = 8  # options tried at once, at the least
_ROUND = 5  # windows that each unfinished bracket tries before the finished ones drop out
# Wide brackets are rare, so their tiles are this many times smaller, down to so many blocks.
_FEW, _LEAST_TILE = 32, 64


class Found(NamedTuple):
    """By state: the highest value and the first option that gives it.

    With a scale, `low` and `high` are the ends of the options that have a chance. Or else `total`
    is Σ exp((value - top) / scale), and `sums` (..., m) the sum of the vectors in those weights.
    """

    top: Array
    option: Array
    low: Array | None = None
    high: Array | None = None
    total: Array | None = None
    sums: Array | None = None


@dataclasses.dataclass(frozen=True)
class Search:
    """The `objective` on so many `lines` of `length` states, each with so many `options`.

    `scale` is None or positive, and `cost` is that of the objective against a plain formula.
    """

    objective: Objective
    lines: int
    length: int
    options: int
    scale: Array | None
    dtype: DTypeLike
    cost: int = 1

    def in_full(self, stride: int = 1) -> Found:
        """Try every option at every `stride`th state and the last. Results are (lines, states)."""
        return self._level(stride, None, final=True)

    def in_brackets(self) -> Found:
        """The same at every state, if the best option is monotone along each line.

        It takes the states between two that have no option to have none either.
        """
        found = None
        for level in range(max(round(math.log(self.length, self._block)), 2) - 1, -1, -1):
            found = self._level(self._block**level, found, final=level == 0)
        assert found is not None
        return found

    def states(self, stride: int) -> np.ndarray:
        """Every `stride`th state, and the last."""
        return np.minimum(np.arange(0, self.length - 1 + stride, stride), self.length - 1)

    def _level(self, stride: int, coarser: Found | None, final: bool) -> Found:
        count = len(self.states(stride))
        blocks, size = equal_parts(count, _BLOCK_IN_FULL)
        if coarser is not None:
            blocks, size = -(-count // self._block), self._block
        n = self.lines * blocks
        # A bracket's usual length, if the best option moves evenly along a line.
        usual = self.options if coarser is None else stride * size * self.options // self.length
        wide = max(_WINDOW, min(usual, device_profile().widest_window // self.cost))

        def window(block: Array, first: Array, width: int) -> Found:
            line, place = divide(block, blocks)
            states = jnp.minimum((place * size + arange(size)[:, None]) * stride, self.length - 1)
            return self._window(line, states, first, width, final)

        def onward(block: Array, first: Array, windows: Array | int, sofar: Found) -> Found:
            """`sofar`, with so many more windows side by side from the `first` option."""

            def step(sofar: Found, i: Array) -> Found:
                return self._merge(sofar, window(block, first + i * wide, wide))

            return iterate(step, sofar, lambda _: True, windows)[0]

        def everywhere(block: Array) -> Found:
            blank = jax.eval_shape(lambda: window(block, block, 1))
            blank = jax.tree.map(jnp.zeros_like, blank)
            nothing = blank._replace(top=blank.top - jnp.inf)
            return onward(block, 0 * block, -(-self.options // wide), nothing)

        tile = tile_size(self.cost * size * (wide if coarser is None else _WINDOW))
        if coarser is None:
            found = join_tiles(everywhere, n, tile, axis=1)
        else:
            # One window settles most brackets: with a scale, only those of a single option.
            (low, high), width = (
                self._brackets(coarser, blocks),
                _WINDOW if self.scale is None else 1,
            )
            found = join_tiles(lambda b: window(b, pick(low, b), width), n, tile, axis=1)

            def further(found: Found, count: Array) -> Found:
                first = low + width + count * _ROUND * wide

                def update(block: Array, found: Found) -> Found:
                    start, sofar = pick(first, block), jax.tree.map(lambda x: x[:, block], found)
                    left = divide((pick(high, block) - start).max(), wide)[0] + 1
                    new = onward(block, start, jnp.minimum(left, _ROUND), sofar)
                    return jax.tree.map(lambda x, part: x.at[:, block].set(part), found, new)

                return update_where(first <= high, update, found, max(_LEAST_TILE, tile // _FEW))

            rounds = ((high - low).max() - width) // (_ROUND * wide) + 1
            found = iterate(further, found, lambda _: True, rounds)[0]
        return jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(self.lines, blocks * size, *x.shape[2:])[:, :count],
            found,
        )

    def _brackets(self, coarser: Found, blocks: int) -> tuple[Array, Array]:
        """The first and the last option of each block, which lies between two `coarser` states."""
        left = np.arange(blocks)
        right = np.minimum(left + 1, coarser.top.shape[1] - 1)
        low, high = (coarser.option if x is None else x for x in (coarser.low, coarser.high))
        some = coarser.top > -jnp.inf
        low, high = jnp.where(some, low, 0), jnp.where(some, high, self.options - 1)
        high = jnp.maximum(high[:, left], high[:, right]) * (some[:, left] | some[:, right])
        return jnp.minimum(low[:, left], low[:, right]).ravel(), high.ravel()

    def _window(self, line: Array, states: Array, first: Array, width: int, final: bool) -> Found:
        """`width` options from the `first` (b,), at the `states` (size, b) of each `line` (b,)."""
        options = first + arange(width)[:, None]
        values, vectors = self._table(line, states, jnp.minimum(options, self.options - 1))
        options = options[:, None]
        values = jnp.where(options < self.options, values, -jnp.inf)
        top, option = _first_best(values, options)
        found = Found(top, jnp.minimum(option, self.options - 1))
        if self.scale is None:
            return found
        gaps = (values - top) * (1 / self.scale)
        counts = gaps > self._least_gap
        if not final:
            likely = jnp.where(counts, options, option)
            return found._replace(low=lowest(likely, 0), high=highest(likely, 0))
        weights = jnp.where(counts, jnp.exp(jnp.clip(gaps, self._least_gap, 0)), 0)
        sums = jnp.where(counts[..., None], weights[..., None] * vectors, 0).sum(axis=0)
        return found._replace(total=weights.sum(axis=0), sums=sums)

    def _table(self, line: Array, states: Array, options: Array) -> tuple[Array, Array]:
        """The objective (width, size, b). What depends on only some axes is computed once."""
        if self.cost < NEWTON_COST:
            by_state = jax.vmap(jax.vmap(self.objective), (None, 0, None))
            return jax.vmap(by_state, (None, None, 0))(line, states, options)
        indices = jnp.broadcast_arrays(line, states, options[:, None])
        flat = jax.vmap(self.objective)(*map(jnp.ravel, indices))
        return jax.tree.map(lambda x: x.reshape(*indices[0].shape, *x.shape[1:]), flat)

    @property
    def _block(self) -> int:
        return _BLOCK if self.scale is None else _BLOCK_WITH_SCALE

    @property
    def _least_gap(self) -> float:
        """So many scales below the best, an option's chance is lost in rounding."""
        return math.log(jnp.finfo(self.dtype).eps)

    def _merge(self, old: Found, new: Found) -> Found:
        """The result over two windows, of which `new` has the later options."""
        top = jnp.maximum(old.top, new.top)
        found = Found(top, jnp.where(new.top > old.top, new.option, old.option))
        if self.scale is None:
            return found
        gaps = [(part.top - top) * (1 / self.scale) for part in (old, new)]
        counts = [gap > self._least_gap for gap in gaps]
        if old.low is not None and old.high is not None:
            assert new.low is not None and new.high is not None
            low, high = jnp.where(counts[0], old.low, new.low), new.high
            return found._replace(low=low, high=jnp.where(counts[1], high, old.high))
        a, b = (jnp.where(c, jnp.exp(gap), 0) for c, gap in zip(counts, gaps, strict=True))
        assert old.sums is not None and new.sums is not None
        assert old.total is not None and new.total is not None
        sums = a[..., None] * old.sums + b[..., None] * new.sums
        return found._replace(total=a * old.total + b * new.total, sums=sums)


def _first_best(values: Array, options: Array) -> tuple[Array, Array]:
    """The maximum along the first axis, and its lowest option.

    It takes one pass: a second might compute the values anew, and round them differently.
    """

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        gains = (b[0] > a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return jnp.where(gains, b[0], a[0]), jnp.where(gains, b[1], a[1])

    worst = np.array(-np.inf, values.dtype), np.int32(np.iinfo(np.int32).max)
    return lax.reduce((values, jnp.broadcast_to(options, values.shape)), worst, better, (0,))
