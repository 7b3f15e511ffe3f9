"""One published number beside ours."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Check:
    """A published value, ours, and how far apart they may be.

    `differs` gives the reason why a result is known not to reproduce. With `at_most`, ours only
    has to be no larger, as for an error.
    """

    label: str
    published: Any
    ours: Any
    rtol: float = 0.0
    atol: float = 0.0
    differs: str | None = None
    at_most: bool = False

    @property
    def agrees(self) -> bool:
        published, ours = np.asarray(self.published, float), np.asarray(self.ours, float)
        gap = ours - published if self.at_most else np.abs(ours - published)
        return bool(np.all(gap <= self.atol + self.rtol * np.abs(published)))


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
