"""Ten million periods of Hansen's linear rule, draws included, against a Numba loop."""

import jax
import numba
import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models.hansen import model


@numba.njit
def loop(generator, steady, on_k, on_z, rho, sigma, paths, periods):
    """Every variable's levels, (variables, paths, periods). Capital is the first."""
    levels = np.empty((len(steady), paths, periods))
    for path in range(paths):
        k = z = 0.0
        for t in range(periods):
            z = rho * z + sigma * generator.standard_normal()
            for i in range(len(steady)):
                levels[i, path, t] = steady[i] + on_k[i] * k + on_z[i] * z
            k = on_k[0] * k + on_z[0] * z
    return levels


def main():
    solution, key = jd.solve(model), jax.random.key(0)
    rule = np.vstack([solution.to_frame().to_numpy(), [0.0, 0.0, 1.0]]).T.copy()
    shock = float(solution.params["rho"]), float(solution.params["sigma"])
    for paths, periods in [(1, 10**7), (10_000, 1000)]:

        def ours(paths=paths, periods=periods):
            return jd.simulate(solution, key, periods, paths)["k"]

        def theirs(paths=paths, periods=periods):
            return loop(np.random.default_rng(0), *rule, *shock, paths, periods)[0]

        own, peer = measure(ours), measure(theirs)
        assert abs(np.std(own.result) / np.std(peer.result) - 1) < 0.02
        report(f"Linear simulation, {paths:,} x {periods:,}", own, peer, "Numba", 1)


if __name__ == "__main__":
    main()
