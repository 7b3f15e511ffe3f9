"""Random numbers that can be read from any position of a stream, in one vectorised pass.

`jax.random.normal` takes several times as long on a CPU, which is most of a linear simulation.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _logarithm

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ANGLE_BITS = 26


def normal(key: Array, start: ArrayLike, rows: int, width: int) -> Array:
    """Rows `start` to `start + rows` of an endless table of standard normal draws, (rows, width).

    Each is √(-2 log u) sin θ. Box and Muller (1958), "A note on the generation of random normal
    deviates". u has 38 bits, so no draw exceeds 7.4.
    """
    if not jax.enable_x64.value:
        return _by_row(jax.random.normal, key, start, rows, width)
    bits = _bits(key, 0, start, rows, width)
    radius = jnp.sqrt(-2 * _logarithm.log(_fraction(bits >> _ANGLE_BITS, 64 - _ANGLE_BITS)))
    angle = math.pi * (_fraction(bits & (2**_ANGLE_BITS - 1), _ANGLE_BITS) - 0.5)
    series = jnp.ones_like(angle)
    for even in range(18, 0, -2):  # Taylor's series vectorises, and the library's sine does not
        series = 1 - series * angle**2 * (1 / (even * (even + 1)))
    return radius * angle * series


def uniform(key: Array, start: ArrayLike, rows: int, width: int) -> Array:
    """As `normal`, for draws on (0, 1). The two are independent under the same key."""
    if not jax.enable_x64.value:
        return _by_row(jax.random.uniform, jax.random.split(key)[1], start, rows, width)
    return _fraction(_bits(key, 1, start, rows, width) >> 12, 52)


def _bits(key: Array, stream: int, start: ArrayLike, rows: int, width: int) -> Array:
    """Two rounds of SplitMix64 on each entry's position, seeded by `key` and `stream`."""
    words = jax.random.key_data(key).astype(jnp.uint64)
    first = _mix((words[0] << 32 | words[-1]) + _STRIDE)
    second = _mix(first + np.uint64(stream + 1))
    offset = jnp.asarray(start).astype(jnp.uint64) * width
    position = (offset + jnp.arange(rows * width, dtype=jnp.uint64)).reshape(rows, width)
    return _mix(_mix(first + position * _STRIDE) ^ second)


def _mix(x: Array) -> Array:
    """Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators"."""
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def _fraction(bits: Array, count: int) -> Array:
    """The midpoint of the `bits`-th of 2^count equal parts of (0, 1)."""
    return (bits.astype(jnp.int64).astype(jnp.float64) + 0.5) * 2.0**-count


def _by_row(draw: Callable, key: Array, start: ArrayLike, rows: int, width: int) -> Array:
    """JAX's own generator, where there are no 64-bit integers."""
    return jax.vmap(lambda row: draw(jax.random.fold_in(key, row), (width,)))(
        start + jnp.arange(rows)
    )
