"""How failure is reported: exceptions when called eagerly, status codes when traced."""

import difflib
import enum
import inspect
import math
import warnings
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

__all__ = ["ModelError", "SolveError", "SolveWarning", "Status"]

T = TypeVar("T")

with jax.core.eval_context():
    _EAGER = core.get_opaque_trace_state()


class Status(enum.IntEnum):
    """Why a computation failed. Results hold these as integers in `status`."""

    OK = 0
    BAD_INPUT = 1
    NAN_AT_GUESS = 2
    NO_STEADY_STATE = 3
    WRONG_CLOSED_FORM = 4
    STEADY_STATE_NOT_UNIQUE = 5
    NOT_DIFFERENTIABLE = 6
    LOG_OF_NONPOSITIVE = 7
    INDETERMINATE = 8
    NO_STABLE_SOLUTION = 9
    SINGULAR = 10
    NOT_CONCAVE = 11
    INFINITE_VALUE = 12
    INFEASIBLE = 13
    NOT_CONVERGED = 14
    DIVERGED = 15
    HORIZON_TOO_SHORT = 16
    GRID_TOO_SHORT = 17
    UNBOUNDED_WEALTH = 18
    DISTRIBUTION_NOT_UNIQUE = 19
    MARKETS_DO_NOT_CLEAR = 20
    TIME_LIMIT = 21


class ModelError(ValueError):
    """A bad declaration, an unknown name, or a method that does not apply."""


class UnknownNameError(ModelError, KeyError, AttributeError):
    """A `ModelError` that `hasattr` and mappings also understand."""

    def __str__(self) -> str:
        return self.args[0]


class SolveError(RuntimeError):
    """A well-formed problem that could not be solved. `status` says why."""

    def __init__(self, message: str, status: int = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = Status(int(status))


class SolveWarning(UserWarning):
    """A result that was computed but may not mean what it seems to."""


def warn(message: str) -> None:
    """Issue a `SolveWarning` that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxdsge."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolveWarning, stacklevel=level)


def unknown_name(name: object, known: Iterable[str], kind: str) -> ModelError:
    """The error for a name that is not among `known`, with the nearest spelling."""
    known = list(known)
    near = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return UnknownNameError(f"Unknown {kind} {name!r}.{hint} Known: {listing(known) or 'none'}.")


def check_known(names: Iterable[object], known: Collection[str], kind: str) -> None:
    """Refuse the first of `names` that is not `known`. `kind` says what they should be."""
    for name in names:
        if name not in known:
            raise unknown_name(name, known, kind)


def listing(names: Iterable[str], most: int = 30) -> str:
    """Names joined by commas, cut short after `most`."""
    names = list(names)
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def as_floats(value: object, what: str) -> Any:
    """`value` as a float array: NumPy's unless it is already JAX's. `what` names it in errors."""
    try:
        if isinstance(value, str | bytes) or value is None or _is_complex(value):
            raise TypeError
        if isinstance(value, Array) and value.dtype == jnp.result_type(float):
            return jax.lax.convert_element_type(value, value.dtype) if value.weak_type else value
        if any(map(is_traced, jax.tree.leaves(value))):
            return jnp.asarray(value, dtype=jnp.result_type(float))
        return np.asarray(value, dtype=jnp.result_type(float))
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a number or an array of them, not {value!r}.") from None


def _is_complex(value: object) -> bool:
    return hasattr(value, "dtype") and np.iscomplexobj(value)


def is_eager() -> bool:
    """Whether the caller is outside every `jit`, `vmap` and `grad`."""
    return core.get_opaque_trace_state() == _EAGER


def is_traced(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def concrete(tree: Any, largest: float = math.inf) -> Any:
    """`tree` with NumPy leaves, or None if `jit` or `vmap` hides any of their values.

    A leaf with more than `largest` entries stays on its device.
    """
    leaves, structure = jax.tree.flatten(tree)
    known = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    if any(x is None for x in known):
        return None
    jax.block_until_ready(known)  # a wait that Ctrl-C can end
    return jax.tree.unflatten(
        structure, [x if np.size(x) > largest else np.asarray(x) for x in known]
    )


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (passed, status) pair that did not pass, else `Status.OK`."""
    result = jnp.zeros((), jnp.int32)
    for passed, status in reversed(checks):
        result = jnp.where(passed, result, jnp.asarray(status, jnp.int32))
    return result


def any_of(flags: T) -> T:
    """Whether each of a tree's `flags` is ever true along its first axis."""
    return jax.tree.map(lambda x: x.any(axis=0), flags)


def blank_unless(ok: ArrayLike, tree: T) -> T:
    """`tree` with NaN floats where `ok` is false. Multiplying makes the gradient NaN too."""
    factor = jnp.where(ok, 1.0, jnp.nan)

    def blank(x: Array) -> Array:
        x = jnp.asarray(x)
        return x * factor.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(blank, tree)
