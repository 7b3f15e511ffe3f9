"""Each failure and each doubt is decided and worded once, by a `Check`.

A solver returns its checks in order. `judge` turns them into a status, under `jit`, and back on the
host the `Verdict` raises the first failure or warns of every doubt.
"""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ._errors import SolveError, Status, concrete, warn
from ._progress import is_interrupted, time_limit_error
from ._pytree import pytree, replace, static

__all__ = ["Check"]

Message = str | Callable[..., str]


@pytree
class Check:
    """A test of a result, with the status and the message for its failure.

    Args:
        passed: whether all is well. Write `error <= tolerance`, so that NaN fails.
        status: the failure's `Status`, or None for a doubt, which is only a warning.
        message: a template such as "The error is {error:.2g}.", or a function of `values` by name.
            It is used only if the check fails, outside `jit`, so it must get every traced value
            through `values`. A doubt's function may return "" to withdraw it.
        **values: arrays or pytrees, which reach the message as NumPy's.
    """

    passed: ArrayLike
    status: Status | None = static()
    message: Message = static()
    values: dict[str, object]

    def __init__(
        self, passed: ArrayLike, status: Status | None, message: Message, /, **values: object
    ) -> None:
        vars(self).update(passed=passed, status=status, message=message, values=values)

    def unless(self, excused: ArrayLike) -> "Check":
        """This check, which also passes where `excused`."""
        return replace(self, passed=jnp.logical_or(self.passed, excused))

    def between(self, before: str = "", after: str = "") -> "Check":
        """This check, with more words around its message."""
        message = self.message
        return replace(self, message=lambda **values: before + _word(message, values) + after)


@pytree
class Verdict:
    """The `status` of some `checks`, and which of them `passed`."""

    status: Array
    passed: Array
    checks: tuple[Check, ...]

    def announce(self, throw: bool) -> None:
        """Raise the failure if `throw`, or warn of a success's doubts, unless they are traced."""
        passed = concrete(self.passed)
        if throw and is_interrupted():
            raise time_limit_error()
        if passed is None or passed.all() or is_interrupted():
            return
        if throw and (status := concrete(self.status)):
            raise SolveError(self.explain(), int(status))
        for doubt in self.doubts():
            warn(doubt)

    def with_doubt(self, doubt: Check) -> "Verdict":
        """This verdict, with one more check that has no status."""
        checks = *self.checks, replace(doubt, passed=None)
        return Verdict(self.status, jnp.append(self.passed, doubt.passed), checks)

    def explain(self) -> str:
        """The message of the first failure, which must be known."""
        return _explain(next(check for check in self._failed() if check.status is not None))

    def doubts(self) -> list[str]:
        """The warnings about a result that is known to be a success."""
        failed = self._failed()
        if any(check.status is not None for check in failed):
            return []
        return list(filter(None, map(_explain, failed)))

    def _failed(self) -> list[Check]:
        passed = concrete(self.passed)
        return [] if passed is None else [self.checks[i] for i in np.flatnonzero(~passed)]


def judge(checks: Iterable[Check]) -> Verdict:
    """The verdict on `checks`, for a compiled function to return."""
    checks = tuple(checks)
    passed = jnp.array([check.passed for check in checks], bool)
    worded = tuple(replace(check, passed=None) for check in checks)
    return Verdict(status_of(checks), passed, lax.stop_gradient(worded))


def status_of(checks: Iterable[Check]) -> Array:
    """The status of the first of `checks` that fails, or zero."""
    decisive = [check for check in checks if check.status is not None]
    statuses = np.array([*(check.status for check in decisive), Status.OK], np.int32)
    passed = jnp.array([*(check.passed for check in decisive), False], bool)
    first = jnp.where(passed, len(decisive), np.arange(len(statuses), dtype=np.int32)).min()
    return jnp.where(first == np.arange(len(statuses)), statuses, 0).sum(dtype=jnp.int32)


def _explain(check: Check) -> str:
    return _word(check.message, concrete(check.values))


def _word(message: Message, values: dict[str, object]) -> str:
    if callable(message):
        return message(**values)
    return message.format(**values) if values else message
