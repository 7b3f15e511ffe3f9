"""The entry to every method."""

from collections.abc import Mapping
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
) -> Solution:
    """Solve a model. New parameter values never recompile, and never recalibrate.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        method: by default, first-order `Perturbation`.
        params: values that override the defaults.
        guess: another solution or steady state of the same model, to start from.
        throw: whether an eager failure raises `SolveError`. If not, and always under `jit` and
            `vmap`, the solution has `ok == False`, a `status`, and NaN results.
    """
    return solve_by(model, Perturbation() if method is None else method, params, guess, throw)
