"""`save` and `load`. docs/large-jobs.md gives the format."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._declare.signature import Problem
from ..._errors import ModelError, concrete, listing
from ..._solution.solution import Solution, check_solution
from ..._writing import write_files
from ..base import run_method
from . import fingerprint, options

__all__ = ["load", "save"]

FORMAT, VERSION = "jaxdsge solution", 1


def save(solution: Solution, path: str | os.PathLike) -> None:
    """Keep a solution in one `.npz` file, which is written whole or not at all.

    The file holds arrays and JSON, and no code, so `load` needs the model too.
    """
    write(solution, Path(path))


def load(path: str | os.PathLike, model: Any) -> Solution:
    """The solution that `save` kept, with the parameters that it was solved for.

    Raises `ModelError` if the file is damaged, or if it was made for a model with other variables
    or equations.
    """
    solution, iterations = read(Path(path), model)
    if iterations is not None:
        raise ModelError(
            f"{path} is the checkpoint of an unfinished solve. To finish it, pass it to "
            "jd.solve(..., checkpoint=)."
        )
    return solution


def write(solution: Solution, path: Path, iterations: int | None = None) -> None:
    """`save`. For an unfinished solve, `iterations` says how many it has had."""
    check_solution(solution)
    known, problem = concrete(solution), solution.problem
    if known is None:
        raise ModelError("A solution can be saved only outside jit, vmap and grad.")
    arrays = _by_place(known)
    params = {name: known.setting.params[name] for name in problem.flat.parameters.defaults}
    if misfits := _misfits(arrays, _template(problem, solution.method, params)):
        raise ModelError(
            f"This solution could not be loaded again, as its `guess` shaped {misfits}. Give the "
            "method its grid or bounds in full."
        )
    centre = problem.flat.assign(
        problem.flat.setting(params).steady,
        {n: x for n, x in known.steady_state.items() if np.isfinite(x).all()},
    )
    arrays |= {f"params/{name}": value for name, value in params.items()}
    arrays |= {"centre": centre, "probe": fingerprint.probe(problem, params, centre)}
    header = {"format": FORMAT, "version": VERSION, "model": fingerprint.outline(problem)}
    header |= {"method": options.describe(known.method, arrays), "iterations": iterations}
    content = io.BytesIO()
    np.savez(content, *arrays.values(), header=json.dumps(header | {"arrays": list(arrays)}))
    write_files(path.parent, {path.name: content.getbuffer()})


def read(path: Path, problem: Any) -> tuple[Solution, int | None]:
    """The solution in a file, and if it is unfinished, the iterations that it has had."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a Model, Bellman or Economy, not {type(problem).__name__}.")
    header, arrays = _open(path)
    try:
        params = _check_model(path, problem, header["model"], arrays)
        template = _template(problem, options.rebuild(header["method"], arrays), params)
        iterations = header["iterations"]
    except (KeyError, TypeError, AttributeError) as error:
        raise ModelError(f"{path} is damaged: its header makes no sense ({error!r}).") from None
    if misfits := _misfits(arrays, template):
        raise ModelError(f"{path} does not fit this model: it lacks, or has reshaped, {misfits}.")
    leaves = [jnp.asarray(arrays[place], x.dtype) for place, x in _by_place(template).items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves), iterations


def _open(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            stored = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(stored["header"].item())
            version = header["version"] if header["format"] == FORMAT else None
            if version == VERSION:
                return header, {x: stored[f"arr_{i}"] for i, x in enumerate(header["arrays"])}
        except _UNREADABLE:
            version = None
    if isinstance(version, int) and version > VERSION:
        raise ModelError(f"{path} has format version {version}. Upgrade jaxdsge to read it.")
    raise ModelError(f"{path} is cut short or damaged, or was not written by jd.save.")


_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError)
_UNREADABLE += (KeyError, TypeError, ValueError, AttributeError, SyntaxError)  # type: ignore[assignment]


def _check_model(path: Path, problem: Problem, outline: dict, arrays: dict) -> dict[str, Any]:
    """The stored parameters, once the model is seen to be the one that was solved."""
    for part, own in fingerprint.outline(problem).items():
        if outline[part] != own:
            raise ModelError(
                f"{path} was made for another model. Its {part} are {_described(outline[part])}, "
                f"and this model's are {_described(own)}."
            )
    params = {name: arrays[f"params/{name}"] for name in problem.flat.parameters.defaults}
    found, stored = fingerprint.probe(problem, params, arrays["centre"]), arrays["probe"]
    slack = max(np.finfo(x.dtype).eps for x in (found, stored)) ** 0.5
    if found.shape != stored.shape or not np.allclose(found, stored, slack, slack, equal_nan=True):
        raise ModelError(
            f"{path} was made for another model: the names agree, but the equations or the "
            "processes give other values. Solve this one afresh."
        )
    return params


def _described(entries: list) -> str:
    named = (x if isinstance(x, str) else f"{x[0]}{tuple(x[1]) or ''}" for x in entries)
    return listing(named) or "none"


def _template(problem: Problem, method: Any, params: dict[str, Any]) -> Solution:
    """The solution's structure, with shapes for leaves. It traces the solver and runs nothing."""
    return jax.eval_shape(lambda m, p: run_method(problem, m, p, None), method, params)


def _by_place(solution: Solution) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(solution)
    return {f"solution{jax.tree_util.keystr(place)}": leaf for place, leaf in leaves}


def _misfits(arrays: dict[str, Any], template: Solution) -> str:
    shapes = {place: x.shape for place, x in arrays.items()}
    return listing((at for at, x in _by_place(template).items() if shapes.get(at) != x.shape), 5)
