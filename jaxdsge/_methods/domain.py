"""Where a global method works: default bounds, and the user's own.

An axis is an entry of the state concat(lag, z).
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _covariance

from .._declare.flat import FlatModel
from .._declare.layout import entry_labels
from .._declare.signature import Setting, Signature
from .._errors import ModelError, as_floats, concrete, listing, unknown_name
from .._options import SMALLEST_LOGGED
from .._types import ByName, Floats, Numbers

T = TypeVar("T")
Interval = tuple[Array, Array]  # (low, high)
Bounds = Mapping[str, Sequence[Numbers] | Floats]  # as a user gives them

# The least distance from the steady state to a bound, as a share of the state's size.
_SLOW_STOCK, _WITHOUT_VARIANCE = 0.25, 0.02


def axis_labels(signature: Signature) -> list[str]:
    """A label for each axis, such as "k", "k[0]" or "z"."""
    return signature.lags.labels + signature.exogenous.layout.labels


def axis_indices(signature: Signature) -> np.ndarray:
    """Where each axis's variable lies in x."""
    return np.concatenate([signature.states, np.arange(signature.n_y, signature.variables.size)])


def continuous_axes(signature: Signature) -> np.ndarray:
    """The axes that do not follow a Markov chain: all lags, then the other entries of z."""
    n_lag = signature.lags.size
    return np.concatenate([np.arange(n_lag), n_lag + signature.exogenous.continuous])


def continuous_labels(signature: Signature) -> list[str]:
    """The name by which `grid` and `bounds` know each of `continuous_axes`."""
    return [axis_labels(signature)[axis] for axis in continuous_axes(signature)]


def response_matrix(on_lag: Array, on_z: Array) -> Array:
    """The derivative (n_x, axes) of x = (y, z) under a first-order rule."""
    n_lag, n_z = on_lag.shape[1], on_z.shape[1]
    return jnp.block([[on_lag, on_z], [jnp.zeros((n_z, n_lag)), jnp.eye(n_z)]])


def state_covariance(motion: Array, loading: Array) -> Array:
    """The covariance of s' = motion s + loading ε after 2^10 periods: finite for a unit root."""
    return _covariance.accumulated(motion, loading, 10)[1]


def spread_without_risk(steady: Array, stock: np.ndarray, spread: Array) -> Array:
    """How far each way to cover the axes whose `spread` is nil, and zero for the others.

    In a model without any risk, only a wide interval can show how each `stock` matters.
    """
    size = size_of(steady)
    still = spread < 1e-7 * size
    return still * size * jnp.where(stock & still.all(), _SLOW_STOCK, _WITHOUT_VARIANCE)


def size_of(steady: Array) -> Array:
    """The size of each level, and one where that is zero."""
    return jnp.where(jnp.abs(steady) > SMALLEST_LOGGED, jnp.abs(steady), 1.0)


def default_bounds(
    signature: Signature,
    setting: Setting,
    on_lag: Array,
    on_z: Array,
    width: float = 5.0,
    essential: Array | bool = False,
) -> tuple[Array, Array]:
    """(low, high) for each axis: `width` first-order standard deviations about the steady state.

    A slow stock, or any stock in a model without risk, gets at least a quarter of its level
    each way, and a state without variance a small interval. A positive stock stays positive
    unless it varies by far more than its level and is not `essential`. A chain spans its values.
    The bounds are constants to `grad`. With zeros for `on_lag` and `on_z`, those of z are still
    right.
    """
    setting, on_lag, on_z = lax.stop_gradient((setting, on_lag, on_z))
    shocks, indices = setting.shocks, axis_indices(signature)
    n_lag, stock = signature.lags.size, indices < signature.n_y
    steady = jnp.concatenate([setting.steady[: signature.n_y], shocks.mean])[indices]
    response = response_matrix(on_lag, on_z)
    z_rows = jnp.hstack([jnp.zeros((len(shocks.mean), n_lag)), shocks.persistence])
    motion = jnp.vstack([response[signature.states], z_rows])
    cov = state_covariance(motion, jnp.pad(shocks.loading, ((n_lag, 0), (0, 0))))
    spread = width * jnp.sqrt(jnp.maximum(jnp.diag(cov), 0.0))

    level, size = jnp.abs(steady) > SMALLEST_LOGGED, size_of(steady)
    slow = stock & level & (jnp.diag(motion) >= 0.8)
    floor = jnp.where(slow, _SLOW_STOCK * size, spread_without_risk(steady, stock, spread))
    spread = jnp.maximum(spread, floor)
    share = spread / size
    positive = stock & level & (steady > 0) & ((share < 2) | essential)
    low = jnp.where(positive, steady * jnp.exp(-share), steady - spread)
    skew = jnp.minimum(share, jnp.where(share < 2, 1, 4)) / 2  # from the series of exp(share)
    high = steady + spread * jnp.where(positive, 1 + skew, 1.0)

    for entries, chain in zip(signature.exogenous.chains, shocks.chains, strict=True):
        axes, columns = np.nonzero(indices[:, None] == signature.n_y + entries)
        least, most = chain.values.min(axis=0)[columns], chain.values.max(axis=0)[columns]
        low = low.at[axes].set(least)
        high = high.at[axes].set(
            jnp.where(most > least, most, least + _WITHOUT_VARIANCE * size[axes])
        )
    return low, high


def essential_axes(equations: FlatModel, setting: Setting, axes: list[int]) -> Array:
    """For each axis, whether the conditions cease to exist if it stays at zero, as with capital."""
    setting = lax.stop_gradient(setting)

    def undefined(emptied: Array) -> Array:
        x = jnp.where(emptied, 0.0, setting.steady)
        residuals = equations.residuals(x[equations.states], x, lambda f: f(x), setting)
        return ~jnp.isfinite(residuals).all()

    return jax.vmap(undefined)(jnp.array(axes)[:, None] == jnp.arange(len(setting.steady)))


def check_grid(grid: ByName | None) -> dict[str, Array] | None:
    """The option `grid` as {name: increasing floats}. Traced values are not checked."""
    if grid is None:
        return None
    checked = {}
    for name, given in _mapping(grid, 'grid={"k": jnp.linspace(1, 5, 50)}').items():
        what = f"The grid for {name!r}"
        checked[name] = points = as_floats(given, what)
        if points.ndim == 0 or points.shape[-1] < 2:
            raise ModelError(f"{what} must list at least two points, such as linspace(1, 5, 50).")
        known = concrete(points)
        if known is not None and not (np.isfinite(known).all() and (np.diff(known) > 0).all()):
            raise ModelError(f"{what} must be finite and strictly increasing.")
    return checked


def check_bounds(bounds: Bounds | None) -> dict[str, Interval] | None:
    """The option `bounds` as {name: (low, high)}. Traced values are not checked."""
    if bounds is None:
        return None
    checked = {}
    for name, pair in _mapping(bounds, 'bounds={"k": (1.0, 5.0)}').items():
        what = f"The bounds for {name!r}"
        try:
            low, high = (as_floats(end, what) for end in pair)
            np.broadcast_shapes(low.shape, high.shape)
        except (TypeError, ValueError):
            raise ModelError(f"{what} must be a pair (low, high), not {pair!r}.") from None
        known = concrete((low, high))
        if known is not None:
            with np.errstate(invalid="ignore"):
                span = known[1] - known[0]
            if not (np.isfinite(span) & (span > 0)).all():
                raise ModelError(f"{what} must be finite with low < high, not {pair!r}.")
        checked[name] = low, high
    return checked


def _mapping(option: Mapping[str, T], example: str) -> Mapping[str, T]:
    if not isinstance(option, Mapping) or not all(isinstance(name, str) for name in option):
        raise ModelError(f"Give `{example.partition('=')[0]}` by name, as in {example}.")
    return option


def grids_by_axis(signature: Signature, grid: Mapping[str, Array] | None) -> dict[int, Array]:
    """{axis: points} from a checked `grid`. An array variable takes one grid, or one an entry."""
    return _by_axis(signature, grid or {}, "grid", trailing=1)


def bounds_by_axis(
    signature: Signature, bounds: Mapping[str, Interval] | None
) -> dict[int, Interval]:
    """{axis: (low, high)} from checked `bounds`."""
    low, high = (
        _by_axis(signature, {name: pair[end] for name, pair in (bounds or {}).items()}, "bounds")
        for end in (0, 1)
    )
    return {axis: (low[axis], high[axis]) for axis in low}


def _by_axis(
    signature: Signature, values: Mapping[str, Array], option: str, trailing: int = 0
) -> dict[int, Array]:
    found: dict[int, Array] = {}
    for name, value in values.items():
        axes, shape = axes_named(signature, name, option)
        rest = value.shape[value.ndim - trailing :]
        try:
            entries = jnp.broadcast_to(value, shape + rest).reshape(-1, *rest)
        except ValueError:
            raise ModelError(
                f"`{option}` for {name!r} has shape {value.shape}, which does not fit a variable "
                f"of shape {shape}."
            ) from None
        if found.keys() & axes.keys():
            raise ModelError(f"`{option}` gives {name!r} twice, under two names.")
        found |= {axis: entries[entry] for axis, entry in axes.items()}
    return found


def axes_named(
    signature: Signature, name: str, option: str
) -> tuple[dict[int, int], tuple[int, ...]]:
    """{continuous axis: entry} for a state, an alias or one entry ("k[0]"), and its shape."""
    labels, variable = axis_labels(signature), signature.aliases.get(name, name)
    shape = signature.variables.shapes.get(variable, ())
    entries = {label: i for i, label in enumerate(entry_labels(variable, shape))}
    continuous = continuous_axes(signature).tolist()
    if axes := {axis: entries[labels[axis]] for axis in continuous if labels[axis] in entries}:
        return axes, shape
    states = dict.fromkeys(labels[axis].partition("[")[0] for axis in continuous)
    if variable in signature.exogenous.chain_names:
        raise ModelError(f"`{option}` names {name!r}, a Markov chain, which has its own states.")
    if variable in signature.variables:
        raise ModelError(
            f"`{option}` names {name!r}, which is not a state: no equation reads its lag. "
            f"The states are: {listing(states) or 'none'}."
        )
    raise unknown_name(name, states, f"state in `{option}`:")
