"""The stationary equilibrium of heterogeneous households."""

import abc
import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._checks import Check, Verdict, judge
from ..._compile import compiled, expect_iteration, stage
from ..._declare.economy import Economy, FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.general_household import GeneralHousehold
from ..._declare.signature import Problem, Setting
from ..._errors import ModelError, blank_unless, listing
from ..._options import check_choice, check_count, check_tolerances
from ..._pytree import narrow, pytree, replace, static
from ..._solution.distribution import Distribution
from ..._solution.solution import Solution, named_values, parameter_values
from ..._solution.values import Values
from ..._types import ByName, Floats
from ..base import Method, Result
from ..guess import Guess, read_guess
from ..steady_state.system import Inputs, Targets
from . import asset_grid, cross_section
from .diagnostics import stationary_checks
from .distributions import Approximation
from .equilibrium import System
from .general.block import GeneralBlock
from .general_diagnostics import check_newborns, general_checks
from .solution import EconomySolution, StationaryRule

__all__ = ["Stationary"]


class EconomyMethod(Method):
    """A method that starts from the stationary equilibrium."""

    _solution_class: ClassVar[type[Solution]] = EconomySolution

    solver: str
    distribution: str

    def _objection(self, problem: Problem) -> str | None:
        if not isinstance(problem, Economy):
            return f"it solves an Economy, and this is a {type(problem).__name__}"
        if jax.dtypes.canonicalize_dtype(float) != "float64":
            return "it needs float64, which JAX_ENABLE_X64 has turned off"
        household = problem.flat.household
        if household.discrete and self.solver == "endogenous_grid":
            return f"the discrete choice {listing(household.discrete)} needs value iteration"
        if self.distribution != "histogram" and (household.ages or household.discrete):
            return 'life cycles and discrete choices need distribution="histogram"'
        return None

    @abc.abstractmethod
    def _stationary(self, flat: FlatEconomy) -> "Stationary":
        """The method for that equilibrium, as `transition` also needs it: with a histogram."""


@pytree
class Stationary(EconomyMethod):
    """Prices at which markets clear and the distribution of households repeats for ever.

    The solution has `steady_state` and `distribution`, and both are differentiable.

    Args:
        grid: {asset: points}, starting at the borrowing limit. The default has 500 points, or 300
            under value iteration. It is dense near the limit, has a point at each kink in wealth
            that all households share, and reaches 1000 times the asset's guess (60 times in a life
            cycle). With several states, give the points of each continuous one. Any other choice
            that it names stays on that list.
        solver: "endogenous_grid", for a concave problem; "value_iteration", which searches
            globally; or "auto", which takes the second if there is a kink or a discrete choice.
        distribution: "histogram", by lotteries between grid points; "cdf", a distribution function
            that is linear between them; "density", exponential-quadratic in each state, with a mean
            and variance that repeat; or "panel", which is simulated and has no gradient.
        agents: the households in the panel.
        periods: for how long the panel is simulated.
        seed: of the panel.
        tolerance: on the relative gap between each aggregate and the households' mean, which is
            `stats["error"]`. Where supply is too steep or rough for that, the search ends within
            1e-6, or 3e-4 under value iteration or a panel.
        max_iterations: the most times that the households are solved.
    """

    grid: Mapping[str, Floats] | None = None
    solver: str = static(default="auto")
    distribution: str = static(default="histogram")
    agents: int = static(default=10_000)
    periods: int = static(default=500)
    seed: int = static(default=0)
    tolerance: float = static(default=1e-9)
    max_iterations: int = static(default=200)

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", asset_grid.read_grid(self.grid))
        check_choice("solver", self.solver, ("auto", *asset_grid.BLOCKS))
        check_choice("distribution", self.distribution, ("histogram", "cdf", "density", "panel"))
        for name in ("agents", "periods", "max_iterations"):
            check_count(name, getattr(self, name))
        check_count("seed", self.seed, least=0)
        check_tolerances(1, tolerance=self.tolerance)

    @property
    def _optimize(self) -> bool:
        return math.prod(map(len, (self.grid or {}).values())) >= asset_grid.LARGE_GRID

    def _objection(self, problem: Problem) -> str | None:
        if (objection := super()._objection(problem)) is not None:
            return objection
        household = narrow(FlatEconomy, problem.flat).household
        if self.grid:
            household = asset_grid.form_on(household, self.grid)
        if not isinstance(household, GeneralHousehold):
            return None
        if self.solver == "endogenous_grid" or self.distribution != "histogram":
            return "endogenous grid points, and all distributions but the histogram, need one asset"
        check_newborns(household, self.grid or {})
        return None

    def _stationary(self, flat: FlatEconomy) -> "Stationary":
        options = {name: getattr(self, name) for name in vars(Stationary())}
        return replace(Stationary(), **options | {"distribution": "histogram"})

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        return Result(
            *stationary_equilibrium(narrow(FlatEconomy, problem.flat), self, params, guess)
        )


class Equilibrium(NamedTuple):
    """A stationary equilibrium, if it passes its `checks`. It is differentiable."""

    setting: Setting
    rule: StationaryRule
    checks: list[Check]
    stats: dict[str, Array]

    @property
    def date(self) -> Date:
        """Any of its dates."""
        return Date.stationary(self.setting.steady, self.setting.params)


def stationary_equilibrium(
    flat: FlatEconomy,
    method: Stationary,
    params: dict[str, Array],
    guess: Guess = None,
    targets: Targets = (),
    means: Array | None = None,
) -> Equilibrium:
    """Solve under `jit`, in stages that every method for economies shares.

    With `targets`, their parameters are calibrated. `means` replace those that z declares.
    """
    expect_iteration()
    household = asset_grid.form_on(flat.household, method.grid)
    approximation = Approximation(method.distribution, method.agents, method.periods, method.seed)
    system = System(flat, household, method.solver, approximation, targets, means is not None)
    points = asset_grid.asset_points(household, method.grid)
    inputs = Inputs(dict(params), means)
    solved = system.solve(inputs, points, guess, method.tolerance, method.max_iterations)
    households, date, step = solved.households, solved.date, solved.step

    def describe() -> tuple[Array, dict[str, Array]]:
        mass = households.arrive(date, step.transition, solved.end_mass)
        mass = cross_section.as_shares(households, mass)
        return mass, cross_section.distribution(households, date, step, mass)

    mass, named = stage(describe)
    if isinstance(households, GeneralBlock):
        checks, at_top = general_checks(system, solved, mass)
    else:
        checks, at_top = stationary_checks(system, solved, mass, points is None)
    stats = {
        "iterations": solved.search.evaluations,
        "error": jnp.abs(solved.search.gaps).max(initial=0.0),
        "mass_at_top": at_top,
    }
    rule = StationaryRule(households, step, solved.expected, solved.end_mass, Distribution(named))
    return Equilibrium(solved.setting, rule, checks, stats)


def solve_stationary(
    economy: Economy,
    targets: Targets,
    params: ByName | None,
    guess: object,
    throw: bool,
    method: Method | None = None,
) -> tuple[Values, Values]:
    """The results of `steady_state` and `calibrate` for an economy."""
    method = Stationary() if method is None else method
    if not isinstance(method, Stationary):
        raise ModelError(f"`method` must be a jd.Stationary(...), not {method!r}.")
    if (objection := method._objection(economy)) is not None:
        raise ModelError(f"Stationary does not apply: {objection}.")
    resolved, start = economy._resolve(params), read_guess(economy, guess)
    steady, calibrated, verdict = _calibrate(economy.flat, method, targets, resolved, start)
    verdict.announce(throw)
    return steady, calibrated


@partial(compiled, optimize=lambda _, method, *rest: method._optimize, static_argnums=(0, 2))
def _calibrate(
    flat: FlatEconomy, method: Stationary, targets: Targets, params: dict[str, Array], guess: Guess
) -> tuple[Values, Values, Verdict]:
    found = stationary_equilibrium(flat, method, params, guess, targets)
    verdict = judge(found.checks)
    status = verdict.status
    steady, params = blank_unless(status == 0, (found.setting.steady, found.setting.params))
    return named_values(flat, steady, status), parameter_values(flat, params, status), verdict
