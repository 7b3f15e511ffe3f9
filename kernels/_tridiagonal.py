"""Linear systems with one lag and one lead, stacked over periods t = 0, ..., T - 1.

    C[t] x[t-1][states] + B[t] x[t] + A[t] x[t+1][forward] + r[t] = 0.

A backward sweep finds the rules x[t] = X[t] x[t-1][states] + v[t], and a forward sweep applies
them, so the cost is linear in T.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _linalg
from ._indexing import as_slice

Row = TypeVar("Row")
Extra = TypeVar("Extra")

_SHORT = 4  # terms of a product that are written out
_MOST_STORED = 2**22  # entries of blocks; beyond it, each period's are made when needed


class Blocks(NamedTuple):
    """One period's C (n, states), B (n, n) and A (n, forward)."""

    lag: Array
    now: Array
    lead: Array


class End(NamedTuple):
    """x[T][forward] = `slope` x[T-1][states]: in levels, or in changes if `differenced` is 1."""

    slope: Array
    differenced: Array


def neighbours(
    path: Array, states: np.ndarray, forward: np.ndarray, end: End
) -> tuple[Array, Array]:
    """The lags (T, states), which start with zeros, and the leads (T, forward) of `path` (T, n)."""
    stocks, leads = path[:, as_slice(states)], path[:, as_slice(forward)]
    lags = jnp.pad(stocks[:-1], ((1, 0), (0, 0)))
    beyond = end.slope @ (stocks[-1] - end.differenced * lags[-1])
    return lags, jnp.vstack([leads[1:], beyond + end.differenced * leads[-1]])


def sweep(
    period: Callable[[Row], tuple[Blocks, Array, Extra]],
    inputs: Row,
    states: np.ndarray,
    forward: np.ndarray,
    end: End,
    transposable: bool = False,
) -> tuple[Array, Extra]:
    """Solve the system for x (T, n, k), from x[-1] = 0.

    Args:
        period: maps one row of `inputs` to its blocks, r (n, k), and anything else to stack.
        inputs: a pytree with a leading axis of periods.
        states: indices of the entries with a lag.
        forward: indices of the entries with a lead.
        end: the terminal condition.
        transposable: be linear in r in a way that reverse mode can transpose, at some cost.
    """
    periods, n_s = len(jax.tree.leaves(inputs)[0]), len(states)
    lagged, leading = as_slice(states), as_slice(forward)

    @jax.jit
    def in_levels(row: Row, differenced: Array) -> tuple[Blocks, Array, Extra]:
        """`period`, with an `End` in changes restated in levels."""
        (lag, now, lead), rhs, extra = period(row)
        now += differenced * _spread(lead, forward, len(now))
        return Blocks(lag - differenced * times(lead, end.slope), now, lead), rhs, extra

    rows = inputs, end.differenced * (np.arange(periods) == periods - 1)
    blocks, rhs, _ = jax.eval_shape(in_levels, *jax.tree.map(lambda a: a[0], rows))
    stored = periods * sum(block.size for block in blocks) <= _MOST_STORED

    def backward(ahead: tuple[Array, Array], row: tuple) -> tuple:
        (lag, now, lead), rhs, extra = row if stored else in_levels(*row)
        matrix = now + _spread(times(lead, ahead[0]), states, len(now))
        rhs += times(lead, ahead[1])
        if transposable:
            inverse = _linalg.inverse(matrix)
            slope, shift = -inverse @ lag, -inverse @ rhs
        else:
            slope, shift = jnp.split(-_linalg.solve(matrix, jnp.hstack([lag, rhs])), [n_s], axis=1)
        return (slope[leading], shift[leading]), (slope, shift, extra)

    def onward(lag: Array, rule: tuple[Array, Array]) -> tuple[Array, Array]:
        return times(rule[0], lag) + rule[1], lag

    last = end.slope, jnp.zeros((len(forward), rhs.shape[1]), rhs.dtype)
    rows = jax.vmap(in_levels)(*rows) if stored else rows
    rules: tuple[Array, Array, Extra] = lax.scan(backward, last, rows, reverse=True)[1]
    slopes, shifts, extras = rules
    first = jnp.zeros((n_s, rhs.shape[1]), rhs.dtype)
    lags = lax.scan(onward, first, (slopes[:, lagged], shifts[:, lagged]))[1]
    return jax.vmap(times)(slopes, lags) + shifts, extras


def times(a: Array, b: Array) -> Array:
    """a @ b. Over a short axis a plain sum is quicker, since XLA merges it with what reads it."""
    if not 0 < len(b) <= _SHORT:
        return a @ b
    return functools.reduce(jnp.add, (a[:, i, None] * b[i] for i in range(len(b))))


class Settled(NamedTuple):
    """The sweep of a system whose blocks never change, and whose `End` is its stable rule.

    It needs no factorisation for each period, so it is a cheap stand-in for a system nearby.
    """

    on_rhs: Array  # (n, n)
    on_ahead: Array  # (n, forward)
    on_lag: Array  # (n, states)

    @classmethod
    def of(cls, blocks: Blocks, states: np.ndarray, end: End) -> "Settled":
        """From one period's blocks, whose rows should be of similar size."""
        through = _spread(blocks.lead @ end.slope, states, len(blocks.now))
        on_rhs = -_linalg.inverse(blocks.now + through)
        return cls(on_rhs, on_rhs @ blocks.lead, on_rhs @ blocks.lag)

    def solve(self, rhs: Array, states: np.ndarray, forward: np.ndarray) -> Array:
        """x (T, n) for r (T, n)."""

        def passed_on(matrix: Array, pushes: Array, reverse: bool) -> Array:
            def step(carried: Array, push: Array) -> tuple[Array, Array]:
                return push + matrix @ carried, carried

            return lax.scan(step, jnp.zeros(len(matrix), rhs.dtype), pushes, reverse=reverse)[1]

        x, lagged, leading = rhs @ self.on_rhs.T, as_slice(states), as_slice(forward)
        x += passed_on(self.on_ahead[leading], x[:, leading], True) @ self.on_ahead.T
        return x + passed_on(self.on_lag[lagged], x[:, lagged], False) @ self.on_lag.T


def _spread(columns: Array, where: np.ndarray, n: int) -> Array:
    """A matrix (rows, n) that holds `columns` at `where`, and zeros elsewhere."""
    source = np.full(n, len(where))
    source[where] = np.arange(len(where))
    return jnp.pad(columns, ((0, 0), (0, 1)))[:, source]
