"""Running a rule forward: the engine under `simulate`, `irf` and sample moments."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxdsge.kernels import _devices, _implicit, _markov, _profile, _random

from .._declare.flat import FlatModel
from .._errors import ModelError, SolveError, Status, any_of, concrete, listing, warn
from .._pytree import narrow
from .._storage.fingerprint import refuse_if_changed
from .linear_rule import LinearRule
from .policy import state_at, warn_outside
from .rule import Memory, State, outside_domain
from .solution import Solution

T = TypeVar("T")
Flags = TypeVar("Flags")

_LONG = 64  # periods from which a linear rule's own way to run repays its compilation


class Scenario(NamedTuple):
    """What the caller fixes, by name, for one path. The rest is drawn, or without a key, still.

    `initial` is period -1. `shocks` (in standard deviations) and `values` (levels) have a leading
    axis of periods.
    """

    initial: dict[str, Array] = {}
    shocks: dict[str, Array] = {}
    values: dict[str, Array] = {}


class Incidents(NamedTuple):
    """What went wrong: entries of x not finite, states off the domain, constraints crossed.

    `failed` marks the periods without a solution, for a rule that solves a problem in each.
    """

    not_finite: Array
    outside: Array | None = None
    crossed: Array | None = None
    failed: Array | None = None


class Cursor(NamedTuple):
    """Where a path stands: the state of its next period, and what the rule carries beside it.

    With taste shocks, `taste` is the uniform draw that picks that period's options.
    """

    state: State
    memory: Memory
    taste: Array | None = None


def draw_innovations(
    solution: Solution, key: Array | None, periods: int, start: ArrayLike = 0
) -> tuple[Array, Array | None]:
    """Normal draws (periods, n_z), and uniform ones (periods + 1, n_chains) for the chains.

    They begin in period `start`, and the uniform ones a period earlier. Taste shocks take one more
    column of those.
    """
    exogenous = solution.signature.exogenous
    normal = jnp.zeros((periods, exogenous.layout.size))
    if key is None:
        return normal, None
    drawn = _random.normal(key, start, periods, len(exogenous.continuous))
    if not (columns := len(exogenous.chains) + solution.signature.has_taste_shocks):
        return drawn, None
    uniform = _random.uniform(key, start, periods + 1, columns)
    return normal.at[:, exogenous.continuous].set(drawn), uniform


def run_path(
    solution: Solution, scenario: Scenario, normal: Array, uniform: Array | None
) -> tuple[Array, Incidents]:
    """One path of x, (periods, n_x), from the draws of `draw_innovations`."""
    simulator = Simulator(solution, scenario)
    later = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), simulator.inputs(normal, uniform))
    _, x, incidents = simulator.advance(simulator.start(normal, uniform), later)
    if solution.rule.failure:
        incidents = incidents._replace(failed=~jnp.isfinite(x).all(axis=1))
    return x, incidents


def random_path(solution: Solution, key: Array, periods: int) -> tuple[Array, Incidents]:
    """One path from the steady state, of which only leaving the real numbers is reported."""
    x, incidents = run_path(solution, Scenario(), *draw_innovations(solution, key, periods))
    return x, Incidents(incidents.not_finite)


class Simulator:
    """A path of a solution under a scenario, which can be taken in stretches."""

    def __init__(self, solution: Solution, scenario: Scenario) -> None:
        if not solution.rule.local:
            refuse_if_changed(solution.problem)
        self.solution, self.scenario = solution, scenario
        self.flat, self.setting = solution.signature, solution.setting
        self.fixed = self.flat.exogenous.layout.indices(scenario.values)

    def inputs(self, normal: Array, uniform: Array | None) -> tuple:
        """What arrives in each period: innovations, the chains' draws, and any given levels."""
        layout, periods = self.flat.exogenous.layout, len(normal)
        for name, given in self.scenario.shocks.items():
            normal = normal.at[:, layout.slices[name]].set(given.reshape(periods, -1))
        given_levels = (x.reshape(periods, -1) for x in self.scenario.values.values())
        levels, dtype = jnp.hstack([normal[:, :0], *given_levels]), self.setting.steady.dtype
        return normal.astype(dtype), None if uniform is None else uniform[1:], levels.astype(dtype)

    def start(self, normal: Array, uniform: Array | None) -> Cursor:
        """Period 0, under the draws of `draw_innovations`."""
        first = jax.tree.map(lambda a: a[0], self.inputs(normal, uniform))
        return self.begin(first, None if uniform is None else uniform[0])

    def begin(self, inputs: tuple, uniform: Array | None) -> Cursor:
        """Period 0, given its inputs and the chains' draws of the period before."""
        flat, solution = self.flat, self.solution
        before = flat.assign(self.setting.steady, self.scenario.initial)
        _, z, regime = state_at(solution, before[flat.states], before[flat.n_y :])
        if uniform is not None:
            regime = _settle_chains(solution, self.scenario, regime, uniform)
            z = flat.exogenous.in_regime(z, regime, self.setting.shocks)
        state = self.next_state(before.at[flat.n_y :].set(z), regime, inputs, first=True)
        return Cursor(state, solution.rule.start(state, self.setting), self._taste(inputs))

    def advance(self, cursor: Cursor, inputs: tuple) -> tuple[Cursor, Array, Incidents]:
        """x (periods, n_x) from the cursor's period on. Row t of `inputs` follows period t."""
        solution, setting = self.solution, self.setting
        if self.is_linear and len(inputs[0]) >= _LONG:
            rule = narrow(LinearRule, solution.rule)
            state, path, not_finite = rule.linear_path(cursor.state, inputs[0], setting)
            return cursor._replace(state=state), path, Incidents(not_finite)

        def step(carry: tuple[Cursor, Incidents], inputs: tuple) -> tuple[tuple, Array]:
            (memory, x), state, incidents = self.decide(carry[0]), carry[0].state, carry[1]
            incidents = jax.tree.map(jnp.logical_or, incidents, _incidents(solution, state, x))
            state = self.next_state(x, state.regime, inputs)
            return (Cursor(state, memory, self._taste(inputs)), incidents), x

        shapes = jax.eval_shape(_incidents, solution, cursor.state, setting.steady)
        none = jax.tree.map(lambda a: jnp.zeros(a.shape, bool), shapes)
        # A gradient takes each step again, which is quicker than storing all that it computes.
        repeated = jax.checkpoint(step, prevent_cse=False)
        (cursor, incidents), path = lax.scan(repeated, (cursor, none), inputs)
        return cursor, path, incidents

    def decide(self, cursor: Cursor) -> tuple[Memory, Array]:
        """What the rule carries on, and x (n_x,), in the cursor's period."""
        (state, memory, taste), rule = cursor, self.solution.rule
        if taste is None:
            memory, y = rule.step(memory, state, self.setting)
        else:
            y = rule.draw(state, taste, self.setting)
        return memory, jnp.concatenate([y.astype(self.setting.steady.dtype), state.z])

    @property
    def is_linear(self) -> bool:
        """Whether the state follows a linear recurrence, with no bound to watch."""
        flat = self.flat
        watched = flat.exogenous.chains or len(self.fixed) or getattr(flat, "complements", ())
        return isinstance(self.solution.rule, LinearRule) and not watched

    def _taste(self, inputs: tuple) -> Array | None:
        uniform = inputs[1]
        return uniform[-1] if self.flat.has_taste_shocks and uniform is not None else None

    def next_state(self, x: Array, regime: Array, inputs: tuple, first: bool = False) -> State:
        """The next state after x."""
        exogenous, shocks, z = self.flat.exogenous, self.setting.shocks, x[self.flat.n_y :]
        normal, uniform, levels = inputs
        continuous = np.isin(np.arange(len(z)), exogenous.continuous)
        z = jnp.where(continuous, shocks.advance(z, normal), z)

        def moved(z: Array, transitions: dict[int, Array]) -> tuple[Array, Array]:
            new = regime
            if uniform is not None and exogenous.chains:
                new = _move_chains(
                    self.solution, self.scenario, regime, uniform, first, transitions
                )
                z = exogenous.in_regime(z, new, shocks)
            if len(self.fixed):
                z = z.at[self.fixed].set(levels)
                follows = np.array([np.isin(chain, self.fixed).any() for chain in exogenous.chains])
                new = jnp.where(follows, exogenous.nearest_regime(z, shocks), new)
            return z, new

        z, new = moved(z, {})
        if exogenous.controlled:  # whose moves depend on x, and on the other chains' new states
            lag, now = self.flat.named(x), exogenous.layout.unpack(z)
            z, new = moved(z, exogenous.transitions(lag, now, self.setting.params))
        return State(x[self.flat.states], z.astype(x.dtype), new)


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
    solution: Solution,
    scenario: Scenario,
    regime: Array,
    uniform: Array,
    first: bool,
    transitions: dict[int, Array],
) -> Array:
    """The next regime. `transitions` replace those of some chains."""
    moved = []
    for i, chain in enumerate(solution.setting.shocks.chains):
        weights = jnp.asarray(transitions.get(i, chain.transition))[regime[i]]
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
    one_path: Callable[[Array], tuple[T, Flags]],
    paths: int,
    periods: int,
    mesh: Mesh | None = None,
) -> tuple[T, Flags]:
    """Stack `one_path(index)` over paths, in chunks of bounded memory, and merge the incidents."""
    width = _chunk_width(solution, paths, periods)
    results, incidents = _devices.map_in_chunks(one_path, jnp.arange(paths), width, mesh)
    return results, any_of(incidents)


def average_paths(
    solution: Solution, one_path: Callable[[Array], tuple[T, Flags]], paths: int, periods: int
) -> tuple[T, Flags]:
    """The mean over paths of `one_path`'s first result, and the union of the flags in its second.

    Memory does not grow with the number of paths.
    """
    chunks = math.ceil(paths / _chunk_width(solution, paths, periods))
    width = math.ceil(paths / chunks)

    @jax.jit
    def of_chunk(first: Array) -> tuple[T, Flags]:
        indices = first + jnp.arange(width)
        values, flags = jax.vmap(one_path)(jnp.minimum(indices, paths - 1))
        shares = (indices < paths) / paths
        means = jax.tree.map(lambda x: jnp.tensordot(shares.astype(x.dtype), x, 1), values)
        return means, any_of(flags)

    if chunks == 1:
        return of_chunk(0)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, 0))
    return lax.fori_loop(
        0, chunks, lambda i, total: jax.tree.map(jnp.add, total, of_chunk(i * width)), nothing
    )


def _chunk_width(solution: Solution, paths: int, periods: int) -> int:
    """How many paths to run side by side: a CPU wants them in its cache, and a GPU wants many."""
    numbers = _profile.device_profile().path_numbers
    return max(1, min(paths, numbers // max(1, periods * len(solution.setting.steady))))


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
        message = solution.rule.failure or (
            f"The simulation of {names} reached NaN or infinity. Try smaller shocks, pruning, or a "
            "solution on a wider domain."
        )
        if incidents.failed is not None:
            message += f" It failed in period {incidents.failed.argmax()}, counting from 0."
        raise SolveError(message, Status.DIVERGED)
    warn_outside(solution, incidents.outside, "The simulation went")
    if isinstance(flat, FlatModel) and incidents.crossed is not None and incidents.crossed.any():
        names = listing(np.compress(incidents.crossed, flat.complements))
        warn(
            f"The simulation crosses the bound of {names}, which a local method holds in its "
            "steady-state regime. Use a global method, such as TimeIteration or ExtendedPath."
        )
