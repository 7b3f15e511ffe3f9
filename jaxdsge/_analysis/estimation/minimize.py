"""The parameters that minimise any function of a solution."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ..._declare.signature import Problem, Title, check_problem
from ..._errors import SolveError, Status, listing, warn
from ..._methods.base import Method
from ..._progress import without_time_limit, working
from ..._pytree import pytree, replace
from ..._solution import tables
from ..._solution.solution import Solution
from ..._solution.values import Values
from ..._types import ByName
from .criteria import Loss, Objective
from .search import Optimum, Searcher, check_search_options, status_if_unfinished
from .start import refuse_traced, solve_at_start, starting_values
from .unknowns import Free, read_free, read_unknowns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["minimize"]

_LEAST_SLOPE = 1e-6  # relative to the loss, in case the search starts at the minimum


@pytree
class Minimum(tables.WithStatus):
    """What `minimize` found.

    Attributes:
        params: all of the model's parameters, to pass on as `params=`.
        free: those that were searched over.
        loss: its value there.
        solution: the model solved at `params`.
        ok: whether the search converged. If not, `params` are the best that it found.
        stats: the iterations, the evaluations, and the loss that each start reached.
    """

    params: Values
    free: Values
    loss: float
    solution: Solution
    status: np.int32
    stats: dict[str, ArrayLike]

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of the free parameters."""
        return self.free.to_frame()

    def plot(self) -> "Figure":
        """A matplotlib figure of the free parameters."""
        return self.free._described(self._titles).plot()

    @property
    def _titles(self) -> Mapping[str, Title]:
        return self.solution.signature.titles

    def _caption(self) -> str:
        return "; ".join([f"Loss: {self.loss:.8g}", *self._failure()])

    def __repr__(self) -> str:
        return f"{self._caption()}\n{self.free!r}"


def minimize(
    model: Problem,
    loss: Callable[[Solution], ArrayLike],
    free: Free,
    *,
    method: Method | None = None,
    params: ByName | None = None,
    starts: int = 1,
    seed: int = 0,
    tolerance: float = 1e-12,
    max_iterations: int = 1000,
    throw: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Minimum:
    """Find the `free` parameters that minimise `loss(solution)`, as for an optimal simple rule.

    The result has `params`, `loss`, `solution` and `ok`. `loss` gives one differentiable number, in
    any units. The search and the other arguments are those of `estimate`. Call it outside `jit`.
    """
    check_problem(model)
    refuse_traced("minimize", params)
    check_search_options(starts, seed, tolerance, max_iterations)
    bounds, resolved = read_free(free), model._resolve(params)
    unknowns = read_unknowns(bounds, starting_values(model, bounds, resolved, None), {}, resolved)
    with working("Minimising", progress, time_limit):
        start = solve_at_start(model, method, resolved, unknowns.layout.unpack(unknowns.start))
        criterion = Loss.at(start, loss)
        objective = Objective.of(unknowns.layout, {}, start, criterion)
        # The search's tolerances suit a log likelihood, so give the loss a slope of one.
        first = Searcher(objective, unknowns, starts).evaluate(unknowns.origin[None])
        slope = max(np.abs(first.gradient).max(), _LEAST_SLOPE * abs(first.value[0]))
        unit = float(slope) if slope > 0 else 1.0
        objective = replace(objective, loss=replace(criterion, unit=np.asarray(unit)))
        searcher = Searcher(objective, unknowns, starts)
        optimum = searcher.run(seed, tolerance, max_iterations)
        failure = status_if_unfinished(throw)
        with without_time_limit():
            solution = searcher.solution_at(optimum)
    if not optimum.converged and throw:
        raise SolveError(searcher.explain(optimum, max_iterations))
    if optimum.converged and (doubt := _doubt(unknowns.layout.labels, optimum)):
        warn(doubt)
    stats = searcher.stats(optimum._replace(reached=unit * optimum.reached))
    chosen = Values(unknowns.layout.unpack(unknowns.values(optimum.u)))
    status = np.int32(Status.OK if optimum.converged else failure)
    return Minimum(solution.params, chosen, unit * float(optimum.at.loss), solution, status, stats)


def _doubt(labels: list[str], optimum: Optimum) -> str:
    """A minimum at one of the user's bounds is an answer like any other."""
    if optimum.at_edge:
        return (
            "The minimum lies at the edge of the values for which the model has a solution, and a "
            "better one may lie further along that edge. Try more `starts`, or narrower bounds."
        )
    if flat := listing(np.compress(optimum.unidentified, labels)):
        return f"The loss does not determine {flat}: other values do as well. Bound or fix one."
    return ""
