"""What a Dynare file's `estimated_params` and `estimation` ask of `estimate`."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..._analysis.data.series import Data
from ..._analysis.estimation.fit import Fit
from ..._analysis.estimation.likelihood import log_likelihood
from ..._analysis.estimation.unknowns import NOISE
from ..._errors import ModelError, Status
from ..._methods.base import Method
from ..._methods.solve import solve
from ..._solution.values import Values
from ..matfile import read_mat
from .estimation import Estimated
from .model import DynareModel
from .observed import refuse_what_differs
from .priors import read_bounds
from .tasks import ESTIMATE, note_omissions

_STORED_ORDER = ("stderr", "noise", "corr", "noise_corr", "parameter")  # in a mode file


def check_plan(model: DynareModel, done: Collection[str]) -> None:
    """Refuse what would change the estimates, and warn of all else that is left out."""
    state, options = model.file.state, model.estimation
    run = next(iter(state.declared.saying("estimation")), None)
    note_omissions(state, ESTIMATE, run, done)
    refuse_what_differs(model)
    if run and "mh_replic" not in options and any(row.prior for row in model.estimated.values()):
        state.note("The draws that mh_replic asks for by default are not made.")
    model.announce()


def searches(model: DynareModel) -> bool:
    """False under mode_compute=0. A mode in `mode_file` is not read, so it is found anew."""
    return model.estimation.words("mode_compute") != ["0"] or "mode_file" in model.estimation


def free_parameters(model: DynareModel) -> dict[str, dict[str, Any]]:
    """The `free`, `priors`, `params` and `noise` of `estimate`."""
    tail = model.estimation.number("prior_trunc", 0)
    plan: dict[str, dict] = {"free": read_bounds(model.estimated, tail), "priors": model.priors}
    plan |= {"params": {}, "noise": dict(model.noise)}
    for name, row in model.estimated.items():
        place, key = ("noise", row.names[0]) if row.kind == "noise" else ("params", name)
        if row.start is not None:
            plan[place][key] = row.start
    return plan


def read_mode(path: Path, rows: dict[str, Estimated]) -> tuple[dict[str, float], np.ndarray | None]:
    """The values that a `mode_file` has for `rows`, and if it has all, any Hessian."""
    stored = read_mat(path)
    mode, hessian, labels = (stored.get(x) for x in ("xparam1", "hh", "parameter_names"))
    if not isinstance(mode, np.ndarray) or not np.isfinite(mode).all():
        raise ModelError(f"{path} is not a mode file: it needs the numbers `xparam1`.")
    names = sorted(rows, key=lambda name: _STORED_ORDER.index(rows[name].kind))
    if isinstance(labels, tuple | str):
        known = {"corr " * (len(x.names) > 1) + ", ".join(x.names): n for n, x in rows.items()}
        names = [known.get(str(x), "") for x in ((labels,) if isinstance(labels, str) else labels)]
    if len(names) != mode.size or not any(names):
        raise ModelError(
            f"The {mode.size} values in {path} do not fit the {len(rows)} rows of estimated_params."
        )
    values = {name: float(x) for name, x in zip(names, mode.flat, strict=True) if name}
    if len(values) < len(rows) or np.shape(hessian) != (mode.size, mode.size):  # type: ignore[arg-type]
        return values, None
    order = [names.index(name) for name in rows]
    return values, np.asarray(hessian)[np.ix_(order, order)]


def fit_at_the_start(
    model: DynareModel,
    data: Data,
    method: Method,
    options: dict[str, Any],
    hessian: np.ndarray | None = None,
) -> Fit:
    """The likelihood and the posterior at the starting values, and what a `hessian` adds."""
    solution, noise = solve(model, method, options["params"]), options["noise"]
    values = {NOISE + name: size for name, size in noise.items()}
    values = {
        x: np.asarray(values[x] if x in values else solution.params[x]) for x in options["free"]
    }
    filtering: dict[str, Any] = {name: options.get(name) for name in ("log", "presample", "filter")}
    likelihood = float(log_likelihood(solution, data, noise, **filtering))
    priors = [float(prior(values[name])) for name, prior in options["priors"].items()]
    posterior, marginal = likelihood + sum(priors) if priors else None, None
    covariance = np.full((len(values), len(values)), np.nan)
    if hessian is not None and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0:
        covariance = np.linalg.inv(hessian)
        marginal = posterior and posterior + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return Fit(
        params=solution.params,
        estimates=Values(values),
        std_errors=Values(zip(values, np.sqrt(np.diag(covariance)), strict=True)),
        covariance=covariance,
        noise=Values(noise),
        solution=solution,
        status=np.int32(Status.OK),
        stats={"iterations": 0, "evaluations": 1},
        log_likelihood=likelihood,
        log_posterior=posterior,
        log_marginal=marginal,
    )
