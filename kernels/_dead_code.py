"""Functions that leave out the operations which their results do not need, or need only once."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import partial_eval

from . import _jaxprs

P = ParamSpec("P")
T = TypeVar("T")


def jit_pruned(function: Callable[P, T], static_argnums: tuple[int, ...] = ()) -> Callable[P, T]:
    """`jax.jit(function)`, less its dead code.

    XLA would drop that too, but only after each `vmap` and derivative had transformed it. So use
    this for a function that takes a small part of a large one's results.
    """

    @functools.wraps(function)
    def pruned(*args: P.args, **kwargs: P.kwargs) -> T:
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
        results = jax.core.eval_jaxpr(jaxpr, closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Callable[P, T], jax.jit(pruned, static_argnums=static_argnums))


def hoisted(function: Callable[[Array], T], like: Array) -> Callable[[Array], T]:
    """`function` of one array `like` this, with all the work that does not read it done now.

    Use it on what a loop calls. XLA's own pass for that is slow, so eager calls do without it.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(like)

    def inlined(step: core.JaxprEqn, inputs: list[Array]) -> list[Array]:
        if step.primitive.name == "jit":
            return _jaxprs.interpret(step.params["jaxpr"], inputs, lambda x: x, inlined)
        return _jaxprs.apply(step, inputs)

    flat = jax.make_jaxpr(lambda x: _jaxprs.interpret(traced, [x], lambda x: x, inlined))(like)
    jaxpr, _ = partial_eval.dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals), instantiate=True)
    with_effects = [x for step in jaxpr.eqns if step.effects for x in step.outvars]
    moving = _jaxprs.downstream(jaxpr, [*jaxpr.invars, *with_effects])
    once, each_time = list[core.JaxprEqn](), list[core.JaxprEqn]()
    for step in jaxpr.eqns:
        (each_time if step.effects or id(step) in moving else once).append(step)
    fixed = [x for step in once for x in step.outvars]
    before = jaxpr.replace(invars=[], eqns=once, outvars=fixed)
    after = jaxpr.replace(constvars=[*jaxpr.constvars, *fixed], eqns=each_time)
    known = [*flat.consts, *jax.core.eval_jaxpr(before, flat.consts)]
    structure = jax.tree.structure(shapes)
    return lambda x: jax.tree.unflatten(structure, jax.core.eval_jaxpr(after, known, x))
