"""The economy of `models.life_cycle`, written for Numba as one would by hand.

The households are solved in two ways: by endogenous grid points with the inverse of marginal
utility in closed form, and as in the book, by maximising an interpolated value function. Both use
a lottery histogram, and the secant method on capital, the only unknown.
"""

import numba
import numpy as np
from scipy import optimize, stats


@numba.njit
def by_endogenous_grid(grid, moves, income, discount, r, eta):
    ages, states = income.shape
    saved = np.zeros((ages, states, len(grid)))
    marginal = np.empty((states, len(grid)))
    for age in range(ages - 1, -1, -1):
        expected = moves @ marginal
        for e in range(states):
            if age < ages - 1:
                c = (discount[age] * (1 + r) * expected[e]) ** (-1 / eta)
                saved[age, e] = np.interp(grid, (c + grid - income[age, e]) / (1 + r), grid)
            marginal[e] = ((1 + r) * grid + income[age, e] - saved[age, e]) ** -eta
    return saved


@numba.njit
def _worth(k, cash, grid, later, eta):
    cell = min(np.searchsorted(grid, k, side="right") - 1, len(grid) - 2)
    share = (k - grid[cell]) / (grid[cell + 1] - grid[cell])
    return (cash - k) ** (1 - eta) / (1 - eta) + (1 - share) * later[cell] + share * later[cell + 1]


@numba.njit
def by_value_function(grid, moves, income, discount, r, eta):
    ages, states = income.shape
    saved = np.zeros((ages, states, len(grid)))
    value, golden = np.zeros((states, len(grid))), (np.sqrt(5) - 1) / 2
    for age in range(ages - 1, -1, -1):
        later = discount[age] * (moves @ value)
        for e in range(states):
            best = 0  # the best grid point rises with wealth; a golden section refines it
            for i in range(len(grid)):
                cash = (1 + r) * grid[i] + income[age, e]
                given = cash, grid, later[e], eta
                while best < len(grid) - 1 and grid[best + 1] < cash:
                    if _worth(grid[best + 1], *given) <= _worth(grid[best], *given):
                        break
                    best += 1
                low, high = grid[max(best - 1, 0)], min(grid[min(best + 1, len(grid) - 1)], cash)
                left, right = high - golden * (high - low), low + golden * (high - low)
                at_left, at_right = _worth(left, *given), _worth(right, *given)
                while high - low > 1e-5:
                    if at_left > at_right:
                        high, right, at_right = right, left, at_left
                        left = high - golden * (high - low)
                        at_left = _worth(left, *given)
                    else:
                        low, left, at_left = left, right, at_right
                        right = low + golden * (high - low)
                        at_right = _worth(right, *given)
                saved[age, e, i], value[e, i] = left, at_left
    return saved


@numba.njit
def mean_saving(grid, moves, newborn, people, saved):
    mass, total = np.zeros(saved.shape[1:]), 0.0
    mass[:, 0] = newborn
    for age in range(len(people)):
        total += people[age] * (mass * saved[age]).sum()
        moved = np.zeros_like(mass)
        for e in range(len(newborn)):
            for i in range(len(grid)):
                k = saved[age, e, i]
                cell = min(np.searchsorted(grid, k, side="right") - 1, len(grid) - 2)
                share = (k - grid[cell]) / (grid[cell + 1] - grid[cell])
                moved[e, cell] += (1 - share) * mass[e, i]
                moved[e, cell + 1] += share * mass[e, i]
        mass = moves.T @ moved
    return total


def capital(p, grid, households=by_endogenous_grid, tolerance=1e-9):
    """The equilibrium K, for the parameters `p` and no population growth."""
    z = np.linspace(-2, 2, 9) * np.sqrt(p["entry_variance"])
    cuts = np.concatenate([[-np.inf], (z[1:] + z[:-1]) / 2, [np.inf]])
    newborn = np.diff(stats.norm.cdf(cuts, 0, np.sqrt(p["entry_variance"])))
    moves = np.diff(stats.norm.cdf(cuts, p["rho"] * z[:, None], np.sqrt(p["variance"])))
    people = np.cumprod(np.append(1, p["survival"]))
    people, working = people / people.sum(), len(p["efficiency"])
    labour = p["hours"] * np.outer(p["efficiency"], np.exp(z))
    shares = [newborn @ np.linalg.matrix_power(moves, age) for age in range(working)]
    N = people[:working] @ (labour * shares).sum(axis=1)
    burden = p["zeta"] * people[working:].sum() / people[:working].sum()
    discount = p["beta"] * np.append(p["survival"], 0)

    def excess(K):
        r = p["alpha"] * (K / N) ** (p["alpha"] - 1) - p["delta"]
        net_wage = (1 - p["alpha"]) * (K / N) ** p["alpha"] / (1 + burden)
        pension = np.full((len(people) - working, len(z)), p["zeta"] * N / people[:working].sum())
        income = net_wage * np.vstack([labour, pension])
        saved = households(grid, moves, income, discount, r, p["eta"])
        return mean_saving(grid, moves, newborn, people, saved) - K

    return optimize.newton(excess, 3.0, x1=3.3, tol=1e-300, rtol=tolerance)
