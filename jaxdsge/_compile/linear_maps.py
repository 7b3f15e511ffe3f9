"""A linear map as one operation, which stays one when JAX transposes or batches it.

So what runs in the end is a single function of arrays, which an eager caller can compile in stages.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir

# A hashable function of some coefficients and then the arrays in which it is linear.
LinearMap = Callable[..., Sequence[Array]]
# What evaluates one eagerly, given the map and then its inputs.
Run = Callable[..., Sequence[Array]]


def apply(
    run: Run, linear: LinearMap, types: Sequence[AbstractValue], *inputs: Array
) -> list[Array]:
    """`linear(*inputs)`, whose results have these `types`. Eagerly it is `run(linear, *inputs)`."""
    return _operation.bind(*inputs, run=run, linear=linear, types=tuple(types))


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """From the other inputs and the cotangents of the results that `matter`, to the `unknown`'s."""

    linear: LinearMap
    unknown: tuple[tuple[int, ShapedArray], ...]
    matter: tuple[int, ...]

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        known, cotangents = inputs[: -len(self.matter)], inputs[-len(self.matter) :]

        def of_unknown(*values: Array) -> list[Array]:
            together = list(known)
            for (place, _), x in zip(self.unknown, values, strict=True):
                together.insert(place, x)
            results = self.linear(*together)
            return [results[i] for i in self.matter]

        return jax.linear_transpose(of_unknown, *(x for _, x in self.unknown))(list(cotangents))


@dataclasses.dataclass(frozen=True)
class _Batched:
    linear: LinearMap
    axes: tuple[int | None, ...]

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        return jax.vmap(self.linear, self.axes)(*inputs)


def _transpose(cotangents: list, *inputs: Array, run: Run, linear: LinearMap, **_: object) -> list:
    unknown = {i: x.aval for i, x in enumerate(inputs) if ad.is_undefined_primal(x)}
    known = [x for i, x in enumerate(inputs) if i not in unknown]
    matter = {i: x for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}
    if not matter:
        return [None] * len(inputs)
    transposed = _Transposed(linear, tuple(unknown.items()), tuple(matter))
    found = iter(apply(run, transposed, list(unknown.values()), *known, *matter.values()))
    return [next(found) if i in unknown else None for i in range(len(inputs))]


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], run: Run, linear: LinearMap, types: tuple
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    stacked = [ShapedArray((size, *x.shape), x.dtype) for x in types]
    return apply(run, _Batched(linear, tuple(axes)), stacked, *inputs), [0] * len(types)


def _jvp(inputs: Sequence[Array], tangents: list, linear: LinearMap, **_: object) -> tuple:
    return jax.jvp(linear, list(inputs), list(map(ad.instantiate_zeros, tangents)))


_operation = core.Primitive("linear_map")
_operation.multiple_results = True
_operation.def_impl(lambda *inputs, run, linear, types: run(linear, *inputs))
_operation.def_abstract_eval(lambda *inputs, run, linear, types: types)
mlir.register_lowering(_operation, mlir.lower_fun(lambda *inputs, linear, **_: linear(*inputs)))
ad.primitive_transposes[_operation] = _transpose
ad.primitive_jvps[_operation] = _jvp
batching.primitive_batchers[_operation] = _batch
