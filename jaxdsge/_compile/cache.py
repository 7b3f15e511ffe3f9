"""Compiled code that is kept between processes, one file for each executable.

JAX's own cache is for a whole process, so a library cannot turn it on without taking it from the
user. Nor does it write a file whole, or replace a broken one. Any failure here only costs time.
"""

import contextlib
import functools
import hashlib
import os
import stat
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib.version
from jax.experimental import serialize_executable
from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found]

from .._errors import ModelError, warn
from .._writing import write_files

VARIABLE = "JAXDSGE_CACHE"
MOST_BYTES = 2**30  # about a thousand solves
# Of that, what a process may add between two looks at the whole folder. A look at a full one takes
# 0.2 s, and a solve writes dozens of files.
_SLACK = 1 / 32

_room: dict[Path, float] = {}  # the bytes that may go into a folder before the next look


class Entry(NamedTuple):
    """The file for one executable or program on `device`, which may not exist yet."""

    path: Path
    device: jax.Device

    def read(self, inputs: int, outputs: int) -> jax.stages.Compiled | None:
        """The executable from so many arrays to a list, or None if it is missing or damaged."""
        trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
        if (content := self.read_bytes()) is None:
            return None
        try:
            return serialize_executable.deserialize_and_load(
                content, trees[0], trees[1], self.device.client, [self.device]
            )
        except (ValueError, jax.errors.JaxRuntimeError):
            return None

    def write(self, executable: jax.stages.Compiled) -> None:
        """Keep `executable`, if it can be serialised."""
        with contextlib.suppress(ValueError, RuntimeError):
            self.write_bytes(serialize_executable.serialize(executable)[0])

    def read_bytes(self) -> bytes | None:
        """The content, or None if it is missing or damaged."""
        try:
            content = zlib.decompress(self.path.read_bytes())  # which checks a sum
        except (OSError, zlib.error):
            return None
        with contextlib.suppress(OSError):
            self.path.touch()  # as lately used
        return content

    def write_bytes(self, content: bytes) -> None:
        """Keep `content`, whole or not at all, and make room for it."""
        with contextlib.suppress(OSError, ValueError):
            packed = zlib.compress(content, level=1)
            folder = self.path.parent
            write_files(folder, {self.path.name: packed}, durable=False)
            _room[folder] = _room.get(folder, 0) - len(packed)
            if _room[folder] < 0:
                _room[folder] = _SLACK * MOST_BYTES
                _trim(folder, MOST_BYTES - _room[folder])


def entry_for(key: str, device: jax.Device) -> Entry | None:
    """The entry for the program with this hash. None if the cache is off, or JAX's is in use."""
    if not is_wanted():
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdsge"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not _is_private(folder):
            _warn_once(folder)
            return None
    except (OSError, RuntimeError):
        return None
    # Machines with different processors may share a home.
    machine = device.device_kind, device.client.platform_version, __cpu_features__
    compiler = jax.__version__, jaxlib.version.__version__, os.environ.get("XLA_FLAGS")
    return Entry(
        folder / hashlib.sha256(repr((key, machine, compiler)).encode()).hexdigest(), device
    )


def is_wanted() -> bool:
    """Whether the user has neither turned this cache off nor set up JAX's."""
    choice = os.environ.get(VARIABLE) or "on"
    if choice.lower() not in ("on", "off"):
        raise ModelError(f'{VARIABLE} must be "on" or "off", or not set. It is {choice!r}.')
    jaxs = jax.config.values
    by_jax = jaxs["jax_compilation_cache_dir"] or not jaxs["jax_enable_compilation_cache"]
    return choice.lower() == "on" and not by_jax


def _is_private(folder: Path) -> bool:
    """Whoever can write an entry can run any code as this user. Windows has no such modes."""
    if not hasattr(os, "getuid"):
        return True
    facts = folder.stat()
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(folder: Path) -> None:
    warn(
        f"Other users can write to {folder}, so the compiled code in it is not run. Delete the "
        "folder, and a private one will be made."
    )


def _trim(folder: Path, most_bytes: float) -> None:
    """Keep the most recently used files that fit, counting any left by a kill."""
    files = {}
    for path in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):  # another writer has moved it
            if stat.S_ISREG((facts := path.stat()).st_mode):
                files[path] = facts
    total = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
        total += files[path].st_size
        if total > most_bytes:
            path.unlink(missing_ok=True)
