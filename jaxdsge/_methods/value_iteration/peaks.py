"""The check that the search has not stepped over an isolated peak of the reward."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _indexing, _interpolate

from ..._checks import Check
from .. import jumps
from .continuation import Continuation
from .fixed_points import Tables
from .period_return import Payoff, PeriodReturn

_MOST_STATES = 4096  # that are examined
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread most evenly
_REMEDY = (
    'For a state, choose a "target" too, give {name!r} its guess in `variables`, and return it '
    "from `period` as jnp.where(now.adjust, now.target, its value without adjusting)."
)


def may_jump(period: PeriodReturn, moved: tuple[int, ...]) -> bool:
    """Whether the reward may jump in the choices `moved`."""
    middle, option = period.middle()

    def reward(x: Array) -> Array:
        choices = period.chosen(option, period.guess) | dict(zip(moved, x, strict=True))
        return period.payoff(middle, choices).reward

    return jumps.may_jump(reward, jnp.zeros(len(moved), period.dtype))


def peak_checks(period: PeriodReturn, tables: Tables) -> list[Check]:
    """One check if the reward may jump in a choice that is not `Discrete`, and otherwise none."""
    roles, points = period.roles, period.grids.points
    moved = roles.gridded + roles.free
    if not moved or not may_jump(period, moved):
        return []
    value, policy, _ = lax.stop_gradient(tables)
    continuation, grids = Continuation.of(period), [points[entry] for entry in roles.own]
    ahead = continuation(value.reshape(roles.rows, -1)).reshape(-1, *roles.shape(roles.own))

    def examine(state: Array) -> jumps.Peak:
        known, index = period.agent_state(state), tuple(_indexing.unravel(state, roles.box))
        chosen = period.chosen(period.option(policy.option[index]), policy.free[index])

        def payoff(x: Array) -> Payoff:
            return period.payoff(known, chosen | dict(zip(moved, x, strict=True)))

        def later(x: Array) -> Array:
            _, discount, slack, now = payoff(x)
            inside = (slack >= -(period.eps**0.75)).all()
            for entry in sorted({*roles.own, *roles.gridded}):
                inside &= (now[entry] >= points[entry][0]) & (now[entry] <= points[entry][-1])
            tomorrow = jnp.array([now[entry] for entry in roles.own], period.dtype)
            gain = _interpolate.evaluate(grids, ahead[index[0]], tomorrow)
            return jnp.where(inside, continuation.discounted(discount, gain), -jnp.inf)

        def width(entry: int) -> Array:
            if entry not in points:
                return jumps.NARROW_WITHOUT_GRID * period.scale[roles.free.index(entry)]
            cell = _interpolate.bracket(points[entry], chosen[entry])[0]
            return jumps.NARROW * jnp.diff(points[entry])[cell]

        x, widths = (jnp.stack([f(entry) for entry in moved]) for f in (chosen.__getitem__, width))
        peak = jumps.missed_peak(lambda x: payoff(x).reward, later, x, widths)
        # A peak at a point of a list is among the options, so whether it is found is for the audit.
        nearest = peak.point
        for i, entry in enumerate(roles.gridded):
            cell, share = _interpolate.bracket(points[entry], nearest[i])
            nearest = nearest.at[i].set(points[entry][cell + (share > 0.5)])
        aside = jnp.where(jnp.arange(len(x)) == peak.choice, widths, 0)
        left, middle, right = (payoff(nearest + k * aside).reward for k in (-1, 0, 1))
        listed = (peak.choice < len(roles.gridded)) & (2 * middle - left - right > peak.jump / 2)
        return peak._replace(missed=peak.missed & ~listed)

    states = np.arange(min(roles.states, _MOST_STATES))
    if roles.states > _MOST_STATES:
        states = states * _GOLDEN % 1 * roles.states
    peaks = jax.vmap(examine)(jnp.asarray(states.astype(np.int32)))
    peak = lax.stop_gradient(jumps.first_missed(peaks))
    return [jumps.peak_check(peak, [roles.label(entry) for entry in moved], _REMEDY)]
