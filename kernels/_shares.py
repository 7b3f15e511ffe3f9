"""A grid of states, of which each device of a mesh holds a share."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ._indexing import arange, divide
from ._tiles import join_tiles

T = TypeVar("T")
Inputs = TypeVar("Inputs")
Shared = TypeVar("Shared")
Outputs = TypeVar("Outputs")
Common = TypeVar("Common")
_AXIS = "shares"


@dataclasses.dataclass(frozen=True)
class Share:
    """One device's part of a grid of `shape`: a slice of its last axis. Without a mesh, all of it.

    The slices are equally long, so the last may end in copies of the last state. States are
    numbered in row-major order: an index counts within the share, and a state within the grid.
    With a mesh, the other methods work only inside `run`.
    """

    shape: tuple[int, ...]
    mesh: Mesh | None = None

    @property
    def length(self) -> int:
        """The points along the last axis that a device holds."""
        return -(-self.shape[-1] // (1 if self.mesh is None else self.mesh.size))

    @property
    def size(self) -> int:
        """The states that a device holds."""
        return math.prod(self.shape[:-1]) * self.length

    def run(
        self,
        function: Callable[[Inputs, Shared], tuple[Outputs, Common]],
        split: Inputs,
        whole: Shared,
    ) -> tuple[Outputs, Common]:
        """`function(split, whole)` on every device, in step.

        The first argument and the first result hold arrays (*shape, ...), which `function` sees
        as (size, ...). The second of each is the same on every device.
        """
        depth = len(self.shape)

        def on_share(split: Inputs, whole: Shared) -> tuple[Outputs, Common]:
            flat = jax.tree.map(lambda x: x.reshape(self.size, *x.shape[depth:]), split)
            outputs, common = function(flat, whole)
            box = (*self.shape[:-1], self.length)
            return jax.tree.map(lambda x: x.reshape(*box, *x.shape[1:]), outputs), common

        if self.mesh is None:
            return on_share(split, whole)
        line = Mesh(self.mesh.devices.ravel(), (_AXIS,), axis_types=(AxisType.Auto,))
        specs = PartitionSpec(*[None] * (depth - 1), _AXIS), PartitionSpec()
        extra = self.length * line.size - self.shape[-1]

        def pad(x: Array) -> Array:
            return jnp.pad(x, [(0, extra * (axis == depth - 1)) for axis in range(x.ndim)], "edge")

        def trim(x: Array) -> Array:
            return lax.slice_in_dim(x, 0, self.shape[-1], axis=depth - 1)

        mapped = jax.shard_map(
            on_share, mesh=line, in_specs=specs, out_specs=specs, check_vma=False
        )
        outputs, common = mapped(jax.tree.map(pad, split), whole)
        outputs = jax.tree.map(trim, outputs)
        if line.is_multi_process:  # a process can read only its own devices' part of a result
            outputs = lax.with_sharding_constraint(outputs, NamedSharding(line, PartitionSpec()))
        return outputs, common

    def state(self, index: Array) -> Array:
        """The state at an `index` of this device's share."""
        if self.mesh is None:
            return index
        line, point = divide(index, self.length)
        point = jnp.minimum(lax.axis_index(_AXIS) * self.length + point, self.shape[-1] - 1)
        return line * self.shape[-1] + point

    def index(self, state: Array) -> Array:
        """The inverse of `state`."""
        if self.mesh is None:
            return state
        line, point = divide(state, self.shape[-1])
        return line * self.length + divide(point, self.length)[1]

    def states(self) -> Array:
        """All of this device's states, (size,)."""
        return self.state(arange(self.size))

    def gather(self, mine: Array) -> Array:
        """The whole of an array whose last axis runs over lines of the share."""
        if self.mesh is None:
            return mine
        if not mine.size:
            return jnp.zeros(
                (*mine.shape[:-1], mine.shape[-1] // self.length * self.shape[-1]), mine.dtype
            )
        lines = lax.all_gather(mine.reshape(-1, self.length), _AXIS, axis=1, tiled=True)
        return lines[:, : self.shape[-1]].reshape(*mine.shape[:-1], -1)

    def take(self, whole: Array) -> Array:
        """The inverse of `gather`."""
        if self.mesh is None:
            return whole
        lines = whole.reshape(-1, self.shape[-1])
        return lines[:, self.state(arange(self.length))].reshape(*whole.shape[:-1], -1)

    def column(self, mine: Array, column: int) -> Array:
        """`gather(mine)[:, column]`, without the rest."""
        if self.mesh is None:
            return mine[:, column]
        line, point = divmod(column, self.shape[-1])
        device, point = divmod(point, self.length)
        return lax.all_gather(mine[:, line * self.length + point], _AXIS)[device]

    def max(self, x: Array, axis: int | None = None) -> Array:
        """The largest entry on any device. NaN anywhere gives NaN."""
        top = x.max(axis=axis)
        return top if self.mesh is None else lax.all_gather(top, _AXIS).max(axis=0)

    def any(self, flags: Array) -> Array:
        """Whether any flag is set on any device."""
        return self.max(flags)

    def sum_over_devices(self, x: Array) -> Array:
        """The sum of every device's `x`, entry by entry."""
        return x if self.mesh is None else lax.psum(x, _AXIS)

    def join_tiles(self, batched: Callable[[Array], T], n: int, tile: int) -> T:
        """`batched(arange(n))` on every device, each of which does a part of the work."""
        if self.mesh is None:
            return join_tiles(batched, n, tile)
        part = Share((n,), self.mesh)
        mine = join_tiles(lambda i: batched(part.state(i)), part.size, tile)
        return jax.tree.map(lambda x: lax.all_gather(x, _AXIS, tiled=True)[:n], mine)
