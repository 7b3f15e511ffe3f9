"""A long solve in rounds, each kept in a file from which the solve can resume."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._errors import ModelError, Status, check_count, concrete
from ..._progress import note_progress
from ..._pytree import replace
from ..._solution.solution import Solution, blank_failure
from ..base import method_classes, run_method
from . import archive, options

_MOST_ITERATIONS = 10_000  # for a method that sets its own limit


def solve_in_rounds(
    problem: Any, method: Any, params: dict[str, Any], guess: Any, *, path: Path, every: int
) -> Solution:
    """`run_method`, stopping after `every` iterations to write the last iterate to `path`."""
    check_count("checkpoint_every", every)
    if not method._resumable:
        able = ", ".join(known.__name__ for known in method_classes() if known._resumable)
        raise ModelError(f"{type(method).__name__} takes no checkpoint. Methods that do: {able}.")
    if concrete((method, params, guess)) is None:
        raise ModelError("A checkpoint can be written only outside jit, vmap and grad.")
    done: int | None = 0
    if path.exists():
        guess, done = archive.read(path, problem)
        _check_same_solve(path, guess, method, params)
    if done is None:
        return guess

    most = method.max_iterations or _MOST_ITERATIONS
    every = min(every, most)
    brief = replace(method, max_iterations=every)
    while True:
        guess = run_method(problem, brief, params, guess, False)
        stats = guess.stats | {"iterations": guess.stats["iterations"] + done}
        guess, done = replace(guess, method=method, stats=stats), done + every
        unfinished = guess.status == Status.NOT_CONVERGED and _is_finite(guess)
        if unfinished or guess.ok:
            archive.write(guess, path, done if unfinished else None)
        if not unfinished or done >= most:
            return blank_failure(guess)
        note_progress(f"{done} iterations kept in {path}")


def _is_finite(solution: Solution) -> bool:
    """False for an iterate that is all NaN, and so worse than the one in the file."""
    return any(np.isfinite(x).any() for x in jax.tree.leaves(solution.rule))


def _check_same_solve(path: Path, stored: Solution, method: Any, params: dict[str, Any]) -> None:
    def settings(method: Any, params: dict[str, Any]) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        described = options.describe(concrete(method), arrays)
        del described["options"]["max_iterations"]  # a resumed solve may be allowed more
        chosen = {f"the option {name}": x for name, x in described["options"].items()}
        return {"the method": described["name"], **chosen, **arrays, **params}

    before = settings(stored.method, {name: stored.setting.params[name] for name in params})
    for name, value in settings(method, params).items():
        if name not in before or not np.array_equal(value, before[name]):
            raise ModelError(
                f"{path} holds another solve: {name} differs. Name another file, or delete it."
            )
