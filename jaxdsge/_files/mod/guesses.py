"""Good starting values for the steady state, worked out once as a file is read.

They make each later search short, and show whether a unit root leaves the steady state free. The
steady state itself is always found and verified by the library's own solver.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._errors import ModelError
from .calibration import Calibration, Earlier, calibrate
from .equations import System, at_rest
from .expressions import (
    ZERO,
    Expr,
    compute,
    constant,
    leaves,
    node,
    parameter,
    substitute,
    variable,
    walk,
)
from .reader import ModFile
from .state import Stage

DYNARE_TOLERANCE = 1e-5

_ATTEMPTS = 20
_MOST_UNKNOWNS = 600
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
                found, exact = _improve(
                    calibrate(state, before, file.system, {}, supplied, earlier), file.system
                )
                levels = found.guesses
            except ModelError:  # the file is not complete yet
                pass
        for name in names:
            solved = node("solved", value=(name, index))
            earlier.guesses[solved] = levels[name]
            if exact:
                earlier.numbers[solved] = constant(levels[name].number or 0.0)
    calibration = calibrate(state, stage, file.system, file.estimated, supplied, earlier)
    calibration, solved = _improve(calibration, file.system)
    if solved or not stage.closed:
        return calibration
    # Dynare takes a closed form as it is, with initval for the rest, if it nearly holds.
    nearly = _largest_residual(calibration, file.system) < DYNARE_TOLERANCE
    if not nearly and "nocheck" in state.options:
        state.note("The steady state does not solve the equations, but is used, as nocheck asks.")
        return replace(calibration, closed=calibration.guesses, unchecked=True)
    return replace(calibration, closed=calibration.guesses) if nearly else calibration


def _largest_residual(calibration: Calibration, system: System) -> float:
    nothing = np.zeros((0, 1))
    return float(abs(_Equations(calibration, system, [])(nothing, nothing)).max())


def _improve(calibration: Calibration, system: System) -> tuple[Calibration, bool]:
    """`calibration` with helpers and better guesses, and whether those solve the equations."""
    closed = calibration.closed | _helpers(system, calibration, calibration.closed)
    guesses = calibration.guesses | _helpers(system, calibration, calibration.guesses)
    calibration = replace(calibration, closed=closed, guesses=guesses)
    names = [name for name in guesses if name not in closed]
    if not names or len(names) > _MOST_UNKNOWNS:
        return replace(calibration, continuum=bool(names)), False
    with np.errstate(all="ignore"):
        guesses = _feasible(calibration, system)
        start = np.array([guesses[name].number for name in names])
        x, solved, continuum = _newton(_Equations(calibration, system, names), start)
    if solved:
        for name, old, new in zip(names, start, x, strict=True):
            if abs(new - old) > 1e-9 * abs(old):  # a formula that is right is kept
                guesses[name] = constant(new if abs(new) > 1e-10 else 0.0)
    return replace(calibration, guesses=guesses, continuum=continuum), solved


def _helpers(system: System, calibration: Calibration, known: dict[str, Expr]) -> dict[str, Expr]:
    """The steady state of each helper variable that follows from the `known` ones."""
    given = {parameter(name): value for name, value in calibration.values.items()}
    given |= {variable(name): level for name, level in (known | calibration.means).items()}
    levels = {}
    for name, meaning in zip(system.helpers, at_rest([*system.helpers.values()]), strict=True):
        (level,) = substitute([meaning], given)
        if level.number is not None:
            levels[name] = given[variable(name)] = level
    return levels


def _numbers(calibration: Calibration) -> dict[Expr, float | None]:
    levels = calibration.guesses | calibration.means
    numbers = {parameter(name): x.number for name, x in calibration.values.items()}
    return numbers | {variable(name): x.number for name, x in levels.items()}


def _feasible(calibration: Calibration, system: System) -> dict[str, Expr]:
    """The guesses. A variable with no initval is at zero: move it if that gives NaN."""
    roots = at_rest(system.roots)
    nodes = walk(roots)
    guesses = dict(calibration.guesses)
    movable = [x for x, guess in guesses.items() if guess is ZERO and x not in calibration.closed]
    random = np.random.default_rng(0)
    sides = np.array([0.0, 1e-9, -1e-9])  # to find a power whose slope is infinite at zero
    for attempt in range(_ATTEMPTS if movable else 0):
        point = _numbers(replace(calibration, guesses=guesses))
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


class _Equations:
    """The steady-state equations in NumPy, as functions of the variables in `names`."""

    def __init__(self, calibration: Calibration, system: System, names: list[str]) -> None:
        self.roots = [
            x.residual if x.slack is None else node("min", x.slack, x.residual)
            for x in system.equations + system.pins
        ]
        self.numbers = _numbers(calibration)
        index = {name: i for i, name in enumerate(names)}
        self.unknowns = {}
        for at in leaves(self.roots, "variable", "steady"):
            name = at.value[0] if at.op == "variable" else at.value
            self.numbers[at] = self.numbers[variable(name)]
            if name in index:
                self.unknowns[at] = index[name], at is variable(name)

    def __call__(self, today: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The residuals (m, k) at k points (n, k), for today and for every other date."""
        given = {at: (today if now else other)[i] for at, (i, now) in self.unknowns.items()}
        values = compute(self.roots, self.numbers | given)
        return np.array([value + np.zeros(today.shape[1]) for value in values])

    def slopes(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian in units of `size`, and the size of each equation's terms."""
        steps, still = np.diag(1e-5 * size), np.zeros((len(x), 2 * len(x)))
        today, other = np.hstack([steps, -steps, still]), np.hstack([still, steps, -steps])
        a, b, c, d = np.split(self(x[:, None] + today, x[:, None] + other) / 2e-5, 4, axis=1)
        terms = (abs(a - b) + abs(c - d)).sum(axis=1)
        return a - b + c - d, np.where(terms > 1e-9, terms, 1.0)


def _newton(equations: _Equations, start: np.ndarray) -> tuple[np.ndarray, bool, bool]:
    """Damped steps of least length. Returns x, whether it is a root, and whether one of many."""
    x, lengths = start, 0.5 ** np.arange(25)
    for _ in range(60):
        size = np.maximum(abs(x), np.where(start == 0, 1.0, 1e-2 * abs(start)))
        jacobian, terms = equations.slopes(x, size)
        jacobian, value = jacobian / terms[:, None], equations(x[:, None], x[:, None])[:, 0] / terms
        if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
            break
        left, spectrum, right = np.linalg.svd(jacobian, full_matrices=False)
        regular = spectrum > 1e-9
        if abs(value).max() < 1e-13:
            return x, True, bool(spectrum[-1] < 1e-7)
        step = -size * (right[regular].T @ (left[:, regular].T @ value / spectrum[regular]))
        trials = x[:, None] + step[:, None] * lengths
        errors = np.linalg.norm(equations(trials, trials) / terms[:, None], axis=0)
        better = errors < (1 - lengths / 10) * np.linalg.norm(value)
        if not better.any():
            return x, bool(abs(value).max() < 1e-9), bool(spectrum[-1] < 1e-7)
        x = trials[:, np.argmax(better)]
    return start, False, True
