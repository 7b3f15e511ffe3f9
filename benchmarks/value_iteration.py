"""Value iteration on large grids, beside a compiled loop and QuantEcon.

    python benchmarks/value_iteration.py [growth] [quantecon] [scale]

The problem is the growth model of Aruoba and Fernández-Villaverde (2015), "A comparison of
programming languages in macroeconomics", with each row of its chain summing to one.
"""

import resource
import sys

import jax.numpy as jnp
import numba
import numpy as np
from timing import measure, report

import jaxdsge as jd

ALPHA, BETA = 1 / 3, 0.95
STEADY = (ALPHA * BETA) ** (1 / (1 - ALPHA))
LEVELS = np.array([0.9792, 0.9896, 1.0, 1.0106, 1.0212])
MOVES = np.array(
    [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9836, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
)

model = jd.Bellman(
    lambda lag, now, p: (1 - p.beta) * jnp.log(now.z * lag.k**p.alpha - now.k),
    choices={"k": 0.2},
    discount="beta",
    exogenous={"z": jd.MarkovChain(LEVELS, MOVES)},
    params={"alpha": ALPHA, "beta": BETA},
)


@numba.njit
def monotone_concave(grid):
    """The usual loop: start at the last state's choice, and stop when the objective falls."""
    n, output = len(grid), np.outer(LEVELS, grid**ALPHA)
    value, policy, change = np.zeros((5, n)), np.zeros((5, n), np.int64), 1.0
    while change > 1e-7:
        expected, change = MOVES @ value, 0.0
        for z in range(5):
            choice = 0
            for i in range(n):
                best = -np.inf
                for j in range(choice, n):
                    worth = (1 - BETA) * np.log(output[z, i] - grid[j]) + BETA * expected[z, j]
                    if worth <= best:
                        break
                    best, choice = worth, j
                change = max(change, abs(best - value[z, i]))
                value[z, i], policy[z, i] = best, choice
    return policy


def ours(grid, **options):
    method = jd.ValueIteration(grid={"k": jnp.asarray(grid)})
    return measure(lambda: jd.solve(model, method), **options)


def assert_same_policy(solution, grid, indices):
    chosen = solution.policy({"k": grid}, {"z": LEVELS[:, None]})["k"]
    np.testing.assert_array_equal(chosen, grid[indices])


def growth():
    grid = np.arange(0.5 * STEADY, 1.5 * STEADY, 1e-5)
    timing, peer = ours(grid), measure(lambda: monotone_concave(grid))
    report("Value iteration, 17,820 × 5", timing, peer, "Numba", target=10)
    assert_same_policy(timing.result, grid, peer.result)


def quantecon(points=1500):
    """`DiscreteDP` stores every pair of state and choice: a cap of 2 GiB allows about this many."""
    from quantecon.markov import DiscreteDP
    from scipy import sparse

    grid = np.linspace(0.5 * STEADY, 1.5 * STEADY, points)
    rewards = (1 - BETA) * np.log(np.outer(LEVELS, grid**ALPHA)[..., None] - grid).ravel()
    states, actions = np.divmod(np.arange(len(rewards)), points)
    moves = sparse.kron(MOVES, sparse.identity(points), format="csr")
    problem = DiscreteDP(rewards, moves[states // points * points + actions], BETA, states, actions)
    timings = [
        measure(lambda name=name: problem.solve(name, epsilon=1e-9).sigma, seconds=0, least=1)
        for name in ("policy_iteration", "modified_policy_iteration")
    ]
    timing, peer = ours(grid), min(timings, key=lambda t: t.warm)
    report(f"Value iteration, {points:,} × 5", timing, peer, "DiscreteDP", target=20)
    assert_same_policy(timing.result, grid, peer.result.reshape(5, points))


def scale():
    timings = []
    for points in (200_000, 2_000_000):
        timing = ours(np.linspace(0.5 * STEADY, 1.5 * STEADY, points), seconds=0, least=1)
        report(f"Value iteration, {5 * points:,} states", timing)
        timings.append(timing.warm)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Ten times the states: {timings[1] / timings[0]:.3g} times the time; target 15")
    print(f"Peak memory: {peak:.3g} GiB; target 2.5")


def main():
    # `scale` goes first, since it reports the peak memory of the process.
    runs = (scale, growth, quantecon)
    for run in [run for run in runs if run.__name__ in sys.argv] or runs:
        run()


if __name__ == "__main__":
    main()
