"""Finding and running the replications."""

import importlib
import pkgutil
import time
from pathlib import Path
from typing import NamedTuple

import jax

from .._errors import ModelError, SolveError, unknown_name
from .check import Check, Replication


class Outcome(NamedTuple):
    """A replication's checks, and the `error` that cut them short, if any."""

    name: str
    source: str
    checks: list[Check]
    error: str | None
    seconds: float

    @property
    def holds(self) -> bool:
        return self.error is None and not any(check.verdict == "FAILS" for check in self.checks)


def replications(wanted: str | None = None) -> dict[str, Replication]:
    """{"group.name": replication} for all, or for those that `wanted` picks.

    It may be a group, a name, or a piece of a source such as "Ritter" or "Table 2.2".
    """
    found: dict[str, Replication] = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        members = vars(importlib.import_module(f"{__package__}.{module.name}")).items()
        found |= {f"{module.name}.{n}": x for n, x in members if isinstance(x, Replication)}
    if wanted is None:
        return found
    named = {name: x for name, x in found.items() if wanted in (name, *name.split("."))}
    cited = {name: x for name, x in found.items() if wanted.lower() in x.source.lower()}
    if not named and not cited:
        error = unknown_name(wanted, sorted({name.split(".")[0] for name in found}), "replication")
        raise ModelError(f"{error} `jaxdsge replicate --list` shows each.")
    return named or cited


def run(name: str, replication: Replication, quick: bool) -> Outcome:
    """Run one replication. A failed solve ends it, and keeps the checks made so far."""
    checks, error, start = [], None, time.perf_counter()
    try:
        for check in replication.run(quick):
            checks.append(check)
    except (SolveError, ModelError) as failure:
        error = str(failure)
    except Exception as failure:  # a fault in one replication must not lose the whole report
        error = f"{type(failure).__name__}: {failure}"
    if len(jax.devices()[0].client.live_executables()) > _MOST_PROGRAMS:
        jax.clear_caches()
    return Outcome(name, replication.source, checks, error, time.perf_counter() - start)


_MOST_PROGRAMS = 150  # a process can map only so much compiled code
