"""A household's saving, and the distribution that it leads to. Arrays run over (state, asset)."""

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ._tools import fixed_point


@numba.njit
def interpolate(x, knots, values):
    """Row by row, where `x` and `knots` both rise. It is flat beyond the knots."""
    found = np.empty_like(x)
    for row in range(len(x)):
        j = 0
        for i in range(x.shape[1]):
            while j < knots.shape[1] - 2 and knots[row, j + 1] < x[row, i]:
                j += 1
            t = min(max((x[row, i] - knots[row, j]) / (knots[row, j + 1] - knots[row, j]), 0), 1)
            found[row, i] = (1 - t) * values[row, j] + t * values[row, j + 1]
    return found


def saving(grid, cash, marginal_value, eta, price=1.0):
    """Carroll's endogenous grid, for c + price a' = cash and price c^-eta >= marginal_value(a')."""
    needed = (marginal_value / price) ** (-1 / eta) + price * grid
    rows = (np.reshape(x, (-1, len(grid))) for x in (cash, needed, grid + 0 * needed))
    return interpolate(*rows).reshape(cash.shape)


def stationary_saving(grid, income, gross, moves, beta, eta, price=1.0):
    cash = gross * grid + np.asarray(income)[:, None]

    def step(saved):
        return saving(grid, cash, beta * gross * moves @ (cash - price * saved) ** -eta, eta, price)

    return fixed_point(step, np.full_like(cash, grid[0]), 1e-10)


def with_corner(grid, c, points=100):
    """Pairs (a', c) for an endogenous grid, led by those of households who stay at the limit."""
    poorer = c[..., :1] * np.geomspace(1e-3, 1, points, endpoint=False)
    return np.append(np.full(points, grid[0]), grid), np.concatenate([poorer, c], axis=-1)


@numba.njit
def _best_points(cash, grid, continuation, eta):
    """The best point and its utility. The choice rises with cash, so each one halves a search."""
    best, utility = np.zeros(cash.shape, np.int64), np.zeros(cash.shape)
    for s in range(len(cash)):
        spans = [(0, len(grid) - 1, 0, len(grid) - 1)]
        while spans:
            first, last, low, high = spans.pop()
            i, most = (first + last) // 2, -np.inf
            for j in range(low, high + 1):
                c = cash[s, i] - grid[j]
                if c <= 0:
                    break
                u = np.log(c) if eta == 1 else c ** (1 - eta) / (1 - eta)
                if u + continuation[s, j] > most:
                    best[s, i], utility[s, i], most = j, u, u + continuation[s, j]
            if first < i:
                spans.append((first, i - 1, low, best[s, i]))
            if i < last:
                spans.append((i + 1, last, best[s, i], high))
    return best, utility


def saving_on_grid(grid, cash, moves, beta, eta, weight=1.0):
    """Value iteration, which needs no concavity. The reward is `weight` u(c)."""

    def choose(value):
        return _best_points(cash, grid, beta * moves @ value / weight, float(eta))

    def improve(value):
        best, utility = choose(value)
        for _ in range(50):
            value = weight * utility + beta * np.take_along_axis(moves @ value, best, 1)
        return value

    return grid[choose(fixed_point(improve, np.zeros_like(cash), 1e-7))[0]]


def saving_by_linear_values(grid, cash, discounted, eta, value):
    """The value and the saving (state, asset), if the value is linear between the points.

    `discounted` is the discount factor times the moves. The best saving in each cell is exact.
    """
    rows = np.arange(len(cash))[:, None]
    for _ in range(2000):
        later = discounted @ value
        slope = (np.diff(later) / np.diff(grid))[:, None]
        best = cash[..., None] - np.maximum(slope, 1e-12) ** (-1 / eta)
        best = np.clip(best, grid[:-1], grid[1:])
        reward = np.maximum(cash[..., None] - best, 1e-12) ** (1 - eta) / (1 - eta)
        j = (reward + later[:, None, :-1] + slope * (best - grid[:-1])).argmax(axis=2)
        saved, reward = (np.take_along_axis(x, j[..., None], 2)[..., 0] for x in (best, reward))
        t, before = (saved - grid[j]) / np.diff(grid)[j], value
        for _ in range(40):
            later = discounted @ value
            value = reward + (1 - t) * later[rows, j] + t * later[rows, j + 1]
        if np.ptp(value - before) < 1e-5:
            return value, saved
    raise RuntimeError("The value did not converge.")


@numba.njit
def carried(grid, saved, mass):
    """The mass over next period's assets, by a lottery between the two nearest points."""
    found = np.zeros_like(mass)
    for s in range(len(mass)):
        j = 0
        for i in range(len(grid)):
            while j < len(grid) - 2 and grid[j + 1] < saved[s, i]:
                j += 1
            t = (saved[s, i] - grid[j]) / (grid[j + 1] - grid[j])
            found[s, j] += (1 - t) * mass[s, i]
            found[s, j + 1] += t * mass[s, i]
    return found


def invariant(grid, saved, moves):
    """The mass that the same lottery and the `moves` leave unchanged, by inverse iteration."""
    cell = np.clip(np.searchsorted(grid, saved) - 1, 0, len(grid) - 2)
    t = ((saved - grid[cell]) / np.diff(grid)[cell]).ravel()
    source, target = np.arange(t.size), (cell + len(grid) * np.arange(len(saved))[:, None]).ravel()
    places = np.r_[target, target + 1], np.r_[source, source]
    lottery = sparse.csr_array((np.r_[1 - t, t], places), shape=(t.size, t.size))
    law = sparse.kron(np.transpose(moves), sparse.eye_array(len(grid))) @ lottery
    factors = splu(((1 + 1e-12) * sparse.eye_array(t.size) - law).tocsc())
    mass = factors.solve(factors.solve(np.ones(t.size)))
    return (mass / mass.sum()).reshape(saved.shape)
