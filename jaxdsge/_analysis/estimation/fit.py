"""What `estimate` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from ..._declare.signature import Title
from ..._pytree import pytree, static
from ..._solution import plots, tables
from ..._solution.solution import Solution
from ..._solution.values import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Fit"]


@pytree
class Fit(tables.WithStatus):
    """Estimated parameters. A figure that does not apply to the kind of fit is None.

    Attributes:
        params: all of the model's parameters, to pass on as `params=`.
        estimates: the free parameters alone, measurement errors included.
        std_errors: their standard errors: NaN at a bound, where the data say nothing, or if the
            targets of `match` have none. The printed fit says which.
        covariance: (n, n), over the entries of `estimates` in order.
        noise: the measurement errors, to pass on as `noise=`.
        solution: the model solved at `params`.
        log_posterior: the log likelihood, or minus half the distance, plus the log priors.
        log_marginal: Laplace's approximation to the log marginal likelihood.
        distance: the weighted sum of squared gaps to the targets. Given their standard errors,
            it is the J statistic.
        ok: whether the search converged. If not, `params` are the best that it found.
        stats: the iterations, the evaluations, and the objective that each start reached.
    """

    params: Values
    estimates: Values
    std_errors: Values
    covariance: np.ndarray
    noise: Values
    solution: Solution
    status: np.int32
    stats: dict[str, ArrayLike]
    log_likelihood: float | None = None
    log_posterior: float | None = None
    log_marginal: float | None = None
    distance: float | None = None
    _remarks: tuple[str, ...] = static(default=())

    @property
    def _titles(self) -> Mapping[str, Title]:
        return self.solution.signature.titles

    def _figures(self) -> dict[str, float]:
        names = "log_likelihood", "log_posterior", "log_marginal", "distance"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of each free parameter's estimate and standard error."""
        frame = self.estimates.to_frame().rename(columns={"value": "estimate"})
        return frame.assign(std_error=self.std_errors.to_frame()["value"])

    def plot(self) -> "Figure":
        """A matplotlib figure of each estimate's normal approximation."""
        estimates, errors = self.estimates._columns(), self.std_errors._columns()
        figure, axes = plots.panels(plots.titled(list(estimates), self._titles))
        z = np.linspace(-3.5, 3.5, 101)
        for panel, (name, estimate) in zip(axes, estimates.items(), strict=True):
            panel.axvline(float(estimate), color="gray", linewidth=0.8)
            panel.plot(estimate + z * errors[name], np.exp(-(z**2) / 2))
            panel.set_yticks([])
        return figure

    def _caption(self) -> str:
        lines = [f"{name.replace('_', ' ')}: {x:.8g}" for name, x in self._figures().items()]
        return "\n".join([*lines, *self._failure(), *self._remarks])

    def _shown_frame(self) -> "DataFrame":
        frame = self.to_frame()
        return frame.rename(columns={"std_error": "std error"}).dropna(axis=1, how="all")

    def __repr__(self) -> str:
        return f"{tables.text(self._shown_frame(), most_rows=None)}\n{self._caption()}"
