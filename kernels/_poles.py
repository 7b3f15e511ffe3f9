"""The far side of a pole, where a formula still gives numbers but no longer means anything.

Utility c^(1-η) / (1-η) is NaN for c < 0 unless η is whole. At η = 2 it is -1/c, which exceeds the
utility of every c > 0, so a search for its maximum would choose to consume less than nothing.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from . import _jaxprs
from ._dead_code import jit_pruned

X = TypeVar("X")
S = TypeVar("S")
_Moving = tuple[Array, bool]  # a value, and whether it depends on the argument
_POWER, _QUOTIENT = "power", "quotient"
_OPAQUE = "opaque"  # an operation with no forward derivative


def excluding_far_side(
    value: Array,
    objective: Callable[[X, S], Array],
    at: tuple[X, S],
    usual: tuple[X, S] | None = None,
) -> Array:
    """`value`, or -inf if it is `objective(*at)` beyond a pole in the first argument, x.

    That is so if the objective depends on a negative power of some d(x) < 0, or rises with the size
    of a term a / d(x) with d(x) < 0. A term that `where` or a factor of zero discards is harmless.
    If the same is true of the `usual` arguments, that side is the one meant. Poles inside a loop or
    a `cond` are not seen. The slope stays as it is.
    """
    traced, kinds = jax.make_jaxpr(objective)(*at), set[str]()
    moves = [i < len(jax.tree.leaves(at[0])) for i in range(len(traced.jaxpr.invars))]
    _find(traced.jaxpr, moves, kinds)
    if not kinds or _OPAQUE in kinds:
        return value

    @jit_pruned
    def _beyond_pole(leaves: list[Array]) -> Array:
        def slope(kind: str) -> Array:
            def stretched(t: Array) -> Array:
                unequal = (t * n**0.5 for n in itertools.count(2))  # so that no two terms cancel
                inputs = list(zip(leaves, moves, strict=True))
                stretch = partial(_stretch, kind, unequal)
                return _jaxprs.interpret(traced, inputs, _fixed, stretch)[0][0]

            return jax.jvp(stretched, (0.0,), (1.0,))[1]

        rises = [jnp.abs(slope(k)) if k == _POWER else slope(k) for k in sorted(kinds)]
        return (jnp.stack(rises) > 0).any()

    def beyond(arguments: tuple[X, S]) -> Array:
        pairs = zip(jax.tree.leaves(arguments), traced.in_avals, strict=True)
        return _beyond_pole([lax.stop_gradient(jnp.asarray(x, like.dtype)) for x, like in pairs])

    excluded = beyond(at) if usual is None else beyond(at) & ~beyond(usual)
    return value + jnp.where(excluded, -jnp.inf, 0.0)


def _kind(step: core.JaxprEqn, moves: list[bool]) -> str | None:
    """Of the pole that `step` may have, given which of its inputs depend on the argument."""
    name = step.primitive.name
    if name in ("custom_vjp_call", "pure_callback"):
        return _OPAQUE
    if name == "div" and moves == [False, True] and _jaxprs.is_float(step.outvars[0]):
        return _QUOTIENT
    if name in ("pow", "integer_pow") and moves[0]:
        exponent = step.params["y"] if name == "integer_pow" else step.invars[1]
        known = exponent.val if isinstance(exponent, core.Literal) else exponent
        return _POWER if isinstance(known, core.Var) or known < 0 else None
    return None


def _find(jaxpr: core.Jaxpr, moves: list[bool], kinds: set[str]) -> None:
    """Add the `kinds` of the poles in `jaxpr`."""
    moving = {id(x) for x, moved in zip(jaxpr.invars, moves, strict=True) if moved}
    for step in jaxpr.eqns:
        if any(moves := [id(x) in moving for x in step.invars]):
            moving.update(map(id, step.outvars))
            kinds.update(filter(None, [_kind(step, moves)]))
            if step.primitive.name == "jit":
                _find(step.params["jaxpr"].jaxpr, moves, kinds)


def _fixed(x: Array) -> _Moving:
    return lax.stop_gradient(x), False


def _stretch(
    kind: str, t: Iterator[Array], step: core.JaxprEqn, inputs: list[_Moving]
) -> list[_Moving]:
    """The results of `step`, times 1 + the next t if it lies beyond a pole of this `kind`."""
    arrays, moves = [x for x, _ in inputs], [moved for _, moved in inputs]
    if step.primitive.name == "jit" and any(moves):
        return _jaxprs.interpret(step.params["jaxpr"], inputs, _fixed, partial(_stretch, kind, t))
    results = _jaxprs.apply(step, arrays)
    if _kind(step, moves) == kind:
        exponent = step.params.get("y", arrays[-1])
        beyond = arrays[1] < 0 if kind == _QUOTIENT else (arrays[0] < 0) & (exponent < 0)
        results = [results[0] * (1 + jnp.where(beyond, next(t), 0).astype(results[0].dtype))]
    return [(x, any(moves)) for x in results]
