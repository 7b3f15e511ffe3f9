"""One published number beside ours."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Check:
    """A published value, ours, and how far apart they may be.

    With `at_most`, ours only has to be no larger, as for an error. `differs` gives the reason why
    a result is known not to reproduce. Ours must then be as near to `pinned`, the value that we
    are known to find.
    """

    label: str
    published: Any
    ours: Any
    rtol: float = 0.0
    atol: float = 0.0
    differs: str | None = None
    at_most: bool = False
    pinned: Any = None

    @property
    def agrees(self) -> bool:
        return self._is_near(self.published)

    def _is_near(self, value: Any) -> bool:
        target, ours = np.asarray(value, float), np.asarray(self.ours, float)
        gap = ours - target if self.at_most else np.abs(ours - target)
        return bool(np.all(gap <= self.atol + self.rtol * np.abs(target)))

    @property
    def verdict(self) -> str:
        excused = self.differs and self.pinned is not None and self._is_near(self.pinned)
        return "agrees" if self.agrees else "differs" if excused else "FAILS"

    @property
    def reason(self) -> str | None:
        """Why it differs, if it does."""
        if self.verdict == "FAILS" and self.pinned is not None and self.differs:
            return f"{self.label} is known to differ, but should be {_shown(self.pinned)}"
        return None if self.agrees else self.differs

    def cells(self) -> list[str]:
        """The label, both values, the tolerance and the verdict, as a report shows them."""
        allowed = [f"{100 * self.rtol:.3g}%"] * bool(self.rtol) + [f"{self.atol:.2g}"] * bool(
            self.atol
        )
        tolerance = " + ".join(["at most"] * self.at_most + allowed) or "exact"
        return [self.label, _shown(self.published), _shown(self.ours), tolerance, self.verdict]


def _shown(value: Any) -> str:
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
