"""Higher derivatives of a composite function, and symmetric tensors without their repeats.

A symmetric tensor (m, n, ..., n) is packed as (m, terms), one column for each sorted index tuple.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._profile import device_profile

Function = Callable[[Array], Array]


@functools.cache
def tuples(n: int, degree: int) -> np.ndarray:
    """The sorted index tuples, as columns: (degree, terms)."""
    found = list(itertools.combinations_with_replacement(range(n), degree))
    return np.array(found, np.int32).reshape(-1, degree).T


@functools.cache
def positions(n: int, degree: int) -> np.ndarray:
    """The packed column of each entry of a full tensor: (n, ..., n)."""
    found, columns = np.zeros((n,) * degree, np.int32), tuples(n, degree)
    for order in itertools.permutations(range(degree)):
        found[tuple(columns[list(order)])] = np.arange(columns.shape[1])
    return found


def pack(tensor: Array) -> Array:
    """A symmetric tensor (m, n, ..., n) as (m, terms)."""
    shape = tensor.shape[1:]
    entries = np.ravel_multi_index(tuple(tuples(shape[0], len(shape))), shape) if shape[0] else []
    return tensor.reshape(len(tensor), math.prod(shape))[:, np.asarray(entries, np.int32)]


def unpack(packed: Array, n: int, degree: int) -> Array:
    """The inverse of `pack`."""
    return packed[:, positions(n, degree)]


def powers(x: Array, degree: int) -> Array:
    """The vector (terms,) for which `pack(T) @ powers(x, d)` is T(x, ..., x) / d!."""
    repeats = np.bincount(positions(len(x), degree).ravel()) / math.factorial(degree)
    return math.prod((x[i] for i in tuples(len(x), degree)), start=jnp.asarray(repeats, x.dtype))


def products(x: Array, y: Array) -> Array:
    """The vector (terms,) for which `pack(T) @ products(x, y)` is T(x, y)."""
    i, j = tuples(len(x), 2)
    return (x[i] * y[j] + x[j] * y[i]) * np.where(i == j, 0.5, 1.0).astype(x.dtype)


def second_derivative(f: Function, point: Array, a: Array, b: Array) -> Array:
    """f''(a, b) at `point`."""
    return jax.jvp(lambda x: jax.jvp(f, (x,), (a,))[1], (point,), (b,))[1]


def third_derivative(f: Function, point: Array, *path: Array) -> Array:
    """f'''(a, b, c) + f''(ab, c) + f''(ac, b) + f''(bc, a), for `path` = a, b, c, ab, ac, bc.

    This is ∂³ f(x(r, s, t)) / ∂r ∂s ∂t, less the term in the third derivative of x. Fike and
    Alonso (2011), "The development of hyper-dual numbers for exact second-derivative calculations".
    """
    a, b, c, ab, ac, bc = path

    def first(x: Array, a: Array) -> Array:
        return jax.jvp(f, (x,), (a,))[1]

    def second(x: Array, a: Array, b: Array) -> Array:
        return jax.jvp(first, (x, a), (b, ab))[1]

    return jax.jvp(second, (point, a, b), (c, ac, bc))[1]


def over_columns(f: Callable[..., Array], table: Array, picks: np.ndarray) -> Array:
    """f(*table[:, picks[:, j]].T) for each j, as columns, in chunks of bounded memory."""

    def chunk(picks: Array | np.ndarray) -> Array:
        return jax.vmap(f, in_axes=1, out_axes=1)(*(table[:, row] for row in picks))

    count = picks.shape[1]
    room = device_profile().taylor_numbers
    chunks = math.ceil(count / math.ceil(room / len(table)))
    if chunks <= 1:
        return chunk(picks)
    padded = np.pad(picks, ((0, 0), (0, -count % chunks)), "edge")
    found = lax.map(chunk, np.stack(np.split(padded, chunks, axis=1)))
    return jnp.moveaxis(found, 0, 1).reshape(found.shape[1], -1)[:, :count]
