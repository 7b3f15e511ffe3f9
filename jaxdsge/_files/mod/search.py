"""A root of the steady-state equations in NumPy, found once as a file is read.

It takes about a millisecond, where the search in `kernels` would compile for each `steady` command.
The reader needs it before there is a model: later statements may use the root, and a unit root
decides which search is compiled. Hard cases are left to that search, which is the more robust.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .equations import in_steady_state
from .expressions import Expr, compute, leaves, variable
from .trust_region import dogleg

_MOST_UNKNOWNS = 800
_NO_TERMS = 1e-9  # smaller ones are lost in the error of the differences
_ZERO = 1e-10  # a smaller part of a root is taken for rounding, unless an equation needs it
_BALANCED = 1e-6  # of an equation's terms: the residual with which it holds, however small they are
_MOST_STEPS = 100  # far from the root of a high power, a step divides the residual only by e
_LENGTHS = 0.5 ** np.arange(25)  # of Newton's step, tried in turn
_DAMPINGS = 0.01 / _LENGTHS**2  # times the squared residuals, so that they vanish at a root
_LEAST_GAIN = 1e-4  # of the residuals in a damped step, below which the search is stuck


class Root(NamedTuple):
    """Where a search ended, whether that solves the equations, and whether as one of many."""

    x: np.ndarray
    solved: bool
    continuum: bool


class Equations:
    """The residuals `roots` in the steady state, as functions of the variables in `names`.

    `numbers` has the value of each parameter, and of each variable that is held fixed.
    """

    def __init__(
        self, roots: Sequence[Expr], numbers: Mapping[Expr, float | None], names: Sequence[str]
    ) -> None:
        self.roots, self.numbers, self.names = roots, dict(numbers), names
        index = {name: i for i, name in enumerate(names)}
        self.unknowns = {}
        for at in leaves(self.roots, "variable", "steady"):
            name = at.value[0] if at.op == "variable" else at.value
            self.numbers[at] = self.numbers[variable(name)]
            if name in index:
                self.unknowns[at] = index[name], at is variable(name)

    def __call__(self, today: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """The residuals (m, k) at k points (n, k), for today and for any `other` date."""
        other = today if other is None else other
        given = {at: (today if now else other)[i] for at, (i, now) in self.unknowns.items()}
        values = compute(self.roots, self.numbers | given)
        return np.array([value + np.zeros(today.shape[1]) for value in values])

    def at(self, x: np.ndarray) -> np.ndarray:
        """The residuals (m,) at one point."""
        return self(x[:, None])[:, 0]

    def slopes(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian in units of `size`, and the size of each equation's terms."""
        steps, still = np.diag(1e-5 * size), np.zeros((len(x), 2 * len(x)))
        today, other = np.hstack([steps, -steps, still]), np.hstack([still, steps, -steps])
        parts = [  # in batches, since every node of the equations keeps a row
            self(x[:, None] + today[:, i : i + 512], x[:, None] + other[:, i : i + 512])
            for i in range(0, 4 * len(x), 512)
        ]
        a, b, c, d = np.split(np.hstack(parts) / 2e-5, 4, axis=1)
        return a - b + c - d, (abs(a - b) + abs(c - d)).sum(axis=1)

    def reading(self, marked: np.ndarray) -> np.ndarray:
        """Which unknowns (n,) appear in the equations that are `marked` (m,)."""
        read = leaves(list(itertools.compress(self.roots, marked)), "variable", "steady")
        places = [self.unknowns[at][0] for at in read if at in self.unknowns]
        return np.isin(np.arange(len(self.names)), places)


def find_root(equations: Equations, start: np.ndarray) -> Root:
    """The root that Dynare would find from `start`, if there is one, or else any.

    Dynare takes one block of equations at a time in a trust region, which can lead to another root
    than Newton's method does. So unless there is a root close by, that goes first. Damped steps go
    last.
    """
    if len(start) > _MOST_UNKNOWNS:
        return Root(start, False, True)
    direct = newton(equations, start, start)
    if direct.solved and (abs(direct.x - start) <= 0.2 * abs(start) + 0.02).all():
        return direct
    blockwise = newton(equations, _by_blocks(equations, start), start)

    def roots() -> Iterator[Root]:
        yield from (blockwise, direct)
        yield newton(equations, start, start, damped=True)

    genuine = (x for x in roots() if x.solved and not _ran_off(equations, x.x, start))
    return next(genuine, blockwise._replace(solved=False))


@np.errstate(all="ignore")
def _ran_off(equations: Equations, x: np.ndarray, start: np.ndarray) -> bool:
    """Whether an equation holds only because its terms have faded, as exp(c) does at c = -30.

    Those of w³ fade too, but at a true root. So some unknown in the equation must have grown.
    """
    before, after = (equations.slopes(at, _sizes(at, start))[1] for at in (start, x))
    unbalanced = abs(equations.at(x)) > _BALANCED * after
    faded = (before > _NO_TERMS) & (after <= _NO_TERMS) & unbalanced
    return bool((equations.reading(faded) & (abs(x) > np.maximum(abs(start), 1))).any())


@np.errstate(all="ignore")
def with_exact_zeros(equations: Equations, root: Root) -> Root:
    """`root`, with zero in place of rounding errors.

    A marginal utility may be just as small. Zero would solve its Euler equation at any capital, so
    the search then goes on in units of that size.
    """
    x, least = np.where(abs(root.x) > _ZERO, root.x, 0.0), np.inf
    for _ in x:  # each round gives at least one zero the tiny value that an equation asks for
        value, terms = equations.at(x), equations.slopes(x, abs(x))[1]
        unbalanced = (terms > 0) & (abs(value) > _BALANCED * terms)
        if not unbalanced.any():
            break
        least = min(least, terms[unbalanced].min(), 1)
        slopes = np.nan_to_num(equations.slopes(x, 1.0 * (x == 0))[0][unbalanced])
        steepest = abs(slopes).argmax(axis=1)
        asked = -value[unbalanced] / slopes[np.arange(len(slopes)), steepest]
        tiny = abs(asked) <= _NO_TERMS
        if not tiny.any():
            break
        x[steepest[tiny]] = asked[tiny]
    if least == np.inf:
        return root._replace(x=x)
    root = newton(equations, x, x, least_terms=_NO_TERMS * least)
    return root._replace(x=np.where((x != 0) | (abs(root.x) > _ZERO), root.x, 0.0))


def units(terms: np.ndarray, least: float = _NO_TERMS) -> np.ndarray:
    """What to measure each equation in: the size of its `terms`, if it has any."""
    return np.where(terms > least, terms, 1.0)


def _sizes(x: np.ndarray, start: np.ndarray) -> np.ndarray:
    return np.maximum(abs(x), np.where(start == 0, 1.0, 1e-2 * abs(start)))


@np.errstate(all="ignore")
def newton(
    equations: Equations,
    x: np.ndarray,
    start: np.ndarray,
    damped: bool = False,
    least_terms: float = _NO_TERMS,
) -> Root:
    """From `x`, by steps of least length, which leave alone what a unit root leaves free.

    There may be any number of equations. `start` gives the variables' sizes. A step that gains too
    little is halved, or if `damped`, turned towards steepest descent as by Levenberg and Marquardt.
    """
    for _ in range(_MOST_STEPS):
        size = _sizes(x, start)
        jacobian, terms = equations.slopes(x, size)
        terms = units(terms, least_terms)
        jacobian, value = jacobian / terms[:, None], equations.at(x) / terms
        if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
            return Root(x, not equations.at(x).any(), True)
        left, spectrum, right = np.linalg.svd(jacobian, full_matrices=False)
        regular = spectrum > 1e-9
        if abs(value).max() < 1e-13:
            return Root(x, True, bool(spectrum[-1] < 1e-7))
        kept = spectrum[regular, None]
        shares = kept**2 / (kept**2 + value @ value * _DAMPINGS) if damped else _LENGTHS
        steps = right[regular].T @ (left[:, regular].T @ value[:, None] / kept * shares)
        trials = x[:, None] - size[:, None] * steps
        errors = np.linalg.norm(equations(trials) / terms[:, None], axis=0)
        better = errors < (1 - (_LEAST_GAIN if damped else _LENGTHS / 10)) * np.linalg.norm(value)
        if not better.any():
            return Root(x, bool(abs(value).max() < 1e-9), bool(spectrum[-1] < 1e-7))
        x = trials[:, np.argmax(better)]
    return Root(x, False, True)


def _by_blocks(equations: Equations, start: np.ndarray) -> np.ndarray:
    """Solve each block of the triangular form in turn, and then all together."""
    roots, variables = in_steady_state(equations.roots), list(map(variable, equations.names))
    index = {at: i for i, at in enumerate(variables)}
    reads = [[index[at] for at in leaves([root], "variable") if at in index] for root in roots]
    x = start.copy()
    for rows, columns in [*_blocks(reads, len(x)), (np.arange(len(roots)), np.arange(len(x)))]:
        numbers = equations.numbers | dict(zip(variables, x, strict=True))
        block = Equations([roots[i] for i in rows], numbers, [equations.names[j] for j in columns])
        x[columns] = dogleg(block, x[columns])
    return x


def _blocks(reads: list[list[int]], count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """(equations, unknowns) in an order in which each block reads only earlier ones.

    Each equation `reads` some of `count` unknowns. Pothen and Fan (1990), "Computing the block
    triangular form of a sparse matrix".
    """
    from scipy.sparse import csgraph, csr_array

    matched, owners = np.array([*_match(reads).items()], int).reshape(-1, 2).T
    incidence = np.zeros((len(owners), count), bool)
    for row, owner in zip(incidence, owners, strict=True):
        row[reads[owner]] = True
    reach = np.isfinite(csgraph.shortest_path(csr_array(incidence[:, matched])))
    blocks: dict[bytes, list[int]] = {}
    for i in np.argsort(reach.sum(axis=1), kind="stable"):
        blocks.setdefault(reach[i].tobytes(), []).append(i)
    return [(owners[block], matched[block]) for block in blocks.values()]


def _match(reads: list[list[int]]) -> dict[int, int]:
    """{unknown: an equation of its own that reads it}, for as many unknowns as possible.

    Under a unit root the matching decides which variable keeps its initval, and so which steady
    state is found. SciPy's leaves that choice unspecified.
    """
    owner: dict[int, int] = {}
    owned: dict[int, int] = {}
    for first in range(len(reads)):
        reached_by: dict[int, int] = {}
        queue, free = [first], None
        while queue and free is None:
            equation = queue.pop()
            fresh = [j for j in reads[equation] if j not in reached_by]
            reached_by |= dict.fromkeys(fresh, equation)
            free = next((j for j in fresh if j not in owner), None)
            queue += [owner[j] for j in fresh if j in owner]
        while free is not None:  # each equation on the way trades its unknown for the next
            equation = owner[free] = reached_by[free]
            owned[equation], free = free, owned.get(equation)
    return owner
