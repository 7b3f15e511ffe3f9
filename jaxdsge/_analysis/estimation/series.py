"""A user's time series, from a file, a DataFrame or a dict."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from ..._errors import ModelError, unknown_name
from .dates import looks_like_date
from .periods import Timeline, timeline, written_timeline

_COUNTERS = ("year", "date", "period")  # names under which an index of whole numbers is time


def find_name(name: object, known: Iterable[str]) -> str | None:
    """`name` if it is known, or else the only known name that differs in case and spaces alone."""
    known = list(known)
    if name in known:
        return str(name)
    near = [other for other in known if _loosely(other) == _loosely(name)]
    return near[0] if len(near) == 1 else None


def _loosely(name: object) -> str:
    return "".join(str(name).split()).casefold()


@jax.tree_util.register_pytree_node_class
class Data(dict):
    """`{name: series}`, read in any letter case. `dates` labels the periods, or is None."""

    def __init__(self, series: Any = (), dates: tuple[str, ...] | None = None) -> None:
        super().__init__(series)
        self.dates = dates

    @classmethod
    def placed(cls, rows: Mapping[str, np.ndarray], line: Timeline) -> "Data":
        """Put each row at its place on the timeline, and NaN elsewhere."""
        series = {name: np.full(len(line.labels), np.nan) for name in rows}
        for name, values in rows.items():
            series[name][line.positions] = values
        return cls(series, line.labels)

    def __missing__(self, name: str) -> Any:
        found = find_name(name, self)
        if found is None:
            raise KeyError(str(unknown_name(name, self, "column")))
        return self[found]

    def __repr__(self) -> str:
        try:
            return repr(self.to_frame())
        except (TypeError, ValueError):  # traced, or of unequal lengths
            return super().__repr__()

    def to_frame(self) -> Any:
        """The series as the columns of a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame({name: np.asarray(x) for name, x in self.items()}, index=self.dates)

    def plot(self) -> Any:
        """One panel a series. Returns the matplotlib figure."""
        return self.to_frame().plot(subplots=True)[0].figure

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), (tuple(self), self.dates)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Iterable) -> "Data":
        return cls(zip(static[0], leaves, strict=True), static[1])


def as_data(data: Any) -> Data:
    """Arrays of floats by name, from a mapping or from a DataFrame, whose dates set the order."""
    if hasattr(data, "columns") and hasattr(data, "index"):
        return _from_frame(data)
    if not hasattr(data, "keys"):
        hint = " Read a file with `read_data`." if isinstance(data, str) else ""
        raise ModelError(
            f"`data` must be {{name: series}} or a DataFrame, not {type(data).__name__}.{hint}"
        )
    names = list(data.keys())
    return Data({name: _floats(name, data[name]) for name in names}, getattr(data, "dates", None))


def _floats(name: str, series: Any) -> Any:
    if isinstance(series, jax.core.Tracer):
        return series.astype(float)
    if hasattr(series, "to_numpy"):
        series = series.to_numpy(dtype=object, na_value=np.nan)
    try:
        return np.asarray(series, float)
    except (TypeError, ValueError):
        for row, value in enumerate(series if isinstance(series, Iterable) else [series]):
            if not isinstance(value, int | float | np.number | None):
                raise ModelError(
                    f"Column {name!r} holds {value!r} at position {row}, which is not a number."
                ) from None
        raise


def _from_frame(frame: Any) -> Data:
    if frame.columns.has_duplicates:
        raise ModelError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    dated = [name for name in frame if _holds_dates(frame[name])]
    if dated:
        frame = frame.set_index(dated[0])
    series = {name: _floats(name, frame[name]) for name in frame}
    index = frame.index
    counts = index.dtype.kind in "iu" and _loosely(index.name) in _COUNTERS
    if not len(index) or not (counts or _holds_dates(index)):
        return Data(series)
    if index.hasnans:
        raise ModelError(f"The date at position {index.isna().argmax()} is missing.")
    rows = [f"{date} (position {row})" for row, date in enumerate(index)]
    if counts:
        return Data.placed(series, timeline(index.tolist(), rows))
    if _is_period(index):
        months = 3 if index.freqstr.startswith("Q") else None
        return Data.placed(series, timeline(list(index.to_timestamp().date), rows, months))
    return Data.placed(series, written_timeline(list(map(str, index)), rows, None))


def _holds_dates(values: Any) -> bool:
    """Whether a column or an index holds dates, as such or in words."""
    if values.dtype.kind == "M" or _is_period(values):
        return True
    texts = (str(value) for value in values if not isinstance(value, int | float))
    return values.dtype.kind == "O" and 2 * sum(map(looks_like_date, texts)) > len(values)


def _is_period(values: Any) -> bool:
    return str(values.dtype).startswith("period")
