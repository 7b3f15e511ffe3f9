"""Running a rule forward: the engine under `simulate`, `irf` and sample moments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _markov

from .._declare.flat import FlatModel
from .._errors import ModelError, SolveError, Status, concrete, listing, warn
from .policy import state_at, warn_outside
from .rule import State, outside_domain
from .solution import Solution

_NUMBERS_PER_CHUNK = 2**21


class Scenario(NamedTuple):
    """What the caller fixes, by name, for one path. The rest is drawn, or without a key, still.

    `initial` is period -1. `shocks` (in standard deviations) and `values` (levels) have a leading
    axis of periods.
    """

    initial: dict[str, Array]
    shocks: dict[str, Array]
    values: dict[str, Array]


class Incidents(NamedTuple):
    """What went wrong: entries of x not finite, states off the domain, constraints crossed."""

    not_finite: Array
    outside: Array | None
    crossed: Array | None


def draw_innovations(solution: Solution, key: Array | None, periods: int) -> tuple[Array, Any]:
    """Normal draws (periods, n_z), and uniform ones (periods + 1, n_chains) for the chains."""
    exogenous = solution.signature.exogenous
    normal = jnp.zeros((periods, exogenous.layout.size))
    if key is None:
        return normal, None
    if not exogenous.chains:
        return jax.random.normal(key, normal.shape), None
    first, second = jax.random.split(key)
    drawn = jax.random.normal(first, (periods, len(exogenous.continuous)))
    uniform = jax.random.uniform(second, (periods + 1, len(exogenous.chains)))
    return normal.at[:, exogenous.continuous].set(drawn), uniform


def run_path(
    solution: Solution, scenario: Scenario, normal: Array, uniform: Array | None
) -> tuple[Array, Incidents]:
    """One path of x, (periods, n_x), from the draws of `draw_innovations`."""
    flat, rule, setting = solution.signature, solution.rule, solution.setting
    exogenous, shocks, dtype = flat.exogenous, setting.shocks, setting.steady.dtype
    periods, layout = len(normal), exogenous.layout
    for name, given in scenario.shocks.items():
        normal = normal.at[:, layout.slices[name]].set(given.reshape(periods, -1))
    fixed = layout.indices(scenario.values)
    levels = jnp.hstack(
        [normal[:, :0], *(x.reshape(periods, -1) for x in scenario.values.values())]
    )
    chained = np.ones(layout.size, bool)
    chained[exogenous.continuous] = False
    follows = np.array([np.isin(entries, fixed).any() for entries in exogenous.chains], bool)

    def arrive(x: Array, regime: Array, draws: tuple, first: bool = False) -> State:
        """The next state after x."""
        z = jnp.where(chained, x[flat.n_y :], shocks.advance(x[flat.n_y :], draws[0]))
        if uniform is not None:
            regime = _move_chains(solution, scenario, regime, draws[1], first)
            z = exogenous.in_regime(z, regime, shocks)
        if len(fixed):
            z = z.at[fixed].set(draws[2])
            regime = jnp.where(follows, exogenous.nearest_regime(z, shocks), regime)
        return State(x[flat.states], z.astype(dtype), regime)

    def step(carry: tuple, draws: tuple) -> tuple[tuple, Array]:
        state, memory, incidents = carry
        memory, y = rule.step(memory, state, setting)
        x = jnp.concatenate([y.astype(dtype), state.z])
        incidents = jax.tree.map(jnp.logical_or, incidents, _incidents(solution, state, x))
        return (arrive(x, state.regime, draws), memory, incidents), x

    before = flat.assign(setting.steady, scenario.initial)
    _, z, regime = state_at(solution, before[flat.states], before[flat.n_y :])
    if uniform is not None:
        regime = _settle_chains(solution, scenario, regime, uniform[0])
        z = exogenous.in_regime(z, regime, shocks)
    draws = normal.astype(dtype), None if uniform is None else uniform[1:], levels.astype(dtype)
    state = arrive(before.at[flat.n_y :].set(z), regime, jax.tree.map(lambda a: a[0], draws), True)
    none = jax.tree.map(
        lambda a: jnp.zeros(a.shape, bool), jax.eval_shape(_incidents, solution, state, before)
    )
    ahead = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), draws)
    (_, _, incidents), path = lax.scan(step, (state, rule.start(state, setting), none), ahead)
    return path, incidents


def _is_set(solution: Solution, scenario: Scenario, chain: int) -> bool:
    """Whether the caller gave this chain's state in period -1."""
    exogenous = solution.signature.exogenous
    given = exogenous.layout.indices(n for n in scenario.initial if n in exogenous.layout)
    return bool(np.isin(exogenous.chains[chain], given).any())


def _draw_state(probabilities: Array, uniform: Array) -> Array:
    refusal = ModelError(
        "A simulated Markov chain jumps between states, so a sample has no derivative with respect "
        "to its probabilities. Use population moments, or declare the process as an AR1."
    )
    return _markov.draw(_implicit.forbid_gradient(probabilities, refusal), uniform)


def _settle_chains(solution: Solution, scenario: Scenario, regime: Array, uniform: Array) -> Array:
    """Period -1's regime: from the stationary distribution, unless the caller gave it."""
    for i, chain in enumerate(solution.setting.shocks.chains):
        if not _is_set(solution, scenario, i):
            weights = _markov.stationary(chain.transition, chain.initial)
            regime = regime.at[i].set(_draw_state(weights, uniform[i]))
    return regime


def _move_chains(
    solution: Solution, scenario: Scenario, regime: Array, uniform: Array, first: bool
) -> Array:
    moved = []
    for i, chain in enumerate(solution.setting.shocks.chains):
        weights = chain.transition[regime[i]]
        if first and chain.initial is not None and not _is_set(solution, scenario, i):
            weights = chain.initial
        moved.append(_draw_state(weights, uniform[i]))
    return jnp.stack(moved)


def _incidents(solution: Solution, state: State, x: Array) -> Incidents:
    flat, rule = solution.signature, solution.rule
    solution, state, x = lax.stop_gradient((solution, state, x))
    crossed = None
    if rule.local and isinstance(flat, FlatModel) and flat.complements:
        setting = solution.setting
        rest, z = setting.steady, setting.shocks.advance(state.z, 0 * state.z)
        nxt = jnp.concatenate([solution.rule(State(x[flat.states], z, state.regime), setting), z])
        a, b = flat.sides(state.lag, x, lambda f: f(nxt), setting)
        a_rest, b_rest = flat.sides(rest[flat.states], rest, lambda f: f(rest), setting)
        crossed = jnp.where(a_rest > b_rest, a, b) < -1e-9 * jnp.maximum(a_rest, b_rest)
    return Incidents(~jnp.isfinite(x), outside_domain(rule, state), crossed)


def map_paths(
    solution: Solution,
    one_path: Callable[[Array], tuple[Any, Incidents]],
    paths: int,
    periods: int,
) -> tuple[Any, Incidents]:
    """Stack `one_path(index)` over paths, in chunks of bounded memory, and merge the incidents."""
    chunks = min(
        paths, math.ceil(paths * periods * len(solution.setting.steady) / _NUMBERS_PER_CHUNK)
    )
    width = math.ceil(paths / chunks)
    if chunks == 1:
        stacked = jax.vmap(one_path)(jnp.arange(paths))
    else:
        indices = jnp.minimum(jnp.arange(math.ceil(paths / width) * width), paths - 1)
        stacked = lax.map(jax.vmap(one_path), indices.reshape(-1, width))
        stacked = jax.tree.map(lambda a: a.reshape(len(indices), *a.shape[2:])[:paths], stacked)
    return stacked[0], jax.tree.map(lambda flags: flags.any(axis=0), stacked[1])


def status_after(solution: Solution, incidents: Incidents) -> Array:
    """The solution's status, or `DIVERGED` if its simulation left the real numbers."""
    diverged = jnp.where(incidents.not_finite.any(), Status.DIVERGED.value, 0)
    return jnp.where(solution.ok, diverged, solution.status).astype(jnp.int32)


def report_incidents(solution: Solution, incidents: Incidents, throw: bool = True) -> None:
    """Raise or warn about a simulation, unless `jit` or `vmap` hides what happened."""
    known = concrete((solution.status, incidents))
    if known is None or known[0] != 0:
        return
    flat, incidents = solution.signature, known[1]
    if incidents.not_finite.any() and throw:
        names = listing(np.compress(incidents.not_finite, flat.variables.labels))
        raise SolveError(
            solution.rule.failure
            or f"The simulation of {names} reached NaN or infinity. Try smaller shocks, pruning, "
            "or a solution on a wider domain.",
            Status.DIVERGED,
        )
    warn_outside(solution, incidents.outside, "The simulation went")
    if isinstance(flat, FlatModel) and incidents.crossed is not None and incidents.crossed.any():
        names = listing(np.compress(incidents.crossed, flat.complements))
        warn(
            f"The simulation crosses the bound of {names}, which a local method holds in its "
            "steady-state regime. Use a global method, such as TimeIteration or ExtendedPath."
        )
