"""Taylor expansions of the decision rule around the steady state."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _profile, _quadratic

from .._declare.bellman import as_model
from .._declare.flat import FlatModel
from .._errors import ModelError, Status, check_choice, check_count, first_failure, listing
from .._pytree import pytree, replace, static
from .._solution.solution import Solution
from .._storage.stored import Entries, Stored
from .base import Method
from .concavity import check_concavity, explain_concavity
from .first_order import explain_first_order, first_order
from .higher_order import check_size, explain_higher_order, higher_order
from .steady import STEADY_FAILURES, explain_steady, find_steady

__all__ = ["Perturbation"]

SMALLEST_LOGGED = 1e-8


@pytree
class Perturbation(Method):
    """A Taylor expansion in the states and the size of the shocks.

    Constraints stay in their steady-state regime, and a Markov chain enters by its mean, variance
    and persistence. The solution also has `roots` and `stochastic_steady_state`.

    Args:
        order: 1, 2 or 3.
        log: names of variables to expand in logs, or True for all with a positive steady state.
        pruning: simulate orders 2 and 3 in the stable form of Kim et al. (2008).
        solver: "schur" (CPU only), "reduction" (cyclic reduction), or "auto".
    """

    order: int = static(default=1)
    log: Collection[str] | bool = static(default=False)
    pruning: bool = static(default=True)
    solver: str = static(default="auto")

    def __post_init__(self) -> None:
        check_count("order", self.order)
        check_choice("order", self.order, (1, 2, 3))
        check_choice("pruning", self.pruning, (True, False))
        check_choice("solver", self.solver, ("auto", "schur", "reduction"))
        vars(self)["log"] = read_log(self.log)

    def _objection(self, problem: Any) -> str | None:
        if self.solver == "schur" and _profile.device_profile().platform != "cpu":
            return 'JAX has a Schur decomposition only on a CPU, so use solver="reduction"'
        return super()._objection(problem)

    def _solve(self, problem: Any, params: dict[str, Any], guess: Solution | None) -> Solution:
        model = as_model(problem)
        flat = model.flat
        check_size(flat, self.order)
        setting, steady_status, report = find_steady(model, params, guess)
        logged, nonpositive = self._logged(flat, setting.steady)
        # Reduction is the faster on every platform measured, so "auto" has nothing to choose.
        linear = first_order(flat, setting, "schur" if self.solver == "schur" else "reduction")
        concave, curvature = check_concavity(problem, setting)
        status = first_failure(
            (steady_status == 0, steady_status),
            (concave | (linear.status == Status.NOT_DIFFERENTIABLE), Status.NOT_CONCAVE),
            (~nonpositive.any(), Status.LOG_OF_NONPOSITIVE),
            (linear.status == 0, linear.status),
        )
        stats = {"steady_state_iterations": report.iterations}
        evidence = linear.evidence | {"steady": report, "nonpositive": nonpositive}
        evidence["curvature"] = curvature
        rule = replace(linear.rule, logged=logged)
        if self.order == 1:
            return Solution(problem, flat, self, setting, rule, status, stats, evidence)
        higher = higher_order(flat, setting, rule, self.order, self.pruning)
        evidence |= {"first_order": status, "roughness": higher.roughness}
        status = first_failure((status == 0, status), (higher.status == 0, higher.status))
        return Solution(problem, flat, self, setting, higher.rule, status, stats, evidence)

    def _logged(self, flat: FlatModel, steady: Array) -> tuple[Array | None, Array]:
        """Which entries of x are in logs, and which were asked for but cannot be."""
        positive, entries = steady > SMALLEST_LOGGED, np.arange(len(steady))
        if isinstance(self.log, bool):
            logged = positive & (entries < flat.n_y) if self.log else None
            return logged, jnp.zeros(len(steady), bool)
        for name in self.log:
            if name in flat.exogenous.layout:
                raise ModelError(
                    f"{name!r} is exogenous and keeps its declared law, so it cannot be in `log`. "
                    "Declare a process for its log."
                )
        asked = np.isin(entries, flat.variables.indices(map(flat.canonical, self.log)))
        return positive & asked, ~positive & asked

    def _results_to_arrays(self, solution: Solution) -> Entries:
        pencil = solution.evidence["pencil"]  # whose eigenvalues are the `roots`
        return {"pencil": {"T": pencil.T, "G": pencil.G, "H": pencil.H, "R": pencil.R}}

    def _results_from_arrays(self, stored: Stored, rule: Any) -> dict[str, Any]:
        pencil = stored["pencil"]
        G = pencil.floats("G", None, None)
        n, m = G.shape
        T, H, R = pencil.floats("T", n, n), pencil.floats("H", m, n), pencil.floats("R", m, m)
        return {"pencil": _quadratic.Pencil(T, G, H, R)}

    def _explain(self, solution: Solution) -> str:
        model, status = as_model(solution.problem), int(solution.status)
        if status in STEADY_FAILURES:
            return explain_steady(model, status, solution.evidence["steady"])
        if status == Status.NOT_CONCAVE:
            return explain_concavity(solution.problem, solution.evidence["curvature"])
        if status == Status.LOG_OF_NONPOSITIVE:
            names = np.compress(solution.evidence["nonpositive"], model.flat.variables.labels)
            return (
                f"Cannot take the log of {listing(names)}: the steady state is not positive. Leave "
                "it out of `log`."
            )
        if self.order > 1 and solution.evidence["first_order"] == 0:
            return explain_higher_order(model.flat, status, solution.evidence["roughness"])
        return explain_first_order(model.flat, status, solution.evidence)


def read_log(log: Any) -> tuple[str, ...] | bool:
    """A `log=` option as a flag or a tuple of names."""
    if log is None or isinstance(log, bool | np.bool_):
        return bool(log)
    names = (log,) if isinstance(log, str) else log
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"`log` must be True, False or a list of names, not {log!r}.")
    return tuple(names) or False
