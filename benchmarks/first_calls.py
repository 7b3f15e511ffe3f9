"""The wall time of each method's first call, in a fresh process and with default options.

It is timed with an empty cache, and again in a later process. Name methods to run only those.
`--against DIR` times another checkout in the same run, and gives the ratios.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from jaxdsge._methods.catalogue import METHODS

HERE = Path(__file__).parents[1]
HOUSEHOLDS = ("Stationary", "SequenceSpace", "KrusellSmith")
SOLVE = "jd.solve(model, jd.{}()).steady_state"
GRADIENT = """jax.grad(
    lambda x: jd.moments(jd.solve(model, jd.TimeIteration(), {'beta': x})).std['y']
)(0.99)"""
SCRIPT = """
import time, warnings, jax, jaxdsge as jd
from jaxdsge.models.{model} import model
warnings.simplefilter("ignore")
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""


def seconds(checkout, model, call, cache):
    env = {key: x for key, x in os.environ.items() if not key.startswith(("JAX", "XLA_"))}
    command = [sys.executable, "-c", SCRIPT.format(model=model, call=call)]
    env |= {"XDG_CACHE_HOME": cache}
    return float(subprocess.check_output(command, env=env, cwd=checkout))


def row(name, model, call, against):
    """Print one row, and return its ratios."""
    with tempfile.TemporaryDirectory() as cache:
        first, later = (seconds(HERE, model, call, cache) for _ in range(2))
    text, ratios = f"{name}: first {first:.1f} s, later {later:.1f} s", None
    if against:
        with tempfile.TemporaryDirectory() as cache:
            other = seconds(against, model, call, cache)
        ratios = first / other, later / other
        text += f"; the other {other:.1f} s; ratios {ratios[0]:.2f} and {ratios[1]:.2f}"
    print(text, flush=True)
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="methods")
    parser.add_argument("--against", type=Path, metavar="DIR")
    parser.add_argument("--full", action="store_true", help="add a first gradient")
    args = parser.parse_args()
    for checkout in filter(None, (HERE, args.against)):  # as an installed package has its bytecode
        for folder in ("jaxdsge", "kernels", "models"):
            compileall.compile_dir(checkout / folder, quiet=1)
    ratios = [
        row(name, "aiyagari" if name in HOUSEHOLDS else "hansen", SOLVE.format(name), args.against)
        for name in args.names or METHODS
        if not args.against or name in (args.against / "jaxdsge/__init__.pyi").read_text()
    ]
    if args.against:
        first, later = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(f"geometric means: {first:.2f} and {later:.2f}; targets 0.45 and 0.2")
    if args.full:
        row("the gradient of a moment by TimeIteration", "hansen", GRADIENT, args.against)


if __name__ == "__main__":
    main()
