"""What a solution method provides, and the compiled solve that runs any of them."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._checks import Check, Verdict, judge
from .._compile import compiled
from .._declare.bellman import lacks_equations
from .._declare.signature import Problem, Setting, Signature
from .._errors import ModelError, Status
from .._pytree import replace
from .._solution.rule import Rule, State
from .._solution.solution import Solution, Solver, blank_failure
from .._storage.fingerprint import refuse_if_changed, traced_digest
from .._storage.stored import Entries, Stored
from .fixed_costs import fixed_cost_doubts
from .guess import Guess

__all__ = ["Method", "Result"]

# In the evidence of a loaded solution: `solver_state`, until a solve gives it back its structure.
STORED_STATE = "stored_state"

Solve = Callable[["Method"], tuple[Solution, Verdict]]


@dataclasses.dataclass(frozen=True)
class Result:
    """What `Method.solve` returns, and `jd.solve` makes a `Solution` of.

    Args:
        setting: the parameters, the steady state and the law of the shocks.
        rule: the decision rule.
        checks: in order. The first that fails gives the solution's status and message.
        stats: {name: array} of what the solver did, for `Solution.stats`.
    """

    setting: Setting
    rule: Rule
    checks: Sequence[Check] = ()
    stats: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    # What outlasts a failure: the solver's state, and reports such as `roots`.
    evidence: Mapping[str, object] = dataclasses.field(default_factory=dict)


class Method(Solver, abc.ABC):
    """A way to solve models. Subclass it with `@pytree`: grids are traced, and sizes `static`."""

    _solution_class: ClassVar[type[Solution]] = Solution

    @abc.abstractmethod
    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        """Solve, under `jit`. Only `jd.solve` calls it.

        `params` has every parameter, and `guess` is the caller's: a solution, a dict or None.
        """

    @property
    def _optimize(self) -> bool:
        """Whether the solve spends long enough in its loops to repay a slower compilation."""
        return False

    def _optimizes(self, problem: Problem) -> bool:
        """The same, where the size of the `problem` matters too."""
        return self._optimize

    def _objection(self, problem: Problem) -> str | None:
        """Why this method does not apply, as a clause. By default it needs equations."""
        return lacks_equations(problem)

    def _widened(self, solution: Solution, verdict: Verdict) -> "Method | None":
        """Options with a wider domain, if `solution` is known to press against its default one."""
        return None

    def _measured(
        self, solution: Solution, verdict: Verdict, solve: Solve
    ) -> tuple[Solution, Verdict]:
        """These two, with any error that it takes a second `solve` to measure."""
        return solution, verdict

    def _refinements(self, solution: Solution) -> Iterable["Method"]:
        """Ever finer options to try if `solution` is inaccurate. None where the user chose them."""
        return ()

    def _results_to_arrays(self, solution: Solution) -> Entries:
        """The part of the evidence that users can read, which a file must therefore keep."""
        return {}

    def _results_from_arrays(self, stored: Stored, rule: Rule) -> dict[str, object]:
        """That part of the evidence again."""
        return {}


@partial(
    compiled,
    optimize=lambda problem, method, *_: method._optimizes(problem),
    static_argnums=(0, 4),
    fingerprint=traced_digest,
)
def run_method(
    problem: Problem, method: Method, params: dict[str, Array], guess: Guess, blank: bool = True
) -> tuple[Solution, Verdict]:
    """The compiled solve. Unless `blank`, a failure keeps its last iterate in place of NaN."""
    refuse_if_changed(problem)
    result = method.solve(problem, params, lax.stop_gradient(guess))
    solution, verdict = conclude(problem, method, result)
    return blank_failure(solution) if blank else solution, verdict


def conclude(problem: Problem, method: Method, result: Result) -> tuple[Solution, Verdict]:
    """The solution that `result` amounts to, and the verdict of its checks."""
    signature = result.rule.signature_of(problem)
    if type(method).__module__.startswith("jaxdsge."):
        verdict = judge([*result.checks, *fixed_cost_doubts(signature, result.setting)])
    else:
        _check_shapes(signature, result)
        verdict = judge(result.checks)
    solution = method._solution_class(
        problem=problem,
        signature=signature,
        method=method,
        setting=result.setting,
        rule=result.rule,
        status=verdict.status,
        stats=dict(result.stats),
        evidence=dict(result.evidence),
    )
    return solution, verdict


def _check_shapes(signature: Signature, result: Result) -> None:
    """Refuse the result of a user's method, unless it has the shapes that all else relies on."""
    import chex  # which takes longer than a cached solve

    setting, exogenous = result.setting, signature.exogenous
    regime = jnp.zeros(len(exogenous.chains), jnp.int32)
    state = State(jnp.zeros(signature.lags.size), jnp.zeros(exogenous.layout.size), regime)
    shapes = {
        "The steady state": (setting.steady, (signature.variables.size,)),
        "The rule's result": (
            jax.eval_shape(lambda: result.rule(state, setting)),
            (signature.n_y,),
        ),
        **{f"Check {i}": (jnp.asarray(x.passed), ()) for i, x in enumerate(result.checks)},
    }
    for what, (array, shape) in shapes.items():
        chex.assert_shape(array, shape, custom_message=what, exception_type=ModelError)


def out_of_time_failure(solution: Solution) -> Solution:
    """`solution` as a failure that the time limit caused, whatever its checks said."""
    return blank_failure(replace(solution, status=jnp.int32(Status.TIME_LIMIT)))


def solver_state(solution: Solution) -> dict[str, Array]:
    """What the solver would carry on from, as {path among its private fields: array}."""
    if STORED_STATE in solution.evidence:
        return solution.evidence[STORED_STATE]
    state = jax.tree.leaves_with_path(solution.evidence.get(solution.method._solver_state or ""))
    return {jax.tree_util.keystr(path): x for path, x in state}


def with_solver_state(
    problem: Problem, method: Method, params: dict[str, Array], guess: Guess
) -> Guess:
    """A loaded `guess` with its solver's state, if that has the layout of today's solver."""
    key = method._solver_state
    if key is None or not isinstance(guess, Solution) or STORED_STATE not in guess.evidence:
        return guess
    blank = jax.eval_shape(lambda: run_method(problem, method, params, None)[0])
    stored, wanted = solver_state(guess), solver_state(blank)
    if not wanted or jax.tree.map(jnp.shape, stored) != jax.tree.map(jnp.shape, wanted):
        return guess
    leaves = [jnp.asarray(stored[path], x.dtype) for path, x in wanted.items()]
    state = jax.tree.unflatten(jax.tree.structure(blank.evidence[key]), leaves)
    return replace(guess, evidence={key: state})
