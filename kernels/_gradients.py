"""Derivatives that cost nothing to compile until asked for, or fail only if they are used."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
Args = TypeVar("Args")


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def lazily(solve: Callable[[Args], T], attach: Callable[[Args, T], T], args: Args) -> T:
    """`solve(args)`, with the derivative of `attach(args, solved)`, which must equal `solved`.

    Nothing differentiates `solve`, and only a request for a derivative traces `attach`. Every
    traced value must reach both through `args`.
    """
    return solve(args)


@partial(lazily.defjvp, symbolic_zeros=True)
def _lazily_jvp(solve: Callable, attach: Callable, primals: tuple, tangents: tuple) -> tuple:
    solved = solve(lax.stop_gradient(primals[0]))
    return partial_jvp(lambda args: attach(args, solved), primals[0], tangents[0])


def partial_jvp(f: Callable[[Args], T], args: Args, tangents: Args) -> tuple[T, T]:
    """`f(args)`, and its change from the `tangents` that are no `SymbolicZero`.

    Zero times an infinite derivative would be NaN.
    """
    leaves, structure = jax.tree.flatten(args)
    moving = {i: x for i, x in enumerate(jax.tree.leaves(tangents)) if type(x) is not SymbolicZero}

    def of_moving(moved: dict[int, Array]) -> T:
        return f(jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


@jax.custom_jvp
def scale_derivative(x: Array, factor: Array) -> Array:
    """`x`, with `factor` times its derivative."""
    return x


@scale_derivative.defjvp
def _scale_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return scale_derivative(*primals), tangents[0] * primals[1]


@jax.custom_jvp
def with_derivative_of(x: Array, other: Array) -> Array:
    """`x`, with the derivative of `other`."""
    return x


with_derivative_of.defjvps(None, lambda change, *_: change)


def only_where(ok: Array, tree: T) -> T:
    """`tree`, which passes no derivative back unless `ok`, not even NaN."""
    return jax.tree.map(partial(_only_where, ok), tree)


@jax.custom_jvp
def _only_where(ok: Array, x: Array) -> Array:
    return jnp.where(ok, x, x)  # so that `vmap` gives it the same axes as its derivative


@_only_where.defjvp
def _only_where_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    ok, x = primals
    return jax.jvp(lambda x: jnp.where(ok, x, lax.stop_gradient(x)), (x,), (tangents[1],))


def _refuse(*_: object, error: Exception) -> NoReturn:
    raise error


def _transpose(cotangent: Array | ad.Zero, _: object, *, error: Exception) -> list:
    return [cotangent] if isinstance(cotangent, ad.Zero) else _refuse(error=error)


# A linear operation that raises if it is ever run, compiled or transposed to any effect.
_refused = core.Primitive("refused_derivative")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda x, *, error: x)
ad.deflinear2(_refused, _transpose)
batching.defvectorized(_refused)
mlir.register_lowering(_refused, _refuse)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_if_used(x: Array, error: Exception) -> Array:
    """`x`, but raise `error` if a derivative of the final result passes through it.

    Unlike `_implicit.forbid_gradient`, this lets the other outputs of a function be differentiated.
    """
    return x


@refuse_if_used.defjvp
def _refuse_if_used_jvp(error: Exception, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return primals[0], _refused.bind(tangents[0], error=error)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_only(x: Array, error: Exception) -> Array:
    """`x`, but raise `error` if a second derivative passes through it."""
    return x


@first_order_only.defjvp
def _first_order_only_jvp(error: Exception, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    return x, change * (1 + 0 * refuse_if_used(jnp.nan_to_num(x), error))
