"""Index arithmetic without the checks for signs and bounds, which cost more than it does."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def divide(index: Array, size: int) -> tuple[Array, Array]:
    """`divmod` for an index that is not negative."""
    divisor = jnp.asarray(size, index.dtype)
    return lax.div(index, divisor), lax.rem(index, divisor)


def pick(array: Array, index: Array | np.ndarray) -> Array:
    """`array[index]` for an index that is known to lie in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def slice_at(array: Array, index: Array, axis: int = 0, keepdims: bool = True) -> Array:
    """The slice of `array` at one `index` along `axis`, which is known to lie in range."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims, allow_negative_indices=False)


def unravel(index: Array, shape: Sequence[int]) -> list[Array]:
    """The row-major digits of an `index` that is known to lie in range."""
    digits = []
    for size in shape[:0:-1]:
        index, digit = divide(index, size)
        digits.append(digit)
    return [index, *digits[::-1]][: len(shape)]


def ravel(digits: Sequence[Array], shape: Sequence[int]) -> Array:
    """The inverse of `unravel`."""
    if not shape:
        return jnp.int32(0)
    index = digits[0]
    for digit, size in zip(digits[1:], shape[1:], strict=True):
        index = index * size + digit
    return index


def neighbours(
    index: Array, shape: Sequence[int], axes: Sequence[int], stride: Array | int
) -> list[Array]:
    """The indices `stride` before and after `index` along each of `axes`, or else at their ends."""
    digits, found = unravel(index, shape), []
    for axis in axes:
        for step in (-stride, stride):
            move = jnp.clip(digits[axis] + step, 0, shape[axis] - 1) - digits[axis]
            found.append(index + move * math.prod(shape[axis + 1 :]))
    return found


def arange(n: int) -> Array:
    """0, ..., n - 1 in 32 bits, which halves the work of every index computed from them."""
    return jnp.arange(n, dtype=jnp.int32)


def as_slice(indices: np.ndarray) -> np.ndarray | slice:
    """Fixed `indices`, as a slice if they are consecutive. XLA makes a loop of a short gather."""
    first = int(indices[0]) if len(indices) else 0
    run = np.array_equal(indices, np.arange(first, first + len(indices)))
    return slice(first, first + len(indices)) if run else indices
