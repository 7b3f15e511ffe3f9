"""What a transition is told: its innovations, and its paths of exogenous levels and parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._declare.exogenous import Shocks
from ..._declare.layout import Shape, join
from ..._declare.signature import Signature
from ..._declare.views import check_names
from ..._errors import ModelError, as_floats, concrete, listing, unknown_name


class Announcement(NamedTuple):
    """Series {name: (length, ...)} from period 0, all learnt in that period.

    `shocks` are innovations in standard deviations, followed by zeros. `levels` of exogenous
    variables and `params` keep their last value for ever.
    """

    shocks: dict[str, Array]
    levels: dict[str, Array]
    params: dict[str, Array]


class ExogenousPaths(NamedTuple):
    """All that is given from period -1 to period T: each series has T + 2 rows.

    Attributes:
        z: the exogenous variables.
        params: the parameters that may change, derived ones too.
        final_params: the parameters that a caller may set, in the long run.
        final_shocks: the law of z in the long run, around its limit.
        valid: whether every process can take its parameters at every date.
    """

    z: Array
    params: dict[str, Array]
    final_params: dict[str, Array]
    final_shocks: Shocks
    valid: Array


def read_announcement(
    flat: Signature, periods: int, shocks: object, values: object
) -> Announcement:
    """Check a caller's `shocks=` and `values=`."""
    exogenous, announcement = flat.exogenous.layout, Announcement({}, {}, {})
    for name, series in check_names(shocks, "`shocks`").items():
        if name not in exogenous:
            if name in flat.parameters.defaults:
                raise ModelError(f"{name!r} is a parameter, so give its path in `values`.")
            raise unknown_name(name, exogenous.names, "exogenous variable in `shocks`:")
        if name in flat.exogenous.chain_names:
            raise ModelError(
                f"{name!r} is a MarkovChain, which has no innovations. Give its path in `values`."
            )
        announcement.shocks[name] = _read_series(
            name, series, exogenous.shapes[name], periods, "`shocks`"
        )
    for name, series in check_names(values, "`values`").items():
        if name in announcement.shocks:
            raise ModelError(f"{name!r} is in both `shocks` and `values`. Give one of them.")
        if name in exogenous:
            group, shape = announcement.levels, exogenous.shapes[name]
        elif name in flat.shown:
            raise ModelError(
                f"`values` takes parameters and exogenous variables, and {name!r} is determined by "
                "the model. Give its value in period -1 in `initial`."
            )
        elif name in flat.parameters.defaults or name in flat.parameters.derived:
            flat.parameters.check_free(name)
            group, shape = announcement.params, flat.parameters.defaults[name].shape
        else:
            known = [*exogenous.names, *flat.parameters.defaults]
            raise unknown_name(name, known, "parameter or exogenous variable in `values`:")
        group[name] = _read_series(name, series, shape, periods, "`values`")
        if name in flat.parameters.limits and (known := concrete(group[name])) is not None:
            for t, value in enumerate(known):
                if fault := flat.parameters.beyond_limits({name: value}):
                    raise ModelError(f"In period {t} of `values`: {fault}")
    return announcement


def read_point(flat: Signature, values: object, what: str) -> dict[str, Array]:
    """Check {variable: its value in one period}, such as `initial=`. Aliases are resolved."""
    point = {}
    for name, value in check_names(values, what).items():
        if name in flat.parameters.defaults:
            raise ModelError(f"{name!r} in {what} is a parameter. Set it in `params` or `values`.")
        shape, array = flat.shape(name), _read_finite(name, value, what)
        if array.shape not in ((), shape):
            raise ModelError(f"{name!r} has shape {shape}, but in {what} has shape {array.shape}.")
        point[flat.canonical(name)] = array
    return point


def _read_finite(name: str, value: object, what: str) -> Array:
    array = as_floats(value, f"{name!r} in {what}")
    if not isinstance(array, Array) and not np.isfinite(array).all():
        raise ModelError(f"{name!r} in {what} must be finite.")
    return array


def _read_series(name: str, series: object, shape: Shape, periods: int, what: str) -> Array:
    array = _read_finite(name, series, what)
    if array.shape == shape:
        array = array[None]
    if array.ndim == 0 or array.shape[1:] != shape or not len(array):
        wanted = ", ".join(["periods", *map(str, shape)])
        raise ModelError(
            f"{name!r} in {what} needs shape ({wanted}{',' * (not shape)}), not {array.shape}. "
            + (f"Each period takes all {np.prod(shape)} entries." if shape else "")
            + ("For many paths, use jax.vmap." if array.ndim > 1 and not shape else "")
        )
    if len(array) > periods:
        raise ModelError(
            f"{name!r} in {what} lasts {len(array)} periods, so the horizon of {periods} is too "
            "short. Raise `periods`."
        )
    return array


def refuse_undated(read_inside: set[str], changing: Mapping[str, ArrayLike]) -> None:
    """Refuse `p.x` inside E for a parameter x whose flag in `changing` is known to be true."""
    names = [name for name in changing if name in read_inside and concrete(changing[name])]
    if names:
        raise ModelError(
            f"The equations read {listing(f'p.{name}' for name in names)} inside E, but it changes "
            f"along this path, so its date matters. Write nxt.{names[0]} for next period's value, "
            f"or now.{names[0]} for this period's."
        )


def changes(series: Array) -> Array:
    """Whether a series (length, ...) is not constant: a NumPy flag where its values are known."""
    known = concrete(series)
    series = series if known is None else known
    return (abs(series[1:] - series[:-1]) > 0).any()


def unfold(
    flat: Signature,
    params: Mapping[str, Array],
    initial: Mapping[str, Array],
    announcement: Announcement,
    periods: int,
) -> ExogenousPaths:
    """The paths that it implies, from `params` and the exogenous entries of `initial`."""
    layout, parameters, rows = flat.exogenous.layout, flat.parameters, periods + 1
    dated = {
        name: jnp.concatenate([jnp.asarray(params[name])[None], _extend(series, rows, "edge")])
        for name, series in announcement.params.items()
    }
    final_params = dict(params) | {name: series[-1] for name, series in announcement.params.items()}

    def derive(changed: dict[str, Array]) -> dict[str, Array]:
        complete = parameters.complete(dict(params) | changed)[0]
        return {name: complete[name] for name in parameters.derived}

    if dated:
        dated |= jax.vmap(derive)(dated)
    before = parameters.complete(params)[0]
    law = flat.exogenous.shocks(before)
    z = layout.pack(layout.unpack(law.mean) | {n: x for n, x in initial.items() if n in layout})
    innovations = jnp.zeros((rows, layout.size), z.dtype)
    levels = innovations
    for name, series in announcement.shocks.items():
        padded = _extend(series, rows, "constant").reshape(rows, -1)
        innovations = innovations.at[:, layout.slices[name]].set(padded)
    for name, series in announcement.levels.items():
        levels = levels.at[:, layout.slices[name]].set(_extend(series, rows).reshape(rows, -1))
    held = np.isin(np.arange(layout.size), layout.indices(announcement.levels))
    moving = {name: series[1:] for name, series in dated.items() if name in flat.exogenous.reads}

    def advance(z: Array, row: tuple[dict[str, Array], Array, Array]) -> tuple[Array, tuple]:
        changed, innovation, level = row
        now = flat.exogenous.shocks(before | changed) if moving else law
        z = jnp.where(held, level, now.advance(z, innovation))
        return z, (z, now.valid)

    last, (path, valid) = lax.scan(advance, z, (moving, innovations, levels))
    final = flat.exogenous.shocks(parameters.complete(final_params)[0]) if moving else law
    if held.any():
        final = _holding(final, held, last)
    finite = jnp.isfinite(join(jax.tree.leaves((announcement, dict(initial))))).all()
    valid = valid.all() & finite & parameters.within_limits(announcement.params)
    return ExogenousPaths(jnp.vstack([z, path]), dated, final_params, final, valid)


def _extend(series: Array, length: int, mode: str = "edge") -> Array:
    return jnp.pad(series, [(0, length - len(series))] + [(0, 0)] * (series.ndim - 1), mode)


def _holding(law: Shocks, held: np.ndarray, z: Array) -> Shocks:
    """The law once the entries `held` stay as in z. Others that depend on them get a new mean."""
    step = jnp.where(held[:, None], np.eye(len(z)), law.persistence).astype(z.dtype)
    limit = lax.fori_loop(0, 24, lambda _, power: power @ power, step)
    return law._replace(
        mean=jnp.where(held, z, law.mean + limit @ (z - law.mean)),
        persistence=jnp.where(held[:, None], 0.0, law.persistence),
    )
