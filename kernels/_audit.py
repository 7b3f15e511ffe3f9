"""A maximiser over a lattice of options, whose local searches are checked by global ones.

With one ordered axis, increasing differences prove the answer. Otherwise a sample of the states is
searched in full. That shows in which directions the best options lie from one another, and the
local search learns to try those. The sample is densest where the policy jumps. Where a sampled
state had missed its best, the sample grows, in the end to every state of that region.
"""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import _local_search, _monotone
from ._grid_search import Best, best_of, exceeds, full_search, largest
from ._indexing import arange, divide, pick, ravel, unravel
from ._local_search import Lattice, Objective, Search
from ._tiles import join_tiles, tile_size, update_where, when

# Every option at every state; a local search with an audit of every state, or of a sample; the same
# until increasing differences are disproved; and with those taken on trust.
Strategy = Literal["exhaustive", "full", "sample", "check_monotone", "monotone"]

# An audit makes so many evaluations for each programme, about those of one local search, and no
# fewer than take a tenth of a second.
_PER_PROGRAMME, _LEAST = 24, 2**24
_NEAR_JUMPS = 2.0**30  # more evaluations, for the states at which two peaks are nearly level
_GROWTH = 4  # of the sample after a failed audit, and as much again where it failed
_WORTH_A_PROOF = 8  # a sample of more than one state in so many becomes all of them
_REGIONS = 4  # along each axis of the states
_RIVALS = 10  # the best options at an audited state, from which the steps are learnt
_MOST_COUNTED = 2**20  # different steps
_LEAST_TOGETHER = 4  # programmes in a full search, which share the work on each point
_MONOTONE = ("check_monotone", "monotone")
_GOLDEN = 2654435769  # 2³² over the golden ratio, whose multiples spread most evenly


class Maxima(NamedTuple):
    """A local search, and what the audits have shown of it.

    Attributes:
        proof: (programmes,), the lead over every other point. Negative if that is not known.
        rate: (regions,), the share of the programmes that an audit searches.
        monotone: whether the proof by increasing differences is still to be had.
    """

    search: Search
    proof: Array
    rate: Array
    monotone: Array
    audits: Array


def begin(lattice: Lattice, point: Array, dtype: jnp.dtype, strategy: Strategy) -> Maxima:
    """Maxima that start at `point` (programmes,)."""
    search, regions = _local_search.begin(lattice, point, dtype), _REGIONS ** len(lattice.ordered)
    rate = jnp.full(regions, 1.0 if strategy == "full" else _first_rate(lattice), jnp.float32)
    return Maxima(search, search.lead, rate, jnp.array(strategy in _MONOTONE), jnp.int32(0))


def resume(lattice: Lattice, maxima: Maxima, resumed: Array | bool) -> Maxima:
    """An earlier solve may have failed an audit, so draw a larger sample, and another one."""
    turn = 1 + lattice.share.sum_over_devices(maxima.search.point.sum(dtype=jnp.int32)) % 2**16
    rate = jnp.minimum(maxima.rate * _GROWTH, 1)
    return maxima._replace(audits=resumed * turn, rate=jnp.where(resumed, rate, maxima.rate))


def _first_rate(lattice: Lattice) -> float:
    programmes = math.prod(lattice.branches + lattice.share.shape)
    return max(_PER_PROGRAMME, _LEAST / lattice.cost / programmes) / math.prod(lattice.points)


def shorten_leads(maxima: Maxima, nearby: ArrayLike, anywhere: ArrayLike) -> Maxima:
    """After the objective has moved, and no point gained more on a programme's own than `nearby`
    (programmes,) if it lies in the ball, or else `anywhere`. What is feasible must not change."""

    def less(lead: Array, gain: ArrayLike) -> Array:
        return jnp.where(lead == jnp.inf, lead, lead - gain)

    search = maxima.search
    lead = less(search.lead, jnp.where(search.jumps | (search.sets > 1), anywhere, nearby))
    return maxima._replace(search=search._replace(lead=lead), proof=less(maxima.proof, anywhere))


def forget(maxima: Maxima) -> Maxima:
    """After the objective has changed in any way, even in what it allows."""
    unknown = jnp.full_like(maxima.proof, -jnp.inf)
    search = maxima.search._replace(value=unknown, lead=unknown, tried=jnp.int32(0))
    return maxima._replace(search=search, proof=unknown)


def best_branch(lattice: Lattice, search: Search) -> Best:
    """The best value and option at each state of the share. Options number (*branches, *points)."""
    value, point = (x.reshape(-1, lattice.share.size) for x in (search.value, search.point))
    if len(value) == 1:
        return Best(value[0], point[0])
    options = point + arange(len(value))[:, None] * math.prod(lattice.points)
    return best_of(value, options, axis=0)


def infeasible(lattice: Lattice, maxima: Maxima) -> tuple[Array, Array]:
    """The states of the share with no feasible option so far, and those proven to have none."""
    value, proof = (x.reshape(-1, lattice.share.size) for x in (maxima.search.value, maxima.proof))
    lacking = (value == -jnp.inf).all(axis=0)
    return lacking, lacking & (proof >= 0).all(axis=0)


class _Pass(NamedTuple):
    maxima: Maxima
    gained: Array
    audited: Array
    going: Array


def maximize(
    lattice: Lattice,
    objective: Objective,
    maxima: Maxima,
    size: Array,
    *,
    learn: ArrayLike,
    verify: ArrayLike,
    strategy: Strategy,
    despite_gains: bool = False,
) -> tuple[Maxima, Array]:
    """Improve `maxima`. Also returns whether any programme gained more than rounding.

    Args:
        size: of the terms of the objective, which sets that rounding.
        learn: whether to audit a sample in any case, for the steps that it teaches.
        verify: whether to audit if nothing gained. If then nothing does, the maxima are global.
        strategy: the monotone ones need the last axes of states and points to be one variable.
        despite_gains: whether to `verify` even after a gain, as no further call may follow.
    """
    share, verifying = lattice.share, jnp.asarray(verify)
    if strategy == "exhaustive":
        return _exhaustively(lattice, objective, maxima, size)

    def advance(p: _Pass) -> _Pass:
        search, gained, unfinished = _local_search.climb(lattice, objective, p.maxima.search, size)
        maxima, gained = p.maxima._replace(search=search), p.gained | gained
        lacking, proven = infeasible(lattice, maxima)
        lacking = share.any(lacking)
        lost, checking = (
            lacking & ~share.any(proven),
            verifying & (~gained | despite_gains) & ~p.audited & ~lacking,
        )
        sampling = lost | (learn & ~p.audited & ~maxima.monotone)
        if strategy in _MONOTONE:
            trusted = strategy == "monotone"
            maxima, found_better = when(
                (checking | unfinished) & maxima.monotone,
                lambda pair: _by_monotonicity(lattice, objective, pair[0], size, trusted, checking),
                (maxima, jnp.array(False)),
            )
            gained |= found_better
        sampling |= checking & ~maxima.monotone
        maxima, missed = when(
            sampling,
            lambda pair: _by_sample(lattice, objective, pair[0], size, checking | p.audited),
            (maxima, jnp.array(False)),
        )
        return _Pass(maxima, gained | missed, p.audited | sampling, sampling)

    no = jnp.array(False)
    # Not `iterate`: the passes end of themselves, and a cap would leave maxima unverified.
    last = lax.while_loop(lambda p: p.going, advance, _Pass(maxima, no, no, ~no))
    return last.maxima, last.gained


def _exhaustively(
    lattice: Lattice, objective: Objective, maxima: Maxima, size: Array
) -> tuple[Maxima, Array]:
    best = full_search(
        lambda programme, point: lattice.at(objective, programme, unravel(point, lattice.points)),
        lattice.programmes,
        math.prod(lattice.points),
        tile_size(lattice.cost),
    )
    search, gains = maxima.search, exceeds(best.value, maxima.search.value, size)
    search = search._replace(point=jnp.where(gains, best.option, search.point), value=best.value)
    proof = jnp.full_like(maxima.proof, jnp.inf)
    return maxima._replace(search=search, proof=proof), lattice.share.any(gains)


def _by_sample(
    lattice: Lattice, objective: Objective, maxima: Maxima, size: Array, strict: Array
) -> tuple[Maxima, Array]:
    """Search a sample in full and learn from it. Also returns whether any had missed its best.

    Only a `strict` audit takes the whole of `maxima.rate`, and raises it for a miss.
    """
    search, count, share = maxima.search, math.prod(lattice.points), lattice.share
    rivals, span = min(_RIVALS, count), _span(lattice)
    tile = tile_size(lattice.cost)
    together = max(tile // count, _LEAST_TOGETHER)

    def update(programmes: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        at_points = functools.partial(lattice.table, objective, programmes)
        values = join_tiles(at_points, count, tile // len(programmes), axis=1)
        held, (tops, points) = (
            pick(search.point, programmes),
            jax.vmap(largest, (0, None))(values, rivals),
        )
        top, own = tops[:, 0], jnp.take_along_axis(values, held[:, None], axis=1)[:, 0]
        miss = exceeds(top, own, size)
        point, value, proof, missed, votes = carry
        point = point.at[programmes].set(jnp.where(miss, points[:, 0], held))
        value = value.at[programmes].set(jnp.where(miss, top, own))
        proof = proof.at[programmes].set(
            jnp.where(tops[:, 1] > -jnp.inf, top - tops[:, 1], jnp.inf)
        )
        # Options that tie, as those of an idle choice do, say nothing about directions.
        telling = (tops[:, 1:] > -jnp.inf) & (tops[:, 1:] < tops[:, :-1])
        steps = _step_number(lattice, points[:, :1], points[:, 1:])
        votes = votes.at[steps].add(telling.astype(votes.dtype), mode="drop")
        steps = _step_number(lattice, held, points[:, 0])
        votes = votes.at[steps].add(rivals * (miss & strict & (own > -jnp.inf)), mode="drop")
        return point, value, proof, missed.at[programmes].set(miss), votes

    region = _region(lattice)
    rate = jnp.where(maxima.rate * _WORTH_A_PROOF > 1, 1.0, maxima.rate)
    rate = jnp.where(strict, pick(rate, region), _first_rate(lattice))
    near = _local_search.near_jumps(lattice, search.point) & strict & (maxima.proof < 0)
    work = share.sum_over_devices(near.sum(dtype=jnp.float32)) * float(count * lattice.cost)
    rate = jnp.where(near, rate * jnp.maximum(_NEAR_JUMPS / _first_rate(lattice) / work, 1), rate)
    nothing = jnp.zeros(lattice.programmes, bool), jnp.zeros(math.prod(span), jnp.int32)
    start: tuple[Array, ...] = search.point, search.value, maxima.proof, *nothing
    point, value, proof, missed, votes = update_where(
        _sample(lattice, maxima, rate), update, start, together
    )
    search = _learn(
        lattice, search._replace(point=point, value=value), share.sum_over_devices(votes)
    )
    search = _local_search.doubt_neighbours(lattice, search, missed)

    misses = share.sum_over_devices(jnp.zeros(len(maxima.rate), jnp.int32).at[region].add(missed))
    growth = jnp.where((misses > 0) & (maxima.audits > 0), _GROWTH**2, _GROWTH)
    rate = jnp.where(strict, jnp.minimum(maxima.rate * growth, 1), maxima.rate)
    return Maxima(search, proof, rate, maxima.monotone, maxima.audits + 1), misses.any()


def _sample(lattice: Lattice, maxima: Maxima, rate: Array) -> Array:
    """Which programmes to search: the share `rate` of those without proof, new ones each time.

    As many again come from the states that have no feasible option yet, the first among them.
    """
    branch, state = lattice.locate(arange(lattice.programmes))
    number = (branch * math.prod(lattice.share.shape) + state).astype(jnp.uint32)
    turn = (maxima.audits.astype(jnp.uint32) + 1) * jnp.uint32(int(2**32 * (math.sqrt(2) - 1)))
    draw = ((number * jnp.uint32(_GOLDEN) + turn) >> 8).astype(jnp.float32) / 2**24
    lacking = infeasible(lattice, maxima)[0]
    first = arange(len(lacking)) == jnp.argmax(lacking)
    lacking, first = (jnp.tile(x, math.prod(lattice.branches)) for x in (lacking, first))
    rate = jnp.where(lacking, rate / lacking.mean(dtype=jnp.float32), rate)
    return (maxima.proof < 0) & ((draw < rate) | (lacking & first))


def _region(lattice: Lattice) -> Array:
    """The region (programmes,) of the grid in which each programme's state lies."""
    shape = lattice.share.shape
    digits = unravel(lattice.locate(arange(lattice.programmes))[1], shape)
    parts = [divide(digits[axis], -(-shape[axis] // _REGIONS))[0] for axis in lattice.ordered]
    return jnp.broadcast_to(ravel(parts, [_REGIONS] * len(parts)), lattice.programmes)


def _span(lattice: Lattice) -> list[int]:
    """The odd number of steps, centred on zero, that are counted along each axis."""
    most = int(_MOST_COUNTED ** (1 / len(lattice.points))) - 1 | 1
    return [min(2 * n - 1, max(most, 5)) for n in lattice.points]


def _step_number(lattice: Lattice, start: Array, end: Array) -> Array:
    """The place of the step between two points among those counted, or one beyond the last."""
    pairs = zip(unravel(start, lattice.points), unravel(end, lattice.points), strict=True)
    return _number(lattice, jnp.stack([b - a for a, b in pairs], axis=-1))


def _number(lattice: Lattice, steps: Array) -> Array:
    span = _span(lattice)
    half = np.array(span, np.int32) // 2
    counted = (jnp.abs(steps) <= half).all(axis=-1)
    return jnp.where(counted, ravel(jnp.unstack(steps + half, axis=-1), span), math.prod(span))


def _learn(lattice: Lattice, search: Search, votes: Array) -> Search:
    """Add the steps that have `votes`, and their opposites, as far as there is room."""
    span, known = _span(lattice), search.steps.reshape(-1, len(lattice.points))
    votes = (votes + votes[::-1]).at[_number(lattice, known)].set(0, mode="drop")
    votes, numbers = largest(votes, min(len(known), len(votes)))
    steps = jnp.stack(unravel(numbers, span), axis=-1) - np.array(span, np.int32) // 2
    places = jnp.where(votes > 0, search.filled + arange(len(votes)), len(known))
    filled = jnp.minimum(search.filled + (votes > 0).sum(dtype=jnp.int32), len(known))
    return search._replace(
        steps=known.at[places].set(steps, mode="drop").reshape(search.steps.shape),
        filled=filled,
        tried=jnp.where(filled > search.filled, search.filled // len(lattice.ball), search.tried),
    )


def _by_monotonicity(
    lattice: Lattice,
    objective: Objective,
    maxima: Maxima,
    size: Array,
    trusted: bool,
    strict: Array,
) -> tuple[Maxima, Array]:
    """Take the monotone search's options, and if `strict`, note whether it is invalid.

    Far from a solution the objective's terms may dwarf `size`, so that rounding seems to disprove
    it. Also returns any gain.
    """
    share, search = lattice.share, maxima.search
    held = Best(search.value, search.point)
    found, valid = _monotone.search_lines(lattice, objective, held, size, trusted)
    gains = exceeds(found.value, held.value, size)
    search = search._replace(
        point=jnp.where(gains, found.option, search.point),
        value=jnp.where(gains, found.value, search.value),
        lead=jnp.where(gains, -jnp.inf, search.lead),
    )
    fails = share.any(~valid) & strict
    rate = jnp.where(fails, jnp.minimum(maxima.rate * _GROWTH**2 + trusted, 1), maxima.rate)
    return Maxima(search, maxima.proof, rate, ~fails, maxima.audits + strict), share.any(gains)
