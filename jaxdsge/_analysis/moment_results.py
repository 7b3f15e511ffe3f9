"""What `moments` returns."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._declare.layout import Layout
from .._declare.signature import Title
from .._errors import blank_unless, concrete, is_traced
from .._pytree import pytree, static
from .._solution import naming, plots, tables
from .._solution.rule import PopulationMoments
from .._solution.values import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Moments"]


class Statistics(NamedTuple):
    """Flat means, standard deviations and autocorrelations (n,), and correlations (n, n)."""

    mean: Array
    std: Array
    autocorr: Array
    corr: Array

    @staticmethod
    def of(found: PopulationMoments) -> "Statistics":
        """A constant has no correlations. Its NaN, or a trend's, reaches no other's gradient."""
        variance, exists = jnp.diag(found.cov), found.stationary
        rounding = 100 * jnp.finfo(variance.dtype).eps * jnp.abs(found.mean)
        varies = exists & ~(variance <= rounding**2)
        std = jnp.sqrt(jnp.where(varies, variance, 1.0))
        persists = varies & ~jnp.isnan(found.autocov)
        return Statistics(
            jnp.where(exists, found.mean, jnp.nan),
            jnp.where(varies, std, jnp.where(exists, 0.0, jnp.nan)),
            jnp.where(persists, jnp.where(persists, found.autocov, 0.0) / std**2, jnp.nan),
            jnp.where(jnp.outer(varies, varies), found.cov / jnp.outer(std, std), jnp.nan),
        )

    def without(self, absent: Array) -> "Statistics":
        """NaN for the variables that are `absent` (n,)."""
        found = Statistics(*(jnp.where(absent, jnp.nan, x) for x in self))
        return found._replace(corr=jnp.where(absent[:, None], jnp.nan, found.corr))


@pytree
class Correlations(tables.ByVariable[Values]):
    """`corr["c"]["y"]`, whose shape is that of c followed by that of y."""

    layout: Layout = static()
    matrix: Array

    def __getitem__(self, name: str) -> Values:
        self.layout.check([name])
        matrix = self.matrix if (traced := is_traced(self.matrix)) else np.asarray(self.matrix)
        rows = matrix[..., self.layout.slices[name], :]
        rows = rows.reshape(*rows.shape[:-2], *self.layout.shapes[name], self.layout.size)
        return Values(self.layout.unpack(rows if traced else jax.device_put(rows)))

    def to_frame(self) -> "DataFrame":
        """The whole matrix as a pandas DataFrame."""
        import pandas

        labels = self.layout.labels
        return pandas.DataFrame(np.asarray(self.matrix), pandas.Index(labels, name="name"), labels)

    def __repr__(self) -> str:
        matrix, labels = concrete(self.matrix), self.layout.labels
        if matrix is None or matrix.ndim != 2:
            return f"Correlations({', '.join(self)})"
        rows = [(label, *row[:12].round(4)) for label, row in zip(labels, matrix, strict=True)]
        return tables.table(["name", *labels[:12]], rows)


@pytree
class Moments(tables.WithStatus):
    """`mean`, `std`, `autocorr` (at lag one) and `corr`, by name and not in percent."""

    mean: Values
    std: Values
    autocorr: Values
    corr: Correlations
    status: Array

    def _described(self, titles: Mapping[str, Title]) -> "Moments":
        for part in self, self.mean, self.std, self.autocorr, self.corr:
            vars(part)["_titles"] = dict(titles)
        return self

    def _columns(self) -> dict[str, dict[str, np.ndarray]]:
        return {name: getattr(self, name)._columns() for name in ("mean", "std", "autocorr")}

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each variable. `corr` has a `to_frame` of its own."""
        import pandas

        return pandas.DataFrame(self._columns(), dtype=float).rename_axis("name")

    def _shown_frame(self) -> "DataFrame":
        return self.to_frame().apply(lambda column: tables.without_rounding(column.to_numpy()))

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure of the standard deviations of `names`, by default all."""
        names = list(names or self.std)
        pairs = zip(plots.titled(names, self._titles), names, strict=True)
        return plots.bars({x: np.asarray(self.std[n]) for x, n in pairs}, "standard deviation")

    def __repr__(self) -> str:
        if concrete(self.std) is None:
            return f"Moments({', '.join(self.std)})"
        columns = {name: tables.rounded(x) for name, x in self._columns().items()}
        rows = [(label, *(x[label] for x in columns.values())) for label in columns["mean"]]
        return tables.table(["name", *columns], rows)


def summarise(layout: Layout, statistics: Statistics, status: Array) -> Moments | Partial:
    """Flat statistics by name, and NaN unless `status` is zero. Pass it to `naming.named`."""
    statistics = blank_unless(status == 0, statistics)
    return naming.name_now_or_later(layout, partial(_by_name, layout), statistics, status)


def _by_name(layout: Layout, statistics: Statistics, status: Array) -> Moments:
    mean, std, autocorr = (Values(layout.unpack(vector)) for vector in statistics[:3])
    return Moments(mean, std, autocorr, Correlations(layout, statistics.corr), status)
