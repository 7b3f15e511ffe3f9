"""What `jaxdsge bench` times."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import aiyagari, brock_mirman, hansen, sovereign_default, two_capitals


class Workload(NamedTuple):
    """`prepare(size)` gives the call to time, whose answer must agree across backends."""

    unit: str
    sizes: tuple[int, ...]
    prepare: Callable[[int], Callable[[], Array]]
    tolerance: float = 1e-7


def _value_iteration(states: int) -> Callable[[], Array]:
    grid = np.linspace(0.1, 0.25, states // 5)
    method = jd.ValueIteration({"k": grid}, shock_nodes=5)
    return lambda: jd.solve(brock_mirman.model, method).policy({"k": grid[::50]}).value


def _two_states(states: int) -> Callable[[], Array]:
    points = math.isqrt(states // 9)
    grid = {"k": np.linspace(1, 3.5, points), "h": np.linspace(0.6, 2, points)}
    method, some = jd.ValueIteration(grid), {name: x[::10] for name, x in grid.items()}
    return lambda: jd.solve(two_capitals.model, method).policy(some).value


def _default(states: int) -> Callable[[], Array]:
    incomes = math.isqrt(states // 10)
    model, assets = sovereign_default.build(incomes), np.linspace(-0.45, 0.45, 10 * incomes + 1)
    method = jd.ValueIteration({"b": assets})
    return lambda: jd.solve(model, method).policy({"b": assets[::10]}).value


def _pea(draws: int) -> Callable[[], Array]:
    method = jd.PEA(paths=draws // 200, periods=200)
    return lambda: jd.solve(hansen.model, method).policy().k


def _monte_carlo(periods: int) -> Callable[[], Array]:
    solution, key = jd.solve(hansen.model), jax.random.key(0)
    return lambda: (
        jd.moments(solution, 1600, True, key=key, periods=100, paths=periods // 100).std.y
    )


def _capital(beta: Array) -> Array:
    return jd.solve(hansen.model, params={"beta": beta}).policy({"k": 10.0}).k


def _batched_solves(solves: int) -> Callable[[], Array]:
    return lambda: jd.sweep(_capital, np.linspace(0.97, 0.995, solves))


def _households(states: int) -> Callable[[], Array]:
    method = jd.Stationary({"a": np.geomspace(0.25, 200.25, states // 7) - 0.25})
    return lambda: jd.solve(aiyagari.model, method).steady_state.K


def _particle_filter(particles: int) -> Callable[[], Array]:
    solution = jd.solve(hansen.model, jd.Perturbation(order=2))
    options = jd.ParticleFilter(particles)
    data = {"y": jd.simulate(solution, jax.random.key(0), 100)["y"]}
    return lambda: jd.log_likelihood(solution, data, {"y": 0.005}, filter=options)


WORKLOADS = {
    "value-iteration": Workload("states", (10**4, 10**5, 10**6), _value_iteration),
    "two-states": Workload("states", (9 * 100**2, 9 * 300**2, 9 * 1000**2), _two_states),
    "default": Workload("states", (10 * 21**2, 10 * 51**2, 10 * 201**2), _default),
    "pea": Workload("draws", (10**4, 10**5, 10**6), _pea, 1e-6),
    "monte-carlo": Workload("periods", (10**5, 10**6, 10**7), _monte_carlo),
    "batched-solves": Workload("solves", (10**3, 10**4, 10**5), _batched_solves),
    "households": Workload("states", (700, 7000, 70_000), _households, 1e-6),
    # Rounding may resample other particles, so two devices agree only up to sampling error.
    "particle-filter": Workload("particles", (10**3, 10**4, 10**5), _particle_filter, 1e-2),
}
