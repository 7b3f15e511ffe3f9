"""What holds the policy back: constraints on gridded choices, and the edges of the grid."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _maximize, _shares, _tiles

from .continuation import Continuation
from .continuous_choices import all_slack
from .interpolants import interpolant_of
from .period_return import Option, Payoff, PeriodReturn
from .policy import Controls, Policy, Solved
from .roles import Roles

# The share of the time that a policy may spend at an edge before the user is warned.
_STUCK = 1e-3
_PATHS, _PERIODS = 200, 400
_ULPS = 4  # by which compiled code may round one formula differently in two places


def price_constraints(
    period: PeriodReturn, share: _shares.Share, solved: Solved, controls: Controls
) -> tuple[tuple[Array, Array], None]:
    """Multipliers where some choices lie on a grid, from the Kuhn-Tucker conditions.

    A constraint can bind if one step along the grid would break it, and the slope of tomorrow's
    value is a finite difference. Also returns which gridded choices such a constraint holds.
    """
    roles, (value, policy) = period.roles, solved
    continuation, interpolant = Continuation.of(period, share), interpolant_of(period)
    coefficients = interpolant.fit(continuation(value.reshape(roles.rows, -1)))
    moved, n = roles.gridded + roles.free, len(roles.gridded)
    grids = [period.grids.points[entry] for entry in roles.gridded]

    def at_state(index: Array) -> tuple[Array, Array]:
        state, option = share.state(index), list(period.option(policy.option[index]))
        known, chosen = period.agent_state(state), period.chosen(option, policy.free[index])
        payoff = period.payoff(known, chosen)

        def later(option: Option) -> Callable[[Payoff], Array]:
            return interpolant.later(continuation, coefficients, period.successor(state, option))

        slopes, steps = [], []
        for entry, grid in zip(roles.gridded, grids, strict=True):
            axis, last = roles.option_axes.index(entry), len(grid) - 1
            i = option[axis]
            # Rounding to the grid puts teeth on the value, so measure its slope across many.
            reach = jnp.clip(jnp.minimum(i, last - i), 1, max(last // 100, 1))
            low, high = jnp.maximum(i - reach, 0), jnp.minimum(i + reach, last)
            rise = [
                later([*option[:axis], end, *option[axis + 1 :]])(payoff) for end in (low, high)
            ]
            slopes.append((rise[1] - rise[0]) / (grid[high] - grid[low]))
            steps.append(
                jnp.maximum(
                    grid[jnp.minimum(i + 1, last)] - grid[i], grid[i] - grid[jnp.maximum(i - 1, 0)]
                )
            )

        def programme(x: Array) -> tuple[Array, Array]:
            payoff = period.payoff(known, chosen | dict(zip(moved, x, strict=True)))
            value = payoff.reward + later(option)(payoff) + jnp.stack(slopes) @ x[:n]
            return value, all_slack(period, payoff, policy.leeway[index])

        point = jnp.stack([chosen[entry] for entry in moved])
        return multipliers_near(period, programme, point, steps, policy.multipliers[index])

    tile = _tiles.tile_size(_tiles.NEWTON_COST * len(moved))
    return _tiles.in_tiles(at_state, share.size, tile), None


def multipliers_near(
    period: PeriodReturn,
    programme: _maximize.Programme,
    point: Array,
    steps: list[Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """The multipliers of the constraints within `steps` of the gridded and then free choices.

    Also returns which of the gridded ones such a constraint holds.
    """
    roles, n = period.roles, len(steps)
    widths = [jnp.ptp(period.grids.points[entry]) for entry in roles.gridded]
    scale = jnp.append(jnp.array(widths), period.scale)
    at = _maximize.jet(lambda u: programme(u * scale), point / scale, multipliers)
    at = _maximize.Jet(*(jnp.nan_to_num(part, posinf=0.0, neginf=0.0) for part in at))
    within = jnp.append(jnp.stack(steps) / scale[:n], jnp.full(len(roles.free), period.eps**0.5))
    near = at.slack < 0.999 * (jnp.abs(at.jacobian) * within).sum(axis=1)
    at = at._replace(
        slack=jnp.where(near, 0.0, 1.0).astype(period.dtype), jacobian=at.jacobian * near[:, None]
    )
    held = (at.jacobian[: roles.flat.constraints.size, :n] != 0).any(axis=0)
    return _maximize.quadratic_step(at, near & False)[1], held


def may_be_idle(roles: Roles) -> bool:
    """Whether an option or a state, such as inaction or death, can switch a gridded choice off."""
    return bool(roles.gridded and (roles.discrete or roles.laws or roles.gridded != roles.indexed))


def idle_choices(
    period: PeriodReturn, share: _shares.Share, solved: Solved, controls: Controls
) -> tuple[Array, None]:
    """Which gridded choices can step towards the middle of their grid and change nothing."""
    roles, (value, policy) = period.roles, solved
    continuation, interpolant = Continuation.of(period, share), interpolant_of(period)
    coefficients = interpolant.fit(continuation(value.reshape(roles.rows, -1)))
    shape = np.array(roles.shape(roles.option_axes), np.int32)
    # The first row moves nothing, and each of the others one gridded choice.
    moves = np.equal.outer([-1, *roles.gridded], roles.option_axes).astype(np.int32)

    def at_state(index: Array) -> Array:
        state, best = share.state(index), jnp.stack(period.option(policy.option[index]))

        def outcome(digits: Array) -> tuple[Array, Array, Array]:
            option = list(digits)
            payoff = period.payoff(
                period.agent_state(state), period.chosen(option, policy.free[index])
            )
            later = interpolant.later(continuation, coefficients, period.successor(state, option))
            return payoff.reward, later(payoff), payoff.slack

        options = best + jnp.where(2 * best < shape, moves, -moves)
        reward, ahead, slack = jax.vmap(outcome)(options)
        change = jnp.abs(reward[1:] - reward[0]) + jnp.abs(ahead[1:] - ahead[0])
        rounding = _ULPS * period.eps * (jnp.abs(reward[0]) + jnp.abs(ahead[0]))
        # A constraint that the free choices meet may fail by their tolerance, before and after.
        allowed = (slack[1:] >= jnp.minimum(slack[0], 0)).all(axis=1)
        return allowed & (change <= rounding)

    return _tiles.in_tiles(at_state, share.size, _tiles.tile_size(len(moves))), None


def edge_codes(period: PeriodReturn, policy: Policy, excused: Array) -> Array:
    """By state: ±(1 + i) where the grid's upper or lower end stops entry i of `limited`.

    It does not stop the gridded choices that are `excused`: idle, or held by a constraint.
    """
    roles, m = period.roles, period.flat.constraints.size
    digits = dict(zip(roles.option_axes, period.option(policy.option), strict=True))
    ends = []
    for i, entry in enumerate(roles.gridded):
        alone = ~excused[..., i]
        ends.append([alone & (digits[entry] == end) for end in (0, roles.shape([entry])[0] - 1)])
    for i, grid in enumerate(period.knots):
        x = policy.next_state[..., i]
        pushed = policy.multipliers[..., m + i :: len(period.knots)] > 0
        hair = period.eps**0.5 * jnp.ptp(grid)
        low, high = x < grid[0] - hair, x > grid[-1] + hair
        if not roles.free:  # with no multiplier to show it, the outermost cell stands for the edge
            low |= (x < grid[1] - hair) & (x > grid[0] + hair) & (len(grid) > 10)
            high |= (x > grid[-2] + hair) & (x < grid[-1] - hair) & (len(grid) > 10)
        closed = not (roles.polynomial and roles.interpolated[i] in roles.laws)
        ends.append([low & closed | pushed[..., 0], high & closed | pushed[..., 1]])
    codes = jnp.zeros(policy.option.shape, jnp.int8)
    for i, (low, high) in enumerate(ends):
        codes = jnp.where(high, 1 + i, jnp.where(low, -1 - i, codes))
    return codes


def limited(roles: Roles) -> tuple[int, ...]:
    """The entries whose grid has edges."""
    return roles.gridded + roles.interpolated


def time_at_edges(
    transition: np.ndarray,
    grids: list[np.ndarray],
    next_state: Callable[[np.ndarray], list[np.ndarray]],
    codes: np.ndarray,
) -> dict[int, float]:
    """The codes at which the policy is stuck, each with its long-run share of the time.

    A policy may touch an edge in the grid's far corners and come to no harm, so this follows it
    from all over the grid. The states are (shock nodes, *grids); `next_state(states)` gives
    tomorrow's point on each of the grids.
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
        for grid, rank, x in zip(grids, ranks, next_state(states), strict=True):
            digits.append((np.interp(x, grid, rank) + rng.random(_PATHS)).astype(int))
        states = np.ravel_multi_index(digits, shape, mode="clip")
        seen.append(codes[states])
    found, counts = np.unique(seen[_PERIODS // 2 :], return_counts=True)
    shares = zip(found.tolist(), (counts / counts.sum()).tolist(), strict=True)
    return {code: share for code, share in shares if code and share > _STUCK}
