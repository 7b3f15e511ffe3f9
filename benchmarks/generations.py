"""Overlapping generations: compile time, a long transition, and a life cycle against Numba.

python benchmarks/generations.py [--full]
"""

import resource
import sys
import time

import jax
import life_cycle_peer
import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models import cohorts, demographic_transition, life_cycle


def demography() -> None:
    """First, so that the process's peak memory is this transition's."""
    model = demographic_transition.model
    ours = measure(lambda: jd.transition(model, periods=300, values={"growth": 0.0}))
    path = ours.result
    np.testing.assert_allclose(path.C + path.I, (1 - model.params["spending"]) * path.Y, rtol=1e-9)
    report("75 cohorts of 2 types over 300 periods", ours, target="10 s")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
    print(f"  peak memory, compiling included: {peak:.2f} GiB; target 2 GiB", flush=True)


def compile_time(full: bool) -> None:
    """Ten times the cohorts are the same lives, in periods a tenth as long."""
    jobs = {"steady state": jd.steady_state}
    if full:
        jobs["first order"] = lambda model, params: jd.solve(model, params=params)
        jobs["transition"] = lambda model, params: jd.transition(
            model, values={"zeta": 0.2}, params=params
        )
    for work, job in jobs.items():
        seconds = []
        for split in (1, 10):
            model = cohorts.build(
                40 * split, 20 * split, beta=0.99 ** (1 / split), delta=0.1 / split
            )
            start = time.perf_counter()
            solve = jax.jit(job, static_argnums=0).lower(model, model.params).compile()
            seconds.append(time.perf_counter() - start)
        if job is jd.steady_state:
            assert solve(model.params).ok
        print(
            f"Compiling the {work}: {seconds[0]:.3g} s for 60 cohorts, {seconds[1]:.3g} s for 600; "
            f"ratio {seconds[1] / seconds[0]:.3g}; target at most 2",
            flush=True,
        )


def against_numba() -> None:
    model, method = life_cycle.model, life_cycle.method
    grid, work = np.asarray(method.grid["k"]), "Equilibrium of 60 ages x 9 states x 500 assets"
    ours = measure(lambda: jd.solve(model, method).steady_state.K)
    for name, households, tolerance, target in [
        ("Numba, the book's value function", life_cycle_peer.by_value_function, 1e-5, 1),
        ("Numba, closed-form endogenous grid", life_cycle_peer.by_endogenous_grid, 1e-9, 0.7),
    ]:
        arguments = model.params, grid, households, tolerance
        peer = measure(lambda arguments=arguments: life_cycle_peer.capital(*arguments))
        np.testing.assert_allclose(ours.result, peer.result, rtol=tolerance)
        report(work, ours, peer, name, target)


def main() -> None:
    demography()
    compile_time("--full" in sys.argv)
    against_numba()


if __name__ == "__main__":
    main()
