"""`jaxdsge solve` on a Dynare file: do what its first solving command asks."""

import argparse
from pathlib import Path

import numpy as np

from .._errors import ModelError
from .._files.mod.command import Command
from .._files.mod.model import DynareModel, read_for
from .._files.mod.tasks import SOLVE, note_omissions
from .._methods.perturbation.method import Perturbation
from .._methods.solve import solve
from .._pytree import narrow
from .._solution import tables
from .._solution.simulate import irf, simulate
from .._solution.solution import Solution
from .._solution.values import Values
from .._types import ByName
from . import load, output
from .report import Report

_COLUMNS_PER_TABLE = 8
_MOST_SERIES = 16  # that are printed period by period


def report(args: argparse.Namespace, params: ByName) -> "StochasticReport | PathReport":
    """Solve the file. An option on the command line wins over the file's."""
    model = read_for(SOLVE, Path(args.model), load.read_defines(args.define), params)
    name, command = Path(args.model).stem, model.command
    is_path = command.name == "perfect_foresight" and args.method is None and args.order is None
    run = command.statement if is_path or command.name == "stoch_simul" else None
    follows = {"periods": is_path or args.sample is not None, "replic": command.order == 1}
    note_omissions(model.file.state, SOLVE, run, [name for name in follows if follows[name]])
    model.announce()
    if is_path:
        from .._files.mod.foresight import perfect_foresight

        path = perfect_foresight(model, params)._described(model.flat.titles)
        return PathReport(name, path, model._resolve(params))
    if command.order > 3 and args.method is None and args.order is None:
        raise ModelError(f"The file asks for order {command.order}. Choose 1, 2 or 3 with --order.")
    log = model.flat.endogenous.select(model.flat.shown.names).names if command.loglinear else ()
    asked = load.Loaded(name, model, Perturbation(order=min(command.order, 3), log=log))
    solution = solve(model, load.choose_method(asked, args.method, args.order), params)
    hp = command.hp_filter or 0.0 if args.hp is None else args.hp
    return StochasticReport(name, solution, hp, args.sample)


class StochasticReport(Report):
    """The command's variables alone, with their responses; in logs only under `loglinear`."""

    def __init__(self, name: str, solution: Solution, hp: float, sample: int | None) -> None:
        self.command = command = narrow(DynareModel, solution.problem).command
        super().__init__(name, solution, hp, sample, command.variables, command.loglinear)
        shocks = moving_shocks(solution)
        wanted = [shock for shock in command.shocks if shock in shocks and command.irf]
        self._responses = {shock: response_to(solution, shock, command) for shock in wanted}

    def responses(self) -> dict[str, Values]:
        return self._responses

    def data(self) -> dict[str, object]:
        order = getattr(self.solution.method, "order", None)
        return super().data() | {"order": order, "irf": self._responses}

    def text(self) -> str:
        units = "log deviations" if self.command.loglinear else "deviations"
        parts = [super().text()]
        responses = self._responses
        if responses and len(self.names) > _MOST_SERIES:
            rows = [
                [name, *(x[name][np.abs(x[name]).argmax()] for x in responses.values())]
                for name in self.names
            ]
            title = f"Responses at their peak, {units} (--json and --out have every period)"
            parts.append(tables.table(["name", *responses], rows, title))
        else:
            for shock, response in responses.items():
                parts += _over_time(response, f"Response to {shock}, {units}")
        return "\n\n".join(parts)


def moving_shocks(solution: Solution) -> list[str]:
    """Those that have a variance."""
    moving = np.asarray(solution.setting.shocks.loading).any(axis=0)
    return np.compress(moving, solution.signature.exogenous.layout.names).tolist()


def response_to(solution: Solution, shock: str, command: Command, size: float = 1.0) -> Values:
    """Deviations from the path without the shock: of logs under `loglinear`."""
    levels = irf(solution, shock, command.irf, size)
    response = {name: np.asarray(x) for name, x in levels._rounded().items()}
    if command.loglinear:
        base = simulate(solution, periods=command.irf, shocks={shock: np.zeros(command.irf)})
        response = {x: np.log1p(response[x] / np.ravel(base[x])) for x in command.variables}
    chosen = Values({name: response[name] for name in command.variables}, axes=("period",))
    return chosen._described(levels._titles, levels._response_to, command.loglinear)


class PathReport:
    """A perfect-foresight path, as text, data or files."""

    def __init__(self, name: str, path: Values, params: ByName) -> None:
        self.name, self.path, self.params = name, path, params

    def data(self) -> dict[str, object]:
        return {
            "model": self.name,
            "method": "PerfectForesight",
            "params": self.params,
            "path": self.path,
        }

    def text(self) -> str:
        heading = f"{self.name}, solved under perfect foresight"
        return "\n\n".join([heading, *_over_time(self.path, "Path")])

    def files(self) -> dict[str, bytes]:
        return {
            "solution.json": output.to_json(self.data()).encode(),
            "path.csv": output.to_csv(self.path.to_frame()),
            "path.png": output.to_png(self.path.plot()),
        }


def _over_time(series: Values, title: str) -> list[str]:
    """Tables with a row for each period, and a column for each of the first variables."""
    names = list(series)[:_MOST_SERIES]
    if more := len(series) - len(names):
        title += f" (--json and --out have {more} more variables)"
    columns = tables.without_rounding(np.array([series[x] for x in names]))
    series = Values(zip(names, columns, strict=True))
    groups = [names[i : i + _COLUMNS_PER_TABLE] for i in range(0, len(names), _COLUMNS_PER_TABLE)]
    return [
        tables.table(
            ["period", *group],
            [(t, *row) for t, row in enumerate(zip(*(series[x] for x in group), strict=True))],
            title,
        )
        for group in groups
    ]
