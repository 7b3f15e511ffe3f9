"""Taylor expansions of the decision rule around the steady state."""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _profile, _rational_expectations

from ..._checks import Check
from ..._compile import stage
from ..._declare.bellman import as_model, lacks_equations
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem
from ..._errors import ModelError, Status, listing
from ..._options import SMALLEST_LOGGED, check_choice, check_count, read_log
from ..._pytree import pytree, replace, static
from ..._solution.solution import Solution
from ..._storage.stored import Entries, Stored
from ..base import Method, Result
from ..guess import Guess
from ..steady_state.search import find_steady
from .higher_order import check_size, higher_order
from .local_solution import around

__all__ = ["Perturbation"]


@pytree
class Perturbation(Method):
    """A Taylor expansion in the states and the size of the shocks.

    Constraints stay in their steady-state regime, and a Markov chain enters by its mean, variance
    and persistence. The solution also has `roots` and `stochastic_steady_state`.

    Args:
        order: 1, 2 or 3.
        log: names of variables to expand in logs, or True for all with a positive steady state.
            Exogenous variables keep their declared law.
        pruning: simulate orders 2 and 3 in the stable form of Kim et al. (2008).
        solver: "reduction" (cyclic reduction), which "auto" takes, or "schur", which needs a CPU.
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

    @property
    def _label(self) -> str:
        return f"Perturbation of order {self.order}"

    def _objection(self, problem: Problem) -> str | None:
        if self.solver == "schur" and _profile.device_profile().platform != "cpu":
            return 'JAX has a Schur decomposition only on a CPU, so use solver="reduction"'
        return lacks_equations(problem, is_local=True)

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        flat = as_model(problem).flat
        check_size(flat, self.order)
        steady = find_steady(flat, params, guess)
        # Reduction is the faster on every platform measured, so "auto" has nothing to choose.
        solver = "schur" if self.solver == "schur" else "reduction"
        local = around(problem, steady, differentiable=True, solver=solver)
        logged, nonpositive = self._logged(flat, steady.setting.steady)
        explain = partial(_explain_log, flat)
        positive = Check(~nonpositive.any(), Status.LOG_OF_NONPOSITIVE, explain, asked=nonpositive)
        checks = [*steady.checks, *local.second_order, positive, *local.linear.checks]
        stats = {"steady_state_iterations": steady.iterations}
        rule, evidence = replace(local.rule, logged=logged), {"pencil": local.linear.pencil}
        if self.order == 1:
            return Result(steady.setting, rule, checks, stats, evidence)
        higher, exists = stage(higher_order, flat, steady.setting, rule, self.order, self.pruning)
        return Result(steady.setting, higher, checks + exists, stats, evidence)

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
        return {"pencil": _rational_expectations.Pencil(T, G, H, R)}


def _explain_log(flat: FlatModel, asked: np.ndarray) -> str:
    return (
        f"Cannot take the log of {listing(np.compress(asked, flat.variables.labels))}: the steady "
        "state is not positive. Leave it out of `log`."
    )
