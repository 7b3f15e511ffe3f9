"""Data, matched to the variables of a model, with the filter that is to read them."""

import abc
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._declare.layout import Layout
from ..._declare.signature import Signature
from ..._errors import ModelError, as_floats, concrete, is_traced, listing, unknown_name, warn
from ..._options import check_count, read_log
from ..._pytree import pytree, replace, static
from ..._solution.solution import Solution
from ..._types import ByName, Floats
from ..data.series import FilterOptions, as_data, defaults_of, find_name, known_name, noise_of


class Filtered(NamedTuple):
    """Each period's log density (T,), and its `health` (T,) by the filter's own measure."""

    terms: Array
    health: Array


class Filter(abc.ABC):
    """A way to compute the likelihood of a solution that need not be linear."""

    @property
    def is_heavy(self) -> bool:
        """Whether it runs for long enough to repay a slower compilation."""
        return False

    @abc.abstractmethod
    def run(self, solution: Solution, seen: "Observations") -> Filtered:
        """Under `jit`, on data less any trend. A period that fails has a NaN term."""

    @abc.abstractmethod
    def explain(self, filtered: Filtered, seen: "Observations") -> str:
        """Why a known result has no density, if it has none, or else any doubt about it."""


@pytree
class Observations:
    """The data as `values` (T, m), and the standard deviations of their `noise` (m,).

    Attributes:
        layout: the observed series, under the model's names.
        indices: where each of the m columns lies in x.
        logged: which columns hold logs.
        presample: how many periods at the start the likelihood takes as given.
        complete: whether no value is missing; None if the data are traced.
        options: what a Dynare file asks of the filter.
        filter: a nonlinear one, or None for Kalman's.
    """

    layout: Layout = static()
    indices: tuple[int, ...] = static()
    logged: tuple[bool, ...] = static()
    presample: int = static()
    complete: bool | None = static()
    options: FilterOptions = static()
    values: Array
    noise: Array
    filter: Filter | None = None

    def with_noise(self, noise: Mapping[str, Array]) -> "Observations":
        """These data with other measurement errors, for those of the series in `noise`."""
        layout = self.layout
        sizes = {str(find_name(name, layout.names)): size for name, size in noise.items()}
        return replace(self, noise=layout.pack(layout.unpack(self.noise) | sizes))

    def of(self, x: Array) -> Array:
        """The series (m,) that x (n_x,) shows, without noise."""
        shown, logged = x[np.array(self.indices)], np.array(self.logged)
        return jnp.where(logged, jnp.log(jnp.where(logged, shown, 1.0)), shown)

    def in_logs(self, size: int) -> np.ndarray:
        """Which of the `size` entries of x are observed in logs."""
        return np.isin(np.arange(size), np.compress(self.logged, self.indices))


def observe(
    signature: Signature,
    data: ByName,
    noise: ByName | None,
    log: Collection[str] | bool | None = None,
    presample: int | None = None,
    filter: Filter | None = None,
) -> Observations:
    """Check `data` and `noise`. A column is named for a variable, or for an entry such as k[0].

    An option that is None takes the data's own default.
    """
    if not isinstance(filter, Filter | None):
        raise ModelError(
            f"`filter` must be jd.InversionFilter() or jd.ParticleFilter(), not {filter!r}."
        )
    shown, defaults, noise = signature.shown, defaults_of(data), noise_of(data, noise)
    log = defaults.log if log is None else log
    presample = defaults.presample if presample is None else presample
    places = dict(zip(shown.labels, np.reshape(signature.shown_indices, (-1, 1)), strict=True))
    places |= {name: signature.shown_indices[shown.slices[name]] for name in shown.names}
    series: dict[str, Floats] = {}
    for column, values in as_data(data).items():
        name = find_name(column, places)
        if name is None:
            error = unknown_name(column, shown.names, "column")
            raise ModelError(f"{error} Each column of the data must be a variable of the model.")
        if name in series:
            raise ModelError(f"Two columns of the data stand for the variable {name!r}.")
        series[name] = _checked(column, values, shown.shapes.get(name, ()))
    left = signature.left_out_of_likelihood(series, noise is not None)
    if left and defaults.filter is None:
        warn(f"These parts of the model's file are not applied: {'; '.join(left)}.")
    lengths = {name: len(values) for name, values in series.items()}
    if len(set(lengths.values())) != 1:
        found = listing(f"{name} has {length}" for name, length in lengths.items())
        raise ModelError(
            f"The data need series of one length, with NaN for missing values: {found or 'none'}."
        )
    layout = Layout({name: values.shape[1:] for name, values in series.items()})
    logged = _read_log(layout, log)
    series |= {name: _logs(name, series[name]) for name in logged}
    values = _side_by_side([x.reshape(len(x), -1) for x in series.values()])
    check_count("presample", presample, 0)
    if presample >= len(values):
        raise ModelError(f"`presample` is {presample}, but the data have {len(values)} periods.")
    known = concrete(values)
    if known is not None and np.isnan(known).all():
        raise ModelError("Every value in the data is missing.")
    return Observations(
        layout,
        tuple(int(i) for name in series for i in places[name]),
        tuple(np.isin(np.arange(layout.size), layout.indices(logged)).tolist()),
        presample,
        None if known is None else not np.isnan(known).any(),
        defaults.filter or FilterOptions(),
        values,
        _read_noise(layout, {} if noise is None else noise),
        filter,
    )


def observe_dated(
    signature: Signature,
    data: ByName,
    noise: ByName | None,
    log: Collection[str] | bool | None,
) -> tuple[Observations, tuple[str, ...] | None]:
    """`observe` for a result that covers the whole sample, and the labels of its periods."""
    read = as_data(data)
    read.defaults = defaults_of(data)
    return observe(signature, read, noise, log, 0), read.dates


def _checked(name: str, values: Floats, shape: tuple[int, ...]) -> Floats:
    if values.ndim == len(shape) + 2 and len(values) == 1:
        values = values[0]  # one simulated path
    if values.ndim != len(shape) + 1 or values.shape[1:] != shape or not len(values):
        wanted = ", ".join(["periods", *map(str, shape)])
        raise ModelError(
            f"Column {name!r} must have shape ({wanted}), not {values.shape}. For several "
            "samples, use jax.vmap."
        )
    known = concrete(values)
    if known is not None and np.isinf(known).any():
        raise ModelError(
            f"Column {name!r} is infinite at position {np.argwhere(np.isinf(known))[0, 0]}. Mark a "
            "missing value with NaN."
        )
    return values


def _read_log(layout: Layout, log: Collection[str] | bool | None) -> list[str]:
    asked = read_log(log)
    if isinstance(asked, bool):
        return list(layout.names) if asked else []
    return [known_name(name, layout.names, "column in `log`:") for name in asked]


def _logs(name: str, values: Floats) -> Floats:
    known = concrete(values)
    if known is not None and (known <= 0).any():
        position = np.argwhere(known <= 0)[0, 0]
        raise ModelError(
            f"Cannot take the log of {name!r}: it is not positive at position {position}."
        )
    if isinstance(values, np.ndarray):
        return np.log(values)
    return jnp.log(jnp.where(values < 0, 0.0, values))  # a NaN would pass for a missing value


def _side_by_side(arrays: list[Floats]) -> Array:
    """On the host unless traced, so that under `jit` it is still known what is missing."""
    traced = any(map(is_traced, arrays))
    return (jnp if traced else np).concatenate(arrays, axis=-1, dtype=jnp.result_type(float))


def _read_noise(layout: Layout, noise: ByName) -> Array:
    if not hasattr(noise, "items"):
        raise ModelError(f"`noise` must be {{column: standard deviation}}, not {noise!r}.")
    sizes = {name: np.zeros(shape) for name, shape in layout.shapes.items()}
    for column, given in noise.items():
        name = known_name(column, layout.names, "column in `noise`:")
        size = as_floats(given, f"The noise of {column!r}")
        known = concrete(size)
        if size.shape not in ((), layout.shapes[name]) or (
            known is not None and not (np.isfinite(known) & (known >= 0)).all()
        ):
            raise ModelError(
                f"The noise of {column!r} must be a standard deviation of zero or more, not {size}."
            )
        sizes[name] = sizes[name] + (size if is_traced(size) else known)
    return _side_by_side([size.reshape(-1) for size in sizes.values()])
