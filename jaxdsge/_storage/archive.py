"""The `.npz` archive, and the check that it was made for a model. See docs/large-jobs.md."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from .._declare.signature import Problem, Setting
from .._errors import ModelError
from . import fingerprint, npz, v1
from .npz import Header
from .stored import Entry, Misfit, Stored

FORMAT, VERSION = "jaxdsge solution", 2


def write(path: Path, problem: Problem, method: Header, entries: Mapping[str, Entry]) -> None:
    """Write a file, whole or not at all. `method` is from `options.describe`."""
    arrays = {name: x for name, x in entries.items() if isinstance(x, np.ndarray)}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": fingerprint.outline(problem),
        "method": method,
        "plain": {name: x for name, x in entries.items() if name not in arrays},
        "arrays": list(arrays),
    }
    npz.write(path, header, arrays)


def read(path: Path, problem: Problem) -> tuple[Header, dict[str, Entry], Setting]:
    """The method's description, the entries as this version names them, and a `Setting`.

    The setting has the stored parameters, but not yet the steady state. Call it within `refusing`.
    """
    header, arrays = _open(path)
    if difference := fingerprint.difference(header["model"], problem):
        raise ModelError(f"{path} was made for another model. {difference}")
    old = header["version"] == 1
    stored = Stored(v1.fingerprint(arrays) if old else arrays)
    defaults, size = problem.flat.parameters.defaults, problem.flat.variables.size
    params = {name: stored["params"].floats(name, *x.shape) for name, x in defaults.items()}
    setting, values = fingerprint.probe(problem, params, stored.floats("model/centre", size))
    probed = stored["model/values"]
    if not fingerprint.agrees(v1.pooled(values) if old else values, probed):
        raise ModelError(
            f"{path} was made for another model: the names agree, but the equations or the "
            "processes give other values. Solve this one afresh."
        )
    entries = v1.entries(header, arrays, problem) if old else header["plain"] | arrays
    return header["method"], entries, setting


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn whatever a bad header or entry causes into a `ModelError` that names the file."""
    try:
        yield
    except Misfit as error:
        raise ModelError(f"{path} is damaged, or does not fit this model: {error}.") from None
    except npz.NONSENSE as error:
        if isinstance(error, ModelError) and str(error).startswith(str(path)):
            raise
        raise ModelError(f"{path} is damaged: its header makes no sense ({error!r}).") from error


def _open(path: Path) -> tuple[Header, dict[str, np.ndarray]]:
    header, arrays = npz.read(path, FORMAT)
    version = header.get("version")
    with suppress(*npz.NONSENSE):
        if version == 1:
            return header, {name: arrays[f"arr_{i}"] for i, name in enumerate(header["arrays"])}
        if version == VERSION:
            return header, {name: arrays[name] for name in header["arrays"]}
    if isinstance(version, int) and version > VERSION:
        raise ModelError(f"{path} has format version {version}. Upgrade jaxdsge to read it.")
    raise ModelError(f"{path} is cut short or damaged, or was not written by jd.save.")
