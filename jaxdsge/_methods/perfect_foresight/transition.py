"""Perfect-foresight paths."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _iteration, _stacked, _trees

from ..._checks import Check, Verdict, judge
from ..._compile import compiled, stage
from ..._declare.bellman import as_model, lacks_equations
from ..._declare.flat import FlatModel
from ..._declare.model import Model
from ..._declare.signature import Problem, Setting
from ..._errors import ModelError, Status, blank_unless, concrete, listing, warn
from ..._options import check_choice, check_count, check_tolerances
from ..._progress import is_interrupted
from ..._solution.simulate import warn_of_hidden_states
from ..._solution.solution import Solution, named_values
from ..._solution.values import Values
from ..._storage.fingerprint import refuse_if_changed
from ..._types import ByName
from ..complement_units import find_units
from ..fixed_costs import fixed_cost_doubts
from ..guess import Guess, read_guess, starting_point
from ..perturbation.local_solution import around
from ..steady_state.search import find_steady
from .endpoints import endpoints
from .exogenous_paths import (
    Announcement,
    changes,
    read_announcement,
    read_point,
    refuse_undated,
    unfold,
)
from .shadow_prices import shadow_price_checks
from .stacked_system import Limits, PathProblem, StackedSystem

_MOST_LOOK_AHEAD = 100
MOST_DIRECT = 80  # variables; beyond it GMRES is the faster
INVALID = (
    "`initial`, `shocks` or `values` holds NaN or infinity, or a value that a parameter or an "
    "exogenous process cannot take."
)
_ELSEWHERE = (
    "The model has several steady states. No path was found to the one near the guess, so this "
    "path ends at another, with {}. Pass that as `guess=` if it is the one you want."
)
_NO_MANIFOLD = (
    "The final steady state has no unique stable manifold for the path to end on. ",
    " For a finite horizon, give `terminal`.",
)


def model_transition(
    problem: Problem,
    periods: int,
    initial: Solution | ByName | None,
    shocks: ByName | None,
    values: ByName | None,
    terminal: ByName | None,
    params: ByName | None,
    throw: bool,
    *,
    guess: Guess = None,
    tolerance: float = 1e-10,
    max_iterations: int = 400,
    horizon_tolerance: float = 1e-3,
    solver: str = "auto",
) -> Values:
    """`transition` for a `Model` or a `Bellman`."""
    if (objection := lacks_equations(problem)) is not None:
        other = "PiecewiseLinear" if isinstance(problem, Model) else "ValueIteration"
        raise ModelError(
            f"transition does not apply: {objection}. Solve by jd.{other}, and simulate."
        )
    check_count("max_iterations", max_iterations)
    check_tolerances(tolerance=tolerance, horizon_tolerance=horizon_tolerance)
    check_choice("solver", solver, ("auto", "direct", "gmres"))
    model = as_model(problem)
    flat = model.flat
    announcement = read_announcement(flat, periods, shocks, values)
    refuse_undated(
        flat.reads.p_inside, {name: changes(x) for name, x in announcement.params.items()}
    )
    request = _Request(
        problem._resolve(params),
        read_guess(problem, guess),
        _read_initial(model, initial),
        announcement,
        None if terminal is None else read_point(flat, terminal, "`terminal`"),
        (tolerance, max_iterations),
        horizon_tolerance,
    )
    iterative = solver == "gmres" or (solver == "auto" and flat.n_y > MOST_DIRECT)
    path, verdict, stalls, changing = _transition(problem, periods, iterative, request)
    if solver == "auto" and (concrete(stalls) or 0) >= _stacked.MOST_STALLS:
        path, verdict, stalls, changing = _transition(problem, periods, False, request)
    lost = concrete(verdict.status) in (Status.INFEASIBLE, Status.NOT_CONVERGED)
    lost &= not is_interrupted()
    if lost and (rest := _steady_state_beyond(problem, request)) is not None:
        found = _transition(problem, periods, iterative, request._replace(guess=rest))
        if concrete(found.verdict.status) == 0:
            path, verdict = found[:2]
            warn(_ELSEWHERE.format(listing(f"{n} = {x.mean():.6g}" for n, x in rest.items())))
    if concrete(verdict.status):
        refuse_undated(flat.reads.p_inside, changing)
    verdict.announce(throw)
    return path


def _stocks(flat: FlatModel) -> list[str]:
    return [name for name in flat.lags.names if name in flat.endogenous]


def _steady_state_beyond(problem: Problem, request: "_Request") -> dict[str, Array] | None:
    """A second steady state, on the far side of `initial` from the first, if there is one.

    The search starts as far beyond, since an unstable one lies between two that attract.
    """
    flat, (params, guess, initial, announcement, terminal, *_) = as_model(problem).flat, request
    stocks, changed = _stocks(flat), announcement.params or announcement.levels
    if terminal is not None or changed or not stocks or not set(stocks) <= set(initial):
        return None
    first = concrete(_stocks_at_rest(flat, params, guess))
    beyond = {}
    for name in stocks:
        start, end = np.asarray(initial[name]), first[name]
        same_sign = start * end > 0
        beyond[name] = np.where(same_sign, start**2 / np.where(same_sign, end, 1), 2 * start - end)
    second = concrete(_stocks_at_rest(flat, params, beyond))
    apart = (np.abs(second[name] - first[name]) > 1e-6 * np.abs(first[name]) for name in stocks)
    return second if any(map(np.any, apart)) else None


@partial(compiled, static_argnums=0)
def _stocks_at_rest(flat: FlatModel, params: dict[str, Array], guess: Guess) -> dict[str, Array]:
    """Their steady state, or NaN."""
    found = find_steady(flat, params, guess)
    named = flat.named(blank_unless(found.ok, found.setting.steady))
    return {name: named[name] for name in _stocks(flat)}


def _read_initial(model: Model, initial: object) -> dict[str, Array]:
    flat = model.flat
    if isinstance(initial, Solution):
        initial = initial.steady_state
    point = read_point(flat, initial, "`initial`")
    matter = [*flat.lags.names, *flat.exogenous.layout.names]
    if point and not set(point) & set(matter):
        raise ModelError(
            "`initial` sets no state, so it would change nothing. States: "
            f"{listing(dict.fromkeys(matter)) or 'none'}."
        )
    warn_of_hidden_states(flat, point)
    return point


class _Request(NamedTuple):
    params: dict[str, Array]
    guess: Guess
    initial: dict[str, Array]
    announcement: Announcement
    terminal: dict[str, Array] | None
    limits: Limits
    horizon_tolerance: ArrayLike


class _Outcome(NamedTuple):
    """A path, its verdict, the stalls of GMRES, and which parameters read inside E change."""

    path: Values
    verdict: Verdict
    stalls: Array
    changing: dict[str, Array]


def _stacking(
    model: Model, periods: int, terminal: dict[str, Array] | None, iterative: bool = False
) -> tuple[StackedSystem, int]:
    """The stacked equations and their horizon, which runs on where the future matters."""
    flat = model.flat
    endless = terminal is None and bool((flat.forward < flat.n_y).any())
    fixed = None if terminal is None else tuple(sorted(terminal))
    horizon = periods + endless * min(periods // 2 + 2, _MOST_LOOK_AHEAD)
    return StackedSystem(flat, fixed, iterative and endless), horizon


@partial(compiled, static_argnums=(0, 1, 2))
def _transition(problem: Problem, periods: int, iterative: bool, request: _Request) -> _Outcome:
    refuse_if_changed(problem)
    model = as_model(problem)
    flat, (params, guess, initial, announcement, terminal, limits, horizon_tolerance) = (
        model.flat,
        request,
    )
    foresight, horizon = _stacking(model, periods, terminal, iterative)
    exogenous_paths = unfold(flat, params, initial, announcement, horizon)
    inherits = any(name not in initial for name in _stocks(flat))
    settles = horizon > periods or bool(flat.reads.steady)
    before, after = endpoints(
        flat, params, guess, announcement, exogenous_paths, inherits and settles
    )
    setting = after.setting
    x_before = flat.assign(before.setting.steady, initial)
    last = flat.variables.select(()).pack({})
    if terminal:
        last = flat.assign(x_before, terminal)[foresight.fixed]
    units = None
    if flat.complements:
        guessed = flat.assign(starting_point(flat, params, guess), initial)
        units = stage(find_units, flat, jnp.where(before.ok, x_before, guessed), setting)
    path_problem = PathProblem(
        x_before[flat.states], exogenous_paths.z, exogenous_paths.params, last, units
    )

    inside = flat.reads.p_inside
    changing = {
        name: changes(x[1:]) for name, x in exogenous_paths.params.items() if name in inside
    }
    valid = exogenous_paths.valid & ~jnp.array(list(changing.values()), bool).any()
    changed = bool(announcement.params or announcement.levels)
    advice = " Or give every state in `initial`." if changed or horizon == periods else ""
    when = ("Before the change: ", "After the change: ") if changed else ("", "")
    earlier = [check.between(when[0], advice) for check in before.checks if inherits]
    later = [check.between(when[1]) for check in after.checks if settles]
    # A bad parameter is named by the check of its steady state, so those come first.
    checks = [*earlier[:1], *later[:1], Check(valid, Status.BAD_INPUT, INVALID)]
    checks += [*earlier[1:], *later[1:]]

    if horizon > periods:
        local = around(problem, after, differentiable=True)
        checks += local.second_order
        checks += [check.between(*_NO_MANIFOLD) for check in local.linear.checks]
        manifold = foresight.manifold(local.rule, setting)
        path_problem, end = (
            path_problem._replace(last=manifold.constant(exogenous_paths.z)),
            manifold.end,
        )
        start = jnp.broadcast_to(setting.steady[: flat.n_y], (horizon, flat.n_y))
        origin = foresight.in_steady_state(setting, path_problem, manifold)
        task = setting, end, path_problem, origin, start, limits, local.linear.sizes
        search = stage(foresight.search, *task)
        distance = foresight.distance(manifold, search.path, exogenous_paths.z, periods)
    else:
        distance = jnp.zeros(0)
        if not settles:  # then the path has no use for it, and it need not exist
            setting = setting._replace(steady=lax.stop_gradient(setting.steady))
        end = foresight.open_end(x_before.dtype)
        starts = _starts(foresight, setting, request, path_problem)
        search = _search_in_turn(
            foresight, setting, after.ok | (terminal is None), path_problem, starts, limits
        )

    checks += foresight.checks(search)
    posed = foresight.exactly(setting, path_problem)
    checks += shadow_price_checks(foresight, search.path, end, posed, limits[0])
    checks += fixed_cost_doubts(flat, setting)
    too_short = partial(_explain_horizon, foresight, periods)
    near = (distance <= horizon_tolerance).all()
    verdict = judge([*checks, Check(near, Status.HORIZON_TOO_SHORT, too_short, distance=distance)])
    y = foresight.differentiable(search.path, setting, end, path_problem)
    x, dated = jax.tree.map(
        lambda a: a[1 : periods + 1], (exogenous_paths.z, exogenous_paths.params)
    )
    x = blank_unless(verdict.status == 0, jnp.hstack([y[:periods], x]))
    path = Values(
        named_values(flat, flat.shown_as(x, setting.params)), verdict.status, ("period",), dated
    )
    return _Outcome(path, verdict, search.stalls, changing)


def _starts(
    foresight: StackedSystem, setting: Setting, request: _Request, path_problem: PathProblem
) -> list[tuple[PathProblem, Array]]:
    """Paths (periods, n_y) to start from, each with the problem that it is meant for.

    They stay at the steady state; go straight from the initial values to the terminal ones or the
    guess; and stay at the guess. A model with no lead is first solved one period at a time.
    """
    flat, periods = foresight.flat, len(path_problem.z) - 2
    guess = starting_point(flat, request.params, request.guess)
    guess = jnp.where(jnp.isfinite(guess), guess, 1.0)
    first, last = flat.assign(guess, request.initial), flat.assign(guess, request.terminal or {})
    share = np.arange(1, periods + 1, dtype=guess.dtype)[:, None] / periods

    def still(x: Array) -> tuple[PathProblem, Array]:
        origin = foresight.in_steady_state(setting._replace(steady=x), path_problem, None)
        return origin, jnp.broadcast_to(x[: flat.n_y], (periods, flat.n_y))

    ramp = (first + share * (last - first))[:, : flat.n_y]
    starts = [still(setting.steady), (path_problem, ramp), still(guess)]
    if request.terminal is None:
        starts.insert(
            0, (path_problem, foresight.recursion(setting, path_problem, first[: flat.n_y]))
        )
    return starts


def _search_in_turn(
    foresight: StackedSystem,
    setting: Setting,
    usable: Array,
    path_problem: PathProblem,
    starts: list[tuple[PathProblem, Array]],
    limits: Limits,
) -> _stacked.Search:
    """Try each of `starts` until one leads to a path. The first is skipped unless `usable`."""
    setting, path_problem, starts = lax.stop_gradient((setting, path_problem, starts))
    end, first = foresight.open_end(setting.steady.dtype), jnp.where(usable, 0, 1)

    @jax.jit
    def attempt(i: Array) -> _stacked.Search:
        origin, start = jax.tree.map(lambda *each: jnp.stack(each)[i], *starts)
        return foresight.search(setting, end, path_problem, origin, start, limits)

    def again(earlier: _stacked.Search, tried: Array) -> _stacked.Search:
        found = attempt(first + tried)
        # The first failure is the most telling, unless its start was undefined.
        keeps = ((earlier.iterations > 1) | earlier.singular) & ~found.ok
        return _trees.choose(keeps, earlier, found)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(attempt, first))
    return _iteration.iterate(again, blank, lambda found: ~found.ok, len(starts) - first)[0]


def _explain_horizon(foresight: StackedSystem, periods: int, distance: np.ndarray) -> str:
    worst = int(np.argmax(distance))
    return (
        f"The horizon is too short: after {periods} periods the path is still far from the final "
        f"steady state, and {foresight.flat.variables.labels[foresight.forward[worst]]!r} is off "
        f"the tangent of its stable manifold by {distance[worst]:.2g} of its size. Raise `periods`."
    )
