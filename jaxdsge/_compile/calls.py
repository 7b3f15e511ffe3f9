"""The choice, at each call, between a program in stages and plain `jit`."""

import copy
import functools
import time
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsge.kernels import _profile

from .._errors import is_eager, is_traced
from .._progress import is_interrupted, note_stage, refuse_time_limit
from .._startup import garbage_left_alone
from .derivatives import Call, differentiate, is_eager_derivative, linearize
from .executables import NotKeptError, runs_on_one_device, usable_options
from .kept import Record, outline, record_for
from .program import Compiler
from .stages import Build, begin_trace, building

P = ParamSpec("P")
T = TypeVar("T")

_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_SMALL = 1000  # numbers, which take no time to copy
_TRACE = "the trace"
# In seconds. A kept program starts again if it lacks a piece, and a long one gains little.
_LONGEST_KEPT_RUN = 30


def compiled(
    function: Callable[P, T],
    *,
    optimize: bool | Callable[..., bool] = False,
    static_argnums: int | Sequence[int] = (),
    fingerprint: Callable[..., object] | None = None,
) -> Callable[P, T]:
    """`jax.jit(function)`, but quicker to compile when it is called eagerly.

    Most solvers are hundreds of small kernels that gain nothing from being vectorised. Set
    `optimize`, or give a function of the arguments, where the time goes to a few long loops. JAX
    takes compiler options only from the outermost call, so under a caller's `jit` or `vmap` this is
    plain `jit`. A call that prints, spans devices or has an argument that was put on a device is
    compiled whole, and is not kept on disk.

    With a `fingerprint`, a later process need not trace the call. That is a function of its first
    argument, a static `Declaration`, and tells apart any two that compute different numbers.

    Unless the user chose a precision, float32 products keep all their digits. By default a recent
    GPU rounds their factors to three.
    """

    @functools.wraps(function)
    def outermost(*args: P.args, **kwargs: P.kwargs) -> T:
        begin_trace()
        return function(*args, **kwargs)

    @functools.cache
    def whole(options: _profile.CompilerOptions) -> jax.stages.Wrapped:
        return jax.jit(outermost, static_argnums=static_argnums, compiler_options=dict(options))

    @functools.cache
    def staged(
        options: _profile.CompilerOptions, fallbacks: frozenset[str]
    ) -> Callable[..., "_Staged | None"]:
        """A `_Staged` is a pytree without arrays, so `jit` keeps one for each kind of argument."""

        @functools.wraps(function)
        @garbage_left_alone()
        def prepare(*args: P.args, **kwargs: P.kwargs) -> _Staged | None:
            record = None
            if fingerprint is not None:
                facts = function, options, fallbacks - {_TRACE}, outline(args[1:], kwargs)
                record = record_for(args[0], facts, fingerprint)
            if record and _TRACE not in fallbacks and (kept := record.read()):
                return cast(_Staged, kept)
            build = Build(Compiler(options), fallbacks)

            @functools.wraps(function)
            def flagged(*args: P.args, **kwargs: P.kwargs) -> tuple[T, dict[str, jax.Array]]:
                given = set(map(id, jax.tree.leaves((args, kwargs))))
                own = functools.partial(_copy_if_small, given)
                return jax.tree.map(own, outermost(*args, **kwargs)), build.sufficed

            note_stage("compiling")
            places = [i for i, x in enumerate(jax.tree.leaves((args, kwargs))) if is_traced(x)]
            with building(build):
                traced = jax.jit(flagged, static_argnums=static_argnums).trace(*args, **kwargs)
                if not runs_on_one_device(traced.jaxpr):
                    return None
                return _Staged(traced, places, build, record)

        return jax.jit(prepare, static_argnums=static_argnums)

    def transformed(optimized: bool, /, *args: P.args, **kwargs: P.kwargs) -> T:
        places = np.atleast_1d(static_argnums).tolist()
        others = [None if i in places else x for i, x in enumerate(args)]
        leaves, structure = jax.tree.flatten((others, kwargs))
        if not is_eager_derivative(leaves):
            return whole(())(*args, **kwargs)
        with jax.core.eval_context():
            compiler = Compiler(_options(_profile.device_profile(), optimized))
        # Most stages need no derivative, and can compile from now on.
        with garbage_left_alone(), building(Build(compiler, differentiated=True)):
            traced = whole(()).trace(*args, **kwargs).jaxpr
        if len(traced.in_avals) != len(leaves) or any(map(is_traced, traced.consts)):
            return whole(())(*args, **kwargs)  # it closes over a traced value
        call = Call(whole(()), tuple((i, x) for i, x in enumerate(args) if i in places), structure)
        return cast(T, differentiate(_linearize[optimized], _run_linear[optimized], call, leaves))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        profile = _profile.device_profile()  # first, so that JAX's caches see a change of it
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            if any(getattr(jax.config, name) for name in _DEBUGGING):
                return whole(())(*args, **kwargs)
            optimized = optimize(*args, **kwargs) if callable(optimize) else optimize
            if not is_eager():
                return transformed(bool(optimized), *args, **kwargs)
            options = _options(profile, bool(optimized))
            leaves = jax.tree.leaves((args, kwargs))
            placed = any(isinstance(x, jax.Array) and x.committed for x in leaves)
            fallbacks: frozenset[str] = frozenset()
            while not placed and (program := staged(options, fallbacks)(*args, **kwargs)):
                if not program.lacks:
                    result = program.run(leaves)
                    if not program.lacks:
                        return cast(T, result)
                fallbacks |= program.lacks
            refuse_time_limit("with a mesh, `jax.debug` or arrays that were put on a device")
            return whole(options)(*args, **kwargs)

    return call


def _copy_if_small(given: set[int], x: object) -> object:
    """A piece returns an argument such as a parameter in a tenth of the time of `jnp.asarray`."""
    is_argument = id(x) in given and is_traced(x)
    return jnp.copy(x) if is_argument and isinstance(x, jax.Array) and x.size <= _SMALL else x


def _options(profile: _profile.DeviceProfile, optimized: bool) -> _profile.CompilerOptions:
    return usable_options(profile.optimized_options if optimized else profile.quick_options)


_linearize = {x: compiled(linearize, optimize=x, static_argnums=(0, 1)) for x in (False, True)}
_run_linear = {
    x: compiled(lambda linear, *inputs: linear(*inputs), optimize=x, static_argnums=0)
    for x in (False, True)
}


@jax.tree_util.register_static
class _Staged:
    """A function, traced for one kind of arguments.

    Args:
        traced: the function, which also returns `build.sufficed`.
        places: where its traced arguments lie among all the leaves of a call's arguments.
        build: holds the stages that are already being compiled.
        record: where to keep it after each run that compiled something.

    Attributes:
        lacks: the solvers whose fallbacks it leaves out, and some run has needed. One that was
            read from disk lacks its trace, once a run needs a piece that was not kept.
    """

    def __init__(
        self, traced: jax.stages.Traced, places: Sequence[int], build: Build, record: Record | None
    ) -> None:
        self._function, self._places = build.compiler(traced.jaxpr, build.brief), places
        self._structure = jax.tree.structure(traced.out_info)
        self._compiler, self._record, self._pieces_kept = build.compiler, record, 0
        self.lacks: frozenset[str] = frozenset()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_compiler": None, "_record": None, "lacks": frozenset()}

    def run(self, leaves: Sequence[object]) -> object:
        """The result, given the leaves of the arguments. It is void if the call then `lacks`."""
        start = time.monotonic()
        try:
            outputs = self._function([leaves[place] for place in self._places])
        except NotKeptError:
            self.lacks |= {_TRACE}
            return None
        # JAX may share the memory of a NumPy argument, which the caller is free to change.
        outputs = [x if isinstance(x, jax.Array) else jnp.asarray(copy.copy(x)) for x in outputs]
        result, sufficed = jax.tree.unflatten(self._structure, outputs)
        if is_interrupted():
            return result
        self.lacks |= {name for name, flag in sufficed.items() if not flag}
        if self._record and self._compiler.pieces > self._pieces_kept:
            jax.block_until_ready(outputs)
            self._pieces_kept = self._compiler.pieces
            if time.monotonic() - start < _LONGEST_KEPT_RUN:
                self._record.write(self, self._structure)
        return result
