"""The continuation value β E v(s', z'), from a table of v.

A table has the shape (rows, own). A row is a state that the agent cannot move (shocks, aggregates),
and the second axis runs over the states that its choices do move.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _indexing, _krylov, _lagrange, _linalg, _shares

from .period_return import PeriodReturn, Scalars
from .policy import typical

# Along one axis: the first index read, and the weights from there.
Stencil = tuple[Array, Array]
# With more rows than this, their transition matrix is never formed.
_DENSE_ROWS = 600


class Continuation(NamedTuple):
    """The operator from this device's `share` of v to the whole of β E v.

    If the discount depends on the row alone, a constant in each row alters no choice. Values
    are then kept relative to the own state `anchor`, which converges much faster and loses
    fewer digits (White 1963, "Dynamic programming, Markov chains, and the method of successive
    approximations"). Otherwise `discount` is None, and each choice brings its own.
    """

    expect: Callable[[Array], Array]
    discount: Array | None
    share: _shares.Share

    @classmethod
    def of(cls, period: PeriodReturn, share: _shares.Share | None = None) -> "Continuation":
        roles = period.roles
        onward = jax.vmap(lambda row: next_rows(period, row, period.row_state(row).now))
        terms = onward(_indexing.arange(roles.rows)) if roles.outside else []

        def expect(value: Array) -> Array:
            over_z = over_shocks(period, value)
            parts = [weight[:, None] * _indexing.pick(over_z, row) for row, weight in terms]
            return sum(parts[1:], parts[0]) if parts else over_z

        return cls(expect, period.discount_by_row(), share or _shares.Share(roles.box))

    @property
    def anchor(self) -> int:
        """The own state in the middle of the grids."""
        return _middle(self.share.shape[1:])

    def __call__(self, value: Array) -> Array:
        """The continuation value by today's row and tomorrow's own state."""
        expected = self.expect(value)
        return self.share.gather(self._relative_and_discounted(expected, expected))

    def at(self, value: Array, successor: Array) -> Array:
        """The entries `successor` (rows, k) of the result, each from its own row."""
        expected = self.expect(value)
        later = _indexing.pick(self.share.gather(expected).ravel(), successor)
        return self._relative_and_discounted(later, expected)

    def _relative_and_discounted(self, later: Array, expected: Array) -> Array:
        if self.discount is None:
            return later
        return self.discount[:, None] * (later - self.share.column(expected, self.anchor)[:, None])

    def discounted(self, payoff_discount: Array, later: Array) -> Array:
        """An entry of the result, times the choice's own discount if it lacks one."""
        return later if self.discount is not None else payoff_discount * later

    def level(self, at_anchor: Array) -> tuple[Array, Array]:
        """What to add in each row, (rows,), for the true value; and whether that is finite."""
        if self.discount is None:
            return jnp.zeros_like(at_anchor), jnp.array(True)
        rows, discount = len(at_anchor), self.discount[:, None]
        later = discount * self.expect(at_anchor[:, None])
        flows = jnp.hstack([later, jnp.ones_like(later)])

        def net(x: Array) -> Array:
            return x - discount * self.expect(x)

        def iterate(flow: Array) -> Array:
            goal = float(jnp.finfo(flow.dtype).eps) ** 0.7
            return _krylov.solve(net, flow[:, None], tolerance=goal, max_iterations=20_000)[:, 0]

        if rows <= _DENSE_ROWS:
            level, annuity = _linalg.solve(net(jnp.eye(rows, dtype=later.dtype)), flows).T
        else:
            level, annuity = jax.vmap(iterate)(flows.T)
        return level, jnp.all(annuity > 0) & (discount.min() < 1)

    def with_level(self, value: Array) -> tuple[Array, Array]:
        """The true value (*box) from the iteration's, and whether it is finite."""
        level, bounded = self.level(value.reshape(len(value), -1)[:, self.anchor])
        return value + level.reshape(-1, *[1] * (value.ndim - 1)), bounded

    def relative(self, value: Array) -> Array:
        """A true value (rows, own), less its `level`."""
        if self.discount is None:
            return value
        return value - self.discount[:, None] * self.expect(value[:, self.anchor, None])


def over_shocks(period: PeriodReturn, value: Array) -> Array:
    """The expectation of `value` (rows, k) over tomorrow's shocks alone."""
    transition = period.grids.transition
    if len(transition) == 1:
        return value
    by_node = value.reshape(len(transition), -1)
    return jnp.matmul(transition, by_node, precision="highest").reshape(value.shape)


def keeps_order(period: PeriodReturn, value: Array) -> Array:
    """Whether no own state that is worse in every outcome looks much better in expectation.

    The nodes of a continuous shock have a few negative weights. They can reverse that order if
    `value` (rows, *own) grows severalfold from node to node. A search then seeks the worst state.
    """
    if not period.roles.shock_sizes:
        return jnp.array(True)
    table = value.reshape(len(value), -1)
    gain = table - table[:, _middle(value.shape[1:]), None]
    worse = (gain.reshape(len(period.grids.transition), -1) < 0).all(axis=0)
    return ~(worse & (over_shocks(period, gain).reshape(-1, len(worse)) > typical(gain))).any()


def _middle(shape: Sequence[int]) -> int:
    return int(np.ravel_multi_index([n // 2 for n in shape], shape))


def next_rows(period: PeriodReturn, row: Array, now: Scalars) -> list[tuple[Array, Array]]:
    """(row, weight) pairs that interpolate at tomorrow's outside state, at today's shocks."""
    roles, stencils = period.roles, []
    for entry, grid in zip(roles.outside, period.grids.outside_grids, strict=True):
        inside = clip(now[entry], grid[0], grid[-1])
        stencils.append(_lagrange.weights(grid, inside, 4 if entry < period.flat.n_y else 2)[:2])
    first = row - _indexing.divide(row, math.prod(roles.outside_sizes))[1]
    return list(tensor_terms(first, stencils, roles.outside_sizes))


def tensor_terms(
    base: Array, stencils: Sequence[Stencil], shape: Sequence[int]
) -> Iterator[tuple[Array, Array]]:
    """Each (flat index, weight) of a tensor product of stencils."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first = base + sum(start * stride for (start, _), stride in zip(stencils, strides, strict=True))
    for corner in itertools.product(*(range(len(weights)) for _, weights in stencils)):
        weight = math.prod(weights[a] for (_, weights), a in zip(stencils, corner, strict=True))
        yield (
            first + sum(a * stride for a, stride in zip(corner, strides, strict=True)),
            jnp.asarray(weight),
        )


def clip(x: Array, low: Array, high: Array) -> Array:
    """Unlike `jnp.clip`, this keeps the whole derivative at the ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
