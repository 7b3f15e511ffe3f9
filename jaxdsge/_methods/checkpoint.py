"""A long solve in rounds, each kept in a file from which the solve can resume."""

from pathlib import Path

import jax
import numpy as np
from jax import Array

from .._declare.signature import Problem
from .._errors import ModelError, SolveError, Status, concrete, warn
from .._options import check_count
from .._progress import is_interrupted, note_progress, out_of_time, time_limit_error
from .._pytree import replace
from .._solution.solution import Solution, Solver, blank_failure
from .._storage import options
from . import saving
from .base import Method, out_of_time_failure, run_method, with_solver_state
from .catalogue import METHODS
from .guess import Guess

_MOST_ITERATIONS = 10_000  # for a method that sets its own limit


def solve_in_rounds(
    problem: Problem,
    method: Method,
    params: dict[str, Array],
    guess: Guess,
    throw: bool,
    path: Path,
    every: int,
) -> Solution:
    """`solve`, whose last iterate goes to `path` after `every` iterations."""
    check_count("checkpoint_every", every)
    if not method._resumable:
        able = ", ".join(name for name, known in METHODS.items() if known._resumable)
        raise ModelError(f"{type(method).__name__} takes no checkpoint. Methods that do: {able}.")
    if concrete((method, params, guess)) is None:
        raise ModelError("A checkpoint can be written only outside jit, vmap and grad.")
    done = 0
    if path.exists():
        saved = saving.read(path, problem)
        _check_same_solve(path, saved.solution, method, params)
        if saved.iterations is None:
            for doubt in saved.warnings:
                warn(doubt)
            return saved.solution
        guess, done = replace(saved.solution, method=method), saved.iterations
    guess = with_solver_state(problem, method, params, guess)

    most = vars(method)["max_iterations"] or _MOST_ITERATIONS
    every = min(every, most)
    brief = replace(method, max_iterations=every)
    while True:
        guess, verdict = run_method(problem, brief, params, _as_if_loaded(guess), False)
        stats = guess.stats | {"iterations": guess.stats["iterations"] + done}
        done = int(stats["iterations"]) if is_interrupted() else done + every
        guess = replace(guess, method=method, stats=stats)
        unfinished = guess.status == Status.NOT_CONVERGED and _is_finite(guess)
        if unfinished or (guess.ok and not is_interrupted()):
            saving.write(saving.Saved(guess, done if unfinished else None, verdict.doubts()), path)
        if is_interrupted() or (unfinished and done < most and out_of_time()):
            if throw:
                raise time_limit_error(f"The same call will carry on from {path}.")
            return out_of_time_failure(guess)
        if unfinished and done >= most and throw:
            raise SolveError(
                f"{type(method).__name__} did not converge in {done} iterations. Raise "
                f"`max_iterations`, and it will carry on from {path}."
            )
        if not unfinished or done >= most:
            verdict.announce(throw)
            return blank_failure(guess)
        note_progress(f"{done} iterations kept in {path}")


def _as_if_loaded(guess: Guess) -> Guess:
    """`guess` with no more than a file keeps, so that a resumed solve compiles once."""
    if not isinstance(guess, Solution):
        return guess
    state = {key: x for key, x in guess.evidence.items() if key == guess.method._solver_state}
    return concrete(replace(guess, evidence=state))


def _is_finite(solution: Solution) -> bool:
    """False for an iterate that is all NaN, and so worse than the one in the file."""
    return any(np.isfinite(x).any() for x in jax.tree.leaves(solution.rule))


def _check_same_solve(
    path: Path, stored: Solution, method: Solver, params: dict[str, Array]
) -> None:
    def settings(method: Solver, params: dict[str, Array]) -> dict:
        described, arrays = options.describe(concrete(method))
        del described["options"]["max_iterations"]  # a resumed solve may be allowed more
        chosen = {f"the option {name}": x for name, x in described["options"].items()}
        return {"the method": described["name"], **chosen, **arrays, **params}

    before = settings(stored.method, {name: stored.setting.params[name] for name in params})
    for name, value in settings(method, params).items():
        if name not in before or not np.array_equal(value, before[name]):
            raise ModelError(
                f"{path} holds another solve: {name} differs. Name another file, or delete it."
            )
