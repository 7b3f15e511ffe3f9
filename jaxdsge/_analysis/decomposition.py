"""What each shock contributes to a variable's variance, and to its history."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _covariance, _filter, _moving_average

from .._compile import compiled
from .._declare.signature import Signature
from .._errors import ModelError, blank_unless, concrete, listing, warn
from .._options import check_count, read_log
from .._solution.simulate import refuse_long_paths
from .._solution.solution import Solution, check_solution
from .._types import ByName
from .dated import Rows
from .decomposition_results import Decomposition
from .estimation.laws import linear_law
from .estimation.observations import Observations, observe_dated
from .estimation.smoother import history, raise_if_singular
from .moments import read_smoothing

__all__ = ["shock_decomposition", "variance_decomposition"]

INITIAL = "initial"


def variance_decomposition(
    solution: Solution,
    hp: ArrayLike | None = None,
    log: Collection[str] | bool = False,
    *,
    horizons: Sequence[int] | None = None,
) -> Decomposition:
    """Each shock's share of each variable's variance, from 0 to 1, as `result["y"]["e"]`.

    The solution must be linear. Correlated shocks are split in Cholesky order, as for `irf`. The
    shares of a variable that does not vary are NaN.

    Args:
        hp, log: as for `moments`. To first order a variable's log has the same shares.
        horizons: gives the shares (horizons,) of the forecast errors, where 1 is the impact.
    """
    check_solution(solution)
    flat, hp, log = solution.signature, read_smoothing(hp), read_log(log)
    for name in () if isinstance(log, bool) else log:
        flat.canonical(name)
    if horizons is not None:
        if hp is not None:
            raise ModelError("Forecast errors are not filtered, so give `hp` or `horizons`.")
        if np.ndim(horizons) > 1 or not np.size(horizons):
            raise ModelError(f"`horizons` must be a list such as [1, 4, 8], not {horizons!r}.")
        horizons = np.ravel(horizons).tolist()
        for horizon in horizons:
            check_count("horizons", horizon)
        refuse_long_paths(solution, flat.exogenous.layout.size, max(horizons))
    result, stationary = variance_shares(solution, hp, horizons and tuple(horizons))
    known = concrete((solution.status, stationary))
    if known is not None and known[0] == 0 and not known[1].all():
        warn(
            f"{listing(np.compress(~known[1], flat.shown.labels))}: nonstationary (a unit root), "
            "so the shares of the variance are NaN. Pass `hp=` or `horizons=`."
        )
    return result


@partial(compiled, static_argnums=2)
def variance_shares(
    solution: Solution, hp: _filter.Filter | None, horizons: tuple[int, ...] | None
) -> tuple[Decomposition, Array]:
    """`variance_decomposition`, and which of the variables that it shows have a variance."""
    flat, law = solution.signature, linear_law(solution)
    shown = flat.shown_indices
    if isinstance(law, _covariance.StateSpace):
        law = law._replace(C=law.C[shown], D=law.D[shown])
    else:
        law = law[:, shown]
    if horizons is None:
        parts, stationary = _covariance.variances_by_shock(law, hp)
    else:
        squares = _covariance.impulse_responses(law, max(horizons)) ** 2
        parts = squares.cumsum(axis=0)[np.array(horizons) - 1]
        stationary = jnp.ones(len(shown), bool)
    total = parts.sum(axis=-1)
    size = jnp.maximum(solution.setting.steady[shown] ** 2, total.max(initial=0, where=stationary))
    varies = stationary & (total > (100 * jnp.finfo(total.dtype).eps) ** 2 * size)
    shares = jnp.where(varies, jnp.moveaxis(parts, -1, 0) / jnp.where(varies, total, 1.0), jnp.nan)
    labels, rows = tuple(flat.exogenous.layout.labels), horizons and Rows("horizon", horizons)
    shares = blank_unless(solution.ok, shares)
    titles = tuple(flat.titles.items())
    return Decomposition(
        flat.shown, labels, rows or None, shares, solution.status, titles
    ), stationary


def shock_decomposition(
    solution: Solution,
    data: ByName,
    noise: ByName | None = None,
    *,
    groups: Mapping[str, Collection[str]] | None = None,
    log: Collection[str] | bool | None = None,
    throw: bool = True,
) -> Decomposition:
    """What each smoothed shock added to each variable, as `result["y"]["e"]` (periods,).

    The part "initial" is what is left of the state before the sample. The parts sum to the
    smoothed variable less its steady state, in logs for the series in `log`.

    Args:
        groups: {name: shocks} to report together. A shock in no group keeps its own part.
        data, noise, log, throw: as for `smooth`.
    """
    check_solution(solution)
    flat = solution.signature
    names, members = _read_groups(flat, {} if groups is None else groups)
    seen, dates = observe_dated(flat, data, noise, log)
    array, status = _contributions(solution, seen, members)
    if throw:
        raise_if_singular(solution, seen, status)
    titles = tuple(flat.titles.items())
    return Decomposition(flat.shown, (*names, INITIAL), Rows.dated(dates), array, status, titles)


def shock_entries(flat: Signature, shocks: object, option: str) -> list[int]:
    """Where the `shocks` of an option lie in z. Each is a name, or an entry such as "z[2]"."""
    layout, kind = flat.exogenous.layout, f"shock in {option}:"
    names = [shocks] if isinstance(shocks, str) else shocks
    if not isinstance(names, Collection) or not len(names):
        raise ModelError(f"{option} must be a list of shocks, not {shocks!r}.")
    return list(dict.fromkeys(entry for name in names for entry in layout.entries(name, kind)))


def _read_groups(flat: Signature, groups: object) -> tuple[list[str], np.ndarray]:
    """The names of the parts, and which shocks each holds: (parts, k)."""
    if not isinstance(groups, Mapping):
        raise ModelError(f'`groups` must be like {{"supply": ["a", "w"]}}, not {groups!r}.')
    labels = flat.exogenous.layout.labels
    parts = [(str(x), shock_entries(flat, own, f"the group {x!r}")) for x, own in groups.items()]
    grouped = [entry for _, entries in parts for entry in entries]
    if twice := [labels[entry] for entry in grouped if grouped.count(entry) > 1]:
        raise ModelError(f"The shock {twice[0]!r} is in two groups.")
    parts += [(label, [i]) for i, label in enumerate(labels) if i not in grouped]
    names = [name for name, _ in parts]
    if twice := [name for name in names if [*names, INITIAL].count(name) > 1]:
        raise ModelError(f"Two parts would be named {twice[0]!r}. Name a group otherwise.")
    return names, np.array([np.isin(np.arange(len(labels)), own) for _, own in parts], float)


@compiled
def _contributions(
    solution: Solution, seen: Observations, members: np.ndarray
) -> tuple[Array, Array]:
    law, steady = linear_law(solution), solution.setting.steady
    paths, shocks, _, status = history(solution, seen)

    def effect(shocks: Array) -> Array:
        if not isinstance(law, _covariance.StateSpace):
            return _moving_average.respond(law, jnp.pad(shocks, ((len(law) - 1, 0), (0, 0))))
        pushes = shocks @ law.B.T
        lagged = lax.scan(lambda s, push: (law.A @ s + push, s), jnp.zeros(len(law.A)), pushes)[1]
        return lagged @ law.C.T + shocks @ law.D.T

    parts = jax.vmap(effect)(members[:, None] * shocks)
    parts = jnp.concatenate([parts, (paths - parts.sum(axis=0))[None]])
    parts /= jnp.where(seen.in_logs(len(steady)), steady, 1.0)
    return blank_unless(status == 0, parts[..., solution.signature.shown_indices]), status
