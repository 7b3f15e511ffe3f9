"""The map between named arrays and one flat vector."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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

    def pack(self, values: Any) -> Array:
        """The flat vector (size,) of `values[name]`, each broadcast to its shape."""
        return join(jnp.broadcast_to(values[name], shape) for name, shape in self.shapes.items())

    def unpack(self, x: Any) -> dict[str, Any]:
        """Split `x` (..., size) into {name: (..., *shape)}."""
        sizes = [span.stop - span.start for span in self.slices.values()]
        if isinstance(x, jax.core.Tracer):
            pieces: Any = lax.split(x, sizes, axis=x.ndim - 1) if sizes else []
        else:  # on the host, since eager JAX would compile each slice
            pieces = [np.asarray(x)[..., span] for span in self.slices.values()]
        shaped = [
            piece.reshape(x.shape[:-1] + shape)
            for piece, shape in zip(pieces, self.shapes.values(), strict=True)
        ]
        if isinstance(x, Array) and not isinstance(x, jax.core.Tracer):
            shaped = jax.device_put(shaped)
        return dict(zip(self.names, shaped, strict=True))


def join(arrays: Iterable[Any]) -> Array:
    """The entries of `arrays` end to end, as floats."""
    pieces = [jnp.ravel(array) for array in arrays]
    if not pieces:
        return jnp.zeros(0)
    return jnp.concatenate(pieces, dtype=jnp.result_type(float, *pieces))


def entry_labels(name: str, shape: Shape) -> list[str]:
    """A label for each entry of an array: `name` itself for a scalar."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def shapes_of(values: Mapping[str, Any]) -> dict[str, Shape]:
    """The shape of each value."""
    return {name: jnp.shape(value) for name, value in values.items()}
