"""x = T x + b and x = Tᵀ x + b for the households' law of motion T.

A distribution solves the second and a value the first. One compiled stage serves both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _implicit, _krylov, _lottery, _two_grid

from ..._compile import stage

_solve = jax.jit(_two_grid.solve)


def solve(
    motion: _lottery.LawOfMotion, rhs: Array, tolerance: ArrayLike, forward: bool
) -> _krylov.Solved:
    """`_two_grid.solve`, with every option an array, so that none changes the compiled code."""
    drain, tolerance = (jnp.asarray(x, rhs.dtype) for x in (motion.drain, tolerance))
    motion = motion._replace(drain=drain)
    return stage(_solve, motion, rhs, tolerance=tolerance, forward=jnp.asarray(forward))


def present_value(motion: _lottery.LawOfMotion, flow: Array) -> Array:
    """The x with x = T x + `flow`, which is differentiable. NaN if it is not found."""

    def residual(x: Array, args: tuple) -> Array:
        return x - args[0].pull(x) - args[1]

    def solver(times: Callable, rhs: Array, _: Array, args: tuple) -> Array:
        return _two_grid.solver(args[0])(rhs, times)

    found = solve(*lax.stop_gradient((motion, flow)), _two_grid.accuracy(flow), forward=False)
    return _implicit.implicit(residual, _two_grid.if_accurate(found), (motion, flow), solver)
