"""The perfect-foresight path that a file asks for, between the file's own end points."""

from collections.abc import Mapping
from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import Verdict, judge
from ..._compile import compiled
from ..._declare.planner import Planner
from ..._errors import ModelError, concrete, warn
from ..._methods.calibrate import steady_state
from ..._methods.complement_units import find_units
from ..._methods.perfect_foresight.stacked_system import PathProblem, StackedSystem
from ..._methods.perturbation.planner_concavity import check_planner
from ..._methods.steady_state.search import find_steady
from ..._solution.solution import named_values
from ..._solution.values import Values
from ..._types import ByName
from .expressions import Expr, compute, constant, leaves, node, parameter, substitute
from .flat import FromFile
from .model import DynareModel
from .parameters import SET
from .state import Scenario

_TOLERANCE, _MOST_ITERATIONS = 1e-10, 400

_stacked = lru_cache(maxsize=8)(StackedSystem)  # so that a second path is not compiled again
_completed = compiled(lambda flat, params: flat.parameters.complete(params)[0], static_argnums=0)


def perfect_foresight(model: DynareModel, overrides: ByName) -> Values:
    """The path {name: (periods,)}, whose first entry is Dynare's period 1.

    As in Dynare, and unlike in `transition`, the variables take given values after the last period.
    """
    scenario, params = model.file.state.scenario, model._resolve(overrides)
    assert scenario is not None
    given = {name.removesuffix(SET): x for name, x in params.items()}
    numbers = _numbers(model, scenario, given)
    return solve_path(model.flat, params, scenario, numbers, model.command.periods)


def solve_path(
    flat: FromFile,
    params: dict[str, Array],
    scenario: Scenario,
    numbers: Mapping[Expr, float],
    periods: int,
) -> Values:
    """`perfect_foresight`, given the `numbers` of the expressions in `scenario`."""
    fixed = helper_params(flat, params)

    def state(levels: Mapping[str, Expr], history: Mapping[tuple[str, int], float]) -> np.ndarray:
        return state_in_period_0(
            flat, {name: numbers[x] for name, x in levels.items()}, history, fixed
        )

    history = {key: numbers[x] for key, x in scenario.history.items()}
    end = state(scenario.end, {})
    z = np.tile(end[flat.n_y :], (periods + 2, 1))
    z[0] = state(scenario.start, history)[flat.n_y :]
    for name, first, last, value, multiplies, _ in scenario.moves:
        column = z[:, flat.exogenous.layout.slices[name].start]
        column[first : last + 1] = numbers[value] * (column[first : last + 1] if multiplies else 1)
        history[name, 0] = column[0]
    initial = state(scenario.start, history)[flat.states]

    if flat.system.plan is not None:
        initial, end = _with_the_planner(flat, params, initial, end, timeless=scenario.is_settled)
    foresight = _stacked(flat)
    path, verdict = concrete(_search(foresight, params, initial, z, end))
    verdict.announce(throw=True)
    ends = np.abs(path[-1] - end[: flat.n_y]) / (np.abs(path).max(axis=0) + 1e-9)
    unsettled = [i for i in foresight.forward if ends[i] > 0.01 and i in flat.shown_indices]
    if unsettled:
        warn(
            f"In period {periods}, {flat.variables.names[unsettled[0]]} is not near its "
            "terminal value. Add periods, or put `steady;` after initval or endval."
        )
    return named_values(flat, np.hstack([path, z[1:-1]]), axes=("period",))


def _with_the_planner(
    flat: FromFile, params: dict[str, Array], initial: np.ndarray, end: np.ndarray, timeless: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The path ends at the plan's steady state. Its multipliers start there, or else at zero."""
    guess = {name: end[flat.variables.slices[name].start] for name in flat.calibration.guesses}
    end, verdict = concrete(_steady_plan(flat, params, guess, end[flat.n_y :]))
    verdict.announce(throw=True)
    known = {*flat.calibration.guesses, *flat.exogenous.layout.names}
    known |= set() if timeless else {x.multiplier for x in flat.system.equations}
    return np.where([name in known for name in flat.lags.names], initial, end[flat.states]), end


@partial(compiled, static_argnums=0)
def _steady_plan(
    flat: FromFile, params: dict[str, Array], guess: dict[str, Array], means: np.ndarray
) -> tuple[Array, Verdict]:
    found = find_steady(flat, params, guess, means=jnp.asarray(means))
    assert isinstance(flat, Planner)
    return found.setting.steady, judge([*found.checks, check_planner(flat, found.setting)])


@partial(compiled, static_argnums=0)
def _search(
    foresight: StackedSystem, params: dict[str, Array], *given: np.ndarray
) -> tuple[Array, Verdict]:
    initial, z, end = map(jnp.asarray, given)
    flat = foresight.flat
    setting = flat.setting(params)._replace(steady=end)
    units = find_units(flat, end, setting)
    path_problem = PathProblem(initial, z, {}, end[foresight.forward], units)
    origin = path_problem._replace(initial=end[flat.states], z=jnp.broadcast_to(z[-1], z.shape))
    start = jnp.broadcast_to(end[: flat.n_y], (len(z) - 2, flat.n_y))
    limits = _TOLERANCE, _MOST_ITERATIONS
    found = foresight.search(
        setting, foresight.open_end(end.dtype), path_problem, origin, start, limits
    )
    return found.path, judge(foresight.checks(found))


def expressions_of(scenario: Scenario) -> list[Expr]:
    """Every value in `scenario`. It is an error if only MATLAB could give one."""
    roots = [*scenario.start.values(), *scenario.history.values(), *scenario.end.values()]
    roots += [move.value for move in scenario.moves]
    for root in roots:
        if root.op == "unknown":
            raise ModelError(f"{root.value}. It is needed for the path.")
    return roots


def _numbers(
    model: DynareModel, scenario: Scenario, given: Mapping[str, Array]
) -> dict[Expr, float]:
    """The value of each expression in `scenario`, with the steady states that it refers to."""
    file, calibration, roots = model.file, model.flat.calibration, expressions_of(scenario)
    solved = {}
    for index in sorted({at.value[1] for at in leaves(roots, "solved")}):
        stage = file.state.stages[index]
        then = DynareModel(file, stage, model.own)
        same = {
            x: value for x, value in given.items() if stage.params.get(x) is calibration.values[x]
        }
        for name, level in steady_state(then, same).items():
            solved[node("solved", value=(name, index))] = constant(float(level))
    return dict(zip(roots, calibration.evaluate(substitute(roots, solved), given), strict=True))


def helper_params(flat: FromFile, params: Mapping[str, ArrayLike]) -> dict[Expr, np.ndarray]:
    """The parameters from which `state_in_period_0` computes any helper variables."""
    everything = concrete(_completed(flat, dict(params))) if flat.hidden else {}
    return {parameter(name): x for name, x in everything.items()}


def state_in_period_0(
    flat: FromFile,
    levels: Mapping[str, float],
    history: Mapping[tuple[str, int], float],
    params: Mapping[Expr, np.ndarray],
) -> np.ndarray:
    """x in Dynare's period 0. A variable is at its level, or zero, unless `history` gives it."""
    depth = max((-period for _, period in history), default=0) + 1
    past = {
        name: np.array([history.get((name, -i), levels.get(name, 0.0)) for i in range(depth + 1)])
        for name in flat.variables.names
    }
    for name, meaning in flat.system.helpers.items():
        given = dict(params)
        for at in leaves([meaning], "variable", "steady"):
            subject, lead = at.value if at.op == "variable" else (at.value, -depth)
            given[at] = past[subject][np.clip(np.arange(depth + 1) - lead, 0, depth)]
        past[name] = np.nan_to_num(
            compute([meaning], given)[0] + np.zeros(depth + 1), posinf=0, neginf=0
        )
    return np.array([past[name][0] for name in flat.variables.names])
