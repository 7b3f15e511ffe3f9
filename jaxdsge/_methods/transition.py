"""The entry to perfect-foresight paths, of a model's equations or of an economy of households."""

from typing import Any

from .._declare.economy import Economy
from .._declare.signature import Problem, check_problem
from .._errors import Status, blank_unless
from .._options import check_count, refuse_too_large
from .._progress import is_interrupted, working
from .._solution.solution import Solution
from .._solution.values import Values
from .._types import ByName
from .perfect_foresight.transition import model_transition

__all__ = ["transition"]

_PATHS_HELD = 10  # at the least, by a search: its iterates, steps, residuals and scales


def transition(
    model: Problem,
    periods: int = 200,
    *,
    initial: Solution | ByName | None = None,
    shocks: ByName | None = None,
    values: ByName | None = None,
    terminal: ByName | None = None,
    params: ByName | None = None,
    throw: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Values:
    """The path {name: (periods, ...)} in levels, when all of the future is learnt in period 0.

    It ends on the stable manifold of the final steady state, unless `terminal` is given.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        periods: the length of the path.
        initial: {name: value} in period -1. The default is the steady state before the change.
        shocks: {name: innovations in standard deviations}, followed by zeros.
        values: {parameter or exogenous variable: levels}. The last lasts for ever.
        terminal: {name: value} in the last period of a finite horizon. A `Bellman` then has no
            continuation. In a `Model` they replace the equations that use E.
        params: values that override the defaults, before any change.
        throw: whether an eager failure raises `SolveError`, or gives NaN with `ok == False`.
        progress: as for `solve`.
        time_limit: as for `solve`.
        **options: `guess`, where the search for the steady state starts, or without one, the search
            for the path. `tolerance`, on the relative residuals (1e-10). `max_iterations` (400).
            `horizon_tolerance`, how far the last period may be, relatively, from where the
            first-order rule would put it (1e-3). `solver`, "direct", "gmres", or "auto", which
            takes GMRES above 80 variables.

            An `Economy` takes `guess`, and these. `method`, a `Stationary` whose grid starts at the
            loosest borrowing limit of the path. `tolerance` (1e-9; under value iteration 1e-5, and
            3e-4 is accepted if no more can be had). `max_iterations`, of Newton's method (60).
            `horizon_tolerance`, the share of its largest distance from the final equilibrium that a
            price may keep at the end (0.02).
    """
    check_problem(model)
    check_count("periods", periods)
    numbers = int(periods) * _PATHS_HELD * model.flat.variables.size
    refuse_too_large(f"A transition of {periods:,} periods", 8 * numbers, "Use fewer `periods`.")
    request = int(periods), initial, shocks, values, terminal, params, throw
    with working("Solving the transition", progress, time_limit):
        if isinstance(model, Economy):
            from .households.transition import economy_transition

            path = economy_transition(model, *request, **options)
        else:
            path = model_transition(model, *request, **options)
        path = blank_unless(False, path)._with(Status.TIME_LIMIT) if is_interrupted() else path
    return path._described(model.flat.titles)
