"""Compiled code that is kept between runs.

JAX reads and writes the entries. It never removes one, however old, nor replaces a broken one.
"""

import contextlib
import os
import re
import stat
import zlib
from pathlib import Path

import jax

from .._errors import warn

MOST_BYTES = 2**30  # about a thousand solves
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.]+)'")


def keep_compiled_code() -> None:
    """Turn on JAX's cache. Unless the user chose a folder, use ours, and bound its size."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = _own_folder()
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            if not _is_private(folder):
                warn(
                    f"Other users can write to {folder}, so the compiled code in it is not run. "
                    "Delete the folder, and a private one will be made."
                )
                return
        except (OSError, RuntimeError):
            return  # only slower
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def repair(warning: str) -> bool:
    """If `warning` is JAX's about a cut-off entry of ours, remove it, and say whether that worked.

    JAX goes on to compile the program, and then stores it afresh. The warning names the function
    but not the entry, so each entry of that function is tried.
    """
    unreadable = _UNREADABLE.match(warning)
    if not unreadable or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return False
    removed = False
    with contextlib.suppress(OSError, RuntimeError):
        for entry in _own_folder().glob(f"{unreadable[1]}-*-cache"):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:  # or JAX found zstd and used that: then all are made again
                entry.unlink(missing_ok=True)
                removed = True
    return removed


def _own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdsge"


def _is_private(folder: Path) -> bool:
    """Whoever can write an entry can run any code as this user. Windows has no such modes."""
    if not hasattr(os, "getuid"):
        return True
    facts = folder.stat()
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    """Keep the most recently used entries that fit in `MOST_BYTES`.

    JAX's own limit fails at every write to a folder that was first filled without it.
    """
    with contextlib.suppress(OSError):  # another run is trimming it too
        entries = {entry: entry.stat() for entry in folder.glob("*-cache")}
        used = {entry: max(facts.st_atime, facts.st_mtime) for entry, facts in entries.items()}
        total = 0
        for entry in sorted(entries, key=used.__getitem__, reverse=True):
            total += entries[entry].st_size
            if total > MOST_BYTES:
                entry.unlink(missing_ok=True)
