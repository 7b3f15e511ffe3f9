"""PEA: the options, the default sizes, and the solve."""

from collections.abc import Callable
from numbers import Real
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxdsge.kernels import _implicit, _polynomials, _quadrature

from ..._checks import Check, status_of
from ..._compile import brief_stage, expect_iteration, stage
from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem, Setting
from ..._errors import ModelError, Status
from ..._options import check_choice, check_count, check_mesh, check_tolerances, refuse_too_large
from ..._pytree import pytree, replace, static
from ..._solution import expectation
from ..._solution.linear_rule import LinearRule
from ..._solution.rule import Rule
from ..._solution.solution import Solution
from ..._storage.stored import Entries, Stored
from .. import domain
from ..base import Method, Result
from ..guess import Guess, earlier_solution
from ..perturbation.local_solution import local_solution
from . import diagnostics, fitting
from .accuracy import measure_accuracy
from .bases import Network, Polynomials
from .learning import learn
from .normalization import normalize
from .rule import Beliefs, ForecastRule
from .simulation import Simulator, draw_paths
from .start import starting_search

__all__ = ["PEA"]

_DEGREE = {0: 1, 1: 6, 2: 4, 3: 4, 4: 3, 5: 3, 6: 3}  # by the number of continuous states
_HIGHEST_DEGREE, _MOST_SHOCK_NODES = 30, 100
_MOST_STATES_TO_REFINE = 4  # with more, two further degrees cost minutes
_MEMORY = 200  # the default gain tends to this over t


class _Sizes(NamedTuple):
    degree: int
    terms: int
    paths: int
    periods: int
    stride: int


@pytree
class PEA(Method):
    """Parameterized expectations: fit each result of `E` to the states of a simulation.

    It starts from the first-order solution, and solves the period's equations at every state, so
    constraints hold exactly. Den Haan and Marcet (1990), "Solving the stochastic growth model by
    parameterizing expectations".

    Args:
        degree: the total degree of the polynomials. The default is 6 for one continuous state, 4
            up to three, 3 up to six, 2 up to thirty, then 1; and at most 4 with a kink.
        basis: "hermite", "chebyshev", "monomial", or "neural" for a network trained by Adam.
        seed: of the simulation.
        regression: "quadrature" fits the mean over next period's shocks. "realized" fits the one
            outcome that each path draws, which is the classic and noisier way. Its degree is by
            default at most 2.
        update: "newton", "damped", or "learning" for recursive least squares along the paths.
        paths: how many to simulate at once. The default grows with the basis.
        periods: the length of each. A quadrature regression uses up to every eighth.
        bounds: {state: (low, high)}, within which paths start. By default, on the ergodic set.
            Use it to widen the region that is fitted.
        shock_nodes: Gauss-Hermite nodes for each shock. The default is 5 for one shock, 9 with a
            kink, and a monomial rule for more shocks.
        ridge: a penalty that draws the forecast towards its first order. It must be tiny: try 1e-8.
        damping: the share of each regression's change that a "damped" update takes.
        gain: for "learning", a constant, or "1/t" to weigh all periods alike. The default falls
            more slowly than that, and so converges much sooner.
        width: of the network's two hidden layers.
        tolerance: on the relative change that one more regression would make to the forecast: by
            default 1e-11, or 1e-8 if "damped".
        max_iterations: the most updates.
        mesh: a `jax.sharding.Mesh`, whose devices share the paths, with the same results.
    """

    _resumable: ClassVar[bool] = True
    _solver_state: ClassVar[str | None] = "search"
    degree: int | None = static(default=None)
    basis: str = static(default="hermite")
    seed: int = 0
    regression: str = static(default="quadrature")
    update: str = static(default="newton")
    paths: int | None = static(default=None)
    periods: int | None = static(default=None)
    bounds: domain.Bounds | None = None
    shock_nodes: int | None = static(default=None)
    ridge: float = 0.0
    damping: float = 0.8
    gain: float | str | None = static(default=None)
    width: int = static(default=24)
    tolerance: float | None = None
    max_iterations: int = 10_000
    mesh: Mesh | None = static(default=None)

    def __post_init__(self) -> None:
        if self.regression == "realised":
            vars(self)["regression"] = "realized"
        check_choice("basis", self.basis, ("hermite", "chebyshev", "monomial", "neural"))
        check_choice("regression", self.regression, ("quadrature", "realized"))
        check_choice("update", self.update, ("newton", "damped", "learning"))
        for name in ("degree", "paths", "periods", "shock_nodes"):
            if getattr(self, name) is not None:
                check_count(
                    name, getattr(self, name), least=1 + (name in ("periods", "shock_nodes"))
                )
        check_count("width", self.width)
        check_count("max_iterations", self.max_iterations)
        if not isinstance(self.seed, jax.Array):
            check_count("seed", self.seed, least=0)
        _check_number("ridge", self.ridge, lambda x: 0 <= x < np.inf, "of at least 0")
        _check_number("damping", self.damping, lambda x: 0 < x <= 1, "above 0 and at most 1")
        if self.tolerance is not None:
            check_tolerances(1, tolerance=self.tolerance)
        if self.gain not in (None, "1/t"):
            _check_number(
                "gain", self.gain, lambda x: 0 < x <= 1, "above 0 and at most 1, or '1/t'"
            )
        check_mesh(self.mesh)
        neural, learning = self.basis == "neural", self.update == "learning"
        for clash, message in [
            (neural and self.degree, "A neural basis has a `width`, not a `degree`."),
            (neural and learning, "Learning by least squares needs a polynomial `basis`."),
            (self.gain and not learning, "`gain` applies only to update='learning'."),
            (self.shock_nodes and self._realized, "A realized regression takes no `shock_nodes`."),
            (
                (self.shock_nodes or 0) > _MOST_SHOCK_NODES,
                f"`shock_nodes` is {self.shock_nodes}; the most is {_MOST_SHOCK_NODES}.",
            ),
        ]:
            if clash:
                raise ModelError(message)
        vars(self).update(ridge=float(self.ridge), damping=float(self.damping))
        vars(self)["bounds"] = domain.check_bounds(self.bounds)

    @property
    def _realized(self) -> bool:
        return self.regression == "realized"

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        expect_iteration()
        flat = as_model(problem).flat
        checked = cast(dict[str, domain.Interval] | None, self.bounds)
        bounds = lax.stop_gradient(domain.bounds_by_axis(flat, checked))
        regimes = expectation.regime_count(flat.setting(params).shocks)
        sizes, local = self._sizes(flat, regimes), local_solution(problem, params, guess)
        setting, fixed, linear = local.setting, lax.stop_gradient(local.setting), local.linear
        hint = " PEA starts from the first-order solution; TimeIteration on a full grid does not."
        before = [
            *local.steady.checks,
            *local.second_order,
            *(check.unless(linear.usable).between(after=hint) for check in linear.checks),
            Check(
                jnp.array([low < high for low, high in bounds.values()], bool).all(),
                Status.BAD_INPUT,
                "Each pair of `bounds` must be finite, with low < high.",
            ),
        ]

        rule, simulator = stage(self._first_forecast, fixed, linear.rule, flat, bounds, sizes)
        start = starting_search(rule, simulator, earlier_solution(guess))

        if self.update == "learning":
            found = self._learn(rule, simulator, setting, start.beliefs)
        else:
            found = self._iterate(rule, simulator, setting, start, status_of(before) == 0)
        stats = {**found.stats, "terms": jnp.array(sizes.terms)}
        return Result(setting, found.rule, [*before, *found.checks], stats, found.evidence)

    def _first_forecast(
        self,
        setting: Setting,
        linear: LinearRule,
        flat: FlatModel,
        bounds: dict[int, tuple[Array, Array]],
        sizes: _Sizes,
    ) -> tuple[ForecastRule, Simulator]:
        """The first-order forecast, and the random draws on which it will be revised."""
        units, initial = normalize(flat, setting, linear, bounds)
        key = jax.random.key(self.seed)
        paths = draw_paths(flat, setting, units, initial, key, (sizes.paths, sizes.periods))
        far = jnp.outer(jnp.array([-jnp.inf, jnp.inf]), jnp.ones(len(domain.continuous_axes(flat))))
        basis: Polynomials | Network = Polynomials(self.basis, sizes.degree)
        if self.basis == "neural":
            basis = Network.random(jax.random.fold_in(key, 1), far.shape[1], self.width)
        nothing = jnp.zeros((expectation.regime_count(setting.shocks), sizes.terms, flat.n_w))
        beliefs = Beliefs(basis, nothing, domain=far, fitted=far, tail=jnp.zeros(flat.lags.size))
        simulator = Simulator(flat, self.mesh, sizes.stride, setting, self._nodes(flat), *paths)
        return ForecastRule(flat, units, beliefs, flat.smooth), simulator

    def _iterate(
        self,
        rule: ForecastRule,
        simulator: Simulator,
        setting: Setting,
        start: fitting.SearchState,
        ok: Array,
    ) -> Result:
        damped, precise = self.update == "damped", setting.steady.dtype == jnp.float64
        usual = (1e-8 if damped else 1e-11) if precise else 1e-6
        tolerance = usual if self.tolerance is None else self.tolerance
        damping, budget = self.damping if damped else None, ok * self.max_iterations
        controls = lax.stop_gradient(fitting.Controls(self.ridge, damping, tolerance, budget))
        found = fitting.search(rule, simulator, start, controls)
        if self._realized:
            setting = _with_drawn_chains(setting)
        rule = replace(rule, beliefs=found.search.beliefs)
        rule = fitting.differentiable(rule, replace(simulator, setting=setting), found)

        fit, sample = found.fit, found.regression.sample
        solved = fit.solved.reshape(len(simulator.draws), -1)
        unsolved = diagnostics.Unsolved.among(sample, solved)
        checks = self._rank_checks(rule, found.regression, unsolved)
        checks += diagnostics.search_checks(rule.flat, found, unsolved, controls.tolerance, damped)
        stats = {
            "iterations": fit.iterations,
            "error": fit.error,
            "samples": found.search.rounds,
            "observations": jnp.array(len(fit.solved)),
            "residual": jnp.sqrt((fit.u**2).mean(axis=0).max(initial=0.0)),
        }
        if not self._realized:  # whose errors are mostly the shocks' own
            fixed = lax.stop_gradient((rule, setting, sample.states, fit.u, fit.solved))
            accuracy = brief_stage(measure_accuracy, *fixed)
            advice = "Use a higher `degree`, or for a kink TimeIteration."
            checks.append(accuracy.check(rule.flat.variables.labels, advice))
            stats |= accuracy.stats
        return Result(setting, rule, checks, stats, {"search": found.search})

    def _refinements(self, solution: Solution) -> list[Method]:
        rule = solution.rule
        assert isinstance(rule, ForecastRule)
        basis, states = rule.beliefs.basis, len(domain.continuous_axes(rule.flat))
        if self.degree or isinstance(basis, Network) or states > _MOST_STATES_TO_REFINE:
            return []
        return [replace(self, degree=basis.degree + 2)]

    def _learn(
        self, rule: ForecastRule, simulator: Simulator, setting: Setting, beliefs: Beliefs
    ) -> Result:
        refusal = ModelError(
            "Learning stops short of the fixed point, so it has no derivative. Use update='newton'."
        )
        simulator = replace(simulator, setting=_implicit.forbid_gradient(setting, refusal))
        (paths, periods), (regimes, terms, _) = (
            simulator.draws.shape[:2],
            beliefs.coefficients.shape,
        )
        first_gain = min(0.5, paths / (regimes * terms * (200 if self._realized else 4)))

        def gain(t: Array) -> Array:
            if self.gain in (None, "1/t"):
                return 1 / (1 / first_gain + t / (1 if self.gain else _MEMORY))
            return jnp.full_like(t, float(self.gain))

        found = stage(
            learn, replace(rule, beliefs=beliefs), simulator, gain, jnp.asarray(self.ridge)
        )
        sample = replace(simulator, stride=1).thinned(found.paths)
        unsolved = diagnostics.Unsolved.among(sample, found.paths.ok)
        checks = self._rank_checks(found.rule, found.start, unsolved)
        checks += diagnostics.learning_checks(rule.flat, found.history, unsolved)
        stats = {"iterations": jnp.array(periods), "error": found.change}
        stats |= {"observations": jnp.array(paths * periods)}
        return Result(setting, found.rule, checks, stats, {"history": found.history})

    def _rank_checks(
        self, rule: ForecastRule, regression: fitting.Regression, unsolved: diagnostics.Unsolved
    ) -> list[Check]:
        if self.basis == "neural":
            return []
        rank, terms = regression.design.rank.min(), rule.beliefs.coefficients.shape[1]
        return [diagnostics.check_rank(rank, terms).unless(~unsolved.few | (self.ridge != 0))]

    def _sizes(self, flat: FlatModel, regimes: int) -> _Sizes:
        """The defaults filled in, once the problem is known to fit in memory."""
        states, learning = len(domain.continuous_axes(flat)), self.update == "learning"
        usual = _DEGREE.get(states, 2 if states <= 30 else 1)
        degree = self.degree or (min(usual, 2 if self._realized else usual if flat.smooth else 4))
        terms = _polynomials.complete_size(states, degree)
        terms = 1 + states + self.width if self.basis == "neural" else terms
        paths = max(256 if self._realized else 32, 2 * terms * regimes)
        periods = min(max(3200 // paths, 24), 100) * (1 if flat.smooth else 3)
        if learning or self._realized:
            periods = 1000 if learning else 200
        paths, periods = self.paths or paths, self.periods or periods
        few = paths * periods // (5 * terms * regimes)
        stride = 1 if self._realized or learning else max(min(8, periods // 3, few), 1)

        nodes = expectation.innovation_count(*self._integration(flat))
        points, outcomes = paths * -(-periods // stride), 1 if self._realized else nodes * regimes
        at_state = 3 * terms + 2 * flat.n_w**2 + 4 * flat.n_y
        floats = (paths if learning else points) * ((1 + outcomes) * at_state + 6 * regimes * terms)
        floats += 8 * regimes * terms**2 + 4 * paths * periods * (1 + flat.variables.size)
        floats += periods * regimes * terms * flat.n_w * learning
        refuse_too_large(
            f"A basis of {terms:,} terms at {points:,} states, with {outcomes:,} outcomes each,",
            8 * floats,
            "Use a lower `degree`, or fewer `paths`, `periods` or `shock_nodes`.",
        )
        if degree > _HIGHEST_DEGREE:
            raise ModelError(f"`degree` is {degree:,}; the most is {_HIGHEST_DEGREE}.")
        return _Sizes(degree, terms, paths, periods, stride)

    def _integration(self, flat: FlatModel) -> tuple[int, int | None, str]:
        """The arguments of `innovation_rule`."""
        shocks = len(flat.exogenous.continuous)
        if self.shock_nodes or shocks == 1:
            return shocks, self.shock_nodes or (5 if flat.smooth else 9), "hermite"
        return shocks, None, "monomial5" if shocks <= 4 else "monomial3"

    def _nodes(self, flat: FlatModel) -> _quadrature.Quadrature | None:
        if self._realized:
            return None
        return expectation.likely_nodes(expectation.innovation_rule(*self._integration(flat)))

    def _results_to_arrays(self, solution: Solution) -> Entries:
        return {"beliefs": solution.evidence.get("history")}

    def _results_from_arrays(self, stored: Stored, rule: Rule) -> dict[str, object]:
        assert isinstance(rule, ForecastRule)
        if self.update != "learning":
            return {}
        return {"history": stored.floats("beliefs", None, *rule.beliefs.coefficients.shape)}


def _check_number(name: str, value: object, allowed: Callable[[float], bool], what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not allowed(float(value)):
        raise ModelError(f"`{name}` must be a number {what}, not {value!r}.")


def _with_drawn_chains(setting: Setting) -> Setting:
    """`setting`, refusing a derivative with respect to the chains' probabilities."""
    refusal = ModelError(
        "A realized regression draws each Markov chain's next state, so it has no derivative with "
        "respect to their probabilities. Use regression='quadrature'."
    )
    chains = tuple(
        chain._replace(transition=_implicit.forbid_gradient(chain.transition, refusal))
        for chain in setting.shocks.chains
    )
    return setting._replace(shocks=setting.shocks._replace(chains=chains))
