"""Households over time: a transition, three economies with aggregate risk, and life cycles."""

import numpy as np
from scipy import interpolate, linalg

from . import _aggregate_risk as risk, _life_cycles
from ._saving import (
    carried,
    invariant,
    saving,
    saving_by_linear_values,
    saving_on_grid,
    stationary_saving,
)
from ._tools import gini, hp_cycle, long_run, prices, rescaled, root
from .households import _JOBS, _unemployment_economy


def transition_by_path():
    """The path of K is a spline in time, which households reproduce at its knots."""
    grid, N, periods = -2 + 3002 * np.linspace(0, 1, 1500) ** 2, long_run(_JOBS)[1], 2000

    def markets(K):
        r, w, _ = prices(K, N, 0.36, 0.005)
        benefits = 0.25 * w * (1 - N)
        return r, w, benefits / (w * N + r * K + benefits)

    def budget(K):
        r, w, tau = markets(K)
        return 1 + (1 - tau) * r, (1 - tau) * w * np.array([0.25, 1.0])

    final = _unemployment_economy(budget, grid)[0]
    gross, income = budget(final)
    last = stationary_saving(grid, income, gross, _JOBS, 0.995, 2.0)
    last = gross * (gross * grid + income[:, None] - last) ** -2
    start = np.outer(long_run(_JOBS), risk.hats(grid, np.linspace(-2, 297.2, 2000)).mean(axis=0))
    knots = np.array([0, 30, 70, 120, 190, 280, 400, 550, 750, 1000, 1400, periods])

    def supply(inner):
        path = interpolate.CubicSpline(knots, [147.6, *inner, final])(np.arange(periods))
        marginal, rules, mass, found = last, [], start, [147.6]
        for gross, income in map(budget, path[::-1]):
            cash = gross * grid + income[:, None]
            rules.append(saving(grid, cash, 0.995 * _JOBS @ marginal, 2.0))
            marginal = gross / (cash - rules[-1]) ** 2
        for saved in rules[::-1]:
            found.append(np.vdot(mass, saved))
            mass = _JOBS.T @ carried(grid, saved, mass)
        return np.array(found)

    guess = final - (final - 147.6) * 0.994 ** knots[1:-1]
    K = supply(root(lambda x: supply(x)[knots[1:-1]] - x, guess, 1e-4))[:1001]
    return {
        "stationary K": final,
        "stationary tax rate, %": 100 * markets(final)[2],
        **{f"K after {t} periods": K[t] for t in (10, 100, 250, 500, 1000)},
        "fitted law": np.polyfit(np.log(K[:-1]), np.log(K[1:]), 1)[::-1],
    }


def den_haan_judd_juillard():
    """Once with a histogram, and once with the scheme of Maliar, Maliar and Valli's program."""
    joint = [
        [0.525, 0.35, 0.03125, 0.09375],
        [0.038889, 0.836111, 0.002083, 0.122917],
        [0.09375, 0.03125, 0.291667, 0.583333],
        [0.009115, 0.115885, 0.024306, 0.850694],
    ]
    moves = np.ascontiguousarray(rescaled(np.reshape(joint, (2, 2, 2, 2)).swapaxes(1, 2)))
    Z, N = np.array([[0.99], [1.01]]), np.array([[0.9], [0.96]])

    def budget(K):
        r, w, _ = prices(K, N / 0.9, 0.36, 0.025, Z)
        return 1 + r, np.stack([0.15 * w, w / 0.9 - 0.15 * w * (1 - N) / N], axis=-1)

    grid, nodes = 1000 * np.linspace(0, 1, 400) ** 3, np.linspace(35, 44, 7)
    states, points = risk.history(0.875, 5500, seed=0), np.linspace(0, 100, 1000)

    def by_cdf(saved):
        saved = np.apply_along_axis(lambda rule: np.interp(points, grid, rule), -1, saved)
        start = np.outer([1 - N[states[0]], N[states[0]]], np.clip((points - 10) / 58, 0, 1))
        return risk.capital_by_cdf(points, nodes, saved, moves, states, start)

    problem = budget, moves, 0.875, 0.99, 1.0, grid, nodes, states
    ours, theirs = (risk.solve(*problem, capital)[0] for capital in (None, by_cdf))
    published = [[0.122146, 0.965942], [0.136272, 0.963582]]
    assert np.all(np.abs(theirs - published) < [1e-3, 2e-4]), theirs
    return {"constants": ours[:, 0], "slopes": ours[:, 1]}


def _job_moves(finding, losing):
    """(z, z', state, state'). As the cycle turns, only those move who must for the new rate."""
    bad, good = ([[1 - f, f], [s, 1 - s]] for f, s in zip(finding, losing, strict=True))
    high, low = long_run(bad)[0], long_run(good)[0]
    hired, fired = 1 - low / high, (high - low) / (1 - low)
    return np.array([[bad, [[1 - hired, hired], [0, 1]]], [[[1, 0], [fired, 1 - fired]], good]])


def annual_krusell_smith():
    replacement, moves = 0.25, _job_moves([0.3952, 0.9581], [0.0475, 0.0385])
    Z, N = np.array([[0.97], [1.03]]), risk.shares_by_state(moves, 0.8)[:, 1:]

    def budget(K):
        r, w, _ = prices(K, N, 0.36, 0.1, Z)
        kept = 1 / (1 + replacement * w * (1 - N) / (w * N + r * K))
        return 1 + kept * r, np.multiply.outer(kept * w, [replacement, 1.0])

    grid, states = 30 * np.linspace(0, 1, 300) ** 2, risk.history(0.8, 10_500, seed=0)
    law, _, masses = risk.solve(budget, moves, 0.8, 0.96, 1.5, grid, np.linspace(3, 5.4, 9), states)
    K, z = masses.sum(axis=1)[500:] @ grid, states[500:-1]
    missed = np.log(K[1:]) - law[z, 0] - law[z, 1] * np.log(K[:-1])
    within = sum(np.var(np.log(K[1:])[z == s]) * np.mean(z == s) for s in (0, 1))
    Y = prices(K[:-1], N[z, 0], 0.36, 0.1, Z[z, 0])[2]
    series = np.log([Y, Y + 0.9 * K[:-1] - K[1:], K[1:]]).T
    return {
        "law in bad and good times": law,
        "R²": 1 - np.var(missed) / within,
        "mean K": K.mean(),
        "s.d. of Y, C and K, %": 100 * hp_cycle(series, 100.0).std(axis=0),
    }


def costs_of_business_cycles():
    cycles = [
        [0.9141, 0.0234, 0.0587, 0.0038],
        [0.5625, 0.3750, 0.0269, 0.0356],
        [0.0608, 0.0016, 0.8813, 0.0563],
        [0.0375, 0.0250, 0.4031, 0.5344],
    ]

    def means(moves, grid, eta):
        """Of c^(1 - eta), and of deposits."""
        cash = grid + 0.01 * np.minimum(grid, 0) + np.resize([1.0, 0.25], (len(moves), 1))
        saved = saving_on_grid(grid, cash, moves, 0.995, eta)
        mass = invariant(grid, saved, moves)
        return np.vdot(mass, (cash - saved) ** (1 - eta)), np.vdot(mass, np.maximum(saved, 0))

    found = {}
    economies = (
        ("storage", 0, 8, 1.5),
        ("storage at eta 6.2", 0, 16, 6.2),
        ("borrowing", -8, 8, 1.5),
    )
    for label, limit, top, eta in economies:
        grid = np.linspace(limit, top, 3201)
        with_cycles, deposits = means(rescaled(cycles), grid, eta)
        without = means(_JOBS[::-1, ::-1], grid, eta)[0]
        found[f"{label}: cost, %"] = 100 * ((without / with_cycles) ** (1 / (1 - eta)) - 1)
    return found | {"saved": deposits}


class _Skills:
    """Section 8.4.2. A state is a skill and whether one is employed."""

    alpha, delta, beta, stay = 0.375, 1 - 0.9 ** (1 / 8), 0.96 ** (1 / 8), 0.9722
    Z, finding = np.array([[0.913], [1.0]]), np.array([6 / 14, 6 / 10])
    labour = np.kron([0.509, 0.787, 1.0, 1.29, 2.081], [0, 1])
    grid, nodes = 3000 * np.linspace(0, 1, 150) ** 3, np.linspace(115, 175, 5)

    def __init__(self):
        five_years = [
            [0.58, 0.28, 0.09, 0.03, 0.02],
            [0.22, 0.44, 0.22, 0.08, 0.03],
            [0.10, 0.15, 0.43, 0.23, 0.09],
            [0.06, 0.09, 0.18, 0.46, 0.21],
            [0.06, 0.02, 0.06, 0.21, 0.65],
        ]
        root = linalg.fractional_matrix_power(rescaled(five_years), 1 / 40).real
        bad = [0.8232, 0.8854, 0.9024, 0.9081, 0.9125]
        good = [0.8612, 0.9246, 0.9376, 0.9399, 0.9375]
        jobs = [_job_moves(self.finding, self.finding * (1 / n - 1)) for n in np.c_[bad, good]]
        moves = np.einsum("izyef,ij->zyiejf", jobs, rescaled(np.maximum(root, 0)))
        self.moves = np.ascontiguousarray(moves.reshape(2, 2, 10, 10))
        self.N = risk.shares_by_state(self.moves, self.stay) @ self.labour[:, None]

    def budget(self, K, mean):
        """Home production is a quarter of mean earnings, at the `mean` capital stock."""
        r, w, _ = prices(K, self.N, self.alpha, self.delta, self.Z)
        earnings = (1 - self.alpha) * prices(mean, self.N, self.alpha, 0, self.Z)[2].mean()
        return 1 + r, np.where(self.labour > 0, w[..., None] * self.labour, earnings / 4)

    def supply(self, K):
        """The wealth that households hold for ever at the prices of this capital stock."""
        gross, income = (x[:, 0] for x in self.budget(np.array([K]), K))
        moves = np.einsum("zy,zyef->zeyf", risk.cycle(self.stay), self.moves).reshape(20, 20)
        saved = stationary_saving(self.grid, income.ravel(), gross.max(), moves, self.beta, 1.5)
        return np.vdot(saved, invariant(self.grid, saved, moves))

    def by_the_book(self, mean):
        """The states and masses by the book's steps: value iteration on 50 × 5 even points, linear
        between them, and 2,000 periods from equal wealth. Its histogram here is on `grid`."""
        points, nodes = np.linspace(0, 800, 50), np.linspace(80, 400, 5)
        states = risk.history(self.stay, 2000, seed=0)
        start = np.outer(
            risk.shares_by_state(self.moves, self.stay)[states[0]],
            risk.hats(self.grid, np.array(mean)),
        )
        gross, income = self.budget(nodes, mean)
        cash = (gross[..., None, None] * points + income[..., None]).reshape(100, 50)
        law, value = np.tile([0.05 * np.log(mean), 0.95], (2, 1)), 0 * cash
        onto_grid = risk.hats(points, np.minimum(self.grid, points[-1])).T
        for _ in range(60):
            weights = risk.hats(nodes, risk.forecast(law, nodes))
            moves = np.einsum("zkl,zy,zyef->zkeylf", weights, risk.cycle(self.stay), self.moves)
            value, saved = saving_by_linear_values(
                points, cash, self.beta * moves.reshape(100, 100), 1.5, value
            )
            saved = saved.reshape(2, 5, 10, 50) @ onto_grid
            masses = risk.simulate(self.grid, nodes, saved, self.moves, states, start)[104:]
            K = masses.sum(axis=1) @ self.grid
            change = risk.fit(states[104:-1], K[:-1], K[1:]) - law
            if np.abs(risk.forecast(change, nodes[:2]) - 1).max() < 2e-5:
                return states[104:], masses
            law += 0.3 * change
        raise RuntimeError("The law of motion did not converge.")

    def statistics(self, states, masses, mean):
        K, now = masses.sum(axis=1) @ self.grid, (states, np.arange(len(states)))
        gross, earnings = (x[now] for x in self.budget(K, mean))
        incomes = earnings[..., None] + (gross - 1)[:, None, None] * self.grid
        Y = prices(K, self.N, self.alpha, self.delta, self.Z)[2][now]
        return {
            "mean K": K.mean(),
            "wealth Gini": gini(self.grid, masses.mean(axis=0)),
            "correlations of the income shares with Y": risk.cyclicality(Y, incomes, masses, 8)[1],
        }


def income_over_the_cycle():
    e, states, mean = _Skills(), risk.history(_Skills.stay, 8500, seed=0), 143.0
    assert e.supply(219.0) < 50  # the book's capital stock, at the return of its good times
    _, inequality, shares = e.statistics(*e.by_the_book(mean), mean).values()
    assert np.allclose(
        [inequality, shares[2], shares[5]], [0.5, -0.7, 0.1], atol=[0.01, 0.05, 0.05]
    )
    problem = e.moves, e.stay, e.beta, 1.5, e.grid, e.nodes, states
    masses = risk.solve(lambda K: e.budget(K, mean), *problem)[2]
    return e.statistics(states[500:], masses[500:], mean)


def life_cycles_with_aggregate_risk():
    return _life_cycles.statistics()
