"""`jit` for the public calls, with settings that halve the time to compile on a CPU."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def compiled(
    function: Callable, *, optimize: bool | Callable[..., bool] = False, **options: Any
) -> Callable:
    """`jax.jit(function, **options)`, but quicker to compile when it is called eagerly.

    Most solvers are hundreds of small kernels that gain nothing from being vectorised. Set
    `optimize`, or give a function of the arguments, where the time goes to a few long loops. JAX
    takes compiler options only from the outermost call, so under a caller's `jit`, `vmap` or
    `grad` this is plain `jit`.
    """
    nested = jax.jit(function, **options)

    @functools.cache
    def outermost(optimized: bool) -> Callable:
        return jax.jit(function, compiler_options=_settings(optimized), **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if get_opaque_trace_state() != _EAGER:
            return nested(*args, **kwargs)
        optimized = optimize(*args, **kwargs) if callable(optimize) else optimize
        return outermost(bool(optimized))(*args, **kwargs)

    return call


def _settings(optimized: bool) -> dict[str, Any]:
    """XLA's options, less any that the user set in XLA_FLAGS."""
    if jax.default_backend() != "cpu":
        return {}
    settings: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not optimized:
        settings = {"xla_backend_optimization_level": 1}
        if jax.__version_info__ < (0, 11):  # later versions have one emitter
            settings["xla_cpu_use_fusion_emitters"] = False
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in settings.items() if name not in chosen}
