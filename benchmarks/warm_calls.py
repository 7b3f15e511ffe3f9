"""Warm calls of the speed page's rows, against those of another checkout.

    python benchmarks/warm_calls.py DIR [WORD ...]

Each checkout has a process, and the two take turns, so that a busy spell slows both alike. Words
choose the rows whose names contain them.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import measure

import jaxdsge as jd
from jaxdsge.models import (
    aiyagari,
    benchmark_rbc,
    hansen,
    krusell_smith,
    life_cycle,
    ramsey,
)

HERE = Path(__file__).parents[1]
TURNS, SECONDS_A_TURN = 7, 0.2
KEY = jax.random.key(0)


def solving(model, method=None, **params):
    return partial(jd.solve, model, method, params)


def under_jit(model, method=None, beta=0.99):
    solve = lambda beta: jd.solve(model, method, {"beta": beta})  # noqa: E731
    return partial(jax.jit(jax.vmap(solve) if np.ndim(beta) else solve), jnp.asarray(beta))


def read(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.mod").write_text(text)
        return jd.read_mod(Path(folder, "model.mod"))


def growth(points):
    from value_iteration import STEADY, model

    return solving(model, jd.ValueIteration({"k": STEADY * jnp.linspace(0.5, 1.5, points)}))


def countries(order):
    from higher_order import world

    return under_jit(read(world(5)), jd.Perturbation(order))


def file_of_40(name):
    import dynare_files

    return solving(read(f"@#define N = 8\n{getattr(dynare_files, name)}"), beta=0.9901)


def jacobians():
    from households import PARAMS, grid

    return solving(aiyagari.model, jd.SequenceSpace(grid(500), tolerance=1e-7), **PARAMS)


def likelihood(solves):
    model = jd.read_mod(Path(__file__).with_name("smets_wouters.mod"))
    solution = jd.solve(model)
    paths = jd.simulate(solution, KEY, periods=230)
    data = {name: np.array(paths[name][0]) for name in model.observed}
    if solves:
        params = jax.device_put({name: model.params[name] for name in model.estimated})
        return partial(jax.jit(lambda p: jd.log_likelihood(jd.solve(model, None, p), data)), params)
    data["hours"][np.arange(230) % 4 > 0] = np.nan
    return partial(jax.jit(lambda solution: jd.log_likelihood(solution, data)), solution)


def simulation(paths):
    return partial(jd.simulate, jd.solve(hansen.model), KEY, 10**7 // paths, paths)


ROWS = {
    "value iteration, 17,820 × 5": lambda: growth(17_820),
    "value iteration, 1,500 × 5": lambda: growth(1500),
    "Hansen, under jit": lambda: under_jit(hansen.model),
    "Hansen, eager": lambda: solving(hansen.model, beta=0.985),
    "Hansen, 10,000 under vmap": lambda: under_jit(
        hansen.model, beta=np.linspace(0.97, 0.995, 10_000)
    ),
    "31 variables, order 2": lambda: countries(2),
    "31 variables, order 3": lambda: countries(3),
    "a file of 40 nonlinear equations": lambda: file_of_40("COUNTRIES"),
    "a file of 40 linear equations": lambda: file_of_40("REGIONS"),
    "simulation, one path": lambda: simulation(1),
    "simulation, 10,000 paths": lambda: simulation(10_000),
    "time iteration": lambda: solving(benchmark_rbc.model, jd.TimeIteration()),
    "PEA": lambda: solving(benchmark_rbc.model, jd.PEA(degree=3, paths=32, periods=100)),
    "a transition": lambda: partial(jd.transition, ramsey.model, 1000, initial={"k": 4.4}),
    "households' Jacobians": jacobians,
    "households' transition": lambda: partial(
        jd.transition,
        aiyagari.model,
        200,
        shocks={"z": [-10]},
        method=jd.Stationary(aiyagari.method.grid),
    ),
    "households' life cycle": lambda: solving(life_cycle.model, life_cycle.method),
    "Krusell-Smith": lambda: solving(krusell_smith.model, jd.KrusellSmith(periods=10_000)),
    "solve and likelihood": lambda: likelihood(solves=True),
    "likelihood with gaps": lambda: likelihood(solves=False),
}


def serve(name):
    """For each line of input, print the seconds of the quickest call in one turn."""
    call = ROWS[name]()
    jax.block_until_ready(call())
    print("ready", flush=True)
    for _ in sys.stdin:
        print(measure(call, SECONDS_A_TURN, least=1).warm, flush=True)


def start(checkout, name):
    env = os.environ | {"PYTHONPATH": str(checkout)}
    command, pipe = [sys.executable, __file__, "--serve", name], subprocess.PIPE
    return subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True)


def take_turn(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(name, against):
    """Print one row, and return the median ratio of the turns."""
    with start(HERE, name) as own, start(against, name) as other:
        if not all(x.stdout.readline() for x in (own, other)):
            sys.exit(f"{name} failed.")
        times = np.array([[take_turn(own), take_turn(other)] for _ in range(TURNS)])
    (ours, theirs), ratio = 1e3 * times.min(axis=0), np.median(np.divide(*times.T))
    print(f"{name}: {ours:.3g} ms; the other {theirs:.3g} ms; ratio {ratio:.2f}", flush=True)
    return ratio


def main(first=None, *words):
    if first == "--serve":
        return serve(*words)
    if first is None or not Path(first, "jaxdsge").is_dir():
        sys.exit(__doc__)
    names = [name for name in ROWS if not words or any(word in name for word in words)]
    ratios = [compare(name, Path(first).resolve()) for name in names]
    print(f"geometric mean: {statistics.geometric_mean(ratios):.2f}; target at most 1 in each row")


if __name__ == "__main__":
    main(*sys.argv[1:])
