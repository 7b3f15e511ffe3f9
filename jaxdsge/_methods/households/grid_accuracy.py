"""The doubts that a default asset grid is too coarse."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _indexing

from ..._checks import Check
from ..._compile import stage
from . import invariant, linear_systems
from .block import HouseholdBlock
from .equilibrium import Solved
from .equilibrium_checks import MOST_AT_EDGE
from .policies import Policy

# Of the wealth in it. A default grid of the right scale has 0.02 to 0.04.
_WIDEST_CELL = 0.08
# In mean wealth at given prices. Where prices respond to supply, they absorb most of an error.
_MOST_BIAS, _MOST_BIAS_IF_PRICES_RESPOND = 0.01, 0.05
_SAFETY = 2.0  # against fine grids, the bias was from 0.5 to 1.3 times its rough value
_TOLERANCE = 1e-6  # of the linear solve, whose residuals may persist for thousands of periods


def resolution_check(households: HouseholdBlock, policy: Policy, mass: Array) -> Check:
    """The doubt that savers crowd into the first few cells of a default grid."""
    grid, asset = households.grid, households.flat.asset
    a_next = policy.variables[asset]
    savers = policy.share * mass[..., None, :, :] * (a_next > grid[0] + households.rounding)
    cell = _indexing.pick(jnp.diff(grid), policy.lottery.cell)
    saved, width = ((savers * x).sum(where=savers > 0) for x in (a_next - grid[0], cell))
    coarse = (savers.sum() > MOST_AT_EDGE) & (width > _WIDEST_CELL * saved)
    message = (
        f"The default grid for {asset!r} is too coarse: those above its first point hold "
        "{saved:.3g} more on average, where its points are {width:.3g} apart. It scales with the "
        f"guess for {asset!r} in `choices`, so lower that to about their wealth, or give `grid`."
    )
    return Check(~coarse, None, message, saved=saved / savers.sum(), width=width / savers.sum())


def lottery_check(solved: Solved, mass: Array, prices_respond: bool) -> Check:
    """The doubt that lotteries between grid points bias mean wealth, with infinite lives.

    A lottery between g and g' adds the variance (a' - g)(g' - a') to a household's wealth. Where
    wealth reverts slowly, that spreads the distribution away from the borrowing limit. If the
    lotteries cause a share s of its variance, the bias is roughly s · variance / (2 mean²). Only
    if that is large is the bias measured, by one linear solve.
    """
    grid, policy = solved.households.grid, solved.step.policy
    a_next, cell = policy.variables[solved.households.flat.asset], policy.lottery.cell
    noise = (a_next - _indexing.pick(grid, cell)) * (_indexing.pick(grid, cell + 1) - a_next)
    added = policy.lottery.scaled(noise).push(mass)
    density, wealth = mass.sum(axis=0), grid - grid[0]
    mean = density @ wealth
    drift = mass.sum(axis=1) @ (policy.share * (a_next - grid)).sum(axis=0)
    reversion = -2 * density @ ((wealth - mean) * drift)  # the variance that a period removes
    rough = added.sum() * (density @ (wealth - mean) ** 2) / (2 * mean**2)
    most = _MOST_BIAS_IF_PRICES_RESPOND if prices_respond else _MOST_BIAS
    suspect = solved.search.ok & (_SAFETY * rough > most * jnp.maximum(reversion, 0))
    bias = lax.cond(suspect, lambda: stage(_response, solved, added) / mean, lambda: 0 * mean)
    message = (
        f"The default grid for {solved.households.flat.asset!r} is too coarse for wealth that "
        "changes so slowly: at these prices, its mean is off by about {bias:.1%}. Give a `grid` "
        "with several times as many points."
    )
    return Check(~(jnp.abs(bias) > most), None, message, bias=jnp.abs(bias))


def _response(solved: Solved, added: Array) -> Array:
    """The change in mean wealth, to first order, if each period adds this variance (n_e, n_a)."""
    grid = solved.households.grid
    width = jnp.diff(grid)
    spread = jnp.pad(added[:, 1:-1] / (width[1:] + width[:-1]), ((0, 0), (1, 1)))
    moved = jnp.diff(jnp.pad(jnp.diff(spread) / width, ((0, 0), (1, 1))))
    motion = invariant.histogram_system(solved.households, solved.date, solved.step)[0]
    return linear_systems.solve(motion, moved, _TOLERANCE, forward=True).x.sum(axis=0) @ grid
