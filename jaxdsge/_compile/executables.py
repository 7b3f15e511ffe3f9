"""Machine code for the pieces of programs: compiled side by side, shared, and bounded in number."""

import enum
import functools
import hashlib
import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NoReturn

import jax
from jax.extend import core

from jaxdsge.kernels import _linalg, _profile

from .._progress import note_stage
from . import cache
from .digest import digest

# Linux lets a process map 65,530 regions of memory. A piece takes up to about 100 of them, so this
# leaves more than half for the user's own compiled code.
MOST_LOADED = 300
_NOT_IN_A_PIECE = {"shard_map", "sharding_constraint", "reshard", "pure_callback"}

_Loading = Future[jax.stages.Compiled | None]

_loaded: dict[str, _Loading] = {}  # last used is last
_lock = threading.RLock()
_compilers = ThreadPoolExecutor(os.cpu_count(), "jaxdsge-compiler")  # XLA releases Python's lock


class NotKeptError(Exception):
    """A program that was read from disk needs a piece that is not there, so it must be traced."""


def not_kept(*_: object) -> NoReturn:
    raise NotKeptError


class _Prerequisite(enum.Enum):
    """What must come before a piece is read from disk.

    Code that calls a library would crash unless that is loaded, which lowering the call does.
    """

    NOTHING, LAPACK, LOWERING = enum.auto(), enum.auto(), enum.auto()

    @classmethod
    def of(cls, lowered: jax.stages.Lowered) -> "_Prerequisite":
        called = re.findall(r"custom_call\W*(\w*)", lowered.as_text())
        if not called:
            return cls.NOTHING
        return cls.LAPACK if all(name.startswith("lapack_") for name in called) else cls.LOWERING


class Piece:
    """A jaxpr as a function of arrays on the default device. It starts to compile at once.

    Pieces with the same operations share one executable, which is loaded again if it was dropped.
    A pickled piece has no jaxpr, and finds its executable in memory or on disk.
    """

    def __init__(self, jaxpr: core.ClosedJaxpr, options: _profile.CompilerOptions) -> None:
        self._jaxpr: core.ClosedJaxpr | None = jaxpr
        self._options, self._device = options, _profile.default_device()
        self._counts = len(jaxpr.in_avals), len(jaxpr.out_avals)
        facts = digest(jaxpr), options, self._device, jax.config.values
        self._key = hashlib.sha256(repr(facts).encode()).hexdigest()
        self._load()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_jaxpr": None, "_device": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _device=_profile.default_device())
        self._load()

    def __call__(self, inputs: list) -> list[jax.Array]:
        executable = _wait_for(self._load())
        while executable is None:  # its file was missing or damaged
            executable = _wait_for(self._load(from_disk=False))
        return executable(*inputs)

    def _load(self, from_disk: bool = True) -> _Loading:
        with _lock:
            loading = _loaded.pop(self._key, None)
            if loading is None or not from_disk or (loading.done() and loading.exception()):
                loading = self._start(from_disk)
            _loaded[self._key] = loading
            while len(_loaded) > MOST_LOADED:
                del _loaded[next(iter(_loaded))]
        return loading

    def _start(self, from_disk: bool) -> _Loading:
        """Lowering must stay in this thread, which has the caller's configuration."""
        if from_disk and (kept := self._readable_entry()):
            return _in_background(kept.read, *self._counts)
        if from_disk and self._jaxpr is None:
            return _in_background(lambda: None)
        lowered = self._lower(self._jaxpr or not_kept())
        entry = self._entry(_Prerequisite.of(lowered)) if cache.is_wanted() else None
        return _in_background(_compile, lowered, self._options, entry)

    def _readable_entry(self) -> cache.Entry | None:
        """Its file, if it has one whose prerequisite could be met."""
        for step in _Prerequisite:
            if not ((entry := self._entry(step)) and os.path.exists(entry.path)):
                continue
            if step is _Prerequisite.LAPACK:
                _load_lapack()
            if step is _Prerequisite.LOWERING:
                if self._jaxpr is None:
                    return None
                self._lower(self._jaxpr)
            return entry
        return None

    def _entry(self, step: _Prerequisite) -> cache.Entry | None:
        return cache.entry_for(f"{self._key}, after {step.name}", self._device)

    @staticmethod
    def _lower(jaxpr: core.ClosedJaxpr) -> jax.stages.Lowered:
        def piece(*inputs: jax.Array) -> list[jax.Array]:
            return list(core.jaxpr_as_fun(jaxpr)(*inputs))

        avals = jaxpr.in_avals
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
        return jax.jit(piece).lower(*shapes)


@functools.cache
def _load_lapack() -> None:
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    _linalg.use_one_lapack_thread()


def _in_background(job: Callable[..., jax.stages.Compiled | None], *args: object) -> _Loading:
    try:
        return _compilers.submit(job, *args)
    except RuntimeError:  # a thread that outlives the main script can start no other
        done = _Loading()
        done.set_result(job(*args))
        return done


def _wait_for(loading: _Loading) -> jax.stages.Compiled | None:
    if not loading.done():
        note_stage("compiling")
        loading.result()
        note_stage("")
    return loading.result()


def _compile(
    lowered: jax.stages.Lowered, options: _profile.CompilerOptions, entry: cache.Entry | None
) -> jax.stages.Compiled:
    executable = _machine_code(lowered, options)
    if entry:
        entry.write(executable)
    return executable


def _machine_code(
    lowered: jax.stages.Lowered, options: _profile.CompilerOptions
) -> jax.stages.Compiled:
    return lowered.compile(dict(options))  # type: ignore[arg-type]  # XLA takes integers too


def runs_on_one_device(closed: core.ClosedJaxpr) -> bool:
    """Whether it can be a `Piece`: it has no mesh, and neither prints nor calls the host."""
    seen: set[int] = set()

    def is_barred(jaxpr: core.Jaxpr) -> bool:
        if id(jaxpr) in seen:
            return False
        seen.add(id(jaxpr))
        names = (operation.primitive.name for operation in jaxpr.eqns)
        return not _NOT_IN_A_PIECE.isdisjoint(names) or any(map(is_barred, core.subjaxprs(jaxpr)))

    placed = any(isinstance(x, jax.Array) and x.committed for x in closed.consts)
    meshed = not jax.sharding.get_abstract_mesh().empty
    return not (closed.effects or placed or meshed or is_barred(closed.jaxpr))


def usable_options(options: _profile.CompilerOptions) -> _profile.CompilerOptions:
    """`options`, less any that the user set in XLA_FLAGS or that this version of XLA lacks."""
    flags = os.environ.get("XLA_FLAGS", "")
    return tuple(option for option in _known(options) if option[0] not in flags)


@functools.cache
def _known(options: _profile.CompilerOptions) -> _profile.CompilerOptions:
    try:
        _machine_code(jax.jit(lambda: ()).lower(), options)
    except jax.errors.JaxRuntimeError as error:
        kept = tuple(option for option in options if option[0] not in str(error))
        if kept == options:
            raise
        return _known(kept)
    return options
