"""Good starting values for the steady state, worked out once as a file is read.

They make each later search short, and show whether a unit root leaves the steady state free. The
steady state itself is always found and verified by the library's own solver.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._errors import ModelError
from .calibration import DYNARE_TOLERANCE, Calibration, Earlier, calibrate
from .equations import System, in_steady_state
from .expressions import (
    ZERO,
    Expr,
    compute,
    constant,
    leaves,
    node,
    substitute,
    variable,
    walk,
)
from .reader import ModFile
from .search import Equations, find_root, newton, units, with_exact_zeros
from .state import Stage, State

_ATTEMPTS = 20
_MOST_STAGES = 100


def prepare(file: ModFile, stage: Stage, supplied: Mapping[str, float]) -> Calibration:
    """The calibration at `stage`. Each `steady` command before it starts from the one before."""
    state, earlier = file.state, Earlier({}, {})
    for index, before in enumerate(state.stages):
        if before is stage:
            break
        names = [x for x in state.declared.named("endogenous") if x not in before.closed]
        levels, exact = {x: earlier.guess(before.levels.get(x, ZERO)) for x in names}, False
        if names and index < _MOST_STAGES:
            try:
                found = calibrate(state, before, file.system, {}, supplied, earlier, certain=True)
                found, exact = _improve(_with_helpers(found, file.system), file.system)
                levels = found.guesses
            except ModelError:  # the file is not complete yet
                pass
        for name in names:
            solved = node("solved", value=(name, index))
            earlier.guesses[solved] = levels[name]
            if exact:
                earlier.numbers[solved] = constant(levels[name].number or 0.0)
    calibration = calibrate(state, stage, file.system, file.exposed, supplied, earlier)
    calibration = _with_helpers(calibration, file.system)
    if file.system.plan is not None:
        # A closed form holds only given the instruments, which the planner has yet to choose.
        free = _improve(calibration, file.system)[0]
        return replace(
            free,
            closed={name: free.closed[name] for name in free.closed.keys() & supplied},
            continuum=True,
        )
    whole = replace(calibration, closed=calibration.guesses)
    if (stage.closed or state.declared.linear) and not supplied and _always(whole, file.system):
        return whole
    improved, exact = _improve(calibration, file.system)
    if exact:
        return improved
    # Dynare takes a steady state that nearly holds, with initval for what a closed form omits.
    errors = abs(_residuals(whole, file.system, {}))
    worst = (file.system.equations + file.system.pins)[int(errors.argmax())].name
    if errors.max() < _allowed(state):
        if errors.max() > 1e-8:
            state.note(f"As in Dynare, the steady state may miss {worst!r} by {errors.max():.1g}.")
        return replace(whole, tolerance=_tolerance(whole, file.system, errors))
    if stage.closed and state.options.flag("nocheck"):
        state.note(
            f"The steady state misses {worst!r} by {errors.max():.3g}, but is used, as nocheck "
            "asks. A perturbation drops that constant, so its simulations and its likelihood have "
            "no drift."
        )
        return replace(whole, tolerance=np.inf)
    return improved


def residuals_at(file: ModFile) -> dict[str, float]:
    """The residual of each of the file's own equations, at its levels or its closed form."""
    system = file.system
    found = calibrate(file.state, file.stage, system, {}, {}, Earlier({}, {}), certain=True)
    errors = _residuals(_with_helpers(found, system), system, {})
    own = system.equations[: len(system.equations) - len(system.helpers)]
    return {x.name: float(error) for x, error in zip(own, errors, strict=False)}


def _allowed(state: State) -> float:
    """The largest absolute residual that Dynare would accept."""
    try:
        return max(state.options.number("tolf", 0), DYNARE_TOLERANCE)
    except ModelError:
        return DYNARE_TOLERANCE


def _tolerance(calibration: Calibration, system: System, errors: np.ndarray) -> float:
    """A relative tolerance that leaves room for the absolute `errors`."""
    names = list(calibration.guesses)
    x = np.array([calibration.guesses[name].number for name in names])
    with np.errstate(all="ignore"):
        equations = Equations(system.residuals, calibration.numbers(), names)
        _, terms = equations.slopes(x, np.where(abs(x) < 1e-13, 1e-3, abs(x)))
        return float(np.nanmax([DYNARE_TOLERANCE, *(10 * errors / units(terms))]))


def _residuals(calibration: Calibration, system: System, given: Mapping[str, float]) -> np.ndarray:
    """The residuals at the guesses, with the `given` parameters overridden."""
    roots = calibration.point()
    numbers = dict(zip(roots, calibration.evaluate(roots.values(), given), strict=True))
    return Equations(system.residuals, numbers, []).at(np.zeros(0))


def _always(calibration: Calibration, system: System) -> bool:
    """Whether the guesses are the steady state whatever the parameters, so no search is needed.

    Zero is, in most linear models. The test moves at random every parameter that a user may set.
    """
    random = np.random.default_rng(0)
    moved = {
        name: (x.number or 0.01) * random.uniform(0.98, 0.99)
        for name, x in calibration.values.items()
        if name not in calibration.locked
    }
    return all(abs(_residuals(calibration, system, given)).max() < 1e-12 for given in ({}, moved))


def _with_helpers(calibration: Calibration, system: System) -> Calibration:
    closed = calibration.closed | _helpers(system, calibration, calibration.closed)
    guesses = calibration.guesses | _helpers(system, calibration, calibration.guesses)
    return replace(calibration, closed=closed, guesses=guesses)


def _improve(calibration: Calibration, system: System) -> tuple[Calibration, bool]:
    """`calibration` with better guesses, and whether those solve the equations."""
    held = {*calibration.closed, *(system.plan.instruments if system.plan else ())}
    names = [name for name in calibration.guesses if name not in held]
    if not names:
        return calibration, False
    guesses = _feasible(calibration, system)
    start = np.array([guesses[name].number for name in names])
    numbers = replace(calibration, guesses=guesses).numbers()
    equations = Equations(system.residuals, numbers, names)
    root = newton(equations, start, start) if system.plan else find_root(equations, start)
    x, solved, continuum = with_exact_zeros(equations, root) if root.solved else root
    if solved:
        for name, old, new in zip(names, start, x, strict=True):
            if abs(new - old) > 1e-9 * abs(old):  # a formula that is right is kept
                guesses[name] = constant(new)
    return replace(calibration, guesses=guesses, continuum=continuum), solved and not system.plan


def _helpers(system: System, calibration: Calibration, known: dict[str, Expr]) -> dict[str, Expr]:
    """The steady state of each helper variable that follows from the `known` ones."""
    given, levels = calibration.point(known), {}
    for name, meaning in zip(
        system.helpers, in_steady_state([*system.helpers.values()]), strict=True
    ):
        (level,) = substitute([meaning], given)
        if level.number is not None:
            levels[name] = given[variable(name)] = level
    return levels


def _feasible(calibration: Calibration, system: System) -> dict[str, Expr]:
    """The guesses. A variable with no initval is at zero: move it if that gives NaN."""
    roots = in_steady_state(system.roots)
    nodes = walk(roots)
    guesses = dict(calibration.guesses)
    movable = [x for x, guess in guesses.items() if guess is ZERO and x not in calibration.closed]
    random = np.random.default_rng(0)
    sides = np.array([0.0, 1e-9, -1e-9])  # to find a power whose slope is infinite at zero
    for attempt in range(_ATTEMPTS if movable else 0):
        point = replace(calibration, guesses=guesses).numbers()
        near = {variable(name): guesses[name].number + sides for name in movable}
        values = dict(zip(nodes, compute(nodes, point | near), strict=True))
        bad = {at for at in nodes if not np.isfinite(values[at]).all()}
        sources = [at for at in nodes if at in bad and at.args and bad.isdisjoint(at.args)]
        culprits = leaves((at.args[at.op == "/"] for at in sources), "variable")
        names = [at.value[0] for at in culprits if at in near]
        if not names:
            return guesses
        for name in names:
            guesses[name] = constant(
                random.uniform(0.4, 0.6) if attempt < 4 else random.lognormal()
            )
        guesses |= _helpers(system, calibration, guesses)
    return dict(calibration.guesses)
