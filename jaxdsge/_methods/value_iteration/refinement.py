"""Wider and finer grids, for the states whose default grids have proved too short or too coarse."""

from collections.abc import Iterator

import numpy as np

from ..._errors import concrete
from .diagnostics import Motion, stuck_edges
from .grids import resample
from .induction.rule import InductionRule
from .options import LONE_SPLINE_POINTS
from .roles import Roles, has_feedback, shock_entries
from .rule import GridRule

Grid = dict[str, np.ndarray]

_GROWTH = (3, 8)  # of the number of points in all, in each refinement
_WIDEST_EVEN = 4  # high / low. A positive state with a wider range is spaced evenly in logs
_WIDENING = 4  # of a grid's width, each time that the policy is stuck at its end


def _spline_points(roles: Roles, entry: int) -> int:
    return LONE_SPLINE_POINTS if entry in roles.indexed else roles.shape([entry])[0]


def wider_grid(rule: GridRule | InductionRule, motion: Motion, default: list[int]) -> Grid | None:
    """The `default` states' grids, extended wherever the policy is stuck. None if it never is.

    Points crowd towards the end that stays, where a constraint is likely to bend the value.
    """
    roles, known = rule.roles, concrete((rule.grids, motion))
    if known is None or has_feedback(roles.flat) or roles.polynomial:
        return None
    stuck = {edge for edge in stuck_edges(roles, *known) if edge[0] in default}
    grid = {}
    for entry in default:
        points = known[0].points[entry]
        points = np.asarray(resample(points, _spline_points(roles, entry)))
        (low, high), even = points[[0, -1]], np.linspace(0, 1, len(points))
        lower, upper = ((entry, end) in stuck for end in (0, -1))
        room = (_WIDENING - 1) * (high - low)
        if low > 0 and (lower or upper):
            points = np.geomspace(low / (2 if lower else 1), high + room * upper, len(points))
        elif lower or upper:
            shares = even if lower and upper else even**2 if upper else 1 - (1 - even) ** 2
            points = low - room * lower + shares * (high - low + room * (lower + upper))
        grid[roles.label(entry)] = points
    return grid if stuck else None


def finer_grids(
    rule: GridRule | InductionRule, default: list[int]
) -> Iterator[tuple[Grid, int | None]]:
    """Ever more points between which to interpolate the `default` states, and nodes for shocks."""
    roles, known = rule.roles, concrete(rule.grids.points)
    axes = len(default) + len(shock_entries(roles.flat))
    for growth in _GROWTH if default and not roles.polynomial else ():
        factor, grid = growth ** (1 / axes), {}
        for entry in default:
            points = known[entry]
            count = round(factor * _spline_points(roles, entry))
            low, high = points[[0, -1]]
            wide = 0 < _WIDEST_EVEN * low < high
            points = np.geomspace(low, high, count) if wide else resample(points, count)
            grid[roles.label(entry)] = np.asarray(points)
        yield grid, round(max(roles.shock_sizes, default=0) * factor) or None
