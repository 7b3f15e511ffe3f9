"""The entry to every method."""

import os
from pathlib import Path

from .._declare.bellman import Bellman
from .._declare.signature import Problem, check_problem
from .._errors import ModelError
from .._progress import is_interrupted, working
from .._solution.solution import Solution
from .._types import ByName
from .accuracy import solve_accurately
from .base import Method, out_of_time_failure, run_method, with_solver_state
from .guess import read_guess
from .perturbation.method import Perturbation

__all__ = ["solve"]


def solve(
    model: Problem,
    method: Method | None = None,
    params: ByName | None = None,
    *,
    guess: Solution | ByName | None = None,
    throw: bool = True,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int = 20,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Solve a model. New parameter values never recompile, and never recalibrate.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        method: by default, first-order `Perturbation`.
        params: values that override the defaults.
        guess: another solution or steady state of the same model, to start from.
        throw: whether an eager failure raises `SolveError`. If not, and always under `jit` and
            `vmap`, the solution has `ok == False`, a `status`, and NaN results.
        checkpoint: a file that keeps an iterative method's progress. If it exists, the solve
            resumes from it. In the end it holds the solution, as `save` writes it.
        checkpoint_every: the iterations between writes.
        progress: whether to show the stage, the iteration and its error on stderr. By default a
            terminal or a notebook shows them after two seconds.
        time_limit: in seconds, checked between iterations. Past it the status is `TIME_LIMIT`.
    """
    problem, method = check_problem(model), Perturbation() if method is None else method
    _check_method(problem, method)
    start, resolved = read_guess(problem, guess), problem._resolve(params)
    with working(f"Solving by {type(method).__name__}", progress, time_limit):
        if checkpoint is not None:
            from .checkpoint import solve_in_rounds

            path, every = Path(checkpoint).expanduser(), checkpoint_every
            return solve_in_rounds(problem, method, resolved, start, throw, path, every)
        start = with_solver_state(problem, method, resolved, start)
        solution, verdict = solve_accurately(
            lambda options: run_method(problem, options, resolved, start), method
        )
        verdict.announce(throw)
        return out_of_time_failure(solution) if is_interrupted() else solution


def _check_method(problem: Problem, method: object) -> None:
    if not isinstance(method, Method):
        raise ModelError(
            f"`method` must be a method object such as jd.Perturbation(), not {method!r}. Pass "
            "parameters as `params=`."
        )
    if (objection := method._objection(problem)) is not None:
        from .catalogue import applicable_methods
        from .value_iteration.method import ValueIteration

        others = ", ".join(type(other).__name__ for other in applicable_methods(problem))
        message = f"{type(method).__name__} does not apply: {objection}. Methods that do: "
        if not others and isinstance(problem, Bellman) and not isinstance(method, ValueIteration):
            others = f"none. For ValueIteration, {ValueIteration()._objection(problem)}"
        raise ModelError(f"{message}{others or 'none'}.")
