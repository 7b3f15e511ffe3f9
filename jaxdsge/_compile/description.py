"""A hash of Python objects, equal between processes only if tracing them gives the same program.

A function counts by its code and by every value that it can read. Whatever might hide a value, such
as a class or a module of the user's, a file or a random draw, leaves the whole without a hash.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Self

import jax
import numpy as np

from .._errors import is_traced

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_PURE_PACKAGES = {"builtins", "collections", "functools", "itertools", "math", "typing"}
_PURE_PACKAGES |= {"jax", "jaxdsge", "numpy"}
# The ways out of those packages, to files, the environment, chance and hidden state.
_IMPURE_NAMES = {
    *("__import__", "compile", "eval", "exec", "globals", "hash", "id", "input", "open", "print"),
    *("config", "fromfile", "genfromtxt", "load", "loadtxt", "memmap", "random"),
    *("models", "read_data", "read_mod"),
    # These may reuse the trace of a function whose globals have since changed.
    *("checkpoint", "cond", "fori_loop", "jit", "map", "remat", "scan", "switch", "while_loop"),
}
_IMPURE_OPERATIONS = {"IMPORT_NAME", "STORE_ATTR", "STORE_GLOBAL"}
_MOST_PARTS = 20_000  # which take about as long to describe as a small model takes to trace


class _HiddenError(Exception):
    """Something cannot be described."""


class Declaration:
    """An object that is described by the arguments that it was made from.

    They are described before any is traced. If they differ later, JAX's caches may hold traces of
    both versions, so there is no description. The values in `params=` reach no trace.
    """

    _declared: tuple[object, str] | None = None

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        if isinstance(params := kwargs.get("params"), Mapping):
            kwargs["params"] = [(name, getattr(x, "shape", None)) for name, x in params.items()]
        # `copy` and `pickle` give no arguments, and then restore the original's attributes.
        if (args or kwargs) and (first := describe((cls, args, kwargs))):
            self._declared = (cls, args, kwargs), first
        return self


def describe(x: object) -> str | None:
    """The hash of `x`, if it has one."""
    try:
        return hashlib.sha256(repr(_Describer()(x)).encode()).hexdigest()
    except (_HiddenError, RecursionError):
        return None


class _Describer:
    """Turns an object into nested lists of plain values."""

    def __init__(self) -> None:
        self._parts = 0
        self._functions: dict[FunctionType, int] = {}

    def __call__(self, x: object) -> object:
        self._parts += 1
        if self._parts > _MOST_PARTS or is_traced(x):
            raise _HiddenError
        if type(x) in _PLAIN:
            return x
        if type(x) in (tuple, list, set, frozenset) and isinstance(x, Iterable):
            return type(x).__name__, list(map(self, x))  # a set too, in this process's order
        if type(x) is dict:
            return "dict", list(map(self, x.items()))
        if type(x) is np.ndarray or isinstance(x, np.generic | jax.Array):
            return _array(x)
        if name := _public_name(x):
            return name
        if isinstance(x, FunctionType):
            return self._function(x)
        if type(x) is functools.partial:
            return "partial", self((x.func, x.args, x.keywords))
        if (
            isinstance(x, Declaration)
            and x._declared
            and describe(x._declared[0]) == x._declared[1]
        ):
            return "declaration", x._declared[1]
        if dataclasses.is_dataclass(x) and (kind := _public_name(type(x))):
            return kind, self(vars(x))
        raise _HiddenError

    def _function(self, function: FunctionType) -> object:
        if function in self._functions:
            return "function", self._functions[function]
        self._functions[function] = len(self._functions)
        codes = list(_codes(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        is_impure = any(step.opname in _IMPURE_OPERATIONS for step in steps)
        if is_impure or any(_IMPURE_NAMES.intersection(code.co_names) for code in codes):
            raise _HiddenError
        read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        outside = {
            name: function.__globals__[name] for name in read if name in function.__globals__
        }
        try:
            enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a name that is not yet bound
            raise _HiddenError from None
        defaults = function.__defaults__, function.__kwdefaults__
        parts = list(map(_instructions, codes)), outside, enclosed, defaults, vars(function)
        return "function", self(parts)


def _array(x: np.ndarray | np.generic | jax.Array) -> object:
    if not isinstance(x.dtype, np.dtype) or x.dtype.kind not in "biufc":
        raise _HiddenError
    if isinstance(x, jax.Array) and (x.is_deleted() or not x.is_fully_addressable):
        raise _HiddenError
    content = hashlib.sha256(np.asarray(x).tobytes()).hexdigest()
    return type(x).__name__, x.dtype.str, x.shape, getattr(x, "weak_type", False), content


def _public_name(x: object) -> tuple[str, ...] | None:
    """Where `x` lies in a package whose functions depend on their arguments alone."""
    if x is jax.Array:  # in annotations
        return "name", "jax", "Array"
    if not (callable(x) or isinstance(x, ModuleType)):
        return None
    name = getattr(x, "__name__", "")
    module = name if isinstance(x, ModuleType) else getattr(x, "__module__", None)
    if not isinstance(module, str) or module.partition(".")[0] not in _PURE_PACKAGES:
        return None
    if module.startswith("jaxdsge.models."):  # whose constants a user may change
        return None
    if not _IMPURE_NAMES.isdisjoint([*module.split("."), name]):
        raise _HiddenError
    found = isinstance(x, ModuleType) or getattr(sys.modules.get(module), name, None) is x
    return ("name", module, name) if found else None


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _instructions(code: CodeType) -> object:
    """What `code` does, wherever it was written."""
    constants = [None if isinstance(x, CodeType) else x for x in code.co_consts]
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    return code.co_code, code.co_exceptiontable, repr(names), counts, constants
