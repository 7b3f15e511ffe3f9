"""What users' functions receive: `lag`, `now`, `nxt`, `p` and `E`."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._errors import ModelError, unknown_name

__all__ = ["Expectation", "Period"]

T = TypeVar("T")


class Period:
    """The variables and parameters of one date, read as `now.k` or `now["k"]`.

    `now.steady_state.k` is the steady state. There are no methods, so any name can be read.
    """

    __slots__ = ("__values", "__label", "__reads", "__hints", "steady_state")

    def __init__(
        self,
        values: Mapping[str, ArrayLike],
        label: str = "now",
        steady: "Period | None" = None,
        reads: set[str] | None = None,
        hints: Mapping[str, str] | None = None,
    ) -> None:
        """`reads` collects the names read. `hints` says why a name is not among `values`."""
        self.__values, self.__label = values, label
        self.__reads, self.__hints = reads, hints or {}
        if steady is not None:
            self.steady_state = steady

    def __getitem__(self, name: str) -> Array:
        if name not in self.__values:
            if name in self.__hints:
                raise ModelError(f"Cannot read {self.__label}.{name}: {self.__hints[name]}")
            raise unknown_name(name, self.__values, f"name in `{self.__label}`:")
        if self.__reads is not None:
            self.__reads.add(name)
        return jnp.asarray(self.__values[name])

    def __getattr__(self, name: str) -> Array:
        if name.startswith(("__", "_Period__")):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self.__values

    def __iter__(self) -> Iterator[str]:
        return iter(self.__values)

    def __repr__(self) -> str:
        return f"{self.__label}({', '.join(self.__values)})"


class Expectation(Protocol):
    """The type of `E`: it takes a function of next period, and returns its expectation."""

    def __call__(self, f: Callable[[Period], T], /) -> T: ...


class AnyName(dict):
    """A `Period`'s values before all their names are known. Any other name gives `stand_in`."""

    def __init__(self, known: Mapping[str, ArrayLike], stand_in: ArrayLike = 1.0) -> None:
        super().__init__(known)
        self.stand_in = stand_in

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> ArrayLike:
        return self.stand_in


def parameter_view(params: Mapping[str, ArrayLike], reads: set[str] | None = None) -> Period:
    """The `p` that users' functions receive."""
    return Period(params, "p", reads=reads)


@contextlib.contextmanager
def blame(function: str) -> Iterator[None]:
    """Turn an error in tracing the user's `function` into a `ModelError` that explains it."""
    try:
        yield
    except ModelError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            f"`{function}` treats a variable or parameter as a plain number, but they are traced "
            "arrays. Use jax.numpy for math or numpy, jnp.where for `if`, jnp.maximum for `max`, "
            "jnp.asarray(table)[i] for a NumPy table, and keep sizes in a closure. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        hint = ". Every variable is a float, so index with `.astype(int)`."
        hint *= "Indexer must have integer" in str(error)
        raise ModelError(
            f"`{function}` failed with {type(error).__name__}: {error}{hint}"
        ) from error


def refuse_comparison(value: object, what: str, remedy: str = "a == b as a - b") -> None:
    """Refuse a truth value where a residual belongs: as 0 or 1, a false one would count as met."""
    if isinstance(value, bool) or getattr(value, "dtype", None) == jnp.dtype(bool):
        raise ModelError(f"{what} is a comparison. Write {remedy}.")


@overload
def check_names(values: Mapping[str, T] | None, what: str) -> dict[str, T]: ...
@overload
def check_names(values: object, what: str) -> dict[str, object]: ...
def check_names(values: object, what: str) -> dict:
    """`values` as a dict with string keys. None counts as empty."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ModelError(f"{what} must be a dict with names as keys, not {values!r}.")
    return dict(values)


def check_distinct(groups: Mapping[str, Iterable[str]]) -> None:
    """Refuse a name that is in two of `groups`, which are keyed like "a parameter"."""
    seen: dict[str, str] = {}
    for kind, names in groups.items():
        for name in names:
            if seen.setdefault(name, kind) != kind:
                raise ModelError(
                    f"{name!r} is both {seen[name]} and {kind}. They share one namespace, so "
                    "rename one."
                )
