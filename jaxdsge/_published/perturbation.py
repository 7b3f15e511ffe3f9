"""Published coefficients of second-order decision rules."""

from collections.abc import Iterator

import jax
from jax import Array

import jaxdsge as jd
from jaxdsge.models import brock_mirman

from .check import Check, replication

_TERMS = "k", "z", "kk", "kz", "zz", "risk"
_TABLE_2_1 = {
    "k": (0.270000, 0.164993, -1.194595, 0.270000, 0.164993, 0.0),
    "c": (0.736036, 0.449781, -3.256538, 0.736036, 0.449781, 0.0),
}


@replication(source="Heer and Maussner (2009), Table 2.1")
def table_2_1(quick: bool) -> Iterator[Check]:
    """The rule's derivatives with log utility and full depreciation, from the analytic column."""
    solution = jd.solve(brock_mirman.model, jd.Perturbation(order=2))
    steady = solution.steady_state

    def rule(k: Array, z: Array) -> dict[str, Array]:
        return dict(solution.policy(lag={"k": k}, now={"z": z}))

    level, first, second = (
        jax.jit(f)(steady["k"], 0.0)
        for f in (rule, jax.jacfwd(rule, (0, 1)), jax.hessian(rule, (0, 1)))
    )
    for name, published in _TABLE_2_1.items():
        ours = *first[name], *second[name][0], second[name][1][1], 2 * (level[name] - steady[name])
        for term, theirs, value in zip(_TERMS, published, ours, strict=True):
            yield Check(f"derivative of {name} in {term}", theirs, value, atol=1e-6)
