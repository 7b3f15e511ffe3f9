"""Timing shared by the benchmarks: the first call apart, then the best of several."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and for the fastest later one."""

    first: float
    warm: float
    result: Any = None


def measure(function: Callable[[], Any], seconds: float = 1.0, least: int = 2) -> Timing:
    """Call `function` once, then repeatedly for about `seconds` and at least `least` times."""

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        return time.perf_counter() - start, result

    first, result = once()
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < deadline:
        times.append(once()[0])
    return Timing(first, min(times), result)


def report(
    work: str,
    ours: Timing,
    peer: Timing | float | None = None,
    peer_name: str = "peer",
    target: float | str | None = None,
) -> None:
    """Print one row: our warm and first times, the peer's warm time, and how much faster we are."""
    row = f"{work}: {ours.warm * 1e3:.4g} ms (first call {ours.first:.3g} s)"
    if peer is not None:
        seconds = peer.warm if isinstance(peer, Timing) else peer
        row += f"; {peer_name} {seconds * 1e3:.4g} ms; ratio {seconds / ours.warm:.3g}"
    print(row if target is None else f"{row}; target {target}", flush=True)
