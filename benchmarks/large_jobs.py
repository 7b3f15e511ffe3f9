"""The time and peak memory of a sweep over 100,000 draws, and of moments over 10⁹ periods."""

import resource
import time

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge.models.hansen import model


def volatility(params):
    return jd.moments(jd.solve(model, params=params), hp=1600, log=True).std["y"]


def show(work, start):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    seconds = time.perf_counter() - start
    print(f"{work}: {seconds:.1f} s, compilation included; peak {peak:.2f} GiB; target 2 GiB")


def main():
    uniform, start = np.random.default_rng(0).uniform, time.perf_counter()
    draws = {"beta": uniform(0.97, 0.995, 100_000), "rho": uniform(0.5, 0.99, 100_000)}
    assert np.isfinite(jd.sweep(volatility, draws)).all()
    show("Filtered moments at 100,000 parameter draws", start)

    solution, start = jd.solve(model), time.perf_counter()
    found = jd.moments(solution, key=jax.random.key(0), periods=10**9, paths=1).std["y"]
    assert abs(found / jd.moments(solution).std["y"] - 1) < 1e-3
    show("Moments of one sample of 10⁹ periods", start)


if __name__ == "__main__":
    main()
