"""The map between named arrays and one flat vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._errors import check_known, is_traced, unknown_name
from .._types import Floats

K = TypeVar("K")
Shape = tuple[int, ...]


class Layout:
    """Named arrays laid end to end, in order."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        self.names = tuple(shapes)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self._key = tuple(self.shapes.items())
        self._hash = hash(self._key)

    def __contains__(self, name: object) -> bool:
        return name in self.shapes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @property
    def labels(self) -> list[str]:
        """One label for each entry of the flat vector: "c", "k[0]", "k[1]"."""
        return [label for name in self.names for label in entry_labels(name, self.shapes[name])]

    def select(self, names: Iterable[str]) -> "Layout":
        """The layout of `names` alone, in this layout's order."""
        wanted = set(names)
        return Layout({name: shape for name, shape in self.shapes.items() if name in wanted})

    def indices(self, names: Iterable[str]) -> np.ndarray:
        """Where the entries of `names` lie in the flat vector, in the order given."""
        spans = [self.slices[name] for name in names]
        return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=int)

    def check(self, names: Iterable[str], kind: str = "variable") -> None:
        """Refuse any of `names` that it lacks. `kind` says what they should be."""
        check_known(names, self.shapes, kind)

    def entries(self, name: str, kind: str) -> list[int]:
        """Where a name, or one label such as "z[2]", lies. Any other is refused, as by `check`."""
        if name in self.names:
            return self.indices([name]).tolist()
        if name not in self.labels:
            raise unknown_name(name, self.names, kind)
        return [self.labels.index(name)]

    def pack(self, values: Mapping[str, ArrayLike]) -> Array:
        """The flat vector (size,) of `values[name]`, each broadcast to its shape."""
        return join(jnp.broadcast_to(values[name], shape) for name, shape in self.shapes.items())

    def unpack(self, x: Floats) -> dict[str, Array]:
        """Split `x` (..., size) into {name: (..., *shape)}."""
        sizes = [span.stop - span.start for span in self.slices.values()]
        if is_traced(x) and set(self.shapes.values()) == {()}:  # in one operation
            return dict(zip(self.names, lax.unstack(x, axis=x.ndim - 1), strict=True))
        if is_traced(x):
            pieces: Sequence[Floats] = lax.split(x, sizes, axis=x.ndim - 1) if sizes else []
        else:  # on the host, since eager JAX would compile each slice
            pieces = [np.asarray(x)[..., span] for span in self.slices.values()]
        shaped: list = [
            piece.reshape(x.shape[:-1] + shape)
            for piece, shape in zip(pieces, self.shapes.values(), strict=True)
        ]
        if isinstance(x, Array) and not is_traced(x):
            shaped = jax.device_put(shaped)
        return dict(zip(self.names, shaped, strict=True))


def join(arrays: Iterable[ArrayLike]) -> Array:
    """The entries of `arrays` end to end, as floats."""
    pieces = list(arrays)
    if not pieces:
        return jnp.zeros(0)
    dtype = jnp.result_type(float, *pieces)
    if not any(map(jnp.ndim, pieces)):  # in one operation
        return jnp.stack(pieces, dtype=dtype)
    return jnp.concatenate(list(map(jnp.ravel, pieces)), dtype=dtype)


def entry_labels(name: str, shape: Shape) -> list[str]:
    """A label for each entry of an array: `name` itself for a scalar."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def abstract_floats(shapes: Mapping[K, Shape]) -> dict[K, jax.ShapeDtypeStruct]:
    """Stand-ins for arrays of floats, to trace a function with."""
    dtype = jnp.result_type(float)
    return {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}


def shapes_of(values: Mapping[str, ArrayLike | jax.ShapeDtypeStruct]) -> dict[str, Shape]:
    """The shape of each value."""
    return {name: jnp.shape(value) for name, value in values.items()}
