"""Every choice that depends on the device.

A CPU wants short arrays that stay in its cache, and runs a loop for nothing. An accelerator wants
long arrays. It pays some microseconds for each step of a loop, however narrow, and more for each
`while` or `cond`, whose test waits for the host.

Read `device_profile()` while tracing, and never keep what it says: JAX's caches know when it
changes, and others do not.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax

VARIABLE = "JAXDSGE_DEVICE_PROFILE"
# These rewrite one loop at a time and then start all the simplifications again, which takes half
# the time of compiling nested loops. The solvers already keep what does not change out of them.
LOOP_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
CompilerOptions = tuple[tuple[str, int | bool | str], ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DeviceProfile:
    """The facts of a device, and the sizes and algorithms to use on it."""

    platform: str
    """Where the work really runs, in JAX's words."""
    memory: int
    """The bytes that it may use there."""
    quick_options: CompilerOptions
    """XLA's options for a program of many small kernels, where compiling is most of the time."""
    optimized_options: CompilerOptions
    """XLA's options for a program that spends its time in a few long loops."""
    unoptimized_options: CompilerOptions
    """XLA's options for a part of a program that takes next to no time to run."""

    name: str
    """Whose algorithms the remaining fields choose: "cpu" or "gpu"."""
    unroll: int
    """Steps of a counted loop in one body. XLA launches a run of kernels as one CUDA graph."""
    counted_blocks: bool
    """Whether a loop of unknown length takes many steps between tests, even if some are wasted."""
    search_tile: int
    """Evaluations of a grid search's objective that are made at once."""
    widest_window: int
    """Options that each state of a search in brackets may try in one step."""
    path_numbers: int
    """Entries of simulated paths that are in work at once."""
    taylor_numbers: int
    """Entries of the directions along which higher derivatives are taken at once."""
    smoothing_steps: int
    """Plain steps of a distribution between two coarse solves, each of which ends in a test."""
    sweep_draws: int
    """The most draws that `sweep` works on at once, by default."""
    sweep_bytes: int
    """The most memory for those draws."""
    chains_at_once: int
    """Markov chains that step side by side. Each then waits for the longest trajectory."""
    host_entries: float
    """The size of the largest array that is copied to the host in case a warning reads it."""
    solves_at_once: int
    """Small Newton searches, one for each state and next period's shock, that run side by side."""
    unroll_bisection: bool
    """Whether to find a grid's cell without a loop. A CPU then repeats the earlier halvings."""
    cyclic_reduction: bool
    """Whether to fit a spline in six wide steps, and not in two narrow ones for each point."""
    vmap_memory: int
    """Bytes for the iterative solves that run side by side under `vmap`. The others wait."""
    node_numbers: int
    """Entries of the largest array over the nodes of time iteration that are in work at once."""
    orthogonalize_at_once: float
    """The longest vectors that GMRES multiplies by its whole basis, filled or not, in one step."""


def _for_cpu(profile: Callable[..., DeviceProfile], memory: int) -> DeviceProfile:
    """Each size keeps its work in a core's cache."""
    return profile(
        name="cpu",
        unroll=1,
        counted_blocks=False,
        search_tile=2**17,
        widest_window=8,  # a longer reduction is not vectorised
        path_numbers=2**21,
        taylor_numbers=2**13,
        smoothing_steps=24,
        sweep_draws=2**10,
        # The C library maps any block of 32 MiB afresh, and filling new pages doubles the time.
        sweep_bytes=min(24 * 2**20, memory // 4),
        chains_at_once=1,
        host_entries=math.inf,  # a view, not a copy
        solves_at_once=2**12,
        unroll_bisection=False,
        cyclic_reduction=False,
        vmap_memory=0,
        node_numbers=2**19,  # more than fits, but a default grid in one batch compiles sooner
        orthogonalize_at_once=2**11,
    )


def _for_gpu(profile: Callable[..., DeviceProfile], memory: int) -> DeviceProfile:
    """Each size fills the largest cards, where `memory` allows."""
    return profile(
        name="gpu",
        unroll=12,
        counted_blocks=True,
        # A quarter of the memory, at 32 doubles each. 2^22 is 15 for each thread of an H100, and
        # `vmap` multiplies a larger tile to no purpose.
        search_tile=min(2**22, memory // (4 * 32 * 8)),
        widest_window=256,
        # A sixteenth of the memory, since the draws and the statistics need several times more.
        path_numbers=memory // (16 * 8),
        taylor_numbers=2**21,
        smoothing_steps=48,
        sweep_draws=2**17,
        sweep_bytes=memory // 4,  # under `vmap` a loop keeps a second copy of its state
        chains_at_once=2**10,
        host_entries=2**16,
        # A quarter of the memory, at 2,048 doubles each.
        solves_at_once=min(2**20, memory // (4 * 2048 * 8)),
        unroll_bisection=True,
        cyclic_reduction=True,
        vmap_memory=memory // 2,
        # Half a GiB. A solve is refused unless all its nodes fit at once, so this always does.
        node_numbers=2**26,
        orthogonalize_at_once=math.inf,  # a loop over the rows would wait for the host
    )


_PROFILES = {"cpu": _for_cpu, "gpu": _for_gpu}
# This and `jax.default_device` are both in the key of each of JAX's caches.
_selected = jax.make_user_context(os.environ.get(VARIABLE, ""))


class UnknownProfileError(ValueError):
    """The name of a profile is neither "cpu" nor "gpu"."""


def device_profile() -> DeviceProfile:
    """The profile of JAX's default device, with the algorithms that the user selected, if any."""
    if (name := os.environ.get(VARIABLE, "")) != _selected.get_global():
        _selected.set_global(name)
    if isinstance(selected := _selected.value, DeviceProfile):
        return selected
    return _profile_of(default_device(), selected)


def default_device() -> jax.Device:
    """Where JAX puts the work on arrays that the user has not placed."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def use_profile(profile: str | DeviceProfile) -> contextlib.AbstractContextManager[None]:
    """Within this context, a name overrides `JAXDSGE_DEVICE_PROFILE`, and a profile everything."""
    return _selected(profile)


def make_profile(platform: str, memory: int, name: str = "") -> DeviceProfile:
    """The profile `name`, by default the platform's own, on a device with `memory` bytes."""
    name = name or ("cpu" if platform == "cpu" else "gpu")
    if name not in _PROFILES:
        raise UnknownProfileError(f'{VARIABLE} must be "cpu" or "gpu", or not set. It is {name!r}.')
    # Timing the variants of each kernel adds up to 90% to a GPU's compiling, and gains under 10%.
    quick: CompilerOptions = (("xla_gpu_autotune_level", 0),)
    optimized = unoptimized = quick
    if platform == "cpu":
        quick = (("xla_backend_optimization_level", 1), ("xla_disable_hlo_passes", LOOP_PASSES))
        if jax.__version_info__ < (0, 11):  # later versions have one emitter
            quick += (("xla_cpu_use_fusion_emitters", False),)
        # XLA would cut each program into 32 modules, which cost some milliseconds each.
        modules = "xla_cpu_parallel_codegen_split_count"
        unoptimized = (("xla_backend_optimization_level", 0), *quick[1:], (modules, 1))
        quick += ((modules, min(os.cpu_count() or 1, 32)),)
        optimized = (("xla_cpu_prefer_vector_width", 512),)
    on_device = functools.partial(
        DeviceProfile,
        platform=platform,
        memory=memory,
        quick_options=quick,
        optimized_options=optimized,
        unoptimized_options=unoptimized,
    )
    return _PROFILES[name](on_device, memory)


@functools.cache
def _profile_of(device: jax.Device, name: str) -> DeviceProfile:
    memory = (device.memory_stats() or {}).get("bytes_limit") or _host_memory()
    return make_profile(device.platform, memory, name)


def _host_memory() -> int:
    """The least of the system's limits, or where it reports none, a usual size."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)
