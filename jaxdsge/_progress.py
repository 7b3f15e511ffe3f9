"""A sign of life on stderr during long work.

Compiled code cannot report its iterations without a host callback, so this shows elapsed time.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

_DELAY, _LOG_INTERVAL = 3.0, 15.0
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextlib.contextmanager
def progress(task: str, always: bool = False) -> Iterator[None]:
    """Show `task` and its running time, once it has lasted a few seconds.

    A terminal or a notebook gets one line that is rewritten and then erased. A log file gets
    occasional lines, and only if `always`.
    """
    live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if _notes.get() is not None or not (live or always):
        yield
        return
    finished, started, notes = threading.Event(), time.monotonic(), [""]

    def show() -> None:
        line, wait = "", _DELAY
        while not finished.wait(wait):
            line = f"{task}: {time.monotonic() - started:.0f} s{notes[0]}".ljust(len(line))
            wait = 1 if live else _LOG_INTERVAL
            print(
                f"\r{line}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True
            )
        if line and live:
            print("\r" + " " * len(line) + "\r", end="", file=sys.stderr, flush=True)

    thread, token = threading.Thread(target=show, daemon=True), _notes.set(notes)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        _notes.reset(token)


def note_progress(note: str) -> None:
    """Add `note` to the line that `progress` shows, from a loop that runs in Python."""
    if (notes := _notes.get()) is not None:
        notes[0] = f", {note}"


def hide_progress() -> None:
    """Show none from now on, as in a process whose parent shows its own."""
    _notes.set([""])
