"""Households with two assets: their steady state and Jacobians, against sequence-jacobian.

The peer runs on the paper's grids, and then on four times the illiquid points, where its mean of
that asset is still less accurate. `--full` adds ten times the points, a gradient in general
equilibrium, and the first run of the whole economy in a new process.
"""

import os
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from sequence_jacobian.examples import two_asset
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models.two_asset_hank import grid, household, model

HORIZON = 300
PARAMS = {"beta": 0.976, "chi0": 0.25, "chi1": 6.5, "chi2": 2.0, "rho_e": 0.966, "sd_e": 0.92}
PRICES = {"ra": 0.0125, "rb": 0.0075, "income": 0.425}
# The peer's mean illiquid wealth, extrapolated from 140 and 280 points for it.
LIMIT = 10.44
TEN = ["beta", "chi0", "chi1", "chi2", "rho_e", "sd_e", "vphi", "omega", "debt", "G"]
# The peer's example has its grids written into it, and these are the paper's.
FIRST_RUNS = {
    "jaxdsge": """
import jaxdsge as jd
from jaxdsge.models.two_asset_hank import method, model
jd.solve(model, method)
""",
    "sequence-jacobian": """
import inspect
from sequence_jacobian.examples import two_asset
small, source = "'nB': 10, 'nA': 16, 'nK': 4", inspect.getsource(two_asset.dag)
assert small in source
exec(source.replace(small, "'nB': 50, 'nA': 70, 'nK': 50"), vars(two_asset))
_, steady, model, unknowns, targets, _ = two_asset.dag()
model.solve_jacobian(steady, unknowns, targets, ["rstar", "Z"], T=300)
""",
}

economy = jd.Economy(
    household,
    aggregates={"A": "a", "B": "b", "U": "uce"},
    exogenous=lambda p: {name: jd.AR1(0.5, 0.01, mean=p[f"{name}0"]) for name in PRICES},
    params=PARAMS | {f"{name}0": x for name, x in PRICES.items()},
)


def against_the_peer() -> None:
    theirs = two_asset.hh.add_hetinputs([two_asset.income, two_asset.make_grids])
    given = PARAMS | PRICES | {"eis": 0.5, "tax": 0.0, "w": 0.425, "N": 1.0, "rho_z": 0.966}
    given |= {"sigma_z": 0.92, "bmax": 50, "amax": 4000, "kmax": 1}
    given |= {"nB": 50, "nK": 50, "nZ": 3}

    def solve_theirs(points: int) -> tuple[Any, Any]:
        steady = theirs.steady_state(given | {"nA": points})
        return steady, theirs.jacobian(steady, ["ra", "rb", "w"], ["A", "B", "UCE"], T=HORIZON)

    method = jd.SequenceSpace(grid(), horizon=HORIZON, tolerance=1e-7)
    ours = measure(lambda: jd.solve(economy, method), 2)
    for points in 70, 280:
        peer = measure(partial(solve_theirs, points), 1)
        steady, jacobians = peer.result
        errors = [abs(x / LIMIT - 1) for x in (ours.result.steady_state["A"], steady["A"])]
        assert errors[0] < errors[1]
        mine, other = ours.result.jacobians["B"]["income"][:40, 10], jacobians["B"]["w"][:40, 10]
        assert np.abs(mine - other).max() < 0.1 * np.abs(other).max()
        report("Two assets, 50 x 70 x 3", ours, peer, f"sequence-jacobian, 50 x {points} x 3", 1.5)
        print(f"Errors in mean illiquid wealth: {errors[0]:.1%} and {errors[1]:.1%}", flush=True)


def wealth(params: dict[str, Any], points: dict[str, np.ndarray]) -> jax.Array:
    return jd.solve(economy, jd.Stationary(points, tolerance=1e-7), params).steady_state["A"]


def scaling() -> None:
    params = {name: float(x) for name, x in economy.params.items()}
    timings, memory = [], []
    for points in grid(), grid(158, 222):
        program = jax.jit(wealth).lower(params, points).compile()
        timings.append(measure(lambda program=program, points=points: program(params, points), 1))
        memory.append(program.memory_analysis().temp_size_in_bytes)
    print(
        f"Ten times the points: {timings[1].warm / timings[0].warm:.3g} times the time, target at "
        f"most 15; {memory[1] / memory[0]:.3g} times the memory, target at most 10",
        flush=True,
    )


def gradient() -> None:
    def liquid(params: dict[str, float]) -> jax.Array:
        return jd.solve(model, jd.Stationary(grid()), params).steady_state["B"]

    params = {name: float(model.params[name]) for name in TEN}
    solve, slopes = (measure(partial(jax.jit(f), params), 1) for f in (liquid, jax.grad(liquid)))
    assert np.isfinite(list(slopes.result.values())).all()
    solves = slopes.warm / solve.warm
    print(f"A gradient in ten parameters: {solves:.3g} solves; target at most 3", flush=True)


def first_runs() -> None:
    for name, program in FIRST_RUNS.items():
        start, used = time.perf_counter(), os.times().children_user
        subprocess.run([sys.executable, "-c", program], check=True)
        seconds, used = time.perf_counter() - start, os.times().children_user - used
        print(f"A first run of {name}: {seconds:.3g} s, {used:.3g} CPU seconds", flush=True)


if __name__ == "__main__":
    against_the_peer()
    if "--full" in sys.argv:
        scaling()
        gradient()
        first_runs()
