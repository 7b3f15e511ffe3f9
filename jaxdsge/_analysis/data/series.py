"""A user's time series, from a file, a DataFrame or a dict."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..._declare.signature import Setting
from ..._errors import ModelError, unknown_name, warn
from ..._types import ByName, Floats, Numbers
from .dates import DATE_NAMES, are_periods, looks_like_date, may_be_dates
from .periods import Timeline, numbered_timeline, timeline, written_timeline

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def find_name(name: object, known: Iterable[str]) -> str | None:
    """`name` if it is known, or else the only known name that differs in case and spaces alone."""
    known = list(known)
    if name in known:
        return str(name)
    near = [other for other in known if _loosely(other) == _loosely(name)]
    return near[0] if len(near) == 1 else None


def known_name(name: object, known: Collection[str], kind: str) -> str:
    """`find_name`, for one that must be there. `kind` says what it should be."""
    if (found := find_name(name, known)) is None:
        raise unknown_name(name, known, kind)
    return found


def _loosely(name: object) -> str:
    return "".join(str(name).split()).casefold()


class FilterOptions(NamedTuple):
    """How a Dynare file's filter departs from the stationary one with shocks of constant size.

    Attributes:
        trends: for each series that has a linear trend, its name and what gives its slope (1,).
        first_period: the multiple of those slopes that the first period has.
        scales: gives the size (T, k) of each period's shocks, in standard deviations.
        first_variance: of each state and series in the first period, for the likelihood.
        loglinear: whether a forecast is of the log of every variable, where the data are in logs.
    """

    trends: tuple[tuple[str, Callable[[Setting], jax.Array]], ...] = ()
    first_period: float = 1.0
    scales: Callable[[Setting], jax.Array] | None = None
    first_variance: float | None = None
    loglinear: bool = False


class Defaults(NamedTuple):
    """The options that data bring from a model's file, for a call that leaves them out.

    `means` are those that its `prefilter` took from the series, or from their logs.
    """

    noise: tuple[tuple[str, float], ...] | None = None
    log: bool = False
    presample: int = 0
    filter: FilterOptions | None = None
    means: tuple[tuple[str, float], ...] = ()


_PLAIN = Defaults()


def defaults_of(data: object) -> Defaults:
    return data.defaults if isinstance(data, Data) else _PLAIN


def noise_of(data: object, noise: ByName | None) -> ByName | None:
    """`noise`, or if that is left out, the measurement errors that come with `data`."""
    own = defaults_of(data).noise
    if noise is not None or own is None or not isinstance(data, Data):
        return noise
    return {name: size for name, size in own if name in data}


@jax.tree_util.register_pytree_node_class
class Data(dict):
    """`{name: series}`, read in any letter case. `dates` labels the periods, or is None."""

    defaults = _PLAIN

    def __init__(
        self,
        series: ByName | Iterable[tuple[str, Numbers]] = (),
        dates: tuple[str, ...] | None = None,
        defaults: Defaults = _PLAIN,
    ) -> None:
        super().__init__(series)
        self.dates, self.defaults = dates, defaults

    @classmethod
    def placed(cls, rows: Mapping[str, Floats], line: Timeline) -> "Data":
        """Put each row at its place on the timeline, and NaN elsewhere."""
        series = {name: np.full(len(line.labels), np.nan) for name in rows}
        for name, values in rows.items():
            series[name][line.positions] = values
        return cls(series, line.labels)

    def __missing__(self, name: str) -> Floats:
        found = find_name(name, self)
        if found is None:
            raise KeyError(str(unknown_name(name, self, "column")))
        return self[found]

    def __repr__(self) -> str:
        try:
            return repr(self.to_frame())
        except (TypeError, ValueError):  # traced, or of unequal lengths
            return super().__repr__()

    def to_frame(self) -> "pd.DataFrame":
        """The series as the columns of a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame({name: np.asarray(x) for name, x in self.items()}, index=self.dates)

    def plot(self) -> "Figure":
        """One panel a series. Returns the matplotlib figure."""
        return self.to_frame().plot(subplots=True)[0].figure

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), (tuple(self), self.dates, self.defaults)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Iterable) -> "Data":
        return cls(zip(static[0], leaves, strict=True), *static[1:])


def as_data(data: Any) -> Data:
    """Arrays of floats by name, from a mapping or a DataFrame. Dates order and align them."""
    if hasattr(data, "columns") and hasattr(data, "index"):
        return _from_frame(data)
    if not hasattr(data, "keys"):
        hint = " Read a file with `read_data`." if isinstance(data, str) else ""
        raise ModelError(
            f"`data` must be {{name: series}} or a DataFrame, not {type(data).__name__}.{hint}"
        )
    names = list(data.keys())
    series = {name: _floats(name, data[name]) for name in names}
    indices = {name: data[name].index for name in names if hasattr(data[name], "reindex")}
    lines = {name: line for name, index in indices.items() if (line := _timeline(index))}
    return _aligned(series, lines) if lines else Data(series, getattr(data, "dates", None))


def _aligned(series: dict[str, Floats], lines: dict[str, Timeline]) -> Data:
    """`series` over all the periods that any of their timelines has."""
    owners = {label: f"{label} (in {name!r})" for name in lines for label in lines[name].labels}
    if all(label.lstrip("-").isdigit() for label in owners):
        whole = timeline([int(label) for label in owners], [*owners.values()])
    else:
        whole = written_timeline([*owners], [*owners.values()], None)
    place = dict(zip(owners, whole.positions, strict=True))
    rows = {name: [place[x.labels[i]] for i in x.positions] for name, x in lines.items()}
    if all(positions == [*range(len(whole.labels))] for positions in rows.values()):
        return Data(series, whole.labels)
    if undated := [name for name in series if name not in lines]:
        raise ModelError(
            f"{undated[0]!r} has no dates, so it cannot be aligned with {next(iter(lines))!r}."
        )
    placed = {
        name: np.full((len(whole.labels), *x.shape[1:]), np.nan) for name, x in series.items()
    }
    for name, positions in rows.items():
        placed[name][positions] = series[name]
    return Data(placed, whole.labels)


def _floats(name: str, series: Numbers) -> Floats:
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


def _from_frame(frame: "pd.DataFrame") -> Data:
    if frame.columns.has_duplicates:
        raise ModelError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    dated = [name for name in frame if _holds_dates(frame[name])]
    dated += [x for x in frame if DATE_NAMES.fullmatch(str(x)) and are_periods(_whole(frame[x]))]
    if dated:
        frame = frame.set_index(dated[0])
    series = {name: _floats(name, frame[name]) for name in frame}
    line = _timeline(frame.index)
    return Data.placed(series, line) if line else Data(series)


def _timeline(index: "pd.Index") -> Timeline | None:
    """Where the rows lie in time, if the index, or its only level that varies, says so."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    varying = [level for level in levels if level.nunique(dropna=False) > 1]
    if not len(index) or len(varying) > 1:
        return None
    index = (varying or levels)[-1]
    numbers, dated = _whole(index), _holds_dates(index)
    years = are_periods(numbers)
    if not (dated or years or (numbers and DATE_NAMES.fullmatch(str(index.name)))):
        if index.dtype.kind in "OU" and may_be_dates(list(map(str, index))):
            warn(f"The index may hold dates, but {index[0]!r} is not read as one. Is it in order?")
        return None
    if index.hasnans:
        raise ModelError(f"The date at position {index.isna().argmax()} is missing.")
    rows = [f"{date} (position {row})" for row, date in enumerate(index)]
    if not dated:
        return numbered_timeline(numbers, rows) if years else timeline([*map(int, numbers)], rows)
    if _is_period(index):
        months = 3 if index.freqstr.startswith("Q") else None
        return timeline(list(index.to_timestamp().date), rows, months)
    return written_timeline(list(map(str, index)), rows, None)


def _whole(values: "pd.Index | pd.Series") -> list[float]:
    """The values if all are whole numbers, as such or in digits, and else none."""
    texts = [str(value).strip().removesuffix(".0") for value in values]
    return [*map(float, texts)] if all(x.removeprefix("-").isdecimal() for x in texts) else []


def _holds_dates(values: "pd.Index | pd.Series") -> bool:
    """Whether a column or an index holds dates, as such or in words."""
    if values.dtype.kind == "M" or _is_period(values):
        return True
    texts = (str(value) for value in values if not isinstance(value, int | float))
    return values.dtype.kind in "OU" and 2 * sum(map(looks_like_date, texts)) > len(values)


def _is_period(values: "pd.Index | pd.Series") -> bool:
    return str(values.dtype).startswith("period")
