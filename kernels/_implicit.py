"""Derivatives of roots and fixed points, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from . import _linalg
from ._gradients import partial_jvp

Root = TypeVar("Root")
Args = TypeVar("Args")
LinearSolver = Callable[..., object]  # of the arguments that `implicit` describes


def dense_solver(jacobian_times: Callable, rhs: object, root: Root, _: object) -> Root:
    """Solve J dx = rhs by building J. With more equations than unknowns, by least squares."""
    flat_root, unflatten = ravel_pytree(root)

    def flat_product(dx: Array) -> Array:
        return ravel_pytree(jacobian_times(unflatten(dx)))[0]

    jacobian = jax.jacfwd(flat_product)(flat_root)
    return unflatten(_linalg.solve_scaled(jacobian, ravel_pytree(rhs)[0]))


def diagonal_solver(
    jacobian_times: Callable[[Array], Array], rhs: Array, root: Array, _: object
) -> Array:
    """Solve J dx = rhs where each entry of the root has an equation to itself."""
    return rhs / jacobian_times(jnp.ones_like(root))


def implicit(
    residual: Callable[[Root, Args], object],
    root: Root,
    args: Args,
    solver: LinearSolver = dense_solver,
) -> Root:
    """Return `root`, with the derivative dx = -(∂f/∂x)⁻¹ (∂f/∂args) d(args) of f(x, args) = 0.

    Find the root from `jax.lax.stop_gradient(args)`, so that nothing differentiates the
    iterations. Every traced value must reach `residual` and `solver` through `args`.

    Args:
        residual: f(x, args). Both arguments and the result may be pytrees.
        root: a solution x.
        args: what the root depends on.
        solver: `solver(jacobian_times, rhs, root, args)` returns the dx that solves
            (∂f/∂x) dx = rhs. It must be linear in `rhs`; wrap an iterative one in
            `jax.lax.custom_linear_solve`, so that reverse mode can transpose it.

    Blondel et al. (2022), "Efficient and modular implicit differentiation".
    """
    return _implicit(residual, solver, jax.lax.stop_gradient(root), args)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residual: Callable, solver: LinearSolver, root: Root, args: object) -> Root:
    return root


@partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    residual: Callable, solver: LinearSolver, primals: tuple, tangents: tuple
) -> tuple:
    root, args = _implicit(residual, solver, *primals), primals[1]
    _, change = partial_jvp(partial(residual, root), args, tangents[1])
    _, jacobian_times = jax.linearize(lambda x: residual(x, args), root)
    return root, solver(jacobian_times, jax.tree.map(lambda x: -x, change), root, args)


def forbid_gradient(tree: Args, error: Exception) -> Args:
    """Return `tree`, but raise `error` if anything asks for a derivative through it."""

    @jax.custom_jvp
    def guarded(x: Args) -> Args:
        return x

    @guarded.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise error

    return guarded(tree)
