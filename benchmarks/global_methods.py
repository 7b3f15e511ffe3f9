"""Time iteration against Numba, the cost of a long horizon, and with --full, ten countries."""

import resource
import sys
import time
from functools import partial

import jax.numpy as jnp
import numba
import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, multi_country, ramsey

P = {name: float(value) for name, value in benchmark_rbc.model.params.items()}
A, ALPHA, BETA, DELTA, ETA, THETA, RHO, SIGMA = (
    P[name] for name in ("a", "alpha", "beta", "delta", "eta", "theta", "rho", "sigma")
)
CAPITAL = 3.027821
BOX = {"k": (0.8 * CAPITAL, 1.2 * CAPITAL), "z": (np.log(0.95), np.log(1.05))}


@numba.njit
def allocate(k, z, n):
    """Next capital, marginal utility and the return on capital, given hours."""
    y = np.exp(z) * k**ALPHA * n ** (1 - ALPHA)
    c = (1 - ALPHA) * y / n * (1 - n) / THETA
    marginal = c**-ETA * (1 - n) ** (THETA * (1 - ETA))
    return (y + (1 - DELTA) * k - c) / A, marginal, 1 - DELTA + ALPHA * y / k


@numba.njit
def cubic(grid, x):
    """The first of four neighbouring points of an even grid, and their Lagrange weights."""
    position = (x - grid[0]) / (grid[1] - grid[0])
    i = min(max(int(position) - 1, 0), len(grid) - 4)
    t = position - i
    a, b, c = t - 1, t - 2, t - 3
    return i, (-a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6)


@numba.njit
def interpolate(ks, zs, table, k, z):
    (i, along_k), (j, along_z), total = cubic(ks, k), cubic(zs, z), 0.0
    for a in range(4):
        for b in range(4):
            total += along_k[a] * along_z[b] * table[i + a, j + b]
    return total


@numba.njit
def residual(n, k, z, ks, zs, hours, nodes, weights):
    following, marginal, _ = allocate(k, z, n)
    expected = 0.0
    for node, weight in zip(nodes, weights):  # noqa: B905  (Numba has no `strict`)
        ahead = RHO * z + SIGMA * node
        _, later, rate = allocate(following, ahead, interpolate(ks, zs, hours, following, ahead))
        expected += weight * later * rate
    return BETA * A**-ETA * expected / marginal - 1


@numba.njit
def coleman(ks, zs, nodes, weights, tolerance):
    """Plain time iteration on hours, with the secant method at each node."""
    hours, change = np.full((len(ks), len(zs)), 0.13), 1.0
    while change > tolerance:
        new = np.empty_like(hours)
        for i, k in enumerate(ks):
            for j, z in enumerate(zs):
                old, n = hours[i, j], hours[i, j] + 1e-6
                before = residual(old, k, z, ks, zs, hours, nodes, weights)
                while abs(n - old) > tolerance:
                    now = residual(n, k, z, ks, zs, hours, nodes, weights)
                    old, n, before = n, n - now * (n - old) / (now - before), now
                new[i, j] = n
        hours, change = new, np.abs(new - hours).max()
    return hours


def hermite(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def peer_error(ks, zs, hours):
    ratios = [
        residual(interpolate(ks, zs, hours, k, z), k, z, ks, zs, hours, *hermite(10))
        for k in np.linspace(*BOX["k"], 20)
        for z in np.linspace(*BOX["z"], 20)
    ]
    return np.abs(ratios).max() / ETA


def our_error(solution):
    return np.abs(jd.euler_errors(solution, BOX, points=400).foc_k).max() / ETA


def time_iteration(full):
    ks, zs = CAPITAL * np.linspace(0.75, 1.3, 60), np.linspace(-0.09, 0.09, 11)
    peer = measure(partial(coleman, ks, zs, *hermite(5), 1e-10))
    ours = measure(partial(jd.solve, benchmark_rbc.model, jd.TimeIteration()))
    errors = our_error(ours.result), peer_error(ks, zs, peer.result)
    assert errors[0] <= errors[1] < 1e-7, errors
    work = f"Time iteration, Euler error {errors[0]:.1e} against {errors[1]:.1e}"
    report(work, ours, peer, "Numba", target=5)
    others = {"Projection": jd.Projection(), "float32": jd.TimeIteration(dtype=jnp.float32)}
    for name, method in others.items() if full else ():
        timing = measure(partial(jd.solve, benchmark_rbc.model, method))
        report(f"{name}, Euler error {our_error(timing.result):.1e}", timing)


def horizons():
    short, long = (
        measure(partial(jd.transition, ramsey.model, periods, initial={"k": 4.4}))
        for periods in (1000, 10_000)
    )
    np.testing.assert_allclose(short.result["k"], long.result["k"][:1000], rtol=1e-9)
    report("Transition, 1,000 periods", short)
    report(
        f"Transition, 10,000 periods, {long.warm / short.warm:.3g} times as long",
        long,
        target="at most 12",
    )


def ten_countries():
    start = time.perf_counter()
    solution = jd.solve(multi_country.countries(10), jd.Projection())
    seconds = time.perf_counter() - start
    error = np.abs(jd.euler_errors(solution, points=500).euler).mean()
    assert error < 1e-5, error
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"Ten countries, mean Euler error {error:.1e}: {seconds:.0f} s with compilation, "
        f"{memory:.1f} GiB; target about 60 s and under 4 GiB"
    )


def main():
    full = "--full" in sys.argv
    time_iteration(full)
    horizons()
    if full:
        ten_countries()


if __name__ == "__main__":
    main()
