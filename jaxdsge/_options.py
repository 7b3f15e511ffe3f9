"""Checks of the options that many calls share."""

import math
from collections.abc import Collection, Iterable

import jax
import numpy as np

from jaxdsge.kernels import _profile

from ._errors import ModelError, listing

SMALLEST_LOGGED = 1e-8  # below this, a steady state is a zero that rounding left positive


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that should be a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def check_choice(name: str, value: object, choices: tuple) -> None:
    """Refuse an option that is not one of `choices`."""
    if value not in choices:
        raise ModelError(f"`{name}` must be one of {listing(map(repr, choices))}, not {value!r}.")


def check_mesh(mesh: object) -> None:
    """Refuse a `mesh` option that is neither None nor a mesh of devices."""
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise ModelError(
            f'`mesh` must be like jax.make_mesh((jax.device_count(),), ("devices",)), not {mesh!r}.'
        )


def check_tolerances(below: float = math.inf, /, **tolerances: object) -> None:
    """Refuse a tolerance that is not a number between zero and `below`."""
    wanted = "a positive number" if below == math.inf else f"a number between 0 and {below:g}"
    most = math.nextafter(below, 0) if math.isfinite(below) else below
    for name, value in tolerances.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= most:
            raise ModelError(f"`{name}` must be {wanted}, not {value!r}.")


def read_log(log: object) -> tuple[str, ...] | bool:
    """A `log=` option as a flag or a tuple of names."""
    if log is None or isinstance(log, bool | np.bool_):
        return bool(log)
    names = (log,) if isinstance(log, str) else log
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"`log` must be True, False or a list of names, not {log!r}.")
    return tuple(names) or False


def read_names(names: Iterable[str] | None, default: Iterable[str] = ()) -> list[str]:
    """An option that takes one name or several, as a list. None gives the `default`."""
    return [names] if isinstance(names, str) else list(default if names is None else names)


def refuse_too_large(what: str, n_bytes: float, advice: str) -> None:
    """Raise if `what` ("A grid of 1,000,000 points") would need more memory than there is."""
    available = _profile.device_profile().memory
    if n_bytes > available:
        need, have = (f"{float(f'{x / 2**30:.3g}'):,.15g}" for x in (n_bytes, available))
        raise ModelError(
            f"{what} is too large: it needs about {need} GiB of memory, and there are {have} GiB. "
            f"{advice}"
        )
