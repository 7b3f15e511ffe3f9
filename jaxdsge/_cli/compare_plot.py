"""The figure of `jaxdsge compare`: rules, their differences, errors and times."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._analysis.euler_errors import euler_errors
from .._declare.bellman import Bellman
from .._declare.model import Model
from .._solution import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS, _MOST_VARIABLES, _ROUNDING = 61, 3, 1e-16
_STYLES = ["-", "--", "-.", ":"]


class Line(NamedTuple):
    """States that differ in one entry, which takes the values `x`."""

    label: str
    x: np.ndarray
    lag: dict[str, np.ndarray]
    now: dict[str, np.ndarray]


def figure_of(trials: list[Any]) -> "Figure":
    """A matplotlib figure of the solved `trials`."""
    line = _line(trials)
    names = [] if line is None else _variables(trials)
    rules, errors = {}, {}
    for trial in trials:
        if line is None:
            break
        with trial.attempt("plot"):
            rule = trial.solution.policy(line.lag, line.now)
            rules[trial.name] = [np.reshape(rule[name], (_POINTS, -1))[:, 0] for name in names]
            found = euler_errors(trial.solution, lag=line.lag, now=line.now).values()
            errors[trial.name] = np.abs(np.hstack([np.reshape(x, (_POINTS, -1)) for x in found]))
    best = min(errors, key=lambda name: np.nan_to_num(errors[name].max(), nan=np.inf), default=None)
    first = trials[0].solution.signature
    labels = [first.shown.labels[first.shown.slices[name].start] for name in names if best]
    titles = labels + [f"{label}, less {best}'s" for label in labels]
    titles += ["Euler error", "Mean and largest error"] * bool(best) + ["Seconds to solve"]
    figure, axes = plots.panels(
        titles if best else ["Seconds to solve", "Means, less their average"]
    )
    styles: dict[str, dict] = {
        t.name: {"color": f"C{i}", "ls": _STYLES[i % 4]} for i, t in enumerate(trials)
    }
    if line is None or best is None:
        _dots(axes[0], trials, [[trial.seconds] for trial in trials])
        _means(axes[1], trials)
        return figure

    count = len(names)
    for method, rule in rules.items():
        for i, values in enumerate(rule):
            axes[i].plot(line.x, values, label=method, **styles[method])
            axes[count + i].plot(line.x, values - rules[best][i], **styles[method])
    for method, size in errors.items():
        axes[-3].semilogy(line.x, np.maximum(size.max(axis=1), _ROUNDING), **styles[method])
    for panel in axes[:-2]:
        panel.set_xlabel(line.label, parse_math=False)
        panel.locator_params(axis="x", nbins=5)
    axes[0].legend(frameon=False, fontsize="small")
    _dots(axes[-2], trials, [[trial.error("mean"), trial.error("max")] for trial in trials])
    _dots(axes[-1], trials, [[trial.seconds] for trial in trials])
    return figure


def _dots(panel: "Axes", trials: list[Any], values: list[list[float]]) -> None:
    for i, row in enumerate(values):
        panel.semilogx(np.maximum(row, _ROUNDING), [i] * len(row), "o-", color=f"C{i}")
    panel.set_yticks(range(len(trials)), [trial.name for trial in trials], fontsize="small")
    panel.set_ylim(len(trials) - 0.5, -0.5)
    panel.tick_params(axis="x", which="minor", labelbottom=False)


def _means(panel: "Axes", trials: list[Any]) -> None:
    labels = [label for label in trials[0].mean if all(label in t.mean for t in trials)][:12]
    means = np.array([[trial.mean[label] for label in labels] for trial in trials])
    for i, row in enumerate(means - means.mean(axis=0)):
        panel.plot(row, range(len(labels)), "o", color=f"C{i}")
    panel.set_yticks(range(len(labels)), labels, parse_math=False)


def _variables(trials: list[Any]) -> list[str]:
    """The first few that every method determines."""
    flat = trials[0].solution.signature
    names = [name for name in flat.shown.names if name in flat.endogenous]
    shared = [n for n in names if all(n in t.solution.signature.shown for t in trials)]
    return shared[:_MOST_VARIABLES]


def _line(trials: list[Any]) -> Line | None:
    """The first state across the range that it visits, with the others at rest."""
    source = next((trial for trial in trials if trial.sample is not None), trials[0])
    solution, sample, flat = source.solution, source.sample, source.solution.signature
    exogenous = flat.exogenous
    shocks = [name for name in exogenous.layout.names if name not in exogenous.chain_names]
    if not isinstance(solution.problem, Model | Bellman) or not (flat.lags.names or shocks):
        return None
    name = (*flat.lags.names, *shocks)[0]
    states = np.repeat(np.asarray(solution.steady_state[name])[None], _POINTS, axis=0)
    x = states.reshape(_POINTS, -1)[:, 0]  # a view
    reach = 0.1 * (abs(x[0]) if abs(x[0]) > 1e-8 else 1.0)
    low, high = x[0] - reach, x[0] + reach
    now = {}
    if sample is not None:
        visited = np.reshape(sample[name], (-1, states[0].size))[:, 0]
        if np.ptp(visited) > 1e-6 * reach:
            low, high = visited.min(), visited.max()
        # A chain's mean need not be one of its values, so it takes one that it visits.
        now = {chain: np.asarray(sample[chain])[0, 0] for chain in exogenous.chain_names}
    x[:] = np.linspace(low, high, _POINTS)
    label = name + "[0]" * bool(flat.shape(name))
    if name in flat.lags:
        return Line(f"lag.{label}", x, {name: states}, now)
    return Line(label, x, {}, now | {name: states})
