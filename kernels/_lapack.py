"""JAX's factorisations and solves, in a form that cannot hang under `vmap`.

Before jaxlib 0.11.1, a CPU splits a large batch of calls to LAPACK among XLA's threads, and one of
those waits for the rest. With as many such batches at once as threads, all wait for ever. So here a
large batch runs in parts that are too small to be split. Its size is known only after every `vmap`
and derivative, so each of JAX's operations has a stand-in, which divides it while it is lowered.

With a later jaxlib, which is to be had from Python 3.12, these are JAX's own functions.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jaxlib.version
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from . import _jaxprs

P = ParamSpec("P")
T = TypeVar("T")

SPLITS_BATCHES = jaxlib.version.__version_info__ < (0, 11, 1)
# From jaxlib/cpu/lapack_kernels.cc: the operations in a batch from which it is split, and for each
# routine a bound on those of one call. That is a multiple of the size of its last argument or
# largest result, times the shorter side of its first argument.
_LEAST_SPLIT, _COMPLEX_COST = 200_000, 3
_COSTS = {
    lax.linalg.cholesky_p: 1,
    lax.linalg.lu_p: 1,
    lax.linalg.triangular_solve_p: 1,
    lax.linalg.qr_p: 4,
    lax.linalg.eigh_p: 5,
    lax.linalg.schur_p: 5,
    lax.linalg.svd_p: 10,
}
_FEWEST_AT_ONCE = 64  # fewer matrices than this in a part are quicker one by one


def _in_parts(routine: core.Primitive, *matrices: Array, **options: object) -> Array | list[Array]:
    """The `routine` on `matrices` (..., m, n), so few at a time that jaxlib does not split them."""
    call, first = functools.partial(routine.bind, **options), matrices[0]
    batch, count = first.shape[:-2], math.prod(first.shape[:-2])
    if count <= 1:
        return call(*matrices)
    types, structure = jax.tree.flatten(jax.eval_shape(call, *matrices))
    largest = max(x.size for x in (matrices[-1], *types)) // count
    cost = _COSTS[routine] * largest * min(first.shape[-2:])
    most = _LEAST_SPLIT // max(cost * (_COMPLEX_COST if jnp.iscomplexobj(first) else 1), 1)
    if count <= most:
        return call(*matrices)
    most = most if most >= _FEWEST_AT_ONCE else 1
    *others, last = (x.reshape(count, *x.shape[-2:]) for x in matrices)
    results = [lax.full_like(last, 0, x.dtype, (count, *x.shape[len(batch) :])) for x in types]
    # Writing over the last matrix, as LAPACK does, halves what the loop adds to the time.
    in_place = results[0].shape == last.shape
    results[0] = last if in_place else results[0]

    def fill(size: int, part: Array | int, results: list[Array]) -> list[Array]:
        sources = *others, results[0] if in_place else last
        parts = (lax.dynamic_slice_in_dim(x, part * most, size) for x in sources)
        found = jax.tree.leaves(call(*(x[0] if size == 1 else x for x in parts)))
        pairs = zip(results, found, strict=True)
        return [lax.dynamic_update_index_in_dim(*pair, part * most, 0) for pair in pairs]

    results = lax.fori_loop(0, count // most, functools.partial(fill, most), results)
    results = fill(count % most, count // most, results) if count % most else results
    return jax.tree.unflatten(structure, [x.reshape(*batch, *x.shape[1:]) for x in results])


def _with_stand_ins(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with a stand-in for each operation that calls LAPACK."""

    @functools.wraps(function)
    def replaced(*args: P.args, **kwargs: P.kwargs) -> T:
        rest: list = []  # the results less their arrays, such as the axes that `vmap` maps

        def arrays() -> list[Array]:
            leaves, structure = jax.tree.flatten(function(*args, **kwargs))
            rest.extend([structure, *(None if isinstance(x, Array) else x for x in leaves)])
            return [x for x in leaves if isinstance(x, Array)]

        traced = jax.make_jaxpr(arrays)()
        found = iter(jax.core.eval_jaxpr(_replace_in(traced.jaxpr), traced.consts))
        return rest[0].unflatten(next(found) if x is None else x for x in rest[1:])

    return replaced if SPLITS_BATCHES else function


def _replace_in(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return jaxpr.replace(eqns=list(map(_replace, jaxpr.eqns)))


@functools.lru_cache(1024)  # so that JAX's own caches know a function when they meet it again
def _replace_in_called(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return core.ClosedJaxpr(_replace_in(closed.jaxpr), closed.consts)


def _replace(step: core.JaxprEqn) -> core.JaxprEqn:
    name, params = step.primitive.name, step.params
    if step.primitive in _COSTS:
        return step.replace(primitive=_stand_in(step.primitive))
    if name == "jit":
        return step.replace(params=params | {"jaxpr": _replace_in_called(params["jaxpr"])})
    if name == "custom_linear_solve":
        parts = type(params["jaxprs"])(*map(_replace_in_called, params["jaxprs"]))
        return step.replace(params=params | {"jaxprs": parts})
    if name == "custom_jvp_call":
        rule = functools.partial(jax.jvp, lambda *inputs: _jaxprs.apply(step, inputs))
        function = jax.custom_jvp(core.jaxpr_as_fun(_replace_in_called(params["call_jaxpr"])))
        function.defjvp(_with_stand_ins(rule))
        (call,) = jax.make_jaxpr(function)(*(x.aval for x in step.invars)).eqns
        return step.replace(params=call.params)
    return step


@functools.cache
def _stand_in(routine: core.Primitive) -> core.Primitive:
    """An operation with the rules of `routine`, whose results have stand-ins too."""
    new, in_parts = core.Primitive(f"{routine}_in_parts"), functools.partial(_in_parts, routine)
    new.multiple_results = several = routine.multiple_results
    new.def_impl(in_parts)
    new.def_effectful_abstract_eval(routine.abstract_eval)
    for rules in ad.primitive_jvps, ad.primitive_transposes, batching.fancy_primitive_batchers:
        if routine in rules:
            rules[new] = _with_stand_ins(rules[routine])
    mlir.register_lowering(new, mlir.lower_fun(routine.bind, several))
    mlir.register_lowering(new, mlir.lower_fun(in_parts, several), platform="cpu")
    return new


cho_solve = _with_stand_ins(jax.scipy.linalg.cho_solve)
cholesky = _with_stand_ins(jnp.linalg.cholesky)
eigh = _with_stand_ins(jnp.linalg.eigh)
lu = _with_stand_ins(lax.linalg.lu)
lu_solve = _with_stand_ins(jax.scipy.linalg.lu_solve)
pinv = _with_stand_ins(jnp.linalg.pinv)
qr = _with_stand_ins(jnp.linalg.qr)
schur = _with_stand_ins(jax.scipy.linalg.schur)
slogdet = _with_stand_ins(jnp.linalg.slogdet)
solve = _with_stand_ins(jnp.linalg.solve)
solve_triangular = _with_stand_ins(jax.scipy.linalg.solve_triangular)
svd = _with_stand_ins(jnp.linalg.svd)
triangular_solve = _with_stand_ins(lax.linalg.triangular_solve)
