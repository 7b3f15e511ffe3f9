"""Count the steps that a GPU would take one after another, on a machine that has none.

Each loop body costs a GPU some kernel launches, however narrow it is. Each test of a `while` and
each `cond` also waits for the host. A `scan`, or a `fori_loop` of known length, does not wait.
This runs five solves under the accelerator's profile, counts both, and fails above a target.

    python benchmarks/sequential_steps.py [--loops] [--profile cpu] [SOLVE ...]
"""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

import jaxdsge as jd
from jaxdsge.kernels import _profile
from jaxdsge.models import aiyagari, brock_mirman

ROOT = Path(jd.__file__).parents[1]


class Tally:
    """Loop bodies and waits, by the line of source that made the loop."""

    def __init__(self) -> None:
        self.bodies: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()

    def run(self, function: Callable[[], Any]) -> Any:
        """`function()`, with each of its loops and branches reporting here as it runs."""
        program, shapes = jax.make_jaxpr(function, return_shape=True)()
        leaves = jax.block_until_ready(jax.jit(partial(self._evaluate, program))())
        jax.effects_barrier()
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def _report(self, place: str, bodies: int, waits: int) -> None:
        def add() -> None:
            self.bodies[place] += bodies
            self.waits[place] += waits

        jax.debug.callback(add)

    def _evaluate(self, program: Any, *args: Any) -> list[Any]:
        values = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
        values |= zip(program.jaxpr.invars, args, strict=True)

        def value(x: Any) -> Any:
            return x.val if isinstance(x, core.Literal) else values[x]

        for equation in program.jaxpr.eqns:
            results = self._apply(equation, [value(x) for x in equation.invars])
            values |= zip(equation.outvars, results, strict=True)
        return [value(x) for x in program.jaxpr.outvars]

    def _reporting(self, program: Any, each_time: Callable[[], None] = lambda: None) -> Any:
        """A program with the same arguments and results, whose loops report."""

        def run(*args: Any) -> list[Any]:
            each_time()
            return self._evaluate(program, *args)

        return jax.make_jaxpr(run)(*program.in_avals)

    def _apply(self, equation: Any, args: list[Any]) -> list[Any]:
        primitive, options = equation.primitive, dict(equation.params)
        match primitive.name:
            case "while":
                place = _place(equation)
                self._report(place, bodies=0, waits=1)  # the test that ends it
                each_time = partial(self._report, place, bodies=1, waits=1)
                options["body_jaxpr"] = self._reporting(options["body_jaxpr"], each_time)
                options["cond_jaxpr"] = self._reporting(options["cond_jaxpr"])
            case "scan":
                length, unroll = options["length"], options["unroll"]
                if 0 < unroll < length:
                    self._report(_place(equation), bodies=math.ceil(length / unroll), waits=0)
                options["jaxpr"] = self._reporting(options["jaxpr"])
            case "cond":
                if platforms := options.get("branches_platforms"):  # chosen when compiling
                    chosen = next(i for i, x in enumerate(platforms) if x is None or "cuda" in x)
                    return self._evaluate(options["branches"][chosen], *args[1:])
                self._report(_place(equation), bodies=0, waits=1)
                options["branches"] = tuple(map(self._reporting, options["branches"]))
            case "custom_linear_solve":
                programs = options["jaxprs"]
                options["jaxprs"] = programs._replace(solve=self._reporting(programs.solve))
            case "jit":
                return self._evaluate(options["jaxpr"], *args)
            case "closed_call" | "custom_jvp_call" | "custom_vjp_call":
                return self._evaluate(options["call_jaxpr"], *args)
            case "custom_vmap_call":
                return self._evaluate(options["call"], *args)
            case name if any(map(_has_control_flow, core.jaxprs_in_params(options))):
                raise NotImplementedError(f"The loops within {name} would not be counted.")
        results = primitive.bind(*args, **primitive.get_bind_params(options))
        return results if primitive.multiple_results else [results]


def _has_control_flow(jaxpr: Any) -> bool:
    return any(
        x.primitive.name in ("while", "scan", "cond")
        or any(map(_has_control_flow, core.jaxprs_in_params(x.params)))
        for x in jaxpr.eqns
    )


def _place(equation: Any) -> str:
    """The innermost line of this package that led to `equation`."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        path = Path(frame.file_name)
        if path.is_relative_to(ROOT / "jaxdsge") or path.is_relative_to(ROOT / "kernels"):
            return f"{path.relative_to(ROOT)}:{frame.line_num}"
    return "elsewhere"


class Case(NamedTuple):
    """A solve, and the most loop bodies and waits that it may take."""

    title: str
    model: Any
    method: Any
    bodies: int
    waits: int


def capital(points: int) -> dict[str, np.ndarray]:
    return {"k": np.linspace(0.1, 0.25, points)}


CASES = {
    "gridded": Case(
        "Gridded value iteration, 200,000 x 5",
        brock_mirman.model,
        jd.ValueIteration(capital(200_000), shock_nodes=5),
        bodies=300,
        waits=150,
    ),
    "cubic": Case(
        "Cubic value iteration, 2,000 x 5",
        brock_mirman.model,
        jd.ValueIteration(capital(2000), shock_nodes=5, interpolation="cubic"),
        bodies=3000,
        waits=400,
    ),
    "time-iteration": Case(
        "Time iteration, 2,000 x 5",
        brock_mirman.model,
        jd.TimeIteration(capital(2000) | {"z": np.linspace(-0.05, 0.05, 5)}),
        bodies=3000,
        waits=400,
    ),
    "pea": Case(
        "PEA, 5,000 paths of 200 periods",
        brock_mirman.model,
        jd.PEA(paths=5000, periods=200),
        bodies=1500,
        waits=400,
    ),
    "stationary": Case(
        "Stationary, 500 x 7",
        aiyagari.model,
        jd.Stationary({"a": np.geomspace(0.25, 200.25, 500) - 0.25}),
        bodies=3000,
        waits=500,
    ),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solves", nargs="*", metavar="SOLVE", help=", ".join(CASES))
    parser.add_argument("--profile", choices=["cpu", "gpu"], default="gpu")
    parser.add_argument("--loops", action="store_true", help="list the loops that count most")
    args = parser.parse_args([x for x in sys.argv[1:] if x != "--full"])
    missed = False
    for case in [CASES[name] for name in args.solves or CASES]:
        tally = Tally()
        with _profile.use_profile(args.profile):
            solution = tally.run(partial(jd.solve, case.model, case.method))
        assert solution.ok, case.title
        bodies, waits = tally.bodies.total(), tally.waits.total()
        over = bodies > case.bodies or waits > case.waits
        missed |= over
        print(
            f"{case.title}: {bodies:,} loop bodies and {waits:,} waits; "
            f"target at most {case.bodies:,} and {case.waits:,}{', MISSED' if over else ''}",
            flush=True,
        )
        for place, _ in (tally.bodies + tally.waits).most_common(20 if args.loops else 0):
            print(f"{tally.bodies[place]:10,} {tally.waits[place]:7,}  {place}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
