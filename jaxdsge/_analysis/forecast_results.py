"""What `forecast` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxdsge.kernels import _implicit, _roots

from .._compile import compiled
from .._declare.layout import Layout
from .._declare.signature import Title
from .._errors import concrete
from .._options import check_tolerances, read_names
from .._pytree import pytree, replace, static
from .._solution import plots, tables
from .._types import Names
from .dated import Rows, Series

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_BANDS = (0.9, 0.6, 0.3)  # the chances that the shades of a fan hold
_SHADES = ("#d2e4f0", "#a5c9e1", "#79add2")
_PAST_SHOWN = 40  # periods of data before a fan, unless the fan is longer than a third of that


@pytree
class Mixture:
    """Equally likely normal distributions of n entries, or of their logs where `logged` (n,).

    `centres` and `spreads` (members, periods, n) are their means and standard deviations.
    """

    centres: Array
    spreads: Array
    logged: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation (periods, n), in levels."""
        variances, logged = self.spreads**2, self.logged
        means = jnp.exp(jnp.where(logged, self.centres + variances / 2, 0.0))
        in_levels = means**2 * jnp.expm1(jnp.where(logged, variances, 0.0))
        means = jnp.where(logged, means, self.centres)
        variance = jnp.where(logged, in_levels, variances).mean(axis=0) + means.var(axis=0)
        return means.mean(axis=0), root(variance)


def root(variance: Array) -> Array:
    """A standard deviation, whose gradient is zero where it is."""
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def _mixture_quantile(centres: Array, spreads: Array, share: Array) -> Array:
    """Of equally likely normals (members,). It lies between the least and the most of theirs."""
    own = centres + ndtri(share) * spreads
    if len(own) == 1:
        return own[0]
    means, stds, low, high = lax.stop_gradient((centres, spreads, own.min(), own.max()))
    eps = float(jnp.finfo(own.dtype).eps)

    def side(x: Array) -> Array:
        below = jnp.where(stds > 0, ndtr((x - means) / stds), x >= means).mean()
        return jnp.where((x == low) | ((below < share) & (x < high)), -1.0, 1.0)

    def chance(x: Array, normals: tuple[Array, Array]) -> Array:
        """Of lying below x. A member without spread gets a narrow one, so that it has a slope."""
        means, stds = normals
        stds = jnp.maximum(stds, eps**0.5 * lax.stop_gradient(jnp.ptp(means)))
        return ndtr((x - means) / jnp.where(stds > 0, stds, 1.0)).mean()

    found = _roots.bisect(side, low, high, tolerance=4 * eps * (high - low)).x
    return _implicit.implicit(chance, found, (centres, spreads), _implicit.diagonal_solver)


@compiled
def _quantile(mixture: Mixture, share: Array | np.float64) -> Array:
    # A batch of forecasts has its own axes before that of the members.
    centres, spreads = (jnp.moveaxis(x, -3, -1) for x in (mixture.centres, mixture.spreads))
    value = jnp.vectorize(_mixture_quantile, signature="(m),(m),()->()")(centres, spreads, share)
    logged = mixture.logged[..., None, :]
    return jnp.where(logged, jnp.exp(jnp.where(logged, value, 0.0)), value)


@pytree
class Forecast(tables.WithStatus):
    """The distribution of each variable in the coming periods, in levels.

    Attributes:
        mean, std: {name: (periods,)}.
        shocks: the mean innovations, in standard deviations.
        history: the data (periods, entries of `layout`), with NaN for what is not observed.
        titles: pairs of a name and its title.
    """

    layout: Layout = static()
    past_dates: tuple[str, ...] | None = static()
    mean: Series
    std: Series
    shocks: Series
    mixture: Mixture
    history: Array
    status: Array
    titles: tuple[tuple[str, Title], ...] = static(default=())

    @property
    def dates(self) -> tuple[str, ...] | None:
        """The labels of the periods, which follow those of the data, or None."""
        return self.mean.dates

    def quantile(self, share: float) -> Series:
        """{name: (periods,)}: the level that the variable stays below with this chance."""
        check_tolerances(1, share=share)
        levels = _quantile(self.mixture, np.float64(share))
        return Series(self.layout.unpack(levels), self.mean._rows, self.status)

    def _with(self, mixture: Mixture, history: Array) -> "Forecast":
        rows, (mean, std) = self.mean._rows, map(self.layout.unpack, mixture.moments())
        moments = {"mean": Series(mean, rows, self.status), "std": Series(std, rows, self.status)}
        return replace(self, mixture=mixture, history=history, **moments)

    def _shifted(self, constants: Mapping[str, float]) -> "Forecast":
        """With `constants` added to some variables, which are not in logs."""
        shift = np.array([constants.get(label, 0.0) for label in self.layout.labels])
        return self._with(
            replace(self.mixture, centres=self.mixture.centres + shift), self.history + shift
        )

    def _in_logs(self) -> "Forecast":
        """That of the logs, if every variable that can be is forecast in logs."""
        logged = self.mixture.logged
        history = jnp.where(logged, jnp.log(self.history), self.history)
        return self._with(replace(self.mixture, logged=jnp.zeros_like(logged)), history)

    @property
    def _titles(self) -> Mapping[str, Title]:
        return dict(self.titles)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame of the mean, std and 90% band, by variable and period."""
        import pandas as pd

        columns = {"mean": self.mean, "std": self.std}
        columns |= {"5%": self.quantile(0.05), "95%": self.quantile(0.95)}
        frames = {name: series.to_frame().unstack() for name, series in columns.items()}
        return pd.DataFrame(frames).rename_axis(["name", self.mean._rows.name])

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of fans after the data, for `names`: by default those observed."""
        history, layout = np.asarray(self.history), self.layout
        observed = [x for x, span in layout.slices.items() if np.isfinite(history[:, span]).any()]
        layout.check(names := read_names(names) or observed or layout.names)
        periods, entries = self.mixture.centres.shape[1], layout.indices(names)
        history = history[-max(_PAST_SHOWN, 3 * periods) :]
        ahead = len(history) + np.arange(periods)
        first = 0 if self.dates else int(self.mean._rows.index(periods)[0])
        rows = Rows("period", tuple(range(first - len(history), first + periods)))
        if self.dates and self.past_dates:
            rows = Rows.dated(self.past_dates[-len(history) :] + self.dates)
        shares = [((1 - chance) / 2, (1 + chance) / 2) for chance in _BANDS]
        bands = np.array(
            [[_quantile(self.mixture, np.float64(x)) for x in pair] for pair in shares]
        )
        means = list(self.mean._columns().values())
        labels = [layout.labels[i] for i in entries]
        figure, axes = plots.panels(plots.titled(labels, self._titles))
        drawn: dict[str, Artist] = {}
        for panel, entry in zip(axes, entries, strict=True):
            hidden = 0 if np.isfinite(history[:, entry]).any() else len(history)
            x, fan, mean = ahead - hidden, bands[..., entry], means[entry]
            if hidden < len(history):
                (drawn["data"],) = panel.plot(history[:, entry], color="black", linewidth=1)
                if np.isfinite(last := history[-1, entry]):  # the fan opens from it
                    x, mean = np.append(x[0] - 1, x), np.append(last, mean)
                    fan = np.insert(fan, 0, last, axis=-1)
            (drawn["mean"],) = panel.plot(x, mean, color="navy", linewidth=1.2)
            for chance, shade, (low, high) in zip(_BANDS, _SHADES, fan, strict=True):
                drawn[f"{chance:.0%}"] = panel.fill_between(x, low, high, color=shade, linewidth=0)
            rows._replace(labels=(rows.labels or ())[hidden:]).mark(panel)
        plots.legend(figure, [*drawn.values()], [*drawn])
        return figure

    def __repr__(self) -> str:
        if concrete(self.mixture) is None or np.ndim(self.status):
            return f"Forecast({', '.join(self.mean)})"
        return tables.text(self.to_frame())
