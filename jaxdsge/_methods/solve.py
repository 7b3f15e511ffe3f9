"""The entry to every method."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from .._solution.solution import Solution
from .base import Method, solve_by
from .perturbation import Perturbation

__all__ = ["solve"]


def solve(
    model: Any,
    method: Method | None = None,
    params: Mapping[str, Any] | None = None,
    *,
    guess: Solution | Mapping[str, Any] | None = None,
    throw: bool = True,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int = 20,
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
    """
    run = None
    if checkpoint is not None:
        from .checkpoint import solve_in_rounds

        run = partial(solve_in_rounds, path=Path(checkpoint), every=checkpoint_every)
    return solve_by(model, Perturbation() if method is None else method, params, guess, throw, run)
