"""Array operations on whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")


def choose(condition: ArrayLike, first: Tree, second: Tree) -> Tree:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def stored(x: Array) -> Array:
    """An array, computed once. XLA stores a quotient, but would repeat other work."""
    if x.dtype == bool:
        return 1 / jnp.where(x, 1.0, jnp.nan) > 0
    return lax.div(x, lax.optimization_barrier(jnp.ones_like(x)))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floats in `dtype`."""

    def convert(x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        return x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(convert, tree)
