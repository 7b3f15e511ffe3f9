"""The deterministic steady state, and parameters calibrated to it."""

from collections.abc import Mapping
from functools import partial

from jax import Array
from jax.tree_util import Partial

from .._checks import Verdict, judge
from .._compile import compiled
from .._declare.bellman import as_model
from .._declare.economy import Economy
from .._declare.signature import Problem, check_problem
from .._declare.views import check_names
from .._errors import ModelError, blank_unless
from .._solution import naming
from .._solution.solution import Solution, named_values, parameter_values
from .._solution.values import Values
from .._storage.fingerprint import refuse_if_changed
from .._types import ByName
from .base import Method
from .guess import Guess, read_guess
from .steady_state.search import find_steady
from .steady_state.system import Target, Targets

__all__ = ["calibrate", "steady_state"]


def steady_state(
    model: Problem,
    params: ByName | None = None,
    *,
    guess: Solution | ByName | None = None,
    throw: bool = True,
    **options: Method,
) -> Values:
    """The deterministic steady state {name: value}, with exogenous variables at their means.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        params: values that override the defaults.
        guess: a solution, a steady state, or some variables of one, to start from.
        throw: whether an eager failure raises `SolveError`, or gives NaN with `ok == False`.
        **options: for an `Economy`, `method=Stationary(...)`.
    """
    return _solve(check_problem(model), (), params, guess, throw, **options)[0]


def calibrate(
    model: Problem,
    targets: Mapping[str, Target],
    params: ByName | None = None,
    *,
    guess: Solution | ByName | None = None,
    throw: bool = True,
    **options: Method,
) -> Values:
    """All parameters, with those named in `targets` chosen so that the targets are zero.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        targets: {parameter: function of the steady state and the parameters}, such as
            `{"B": lambda ss, p: ss.h - 0.3}`. Reusing the same functions avoids a new compilation.
        params: the other parameters, and where the search starts for these.
        guess: as for `steady_state`.
        throw: as for `steady_state`.
        **options: as for `steady_state`.
    """
    check_problem(model)
    for name, target in check_names(targets, "`targets`").items():
        model.flat.parameters.check_free(name)
        if not callable(target):
            raise ModelError(f"The target for {name!r} must be like `lambda ss, p: ss.h - 0.3`.")
    return _solve(model, tuple(targets.items()), params, guess, throw, **options)[1]


def _solve(
    problem: Problem,
    targets: Targets,
    params: ByName | None,
    guess: Solution | ByName | None,
    throw: bool,
    **options: Method,
) -> tuple[Values, Values]:
    """The steady state and all parameters."""
    if isinstance(problem, Economy):
        from .households.stationary import solve_stationary

        return solve_stationary(problem, targets, params, guess, throw, **options)
    if options:
        raise ModelError(f"`{next(iter(options))}` is no option of a {type(problem).__name__}.")
    resolved, start = problem._resolve(params), read_guess(problem, guess)
    steady, calibrated, verdict = _solve_equations(problem, targets, resolved, start)
    verdict.announce(throw)
    titles = problem.flat.titles
    return naming.named(steady)._described(titles), calibrated._described(titles)


@partial(compiled, static_argnums=(0, 1))
def _solve_equations(
    problem: Problem, targets: Targets, params: dict[str, Array], guess: Guess
) -> tuple[Values | Partial, Values, Verdict]:
    refuse_if_changed(problem)
    flat = as_model(problem).flat
    found = find_steady(flat, params, guess, targets)
    steady, params = blank_unless(found.ok, (found.setting.steady, found.setting.params))
    steady = flat.shown_as(steady, found.setting.params)
    named = naming.name_now_or_later(flat.shown, partial(named_values, flat), steady, found.status)
    return named, parameter_values(flat, params, found.status), judge(found.checks)
