"""Parts of a solve that compile apart."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
from jax import Array
from jax.extend import core

from .._errors import is_eager, is_traced
from .executables import runs_on_one_device
from .program import BRIEF, BRIEF_BESIDE_ITERATION, STAGE, Compiler, brief_name

P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass
class Build:
    """An eager call that is being traced.

    Attributes:
        fallbacks: the solvers, by name, that are known to need theirs.
        differentiated: whether a derivative will transform the trace. It then has every fallback.
        outermost_trace: the only one whose stages compile apart.
        sufficed: whether each solver that was traced without its fallbacks did not need them.
        brief: the most numbers that a piece may compute without being optimised.
    """

    compiler: Compiler
    fallbacks: frozenset[str] = frozenset()
    differentiated: bool = False
    outermost_trace: object = None
    sufficed: dict[str, Array] = dataclasses.field(default_factory=dict)
    brief: float = BRIEF


_build: ContextVar[Build | None] = ContextVar("build", default=None)


def stage(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """`function(*args, **kwargs)`, as a piece of the program that an eager call compiles apart.

    It starts to compile while the rest is traced, and any program with the same stage reuses it.
    The arguments may be any objects, but traced results must lie in a pytree. A stage costs about
    0.1 ms a run, so use it for work that takes a good part of a second to compile. The host runs
    any `while_loop` or `cond` around it, so a stage in a branch compiles only when that is taken.
    In a `scan`, or under the caller's `jit`, it is only a call.
    """
    return _stage(lambda: function(*args, **kwargs), brief=False)


def brief_stage(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """A `stage` that takes next to no time to run, so its machine code is not optimised.

    It then compiles in a third of the time. Under `vmap` it is an ordinary stage.
    """
    return _stage(lambda: function(*args, **kwargs), brief=True)


def _stage(function: Callable[[], T], brief: bool) -> T:
    if is_eager():
        return function()
    results: list = []

    def distinct_results() -> list[Array]:
        results.extend(jax.tree.flatten(function()))
        return list({id(x): x for x in results[0] if is_traced(x)}.values())

    closed = jax.make_jaxpr(distinct_results)()
    leaves, structure = results
    inputs = [x for x in closed.consts if is_traced(x)]
    places = dict.fromkeys(id(x) for x in leaves if is_traced(x))
    passed_on = set(map(id, inputs))
    computed = {place: i for i, place in enumerate(places) if place not in passed_on}

    def of_inputs(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        consts = [next(given) if is_traced(x) else x for x in closed.consts]
        outputs = jax.core.eval_jaxpr(closed.jaxpr, consts)
        return [outputs[i] for i in computed.values()]

    types = [closed.out_avals[i] for i in computed.values()]
    of_inputs.__name__ = name = brief_name(types) if brief else STAGE
    jitted, build = jax.jit(of_inputs), _outermost_build()
    # A derivative rewrites most brief stages, so it would be no use to compile those now.
    if build is not None and not (brief and build.differentiated):
        jaxpr = jitted.trace(*inputs).jaxpr
        if runs_on_one_device(jaxpr):
            build.compiler.called(jaxpr, name, build.brief)
    outputs = dict(zip(computed, jitted(*inputs), strict=True))
    return jax.tree.unflatten(structure, [outputs.get(id(x), x) for x in leaves])


def with_fallbacks(solve: Callable[[bool], tuple[T, Array]]) -> T:
    """The result of `solve(True)`, whose fallbacks an eager call compiles only once it needs them.

    `solve(fallbacks)` returns a result and a flag. With `fallbacks=False` it leaves out the code
    for rare cases, and the flag says that none arose, so that the result is the same. If one did,
    the whole call is traced and run again. Call `stage` inside `solve`, and not around it: inside a
    stage, a loop or the caller's `jit`, the fallbacks are always compiled.
    """
    build, name = _outermost_build(), f"{solve.__module__}.{solve.__qualname__}"
    if build is None or build.differentiated or name in build.fallbacks:
        return solve(True)[0]
    result, sufficed = solve(False)
    build.sufficed[name] = sufficed & build.sufficed.get(name, True)
    return result


def expect_iteration() -> None:
    """Say that this call iterates on a grid or a sample, beside which its other work is brief."""
    if build := _outermost_build():
        build.brief = BRIEF_BESIDE_ITERATION


def begin_trace() -> None:
    """Make this trace the outermost of any eager call that has none yet."""
    if (build := _build.get()) and build.outermost_trace is None:
        build.outermost_trace = core.get_opaque_trace_state()


def _outermost_build() -> Build | None:
    build = _build.get()
    return build if build and build.outermost_trace == core.get_opaque_trace_state() else None


@contextlib.contextmanager
def building(build: Build) -> Iterator[None]:
    """Trace an eager call in this context, and call `begin_trace` from inside it."""
    token = _build.set(build)
    try:
        yield
    finally:
        _build.reset(token)
