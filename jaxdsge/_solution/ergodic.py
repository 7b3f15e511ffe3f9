"""The ergodic distribution of a solution on a grid.

Mass moves to the grid's points by lotteries that keep the mean of each choice. Young (2010),
"Solving the incomplete markets model with aggregate uncertainty using the Krusell-Smith algorithm
and non-stochastic simulations".
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import (
    _covariance,
    _indexing,
    _interpolate,
    _invariant,
    _linalg,
    _markov,
    _tiles,
)

from .._checks import Check, Verdict, judge
from .._compile import compiled
from .._declare.exogenous import Exogenous, Shocks
from .._declare.signature import Setting
from .._errors import Status, blank_unless, concrete
from .._options import refuse_too_large
from .distribution import Distribution
from .expectation import all_regimes, innovation_rule
from .risk import Risk
from .rule import Rule, State
from .solution import Solution

# Points for each continuous shock, by their number. 21 reach 4.5 standard deviations each way.
_SHOCK_POINTS = (21, 15, 7, 5)
# A lottery adds variance, so a spline's few cells are divided: to so many points, and states.
_FINE_POINTS, _FINE_STATES = 1200, 2**17
# Each state keeps its likeliest options: so many in all, but at least so many each.
_MOST_KEPT, _LEAST_KEPT = 2**22, 64
_NEGLIGIBLE, _AT_EDGE = 1e-6, 1e-3  # shares of the mass, dropped and held back, that go unmentioned
_BYTES_PER_FIELD = 24


class LagGrid(NamedTuple):
    """The `points` of a lag, whether the rule is `curved` between them, or takes `only` those."""

    points: Array
    curved: bool = False
    only: bool = False


class GriddedRule(Rule):
    """A rule on a grid, whose solution has a `distribution`."""

    def lag_grids(self) -> list[LagGrid]:
        """One for each entry of the lags."""
        raise NotImplementedError

    def options(self, state: State, setting: Setting, most: int) -> tuple[Array, Array]:
        """The chances (n,) of the `most` likely options, and y (n, n_y) under each."""
        return jnp.ones(1, state.lag.dtype), self(state, setting)[None]

    def extras(self, solution: Solution) -> dict[str, Callable[[], Distribution]]:
        return {"distribution": lambda: ergodic_distribution(solution)}


def ergodic_distribution(solution: Solution) -> Distribution:
    """Its axes are the options (with taste shocks), the exogenous nodes, and then each lag."""
    if jnp.ndim(solution.status):
        return jax.vmap(ergodic_distribution)(solution)
    distribution, verdict = _distribution(solution)
    if concrete(solution.status) == 0:
        verdict.announce(throw=True)
    return distribution


class _Moves(NamedTuple):
    """By state and option: its chance, x, and where it leads with what weights."""

    chance: Array
    x: Array
    cells: Array
    weights: Array
    outcomes: Array
    beyond: Array


@compiled
def _distribution(solution: Solution) -> tuple[Distribution, Verdict]:
    flat, setting, rule = solution.signature, solution.setting, solution.rule
    assert isinstance(rule, GriddedRule)
    grids = rule.lag_grids()
    z, regimes, transition, axes = _nodes(flat.exogenous, setting.shocks)
    risk = Risk(flat.exogenous, z, transition, tuple(len(c.values) for c in setting.shocks.chains))
    for i, entry in enumerate(flat.states.tolist()):
        grids[i] = LagGrid(axes[entry - flat.n_y]) if entry >= flat.n_y else grids[i]
    grids = _refined(grids, len(z), z.dtype)
    shape = (len(z), *(len(grid.points) for grid in grids))
    states, lags = math.prod(shape), _interpolate.mesh([grid.points for grid in grids])

    def moves(state: Array) -> _Moves:
        node, place = _indexing.divide(state, len(lags))
        at = State(lags[place], z[node], regimes[node])
        chances, y = rule.options(at, setting, max(_MOST_KEPT // states, _LEAST_KEPT))
        x = jnp.hstack([y.astype(z.dtype), jnp.tile(at.z, (len(y), 1))])
        x = jnp.where((chances > 0)[:, None] | jnp.isfinite(x), x, 0)
        cells, weights, beyond = jax.vmap(lambda x: _lottery(grids, x[flat.states]))(x)
        outcomes = jax.vmap(lambda x: risk.chances(node, flat.named(x), setting.params))(x)
        outcomes = jnp.where((chances > 0)[:, None], outcomes, 0)
        return _Moves(chances, x, risk.group(node) * len(lags) + cells, weights, outcomes, beyond)

    one = jax.eval_shape(moves, jnp.int32(0))
    fields = sum(math.prod(part.shape) for part in one)
    what = f"The distribution over {states:,} states"
    refuse_too_large(what, _BYTES_PER_FIELD * states * fields, "Simulate instead.")
    options = math.prod(map(len, flat.discrete.values()))
    found = _tiles.in_tiles(moves, states, _tiles.tile_size(_tiles.NEWTON_COST * options) * 8)
    kept = found.chance.sum(axis=1, keepdims=True)

    def pull(values: Array, parts: tuple[Array, ...]) -> Array:
        chance, cells, weights, outcomes, z, transition = parts
        law = Risk(flat.exogenous, z, transition, risk.shape[:-1])
        ahead = law.expect(values.reshape(len(z), -1)).swapaxes(1, 2).reshape(-1, law.outcomes)
        by_corner = (_indexing.pick(ahead, cells) * outcomes[:, :, None]).sum(axis=-1)
        return (chance * (weights * by_corner).sum(axis=-1)).sum(axis=-1)

    parts = found.chance / kept, found.cells, found.weights, found.outcomes, z, transition
    invariant = _invariant.invariant_distribution(pull, parts, states, z.dtype)
    mass = invariant.mass[:, None] * parts[0]
    dropped = (invariant.mass * (1 - kept[:, 0])).sum()
    held_back = (mass[..., None] * found.beyond).sum(axis=(0, 1))
    checks = [
        Check(solution.ok, Status.BAD_INPUT, "The solve failed."),
        Check(invariant.ok, Status.NOT_CONVERGED, _NOT_FOUND),
        Check(invariant.unique, Status.DISTRIBUTION_NOT_UNIQUE, _NOT_UNIQUE),
        Check(dropped <= _NEGLIGIBLE, None, _DROPPED, dropped=dropped),
        *(
            Check(share <= _AT_EDGE, None, _HELD_BACK, share=share).between(f"lag.{label}: ")
            for label, share in zip(flat.lags.labels, held_back, strict=True)
        ),
    ]
    verdict = judge(checks)

    def spread(x: Array) -> Array:
        """From (states, options, ...) to the distribution's axes."""
        x = x.swapaxes(0, 1).reshape(x.shape[1], *shape, *x.shape[2:])
        return x if len(x) > 1 else x[0]

    held = jnp.broadcast_to(jnp.tile(lags, (len(z), 1))[:, None], (*mass.shape, lags.shape[1]))
    named = flat.named(spread(found.x))
    values = {
        "mass": spread(mass),
        **{f"lag_{name}": x for name, x in flat.lags.unpack(spread(held)).items()},
        **{name: named[name] for name in flat.shown.names},
    }
    status = jnp.where(solution.ok, verdict.status, solution.status)
    return blank_unless(status == 0, Distribution(values))._with(status), verdict


_NOT_FOUND = (
    "No ergodic distribution was found. Check that every shock is stationary, and that the rule is "
    "finite all over the grid."
)
_NOT_UNIQUE = (
    "The solution has several ergodic sets, so where it ends depends on where it starts. If "
    "choices stick at points of a grid, use `interpolation` or more points. Or simulate "
    "from `initial=`."
)
_DROPPED = (
    "The distribution keeps only the likeliest options at each state, and so leaves out choices "
    "that have a chance of {dropped:.1e} in all."
)
_HELD_BACK = "the grid's edge holds back {share:.1%} of the distribution. Widen the grid."


def _lottery(grids: list[LagGrid], point: Array) -> tuple[Array, Array, Array]:
    """The corners of the cell round `point`, their weights, and along which lags it lies beyond.

    A `Lottery` has two corners even on an axis that takes `only` its points: 45% slower with one.
    """
    cells, weights, beyond = jnp.zeros(1, jnp.int32), jnp.ones(1, point.dtype), []
    for grid, x in zip(grids, point, strict=True):
        cell, share = _interpolate.bracket(grid.points, x)
        hair = jnp.finfo(grid.points.dtype).eps ** 0.5
        beyond.append((share < -hair) | (share > 1 + hair))
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        cells = cells * len(grid.points) + cell
        if grid.only or len(grid.points) == 1:
            cells += share > 0.5
        else:
            cells = (cells[:, None] + _indexing.arange(2)).ravel()
            weights = jnp.outer(weights, jnp.stack([1 - share, share])).ravel()
    return cells, weights, jnp.array(beyond, bool)


def _refined(grids: list[LagGrid], nodes: int, dtype: jnp.dtype) -> list[LagGrid]:
    """`grids` as constants, with each cell of a curved one divided into equal parts."""
    room = _FINE_STATES / (nodes * math.prod(len(grid.points) for grid in grids))
    most = int(room ** (1 / max(sum(grid.curved for grid in grids), 1)))

    def refined(grid: LagGrid) -> LagGrid:
        points = lax.stop_gradient(grid.points).astype(dtype)
        parts = max(min(most, _FINE_POINTS // len(points)), 1) if grid.curved else 1
        inner = points[:-1, None] + jnp.diff(points)[:, None] * (np.arange(parts) / parts)
        return grid._replace(points=jnp.append(inner, points[-1]).astype(dtype))

    return list(map(refined, grids))


def _nodes(exogenous: Exogenous, shocks: Shocks) -> tuple[Array, Array, Array, dict[int, Array]]:
    """z (nodes, n_z), the regimes and the transition as for `Risk`, and each entry's points."""
    points, moves = _discretized(exogenous, shocks)
    inner = _interpolate.mesh(points)
    regimes = jnp.asarray(np.repeat(all_regimes(shocks), len(inner), axis=0))
    z = jnp.tile(shocks.mean, (len(regimes), 1))
    z = z.at[:, exogenous.continuous].set(jnp.tile(inner, (len(regimes) // len(inner), 1)))
    z = jax.vmap(exogenous.in_regime, (0, 0, None))(z, regimes, shocks)
    axes = dict(zip(exogenous.continuous.tolist(), points, strict=True))
    for columns, chain in zip(exogenous.chains, shocks.chains, strict=True):
        axes |= dict(zip(columns.tolist(), jnp.sort(chain.values, axis=0).T, strict=True))
    matrices = [chain.transition for chain in shocks.chains] + moves
    return z, regimes, functools.reduce(jnp.kron, matrices, jnp.ones((1, 1), z.dtype)), axes


def _discretized(exogenous: Exogenous, shocks: Shocks) -> tuple[list[Array], list[Array]]:
    """Points for each continuous shock, and matrices whose Kronecker product moves among them.

    Independent shocks get Rouwenhorst's chain. Those of a `VAR1` move by lotteries, with
    innovations that are smaller by the variance that a lottery adds: a sixth of a squared step.
    """
    which = exogenous.continuous
    n = _SHOCK_POINTS[min(len(which), len(_SHOCK_POINTS)) - 1]
    block = np.ix_(which, which)
    mean = shocks.mean[which]
    persistence, loading = shocks.persistence[block], shocks.loading[block]
    if not exogenous.coupled:
        chains = [_markov.rouwenhorst(rho, n) for rho in jnp.diag(persistence)]
        points = [mean[i] + loading[i, i] * nodes for i, (nodes, _) in enumerate(chains)]
        return points, [transition for _, transition in chains]
    spread = jnp.sqrt(jnp.diag(_covariance.accumulated(persistence, loading, 20)[1]))
    offsets = spread[:, None] * np.linspace(-1, 1, n) * math.sqrt(n - 1)
    added = jnp.diag((offsets[:, 1] - offsets[:, 0]) ** 2 / 6)
    rule = innovation_rule(len(which), 7 if len(which) < 3 else 3)
    moves = rule.nodes @ _linalg.semidefinite_cholesky(loading @ loading.T - added).T
    grids = [LagGrid(points) for points in offsets]

    def row(gap: Array) -> Array:
        cells, weights, _ = jax.vmap(lambda x: _lottery(grids, x))(persistence @ gap + moves)
        return jnp.zeros(n ** len(which), gap.dtype).at[cells].add(rule.weights[:, None] * weights)

    return list(mean[:, None] + offsets), [jax.vmap(row)(_interpolate.mesh(list(offsets)))]
