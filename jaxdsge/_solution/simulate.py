"""Simulations and impulse responses of any solution."""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxdsge.kernels import _trees

from .._compile import compiled
from .._declare.signature import Signature
from .._declare.views import check_names
from .._errors import ModelError, any_of, as_floats, blank_unless, concrete, listing, warn
from .._options import check_count, check_mesh, refuse_too_large
from .._types import ByName, Numbers
from . import naming
from .paths import (
    Incidents,
    Scenario,
    Simulator,
    draw_innovations,
    map_paths,
    report_incidents,
    run_path,
    status_after,
)
from .policy import read_states
from .solution import Solution, check_solution, named_values
from .tables import title_of
from .values import Values

__all__ = ["irf", "simulate"]


def simulate(
    solution: Solution,
    key: Array | None = None,
    periods: int | None = None,
    paths: int | None = None,
    burn_in: int = 0,
    *,
    shocks: ByName | None = None,
    values: ByName | None = None,
    initial: ByName | None = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Values:
    """Simulate a solution, and return {name: (paths, periods, ...)} in levels.

    Args:
        solution: the result of `solve`.
        key: a JAX random key. Path i has the same draws whatever the number of paths. Without a
            key, innovations that are not given are zero, Markov chains stay where they start,
            and options with taste shocks are the likeliest.
        periods: how many to keep. By default the length of `shocks` or `values`, or 200.
        paths: by default the leading axis of the inputs, or 1.
        burn_in: periods to simulate first and drop. `shocks` and `values` start with them.
        shocks: {name: (periods,) or (paths, periods)} innovations in standard deviations,
            followed by zeros.
        values: levels of exogenous variables, in the same shape. The last lasts for ever.
        initial: {name: value or (paths,)} in period -1. The default is the steady state.
        dtype: such as `jnp.float32`.
        mesh: devices among which to split the paths.
        throw: whether a path that reaches NaN or infinity raises, when called eagerly.
    """
    check_solution(solution)
    flat = solution.signature
    scenario = Scenario(
        read_initial(flat, initial),
        _read_series(flat, shocks, "shocks"),
        _read_series(flat, values, "values"),
    )
    for name in scenario.shocks:
        _check_has_innovations(flat, name)
        if name in scenario.values:
            raise ModelError(f"{name!r} is in both `shocks` and `values`. Give one of them.")
    check_count("burn_in", burn_in, least=0)
    longest = max((x.shape[1] for x in (scenario.shocks | scenario.values).values()), default=0)
    periods = (longest - burn_in if longest else 200) if periods is None else periods
    check_count("periods", periods)
    if longest > burn_in + periods:
        raise ModelError(f"`shocks` or `values` has {longest} periods, not {burn_in + periods}.")
    random = flat.exogenous.layout.size or flat.has_taste_shocks
    if key is None and not jax.tree.leaves(scenario) and random:
        raise ModelError(
            "Pass a key such as jax.random.key(0), or `shocks=`, `values=`, `initial=`."
        )
    paths = _count_paths(scenario, paths, 1)
    dtype = None if dtype is None else jnp.dtype(dtype)
    if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
        raise ModelError(f"`dtype` must be jnp.float32 or jnp.float64, not {dtype}.")
    check_mesh(mesh)
    refuse_long_paths(solution, paths, periods, burn_in, dtype)
    result, incidents = _simulate(
        solution, check_key(key), scenario, periods, paths, burn_in, dtype, mesh
    )
    report_incidents(solution, incidents, throw)
    return result._described(flat.titles)


def irf(
    solution: Solution,
    shock: str,
    periods: int = 40,
    size: Numbers = 1.0,
    *,
    initial: ByName | None = None,
    key: Array | None = None,
    paths: int | None = None,
    throw: bool = True,
) -> Values:
    """The response {name: (periods, ...)} to an innovation in period 0: level minus baseline.

    Args:
        solution: the result of `solve`.
        shock: an exogenous variable, or one entry of an array such as "z[2]".
        periods: the length of the response.
        size: the innovation in standard deviations.
        initial: the state in period -1. The default is the steady state.
        key: gives the generalised response, averaged over later shocks. Koop, Pesaran and
            Potter (1996), "Impulse response analysis in nonlinear multivariate models".
        paths: how many draws of later shocks. The default is 1,000.
        throw: whether a path that reaches NaN or infinity raises, when called eagerly.
    """
    check_solution(solution)
    check_count("periods", periods)
    flat = solution.signature
    layout = flat.exogenous.layout
    entries = layout.entries(shock, "exogenous variable")
    _check_has_innovations(flat, shock if shock in layout else shock.rpartition("[")[0])
    sizes = as_floats(size, "`size`")
    if sizes.size not in (1, len(entries)):
        raise ModelError(
            f"`size` has shape {sizes.shape}, but {shock!r} has {len(entries)} entries."
        )
    if key is None and paths is not None:
        raise ModelError("`paths` needs a `key`, to draw the later shocks.")
    scenario = Scenario(read_initial(flat, initial))
    paths = _count_paths(scenario, paths, 1 if key is None else 1000)
    refuse_long_paths(solution, paths, periods)
    result, incidents = _irf(
        solution, check_key(key), scenario, jnp.asarray(entries), sizes, periods, paths
    )
    report_incidents(solution, incidents, throw)
    known = concrete(sizes)
    amount = "" if known is None or known.size > 1 else f", {known.item():g} s.d."
    return naming.named(result)._described(flat.titles, title_of(shock, flat.titles).words + amount)


def refuse_long_paths(
    solution: Solution,
    paths: int,
    periods: int,
    burn_in: int = 0,
    dtype: DTypeLike | None = None,
) -> None:
    """Raise unless the results, and one path with its draws, fit in memory."""
    flat, itemsize = solution.signature, np.dtype(dtype or solution.setting.steady.dtype).itemsize
    numbers = int(paths) * int(periods) * flat.shown.size
    numbers += int(burn_in + periods) * (flat.variables.size + flat.exogenous.layout.size)
    refuse_too_large(
        f"A simulation of {paths:,} × {burn_in + periods:,} periods",
        itemsize * numbers,
        "Take fewer at a time. For moments alone, jd.moments keeps only sums.",
    )


def check_key(key: Array | None) -> Array | None:
    """Refuse anything but None or one JAX random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (key is None or typed or (dtype == np.uint32 and shape == (2,))):
        raise ModelError(f"`key` must be one random key, such as jax.random.key(0), not {key!r}.")
    return key


def is_large(periods: int, paths: int) -> bool:
    """Whether a simulation repays the time to compile it well."""
    return periods * paths >= 500_000


def path_key(key: Array | None, index: Array) -> Array | None:
    """The key of one path."""
    return None if key is None else jax.random.fold_in(key, index)


def read_initial(flat: Signature, initial: ByName | None) -> dict[str, Array]:
    """{name: (1 or paths, ...)} for period -1."""
    states = read_states(flat, initial, "`initial`")
    matter = {*flat.lags.names, *flat.exogenous.layout.names, *flat.exogenous.controls}
    if states and not matter & set(map(flat.canonical, states)):
        raise ModelError(
            f"`initial` sets no state, so it would change nothing. States: "
            f"{', '.join(sorted(matter))}."
        )
    warn_of_hidden_states(flat, states)
    for name, value in states.items():
        if value.ndim > len(flat.shape(name)) + 1:
            raise ModelError(f"{name!r} in `initial` has too many axes: shape {value.shape}.")
    return {n: x if x.ndim > len(flat.shape(n)) else x[None] for n, x in states.items()}


def warn_of_hidden_states(flat: Signature, initial: Collection[str]) -> None:
    """Warn if the names in `initial` give some endogenous states, but not the hidden ones."""
    unset = [name for name in flat.lags.names if name in flat.hidden and name not in initial]
    if unset and any(name in flat.endogenous for name in initial):
        warn(
            f"`initial` does not set the hidden state {listing(map(repr, unset), 5)}, such as a "
            "second lag, so that starts at its steady state."
        )


def _read_series(flat: Signature, series: ByName | None, what: str) -> dict[str, Array]:
    """{name: (1 or paths, periods, ...)}."""
    read, layout = {}, flat.exogenous.layout
    layout.check(check_names(series, f"`{what}`"), f"exogenous variable in `{what}`:")
    for name, value in read_states(flat, series, f"`{what}`").items():
        leading = value.ndim - len(layout.shapes[name])
        if leading not in (1, 2) or not value.size:
            raise ModelError(
                f"{name!r} in `{what}` needs leading axes (periods,) or (paths, periods), but has "
                f"shape {value.shape}."
            )
        read[name] = value if leading == 2 else value[None]
    return read


def _check_has_innovations(flat: Signature, name: str) -> None:
    if name in flat.exogenous.chain_names:
        raise ModelError(
            f"{name!r} is a MarkovChain, which has no innovations. Set its path with "
            "simulate(..., values=) or initial=."
        )


def _count_paths(scenario: Scenario, paths: int | None, default: int) -> int:
    counts = {len(x) for x in jax.tree.leaves(scenario)} - {1}
    paths = max(counts, default=default) if paths is None else paths
    check_count("paths", paths)
    if counts - {paths}:
        raise ModelError(f"There are {paths} paths, but the inputs have {sorted(counts)}.")
    return paths


def _scenario_of(scenario: Scenario, index: Array, periods: int) -> Scenario:
    """One path's scenario, with its series extended to `periods`."""
    one = jax.tree.map(lambda x: x[0] if len(x) == 1 else x[index], scenario)

    def extend(series: dict[str, Array], mode: str) -> dict[str, Array]:
        return {
            name: jnp.pad(x, [(0, periods - len(x))] + [(0, 0)] * (x.ndim - 1), mode)
            for name, x in series.items()
        }

    return Scenario(one.initial, extend(one.shocks, "constant"), extend(one.values, "edge"))


@partial(compiled, optimize=lambda *args: is_large(*args[3:5]), static_argnums=(3, 4, 5, 6, 7))
def _simulate(
    solution: Solution,
    key: Array | None,
    scenario: Scenario,
    periods: int,
    paths: int,
    burn_in: int,
    dtype: np.dtype | None,
    mesh: Mesh | None,
) -> tuple[Values, Incidents]:
    if dtype is not None:
        solution = _trees.cast(solution, dtype)
    total = burn_in + periods

    def one_path(index: Array) -> tuple[dict[str, Array], Incidents]:
        draws = draw_innovations(solution, path_key(key, index), total)
        x, incidents = run_path(solution, _scenario_of(scenario, index, total), *draws)
        x = solution.signature.shown_as(x[burn_in:], solution.setting.params)
        return dict(named_values(solution.signature, x)), incidents

    # A linear path needs little room beyond its results, so chunks would only add a copy.
    held = burn_in if Simulator(solution, scenario).is_linear and not scenario.shocks else total
    named, incidents = map_paths(solution, one_path, paths, held, mesh)
    status = status_after(solution, incidents)
    named = blank_unless(status == 0, named)
    ordered = {name: named[name] for name in solution.signature.shown.names}
    return Values(ordered, status, ("path", "period")), incidents


@partial(compiled, static_argnums=(5, 6))
def _irf(
    solution: Solution,
    key: Array | None,
    scenario: Scenario,
    entries: Array,
    size: Array,
    periods: int,
    paths: int,
) -> tuple[Values | jax.tree_util.Partial, Incidents]:
    def one_path(index: Array) -> tuple[Array, Incidents]:
        normal, uniform = draw_innovations(solution, path_key(key, index), periods)
        baseline = normal.at[0].set(0.0)
        both = jnp.stack([baseline.at[0, entries].set(size.ravel()), baseline])
        one = _scenario_of(scenario, index, periods)
        x, incidents = jax.vmap(lambda normal: run_path(solution, one, normal, uniform))(both)
        return x[0] - x[1], any_of(incidents)

    responses, incidents = map_paths(solution, one_path, paths, 2 * periods)
    status = status_after(solution, incidents)
    response = blank_unless(status == 0, responses.mean(axis=0))
    response = solution.signature.shown_as(response, solution.setting.params)
    name = partial(named_values, solution.signature, axes=("period",))
    return naming.name_now_or_later(solution.signature.shown, name, response, status), incidents
