"""What `sample` returns."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxdsge.kernels import _devices, _profile

from ..._compile import compiled
from ..._declare.signature import Title
from ..._errors import ModelError, concrete
from ..._options import check_count, check_tolerances
from ..._pytree import narrow, pytree
from ..._solution import plots, tables
from ..._solution.solution import Solution
from ..._solution.values import Values
from ..._types import ByName
from ..data.series import as_data, find_name
from .criteria import Likelihood, Objective

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

T = TypeVar("T")

_BINS = 40
_HEAVIER = 16  # a draw with its filter takes about this many times the memory of a solve alone


@pytree
class Posterior(tables.WithStatus):
    """Draws of the parameters, measurement errors included. Each summary is read by name.

    Attributes:
        draws: {name: (chains, draws)}, after the warm-up.
        log_posterior: (chains, draws), the log likelihood plus the log priors.
        rhat: the rank-normalised split R-hat, which is near 1 once the chains have mixed.
        ess: the effective number of draws, over all chains.
        log_marginal: the log marginal likelihood.
        ok: whether the chains ran to their end, and have mixed.
        stats: what the sampler did, such as its rate of acceptance.
    """

    draws: Values
    log_posterior: np.ndarray
    rhat: Values
    ess: Values
    log_marginal: float
    status: np.int32
    stats: dict[str, float]
    _objective: Objective

    @property
    def _points(self) -> np.ndarray:
        """The draws of all chains, one after the other: (draws, n)."""
        return np.stack([x.ravel() for x in self.draws._columns().values()], axis=1)

    def _summary(self, statistic: Callable[[np.ndarray], np.ndarray]) -> Values:
        points = self._points
        points = points if len(points) else np.full((1, points.shape[1]), np.nan)
        return Values(self._objective.layout.unpack(statistic(points)))

    @property
    def mean(self) -> Values:
        return self._summary(lambda x: x.mean(axis=0))

    @property
    def std(self) -> Values:
        return self._summary(lambda x: x.std(axis=0))

    def quantile(self, share: float) -> Values:
        """The values below which this share of the draws lies."""
        check_tolerances(1, share=share)
        return self._summary(lambda x: np.quantile(x, share, axis=0))

    def interval(self, share: float = 0.9) -> Values:
        """{name: (low, high)}: the shortest interval that holds this share of the draws."""
        check_tolerances(1, share=share)

        def shortest(points: np.ndarray) -> np.ndarray:
            ordered, span = np.sort(points, axis=0), math.ceil(share * len(points)) - 1
            first = (ordered[span:] - ordered[: len(points) - span]).argmin(axis=0)
            return np.take_along_axis(ordered, np.array([first, first + span]), axis=0)

        return self._summary(shortest)

    def map(self, function: Callable[[Solution], T], draws: int = 500) -> T:
        """`function` of the solution at evenly spaced `draws`, stacked along a first axis.

        It runs under `vmap`. Reusing the same function avoids a new compilation.
        """
        if not callable(function):
            raise ModelError(f"`map` takes a function of a solution, not {function!r}.")
        return _map(function, self._objective, self._thinned(draws))

    def _thinned(self, draws: int) -> np.ndarray:
        check_count("draws", draws)
        points = self._points
        if not len(points):
            raise ModelError("This sample has no draws: it was cut short in its warm-up.")
        count = min(draws, len(points))
        return points[np.arange(count) * len(points) // count]

    def _options_for(
        self,
        data: ByName,
        noise: ByName | None,
        log: Collection[str] | bool | None,
    ) -> tuple[ByName, Collection[str] | bool]:
        """`noise` and `log`, or where they are left out, those that the sample had."""
        seen, columns = narrow(Likelihood, self._objective.loss).seen, as_data(data)
        names = [name for name in seen.layout.names if find_name(name, columns)]
        sizes, logged = seen.layout.unpack(seen.noise), seen.layout.unpack(np.array(seen.logged))
        return (
            {name: sizes[name] for name in names} if noise is None else noise,
            [name for name in names if logged[name].all()] if log is None else log,
        )

    @property
    def _titles(self) -> Mapping[str, Title]:
        return self._objective.start.signature.titles

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each parameter. `draws` has one of its own."""
        import pandas as pd

        low, high = (Values({n: x[i] for n, x in self.interval().items()}) for i in (0, 1))
        summaries = {"mean": self.mean, "std": self.std, "90% from": low, "90% to": high}
        summaries |= {"rhat": self.rhat, "ess": self.ess}
        return pd.DataFrame({name: x.to_frame()["value"] for name, x in summaries.items()})

    def to_arviz(self) -> object:
        """The draws and their log density, as ArviZ holds them. It needs `pip install arviz`."""
        import arviz

        groups = {"posterior": dict(self.draws), "sample_stats": {"lp": self.log_posterior}}
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def plot(self) -> "Figure":
        """A matplotlib figure of each parameter's draws, and in grey its prior."""
        layout, priors = self._objective.layout, dict(self._objective.priors)
        figure, axes = plots.panels(plots.titled(layout.labels, self._titles))
        owners = [name for name in layout.names for _ in layout.indices([name])]
        drawn: dict[str, Artist] = {}
        for panel, name, draws in zip(axes, owners, self._points.T, strict=True):
            heights, edges = np.histogram(draws, _BINS, density=True)
            drawn["posterior"] = panel.stairs(heights, edges, fill=True, alpha=0.7)
            if not layout.shapes[name]:
                margin = np.ptp(edges) / 2
                x = np.linspace(edges[0] - margin, edges[-1] + margin, 201)
                prior = np.exp(jax.vmap(priors[name])(x))
                inside = (prior > 0) & (prior < np.inf)
                (drawn["prior"],) = panel.plot(x[inside], prior[inside], color="gray")
            panel.set_ylim(0, 1.05 * heights.max())
            panel.locator_params("x", nbins=5)
            panel.set_yticks([])
        figure.supylabel("density", fontsize="medium")
        plots.legend(figure, [*drawn.values()], [*drawn])
        return figure

    def _lines(self) -> list[str]:
        """The size of the sample, and then what follows the table."""
        chains, draws = self.log_posterior.shape
        lines = [f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"]
        lines.append(f"log marginal: {self.log_marginal:.8g}")
        if divergences := self.stats.get("divergences"):
            lines.append(f"trajectories that diverged or met no solution: {divergences}")
        return lines + self._failure()

    def _caption(self) -> str:
        return "\n".join(self._lines())

    def __repr__(self) -> str:
        if concrete(self.draws) is None:
            return f"Posterior({', '.join(self.draws)})"
        title, *notes = self._lines()
        return "\n".join([tables.text(self.to_frame(), title, most_rows=None), *notes])


def over_draws(function: Callable[..., T], rows: object) -> T:
    """`jax.vmap(function)(rows)`, a chunk at a time."""
    return _devices.map_in_chunks(function, rows, _profile.device_profile().sweep_draws // _HEAVIER)


@partial(compiled, static_argnums=0)
def _map(function: Callable[[Solution], T], objective: Objective, points: np.ndarray) -> T:
    return over_draws(lambda x: function(objective.solve(x)[0]), points)
