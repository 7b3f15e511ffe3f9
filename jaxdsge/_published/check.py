"""One published number beside ours."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from .._types import Numbers

_DRIFT = 0.02  # of a pinned value's size: room for another device's rounding, and for its digits


@dataclasses.dataclass(frozen=True)
class Check:
    """A published value, ours, and how far apart they may be.

    With `at_most`, ours only has to be no larger, as for an error. A result that does not reproduce
    has a note: `differs` if it proves a misprint or the cause, and else `unexplained`. It also has
    `pinned`, the value that we are known to find. Ours must stay within the tolerance of that
    value, and within 2% of it.

    A label that ends in ", recomputed" has a value from a script in the repository's `recomputed`.
    """

    label: str
    published: Numbers
    ours: Numbers
    rtol: float = 0.0
    atol: float = 0.0
    differs: str | None = None
    at_most: bool = False
    pinned: Numbers | None = None
    unexplained: str | None = None

    @property
    def agrees(self) -> bool:
        gap = np.asarray(self.ours, float) - np.asarray(self.published, float)
        return bool(np.all((gap if self.at_most else np.abs(gap)) <= self._room(self.published)))

    @property
    def has_moved(self) -> bool:
        """Whether ours has left its pinned value."""
        if self.pinned is None:
            return False
        pinned = np.asarray(self.pinned, float)
        room = _DRIFT * np.abs(pinned).max()
        if self.rtol or self.atol:
            room = np.minimum(room, self._room(pinned))
        return not np.all(np.abs(np.asarray(self.ours, float) - pinned) <= room)

    def _room(self, value: Numbers) -> np.ndarray:
        return self.atol + self.rtol * np.abs(np.asarray(value, float))

    @property
    def verdict(self) -> str:
        if self.has_moved:
            return "FAILS"
        if self.agrees:
            return "agrees"
        if self.pinned is None or not (self.differs or self.unexplained):
            return "FAILS"
        return "differs" if self.differs else "unexplained"

    @property
    def note(self) -> str | None:
        """The verdict and what is known about it, unless it agrees."""
        if self.pinned is not None and self.has_moved:
            return f"FAILS: {self.label} is pinned, and should be {_shown(self.pinned)}"
        if self.verdict in ("differs", "unexplained"):
            return f"{self.verdict}: {self.differs or self.unexplained}"
        return None

    def cells(self) -> list[str]:
        """The label, both values, the tolerance and the verdict, as a report shows them."""
        allowed = [f"{100 * self.rtol:.3g}%"] * bool(self.rtol) + [f"{self.atol:.2g}"] * bool(
            self.atol
        )
        tolerance = " + ".join(["at most"] * self.at_most + allowed) or "exact"
        return [self.label, _shown(self.published), _shown(self.ours), tolerance, self.verdict]


def _shown(value: Numbers) -> str:
    numbers = np.ravel(np.asarray(value, float))
    texts = [f"{x:.{7 if len(numbers) == 1 else 4}g}" for x in numbers]
    return ", ".join(texts if len(texts) <= 6 else [*texts[:4], "...", texts[-1]])


@dataclasses.dataclass(frozen=True)
class Replication:
    """The checks of one table or result. `quick` runs them at small sizes."""

    source: str
    run: Callable[[bool], Iterable[Check]]

    def __call__(self, quick: bool = False) -> list[Check]:
        return list(self.run(quick))


def replication(source: str) -> Callable[[Callable[[bool], Iterable[Check]]], Replication]:
    """Mark a function of `quick` that yields the checks of `source`."""
    return lambda run: Replication(source, run)
