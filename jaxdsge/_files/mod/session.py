"""A file whose commands are carried out in turn, each on the model as it then stands."""

from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import numpy as np

from ..._errors import ModelError
from ..._methods.base import Method
from ..._methods.calibrate import steady_state
from ..._methods.solve import solve
from ..._solution.solution import Solution
from ..._solution.values import Values
from . import script, steady_file
from .calibration import Calibration
from .command import read_command
from .declarations import declare
from .equations import build_system
from .estimation import Estimated, read_estimated, shock_name
from .expressions import ZERO, Expr, apply, constant
from .guesses import residuals_at
from .macros import expand
from .model import DynareModel, refuse_uncomputed
from .options import Options
from .reader import ModFile
from .scanner import Statement
from .shocks import correlations, covariances
from .state import State


class Session:
    """Dynare's state, and the models that serve its commands.

    As in Dynare, a parameter is a number: it does not follow those that it was computed from. So
    models that differ only in numbers are one model, which is compiled once.
    """

    def __init__(self, path: Path, defines: Mapping[str, object], given: Mapping[str, float]):
        """The `given` parameters keep those values, whatever the file assigns."""
        self.path = path.expanduser()
        declared = declare(expand(self.path, defines), str(self.path))
        self.system = build_system(declared)
        self.state = State(declared, steady_levels=self._steady_levels)
        for name, value in given.items():
            if declared.kinds.get(name) != "parameter" or np.ndim(value):
                raise ModelError(f"{path} has no parameter {name!r} that takes this value.")
            self.state.fixed[name] = constant(value)
            self.state.params[name] = _number(name, value)
        self._flats: dict[Hashable, DynareModel] = {}

    def run(self, perform: Callable[[Statement], None]) -> None:
        """Go through the file, and `perform` each computing command when it is reached."""
        with np.errstate(all="ignore"):
            script.run_all(self.state, perform)

    def _file(self, options: Options | None) -> ModFile:
        """The file as it stands. The `options` are those of a command that takes data."""
        state = self.state
        for name, value in state.params.items():
            if value.number is not None:
                state.params[name] = _number(name, value.number)
        try:
            estimated = self.estimated()
        except ModelError:
            if options is not None:
                raise
            estimated = {}
        steady_file.follow(state, self.path, False)
        stage, command = state.run_closed_form(), read_command(state, None)
        rest = options or Options(), None, tuple(state.passed), self._sizes() | estimated
        file = ModFile(state, stage, self.system, command, estimated, *rest)
        refuse_uncomputed(file, state.fixed)
        return file

    def estimated(self) -> dict[str, Estimated]:
        """The rows of `estimated_params` so far."""
        return read_estimated(self.state, True, self.state.passed)

    def _sizes(self) -> dict[str, Estimated]:
        """Rows that make parameters of every shock's standard error, and of any correlations."""
        state, shocks = self.state, self.state.declared.named("exogenous")
        pairs = [x for x, size in state.shocks.covariance.items() if size is not ZERO]
        rows = [Estimated("stderr", (name,)) for name in shocks]
        rows += [Estimated("corr", tuple(sorted(x))) for x in pairs if x <= {*shocks}]
        return {shock_name(state.declared, row.kind, row.names): row for row in rows}

    def model(self, options: Options | None = None) -> "CurrentModel":
        """The model as it stands."""
        file = self._file(options)
        now = DynareModel(file, file.stage)
        return CurrentModel(self._flats.setdefault(_form(now.flat.calibration), now), now)

    def residuals(self) -> dict[str, float]:
        """Each equation's residual in the static model, at the variables' present levels."""
        return residuals_at(self._file(None))

    def _steady_levels(self) -> dict[str, Expr]:
        steady = self.model().steady_state()
        return {name: constant(float(steady[name])) for name in self.variables}

    @property
    def variables(self) -> list[str]:
        return self.state.declared.named("endogenous")

    def set_parameters(self, values: Mapping[str, float]) -> None:
        self.state.params |= {name: _number(name, x) for name, x in values.items()}

    def assign(self, rows: Mapping[str, Estimated], values: Mapping[str, float]) -> None:
        """Set the parameters, standard errors and correlations that `rows` describe."""
        state, shocks = self.state, self.state.shocks
        correlation = correlations(shocks.stderr, shocks.covariance)
        for name, value in values.items():
            row = rows[name]
            if row.kind == "parameter":
                state.params[name] = _number(name, value)
            elif row.kind == "corr":
                correlation[frozenset(row.names)] = constant(value)
            else:
                shocks.set_stderr(row.names[0], constant(value))
        shocks.covariance |= covariances(shocks.stderr, correlation)


class CurrentModel:
    """A model at one command: `compiled` has the code, and `now` the numbers and the options."""

    def __init__(self, compiled: DynareModel, now: DynareModel) -> None:
        self.compiled, self.now = compiled, now
        calibration = now.flat.calibration
        self.params = dict(calibration.free)
        guesses, closed = calibration.guesses, calibration.closed
        self.guess = {name: x.number or 0.0 for name, x in guesses.items() if name not in closed}

    def steady_state(self) -> Values:
        return steady_state(self.compiled, self.params, guess=self.guess)

    def solve(self, method: Method, throw: bool = True) -> Solution:
        return solve(self.compiled, method, self.params, guess=self.guess, throw=throw)

    def own_params(self) -> dict[str, float | None]:
        """The parameters that the file declares or estimates, in its order."""
        values = self.now.flat.calibration.values
        names = [*self.now.file.state.declared.named("parameter"), *self.now.estimated]
        return {name: values[name].number for name in names if name in values}


def _number(name: str, value: float) -> Expr:
    return apply("assigned", constant(value), value=name)


def _form(calibration: Calibration) -> Hashable:
    """All that a compiled model takes from its calibration, but for parameters and guesses."""
    tables = calibration.closed, calibration.means, calibration.stderr, calibration.covariance
    roots = [x for table in tables for x in table.values()]
    roots += [calibration.values[name] for name in calibration.derived]
    names = *((*table,) for table in tables), (*calibration.free,), calibration.derived
    formulas = tuple(calibration.express(roots, calibration.free))
    return names, formulas, calibration.continuum, calibration.tolerance
