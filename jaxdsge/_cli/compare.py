"""`jaxdsge compare`."""

import argparse
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._analysis.euler_errors import euler_errors
from .._analysis.moments import moments
from .._declare.bellman import Bellman
from .._declare.model import Model
from .._declare.signature import Problem
from .._errors import ModelError, SolveError, SolveWarning
from .._methods.base import Method
from .._methods.perturbation.method import Perturbation
from .._methods.solve import solve
from .._options import SMALLEST_LOGGED
from .._progress import note_progress
from .._solution import tables
from .._solution.simulate import simulate
from .._solution.solution import Solution
from .._types import ByName
from . import load, output
from .timing import measure

HELP = "solve a model by every method that applies, and compare times, errors and moments"

_PATHS, _PERIODS, _BURN_IN, _POINTS = 10, 300, 100, 200


@dataclasses.dataclass
class Trial:
    """What one method gave. `failure` says why there is no solution, and `notes` what else."""

    name: str
    failure: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    solution: Any = None
    seconds: float = math.nan
    compile_seconds: float = math.nan
    sample: Any = None
    errors: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    mean: dict[str, float] = dataclasses.field(default_factory=dict)
    std: dict[str, float] = dataclasses.field(default_factory=dict)

    def error(self, kind: str) -> float:
        """The "mean" or "max" absolute residual of the worst equation."""
        return float(np.max([sizes[kind] for sizes in self.errors.values()] or math.nan))

    @contextlib.contextmanager
    def attempt(self, task: str) -> Iterator[None]:
        """Keep the warnings and the failure of `task` as notes, so that other methods go on."""
        note_progress(f"{self.name}, {task}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            try:
                yield
            except Exception as error:
                expected = isinstance(error, ModelError | SolveError)
                reason = str(error) if expected else output.first_line(error)
                if self.solution is None:
                    self.failure = reason
                else:
                    self.notes.append(f"No {task}: {reason}")
        doubts = [str(w.message) for w in caught if issubclass(w.category, SolveWarning)]
        self.notes = list(dict.fromkeys(self.notes + doubts))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    load.add_model_arguments(parser)
    parser.add_argument(
        "--methods",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="only these, as in pea,projection; perturbation2 and perturbation3 give those orders",
    )
    parser.add_argument(
        "--hp",
        type=float,
        default=1600.0,
        metavar="N",
        help="the filter's smoothing: 1600 by default, 0 for none",
    )
    output.add_arguments(parser, "also write CSV files and a plot")


def run(args: argparse.Namespace) -> int:
    output.check_folder(args.out)
    if not 0 <= args.hp < math.inf:
        raise ModelError(f"--hp takes a positive number, or 0 for no filter, not {args.hp}.")
    params, loaded = load.read_settings(args.set), load.load_model(args.model)
    loaded.model._resolve(params)  # a bad parameter is the caller's fault, not a method's
    methods = _methods(loaded, args.methods)
    trials = [_try(name, loaded.model, method, params) for name, method in methods.items()]
    report = Comparison(loaded.name, trials, args.hp or None)
    if args.out is not None:
        output.write_files(args.out, report.files())
    print(output.to_json(report.data()) if args.json else report.text())
    if not report.solved:
        raise SolveError(f"No method solved {loaded.name}.")
    return 0


def _methods(loaded: load.Loaded, asked: list[str] | None) -> dict[str, Method]:
    """By label. The model file's own method stands in for the default of its kind."""
    from .._methods.catalogue import applicable_methods  # which every command would wait for

    if asked is None:
        names = [type(method).__name__ for method in applicable_methods(loaded.model)]
    else:
        names = [name for words in asked for name in words.replace(",", " ").split()]
    if not names:
        raise ModelError("--methods names no method." if asked else "No method applies.")
    methods = {}
    for name in names:
        order = int(name[-1]) if name[-1] in "0123456789" else None
        method = load.choose_method(loaded, name if order is None else name[:-1], order)
        higher = isinstance(method, Perturbation) and method.order > 1
        methods[type(method).__name__ + str(getattr(method, "order", "")) * higher] = method
    return methods


def _try(name: str, model: Problem, method: Method, params: ByName) -> Trial:
    """Solve twice, to tell compiling from solving. Then simulate, and measure the errors."""
    trial = Trial(name)
    with trial.attempt("solution"):
        timing = measure(lambda: solve(model, method, params), seconds=0, least=1)
        trial.solution, trial.seconds = timing.result, timing.warm
        trial.compile_seconds = timing.compiling
    if (solution := trial.solution) is None:
        return trial
    random = solution.signature.exogenous.layout.size > 0
    if random and solution.rule.dynamic:
        with trial.attempt("simulation"):
            trial.sample = simulate(solution, jax.random.key(0), _PERIODS, _PATHS, _BURN_IN)
    if isinstance(model, Model | Bellman) and (trial.sample is not None or not random):
        with trial.attempt("Euler errors"):
            lag, now = _visited(trial) if random else (_near_rest(solution), {})
            for equation, residuals in euler_errors(solution, lag=lag, now=now).items():
                size = np.abs(residuals)
                trial.errors[equation] = {"mean": size.mean(), "max": size.max()}
    return trial


def _visited(trial: Trial) -> tuple[dict, dict]:
    """`lag` and `now` at evenly spaced periods of the simulation."""
    flat = trial.solution.signature
    periods = np.linspace(1, _PERIODS - 1, _POINTS // _PATHS).astype(int)
    return (
        {name: np.asarray(trial.sample[name])[:, periods - 1] for name in flat.lags.names},
        {name: np.asarray(trial.sample[name])[:, periods] for name in flat.exogenous.layout.names},
    )


def _near_rest(solution: Solution) -> dict[str, np.ndarray]:
    """`lag` within a tenth of the steady state."""
    generator, lag = np.random.default_rng(0), {}
    for name in solution.signature.lags.names:
        rest = np.asarray(solution.steady_state[name])
        reach = 0.1 * np.where(np.abs(rest) > SMALLEST_LOGGED, np.abs(rest), 1.0)
        lag[name] = rest + reach * generator.uniform(-1, 1, (_POINTS, *rest.shape))
    return lag


class Comparison:
    """The trials side by side, as text, data or files."""

    def __init__(self, name: str, trials: list[Trial], hp: float | None) -> None:
        self.name, self.trials, self.hp = name, trials, hp
        self.solved = [trial for trial in trials if trial.solution is not None]
        self.simulated = [trial for trial in trials if trial.sample is not None]
        names = dict.fromkeys(name for trial in self.simulated for name in trial.sample)
        self.logged = [
            name
            for name in names
            if all(np.min(t.sample.get(name, 1.0)) > SMALLEST_LOGGED for t in self.simulated)
        ]
        for trial in self.solved:
            trial.mean = _by_label(trial.solution, trial.solution.steady_state)
        for trial in self.simulated:
            means = {name: np.mean(np.asarray(x), axis=(0, 1)) for name, x in trial.sample.items()}
            trial.mean = _by_label(trial.solution, means)
            with trial.attempt("moments"):
                found = moments(trial.sample, hp, [n for n in self.logged if n in trial.sample])
                trial.std = _by_label(trial.solution, found.std)

    def data(self) -> dict[str, Any]:
        """What `--json` prints."""
        methods = {
            trial.name: {
                "ok": trial.failure is None,
                "failure": trial.failure,
                "notes": trial.notes,
                "seconds": trial.seconds,
                "compile_seconds": trial.compile_seconds,
                "mean_error": trial.error("mean"),
                "max_error": trial.error("max"),
                "euler_errors": trial.errors,
                "mean": trial.mean,
                "std": trial.std,
            }
            for trial in self.trials
        }
        sample = {"paths": _PATHS, "periods": _PERIODS, "hp": self.hp, "log": self.logged}
        return {"model": self.name, "sample": sample, "methods": methods}

    def text(self) -> str:
        """What the command prints."""

        def cell(value: float, form: str) -> str:
            return "-" if math.isnan(value) else format(value, form)

        rows = [
            [trial.name, "failed" if trial.failure else cell(trial.seconds, ".3g")]
            + [cell(trial.compile_seconds, ".1f")]
            + [cell(trial.error(kind), ".1e") for kind in ("mean", "max")]
            for trial in self.trials
        ]
        header = ["method", "solve (s)", "compile (s)", "mean error", "max error"]
        where = "on simulated states" if self.simulated else "within 10% of the steady state"
        title = f"{self.name}: time, and the worst equation's Euler errors {where}"
        measured = any(trial.errors for trial in self.trials)
        parts = [tables.table(header, rows, title if measured else f"{self.name}: time")]
        if self.solved:
            title = f"Means over the same {_PATHS} samples of {_PERIODS} periods"
            if len(self.simulated) < len(self.solved):
                title = f"{title}, or else steady states" if self.simulated else "Steady states"
            parts.append(self._side_by_side(self.solved, "mean", title))
        if self.simulated:
            filtered = f"HP-filtered ({self.hp:g})" if self.hp else "unfiltered"
            title = f"Standard deviations, {filtered}; % marks logs"
            parts.append(self._side_by_side(self.simulated, "std", title))
        notes = [f"{t.name} failed: {t.failure}" for t in self.trials if t.failure]
        notes += [f"{trial.name}: {note}" for trial in self.trials for note in trial.notes]
        return "\n\n".join(parts + ["\n".join(notes)] * bool(notes))

    def _side_by_side(self, trials: list[Trial], field: str, title: str) -> str:
        def cell(value: float | None, label: str) -> str:
            if value is not None and field == "std" and label.partition("[")[0] in self.logged:
                return f"{100 * value:.4f}%"
            return "-" if value is None else f"{value:.6g}"

        columns = [getattr(trial, field) for trial in trials]
        labels = dict.fromkeys(label for column in columns for label in column)
        rows = [
            [label, *(cell(column.get(label), label) for column in columns)] for label in labels
        ]
        return tables.table(["name", *(trial.name for trial in trials)], rows, title)

    def files(self) -> dict[str, bytes]:
        """What `--out` writes."""
        import pandas

        from .compare_plot import figure_of

        files = {}
        if self.solved:  # first, since drawing may add notes
            files["comparison.png"] = output.to_png(figure_of(self.solved))
        data = self.data()
        summary = pandas.DataFrame(data["methods"]).T.rename_axis("method")
        columns = ["seconds", "compile_seconds", "mean_error", "max_error", "failure"]
        files["comparison.json"] = output.to_json(data).encode()
        files["comparison.csv"] = output.to_csv(summary[columns])
        for field in ("mean", "std"):
            frame = pandas.DataFrame({trial.name: getattr(trial, field) for trial in self.solved})
            files[f"{field}.csv"] = output.to_csv(frame.rename_axis("name"))
        return files


def _by_label(solution: Solution, values: Mapping[str, ArrayLike]) -> dict[str, float]:
    """One number for each entry of each variable, such as "k[0]"."""
    shown = solution.signature.shown
    entries = np.concatenate([np.ravel(values[name]) for name in shown.names])
    return dict(zip(shown.labels, entries.tolist(), strict=True))
