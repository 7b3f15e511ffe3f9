"""Motion by lotteries on a tensor grid of any dimension, beside an exogenous Markov chain.

A state is (e, i): a state of the chain, and one of the grid's n points, numbered with the last
axis moving fastest. In one step the chain moves, and then point i goes to the corners of one cell.
Discrete states that are chosen repeat the grid, so n may be a multiple of its size.
Young (2010), "Solving the incomplete markets model with aggregate uncertainty using the
Krusell-Smith algorithm and non-stochastic simulations".
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ._indexing import pick, ravel
from ._interpolate import bracket

_MOST_WRITTEN_OUT = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lottery:
    """State (e, i) goes to the corners of a cell, in a grid of this `shape`, and keeps its e.

    Attributes:
        cell: (branches, n_e, n), the cell's lowest corner.
        weights: such an array for each of the 2^d corners, in the order of their numbers. Branches
            add up, and the weights need not sum to one.
    """

    cell: Array
    weights: tuple[Array, ...]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def between(cls, grids: Sequence[Array], points: Sequence[Array]) -> "Lottery":
        """The lottery whose mean is `points`, given with an array for each axis of the grid."""
        places = [bracket(grid, x) for grid, x in zip(grids, points, strict=True)]
        return cls.at(places, tuple(map(len, grids)))

    @classmethod
    def at(cls, places: Sequence[tuple[Array, Array]], shape: tuple[int, ...]) -> "Lottery":
        """The same, given the cell and the share along each axis, as `bracket` finds them."""
        cells, (first, *others) = zip(*places, strict=True)
        weights = [1 - first, first]
        for share in others:
            weights = [weight * side for weight in weights for side in (1 - share, share)]
        return cls(ravel(cells, shape), tuple(weights), shape)

    @classmethod
    def equal_to(
        cls, linear: Callable[[Array], Array], cell: Array, shape: tuple[int, ...]
    ) -> "Lottery":
        """The lottery whose `pull` is a `linear` map in which each state reads only its `cell`.

        Colour the points by whether they are even or odd along each axis. No two corners of a cell
        are alike, so one product for each colour gives every weight (Curtis, Powell and Reid 1974).
        """
        parities = np.indices(shape).reshape(len(shape), -1) % 2
        colours = np.ravel_multi_index(tuple(parities), (2,) * len(shape)).astype(np.int32)
        corners = range(2 ** len(shape))
        images = [linear(jnp.broadcast_to(1.0 * (colours == k), cell.shape)) for k in corners]
        lowest = pick(jnp.asarray(colours), cell)
        weights = (lax.select_n(lowest ^ k, *images)[None] for k in corners)
        return cls(cell[None], tuple(weights), shape)

    @property
    def offsets(self) -> list[int]:
        """The number of each corner of a cell, less that of the lowest."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return [int(np.dot(corner, strides)) for corner in np.ndindex((2,) * len(self.shape))]

    def scaled(self, factor: ArrayLike) -> "Lottery":
        """The same moves, with every weight times `factor`."""
        return Lottery(self.cell, tuple(weight * factor for weight in self.weights), self.shape)

    def in_one_row(self) -> "Lottery":
        """The same moves, with every state numbered once and for all: quicker inside a loop."""
        cell, *weights = (x.reshape(len(x), 1, -1) for x in (self._states(), *self.weights))
        return Lottery(cell, tuple(weights), self.shape)

    def pull(self, values: Array) -> Array:
        """The weighted sum of `values` (n_e, n) over each state's destinations."""
        cells, flat = self._states(), values.ravel()
        corners = zip(self.weights, self.offsets, strict=True)
        first, *others = (weight * pick(flat, cells + offset) for weight, offset in corners)
        branches = sum(others, first)
        return add_branches(branches).reshape(values.shape)

    def push(self, mass: Array) -> Array:
        """Where `mass` (n_e, n) ends up. This is the transpose of `pull`."""
        rows = mass.reshape(self.cell.shape[1:])
        # Corners that are neighbours along the last axis are added as one pair.
        pairs = jnp.stack([(weight * rows).ravel() for weight in self.weights], axis=1)
        starts = self._states().reshape(-1, 1) + np.array(self.offsets[::2], self.cell.dtype)
        total = lax.scatter_add(
            jnp.zeros(mass.size, pairs.dtype),
            starts.reshape(-1, 1),
            pairs.reshape(starts.size, -1),
            lax.ScatterDimensionNumbers((1,), (), (0,)),
            mode="promise_in_bounds",
        )
        return total.reshape(mass.shape)

    def _states(self) -> Array:
        """Where each cell starts among all states."""
        _, n_e, n = self.cell.shape
        return self.cell + n * jnp.arange(n_e, dtype=self.cell.dtype)[:, None]


def add_branches(terms: Array) -> Array:
    """The sum over the first axis. XLA adds a few terms more quickly if they are written out."""
    return sum(terms[1:], terms[0]) if len(terms) <= _MOST_WRITTEN_OUT else terms.sum(axis=0)


def norm(x: Array) -> Array:
    """The Euclidean norm of x (n_e, n). A product of matrices compiles faster than a sum."""
    return jnp.sqrt(jnp.trace(x @ x.T))


class LawOfMotion(NamedTuple):
    """The operator T x = transition @ (lottery.pull(x) - drain * x[:, 0]) on arrays (n_e, n).

    With a `drain` equal to the sum of the weights, T sends whatever is constant along the grid
    to zero. That removes the unit roots of a Markov chain and keeps its other roots. A `refill`
    (n_e, n) does the same where those who leave are replaced: T x is then less by refill · x.
    """

    lottery: Lottery
    transition: Array
    drain: ArrayLike = 0.0
    refill: Array | None = None

    def pull(self, values: Array) -> Array:
        """T x: an expectation."""
        pulled = self.transition @ (self.lottery.pull(values) - self.drain * values[:, :1])
        return pulled if self.refill is None else pulled - (self.refill * values).sum()

    def push(self, mass: Array) -> Array:
        """Tᵀ x: next period's distribution."""
        moved = self.transition.T @ mass
        drained = self.drain * moved.sum(axis=1, keepdims=True)
        pushed = self.lottery.push(moved) - jnp.where(jnp.arange(mass.shape[1]) == 0, drained, 0.0)
        return pushed if self.refill is None else pushed - self.refill * mass.sum()
