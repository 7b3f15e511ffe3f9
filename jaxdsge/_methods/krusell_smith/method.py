"""Heterogeneous households under aggregate risk, by the method of Krusell and Smith."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _implicit

from ..._checks import Check
from ..._compile import stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.general_household import GeneralHousehold
from ..._declare.signature import Problem
from ..._errors import ModelError, Status, listing, unknown_name
from ..._options import check_choice, check_count, check_tolerances
from ..._pytree import narrow, pytree, replace, static
from ..._solution.solution import Solution
from ..._types import Floats
from ..base import Result
from ..guess import Guess, starting_point
from ..households import asset_grid, initial as beginning
from ..households.sequence_space import Responses, SequenceSpace, linear_responses
from ..households.solution import StationaryRule
from ..households.stationary import EconomyMethod, Equilibrium, Stationary, stationary_equilibrium
from ..households.transition import typical_sizes
from . import diagnostics, household_problem, simulation
from .aggregate_state import StateLayout
from .law_of_motion import AggregateEconomy
from .rule import KrusellSmithRule, KrusellSmithSolution, cross_section_of, with_mean_wealth
from .search import Iterate, Search, Trial, shock_deviations
from .temporary_equilibrium import higher_moments

__all__ = ["KrusellSmith"]

_MOST_STATES = 4
# Of the default asset grid. Ages and value iteration make each point cost much more.
_POINTS, _POINTS_IF_COSTLY = 250, 100
_DISPLACEMENT = 0.1  # the share of wealth that an economy without shocks starts without


@pytree
class KrusellSmith(EconomyMethod):
    """Households forecast the economy from a few aggregates, by a law fitted to its simulation.

    In each state of the Markov chains, the law is linear in the logs of last period's aggregates
    and in the continuous shocks. Markets clear in every simulated period. The solution serves
    `simulate`, `irf` and `moments`, and has `law_of_motion`, `accuracy`, `track`, and the
    `distribution` on average over time. It has no derivative with respect to the parameters.

    Krusell and Smith (1998), "Income and wealth heterogeneity in the macroeconomy"; Heer and
    Maussner (2009), Algorithms 8.2.1, 8.3.1 and 10.2.1.

    Args:
        grid: {name: points} for the asset, and for any aggregate state or continuous shock. By
            default the grid of a state follows its range in the simulation.
        moments: what households track beside the variables whose lag is read: a number of moments
            of wealth (1 adds nothing, 2 its standard deviation), or the names of aggregates.
        periods: how many to fit: by default 5,000, or 1,000 for a life cycle or without shocks.
        burn_in: how many to drop before them: by default 500, or 100 for a life cycle, and none
            without shocks.
        initial: the distribution from which the simulation starts, as for `transition`. The
            default is the stationary one, with a tenth less wealth if there are no shocks.
        distribution: "histogram", or a "panel" of `agents` households.
        agents: the households in the panel.
        seed: of the simulation. A new one compiles nothing.
        shock_nodes: the points of the grid and of the quadrature for each continuous shock: by
            default 5, or 3 if there are several.
        solver: as for `Stationary`.
        damping: the share of a plain update that is taken, before Anderson acceleration.
        tolerance: on the relative change that refitting makes in any forecast. The default is
            1e-6, or 1e-4 under value iteration.
        max_iterations: the most simulations. The result, as `guess`, carries on from there.
    """

    _resumable: ClassVar[bool] = True
    _solver_state: ClassVar[str | None] = "iterate"
    _solution_class: ClassVar[type[Solution]] = KrusellSmithSolution

    grid: Mapping[str, Floats] | None = None
    moments: int | tuple[str, ...] = static(default=1)
    periods: int | None = static(default=None)
    burn_in: int | None = static(default=None)
    initial: Mapping[str, Array] | None = None
    distribution: str = static(default="histogram")
    agents: int = static(default=5000)
    seed: int = 0
    shock_nodes: int | None = static(default=None)
    solver: str = static(default="auto")
    damping: float = 0.4
    tolerance: float | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        options = vars(self)
        options["grid"] = asset_grid.read_grid(self.grid)
        if isinstance(self.moments, str | list | tuple):
            names = (self.moments,) if isinstance(self.moments, str) else tuple(self.moments)
            if not all(isinstance(name, str) for name in names):
                raise ModelError(f"`moments` must be a number or names, not {self.moments!r}.")
            options["moments"] = names
        else:
            check_count("moments", self.moments)
            options["moments"] = int(self.moments)
        for name, least in (("periods", 20), ("burn_in", 0), ("shock_nodes", 2)):
            if options[name] is not None:
                check_count(name, options[name], least)
        for name in ("agents", "max_iterations"):
            check_count(name, options[name])
        if not isinstance(self.seed, jax.Array):
            check_count("seed", self.seed, least=0)
        check_choice("distribution", self.distribution, ("histogram", "panel"))
        check_choice("solver", self.solver, ("auto", *asset_grid.BLOCKS))
        if self.tolerance is not None:
            check_tolerances(1, tolerance=self.tolerance)
        if not isinstance(self.damping, int | float) or not 0 < self.damping <= 1:
            raise ModelError(f"`damping` must lie in (0, 1], not {self.damping!r}.")
        options["damping"] = float(self.damping)
        if self.initial is not None:
            options["initial"] = beginning.as_arrays(self.initial)

    def _layout(self, flat: FlatEconomy) -> StateLayout:
        return StateLayout(flat, self.moments, self.shock_nodes)

    def _stationary(self, flat: FlatEconomy) -> Stationary:
        """The method for the equilibrium without aggregate risk."""
        own = {name: x for name, x in (self.grid or {}).items() if name == flat.household.asset}
        return replace(Stationary(), grid=own or None, solver=self.solver)

    def _objection(self, problem: Problem) -> str | None:
        if (objection := super()._objection(problem)) is not None:
            return objection
        flat = narrow(FlatEconomy, problem.flat)
        if isinstance(flat.household, GeneralHousehold):
            return (
                "it needs a household whose one state is an asset, without taste shocks, exit or "
                "risk that depends on choices"
            )
        layout = self._layout(flat)
        if not flat.totals.size:
            return "the economy has no `aggregates` whose motion it could fit"
        labels = [layout.labels[i] for i in layout.states]
        if len(labels) > _MOST_STATES:
            return (
                f"it takes at most {_MOST_STATES} continuous aggregate states, and there are "
                f"{len(labels)}: {listing(labels)}"
            )
        for name in set(self.grid or ()) - {flat.household.asset, *flat.exogenous.chain_names}:
            if name not in labels:
                raise unknown_name(name, [flat.household.asset, *labels], "state in `grid`:")
        if self.initial is not None:
            named, point = beginning.split(flat, self.initial)
            if point or not named:
                raise ModelError("`initial` must be a distribution of households, and no more.")
        return None

    def _lengths(self, flat: FlatEconomy) -> tuple[int, int]:
        """The burn-in, and the periods that are fitted."""
        usual = (100, 1000) if flat.household.ages else (500, 5000)
        burn_in, periods = usual if flat.exogenous.layout.size else (0, 1000)
        return burn_in if self.burn_in is None else self.burn_in, self.periods or periods

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        refusal = ModelError(
            "KrusellSmith fits its law of motion to a simulation, so it has no reliable "
            "derivative. Solve by jd.SequenceSpace(), or take finite differences with one `seed`."
        )
        flat = narrow(FlatEconomy, problem.flat)
        self, params = _implicit.forbid_gradient((self, params), refusal)
        stationary = self._without_aggregate_risk(flat, params, guess)
        search, first, start_checks = stage(self._start, flat, stationary, guess)
        usual = 1e-6 if search.households.smooth else 1e-4
        tolerance = usual if self.tolerance is None else self.tolerance
        found, iterations = search.run(first, self.damping, tolerance, self.max_iterations)

        as_given = self.initial is not None and not search.burn_in
        rule = _rule(search, found.trial, stationary.rule, as_given)
        tracked = np.isin(search.economy.layout.forecast, _headline(search.economy.layout))
        stats = {
            "iterations": iterations,
            "error": found.error,
            "r_squared": rule.accuracy.r_squared[tracked].min(initial=1.0),
            "forecast_error": rule.accuracy.max_error[tracked].max(initial=0.0),
            "mass_at_top": (found.trial.sample.at_top * search.draws.kept).max(),
        }
        checks = [*stationary.checks, *start_checks]
        checks += diagnostics.search_checks(search, found, stationary.rule, stats, tolerance)
        evidence = {"iterate": (found.iterate, search.economy.steady)}
        return Result(stationary.setting, rule, checks, stats, evidence)

    def _without_aggregate_risk(
        self, flat: FlatEconomy, params: dict[str, Array], guess: Guess
    ) -> Equilibrium:
        """The stationary solution. Its default grid is thinned, as every period walks over it.

        Where the market equations look ahead, only linear responses give a good first law.
        """
        method, household = self._stationary(flat), flat.household
        if asset_grid.asset_points(household, method.grid) is None:
            block = asset_grid.block_for(household, self.solver)
            date = Date.stationary(starting_point(flat, params, guess), flat.setting(params).params)
            fine = asset_grid.place(block, household, None, date).grid
            count = _POINTS if block.smooth and not household.ages else _POINTS_IF_COSTLY
            places = np.linspace(0, len(fine) - 1, count)
            points = jnp.interp(places, np.arange(len(fine), dtype=float), fine)
            method = replace(method, grid={household.asset: points})
        found = stationary_equilibrium(flat, method, params, guess)
        where = "In the stationary equilibrium, with every shock at its mean: "
        checks = [check.between(where) for check in found.checks]
        if not (flat.forward < flat.n_y).any():
            return found._replace(checks=checks)
        linear = linear_responses(flat, found, SequenceSpace().horizon)
        ill_posed = Status.INDETERMINATE, Status.NO_STABLE_SOLUTION
        checks += [check for check in linear.checks if check.status in ill_posed]
        return found._replace(rule=linear.rule, checks=checks)

    def _start(
        self, flat: FlatEconomy, stationary: Equilibrium, guess: Guess
    ) -> tuple[Search, Iterate, list[Check]]:
        """The search with its draws and its period -1, its first iterate, and their checks."""
        layout, rule, setting = self._layout(flat), stationary.rule, stationary.setting
        households, end_mass, x = rule.households, rule.end_mass, setting.steady
        sizes = typical_sizes(flat, x, rule.distribution)
        if isinstance(rule, Responses):  # inflation, say, may be near zero and yet vary much
            spread = jnp.sqrt((rule.moving_average(setting, flat) ** 2).sum(axis=(0, 2)))
            sizes = jnp.fmax(sizes, spread * (np.arange(len(x)) < flat.n_y))
        moments = higher_moments(households.grid, end_mass, layout.orders)
        economy = AggregateEconomy.around(layout, setting, moments, sizes)

        off_grid, proper, wealth = jnp.zeros(()), jnp.array(True), beginning.wealth_name(flat)
        if self.initial is not None:
            x = flat.assign(x, beginning.means(flat, self.initial))
            end_mass, off_grid, proper = beginning.end_mass_of(
                households, stationary.date, self.initial, end_mass
            )
        elif wealth and flat.lags.size and not flat.exogenous.layout.size:
            old = flat.named(x)[wealth]
            new = old - _DISPLACEMENT * (old - beginning.pivot(households))
            x = flat.assign(x, {wealth: new})
            end_mass = with_mean_wealth(households, end_mass, old, new)
        if x is not setting.steady:
            x = beginning.balanced(flat, setting, x, beginning.claims(flat))[0]

        key, (burn_in, periods) = jax.random.key(self.seed), self._lengths(flat)
        z, draws = simulation.draw(economy, key, burn_in, periods)
        axes = [(self.grid or {}).get(layout.labels[place]) for place in layout.states]
        search = Search(
            economy,
            households,
            given=tuple(
                None if axis is None else economy.measure(jnp.asarray(axis), place)
                for axis, place in zip(axes, layout.states, strict=True)
            ),
            draws=draws,
            w=economy.with_z(
                jnp.append(x, higher_moments(households.grid, end_mass, layout.orders)), z
            ),
            end_mass=end_mass,
            panel=simulation.Panel(key, self.agents) if self.distribution == "panel" else None,
            shock_deviations=shock_deviations(economy),
            burn_in=burn_in,
        )
        first = search.resumed(search.first(rule), guess)
        return search, first, diagnostics.start_checks(search, proper, off_grid)


def _rule(
    search: Search, trial: Trial, stationary: StationaryRule, as_given: bool
) -> KrusellSmithRule:
    """The last trial's rule. Its simulations start as the search's did, or from typical states."""
    equilibrium, sample, draws = search.equilibrium(trial), trial.sample, search.draws
    value = stage(household_problem.values, equilibrium.problem, trial.nodes, trial.step.policy)
    n = len(search.economy.transition)
    if as_given:
        w, end_mass = (
            jnp.tile(search.w, (n, 1)),
            jnp.broadcast_to(search.end_mass, sample.end_mass.shape),
        )
    else:
        visits = (draws.state == np.arange(n)[:, None]) & draws.kept
        visits = jnp.where(visits.any(axis=1, keepdims=True), visits, draws.kept)
        w, end_mass = visits / visits.sum(axis=1, keepdims=True) @ sample.w[1:], sample.end_mass
    data, before = search.data(sample.w), sample.w[search.burn_in]
    return KrusellSmithRule(
        stationary.households,
        stationary.repeating,
        stationary.expected,
        stationary.end_mass,
        cross_section_of(equilibrium, value, sample.mass, sample.weights),
        equilibrium=equilibrium,
        value=value,
        typical_w=w,
        typical_end_mass=end_mass,
        accuracy=simulation.accuracy(search.economy, trial.law, data, before),
    )


def _headline(layout: StateLayout) -> np.ndarray:
    """The entries of w whose accuracy `stats` sums up: wealth, and aggregates that are states."""
    flat = layout.flat
    wealth = flat.variables.indices(filter(None, [beginning.wealth_name(flat)]))
    return np.union1d(wealth, np.intersect1d(layout.lags, flat.total_indices))
