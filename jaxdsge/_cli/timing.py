"""Timing: the first call apart, then the best of several."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and for the fastest later one."""

    first: float
    warm: float
    result: object = None

    @property
    def compiling(self) -> float:
        return max(self.first - self.warm, 0.0)


def measure(function: Callable[[], object], seconds: float = 1.0, least: int = 2) -> Timing:
    """Call `function` once, then repeatedly for about `seconds` and at least `least` times."""

    def once() -> tuple[float, object]:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        return time.perf_counter() - start, result

    first, result = once()
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < deadline:
        times.append(once()[0])
    return Timing(first, min(times), result)
