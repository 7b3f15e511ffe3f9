"""Perfect-foresight paths of an economy, between two stationary equilibria."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check, Verdict, judge
from ..._compile import compiled, stage
from ..._declare.economy import Economy, FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.general_household import GeneralHousehold
from ..._errors import (
    ModelError,
    SolveError,
    Status,
    blank_unless,
    concrete,
    first_failure,
    listing,
)
from ..._options import check_count, check_tolerances
from ..._pytree import replace
from ..._solution.distribution import Distribution
from ..._solution.solution import Solution, blank_failure, check_solution, named_values
from ..._solution.values import Values
from ..._types import ByName
from ..base import Method, Result, conclude, run_method
from ..guess import Guess, read_guess
from ..perfect_foresight.exogenous_paths import (
    Announcement,
    changes,
    read_announcement,
    read_point,
    refuse_undated,
    unfold,
)
from ..perfect_foresight.transition import INVALID
from . import along_path, initial as beginning, path_diagnostics
from .asset_grid import block_for, borrowing_limit, form_on
from .general import initial as general_beginning
from .general.block import GeneralBlock
from .jacobians import Jacobians, household_inputs, jacobians
from .linear_paths import determinacy, linearise
from .solution import EconomySolution, StationaryRule
from .stationary import EconomyMethod, Stationary, stationary_equilibrium
from .transition_prices import Found, Limits, PathProblem, PathSystem

_MOST_LOOK_AHEAD = 100  # periods that are solved beyond those asked for
_ADDED_POINTS = 60  # below the final borrowing limit, for those who start there
# The winding number counts only if the households' responses fall to this share of their peak.
_FORGOTTEN = 0.02


class _Accuracy(NamedTuple):
    """The default `tolerance`, an error that is `acceptable` if the search can do no better, and
    the movement of a variable that counts as `noise`. All are relative."""

    tolerance: float
    acceptable: float
    noise: float


_SMOOTH, _ROUGH = _Accuracy(1e-9, 0.0, 1e-5), _Accuracy(1e-5, 3e-4, 2e-2)


class _Request(NamedTuple):
    """`households` is the distribution in `initial`, if any, and `point` the rest of it.

    `earlier` holds the parameters of period -1, if `initial` is a solution.
    """

    params: dict[str, Array]
    earlier: dict[str, Array]
    households: dict[str, Array]
    point: dict[str, Array]
    announcement: Announcement
    limits: Limits
    horizon_tolerance: float


def economy_transition(
    economy: Economy,
    periods: int,
    initial: Solution | ByName | None,
    shocks: ByName | None,
    values: ByName | None,
    terminal: ByName | None,
    params: ByName | None,
    throw: bool,
    *,
    method: Method | None = None,
    guess: object = None,
    tolerance: float | None = None,
    max_iterations: int = 60,
    horizon_tolerance: float = 0.02,
    **unknown: object,
) -> Values:
    flat = economy.flat
    if terminal is not None or unknown:
        raise ModelError(
            f"`{next(iter(unknown), 'terminal')}` does not apply to an Economy, whose path ends in "
            "its final stationary equilibrium. Its options are `method`, `guess`, `tolerance`, "
            "`max_iterations` and `horizon_tolerance`."
        )
    if not flat.totals.size:
        raise ModelError("The economy has no `aggregates`, so a path would have nothing to show.")
    source = initial if isinstance(initial, Solution) else None
    earlier = {}
    if source is not None:
        check_solution(source)
        if source.signature.shown != flat.shown or not isinstance(source.rule, StationaryRule):
            raise ModelError("`initial` is a solution of an economy with other variables.")
        prices = set(flat.endogenous.names) - set(flat.aggregates)
        if source.rule.averaged:  # such households do not hold the stationary capital
            prices -= set(beginning.claims(flat))
        earlier = {
            name: source.setting.params[name]
            for name, x in flat.parameters.abstract.items()
            if name in source.setting.params and source.setting.params[name].shape == x.shape
        }
        steady = {name: x for name, x in source.steady_state.items() if name in prices}
        initial = dict(source.distribution) | steady
        if concrete(source.status):
            raise ModelError("`initial` is a solution that failed.")
    stationary = _read_method(economy, method, source)
    if tolerance is None:
        form = form_on(flat.household, stationary.grid)
        smooth = (
            form.smooth
            if isinstance(form, GeneralHousehold)
            else block_for(form, stationary.solver).smooth
        )
        tolerance = (_SMOOTH if smooth else _ROUGH).tolerance
    check_count("max_iterations", max_iterations)
    check_tolerances(tolerance=tolerance, horizon_tolerance=horizon_tolerance)
    announcement = read_announcement(flat, periods, shocks, values)
    refuse_undated(
        flat.reads.p_inside, {name: changes(x) for name, x in announcement.params.items()}
    )
    households, point = beginning.split(flat, initial)
    request = _Request(
        params=economy._resolve(params),
        earlier=earlier,
        households=households,
        point=read_point(flat, point, "`initial`"),
        announcement=announcement,
        limits=Limits(tolerance, max_iterations),
        horizon_tolerance=horizon_tolerance,
    )
    if point and not households and not set(point) & _states(flat):
        raise ModelError(
            "`initial` sets no state, so it would change nothing. Give a solution, a distribution, "
            f"or one of: {listing(sorted(_states(flat))) or 'none'}."
        )
    if isinstance(form_on(flat.household, stationary.grid), GeneralHousehold) and not households:
        for name in sorted(n for n in point if flat.aggregates.get(n) in flat.household.states):
            raise ModelError(
                f"`initial` sets {name!r}, but not how households hold it. Give a distribution too."
            )
    before, after = _endpoints(economy, stationary, request, read_guess(economy, guess), throw)
    path, verdict, changing = _transition(economy, periods, before, after, request)
    if concrete(path.status):
        refuse_undated(flat.reads.p_inside, changing)
    verdict.announce(throw)
    return path


def _states(flat: FlatEconomy) -> set[str]:
    read = flat.household.reads.lag | flat.household.risk_reads.lag
    names = {*flat.lags.names, *flat.exogenous.layout.names, beginning.wealth_name(flat), *read}
    return {name for name in flat.variables.names if name in names}


def _read_method(economy: Economy, method: Method | None, source: Solution | None) -> Stationary:
    """The stationary part of `method`, or else of the method behind an initial solution."""
    if method is None:
        method = Stationary() if source is None else cast(Method, source.method)
    if not isinstance(method, EconomyMethod):
        raise ModelError(f"`method` must be a jd.Stationary(...), not {method!r}.")
    return method._stationary(economy.flat)


def _endpoints(
    economy: Economy, method: Stationary, request: _Request, guess: Guess, throw: bool
) -> tuple[EconomySolution, EconomySolution]:
    """The stationary equilibria before and after the change. Each is `solve`'s own program."""
    changed = bool(request.announcement.params or request.announcement.levels)

    def rest(method: Stationary, params: dict, means: Array | None, when: str) -> EconomySolution:
        if means is None:
            found, verdict = run_method(economy, method, economy._resolve(params), guess)
        else:
            found, verdict = _with_means(economy, method, params, means, guess)
        if throw and (status := concrete(verdict.status)):
            prefix = f"{when} the change: " if changed else ""
            raise SolveError(prefix + verdict.explain(), int(status))
        return cast(EconomySolution, found)

    before = after = rest(method, request.params, None, "Before")
    final, means, lowest = _destination(economy, before, request)
    if changed:
        after = rest(method, final, means, "After")
    if (
        lowest is not None
        and method.grid is None
        and (known := concrete((lowest, after.rule.households.grid)))
    ):
        # The default grid starts at the final limit, which those who begin in debt may be below.
        lowest, grid = known
        if lowest < grid[0] - 1e-8 * economy.flat.household.scale:
            points = np.append(np.linspace(lowest, grid[0], _ADDED_POINTS, endpoint=False), grid)
            wider = replace(method, grid={economy.flat.household.asset: points})
            after = rest(wider, final, means, "After")
    return before, after


@partial(compiled, static_argnums=0)
def _destination(economy: Economy, before: EconomySolution, request: _Request) -> tuple:
    """The final parameters, the final means of z if they are given, and the least wealth held."""
    flat, announcement, setting = economy.flat, request.announcement, before.setting
    length = max(map(len, jax.tree.leaves(announcement)), default=1)
    exogenous_paths = unfold(flat, request.params, {}, announcement, length)

    means = exogenous_paths.final_shocks.mean if announcement.levels else None
    if isinstance(before.rule.households, GeneralBlock):
        return exogenous_paths.final_params, means, None

    def limit(changing: dict[str, Array]) -> Array:
        date = Date.stationary(setting.steady, setting.params | changing)
        return borrowing_limit(flat.household, date)

    limits = jax.vmap(limit, axis_size=length + 2)(exogenous_paths.params)
    named = request.households or before.rule.distribution
    held = jnp.where(named["mass"] > 0, named[flat.household.asset], jnp.inf).min()
    lowest = jnp.minimum(held, jnp.where(jnp.isfinite(limits), limits, jnp.inf).min())
    return exogenous_paths.final_params, means, lax.stop_gradient(lowest)


@partial(compiled, static_argnums=0)
def _with_means(
    economy: Economy, method: Stationary, params: dict[str, Array], means: Array, guess: Guess
) -> tuple[Solution, Verdict]:
    found = stationary_equilibrium(economy.flat, method, params, guess, means=means)
    solution, verdict = conclude(economy, method, Result(*found))
    return blank_failure(solution), verdict


def _start(
    flat: FlatEconomy, before: EconomySolution, after: EconomySolution, request: _Request
) -> tuple:
    """x and the `end_mass` of period -1, the share off the grid, whether it is valid, and
    whether it is clear what wealth is made of."""
    named, point = request.households or dict(before.rule.distribution), request.point
    households, asset = after.rule.households, flat.household.asset
    implied, wealth = beginning.means(flat, named), beginning.wealth_name(flat)
    setting = before.setting._replace(params=before.setting.params | request.earlier)
    date, free = Date.stationary(setting.steady, setting.params), []
    if isinstance(households, GeneralBlock):
        x = flat.assign(setting.steady, implied | point)
        return x, *general_beginning.end_mass_of(households, date, named), jnp.array(True)
    if request.households or wealth in point:
        free = beginning.claims(flat, but={*point, *(implied if request.households else ())})
    elif wealth and wealth not in flat.lags and set(point) & set(beginning.claims(flat)):
        free = [wealth]
    x = flat.assign(setting.steady, implied | point)
    x, clear = beginning.balanced(flat, setting, x, free)
    if wealth and (wealth in point or wealth in free):
        mean = flat.named(x)[wealth]
        named = named | {
            asset: beginning.with_mean(households, named[asset], implied[wealth], mean)
        }
    return x, *beginning.end_mass_of(households, date, named, before.rule.end_mass), clear


def _dated(flat: FlatEconomy, params: dict, changing: dict, earlier: dict, rows: int) -> dict:
    """The `changing` parameters, and those whose lag is read, with `earlier` in period -1."""
    read = flat.reads.lag | flat.household.reads.lag | flat.household.risk_reads.lag
    return changing | {
        name: jnp.broadcast_to(changing.get(name, params[name]), (rows, *x.shape)).at[0].set(x)
        for name, x in earlier.items()
        if name in read
    }


@partial(compiled, static_argnums=(0, 1))
def _transition(
    economy: Economy,
    periods: int,
    before: EconomySolution,
    after: EconomySolution,
    request: _Request,
) -> tuple[Values, Verdict, dict[str, Array]]:
    """The path, its verdict, and which of the parameters that are read inside E change."""
    flat, rest, setting = economy.flat, after.rule, after.setting
    household, step, n_y = flat.household, rest.repeating, flat.n_y
    horizon = periods + max(min(periods, _MOST_LOOK_AHEAD), household.ages or 4)
    blocks = along_path.blocks_for(flat, step.policy, horizon)
    horizon += -horizon % blocks
    exogenous_paths = unfold(flat, request.params, request.point, request.announcement, horizon)
    x_before, end_mass, off_grid, proper, clear = _start(flat, before, after, request)
    households, first_branch = (
        rest.households,
        (*rest.end_mass.shape[:-2], -1, *rest.end_mass.shape[-2:]),
    )
    value = rest.distribution["value"].reshape(first_branch)[..., 0, :, :]
    end = along_path.Future(rest.continuation, step.transition, value)
    people = (request.households or dict(before.rule.distribution)) if household.looks_ahead else {}
    dated = _dated(flat, setting.params, exogenous_paths.params, request.earlier, horizon + 2)
    problem = PathProblem(
        setting, rest.households, end, x_before, end_mass, exogenous_paths.z, dated, people
    )

    fixed, last = lax.stop_gradient((problem, after))
    inputs = household_inputs(flat)
    if (inputs < n_y).any():
        slopes = stage(jacobians, flat, last.rule, last.date, horizon)
    else:
        nothing = jnp.zeros((flat.totals.size, len(inputs), horizon, horizon))
        slopes = Jacobians(nothing, nothing[..., 0], nothing)
    final_system, system = stage(linearise, flat, last.setting, slopes), PathSystem(flat, blocks)
    unit = typical_sizes(flat, last.setting.steady, last.rule.distribution)
    found = stage(system.search, fixed, final_system, unit, request.limits)

    inside = flat.reads.p_inside
    changing = {
        name: changes(x[1:]) for name, x in exogenous_paths.params.items() if name in inside
    }
    valid = exogenous_paths.valid & ~jnp.array(list(changing.values()), bool).any()
    usual = last.rule.distribution["mass"].reshape(first_branch)
    usual = (usual.sum(axis=-3) * ~step.policy.feasible).sum() / usual.sum()
    accuracy = _SMOOTH if households.regular else _ROUGH
    cleared = found.error <= jnp.maximum(request.limits.tolerance, accuracy.acceptable)
    settled = jnp.where(cleared, found.path, fixed.setting.steady[:n_y])
    forgets = slopes.bands[-1] <= _FORGOTTEN * slopes.bands.max()
    ends, left = fixed.households.ends, _left(flat, found, fixed, accuracy.noise * unit)
    verdict = judge(
        [
            Check(valid, Status.BAD_INPUT, INVALID),
            *path_diagnostics.start_checks(flat, proper, clear),
            path_diagnostics.risk_check(household, *system.dates(settled, fixed)),
            path_diagnostics.on_grid_check(ends, off_grid),
            *(
                check.unless(~forgets).between("At the end of the path: ")
                for check in determinacy(final_system.winding)
            ),
            *path_diagnostics.search_checks(
                flat, ends, found, cleared, usual, request.limits.max_iterations
            ),
            path_diagnostics.horizon_check(flat, periods, left, request.horizon_tolerance),
        ]
    )
    status = first_failure(*((x.status == 0, x.status) for x in (before, after, verdict)))

    y, outcomes = blank_unless(status == 0, system.differentiable(found, problem, final_system))
    z, derived = jax.tree.map(
        lambda a: a[1 : periods + 1], (exogenous_paths.z, exogenous_paths.params)
    )
    x = jnp.hstack([y[:periods], blank_unless(status == 0, z)])
    held = {n: jnp.broadcast_to(x, value.shape) for n, x in households.named_states().items()}
    first = {"mass": outcomes.mass, **held, "value": outcomes.value}
    if isinstance(households, GeneralBlock):
        first = households.as_shown(first, None)
    extras: dict[str, object] = {"households": Distribution(first)}
    if outcomes.by_age is not None and outcomes.newborn_value is not None:
        means = flat.totals.unpack(outcomes.by_age[:periods])
        by_age = {
            own: means[total] for total, own in flat.aggregates.items() if own in household.shapes
        }
        extras["by_age"] = Values(by_age, status, ("period",))
        extras["newborn_value"] = outcomes.newborn_value[:periods]
    path = Values(named_values(flat, x), status, ("period",), extras | derived)
    return path, verdict, changing


def typical_sizes(flat: FlatEconomy, steady: Array, named: Mapping[str, Array]) -> Array:
    """A positive size (n_x,) for each variable. An aggregate's is its households' mean size."""
    magnitudes = {name: jnp.abs(x) for name, x in named.items()}
    sizes = flat.assign(jnp.abs(steady), beginning.means(flat, magnitudes))
    return jnp.where(sizes > 1e-6, sizes, 1.0)


def _left(flat: FlatEconomy, found: Found, problem: PathProblem, noise: Array) -> Array:
    """For each variable that is taken to be stationary after the horizon: how far it is from that
    at the end, as a share of its largest distance."""
    gaps = jnp.abs(jnp.hstack([found.path, problem.z[1:-1]]) - problem.setting.steady)
    assumed = np.isin(np.arange(len(noise)), np.union1d(household_inputs(flat), flat.forward))
    return gaps[-3:].max(axis=0) * assumed / (gaps.max(axis=0) + noise)
