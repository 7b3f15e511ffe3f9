"""Whole programs that are kept on disk, so that a later process need not trace them.

A file holds the order of a program's pieces and the structure of its result. Its key has the
`description` of the arguments, and the state of every source file of this package. Any
failure here only costs a trace.
"""

import contextlib
import functools
import inspect
import io
import pickle
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import PyTreeDef

import jaxdsge
from jaxdsge.kernels import _profile

from .._errors import is_traced
from .._startup import IMPORTED_AT
from . import cache
from .description import describe

Attributes = tuple[str, ...]


class Record:
    """The file for a call on `subject`, to whose parts a result's structure may refer."""

    def __init__(self, entry: cache.Entry, subject: object) -> None:
        self._entry, self._subject = entry, subject

    def read(self) -> object:
        """What was written, or None."""
        with contextlib.suppress(Exception):
            if content := self._entry.read_bytes():
                return _Reader(content, self._subject).load()
        return None

    def write(self, program: object, structure: PyTreeDef) -> None:
        """Keep `program`, if a later process could restore it and the `structure` of its result."""
        with contextlib.suppress(Exception):  # `pickle` passes on whatever an object raises
            if _is_restored(structure, _Reader(self._pickled(structure), self._subject).load()):
                self._entry.write_bytes(self._pickled(program))

    def _pickled(self, x: object) -> bytes:
        import cloudpickle

        paths, content = _paths_within(self._subject), io.BytesIO()

        class Writer(cloudpickle.Pickler):
            def persistent_id(self, part: object) -> Attributes | None:
                return paths.get(id(part))

        Writer(content).dump(x)
        return content.getvalue()


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, subject: object) -> None:
        super().__init__(io.BytesIO(content))
        self._subject = subject

    def persistent_load(self, path: Attributes) -> object:
        return functools.reduce(getattr, path, self._subject)


def record_for(subject: object, facts: object, fingerprint: Callable[..., object]) -> Record | None:
    """The record of a call that `subject` and `facts` determine. None if there can be none.

    `fingerprint(subject)` takes a trace, so it is asked for last.
    """
    if not cache.is_wanted() or _sources() is None:
        return None
    if (description := describe((subject, facts))) is None:
        return None
    setting = _profile.device_profile(), jax.config.values, sys.version, np.__version__
    key = repr((description, fingerprint(subject), setting, _sources()))
    entry = cache.entry_for(key, _profile.default_device())
    return entry and Record(entry, subject)


def outline(*trees: object) -> object:
    """`trees`, with the type of each traced array in its place."""
    return jax.tree.map(
        lambda x: str(jax.typeof(x)) + "~" * x.weak_type if is_traced(x) else x, trees
    )


def _is_ours(x: object) -> bool:
    return str(getattr(x, "__module__", "")).startswith("jaxdsge.")


def _paths_within(subject: object) -> dict[int, Attributes]:
    """{id: shortest path} for the objects of this package among the attributes of `subject`."""
    queue: list[tuple[Attributes, object]] = [((), subject)]
    paths: dict[int, Attributes] = {}
    for path, x in queue:
        if _is_ours(type(x)) and type(x).__eq__ is object.__eq__ and id(x) not in paths:
            paths[id(x)] = path
            queue += [((*path, name), part) for name, part in getattr(x, "__dict__", {}).items()]
    return paths


def _is_restored(structure: PyTreeDef, copy: PyTreeDef) -> bool:
    """Whether they are equal, but for this package's functions, which each trace makes anew."""
    own, copied = (jax.tree.leaves(x.node_data()) for x in (structure, copy))
    for x, y in zip(own, copied, strict=True):
        function = x.func if isinstance(x, functools.partial) else x
        if x != y and not (inspect.isroutine(function) and _is_ours(function)):
            return False
    return all(map(_is_restored, structure.children(), copy.children()))


@functools.cache
def _sources() -> list[tuple[str, int, int]] | None:
    """Each source file's path, size and date. None if one is newer than the running code."""
    places = [jaxdsge.__file__, _profile.__file__]
    files = {path: path.stat() for place in places for path in Path(place).parent.rglob("*.py")}
    if not files or any(max(x.st_mtime, x.st_ctime) > IMPORTED_AT for x in files.values()):
        return None
    return sorted((str(path), x.st_size, x.st_mtime_ns) for path, x in files.items())
