"""How much memory a function needs, judged from its trace, without compiling it."""

import functools
import math

from jax.extend import core


def peak_bytes(program: core.Jaxpr) -> int:
    """The most bytes that are alive at once, if each intermediate array is stored.

    XLA fuses most of them away, so this errs on the high side.
    """

    @functools.cache  # a solver calls the same inner programs from many places
    def peak(jaxpr: core.Jaxpr) -> int:
        # Walk backwards: an array comes alive at its last use, and dies where it is made.
        alive = {x for x in jaxpr.outvars if isinstance(x, core.Var)}
        most = total = sum(map(_bytes, alive))
        for equation in reversed(jaxpr.eqns):
            used = {x for x in equation.invars if isinstance(x, core.Var)} - alive
            total += sum(map(_bytes, used))
            within = max(map(peak, core.jaxprs_in_params(equation.params)), default=0)
            most = max(most, total + within)
            made = alive.intersection(equation.outvars)
            total -= sum(map(_bytes, made))
            alive -= made
            alive |= used
        return most

    return peak(program)


def _bytes(variable: core.Var) -> int:
    shape, dtype = getattr(variable.aval, "shape", ()), getattr(variable.aval, "dtype", None)
    return 0 if dtype is None else math.prod(shape) * dtype.itemsize
