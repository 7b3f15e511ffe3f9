"""Functions for use inside a model: utility and complementarity."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from .views import refuse_comparison

__all__ = ["complement", "crra"]

Combine = Callable[[Array, Array], Array]
_combine: ContextVar[Combine] = ContextVar("combine", default=jnp.minimum)
# A curvature written as one of these numbers needs no logarithm and no exponential.
_WHOLE_ETAS = range(1, 6)
_log: ContextVar[Callable[[Array], Array]] = ContextVar("log", default=jnp.log)


def complement(a: ArrayLike, b: ArrayLike) -> Array:
    """The residual of a ≥ 0, b ≥ 0, ab = 0, entry by entry: min(a, b)."""
    for side in a, b:
        refuse_comparison(side, "A side of `complement`", "a >= b as a - b")
    # A variable is passed on as the same object, so that the model can see that it is a side.
    sides = [x if isinstance(x, Array) and x.dtype.kind == "f" else x * 1.0 for x in (a, b)]
    shape = jnp.broadcast_shapes(*map(jnp.shape, sides))
    left, right = (
        x if jnp.shape(x) == shape and isinstance(x, Array) else jnp.broadcast_to(x, shape)
        for x in sides
    )
    return _combine.get()(left, right)


@contextlib.contextmanager
def combining(combine: Combine) -> Iterator[None]:
    """Let `complement` return `combine(a, b)` while a solver traces the equations."""
    token = _combine.set(combine)
    try:
        yield
    finally:
        _combine.reset(token)


@contextlib.contextmanager
def taking_logs_by(log: Callable[[Array], Array]) -> Iterator[None]:
    """Let `crra` use another `log` while a solver traces a function for a large grid."""
    token = _log.set(log)
    try:
        yield
    finally:
        _log.reset(token)


def fischer_burmeister(a: Array, b: Array) -> Array:
    """a + b - √(a² + b²): it has the zeros of min(a, b), and is smooth except at the origin.

    Fischer (1992), "A special Newton-type optimization method".
    """
    length = jnp.sqrt(a**2 + b**2 + jnp.finfo(a.dtype).tiny ** 0.5)
    inside = a + b > 0  # where the plain formula would cancel
    return jnp.where(inside, 2 * a * b / jnp.where(inside, a + b + length, 1.0), a + b - length)


def crra(c: ArrayLike, eta: ArrayLike) -> Array:
    """Utility (c^(1 - eta) - 1) / (1 - eta): log c at eta = 1, and -inf for c ≤ 0.

    It is smooth in `eta` at 1. Its derivative is NaN for c < 0.
    """
    dtype = jnp.result_type(float, c, eta)
    whole = int(eta) if isinstance(eta, int | float) and eta in _WHOLE_ETAS else None
    arrays = jnp.broadcast_arrays(jnp.asarray(c, dtype), jnp.asarray(eta, dtype))
    return _crra(_log.get(), whole, *arrays)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _crra(log: Callable, whole: int | None, c: Array, eta: Array) -> Array:
    if whole is None:
        utility = _box_cox(log(c), 1 - eta)
    elif whole == 1:
        utility = log(c)
    else:  # a geometric sum, whose factor 1 - 1/c must keep its digits near c = 1
        inverse = 1 / c
        factor = jnp.where(c < 2, (c - 1) * inverse, 1 - inverse)
        utility = factor * sum(inverse**power for power in range(whole - 1)) / (whole - 1)
    return jnp.where(c <= 0, -jnp.inf, utility)


@partial(_crra.defjvp, symbolic_zeros=True)
def _crra_jvp(
    log: Callable, whole: int | None, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (c, eta), (dc, d_eta) = primals, tangents
    terms = []
    if not isinstance(dc, SymbolicZero):
        # The root gives NaN for c < 0 without a comparison, which would count as a kink.
        slope = jnp.exp(-eta * log(c)) if whole is None else (1 / jnp.sqrt(c)) ** (2 * whole)
        terms.append(slope * dc)
    if not isinstance(d_eta, SymbolicZero):
        inside = jnp.where(c > 0, log(c), 0.0)
        terms.append(jax.jvp(lambda eta: _box_cox(inside, 1 - eta), (eta,), (d_eta,))[1])
    return _crra(log, whole, c, eta), sum(terms[1:], terms[0])


@partial(jax.jit, inline=True)
def _box_cox(log_c: Array, power: Array) -> Array:
    """(exp(power log_c) - 1) / power, by its series where that would cancel."""
    x = power * log_c
    series: Array | float = 0.0
    for order in range(9, 0, -1):
        series = series * x + 1 / math.factorial(order)
    direct = (jnp.exp(x) - 1) * (1 / jnp.where(power == 0, 1.0, power))
    return jnp.where(jnp.abs(x) < 0.08, log_c * series, direct)
