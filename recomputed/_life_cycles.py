"""Section 10.2.2 of Heer and Maussner. Arrays run over (age, z, K, type and luck, asset)."""

import numpy as np

from . import _aggregate_risk as risk
from ._saving import carried, interpolate, with_corner
from ._tools import gini, prices

AGES, WORKING, GAMMA, STAY = 70, 45, 0.28, 2 / 3
A, GRID = np.array([[0.98], [1.02]]), 12 * np.linspace(0, 1, 80) ** 2
NODES = np.linspace(1.4, 1.9, 6)
MOVES = np.kron(np.eye(2), risk.cycle(0.98))
PROFILE = 1.5 ** -(((np.arange(21, 66) - 50) / 29) ** 2)  # the library's stand-in


def _markets(laws, usual):
    """r, w, the pension and the contribution rate, on the nodes.

    The pension is a fixed share of the wage: 30% of net earnings when labour is `usual`.
    """
    N = risk.forecast(laws[1], NODES)
    r, w, _ = prices(NODES, N, 0.35, 0.08, A)
    retired = 1 - WORKING / AGES
    share = 0.3 * 0.3 / (1 + 0.3 * 0.3 * retired / usual)
    return [x[..., None, None] for x in (r, w, share * w, share * retired / N)]


def _households(laws, skill, usual):
    """Saving, labour and income, from the last age to the first."""
    r, w, b, tau = _markets(laws, usual)
    weights, rules, later = risk.hats(NODES, risk.forecast(laws[0], NODES)), [], None
    for age in reversed(range(AGES)):
        wage, pension = (1 - tau) * w * skill[age], b * (age >= WORKING)

        def leisure(c, wage=wage):
            return np.minimum((1 - GAMMA) / GAMMA * c / np.maximum(wage, 1e-300), 1)

        if later is None:
            c = (1 + r) * GRID + pension + 0 * wage
            saved = 0 * c
        else:  # marginal utility is c^(-1 - GAMMA) leisure^(GAMMA - 1)
            ahead = np.einsum("zkl,ylfa->zykfa", weights, later**-0.5) ** -2
            marginal = 0.99 * MOVES @ np.einsum("zy,zykfa->zkfa", risk.cycle(STAY), ahead)
            working = (GAMMA * wage / (1 - GAMMA)) ** ((1 - GAMMA) / 2) * marginal**-0.5
            idle = marginal ** (-1 / (1 + GAMMA))
            chosen, c = with_corner(GRID, np.where(leisure(idle) < 1, working, idle))
            held = (chosen + c - wage * (1 - leisure(c)) - pension) / (1 + r)
            held, c, chosen = (x.reshape(-1, c.shape[-1]) for x in (held, c, chosen + 0 * c))
            points = np.tile(GRID, (len(c), 1))
            c, saved = (interpolate(points, held, x).reshape(later.shape) for x in (c, chosen))
        later = (1 + r) * c ** (-1 - GAMMA) * leisure(c) ** (GAMMA - 1)
        labour = skill[age] * (1 - leisure(c))
        rules.append([saved, labour, r * GRID + w * labour + pension])
    return np.ascontiguousarray(np.transpose(rules[::-1], (2, 3, 1, 0, 4, 5)))


def _simulate(rules, states, mass):
    """K, N, and the incomes and masses, in each period."""
    for z in states:
        K = mass.sum(axis=(0, 1)) @ GRID
        j = np.clip(np.searchsorted(NODES, K) - 1, 0, len(NODES) - 2)
        t = (K - NODES[j]) / (NODES[j + 1] - NODES[j])
        saved, labour, income = (1 - t) * rules[z, j] + t * rules[z, j + 1]
        yield K, np.vdot(mass, labour), income, mass
        rows = (x[:-1].reshape(-1, len(GRID)) for x in (saved, mass))
        mass = np.concatenate([mass[:1], MOVES @ carried(GRID, *rows).reshape(AGES - 1, 4, -1)])


def statistics():
    by_age = np.append(PROFILE / PROFILE.mean(), np.zeros(AGES - WORKING))
    skill = np.outer(by_age, np.kron([0.57, 1.43], [0.727, 1.273]))[..., None]
    states, mass = risk.history(STAY, 1100, seed=0), np.zeros((AGES, 4, len(GRID)))
    mass[0, :, 0], mass[1:] = 1 / (4 * AGES), risk.hats(GRID, np.array(1.6)) / (4 * AGES)
    laws = np.array([[[0.1 * np.log(1.6), 0.9]] * 2, [[np.log(0.2), 0.0]] * 2])
    usual = 0.2
    for periods in [300] * 25 + [1100] * 100:  # short samples do, until the laws are close
        rules, z = _households(laws, skill, usual), states[100:periods]
        path = list(_simulate(rules, states[:periods], mass))[100:]
        K, N, incomes, masses = zip(*path, strict=True)
        change = np.array([risk.fit(z[:-1], K[:-1], x) for x in (K[1:], N[:-1])]) - laws
        error = np.abs(change @ [[1, 1], np.log([min(K), max(K)])]).max()
        if periods == 1100 and error < 1e-5:
            break
        laws, mass, usual = laws + 0.4 * change, masses[-1], np.mean(N)
    else:
        raise RuntimeError("The laws of motion did not converge.")
    Y = prices(np.array(K), np.array(N), 0.35, 0.08, A[z, 0])[2]
    inequality, shares = risk.cyclicality(Y, incomes, masses, 1)
    return {
        "wealth Gini": gini(GRID, np.mean(masses, axis=0)),
        "correlation of the income Gini with Y": inequality,
        "correlations of the income shares with Y": shares,
    }
