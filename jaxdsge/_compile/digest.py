"""A hash of what a jaxpr computes, which takes a tenth of the time of lowering it."""

import functools
import hashlib
import uuid

import jax
import numpy as np
from jax.extend import core

# Parameters that only say how to differentiate or batch an operation.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "in_tree", "out_tree"}
_PLAIN = {type(None), bool, int, str}
_name = functools.lru_cache(1024)(repr)  # of a type, which is slow to write and often repeated


def digest(closed: core.ClosedJaxpr) -> str:
    """Equal only for jaxprs with the same types, constants and operations.

    Any other parameter of an operation counts by its `repr`. If that is an address, it says nothing
    of the contents, and the jaxpr is taken to equal no other.
    """
    hashes: dict[int, str] = {}

    def describe(x: object) -> object:
        if type(x) in _PLAIN:
            return x
        if isinstance(x, np.dtype):
            return _name(x)
        if isinstance(x, core.ClosedJaxpr | core.Jaxpr):  # one class, in later versions of JAX
            jaxpr = x.jaxpr if isinstance(x, core.ClosedJaxpr) else x
            if id(jaxpr) not in hashes:
                hashes[id(jaxpr)] = of_jaxpr(jaxpr)
            return hashes[id(jaxpr)], describe(getattr(x, "consts", ()))
        if isinstance(x, tuple) and hasattr(x, "random_bits"):  # a generator of random numbers
            return str(x)
        if isinstance(x, tuple | list):
            return list(map(describe, x))
        if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():  # a piece may be hashed while another is traced
                return x.dtype, describe(jax.random.key_data(x))
        if hasattr(x, "__array__") and not isinstance(x, type):
            array = np.asarray(x)
            return _name(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
        return x

    def of_jaxpr(jaxpr: core.Jaxpr) -> str:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers: dict[int, object] = {id(x): i for i, x in enumerate(inputs)}
        lines: list[object] = [len(jaxpr.constvars), [_name(x.aval) for x in inputs]]

        def read(x: core.Var | core.Literal) -> object:
            return (
                (_name(x.aval), describe(x.val)) if isinstance(x, core.Literal) else numbers[id(x)]
            )

        for step in jaxpr.eqns:
            operands = list(map(read, step.invars))
            if step.primitive.name == "stop_gradient":  # which computes nothing
                numbers[id(step.outvars[0])] = operands[0]
                continue
            params = [(name, describe(x)) for name, x in step.params.items() if name not in _RULES]
            numbers |= {id(x): (len(lines), i) for i, x in enumerate(step.outvars)}
            lines.append((step.primitive.name, operands, params))
        lines.append(list(map(read, jaxpr.outvars)))
        text = repr(lines)
        return uuid.uuid4().hex if " at 0x" in text else hashlib.sha256(text.encode()).hexdigest()

    return hashlib.sha256(repr(describe(closed)).encode()).hexdigest()
