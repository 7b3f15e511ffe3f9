"""Each library model under each method that applies, with default options.

Prints how far each method's rule lies from the model's own method, at a state one standard
deviation from rest. Name models or methods as arguments to run only those. It takes half an hour.
"""

import sys
import time
import warnings

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge._cli.load import choose_method, library_files, load_model
from jaxdsge._methods.base import METHODS, applicable_methods


def answer(model, method):
    """Every variable at the test state, or an economy's steady state."""
    solution = jd.solve(model, method)
    if isinstance(model, jd.Economy):
        return solution.steady_state
    shocks, exogenous = solution.setting.shocks, solution.signature.exogenous
    z = shocks.mean + np.sqrt(np.sum(np.square(shocks.loading), axis=1))
    z = exogenous.in_regime(z, exogenous.nearest_regime(z, shocks), shocks)
    return solution.policy(now=exogenous.layout.unpack(z))


def gap(found, reference):
    """The largest difference, relative to each variable's size or else to 0.1, and its name."""
    return max(
        (float(np.abs(found[name] - x).max() / max(np.abs(x).max(), 0.1)), name)
        for name, x in reference.items()
        if name != "value"  # local methods leave out the cost of risk
    )


def main():
    methods = [x for x in sys.argv[1:] if x in METHODS] or METHODS
    warnings.simplefilter("ignore", jd.SolveWarning)
    for name in [x for x in sys.argv[1:] if x not in METHODS] or library_files():
        loaded = load_model(name)
        own = choose_method(loaded)
        reference = answer(loaded.model, own)
        for method in applicable_methods(loaded.model):
            if type(method) is type(own) or type(method).__name__ not in methods:
                continue
            start = time.perf_counter()
            try:
                result = "{:.1e} in {}".format(*gap(answer(loaded.model, method), reference))
            except (jd.ModelError, jd.SolveError) as error:
                result = f"{type(error).__name__}: {error}"
            seconds = time.perf_counter() - start
            print(f"{name}, {type(method).__name__}, {seconds:.0f} s: {result}", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
