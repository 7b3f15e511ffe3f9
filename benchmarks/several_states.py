"""Grids of two and three states, against one state with as many points, and `vmap` against a loop.

    python benchmarks/several_states.py [--full] [two] [three] [batches]

`--full` adds 1000 × 1000 × 9 and the cubic solves that are compared with it. Every gridded answer
is checked by a full search in NumPy at sampled states.
"""

import resource
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models import brock_mirman

BETA, SAMPLED = 0.96, 100
# Each stock's share of output, the weight of its cost of adjustment, and the ends of its grid.
ONE = {"k": (0.4, 0.0, (2.0, 9.0))}
TWO = {"k": (0.25, 0.0, (1.0, 3.5)), "h": (0.15, 0.5, (0.6, 2.0))}
THREE = {"k": (0.2, 0.0, (0.8, 2.4)), "h": (0.12, 0.5, (0.45, 1.4)), "g": (0.08, 0.5, (0.3, 0.9))}


def consumption(stocks, z, lag, now, xp):
    output, spending = xp.exp(z), 0.0
    for name, (share, cost, _) in stocks.items():
        output = output * lag[name] ** share
        spending = spending + now[name] - 0.9 * lag[name]
        if cost:
            spending = spending + cost * (now[name] - lag[name]) ** 2
    return output - spending


def solve(stocks, points, shocks, method=jd.ValueIteration, **options):
    """Time a growth model with these `stocks`, each on so many `points`."""
    chain = jd.rouwenhorst(jd.AR1(0.9, 0.02), shocks)
    grid = {name: np.linspace(*ends, points) for name, (_, _, ends) in stocks.items()}
    model = jd.Bellman(
        lambda lag, now, p: jd.crra(consumption(stocks, now.z, lag, now, jnp), 2.0),
        choices={name: x.mean() for name, x in grid.items()},
        discount=BETA,
        exogenous={"z": chain},
    )
    chosen = method(grid, **options)
    timing = measure(lambda: jd.solve(model, chosen), seconds=0, least=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    if not options and len(stocks) > 1:
        assert_global(timing.result, stocks, grid, chain)
    return timing._replace(result=peak)


def assert_global(solution, stocks, grid, chain):
    levels, rng = np.ravel(chain.values), np.random.default_rng(0)
    options = dict(zip(grid, np.ix_(*grid.values()), strict=True))
    value = np.stack([solution.policy(options, {"z": z})["value"] for z in levels])
    later = BETA * np.tensordot(np.asarray(chain.transition), value, 1)
    for z, *own in rng.integers(value.shape, size=(SAMPLED, value.ndim)):
        lag = {name: x[i] for (name, x), i in zip(grid.items(), own, strict=True)}
        c = consumption(stocks, levels[z], lag, options, np)
        best = (1 - 1 / c[c > 0] + later[z][c > 0]).max()
        np.testing.assert_allclose(value[z, *own], best, rtol=1e-10, atol=1e-10)


def compare(work, timing, other, name, target):
    report(work, timing)
    print(f"  {timing.warm / other.warm:.3g} times as long as {name}; target {target}", flush=True)


def two():
    large = solve(TWO, 1000, 9) if "--full" in sys.argv else None
    small, line = solve(TWO, 300, 9), solve(ONE, 300**2, 9)
    compare("300 × 300 × 9", small, line, "90,000 × 9", 8)
    if large:
        compare("1000 × 1000 × 9", large, small, "300 × 300 × 9", 15)
        print(f"  Peak memory: {large.result:.3g} GiB; target 3")
        for method in jd.ValueIteration, jd.TimeIteration:
            cubic = solve(TWO, 100, 9, method, interpolation="cubic")
            compare(f"100 × 100 × 9, cubic {method.__name__}", cubic, large, "1000 × 1000 × 9", 1)


def three():
    compare("50 × 50 × 50 × 5", solve(THREE, 50, 5), solve(ONE, 50**3, 5), "125,000 × 5", 25)


def batches(count=200):
    betas, grid = np.linspace(0.94, 0.97, count), {"k": np.linspace(0.1, 0.25, 200)}

    def capital(method, beta):
        return jd.solve(brock_mirman.model, method, {"beta": beta}).policy({"k": 0.16})["k"]

    for method in jd.ValueIteration(grid, shock_nodes=5), jd.TimeIteration():
        one = jax.jit(partial(capital, method))
        loop = measure(lambda one=one: jnp.stack([one(beta) for beta in betas]), seconds=0, least=3)
        batch = measure(partial(jax.jit(jax.vmap(one)), betas), seconds=0, least=3)
        compare(f"`vmap` of {count} by {type(method).__name__}", batch, loop, "a Python loop", 1)
        np.testing.assert_allclose(batch.result, loop.result, rtol=1e-9)


def main():
    # `two` goes first, since it reports the peak memory of the process.
    runs = (two, three, batches)
    for run in [run for run in runs if run.__name__ in sys.argv] or runs:
        run()


if __name__ == "__main__":
    main()
