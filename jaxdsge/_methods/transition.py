"""Perfect-foresight paths."""

import importlib
from collections.abc import Mapping
from functools import partial, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _stacked, _trees

from .._compile import compiled
from .._declare.bellman import as_model, lacks_equations
from .._declare.economy import Economy
from .._declare.limits import Tightest
from .._declare.model import Model
from .._declare.signature import Problem, Setting
from .._errors import (
    ModelError,
    SolveError,
    Status,
    blank_unless,
    check_choice,
    check_count,
    concrete,
    first_failure,
    listing,
)
from .._progress import progress
from .._solution.solution import Solution, named_values
from .._solution.values import Values
from .endpoints import endpoints, with_given_means
from .first_order import explain_first_order, first_order
from .foresight import Course, Foresight, search_status
from .news import News, changes, read_news, read_point, refuse_undated, unfold
from .steady import Report, explain_steady, read_guess, starting_point

__all__ = ["transition"]

_MOST_LOOK_AHEAD = 100
MOST_DIRECT = 80  # variables; beyond it GMRES is the faster


def transition(
    model: Any,
    periods: int = 200,
    *,
    initial: Any = None,
    shocks: Mapping[str, Any] | None = None,
    values: Mapping[str, Any] | None = None,
    terminal: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
    throw: bool = True,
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
        **options: `guess`, where the search for the steady state starts; `tolerance` on the
            relative residuals; `max_iterations`; `horizon_tolerance`, the relative distance from
            the manifold's tangent that may be left after `periods`; `solver`, "direct", "gmres"
            or "auto". For an `Economy`, `method`.
    """
    if not isinstance(model, Problem):
        raise ModelError(f"Expected a Model, Bellman or Economy, not {type(model).__name__}.")
    check_count("periods", periods)
    if isinstance(model, Economy):  # that module registers itself with `transition_of`
        importlib.import_module(".households.transition", __package__)
    with progress("Solving the transition"):
        return transition_of(
            model, int(periods), initial, shocks, values, terminal, params, throw, **options
        )


@singledispatch
def transition_of(
    problem: Any,
    periods: int,
    initial: Any,
    shocks: Any,
    values: Any,
    terminal: Any,
    params: Any,
    throw: bool,
    *,
    guess: Any = None,
    tolerance: float = 1e-10,
    max_iterations: int = 400,
    horizon_tolerance: float = 1e-3,
    solver: str = "auto",
) -> Values:
    """`transition` for one kind of declaration."""
    if (objection := lacks_equations(problem)) is not None:
        raise ModelError(
            f"transition does not apply: {objection}. Solve by jd.ValueIteration, and simulate."
        )
    check_count("max_iterations", max_iterations)
    check_tolerances(tolerance=tolerance, horizon_tolerance=horizon_tolerance)
    check_choice("solver", solver, ("auto", "direct", "gmres"))
    model = as_model(problem)
    flat = model.flat
    news = read_news(flat, periods, shocks, values)
    refuse_undated(flat.reads.p_inside, {name: changes(x) for name, x in news.params.items()})
    request = _Request(
        problem._resolve(params),
        read_guess(problem, guess),
        _read_initial(model, initial),
        news,
        None if terminal is None else read_point(flat, terminal, "`terminal`"),
        (tolerance, max_iterations),
        horizon_tolerance,
    )
    iterative = solver == "gmres" or (solver == "auto" and flat.n_y > MOST_DIRECT)
    path, evidence = _transition(model, periods, iterative, request)
    if solver == "auto" and (concrete(evidence.search.stalls) or 0) >= _stacked.MOST_STALLS:
        path, evidence = _transition(model, periods, False, request)
    status = concrete(evidence.status)
    if status is not None and status != 0:
        refuse_undated(flat.reads.p_inside, evidence.changing)
        if throw:
            raise SolveError(_explain(model, periods, request, concrete(evidence)), int(status))
    return path


def check_tolerances(**tolerances: Any) -> None:
    """Refuse a tolerance that is not a positive number."""
    for name, value in tolerances.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not value > 0:
            raise ModelError(f"`{name}` must be a positive number, not {value!r}.")


def _read_initial(model: Model, initial: Any) -> dict[str, Any]:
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
    return point


class _Request(NamedTuple):
    params: dict[str, Array]
    guess: Any
    initial: dict[str, Array]
    news: News
    terminal: dict[str, Array] | None
    limits: tuple[Any, Any]
    horizon_tolerance: Any


class _Evidence(NamedTuple):
    """What a message needs. A part that the path does not depend on has status zero."""

    status: Array
    valid: Array
    changing: dict[str, Array]
    before: tuple[Array, Report]
    after: tuple[Array, Report]
    linear: tuple[Array, dict[str, Any]]
    search: _stacked.Search
    distance: Array
    tightest: Tightest


def _stacking(
    model: Model, periods: int, terminal: Any, iterative: bool = False
) -> tuple[Foresight, int]:
    """The stacked equations and their horizon, which runs on where the future matters."""
    flat = model.flat
    endless = terminal is None and bool((flat.forward < flat.n_y).any())
    fixed = None if terminal is None else tuple(sorted(terminal))
    horizon = periods + endless * min(periods // 2 + 2, _MOST_LOOK_AHEAD)
    return Foresight(flat, fixed, iterative and endless), horizon


@partial(compiled, static_argnums=(0, 1, 2))
def _transition(
    model: Model, periods: int, iterative: bool, request: _Request
) -> tuple[Values, _Evidence]:
    flat, (params, guess, initial, news, terminal, limits, horizon_tolerance) = model.flat, request
    foresight, horizon = _stacking(model, periods, terminal, iterative)
    outlook = unfold(flat, params, initial, news, horizon)
    inherits = any(n not in initial for n in flat.lags.names if n in flat.endogenous)
    settles = horizon > periods or bool(flat.reads.steady)
    before, after = endpoints(model, params, guess, news, outlook, inherits and settles)
    setting, fine = after.setting, jnp.zeros((), jnp.int32)
    x_before = flat.assign(before.setting.steady, initial)
    last = flat.variables.select(()).pack({})
    if terminal:
        last = flat.assign(x_before, terminal)[foresight.fixed]
    course = Course(x_before[flat.states], outlook.z, outlook.params, last)

    if horizon > periods:
        rule, linear_status, linear_evidence = first_order(flat, setting)
        manifold = foresight.manifold(rule, setting)
        course, end = course._replace(last=manifold.constant(outlook.z)), manifold.end
        start = jnp.broadcast_to(setting.steady[: flat.n_y], (horizon, flat.n_y))
        origin = foresight.at_rest(setting, course, manifold)
        search = foresight.search(setting, end, course, origin, start, limits)
        distance = foresight.distance(manifold, search.path, outlook.z, periods)
    else:
        linear_status, linear_evidence, distance = fine, {}, jnp.zeros(0)
        if not settles:  # then the path has no use for it, and it need not exist
            setting = setting._replace(steady=lax.stop_gradient(setting.steady))
        end = foresight.open_end(x_before.dtype)
        starts = _starts(foresight, setting, request, course)
        search = _search_in_turn(foresight, setting, after.status == 0, course, starts, limits)

    inside = flat.reads.p_inside
    changing = {name: changes(x[1:]) for name, x in outlook.params.items() if name in inside}
    before_status = before.status if inherits else fine
    after_status = after.status if settles else fine
    tightest = flat.limits.tightest(search.path)
    status = first_failure(
        (outlook.valid & ~jnp.array(list(changing.values()), bool).any(), Status.BAD_INPUT),
        *((part == 0, part) for part in (before_status, after_status, linear_status)),
        (search.ok, search_status(search)),
        (tightest.inside, Status.INFEASIBLE),
        ((distance <= horizon_tolerance).all(), Status.HORIZON_TOO_SHORT),
    )
    y = foresight.differentiable(search.path, setting, end, course)
    x, dated = jax.tree.map(lambda a: a[1 : periods + 1], (outlook.z, outlook.params))
    x = blank_unless(status == 0, jnp.hstack([y[:periods], x]))
    evidence = _Evidence(
        status,
        outlook.valid,
        changing,
        (before_status, before.report),
        (after_status, after.report),
        (linear_status, linear_evidence),
        search._replace(path=search.path[:0]),
        distance,
        tightest,
    )
    return Values(named_values(flat, x), status, ("period",), dated), lax.stop_gradient(evidence)


def _starts(
    foresight: Foresight, setting: Setting, request: _Request, course: Course
) -> list[tuple[Course, Array]]:
    """Paths (periods, n_y) to start from, each with the course that it is meant for.

    They stay at the steady state; go straight from the initial values to the terminal ones or the
    guess; and stay at the guess.
    """
    flat, periods = foresight.flat, len(course.z) - 2
    guess = starting_point(flat, request.params, request.guess)
    guess = jnp.where(jnp.isfinite(guess), guess, 1.0)
    first, last = flat.assign(guess, request.initial), flat.assign(guess, request.terminal or {})
    share = np.arange(1, periods + 1, dtype=guess.dtype)[:, None] / periods

    def still(x: Array) -> tuple[Course, Array]:
        origin = foresight.at_rest(setting._replace(steady=x), course, None)
        return origin, jnp.broadcast_to(x[: flat.n_y], (periods, flat.n_y))

    ramp = (first + share * (last - first))[:, : flat.n_y]
    return [still(setting.steady), (course, ramp), still(guess)]


def _search_in_turn(
    foresight: Foresight, setting: Setting, rests: Array, course: Course, starts: list, limits: Any
) -> _stacked.Search:
    """Try each of `starts` until one leads to a path. The first needs a steady state: `rests`."""
    setting, course, starts = lax.stop_gradient((setting, course, starts))
    end, first = foresight.open_end(setting.steady.dtype), jnp.where(rests, 0, 1)

    @jax.jit
    def attempt(i: Array) -> _stacked.Search:
        origin, start = jax.tree.map(lambda *each: jnp.stack(each)[i], *starts)
        return foresight.search(setting, end, course, origin, start, limits)

    def again(carry: tuple[Array, _stacked.Search]) -> tuple[Array, _stacked.Search]:
        i, earlier = carry
        found = attempt(i)
        # The first failure is the most telling, unless its start was undefined.
        keeps = ((earlier.iterations > 1) | earlier.singular) & ~found.ok
        return i + 1, _trees.choose(keeps, earlier, found)

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(attempt, first))
    return lax.while_loop(lambda s: (s[0] < len(starts)) & ~s[1].ok, again, (first, blank))[1]


def _explain(model: Model, periods: int, request: _Request, evidence: _Evidence) -> str:
    flat, news = model.flat, request.news
    foresight, horizon = _stacking(model, periods, request.terminal)
    changed = bool(news.params or news.levels)
    if evidence.before[0]:
        message = explain_steady(model, *evidence.before)
        advice = " Or give every state in `initial`." * (changed or horizon == periods)
        return "Before the change: " * changed + message + advice
    if evidence.after[0] and (evidence.valid or evidence.after[0] == Status.BAD_INPUT):
        final = with_given_means(model) if news.levels else model
        return "After the change: " * changed + explain_steady(final, *evidence.after)
    if not evidence.valid:
        return (
            "`initial`, `shocks` or `values` holds NaN or infinity, or a value that a parameter or "
            "an exogenous process cannot take."
        )
    if evidence.linear[0]:
        return (
            f"The final steady state has no unique stable manifold for the path to end on. "
            f"{explain_first_order(flat, *evidence.linear)} For a finite horizon, give `terminal`."
        )
    edge = flat.limits.explain(evidence.tightest, dated=True)
    if not evidence.search.ok:
        return f"{foresight.explain(evidence.search, horizon)} {edge}".strip()
    if evidence.status == Status.INFEASIBLE:
        return f"No feasible path was found. {edge}"
    worst = int(np.argmax(evidence.distance))
    return (
        f"The horizon is too short: after {periods} periods the path is still far from the final "
        f"steady state, and {flat.variables.labels[foresight.forward[worst]]!r} is off the tangent "
        f"of its stable manifold by {evidence.distance[worst]:.2g} of its size. Raise `periods`."
    )
