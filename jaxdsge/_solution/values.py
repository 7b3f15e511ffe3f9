"""Results read by name."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._declare.layout import entry_labels
from .._declare.signature import Title
from .._errors import concrete, unknown_name
from .._options import read_names
from .._types import Names
from . import plots, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Values"]

_MOST_COLUMNS = 12
_LAST_DIGIT = 1e-3  # narrows what counts as rounding, since a small number may be a parameter
_MOST_CELLS = 20_000  # beyond which a notebook shows the summary that `repr` gives


@jax.tree_util.register_pytree_with_keys_class
class Values(dict, tables.Tabular):
    """{name: array}, read as `values["k"]` or `values.k`. It is a dict, and a pytree."""

    # Words for figures and tables. They are no part of the pytree, so that the responses to two
    # shocks have one structure.
    _response_to: str | None = None
    _in_logs = False

    def __init__(
        self,
        values: Mapping[str, object] | Iterable[tuple[str, object]] = (),
        status: ArrayLike | None = None,
        axes: tuple[str, ...] = (),
        derived: Mapping[str, object] | None = None,
    ) -> None:
        """`axes` names the leading axes, such as ("period",). `derived` is read but not listed."""
        super().__init__(values)
        # A float, so that `jax.grad` accepts these values as its argument.
        self._status = None if status is None else jnp.asarray(status, jnp.result_type(float))
        self._axes, self._derived = axes, dict(derived or {})

    @property
    def status(self) -> Array | np.int32:
        """A `Status` as an integer: zero unless the computation failed."""
        return np.int32(0) if self._status is None else self._status.astype(jnp.int32)

    @property
    def ok(self) -> Array | np.bool_:
        """Whether the computation succeeded. If not, the values are NaN."""
        return np.True_ if self._status is None else self._status == 0

    def _with(self, status: ArrayLike | None) -> Self:
        return type(self)(self, status, self._axes, self._derived)

    def __missing__(self, name: str) -> Any:
        if name not in self._derived:
            raise unknown_name(name, [*self, *self._derived], "name")
        return self._derived[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in self:
            raise AttributeError(name)
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        named = [(jax.tree_util.DictKey(name), x) for name, x in self.items()]
        rest = [(jax.tree_util.GetAttrKey(key), vars(self)[key]) for key in ("_status", "_derived")]
        return named + rest, (tuple(self), self._axes)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, leaves: Iterable) -> "Values":
        (names, axes), (*values, status, derived) = fixed, leaves
        self = cls.__new__(cls)
        self.update(zip(names, values, strict=True))
        self._status, self._axes, self._derived = status, axes, derived
        return self

    def _columns(self) -> dict[str, np.ndarray]:
        """One array over the leading axes for each entry of each variable."""
        columns: dict[str, np.ndarray] = {}
        depth = len(self._axes)
        for name, value in self.items():
            array = np.asarray(value)
            entries = np.moveaxis(array.reshape(*array.shape[:depth], -1), -1, 0)
            columns.update(zip(entry_labels(name, array.shape[depth:]), entries, strict=True))
        return columns

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame: a row for each period, or without time, a row for each name."""
        import pandas

        columns = self._columns()
        if not self._axes:
            index = pandas.Index(list(columns), name="name")
            return pandas.DataFrame({"value": np.array(list(columns.values()))}, index=index)
        ranges = [range(size) for size in next(iter(columns.values())).shape]
        index = pandas.MultiIndex.from_product(ranges, names=self._axes)
        data = {label: column.ravel() for label, column in columns.items()}
        return pandas.DataFrame(data, index=index if len(ranges) > 1 else index.levels[0])

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of `names`: by default all, or of a response, all that move."""
        shown = self._rounded()
        moving = [name for name in self if np.any(shown[name])] if self._response_to else []
        names = read_names(names) or moving or list(self)
        titles = plots.titled(names, self._titles)
        arrays = {x: np.asarray(shown[name]) for x, name in zip(titles, names, strict=True)}
        if "period" not in self._axes:
            return plots.bars(arrays, "value")
        paths = {n: x if "path" in self._axes else x[None] for n, x in arrays.items()}
        figure = plots.over_time(paths, self._response_to, self._in_logs)
        for panel in figure.axes if vars(self).get("dates") else ():
            plots.label_rows(panel, "date", self.dates)
        return figure

    def _described(
        self, titles: Mapping[str, Title], response_to: str | None = None, in_logs: bool = False
    ) -> Self:
        """These values, which now know the long names of their variables, and any shock."""
        vars(self).update(_titles=dict(titles), _response_to=response_to, _in_logs=in_logs)
        return self

    def _rounded(self) -> "Values":
        """For display. An impulse response that is nothing but rounding error becomes zero."""
        if self._response_to is None:
            return self
        arrays = {name: np.asarray(x) for name, x in self.items()}
        largest = max(np.abs(x).max(initial=0.0, where=np.isfinite(x)) for x in arrays.values())
        rounded = {name: tables.without_rounding(x, largest) for name, x in arrays.items()}
        return Values(rounded, None, self._axes, self._derived)

    def _caption(self) -> str | None:
        shaped = all(np.ndim(x) >= len(self._axes) and hasattr(x, "dtype") for x in self.values())
        small = len(self._axes) < 2 and sum(map(np.size, self.values())) < _MOST_CELLS
        if not (self and shaped and small) or super()._caption() is None:
            return None
        return f"Response to {self._response_to}" if self._response_to else ""

    def _shown_frame(self) -> "DataFrame":
        return self._rounded().to_frame()

    def __repr__(self) -> str:
        arrays = all(hasattr(x, "dtype") or isinstance(x, int | float) for x in self.values())
        if not self or not arrays or concrete(dict(self)) is None:
            return f"Values({super().__repr__()})"
        if not self._axes:
            large = {name: x for name, x in self.items() if np.size(x) > tables.MOST_ROWS}
            small = Values({name: x for name, x in self.items() if name not in large})._columns()
            finite = [abs(x) for x in small.values() if np.isfinite(x)]
            scale = _LAST_DIGIT * float(min(max(finite, default=0), 1))
            small = {name: tables.without_rounding(x, scale)[()] for name, x in small.items()}
            rows = [*small.items(), *((n, f"shape {np.shape(x)}") for n, x in large.items())]
            return tables.table(["name", "value"], rows, most_rows=None)
        every = list(self._rounded()._columns().items())
        columns = dict(every[: None if self._axes[1:] else _MOST_COLUMNS])
        if self._axes == ("period",):
            periods = enumerate(zip(*columns.values(), strict=True))
            return tables.table(["period", *columns], [(t, *row) for t, row in periods])
        sizes = zip(next(iter(columns.values())).shape, self._axes, strict=True)
        return tables.table(
            ["name", "mean", "std", "min", "max"],
            [(label, x.mean(), x.std(), x.min(), x.max()) for label, x in columns.items()],
            " x ".join(f"{size} {axis}{'s' * (size != 1)}" for size, axis in sizes),
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
