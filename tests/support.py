"""Assertions that many tests share."""

import jax
import numpy as np


def assert_replicates(replication):
    """Every check of a published result holds, except those known to differ."""
    checks = replication(quick=True)
    assert checks
    wrong = [check for check in checks if check.verdict == "FAILS"]
    assert not wrong, "\n".join(map(str, wrong))


def assert_lowers_to_cuda(function, *args):
    """`function` compiles for a GPU, with no call back to the host."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text


def central_difference(function, x, step=1e-6):
    """The derivative of a function of one number."""
    return np.asarray((function(x + step) - function(x - step)) / (2 * step))[()]
