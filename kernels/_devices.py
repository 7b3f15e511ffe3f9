"""Splitting a batch among devices, and into chunks of bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from . import _profile

T = TypeVar("T")


def over_devices(function: Callable, mesh: Mesh | None, *shared: object) -> Callable:
    """`function`, with the rows of its arguments dealt among all the devices of `mesh`.

    `function` maps pytrees with n rows to a pytree with n rows, and treats each row apart. What it
    closes over goes whole to every device, and so does the result. n need not be a multiple of
    the number of devices: the last row is repeated to fill them.

    `shared` pytrees go whole too, as the first arguments. Pass in this way whatever is computed
    from an earlier split, as in a loop: JAX cannot always close over it.
    """
    if mesh is None or within_split():
        return partial(function, *shared)
    line, rows = _line(mesh), PartitionSpec("rows")

    def split(*args: object) -> object:
        n = len(jax.tree.leaves(args)[0])
        padding = (0, -n % line.size)
        args = jax.tree.map(lambda x: jnp.pad(x, [padding] + [(0, 0)] * (x.ndim - 1), "edge"), args)
        specs = (PartitionSpec(),) * len(shared) + (rows,) * len(args)
        mapped = jax.shard_map(
            _without_empty_constants(function),
            mesh=line,
            in_specs=specs,
            out_specs=rows,
            check_vma=False,
        )
        return jax.tree.map(lambda x: x[:n], _place(mapped(*shared, *args), mesh))

    return split


def _without_empty_constants(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, making the empty arrays that it closed over. JAX 0.11 crashes on sharing them."""

    def remade(*args: object) -> T:
        program, shapes = jax.make_jaxpr(partial(function, *args), return_shape=True)()
        constants = [x if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in program.consts]
        results = core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, constants))()
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return remade


def map_in_chunks(
    function: Callable[..., T], rows: object, width: int, mesh: Mesh | None = None
) -> T:
    """`jax.vmap(function)(rows)`, with at most `width` rows in work on each device at a time.

    Unlike `lax.map`, it compiles `function` once even where `width` does not divide the rows.
    """

    n, devices = len(jax.tree.leaves(rows)[0]), 1 if mesh is None else mesh.size
    chunks = math.ceil(n / (width * devices))
    if chunks == 1 and mesh is None:
        return jax.vmap(function)(rows)

    def of_chunk(chunk: object) -> T:
        return _place(jax.vmap(function)(_place(chunk, mesh, "rows")), mesh, "rows")

    size = chunks * devices * math.ceil(n / (chunks * devices))
    order = jnp.minimum(jnp.arange(size), n - 1).reshape(chunks, -1)
    stacked = _place(jax.lax.map(of_chunk, jax.tree.map(lambda x: x[order], rows)), mesh)
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[2:])[:n], stacked)


def in_groups_under_vmap(solve: Callable[[], T], n_bytes: float) -> T:
    """`solve()`, as a constant to `grad`. Under `vmap`, only a few members are solved at a time.

    Plain `vmap` holds every member in memory, runs each loop as long as its slowest member needs,
    and takes both sides of every `cond`. Here as many members of `n_bytes` run side by side as fit
    in the profile's `vmap_memory`, and at least one. `solve` may close over traced values.
    """
    program, shapes = jax.make_jaxpr(solve, return_shape=True)()

    def run(*inputs: Array) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, inputs))()

    results = _grouped(run, n_bytes)(*jax.lax.stop_gradient(program.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _grouped(run: Callable[..., list[Array]], n_bytes: float) -> Callable[..., list[Array]]:
    """`run`, which closes over nothing traced, with the rule of `in_groups_under_vmap`."""
    grouped = custom_vmap(run)

    @grouped.def_vmap
    def rule(members: int, batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        width = max(min(int(_profile.device_profile().vmap_memory // max(n_bytes, 1)), members), 1)

        def run_all(*inputs: Array) -> list[Array]:
            def member(own: dict[int, Array]) -> list[Array]:
                return run(*(own.get(i, shared) for i, shared in enumerate(inputs)))

            rows = {i: x for i, x in enumerate(inputs) if batched[i]}
            return jax.lax.map(member, rows) if width == 1 else map_in_chunks(member, rows, width)

        # To a further `vmap`, each of these groups is one member.
        results = _grouped(run_all, width * n_bytes)(*inputs)
        return results, [True] * len(results)

    return grouped


def within_split() -> bool:
    """Whether the caller already runs on one device of a mesh, and so has nothing to split."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _line(mesh: Mesh) -> Mesh:
    """All the devices along one axis."""
    return Mesh(mesh.devices.reshape(-1), ("rows",), axis_types=(AxisType.Auto,))


def _place(tree: T, mesh: Mesh | None, *axes: str) -> T:
    """`tree` whole on every device, or with "rows", split along its first axis."""
    if mesh is None or within_split():
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(_line(mesh), PartitionSpec(*axes)))
