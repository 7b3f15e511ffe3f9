"""One function at many parameter values, in bounded memory."""

import functools
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

from jaxdsge.kernels import _devices, _memory, _profile

from .._compile import compiled
from .._errors import ModelError, is_eager
from .._options import check_count, check_mesh
from .._progress import note_progress, out_of_time, time_limit_error, without_time_limit, working

__all__ = ["sweep"]

T = TypeVar("T")
Draws = TypeVar("Draws")

_MOST_REMEMBERED = 32  # functions, whose compiled code a later sweep reuses


def sweep(
    function: Callable[..., T],
    draws: object,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> T:
    """`jax.vmap(function)(draws)`, a chunk at a time. As under `vmap`, a failed solve gives NaN.

    Args:
        function: maps one draw to arrays, such as `lambda p: jd.solve(model, params=p).ok`. Only
            what it returns is kept. Reusing the same function avoids a new compilation.
        draws: an array, a dict of arrays or a DataFrame, with one row for each draw.
        chunk: how many draws each device works on at once. By default 1,024 on a CPU and 131,072 on
            a GPU, or fewer if so many would need over 24 MiB, or a quarter of a GPU's memory.
        mesh: devices among which to split the draws.
        progress: as for `solve`, in draws done.
        time_limit: in seconds, checked between chunks. Past it the call raises `SolveError`.
    """
    if chunk is not None:
        check_count("chunk", chunk)
    check_mesh(mesh)
    if not callable(function):
        raise ModelError(f"`sweep` takes a function of one draw first, not {function!r}.")
    draws = _as_arrays(draws)
    if any(isinstance(x, np.ndarray) and x.dtype.kind in "OSU" for x in jax.tree.leaves(draws)):
        raise ModelError('`draws` must hold only numbers, as in {"beta": [0.98, 0.99]}.')
    counts = {x.shape[:1] for x in jax.tree.leaves(draws)}
    if len(counts) != 1 or counts & {(), (0,)}:
        shapes = jax.tree.map(np.shape, draws)
        raise ModelError(f"Each of `draws` needs one row for each draw. Their shapes: {shapes}.")
    n = counts.pop()[0]
    with working(f"Sweeping {n:,} draws", progress, time_limit):
        leaves, structure = jax.tree.flatten(draws)
        one = structure, tuple(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves)
        function, fitting = _traced_once(function, *one, _profile.device_profile())
        chunk = chunk or fitting
        rounds = math.ceil(n / (chunk * (1 if mesh is None else mesh.size)))
        rounds = rounds if is_eager() else 1
        return _in_rounds(lambda share: _sweep(function, share, chunk, mesh), draws, n, rounds)


def _in_rounds(run: Callable[[Draws], T], draws: Draws, n: int, rounds: int) -> T:
    """`run` on equal shares of the `n` draws, so that it is compiled once."""
    size, results = math.ceil(n / rounds), []
    for done in range(0, n, size):
        if done and out_of_time():
            raise time_limit_error()
        rows = np.minimum(np.arange(done, done + size), n - 1)
        share = draws if rounds == 1 else jax.tree.map(operator.itemgetter(rows), draws)
        with without_time_limit():
            results.append(jax.block_until_ready(run(share)))
        note_progress(f"draw {rows[-1] + 1:,} of {n:,}")
    if rounds == 1:
        return results[0]
    last = jax.tree.map(lambda x: x[: n - done], results.pop())
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results, last)


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _traced_once(
    function: Callable, structure: PyTreeDef, shapes: tuple, profile: _profile.DeviceProfile
) -> tuple[Callable, int]:
    """`function` under `jit`, and the default chunk for draws of these `shapes`."""
    jitted = jax.jit(partial(function))
    one = jitted.trace(jax.tree.unflatten(structure, shapes)).jaxpr.jaxpr
    fitting = int(profile.sweep_bytes / max(_memory.peak_bytes(one), 1))
    return jitted, max(min(profile.sweep_draws, fitting), 1)


def _as_arrays(draws: Any) -> Any:
    """Reads a list as one array, where JAX would read it as many scalars."""
    if hasattr(draws, "items"):
        return (
            draws.to_numpy()
            if hasattr(draws, "dtype")
            else {n: _as_arrays(x) for n, x in draws.items()}
        )
    if isinstance(draws, tuple):
        return tuple(map(_as_arrays, draws))
    return draws if isinstance(draws, jax.Array) else np.asarray(draws)


@partial(compiled, optimize=True, static_argnums=(0, 2, 3))
def _sweep(function: Callable[[Draws], T], draws: Draws, chunk: int, mesh: Mesh | None) -> T:
    in_chunks = partial(_devices.map_in_chunks, function, width=chunk)
    return _devices.over_devices(in_chunks, mesh)(draws)
