"""Functions along a grid in which each point reads only its neighbours."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ._indexing import arange
from ._trees import stored

Stencil = Callable[[Array, Array, int], Array]


def stencil(reach: int) -> Callable[[Stencil], Stencil]:
    """Declare that f(grid, values, axis) reads no further than `reach` points along that axis.

    Its derivative is then a few bands, and once linearised it costs a product for each. Points
    that are further apart share a direction (Curtis, Powell and Reid 1974).
    """
    width = 2 * reach + 1

    def decorate(f: Stencil) -> Stencil:
        banded = jax.custom_jvp(f, nondiff_argnums=(2,))

        @partial(banded.defjvp, symbolic_zeros=True)
        def derivative(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            (grid, values), (d_grid, d_values), terms = primals, tangents, []
            if not isinstance(d_grid, SymbolicZero):
                terms.append(jax.jvp(lambda x: f(x, values, axis), (grid,), (d_grid,))[1])
            if not isinstance(d_values, SymbolicZero):
                place = lax.broadcasted_iota(jnp.int32, values.shape, axis)

                def image(colour: Array) -> Array:
                    direction = (place % width == colour).astype(values.dtype)
                    return jax.jvp(lambda x: f(grid, x, axis), (values,), (direction,))[1]

                images = jax.vmap(image)(arange(width))
                padded = jnp.pad(d_values, [(reach * (i == axis),) * 2 for i in range(values.ndim)])
                for k in range(width):
                    band = lax.select_n((place + k - reach) % width, *images)
                    terms.append(band * lax.slice_in_dim(padded, k, k + len(grid), axis=axis))
            return banded(grid, values, axis), stored(reduce(jnp.add, terms))

        return banded

    return decorate
