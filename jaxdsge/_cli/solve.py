"""`jaxdsge solve`."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._analysis.moments import NonpositiveLogError, moments
from .._methods.perturbation import SMALLEST_LOGGED
from .._methods.solve import solve
from .._solution import tables
from .._solution.simulate import irf
from .._solution.solution import Solution
from . import load, output

HELP = "solve a model, and print its steady state, decision rule and moments"
_SAMPLES, _BURN_IN, _MOST_COLUMNS = 500, 100, 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    load.add_model_arguments(parser)
    parser.add_argument("--method", metavar="NAME", help="such as perturbation or value-iteration")
    parser.add_argument("--order", type=int, metavar="N", help="the order of a perturbation")
    parser.add_argument(
        "--hp", type=float, metavar="N", help="the filter's smoothing: 1600 by default, 0 for none"
    )
    parser.add_argument(
        "--sample",
        type=int,
        metavar="PERIODS",
        help=f"average the moments over {_SAMPLES} samples of this length, after {_BURN_IN} periods",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write CSV files and plots")


def run(args: argparse.Namespace) -> int:
    output.check_folder(args.out)
    params, loaded = load.read_settings(args.set), load.load_model(args.model)
    solution = solve(loaded.model, load.choose_method(loaded, args.method, args.order), params)
    report = Report(loaded.name, solution, 1600.0 if args.hp is None else args.hp, args.sample)
    if args.out is not None:
        output.write_files(args.out, report.files())
    print(output.to_json(report.data()) if args.json else report.text())
    return 0


class Report:
    """A solution's steady state, rule and moments, as text, data or files."""

    def __init__(self, name: str, solution: Solution, hp: float, sample: int | None) -> None:
        self.name, self.solution, self.hp, self.sample = name, solution, hp or None, sample
        self.flat, self.steady = solution.signature, solution.steady_state
        self.columns, self.rows = solution._summary()
        exogenous = self.flat.exogenous.layout
        # Logs make sense for what stays positive; a value or a multiplier need not.
        duals = {
            "value",
            *getattr(getattr(solution.problem.flat, "constraints", None), "names", ()),
        }
        self.logged = [
            name
            for name, value in self.steady.items()
            if np.all(np.asarray(value) > SMALLEST_LOGGED) and name not in duals
        ]
        self.moments = None
        if exogenous.size and solution.rule.dynamic:
            sampling: dict[str, Any] = {}
            if sample is not None:
                sampling = {"periods": sample, "paths": _SAMPLES, "burn_in": _BURN_IN}
                sampling["key"] = jax.random.key(0)
            self.moments = self._moments(sampling)

    def _moments(self, sampling: dict[str, Any]) -> Any:
        """In logs, or in levels if a simulated value is not positive."""
        try:
            return moments(self.solution, self.hp, self.logged, **sampling)
        except NonpositiveLogError as error:
            self.logged = [name for name in self.logged if name not in error.names]
            return moments(self.solution, self.hp, self.logged, **sampling)

    def data(self) -> dict[str, Any]:
        """What `--json` prints."""
        data = {
            "model": self.name,
            "method": type(self.solution.method).__name__,
            "params": self.solution.params,
            "steady_state": self.steady,
            "rule": {
                row[0]: dict(zip(self.columns[2:], row[2:], strict=True)) for row in self.rows
            },
            "stats": self.solution.stats,
            "moments": None,
        }
        if self.moments is not None:
            found = {key: getattr(self.moments, key) for key in ("mean", "std", "autocorr", "corr")}
            data["moments"] = {"hp": self.hp, "log": self.logged, "sample": self.sample, **found}
        return data

    def text(self) -> str:
        """What the command prints."""
        parts = [
            f"{self.name}, solved by {type(self.solution.method).__name__}",
            tables.table(["name", "value"], [row[:2] for row in self.rows], "Steady state"),
        ]
        if self.columns[2:]:
            title = "Decision rule: slopes at the steady state"
            if len(self.columns) > _MOST_COLUMNS + 2:
                title += f" (the first {_MOST_COLUMNS} states; --json and --out give all)"
            rows = [[row[0], *row[2 : _MOST_COLUMNS + 2]] for row in self.rows]
            parts.append(tables.table(["name", *self.columns[2 : _MOST_COLUMNS + 2]], rows, title))
        if self.moments is not None:
            parts.append(self._moments_table(self.moments))
        return "\n\n".join(parts)

    def _moments_table(self, found: Any) -> str:
        shown = self.flat.shown
        against = next((name for name in ("y", "Y", "output") if name in shown), shown.names[0])
        first = shown.slices[against].start
        std, autocorr = found.std._columns(), found.autocorr._columns()
        logged = np.isin(np.arange(shown.size), shown.indices(self.logged))
        rows = [
            [
                label,
                f"{100 * std[label]:.3f}%" if in_logs else f"{std[label]:.4g}",
                f"{corr:.3f}",
                f"{autocorr[label]:.3f}",
            ]
            for label, in_logs, corr in zip(
                shown.labels, logged, np.asarray(found.corr.matrix)[first], strict=True
            )
        ]
        source = (
            f"Means over samples of {self.sample} periods" if self.sample else "Population moments"
        )
        filtered = f"HP-filtered ({self.hp:g})" if self.hp else "unfiltered"
        header = ["name", "std", f"corr with {shown.labels[first]}", "autocorr"]
        return tables.table(header, rows, f"{source}, {filtered}; % marks logs")

    def files(self) -> dict[str, bytes]:
        """What `--out` writes."""
        files = {
            "solution.json": output.to_json(self.data()).encode(),
            "steady_state.csv": output.to_csv(self.steady.to_frame()),
            "rule.csv": output.to_csv(self.solution.to_frame()),
            "rule.png": output.to_png(self.solution.plot()),
        }
        if self.moments is not None:
            files["moments.csv"] = output.to_csv(self.moments.to_frame())
            files["correlations.csv"] = output.to_csv(self.moments.corr.to_frame())
            exogenous = self.flat.exogenous
            shocks = [name for name in exogenous.layout.names if name not in exogenous.chain_names]
            for shock, name in zip(shocks, output.file_names(shocks), strict=True):
                response = irf(self.solution, shock)
                files[f"irf_{name}.csv"] = output.to_csv(response.to_frame())
                files[f"irf_{name}.png"] = output.to_png(response.plot())
        return files
