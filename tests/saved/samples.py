"""Sample files of a released format, each beside the results that its release gave.

    python tests/saved/samples.py tests/saved/v2 [NAME ...]

writes the missing ones with whichever jaxdsge is on the path. A released sample is never written
again, and its model never changes.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsge as jd
from jaxdsge.models import (
    brock_mirman,
    cooley_hansen,
    gali,
    hansen,
    irreversible_investment,
    krusell_smith,
    markup_externality,
    multi_country,
    zero_lower_bound,
)

CHAIN = {"z": jd.MarkovChain([0.95, 1.05], [[0.9, 0.1], [0.2, 0.8]])}
RISK = {"e": jd.MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.3, 0.7]])}


def planner(lag, now, p):
    c = now.z * jnp.exp(now.u) * lag.k**0.3 + 0.5 * lag.k - now.k
    return jd.crra(c, 2.0), {"c": c}


def subsidised(lag, now, p):
    c = now.z * (1 + 0.001 * (now.z == 1.001)) * lag.k**0.3 + 0.5 * lag.k - now.k
    return jd.crra(c, 2.0)


def household(lag, now, p):
    return jnp.log(now.z * lag.K**0.3 * (0.3 * lag.k / lag.K + 0.7) - now.k)


def investor(lag, now, p):
    return jnp.log(now.z * lag.k**0.3 - now.i), {"k": lag.k**0.6 * now.i**0.4}


def builder(lag, now, p):
    return jnp.log(now.z * lag.k**0.3 - now.started), {"k": lag.started}


def two_stocks(lag, now, p):
    return jnp.log(now.z * lag.k[0] ** 0.2 * lag.k[1] ** 0.15 - now.k.sum())


def worker(lag, now, p):
    c = 1.02 * lag.a + now.z * now.work + 0.3 - now.a - 0.05 * now.work * (1 - lag.work)
    return jd.crra(c, 1.0) - 1.1 * now.work, {"c": c}


def saver(lag, now, p):
    c = lag.a * jnp.where(lag.a < 0, 1.15, 1.02) + now.e * now.work + 0.3 - now.a
    return jd.crra(c, 1.0) - 0.8 * now.work, {"c": c}


def cohort(lag, now, p):
    c = now.R * lag.a + (now.age < 2) * now.w * now.e * now.n - now.a
    return jnp.log(c) + 0.5 * jnp.log(1 - now.n), {"c": c}


def firms(lag, now, E, p):
    y = jnp.exp(now.z) * lag.K**0.3 * 0.4**0.7
    return {"return": now.R - 0.3 * y / lag.K, "wage": now.w - 0.7 * y / 0.4}


def borrowing(lag, now, p):
    return {"borrowing": now.a + 1}


GROWTH = jd.Bellman(planner, {"k": 0.4}, 0.9, CHAIN | {"u": jd.AR1(0.7, 0.01)})
# Its risk is so small that the results lie beyond each domain, where kinks change the rule.
INDICATOR = jd.Bellman(
    subsidised, {"k": 0.4}, 0.9, {"z": jd.MarkovChain([0.999, 1.001], [[0.9, 0.1], [0.2, 0.8]])}
)
MARKET = jd.Bellman(household, {"k": 0.15}, 0.9, CHAIN, aggregates={"K": "k"})
INVESTOR = jd.Bellman(investor, {"i": 0.1}, 0.95, CHAIN, variables={"k": 0.1})
BUILDER = jd.Bellman(builder, {"started": 0.15}, 0.95, CHAIN, variables={"k": 0.15})
TWO_STOCKS = jd.Bellman(two_stocks, {"k": [0.07, 0.05]}, 0.9, CHAIN)
WORKER = jd.Bellman(worker, {"a": 0.2, "work": jd.Discrete([0, 1])}, 0.92, CHAIN)
SAVERS = jd.Economy(
    jd.Household(
        saver,
        {"a": 1.0, "work": jd.Discrete([0, 1])},
        0.92,
        constraints=borrowing,
        idiosyncratic=RISK,
    ),
    aggregates={"A": "a", "L": "work"},
)
COHORTS = jd.Economy(
    jd.Household(
        cohort,
        {"a": 0.1, "n": 0.5},
        0.8,
        constraints=lambda lag, now, p: {"borrowing": now.a, "hours": now.n},
        idiosyncratic=RISK,
        ages=3,
        survival=[0.95, 0.9],
    ),
    firms,
    aggregates={"K": "a", "C": "c"},
    variables={"R": 1.0, "w": 0.4},
    exogenous={"z": jd.AR1(0.5, 0.02)},
)
with warnings.catch_warnings(action="ignore"):
    DYNARE = jd.read_mod(Path(__file__).with_name("growth.mod"))

LIFE = {"a": 0.9 * np.linspace(0, 1, 15) ** 1.5}
CYCLES = jd.KrusellSmith({"a": 400 * np.linspace(0, 1, 25) ** 3}, periods=200, burn_in=50)
CAPITAL = {"k": np.linspace(0.25, 0.55, 40)}
NARROW = 0.358, 0.366
IRREVERSIBLE = irreversible_investment.model
CASES = {
    "linear-logs": (hansen.model, jd.Perturbation(log=["k", "c"])),
    "second-order-chain": (GROWTH, jd.Perturbation(order=2, pruning=False)),
    "third-order-dynare": (DYNARE, jd.Perturbation(order=3, log=True)),
    "quadratic-equilibrium": (cooley_hansen.model, jd.LinearQuadratic()),
    "path-lower-bound": (zero_lower_bound.model, jd.ExtendedPath(horizon=20)),
    "piecewise-linear": (zero_lower_bound.model, jd.PiecewiseLinear(horizon=40)),
    "second-order-planner": (gali.model, jd.Perturbation(order=2)),
    "grid-default": (INVESTOR, jd.ValueIteration()),
    "grid-float32": (GROWTH, jd.ValueIteration(CAPITAL, shock_nodes=3, dtype=jnp.float32)),
    "grid-two-states": (
        TWO_STOCKS,
        jd.ValueIteration(
            {"k[0]": np.linspace(0.05, 0.11, 15), "k[1]": np.linspace(0.04, 0.08, 12)}
        ),
    ),
    "grid-two-states-default": (BUILDER, jd.ValueIteration()),
    "grid-discrete": (
        WORKER,
        jd.ValueIteration({"a": np.linspace(0, 2, 30)}, interpolation="linear"),
    ),
    "grid-constraint": (IRREVERSIBLE, jd.ValueIteration(shock_nodes=5, interpolation="cubic")),
    "grid-aggregates": (
        MARKET,
        jd.ValueIteration({"k": np.linspace(0.1, 0.22, 41), "K": np.linspace(0.13, 0.19, 7)}),
    ),
    "grid-aggregates-default": (markup_externality.model, jd.ValueIteration(shock_nodes=3)),
    "splines-float32": (
        GROWTH,
        jd.TimeIteration(
            {"k": np.linspace(0.25, 0.55, 9), "u": np.linspace(-0.06, 0.06, 4)},
            interpolation="linear",
            dtype=jnp.float32,
        ),
    ),
    "splines-chain": (MARKET, jd.TimeIteration()),
    "splines-indicator": (INDICATOR, jd.TimeIteration({"k": np.linspace(*NARROW, 5)})),
    "chebyshev-indicator": (INDICATOR, jd.Projection(3, bounds={"k": NARROW})),
    "pea-indicator": (INDICATOR, jd.PEA(degree=2)),
    "chebyshev-constraint": (IRREVERSIBLE, jd.Projection({"k": 5, "z": 4}, criterion="galerkin")),
    "chebyshev-complete": (DYNARE, jd.Projection(3, "complete")),
    "chebyshev-smolyak": (multi_country.model, jd.Projection(2, "smolyak")),
    "pea-constraint": (IRREVERSIBLE, jd.PEA(basis="chebyshev")),
    "pea-network": (brock_mirman.model, jd.PEA(basis="neural", width=6)),
    "pea-learning": (GROWTH, jd.PEA(degree=2, update="learning", periods=40)),
    "stationary-discrete": (SAVERS, jd.Stationary({"a": np.linspace(-1, 7, 41)})),
    "sequence-life-cycle": (COHORTS, jd.SequenceSpace(LIFE, horizon=20)),
    "krusell-smith-chain": (krusell_smith.model, CYCLES),
    "krusell-smith-life-cycle": (
        COHORTS,
        jd.KrusellSmith(
            LIFE | {"K": np.linspace(0.02, 0.08, 4)}, periods=100, burn_in=10, shock_nodes=3
        ),
    ),
}
# Stopped after so many iterations. Their results are those of the finished solve.
CHECKPOINTS = {
    "unfinished-grid": (GROWTH, jd.ValueIteration(CAPITAL, shock_nodes=3), 2),
    "unfinished-chebyshev": (GROWTH, jd.Projection(4, bounds={"k": (0.25, 0.55)}), 2),
    "unfinished-pea": (GROWTH, jd.PEA(degree=2, update="damped"), 15),
    "unfinished-krusell-smith": (krusell_smith.model, CYCLES, 8),
}
EXTRAS = (
    *("roots", "stochastic_steady_state", "value_function", "beliefs", "coefficients"),
    *("distribution", "jacobians", "law_of_motion", "accuracy"),
)


def results(solution):
    """{name: array} for all that a user can read from `solution`, with no random draw."""
    flat, rule = solution.signature, solution.rule
    found = {"steady": solution.steady_state, "params": solution.params, "stats": solution.stats}
    # The files predate the distribution of anything but an economy.
    names = [x for x in EXTRAS if x != "distribution" or isinstance(solution.problem, jd.Economy)]
    found |= {name: getattr(solution, name) for name in names if hasattr(solution, name)}
    found["domain"] = rule.domain()
    with warnings.catch_warnings(action="ignore", category=jd.SolveWarning):
        if "distribution" in found:
            found["household"] = household_policy(solution)
        if rule.dynamic:
            found |= dynamics(solution)
        if rule.local and flat.exogenous.layout.size and getattr(rule, "pruning", True):
            found["moments"] = jd.moments(solution).to_frame().to_numpy(float)
    return dict(leaves(found))


def dynamics(solution):
    """A path from off the steady state, and the rule at states that lie on no grid."""
    flat, waves = solution.signature, np.sin(np.arange(1.0, 13) ** 2)
    stocks = [n for n in flat.lags.names if n not in flat.exogenous.layout]
    stocks = [n for n in stocks if n not in getattr(flat, "discrete", ())]
    shocks, values = {}, {}
    for i, name in enumerate(flat.exogenous.layout.names):
        if name not in flat.exogenous.chain_names:
            shocks[name] = np.multiply.outer(np.roll(2 * waves, i), np.ones(flat.shape(name)))
    for entries, chain in zip(flat.exogenous.chains, solution.setting.shocks.chains, strict=True):
        z = np.zeros((len(waves), flat.exogenous.layout.size))
        z[:, entries] = np.asarray(chain.values)[np.where(waves > 0, -1, 0)]
        named = flat.exogenous.layout.unpack(z)
        values |= {
            n: x for n, x in named.items() if flat.exogenous.layout.indices([n])[0] in entries
        }
    initial = {name: 0.97 * np.asarray(solution.steady_state[name]) for name in stocks}
    path = jd.simulate(solution, None, len(waves), shocks=shocks, values=values, initial=initial)
    path = {name: np.asarray(x[0], float) for name, x in path.items()}
    lag = {name: 1.013 * path[name][:4] for name in stocks}
    for big, little in flat.aliases.items():
        if little in lag and not isinstance(solution.method, EQUILIBRIUM_ONLY):
            lag[big] = 0.99 * lag[little]
    now = {name: path[name][4:8] for name in flat.exogenous.layout.names}
    return {"path": path, "policy": solution.policy(lag, now)}


EQUILIBRIUM_ONLY = (jd.Perturbation, jd.TimeIteration, jd.Projection, jd.PEA, jd.ExtendedPath)


def household_policy(solution):
    """The rule of some households of the distribution, had they a little more wealth."""
    own, people = solution.signature.household, solution.distribution
    chosen = np.argsort(np.round(np.ravel(people["mass"]), 9), kind="stable")[-5:]
    names = [f"lag_{own.asset}", *own.shocks.names, *["age"] * bool(own.ages)]
    depth = people["mass"].ndim
    now = {n: np.reshape(people[n], (-1, *people[n].shape[depth:]))[chosen] for n in names}
    return solution.policy({own.asset: now.pop(names[0]) + 0.013}, now)


def leaves(tree, prefix=""):
    """Each (name, array) in nested dicts, tuples and dataclasses."""
    if dataclasses.is_dataclass(tree):
        tree = vars(tree)
    if isinstance(tree, dict | tuple):
        for name, x in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(x, f"{prefix}{name}/")
    elif tree is not None:
        yield prefix[:-1], np.asarray(tree)


def write(folder, name):
    path = folder / "samples" / f"{name}.npz"
    if name in CHECKPOINTS:
        model, method, count = CHECKPOINTS[name]
        brief = dataclasses.replace(method, max_iterations=count)
        stopped = jd.solve(model, brief, checkpoint=path, throw=False)
        assert stopped.status == jd.Status.NOT_CONVERGED
        solution = jd.solve(model, method)
    else:
        solution = jd.solve(*CASES[name])
        jd.save(solution, path)
    (folder / "results").mkdir(exist_ok=True)
    np.savez_compressed(folder / "results" / path.name, **results(solution))


if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    for name in names or [*CASES, *CHECKPOINTS]:
        if not Path(folder, "results", f"{name}.npz").exists():
            print(name, flush=True)
            write(Path(folder), name)
            jax.clear_caches()
