"""What `jaxdsge solve` prints and writes."""

from collections.abc import Collection, Mapping
from functools import partial

import jax
import numpy as np

from .._analysis.moment_results import Moments
from .._analysis.moments import NonpositiveLogError, moments
from .._methods.perturbation.method import Perturbation
from .._options import SMALLEST_LOGGED
from .._pytree import narrow
from .._solution import tables
from .._solution.linear_rule import LinearRule
from .._solution.simulate import irf
from .._solution.solution import Solution, fitting_columns
from .._solution.values import Values
from . import output

_SAMPLES, _BURN_IN = 500, 100


def risk_correction(solution: Solution, labels: Collection[str]) -> dict[str, float]:
    """What risk adds to the rule at the steady state."""
    rule, steady = solution.policy()._columns(), solution.steady_state._columns()
    return {label: float(rule[label] - steady[label]) for label in labels}


_MOST_LOG_STD = 0.5  # beyond it zero is within two deviations, as for a growth rate


class Report:
    """A solution's steady state, rule and moments, as text, data or files."""

    def __init__(
        self,
        name: str,
        solution: Solution,
        hp: float,
        sample: int | None,
        names: Collection[str] | None = None,
        logs: bool = True,
    ) -> None:
        """`names` limits the rule and the moments to some scalar variables."""
        self.name, self.solution, self.hp, self.sample = name, solution, hp or None, sample
        self.flat, self.steady = solution.signature, solution.steady_state
        self.columns, self.rows = solution._summary()
        self.levels = {row[0]: row[1] for row in self.rows}
        self.names = list(self.flat.shown.labels if names is None else names)
        self.rows = [row for row in self.rows if row[0] in self.names]
        exogenous = self.flat.exogenous.layout
        # Logs make sense for what stays positive; a value or a multiplier need not.
        duals = {
            "value",
            *getattr(getattr(solution.problem.flat, "constraints", None), "names", ()),
        }
        self.logged = [
            name
            for name, value in self.steady.items()
            if logs and np.all(np.asarray(value) > SMALLEST_LOGGED) and name not in duals
        ]
        self.moments = None
        if exogenous.size and solution.rule.dynamic:
            self.moments = self._moments()
        self.risk: dict[str, float] = {}
        if isinstance(solution.method, Perturbation) and solution.method.order > 1:
            self.risk = risk_correction(
                solution, [row[0] for row in self.rows] if names is None else names
            )

    def _moments(self) -> Moments:
        """In logs, or in levels for a variable that does not stay positive."""
        compute = partial(moments, self.solution, self.hp)
        if self.sample is not None:
            key = jax.random.key(0)
            compute = partial(
                compute, key=key, periods=self.sample, paths=_SAMPLES, burn_in=_BURN_IN
            )
        try:
            found = compute(self.logged)
            linear = self.sample is None and isinstance(self.solution.rule, LinearRule)
            levels = [n for n in self.logged if linear and np.any(found.std[n] > _MOST_LOG_STD)]
            if not levels:
                return found
        except NonpositiveLogError as error:
            levels = list(error.names)
        self.logged = [name for name in self.logged if name not in levels]
        return compute(self.logged)

    def data(self) -> dict[str, object]:
        """What `--json` prints."""
        data: dict[str, object] = {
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
            found = {key: self._chosen(values) for key, values in found.items()}
            data["moments"] = {"hp": self.hp, "log": self.logged, "sample": self.sample, **found}
        return data | ({"risk_correction": self.risk} if self.risk else {})

    def _chosen(self, values: object) -> object:
        if not isinstance(values, Mapping) or self.names == self.flat.shown.labels:
            return values
        return {name: self._chosen(values[name]) for name in self.names}

    def responses(self) -> dict[str, Values]:
        """The impulse responses that `--out` writes, by shock."""
        exogenous = self.flat.exogenous
        shocks = [name for name in exogenous.layout.names if name not in exogenous.chain_names]
        return {shock: irf(self.solution, shock) for shock in shocks}

    def text(self) -> str:
        """What the command prints."""
        parts = [
            f"{self.name}, solved by {self.solution.method._label}",
            tables.table(["name", "value"], tables.rounded(self.levels).items(), "Steady state"),
        ]
        if self.columns[2:]:
            title = "Decision rule: slopes at the steady state"
            kept = [i for i in fitting_columns(self.columns) if i != 1]
            if more := len(self.columns) - 1 - len(kept):
                title += f" (--json and --out have {more} more columns)"
            slopes = np.array([[row[i] for i in kept[1:]] for row in self.rows])
            rows = [
                [row[0], *x]
                for row, x in zip(self.rows, tables.without_rounding(slopes), strict=True)
            ]
            parts.append(tables.table([self.columns[i] for i in kept], rows, title))
        if self.moments is not None:
            parts.append(self._moments_table(self.moments))
            if self.risk:
                parts.append(self._risk_table(self.moments.mean._columns()))
        return "\n\n".join(parts)

    def _risk_table(self, found: Mapping[str, np.ndarray]) -> str:
        logged = self.flat.shown.select(self.logged).labels
        means = tables.rounded(found)
        rows = [
            (
                label,
                tables.without_rounding(np.array(size), 1.0)[()],
                tables.number(means[label]) + " (of the log)" * (label in logged),
            )
            for label, size in self.risk.items()
        ]
        title = f"Effects of risk, at order {narrow(Perturbation, self.solution.method).order}"
        return tables.table(["name", "risk correction", "mean"], rows, title)

    def _moments_table(self, found: Moments) -> str:
        shown = self.flat.shown
        against = next((name for name in ("y", "Y", "output") if name in shown), shown.names[0])
        first = shown.slices[against].start
        std, autocorr = tables.rounded(found.std._columns()), found.autocorr._columns()
        logged = np.isin(np.arange(shown.size), shown.indices(self.logged))
        rows = [
            [
                label,
                f"{100 * std[label]:.3f}%" if in_logs else f"{std[label]:.4g}",
                f"{corr:z.3f}",
                f"{autocorr[label]:z.3f}",
            ]
            for label, in_logs, corr in zip(
                shown.labels, logged, np.asarray(found.corr.matrix)[first], strict=True
            )
            if label in self.names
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
            responses = self.responses()
            for response, name in zip(
                responses.values(), output.file_names([*responses]), strict=True
            ):
                files[f"irf_{name}.csv"] = output.to_csv(response.to_frame())
                files[f"irf_{name}.png"] = output.to_png(response.plot())
        return files
