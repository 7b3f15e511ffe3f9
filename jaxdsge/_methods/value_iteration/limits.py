"""What holds the policy back: constraints on gridded choices, and the edges of the grid."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _maximize, _search

from .interpolated import Policy, all_slack, continuation
from .plan import Plan
from .recursion import Outlook
from .stage import Stage, unravel

# The share of the time that a policy may spend at an edge before the user is warned.
_STUCK = 1e-3
_PATHS, _PERIODS = 200, 400


def price_constraints(
    stage: Stage, outlook: Outlook, value: Array, policy: Policy
) -> tuple[Array, Array]:
    """Multipliers where some choices lie on a grid, from the Kuhn-Tucker conditions.

    A constraint can bind if one step along the grid would break it, and the slope of tomorrow's
    value is a finite difference. Also returns which gridded choices such a constraint holds.
    """
    plan, coefficients = stage.plan, stage.fit(outlook.ahead(value))
    moved, shape, n = plan.gridded + plan.free, plan.shape(plan.listed), len(plan.gridded)
    grids = [stage.space.points[entry] for entry in plan.gridded]
    scale = jnp.append(jnp.array([jnp.ptp(grid) for grid in grids]), stage.scale)

    def at_state(state: Array) -> tuple[Array, Array]:
        option, situation = policy.option[state], stage.situation(state)
        chosen = stage.chosen(option, policy.free[state])
        result = stage.result(situation, chosen)

        def later(option: Array) -> Any:
            slot = stage.slot(state, option)
            return continuation(stage, outlook, coefficients, slot)

        slopes, steps = [], []
        for entry, grid in zip(plan.gridded, grids, strict=True):
            axis, last = plan.listed.index(entry), len(grid) - 1
            i, stride = unravel(option, shape)[axis], math.prod(shape[axis + 1 :])
            # Rounding to the grid puts teeth on the value, so measure its slope across many.
            reach = jnp.clip(jnp.minimum(i, last - i), 1, max(last // 100, 1))
            low, high = jnp.maximum(i - reach, 0), jnp.minimum(i + reach, last)
            rise = [later(option + (end - i) * stride)(result) for end in (low, high)]
            slopes.append((rise[1] - rise[0]) / (grid[high] - grid[low]))
            steps.append(
                jnp.maximum(
                    grid[jnp.minimum(i + 1, last)] - grid[i], grid[i] - grid[jnp.maximum(i - 1, 0)]
                )
            )

        def programme(u: Array) -> tuple[Array, Array]:
            x = u * scale
            result = stage.result(situation, chosen | dict(zip(moved, x, strict=True)))
            worth = result.reward + later(option)(result) + jnp.stack(slopes) @ x[:n]
            return worth, all_slack(stage, result, policy.leeway[state])

        point = jnp.stack([chosen[entry] for entry in moved]) / scale
        at = _maximize.jet(programme, point, policy.multipliers[state])
        at = _maximize.Jet(*(jnp.nan_to_num(part, posinf=0.0, neginf=0.0) for part in at))
        within = jnp.append(jnp.stack(steps) / scale[:n], jnp.full(len(plan.free), stage.eps**0.5))
        near = at.slack < 0.999 * (jnp.abs(at.jacobian) * within).sum(axis=1)
        at = at._replace(
            slack=jnp.where(near, 0.0, 1.0).astype(stage.dtype),
            jacobian=at.jacobian * near[:, None],
        )
        held = (at.jacobian[: plan.flat.constraints.size, :n] != 0).any(axis=0)
        return _maximize.quadratic_step(at, near & False)[1], held

    return _search.in_tiles(at_state, plan.states, _search.tile_size(32 * len(moved)), plan.mesh)


def edge_codes(stage: Stage, policy: Policy, held: Array | None) -> Array:
    """(states,): ±(1 + i) where the grid's upper or lower end stops entry i of `limited`."""
    plan, m = stage.plan, stage.flat.constraints.size
    digits = dict(zip(plan.listed, unravel(policy.option, plan.shape(plan.listed)), strict=True))
    ends = []
    for i, entry in enumerate(plan.gridded):
        alone = True if held is None else ~held[:, i]
        ends.append([alone & (digits[entry] == end) for end in (0, plan.shape([entry])[0] - 1)])
    for i, grid in enumerate(stage.grids):
        x, pushed = policy.following[:, i], policy.multipliers[:, m + i :: len(stage.grids)] > 0
        hair = stage.eps**0.5 * jnp.ptp(grid)
        low, high = x < grid[0] - hair, x > grid[-1] + hair
        if not plan.free:  # with no multiplier to show it, the outermost cell stands for the edge
            low |= (x < grid[1] - hair) & (x > grid[0] + hair) & (len(grid) > 10)
            high |= (x > grid[-2] + hair) & (x < grid[-1] - hair) & (len(grid) > 10)
        ends.append([low | pushed[:, 0], high | pushed[:, 1]])
    codes = jnp.zeros(plan.states, jnp.int8)
    for i, (low, high) in enumerate(ends):
        codes = jnp.where(high, 1 + i, jnp.where(low, -1 - i, codes))
    return codes


def limited(plan: Plan) -> tuple[int, ...]:
    """The entries whose grid has edges."""
    return plan.gridded + plan.interpolated


def time_at_edges(
    transition: np.ndarray, grids: list[np.ndarray], following: list[np.ndarray], codes: np.ndarray
) -> dict[int, float]:
    """The codes at which the policy is stuck, each with its long-run share of the time.

    A policy may touch an edge in the grid's far corners and come to no harm, so this follows it
    from all over the grid. The states are (shock nodes, *grids); `following` holds tomorrow's
    point on each of the grids, by state.
    """
    if not codes.any():
        return {}
    rng, shape = np.random.default_rng(0), (len(transition), *map(len, grids))
    cumulative = np.maximum(transition, 0).cumsum(axis=1)
    states, seen = rng.integers(len(codes), size=_PATHS), []
    ranks = [np.arange(len(grid), dtype=float) for grid in grids]
    for _ in range(_PERIODS):
        rows = cumulative[states // math.prod(shape[1:])]
        digits = [(rows[:, :-1] < rng.random((_PATHS, 1)) * rows[:, -1:]).sum(axis=1)]
        for grid, rank, x in zip(grids, ranks, following, strict=True):
            digits.append((np.interp(x[states], grid, rank) + rng.random(_PATHS)).astype(int))
        states = np.ravel_multi_index(digits, shape, mode="clip")
        seen.append(codes[states])
    found, counts = np.unique(seen[_PERIODS // 2 :], return_counts=True)
    shares = zip(found.tolist(), (counts / counts.sum()).tolist(), strict=True)
    return {code: share for code, share in shares if code and share > _STUCK}
