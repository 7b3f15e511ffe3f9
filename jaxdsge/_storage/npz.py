"""Named arrays and a JSON header, in one `.npz` file."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._writing import write_files

Header = dict[str, Any]
NONSENSE = (LookupError, TypeError, ValueError, AttributeError)  # what a wrong header can cause
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError)


def write(path: Path, header: Header, arrays: Mapping[str, Any]) -> None:
    """Write the file, whole or not at all."""
    content = io.BytesIO()
    np.savez(content, header=np.bytes_(json.dumps(header)), **arrays)
    write_files(path.parent, {path.name: content.getbuffer()})


def read(path: Path, format: str) -> tuple[Header, dict[str, np.ndarray]]:
    """What `write` kept. Both are empty if the file is damaged, or is not of this `format`."""
    with path.open("rb") as file:
        try:
            stored = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(stored["header"].item())
            if header["format"] == format:
                return header, {name: stored[name] for name in stored if name != "header"}
        except (*_UNREADABLE, *NONSENSE, SyntaxError):
            pass
    return {}, {}
