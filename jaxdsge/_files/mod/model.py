"""`read_mod`, and the model that it returns."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._compile.description import describe
from ..._declare.model import Model
from ..._declare.parameters import ClosedForm
from ..._declare.views import blame, check_names, parameter_view
from ..._errors import ModelError, as_floats, listing, unknown_name, warn
from .expressions import Expr, leaves, spelled_out
from .flat import FlatMod, FromFile, Measurement
from .guesses import prepare
from .parameters import ModParameters
from .planner import flatten_plan
from .reader import ModFile, read
from .state import Stage
from .tasks import LIKELIHOOD_BLOCKS, SOLVE, Task

if TYPE_CHECKING:
    from ..._analysis.estimation.priors import Prior

__all__ = ["read_mod"]

CORRELATED_ERRORS = "the correlation of measurement errors"


def read_mod(
    path: str | os.PathLike[str],
    *,
    defines: Mapping[str, object] | None = None,
    steady_state: ClosedForm = None,
) -> "DynareModel":
    """The model in a Dynare file, as it stands at the file's first solving command.

    Each `varexo` is a shock under its own name. Overriding a parameter updates those that the
    file derives from it. Whatever was skipped is reported in one `SolveWarning`. The
    model's `priors` are those of `estimated_params`.

    Args:
        path: the `.mod` file.
        defines: {macro variable: value}. These replace the file's own `@#define`.
        steady_state: as for `Model`. It takes the place of a `_steadystate.m` file.

    Raises:
        ModelError: with the file, line and column, for a fault in the file, or for anything that
            could change the answer and is not supported.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"`path` must be the name of a .mod file, not {type(path).__name__}.")
    model = _load(Path(path), check_names(defines, "`defines`"), steady_state, SOLVE)
    model.announce()
    return model


def read_for(
    task: Task, path: Path, defines: Mapping[str, object], given: Collection[str]
) -> "DynareModel":
    """The model for one of our commands, which then owes the user `announce`.

    Args:
        given: the parameters that the command line sets.
    """
    model = _load(path, defines, None, task)
    refuse_uncomputed(model.file, given)
    return model


def refuse_uncomputed(file: ModFile, given: Collection[str]) -> None:
    """Refuse to go without a parameter that only MATLAB could calibrate, unless it is `given`."""
    state = file.state
    used = {at.value for at in leaves(file.system.roots, "parameter")} if state.uncomputed else ()
    if lost := [x for x in dict.fromkeys(state.uncomputed) if x in used and x not in given]:
        raise ModelError(
            f"{Path(state.declared.file).stem}_steadystate.m sets {listing(lost)} in a way that "
            f"only MATLAB can follow. Give each its value, as in --set {lost[0]}=1.5."
        )


def _load(path: Path, defines: Mapping[str, object], own: ClosedForm, task: Task) -> "DynareModel":
    with np.errstate(all="ignore"):  # a NaN matters only where the model needs the value
        file = read(path.expanduser(), defines, own is not None, task)
        return DynareModel(file, file.stage, own)


class DynareModel(Model):
    """A `Model` that also knows what its file asks for.

    Attributes:
        command: the options of the first solving command.
        observed: the names in `varobs`.
        estimated: the rows of `estimated_params`, by the name of the parameter.
        noise: the calibrated standard errors of measurement, by variable.
        estimation: the options of the `estimation` command.
    """

    flat: FromFile
    _reads_python = False

    def __init__(self, file: ModFile, stage: Stage, own: ClosedForm = None) -> None:
        self.file, self.command, self.estimated = file, file.command, file.estimated
        self.observed = tuple(dict.fromkeys(file.state.declared.observed))
        self.estimation, self.own = file.estimation, own
        self.noise = {x: size.number for x, size in _errors(file).items() if size.number}
        calibration = prepare(file, stage, _supplied(file, stage, own))
        system, rest = file.system, (ModParameters(calibration, own), _measurement(file))
        self.flat = (
            flatten_plan(system, system.plan, *rest) if system.plan else FlatMod(system, *rest)
        )
        self.flat.titles = file.state.declared.titles
        if own is None:  # so that a later process finds its solve on disk
            text = spelled_out((system, calibration))
            self._declared = text, str(describe(text))

    @property
    def priors(self) -> dict[str, "Prior"]:
        """{name: prior}, with names such as "rho", "stderr_e", "corr_e_u" and "noise.y"."""
        from .priors import read_priors

        return read_priors(self.estimated)

    def announce(self) -> None:
        """Give the notes on what was skipped or assumed, as one warning."""
        state = self.file.state
        if state.notes:
            warn(f"{Path(state.declared.file).name}: {' '.join(state.notes)}")


def _errors(file: ModFile) -> dict[str, Expr]:
    kinds = file.state.declared.kinds
    return {x: size for x, size in file.state.shocks.stderr.items() if kinds[x] == "endogenous"}


def _measurement(file: ModFile) -> Measurement:
    errors = {name for name, size in _errors(file).items() if size.number != 0}
    errors |= {row.names[0] for row in file.estimated.values() if row.kind == "noise"}
    unfollowed = [
        f"`{x.word}`" for x in file.state.declared.statements if x.word in LIKELIHOOD_BLOCKS
    ]
    pairs = [pair for pair, x in file.state.shocks.covariance.items() if x.number != 0]
    if any(pair & errors for pair in pairs):
        unfollowed.append(CORRELATED_ERRORS)
    return Measurement(frozenset(errors), tuple(dict.fromkeys(unfollowed)))


def _supplied(file: ModFile, stage: Stage, own: ClosedForm) -> dict[str, float]:
    """What the user's own steady state returns under the file's calibration."""
    if own is None:
        return {}
    params = {name: x.number for name, x in stage.params.items() if x.number is not None}
    with blame("steady_state"):
        result = own(parameter_view(params)) if callable(own) else own
    declared = file.state.declared
    known = declared.named("endogenous") + declared.named("parameter")
    supplied = {}
    for name, value in check_names(result, "The result of `steady_state`").items():
        if name not in known:
            raise unknown_name(name, known, "name returned by `steady_state`:")
        if (number := as_floats(value, f"{name!r} from `steady_state`")).ndim:
            raise ModelError(f"`steady_state` must give {name!r} as one number.")
        supplied[name] = float(number)
    return supplied
