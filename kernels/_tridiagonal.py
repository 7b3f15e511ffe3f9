"""Linear systems with one lag and one lead, stacked over periods t = 0, ..., T - 1.

    C[t] x[t-1][states] + B[t] x[t] + A[t] x[t+1][forward] + r[t] = 0.

A backward sweep finds the rules x[t] = X[t] x[t-1][states] + v[t], and a forward sweep applies
them, so the cost is linear in T.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _linalg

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
    lags = jnp.pad(path[:-1, states], ((1, 0), (0, 0)))
    beyond = end.slope @ (path[-1, states] - end.differenced * lags[-1])
    return lags, jnp.vstack([path[1:, forward], beyond + end.differenced * path[-1, forward]])


def sweep(
    period: Callable[[Any], tuple[Blocks, Array, Any]],
    inputs: Any,
    states: np.ndarray,
    forward: np.ndarray,
    end: End,
    transposable: bool = False,
) -> tuple[Array, Any]:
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
    compiled = jax.jit(period)
    blocks, rhs, _ = jax.eval_shape(compiled, jax.tree.map(lambda a: a[0], inputs))
    stored = periods * sum(block.size for block in blocks) <= _MOST_STORED
    if stored:
        inputs = jax.vmap(compiled)(inputs)

    def backward(ahead: tuple[Array, Array], row: tuple) -> tuple:
        (lag, now, lead), rhs, extra = row[0] if stored else compiled(row[0])
        through = lead @ ahead[0]
        matrix = (
            now + _spread(through, states, len(now)) + row[1] * _spread(lead, forward, len(now))
        )
        lag, rhs = lag - row[1] * through, rhs + lead @ ahead[1]
        if transposable:
            inverse = _linalg.inverse(matrix)
            slope, shift = -inverse @ lag, -inverse @ rhs
        else:
            slope, shift = jnp.split(-_linalg.solve(matrix, jnp.hstack([lag, rhs])), [n_s], axis=1)
        return (slope[forward], shift[forward]), (slope, shift, extra)

    def onward(lag: Array, rule: tuple[Array, Array]) -> tuple[Array, Array]:
        x = rule[0] @ lag + rule[1]
        return x[states], x

    differenced = end.differenced * (np.arange(periods) == periods - 1)
    last = end.slope, jnp.zeros((len(forward), rhs.shape[1]), rhs.dtype)
    rules: Any = lax.scan(backward, last, (inputs, differenced), reverse=True)[1]
    slopes, shifts, extras = rules
    first = jnp.zeros((n_s, rhs.shape[1]), rhs.dtype)
    return lax.scan(onward, first, (slopes, shifts))[1], extras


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

        x = rhs @ self.on_rhs.T
        x += passed_on(self.on_ahead[forward], x[:, forward], True) @ self.on_ahead.T
        return x + passed_on(self.on_lag[states], x[:, states], False) @ self.on_lag.T


def _spread(columns: Array, where: np.ndarray, n: int) -> Array:
    """A matrix (rows, n) that holds `columns` at `where`, and zeros elsewhere."""
    source = np.full(n, len(where))
    source[where] = np.arange(len(where))
    return jnp.pad(columns, ((0, 0), (0, 1)))[:, source]
