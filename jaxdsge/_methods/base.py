"""What a solution method provides, and `solve`, which runs any of them."""

import abc
import importlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _profile

from .._compile import compiled
from .._declare.bellman import lacks_equations
from .._declare.signature import Problem
from .._errors import ModelError, SolveError, concrete, warn
from .._progress import progress
from .._pytree import replace
from .._solution.solution import Solution, blank_failure
from .._storage.stored import Entries, Stored
from .steady import read_guess

METHODS = (
    "Perturbation",
    "LinearQuadratic",
    "ValueIteration",
    "TimeIteration",
    "Projection",
    "PEA",
    "ExtendedPath",
    "Stationary",
    "SequenceSpace",
    "KrusellSmith",
)
# In the evidence of a loaded solution: `solver_state`, until a solve gives it back its structure.
STORED_STATE = "stored_state"


class Method(abc.ABC):
    """A way to solve models. Subclass it with `@pytree`: grids are traced, and sizes `static`."""

    _resumable: ClassVar[bool] = False
    """Whether a solve that ran out of `max_iterations` carries on when it is given as `guess`."""

    _solver_state: ClassVar[str | None] = None
    """The key of the evidence that it carries on from. Without that it starts from the rule."""

    _solution_class: ClassVar[type[Solution]] = Solution

    @property
    def _optimize(self) -> bool:
        """Whether the solve spends long enough in its loops to repay a slower compilation."""
        return False

    def _objection(self, problem: Problem) -> str | None:
        """Why this method does not apply, as a clause. By default it needs equations."""
        return lacks_equations(problem)

    @abc.abstractmethod
    def _solve(self, problem: Any, params: dict[str, Any], guess: Solution | None) -> Solution:
        """Solve under `jit`, reporting failure in `status`. `guess.rule` may be None."""

    @abc.abstractmethod
    def _explain(self, solution: Solution) -> str:
        """The message for a failed solution, whose leaves are NumPy arrays."""

    def _warnings(self, solution: Solution) -> list[str]:
        """Doubts about a successful solution, whose leaves are NumPy arrays.

        On an accelerator the large ones are still JAX's, so reduce them before NumPy sees them.
        """
        return []

    def _results_to_arrays(self, solution: Solution) -> Entries:
        """The part of the evidence that users can read, which a file must therefore keep."""
        return {}

    def _results_from_arrays(self, stored: Stored, rule: Any) -> dict[str, Any]:
        """That part of the evidence again."""
        return {}


def method_classes() -> list[Any]:
    """Every public method."""
    package = importlib.import_module("jaxdsge")
    return [getattr(package, name) for name in METHODS]


def applicable_methods(problem: Problem) -> list[Method]:
    """Each method that applies to `problem`, with its default options."""
    methods = [method() for method in method_classes()]
    return [method for method in methods if method._objection(problem) is None]


def solve_by(
    problem: Any,
    method: Any,
    params: Mapping[str, Any] | None,
    guess: Any,
    throw: bool,
    run: Callable[..., tuple[Solution, Sequence[str]]] | None = None,
) -> Solution:
    """`solve`, once the default method is filled in. `run` stands in for `_solve_at_once`."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a Model, Bellman or Economy, not {type(problem).__name__}.")
    if not isinstance(method, Method):
        raise ModelError(
            f"`method` must be a method object such as jd.Perturbation(), not {method!r}. Pass "
            "parameters as `params=`."
        )
    name = type(method).__name__
    if (objection := method._objection(problem)) is not None:
        others = ", ".join(type(other).__name__ for other in applicable_methods(problem))
        raise ModelError(
            f"{name} does not apply: {objection}. Methods that do: {others or 'none'}."
        )
    start = read_guess(problem, guess)
    with progress(f"Solving by {name}"):
        solution, doubts = (run or _solve_at_once)(problem, method, problem._resolve(params), start)
        status = concrete(solution.status)
    if status is None:
        return solution
    if status != 0 and throw:
        raise SolveError(method._explain(concrete(solution)), int(status))
    for message in doubts:
        warn(message)
    return solution


def _solve_at_once(
    problem: Problem, method: Method, params: dict[str, Any], guess: Any
) -> tuple[Solution, list[str]]:
    start = with_solver_state(problem, method, params, guess)
    solution = run_method(problem, method, params, start)
    return solution, warnings_about(solution)


def warnings_about(solution: Solution) -> list[str]:
    """The method's doubts about a solution that it has just found, unless `jit` hides it."""
    method = solution.method
    if type(method)._warnings is Method._warnings or concrete(solution.status) != 0:
        return []
    known = concrete(solution, _profile.device_profile().host_entries)
    return [] if known is None else method._warnings(known)


def solver_state(solution: Solution) -> dict[str, Array]:
    """What the solver would carry on from, as {path among its private fields: array}."""
    if STORED_STATE in solution.evidence:
        return solution.evidence[STORED_STATE]
    state = jax.tree.leaves_with_path(solution.evidence.get(solution.method._solver_state))
    return {jax.tree_util.keystr(path): x for path, x in state}


def with_solver_state(problem: Problem, method: Method, params: dict[str, Any], guess: Any) -> Any:
    """A loaded `guess` with its solver's state, if that has the layout of today's solver."""
    key = method._solver_state
    if key is None or not isinstance(guess, Solution) or STORED_STATE not in guess.evidence:
        return guess
    blank = jax.eval_shape(lambda: run_method(problem, method, params, None))
    stored, wanted = solver_state(guess), solver_state(blank)
    if not wanted or jax.tree.map(jnp.shape, stored) != jax.tree.map(jnp.shape, wanted):
        return guess
    leaves = [jnp.asarray(stored[path], x.dtype) for path, x in wanted.items()]
    state = jax.tree.unflatten(jax.tree.structure(blank.evidence[key]), leaves)
    return replace(guess, evidence={key: state})


@partial(compiled, optimize=lambda _, method, *rest: method._optimize, static_argnums=(0, 4))
def run_method(
    problem: Any, method: Method, params: dict[str, Any], guess: Any, blank: bool = True
) -> Solution:
    """The compiled solve. Unless `blank`, a failure keeps its last iterate in place of NaN."""
    if guess is not None and not isinstance(guess, Solution):
        flat, setting = problem.flat, problem.flat.setting(params)
        setting = setting._replace(steady=flat.assign(setting.steady, guess))
        status = jnp.zeros((), jnp.int32)
        guess = Solution(problem, flat, None, setting, None, status, {}, {"given": guess})
    solution = method._solve(problem, params, lax.stop_gradient(guess))
    return blank_failure(solution) if blank else solution
