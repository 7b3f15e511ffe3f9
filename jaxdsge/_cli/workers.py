"""Independent tasks in several processes. Compiling keeps only one core busy."""

import gc
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

import jax

from jaxdsge.kernels import _profile

from .._errors import warn
from .._progress import hide_progress

T = TypeVar("T")
_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


def usual_jobs() -> int:
    """Two processes on a CPU that has the cores. Processes cannot share a GPU's memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 2) if _profile.device_profile().platform == "cpu" else 1


def in_order(tasks: Sequence[Callable[[], T]], jobs: int) -> Generator[T, None, None]:
    """The result of each task. With several `jobs`, tasks and results must pickle.

    If a worker dies, as for lack of memory, this process does the tasks that are left.
    """
    done = 0
    if jobs > 1 and len(tasks) > 1:
        try:
            for result in _in_workers(tasks, jobs):
                done += 1
                yield result
        except BrokenProcessPool:
            warn("A worker died, perhaps for lack of memory, so one process does the rest.")
    yield from (task() for task in tasks[done:])


def _in_workers(tasks: Sequence[Callable[[], T]], jobs: int) -> Iterator[T]:
    settings = {name: getattr(jax.config, name) for name in _SETTINGS}
    settings |= {"jax_platforms": "cpu"} if _profile.device_profile().platform == "cpu" else {}
    like_ours = settings, warnings.showwarning, gc.get_threshold()
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _begin, like_ours) as pool:
        try:
            yield from (future.result() for future in [pool.submit(task) for task in tasks])
        finally:  # after an interruption, do not wait for the rest
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def _begin(
    settings: dict[str, object], show_warning: Callable[..., None], thresholds: tuple[int, int, int]
) -> None:
    """Make a worker like its parent, quiet, and mortal with it."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    for name, value in settings.items():
        jax.config.update(name, value)
    warnings.showwarning = show_warning
    gc.set_threshold(*thresholds)
    hide_progress()
