"""Check that a rewrite keeps each method's answers, its iterations and the size of its program.

    python benchmarks/compare_checkouts.py BEFORE [AFTER] [--only WORD ...] [--keep FOLDER]

BEFORE and AFTER are checkouts, or records that `--keep` wrote. AFTER is by default this checkout.
The exit code is 1 if a solve fails, or if a policy moves by more than `--tolerance`.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

ASSETS = {"a": np.geomspace(0.25, 200.25, 100) - 0.25}
# (library model, method, options). Only public names are used, so any checkout can run them.
CASES = [
    ("hansen", "Perturbation", {}),
    ("epstein_zin", "Perturbation", {"order": 3}),
    ("cooley_hansen", "LinearQuadratic", {}),
    ("zero_lower_bound", "ExtendedPath", {"horizon": 60}),
    ("stochastic_growth", "ValueIteration", {}),
    ("hansen", "ValueIteration", {}),
    ("irreversible_investment", "ValueIteration", {"interpolation": "cubic"}),
    ("markup_externality", "ValueIteration", {}),
    ("hansen", "TimeIteration", {}),
    ("irreversible_investment", "TimeIteration", {}),
    ("hansen", "Projection", {}),
    ("multi_country", "Projection", {"basis": "smolyak"}),
    ("hansen", "PEA", {}),
    ("irreversible_investment", "PEA", {}),
    ("huggett", "Stationary", {}),
    ("life_cycle", "Stationary", {"grid": {"k": 40 * np.linspace(0, 1, 100) ** 2}}),
    ("aiyagari", "SequenceSpace", {"grid": ASSETS}),
    ("krusell_smith", "KrusellSmith", {"periods": 1000}),
]
# Each stock is put at these shares of its steady state, which lie on no default grid.
SHARES = np.array([0.953, 0.991, 1.037])


def policies(solution):
    """{variable: values} near the steady state, or for households at rest, on their grid."""
    if type(solution.method).__name__ == "Stationary":
        return solution.distribution
    flat, steady = solution.signature, solution.steady_state
    stocks = [name for name in flat.lags.names if name in flat.endogenous]
    return solution.policy({name: np.multiply.outer(SHARES, steady[name]) for name in stocks})


def measure(model, method):
    """One solve's policies, iterations and lines of StableHLO, or the error that ended it."""
    import jax

    import jaxdsge as jd

    try:
        with warnings.catch_warnings(action="ignore", category=jd.SolveWarning):
            solution = jd.solve(model, method)
            found = policies(solution)
        program = jax.jit(lambda params: jd.solve(model, method, params)).lower(model.params)
    except (jd.SolveError, jd.ModelError) as error:
        return {"error": str(error)}
    stats = solution.stats
    return {
        "policies": {name: np.asarray(x, float).tolist() for name, x in found.items()},
        "iterations": int(stats.get("iterations", stats.get("steady_state_iterations"))),
        "lines": program.as_text().count("\n"),
    }


def record(path, words):
    """Measure the chosen cases with the jaxdsge that is on the path, and write them as JSON."""
    import jax

    import jaxdsge as jd

    found = {}
    for name, method, options in CASES:
        if not words or any(word in (name, method) for word in words):
            print(f"{Path(jd.__file__).parents[1]}: {method} on {name}", file=sys.stderr)
            model = importlib.import_module(f"jaxdsge.models.{name}").model
            found[f"{method} on {name}"] = measure(model, getattr(jd, method)(**options))
            jax.clear_caches()
    path.write_text(json.dumps(found))


def record_of(source, path, words):
    """A kept record, or a checkout's, which a process of its own writes to `path`."""
    if source.is_file():
        return json.loads(source.read_text())
    if not (source / "jaxdsge").is_dir():
        sys.exit(f"{source} is neither a checkout nor a record.")
    command = [sys.executable, __file__, "--record", str(path), "--only", *words]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source.resolve())}, check=True)
    return json.loads(path.read_text())


def largest_change(before, after):
    """Over all variables, relative to each one's largest value, or to one if that is less."""

    def change(name):
        old, new = np.array(before[name]), np.array(after.get(name, np.nan))
        if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
            return np.inf
        return np.nan_to_num(np.abs(new - old)).max() / np.nanmax(np.abs(old), initial=1.0)

    return max(map(change, before))


def compare(before, after, tolerance):
    """Print a row for each case in both records. Whether there are some, and all agree."""
    shared = [case for case in before if case in after]
    print(f"{'':44}{'policy':>9}{'iterations':>16}{'StableHLO lines':>20}")
    fine = bool(shared)
    for case in shared:
        old, new = before[case], after[case]
        if "error" in old or "error" in new:
            print(f"{case:44}before: {old.get('error', 'ok')} after: {new.get('error', 'ok')}")
            fine &= "error" not in new
            continue
        change = largest_change(old["policies"], new["policies"])
        counts, lines = (f"{old[key]:,} → {new[key]:,}" for key in ("iterations", "lines"))
        print(f"{case:44}{change:9.1e}{counts:>16}{lines:>20}{'  MOVED' * int(change > tolerance)}")
        fine &= change <= tolerance
    return fine


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("before", type=Path, help="a checkout, or a record")
    parser.add_argument("after", type=Path, nargs="?", default=Path(__file__).parents[1])
    parser.add_argument("--only", nargs="*", default=[], help="names of methods or models")
    parser.add_argument("--keep", type=Path, help="a folder for before.json and after.json")
    parser.add_argument("--tolerance", type=float, default=1e-8)
    parser.add_argument("--record", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.record:
        return record(args.before, args.only)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        before = record_of(args.before, folder / "before.json", args.only)
        after = record_of(args.after, folder / "after.json", args.only)
    sys.exit(0 if compare(before, after, args.tolerance) else 1)


if __name__ == "__main__":
    main()
