"""`jit` for the public calls, with the device profile's options and full precision."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxdsge.kernels import _profile

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()
_unknown_options: set[str] = set()


def compiled(
    function: Callable, *, optimize: bool | Callable[..., bool] = False, **options: Any
) -> Callable:
    """`jax.jit(function, **options)`, but quicker to compile when it is called eagerly.

    Most solvers are hundreds of small kernels that gain nothing from being vectorised. Set
    `optimize`, or give a function of the arguments, where the time goes to a few long loops. JAX
    takes compiler options only from the outermost call, so under a caller's `jit`, `vmap` or
    `grad` this is plain `jit`.

    Unless the user chose a precision, float32 products keep all their digits. By default a recent
    GPU rounds their factors to three.
    """

    @functools.cache
    def jitted(chosen: _profile.CompilerOptions) -> Callable:
        return jax.jit(function, compiler_options=dict(chosen), **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        profile = _profile.device_profile()
        chosen: _profile.CompilerOptions = ()
        if get_opaque_trace_state() == _EAGER:
            optimized = optimize(*args, **kwargs) if callable(optimize) else optimize
            chosen = profile.optimized_options if optimized else profile.quick_options
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            try:
                return jitted(_usable(chosen))(*args, **kwargs)
            except jax.errors.JaxRuntimeError as error:
                if not _drop_unknown_options(chosen, str(error)):
                    raise
        return call(*args, **kwargs)

    return call


def _usable(options: _profile.CompilerOptions) -> _profile.CompilerOptions:
    """`options`, less any that the user set in XLA_FLAGS or that this version of XLA lacks."""
    flags = os.environ.get("XLA_FLAGS", "")
    return tuple(x for x in options if x[0] not in flags and x[0] not in _unknown_options)


def _drop_unknown_options(options: _profile.CompilerOptions, error: str) -> bool:
    """Stop passing the options that `error` names, if there are any. They only save time."""
    named = {name for name, _ in _usable(options) if name in error}
    _unknown_options.update(named)
    return bool(named)
