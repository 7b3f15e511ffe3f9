"""The error that the nodes of the continuous shocks leave in a value with kinks.

Such a problem has no first-order conditions to test. So it is solved again with expectations that
read only every other node. Across a kink the error falls as the square of the spacing, so it is a
third of the change in the value. Richardson (1911), "The approximate arithmetical solution by
finite differences of physical problems".
"""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _quadrature

from ..._pytree import replace
from ..accuracy import Accuracy
from .first_order_start import SHOCK_WIDTH
from .fixed_points import agent_value
from .grids import node_weights
from .induction.rule import InductionRule
from .induction.solve import limit_from
from .options import Given
from .period_return import PeriodReturn
from .policy import Start
from .roles import Roles, entries, has_feedback, shock_entries
from .rule import GridRule
from .stages import Stages

_DIVISIONS = (4, 16)  # of the space between two nodes, in each refinement
# A refinement has at most so many nodes of all shocks together, 41 each for two, and so many
# states: on a grid, and where each takes Newton's method.
_MOST_NODES, _MOST_STATES, _MOST_WITH_NEWTON = 1700, 500_000, 50_000
_MOST_ON_TRIAL = 170  # nodes after a failure: 161 for one shock, or 13 each for two


def tests_nodes(roles: Roles, given: Given) -> bool:
    """Whether the value may have a kink in a shock that has no grid of the user's."""
    flat = roles.flat
    kinked = bool(flat.discrete) or not flat.smooth
    return kinked and any(_unlisted(roles, given)) and not has_feedback(flat)


def measure_nodes(
    stages: Stages, start: Start, rule: GridRule | InductionRule, given: Given, solved: Array
) -> Accuracy:
    """The mean error in the value over its mean deviation. No choice depends on its level.

    With schedules, the relative error in their expectations follows. Own states count alike,
    since an ergodic set may be one state, such as that of having left.
    """
    roles, setting = rule.roles, stages.period.grids.setting
    rule, setting, start = lax.stop_gradient((rule, setting, start))
    grids = rule.grids._replace(setting=setting, transition=_on_every_other_node(rule, given))
    controls = replace(stages.controls, max_iterations=stages.controls.max_iterations * solved)
    stages = Stages(PeriodReturn(roles, grids), controls, stages.mesh)
    if isinstance(rule, InductionRule):
        fine, coarse = rule.table, limit_from(stages, rule)
    else:
        column = roles.columns.index(entries(roles.flat, ["value"])[0])
        fine = rule.table[..., column].reshape(1, -1)
        coarse = agent_value(stages, start, fine).reshape(1, -1)

    def deviation(x: Array) -> Array:
        return _mean(roles, jnp.abs(x - _mean(roles, x)))

    rounding = stages.period.eps**0.5 * _mean(roles, jnp.abs(fine[0]))
    errors = [deviation(coarse[0] - fine[0]) / 3 / (deviation(fine[0]) + rounding)]
    if roles.flat.schedules:
        # What a lender expects jumps with the borrower's choice, so its error only halves.
        nodes = len(grids.z)
        expected = rule.grids.transition @ fine[1:].reshape(len(fine) - 1, nodes, -1)
        change = grids.transition @ coarse[1:].reshape(expected.shape) - expected
        errors.append(_mean(roles, jnp.abs(change).sum(0)) / _mean(roles, jnp.abs(expected).sum(0)))
    error = jnp.where((coarse == fine).all(), 0, jnp.fmin(jnp.stack(errors), 1))
    return Accuracy(error, jnp.zeros((), error.dtype))


def _mean(roles: Roles, x: Array) -> Array:
    """Over all the states, with the shocks' nodes weighted by their long-run density."""
    rules = [_quadrature.trapezoid(size, SHOCK_WIDTH) for size in roles.shock_sizes]
    density = _quadrature.tensor(rules).weights
    by_node = x.reshape(math.prod(roles.chain_sizes), len(density), -1).mean(axis=(0, 2))
    return (by_node * density.astype(x.dtype)).sum()


def more_nodes(roles: Roles, given: Given, solved: bool) -> Iterator[int]:
    """Ever more nodes for the shocks that have no grid, as far as the problem's size allows.

    If it was not `solved`, more may fail too, so their spacing is only halved.
    """
    sizes = list(itertools.compress(roles.shock_sizes, _unlisted(roles, given)))
    if not sizes:
        return
    states = (_MOST_WITH_NEWTON if roles.free else _MOST_STATES) / roles.states
    room = min(states, _MOST_NODES / math.prod(roles.shock_sizes))
    room, last = room if solved else _MOST_ON_TRIAL / math.prod(sizes), sizes[0]
    most = int(last * room ** (1 / len(sizes))) - 1 | 1
    for nodes in [min((last - 1) * k + 1, most) for k in (_DIVISIONS if solved else [2])]:
        if nodes > 1.4 * last:  # which halves the error
            yield (last := nodes)


def _unlisted(roles: Roles, given: Given) -> list[bool]:
    return [entry not in given.own for entry in shock_entries(roles.flat)]


def _on_every_other_node(rule: GridRule | InductionRule, given: Given) -> Array:
    """The transition matrix, if a function's values at the odd nodes were interpolated."""
    roles, transition = rule.roles, rule.grids.transition
    moves = transition.reshape(len(transition), -1, *roles.shock_sizes)
    for i in np.flatnonzero(_unlisted(roles, given)):
        grid = rule.grids.shock_grids[i]
        kept = np.union1d(np.arange(0, len(grid), 2), len(grid) - 1)
        weights = jax.vmap(node_weights, (None, 0))(grid[kept], grid)
        spread = jnp.zeros((len(grid), len(grid)), grid.dtype).at[:, kept].set(weights)
        moved = jnp.tensordot(moves, spread, (2 + int(i), 0), precision="highest")
        moves = jnp.moveaxis(moved, -1, 2 + int(i))
    return moves.reshape(transition.shape)
