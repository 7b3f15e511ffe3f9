"""A root of the steady-state equations in NumPy, found once as a file is read.

The searches in `kernels` would compile for each block of equations, and may end at another root.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from .equations import System, in_steady_state
from .expressions import Expr, compute, leaves, node, variable

_MOST_UNKNOWNS = 800


class Root(NamedTuple):
    """Where a search ended, whether that solves the equations, and whether as one of many."""

    x: np.ndarray
    solved: bool
    continuum: bool


class Equations:
    """The steady-state equations, as functions of the variables in `names`.

    `numbers` has the value of each parameter, and of each variable that is held fixed.
    """

    def __init__(
        self, system: System, numbers: Mapping[Expr, float | None], names: Sequence[str]
    ) -> None:
        self.roots = [
            x.residual if x.slack is None else node("min", x.slack, x.residual)
            for x in system.equations + system.pins
        ]
        self.numbers, self.names = dict(numbers), names
        index = {name: i for i, name in enumerate(names)}
        self.unknowns = {}
        for at in leaves(self.roots, "variable", "steady"):
            name = at.value[0] if at.op == "variable" else at.value
            self.numbers[at] = self.numbers[variable(name)]
            if name in index:
                self.unknowns[at] = index[name], at is variable(name)

    def __call__(self, today: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The residuals (m, k) at k points (n, k), for today and for every other date."""
        given = {at: (today if now else other)[i] for at, (i, now) in self.unknowns.items()}
        return _table(self.roots, self.numbers | given, today.shape[1])

    def at(self, x: np.ndarray) -> np.ndarray:
        """The residuals (m,) at one point."""
        return self(x[:, None], x[:, None])[:, 0]

    def slopes(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian in units of `size`, and the size of each equation's terms."""
        steps, still = np.diag(1e-5 * size), np.zeros((len(x), 2 * len(x)))
        today, other = np.hstack([steps, -steps, still]), np.hstack([still, steps, -steps])
        parts = [  # in batches, since every node of the equations keeps a row
            self(x[:, None] + today[:, i : i + 512], x[:, None] + other[:, i : i + 512])
            for i in range(0, 4 * len(x), 512)
        ]
        a, b, c, d = np.split(np.hstack(parts) / 2e-5, 4, axis=1)
        terms = (abs(a - b) + abs(c - d)).sum(axis=1)
        return a - b + c - d, np.where(terms > 1e-9, terms, 1.0)


def find_root(equations: Equations, start: np.ndarray) -> Root:
    """The root that Dynare would find from `start`, if there is one, or else any.

    Authors tune initval until Dynare's method converges to the root that they mean. So unless
    there is a root close by, that method goes first: a trust region on one block at a time.
    """
    if len(start) > _MOST_UNKNOWNS:
        return Root(start, False, True)
    with np.errstate(all="ignore"):
        direct = _newton(equations, start, start)
        if direct.solved and (abs(direct.x - start) <= 0.2 * abs(start) + 0.02).all():
            return direct
        blockwise = _newton(equations, _by_blocks(equations, start), start)
    return direct if direct.solved and not blockwise.solved else blockwise


def nearest_root(equations: Equations, start: np.ndarray) -> Root:
    """A root near `start`, of any number of equations."""
    with np.errstate(all="ignore"):
        return _newton(equations, start, start)


def _table(
    roots: list[Expr], given: Mapping[Expr, Floats | float | None], count: int
) -> np.ndarray:
    return np.array([value + np.zeros(count) for value in compute(roots, given)])


def _newton(equations: Equations, x: np.ndarray, start: np.ndarray) -> Root:
    """Damped steps of least length, which leave alone what a unit root leaves free."""
    lengths = 0.5 ** np.arange(25)
    for _ in range(40):
        size = np.maximum(abs(x), np.where(start == 0, 1.0, 1e-2 * abs(start)))
        jacobian, terms = equations.slopes(x, size)
        jacobian, value = jacobian / terms[:, None], equations.at(x) / terms
        if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
            return Root(x, not equations.at(x).any(), True)
        left, spectrum, right = np.linalg.svd(jacobian, full_matrices=False)
        regular = spectrum > 1e-9
        if abs(value).max() < 1e-13:
            return Root(x, True, bool(spectrum[-1] < 1e-7))
        step = -size * (right[regular].T @ (left[:, regular].T @ value / spectrum[regular]))
        trials = x[:, None] + step[:, None] * lengths
        errors = np.linalg.norm(equations(trials, trials) / terms[:, None], axis=0)
        better = errors < (1 - lengths / 10) * np.linalg.norm(value)
        if not better.any():
            return Root(x, bool(abs(value).max() < 1e-9), bool(spectrum[-1] < 1e-7))
        x = trials[:, np.argmax(better)]
    return Root(x, False, True)


def _by_blocks(equations: Equations, start: np.ndarray) -> np.ndarray:
    """Solve each block of the triangular form in turn, and then all together."""
    roots, unknowns = in_steady_state(equations.roots), [variable(name) for name in equations.names]
    index = {at: i for i, at in enumerate(unknowns)}
    reads = [[index[at] for at in leaves([root], "variable") if at in index] for root in roots]
    numbers = equations.numbers | dict(zip(unknowns, start, strict=True))
    everything = list(range(len(roots))), list(range(len(unknowns)))
    for rows, columns in [*_blocks(reads, len(unknowns)), everything]:
        own, block = [unknowns[j] for j in columns], [roots[i] for i in rows]

        def residuals(x: np.ndarray, own: list = own, block: list = block) -> np.ndarray:
            return _table(block, numbers | dict(zip(own, x, strict=True)), x.shape[1])

        found = _dogleg(residuals, np.array([numbers[at] for at in own]))
        numbers.update(zip(own, found, strict=True))
    return np.array([numbers[at] for at in unknowns])


def _blocks(reads: list[list[int]], count: int) -> list[tuple[list[int], list[int]]]:
    """(equations, unknowns) in an order in which each block reads only earlier ones.

    Pothen and Fan (1990), "Computing the block triangular form of a sparse matrix".
    """
    owner = _match(reads)
    reach = np.eye(count, dtype=np.float32)
    for unknown, equation in owner.items():
        reach[unknown, reads[equation]] = 1
    for _ in range(count.bit_length()):
        reach = np.minimum(reach @ reach, 1)
    blocks: dict[bytes, list[int]] = {}
    for unknown in sorted(owner, key=lambda j: reach[j].sum()):
        blocks.setdefault(reach[unknown].tobytes(), []).append(unknown)
    return [([owner[j] for j in block], block) for block in blocks.values()]


def _match(reads: list[list[int]]) -> dict[int, int]:
    """{unknown: an equation of its own that reads it}, for as many unknowns as possible."""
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


def _dogleg(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Lower ‖f‖ within a trust region, whose metric is the norm of the Jacobian's columns.

    Powell (1970), "A hybrid method for nonlinear equations".
    """
    radius: Any = None
    value, scale, moved = f(x[:, None])[:, 0], np.zeros(len(x)), True
    for _ in range(200):
        error = np.linalg.norm(value)
        if not error > 1e-9:
            break
        if moved:
            h = 1e-6 * np.maximum(abs(x), 1e-3)
            above, below = np.split(f(x[:, None] + np.hstack([np.diag(h), -np.diag(h)])), 2, axis=1)
            jacobian = (above - below) / (2 * h)
            if not np.isfinite(jacobian).all():
                break
            scale = np.maximum(scale, np.linalg.norm(jacobian, axis=0))
            scale[scale < 1e-9] = 1.0
            jacobian /= scale
            full, downhill = np.linalg.lstsq(jacobian, -value, 1e-10)[0], -jacobian.T @ value
            cauchy = downhill * (downhill @ downhill) / np.sum((jacobian @ downhill) ** 2)
        radius = radius or min(max(np.linalg.norm(scale * x), 1.0), np.linalg.norm(full))
        if not radius > 1e-13 * np.linalg.norm(scale * x):
            break
        step = _bend(cauchy, full, radius)
        trial = f((x + step / scale)[:, None])[:, 0]
        gain = (error**2 - trial @ trial) / (error**2 - np.sum((value + jacobian @ step) ** 2))
        if moved := trial @ trial < error**2 and gain > 1e-4:
            x, value = x + step / scale, trial
        if not (moved and gain > 0.1):
            radius /= 2
        elif gain > 0.5:
            radius = max(radius * (abs(gain - 1) > 0.1), 2**0.5 * np.linalg.norm(step))
    return x


def _bend(cauchy: np.ndarray, full: np.ndarray, radius: Any) -> np.ndarray:
    """The point of the path from 0 through `cauchy` to `full` that goes furthest in `radius`."""
    if np.linalg.norm(full) <= radius:
        return full
    if np.linalg.norm(cauchy) >= radius:
        return cauchy * radius / np.linalg.norm(cauchy)
    leg = full - cauchy
    a, b, c = leg @ leg, cauchy @ leg, cauchy @ cauchy - radius**2
    return cauchy + leg * (np.sqrt(b * b - a * c) - b) / a
