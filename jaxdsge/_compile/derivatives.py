"""`grad` and `jvp` of a compiled call, where no `jit` lies around them.

JAX would compile all of such a call as one program, with its default options. Here the values and
the linearisation come from one eager call, in stages, and the linear part is another.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from jaxdsge.kernels import _iteration, _jaxprs

from .._errors import is_traced
from .._pytree import pytree, static
from . import linear_maps
from .stages import expect_iteration


class Call(NamedTuple):
    """A function with its static arguments by place, and the structure of the others."""

    function: Callable
    static: tuple[tuple[int, object], ...]
    structure: PyTreeDef

    def __call__(self, leaves: Sequence[object]) -> object:
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.function(*(dict(self.static).get(i, x) for i, x in enumerate(args)), **kwargs)


@pytree
class Linearized:
    """A result, and the linear map to the changes in those of its leaves that `move`."""

    result: object
    linear: Callable
    move: tuple[int, ...] = static()


def is_eager_derivative(leaves: Sequence[object]) -> bool:
    """Whether some `leaves` are being differentiated once, with known values, outside `jit`."""
    primals = [getattr(x, "primal", x) for x in leaves if is_traced(x)]
    return bool(primals) and not any(map(is_traced, [*primals, lax.iota(jnp.int32, 1)]))


def linearize(call: Call, moving: tuple[int, ...], leaves: Sequence[Array]) -> Linearized:
    """`call(leaves)`, linearised in those of `leaves` whose places are `moving`."""

    def of_moving(*moved: Array) -> object:
        changed = dict(zip(moving, moved, strict=True))
        return call([changed.get(i, x) for i, x in enumerate(leaves)])

    if _iteration.REPORT in _jaxprs.calls(jax.make_jaxpr(call.__call__)(leaves).jaxpr):
        expect_iteration()
    point = [jnp.asarray(leaves[i]) for i in moving]
    result, linear = jax.linearize(of_moving, *point)
    jaxpr = jax.make_jaxpr(linear)(*point).jaxpr
    moves = _jaxprs.depend_on(jaxpr, jaxpr.invars)
    return Linearized(result, linear, tuple(i for i, x in enumerate(moves) if x))


def differentiate(
    eager: Callable[[Call, tuple[int, ...], Sequence[Array]], Linearized],
    run: linear_maps.Run,
    call: Call,
    leaves: Sequence[object],
) -> object:
    """`call(leaves)` under a derivative, given compiled forms of `linearize` and a linear map."""

    def rule(primals: tuple[list[Array]], tangents: tuple[list]) -> tuple[object, object]:
        moving = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
        with jax.core.eval_context():
            found = eager(call, tuple(moving), primals[0])
        results, structure = jax.tree.flatten(found.result)
        zeros = [SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in results]
        coefficients, form = jax.tree.flatten(found.linear)
        linear, types = _Changes(form, found.move), [zeros[i].aval for i in found.move]
        moved = linear_maps.apply(run, linear, types, *coefficients, *moving.values())
        changes = dict(zip(found.move, moved, strict=True))
        return found.result, jax.tree.unflatten(
            structure, [changes.get(*x) for x in enumerate(zeros)]
        )

    function = jax.custom_jvp(call.__call__)
    function.defjvp(rule, symbolic_zeros=True)
    return function(list(leaves))


@dataclasses.dataclass(frozen=True)
class _Changes:
    """A `Linearized` map, as a function of its leaves and then of the tangents."""

    form: PyTreeDef
    move: tuple[int, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        linear = jax.tree.unflatten(self.form, inputs[: self.form.num_leaves])
        changes = jax.tree.leaves(linear(*inputs[self.form.num_leaves :]))
        return [changes[i] for i in self.move]
