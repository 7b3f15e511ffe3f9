"""PEA on the benchmark RBC, beside a plain Numba PEA, and at ten times the draws.

The peer simulates one long path, regresses by least squares, and iterates with damping from the
first-order solution, which it gets for free. `--full` adds ten countries.
"""

import sys
import time

import numba
import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, multi_country

P = benchmark_rbc.model.params
A, ALPHA, BETA, DELTA, ETA, THETA, RHO, SIGMA = (
    float(P[name]) for name in ("a", "alpha", "beta", "delta", "eta", "theta", "rho", "sigma")
)
DAMPING, TOLERANCE = 0.8, 1e-8


@numba.njit
def terms(k, z):
    x = np.log(k / 3.0)
    return 1.0, x, z, x * x, x * z, z * z


@numba.njit
def decide(gamma, k, z, n):
    """Next capital, hours, the argument of E, and its forecast. `n` is a guess."""
    x, index = terms(k, z), 0.0
    for i in range(len(gamma)):
        index += gamma[i] * x[i]
    log_marginal, base = np.log(BETA * A**-ETA) + index, z + ALPHA * np.log(k)
    for _ in range(50):
        log_c = np.log((1 - ALPHA) / THETA) + base - ALPHA * np.log(n) + np.log(1 - n)
        gap = -ETA * log_c + THETA * (1 - ETA) * np.log(1 - n) - log_marginal
        step = gap / (ETA * ALPHA / n + (ETA - THETA * (1 - ETA)) / (1 - n))
        n -= step
        if abs(step) < 1e-9:
            break
    y = np.exp(base) * n ** (1 - ALPHA)
    c = (1 - ALPHA) * y * (1 - n) / (THETA * n)
    payoff = np.exp(log_marginal) * (1 - DELTA + ALPHA * y / k)
    return (y + (1 - DELTA) * k - c) / A, n, payoff, np.exp(index)


@numba.njit
def numba_pea(gamma, k0, innovations, nodes, weights):
    """The coefficients. With no `nodes`, it regresses the realised outcomes."""
    periods = len(innovations)
    X, gaps = np.empty((periods, len(gamma))), np.empty(periods)
    for _ in range(20_000):
        k, z = k0, 0.0
        k_next, n, _, forecast = decide(gamma, k, z, 0.13)
        for t in range(periods):
            for i, term in enumerate(terms(k, z)):
                X[t, i] = term
            expected = 0.0
            for j in range(len(nodes)):
                expected += weights[j] * decide(gamma, k_next, RHO * z + SIGMA * nodes[j], n)[2]
            k, z, last = k_next, RHO * z + SIGMA * innovations[t], forecast
            k_next, n, realised, forecast = decide(gamma, k, z, n)
            gaps[t] = (expected if len(nodes) else realised) / last - 1
        change = np.linalg.lstsq(X, gaps)[0]
        gamma = gamma + DAMPING * change
        if np.sqrt(np.mean((X @ change) ** 2)) < TOLERANCE:
            return gamma
    raise RuntimeError("The peer did not converge.")


def marginal_utility(k, z, k_next, n):
    """And output."""
    y = np.exp(z) * k**ALPHA * n ** (1 - ALPHA)
    return (y + (1 - DELTA) * k - A * k_next) ** -ETA * (1 - n) ** (THETA * (1 - ETA)), y


def euler_error(policy, rest):
    """The largest, within two standard deviations of each state. `policy` gives (k', n)."""
    k, z = np.meshgrid(rest * np.linspace(0.94, 1.06, 9), np.linspace(-0.033, 0.033, 9))
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    k_next, n = policy(k, z)
    later = np.broadcast_arrays(k_next[..., None], RHO * z[..., None] + SIGMA * nodes)
    marginal, y = marginal_utility(*later, *policy(*later))
    expected = marginal * (1 - DELTA + ALPHA * y / later[0]) @ weights / weights.sum()
    return np.abs(BETA * A**-ETA * expected / marginal_utility(k, z, k_next, n)[0] - 1).max()


def policy_of(solution):
    def policy(k, z):
        found = solution.policy({"k": k}, {"z": z})
        return np.asarray(found.k), np.asarray(found.n)

    return policy


def first_order_start(linear, rest):
    k, z = rest * np.array([1.0, 1.001, 1.0]), np.array([0.0, 0.0, 0.001])
    marginal = marginal_utility(k, z, *policy_of(linear)(k, z))[0]
    X = np.stack([np.ones(3), np.log(k / 3.0), z], axis=1)
    return np.append(np.linalg.solve(X, np.log(marginal / (BETA * A**-ETA))), np.zeros(3))


def main():
    model, linear = benchmark_rbc.model, jd.solve(benchmark_rbc.model)
    rest = float(linear.steady_state.k)
    start = first_order_start(linear, rest)
    ours = measure(lambda: jd.solve(model, jd.PEA(degree=3, paths=32, periods=100)))
    error = euler_error(policy_of(ours.result), rest)

    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    for name, periods, rule in [
        ("realised outcomes", 20_000, (nodes[:0], weights[:0])),
        ("quadrature", 2_000, (nodes, weights / weights.sum())),
    ]:
        draws = np.random.default_rng(0).normal(size=periods)
        peer = measure(lambda: numba_pea(start, rest, draws, *rule), least=1)  # noqa: B023
        decisions = np.vectorize(lambda k, z: decide(peer.result, k, z, 0.13)[:2])  # noqa: B023
        peer_error = euler_error(decisions, rest)
        assert error <= peer_error, (error, peer_error)
        peer_name = f"Numba, {name}, {periods:,} periods, error {peer_error:.1e},"
        report(f"PEA, benchmark RBC, error {error:.1e}", ours, peer, peer_name, 5)

    many = measure(lambda: jd.solve(model, jd.PEA(degree=3, paths=320, periods=100)))
    print(f"Ten times the draws: {many.warm / ours.warm:.3g} times the time; target at most 12")

    if "--full" in sys.argv:
        began = time.perf_counter()
        solution = jd.solve(multi_country.countries(10), jd.PEA())
        seconds = time.perf_counter() - began
        mean = np.abs(jd.euler_errors(solution, points=200).euler).mean()
        print(f"PEA, ten countries: {seconds:.3g} s with compiling, mean error {mean:.1e}")


if __name__ == "__main__":
    main()
