"""Find the minimum of an objective within bounds, check it, and measure its curvature."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdsge.kernels import _minimize

from ..._errors import ModelError, Status, concrete, listing
from ..._methods.solve import solve
from ..._options import check_count, check_tolerances
from ..._progress import (
    is_interrupted,
    note_progress,
    out_of_time,
    time_limit_error,
    without_time_limit,
)
from ..._solution.solution import Solution
from ..identification import flat_directions
from .criteria import Distance, Evaluation, Objective, evaluate
from .unknowns import Unknowns

_ROUNDS = 4
_HALVINGS = 10  # of a random start's distance, until the model solves there
_DIFFERENCE = 1e-4
_FAR = np.outer([1, -1], np.arange(2, 32, 2)).ravel()  # moves in u, up to 1e13 times a start


def check_search_options(starts: int, seed: int, tolerance: float, max_iterations: int) -> None:
    check_count("starts", starts)
    check_count("seed", seed, 0)
    check_count("max_iterations", max_iterations)
    check_tolerances(1, tolerance=tolerance)


def status_if_unfinished(throw: bool) -> Status:
    """That of a search which has ended without converging. The time limit raises, if `throw`."""
    if is_interrupted() and throw:
        raise time_limit_error("Raise `time_limit`, or pass throw=False to keep the best point.")
    return Status.TIME_LIMIT if is_interrupted() else Status.NOT_CONVERGED


class Optimum(NamedTuple):
    """The best point, in the unbounded coordinates `u` (n,).

    Attributes:
        at: the objective there.
        covariance: (n, n), the inverse curvature in u; zero where `at_bound`.
        at_edge: whether the model has no solution just beyond.
        reached: the objective at the end of each start's search.
    """

    u: np.ndarray
    at: Evaluation
    converged: bool
    covariance: np.ndarray
    at_bound: np.ndarray
    unidentified: np.ndarray
    at_edge: bool
    reached: np.ndarray


class Searcher:
    """Evaluates the objective in batches of `starts` points, so that it is compiled just once."""

    def __init__(self, objective: Objective, unknowns: Unknowns, starts: int) -> None:
        self.objective, self.unknowns, self.starts = jax.device_put(objective), unknowns, starts
        self.evaluations = self.iterations = 0

    def evaluate(self, u: ArrayLike) -> Evaluation:
        """At any number of points u (k, n), with the gradient with respect to u."""
        u = np.asarray(u)
        padded = np.resize(u, (-(-len(u) // self.starts), self.starts, u.shape[1]))
        self.evaluations += padded.size // u.shape[1]
        points = (jax.device_put(self.unknowns.values(batch)) for batch in padded)
        with without_time_limit():
            batches = [evaluate(self.objective, x) for x in points]
        found = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(u)], *batches)
        return found._replace(gradient=found.gradient * self.unknowns.slopes(u))

    def run(self, seed: int, tolerance: float, max_iterations: int) -> Optimum:
        """Search from every start, then go on from the best point until it passes the checks."""
        points, reached = self._scatter(seed), np.zeros(0)
        for _ in range(_ROUNDS):
            search = _minimize.minimize(
                lambda u: self.evaluate(u)[:2],
                points,
                tolerance=tolerance,
                max_iterations=max_iterations - self.iterations,
                interrupts=self._interrupts,
            )
            search = jax.tree.map(np.asarray, search)
            best = search.value.argmin()
            reached = reached if reached.size else np.asarray(search.value)
            self.iterations += int(search.iterations[best])
            if is_interrupted():
                return self._unexamined(search.x[best], reached)
            optimum, restart = self._examine(search.x[best], search.blocked[best], tolerance)
            if optimum.at_edge:
                return optimum._replace(converged=bool(search.settled[best]), reached=reached)
            if optimum.converged or self.iterations >= max_iterations:
                break
            points = np.tile(restart, (self.starts, 1))
        return optimum._replace(reached=reached)

    def solution_at(self, optimum: Optimum) -> Solution:
        """The model solved there as a user would solve it, or failing that, from the start's."""
        objective = self.objective
        params, _ = objective.split(self.unknowns.values(optimum.u))
        solution = solve(objective.start.problem, objective.method, params, throw=False)
        if concrete(solution.ok):
            return solution
        return solve(objective.start.problem, objective.method, params, guess=objective.start)

    def stats(self, optimum: Optimum) -> dict[str, ArrayLike]:
        counts = {"iterations": self.iterations, "evaluations": self.evaluations}
        return {**counts, "objectives": optimum.reached}

    def explain(self, optimum: Optimum, max_iterations: int) -> str:
        """Why the search did not converge."""
        labels, x = self.unknowns.layout.labels, self.unknowns.values(optimum.u)
        steepest = labels[np.abs(optimum.at.gradient).argmax()]
        best = listing(f"{label}={value:.6g}" for label, value in zip(labels, x, strict=True))
        advice = (
            "Raise `max_iterations`"
            if self.iterations >= max_iterations
            else "It may have a kink or a jump there. Try more `starts`, or a finer method"
        )
        return (
            f"The search did not converge in {self.iterations} iterations: the objective still "
            f"slopes, most of all in {steepest}. {advice}, or pass throw=False to keep the best "
            f"point: {best}."
        )

    def _at(self, u: np.ndarray) -> Evaluation:
        return jax.tree.map(lambda x: x[0], self.evaluate(u[None]))

    def _unexamined(self, u: np.ndarray, reached: np.ndarray) -> Optimum:
        here, no = self._at(u), np.zeros(len(u), bool)
        return Optimum(u, here, False, np.zeros((len(u),) * 2), no, no, False, reached)

    def _interrupts(self, search: _minimize.Search) -> bool:
        steps, best = np.max(np.asarray(search.iterations)), np.min(np.asarray(search.value))
        note_progress(f"iteration {self.iterations + steps}, objective {best:.8g}")
        return out_of_time()

    def _scatter(self, seed: int) -> np.ndarray:
        """The start, and random points near it. One that fails is drawn back towards the start."""
        origin = self.unknowns.origin
        offsets = np.random.default_rng(seed).normal(size=(self.starts, len(origin)))
        offsets[0] = 0
        self._check_start(self.draw_back(origin, offsets, _HALVINGS)[0])
        return origin + offsets

    def draw_back(
        self, centre: np.ndarray, offsets: np.ndarray, most: int
    ) -> tuple[Evaluation, bool]:
        """Halve, in place and at `most` so often, the `offsets` from `centre` that fail.

        Returns the last evaluation, and whether none failed in it.
        """
        for _ in range(most):
            found = self.evaluate(centre + offsets)
            if not (failed := ~np.isfinite(found.value + found.gradient.sum(axis=1))).any():
                return found, True
            offsets[failed] /= 2
        return found, False

    def _check_start(self, found: Evaluation) -> None:
        if np.isfinite(found.loss[0]) and not np.isfinite(found.value[0]):
            raise ModelError("A prior has no density at the start. Set another with `params`.")
        labels = np.compress(~np.isfinite(found.gradient[0]), self.unknowns.layout.labels)
        if len(labels) or not np.isfinite(found.value[0]):
            raise ModelError(
                f"The objective has no derivative with respect to {', '.join(labels)} at the "
                "start. Set another with `params`."
            )

    def _examine(
        self, u: np.ndarray, blocked: bool, tolerance: float
    ) -> tuple[Optimum, np.ndarray]:
        """Test `u` by a Newton step. Also returns where to go on from, if it fails."""
        here = self._at(u)
        curvature, edge = self._curvature(u)
        side = self.unknowns.nearing_bound(u)
        loss, value = self.objective.loss, float(here.value)
        unit = 1.0 if not isinstance(loss, Distance) or loss.scaled else min(value, 1.0)
        enough = max(1e-4 * abs(unit), 1e3 * tolerance * max(abs(value), 1.0))
        # Near a bound u flattens the objective, which hides a slope that leads back inside.
        at_bound = (side != 0) & (np.abs(np.diag(curvature)) < 100 * enough)
        if isinstance(loss, Distance) and not loss.scaled:
            at_bound &= np.abs(np.diag(curvature)) < 1e-5
        spans = np.abs(self.unknowns.values(u) - self.unknowns.start) / self.unknowns.slopes(u)
        stranded = at_bound & (side * here.gradient * spans > 10 * enough)

        inside = np.ix_(~at_bound, ~at_bound)
        covariance, unidentified = np.zeros_like(curvature), np.zeros(len(u), bool)
        unidentified[~at_bound], covariance[inside] = flat_directions(curvature[inside], 1e-6)
        step = -covariance @ here.gradient
        converged = -step @ here.gradient < enough and not stranded.any()
        converged &= not (np.abs(here.gradient[unidentified]) > np.sqrt(enough)).any()
        at_edge = edge and (blocked or not converged)
        optimum = Optimum(u, here, converged, covariance, at_bound, unidentified, at_edge, u)
        if stranded.any():
            return optimum, np.where(stranded, self.unknowns.origin + 3 * side, u)
        if not at_edge and (far := self._lower_far_away(u, unidentified, value - enough)):
            return optimum._replace(converged=False), far[0]
        newton = u + step / max(1.0, np.abs(step).max())
        there = self._at(newton)
        if at_edge or not there.value < here.value:
            return optimum, u
        return optimum._replace(u=newton, at=there), newton

    def _lower_far_away(self, u: np.ndarray, flat: np.ndarray, below: float) -> list[np.ndarray]:
        """Points with an objective `below` this, best first, far along each `flat` coordinate.

        A parameter that starts a million times too small looks as if it had no effect.
        """
        if not flat.any():
            return []
        points = u + np.kron(_FAR[:, None], np.eye(len(u))[flat])
        values = self.evaluate(points).value
        return [points[i] for i in np.argsort(values) if values[i] < below]

    def _curvature(self, u: np.ndarray) -> tuple[np.ndarray, bool]:
        """`_differenced`, with shorter steps for a parameter that ended far below its start."""
        curvature, edge = self._differenced(u, np.ones(len(u)))
        size = np.abs(self.unknowns.values(u)) / self.unknowns.slopes(u)
        small = (size > 0) & (size < _DIFFERENCE)
        if edge and small.any():
            finer, beside_edge = self._differenced(u, np.where(small, size, 1.0))
            if not beside_edge and (np.diag(finer) * size**2 > 4)[small].any():  # clear of zero
                return finer, False
        return curvature, edge

    def _differenced(self, u: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
        """The Hessian by differences of exact gradients, and whether a neighbour had no solution.

        For a distance it is Gauss-Newton's, which gives the usual standard errors of GMM.
        """
        steps = _DIFFERENCE * units
        up, down = self.evaluate(u + np.diag(steps)), self.evaluate(u - np.diag(steps))
        change = jax.tree.map(lambda a, b: ((a - b).T / (2 * steps)).T, up, down)
        curvature = (change.gradient + change.gradient.T) / 2
        if change.residuals.size:
            curvature = change.residuals @ change.residuals.T + np.diag(self._prior_curvature(u))
        edge = not np.isfinite(curvature).all() or not np.isfinite(change.value).all()
        return np.nan_to_num(curvature, posinf=0, neginf=0), edge

    def _prior_curvature(self, u: np.ndarray) -> np.ndarray:
        x, layout = self.unknowns.values(u), self.unknowns.layout
        second = np.zeros(len(u))
        for name, prior in self.objective.priors:
            value = layout.unpack(x)[name]
            hessian = jax.hessian(lambda x, prior=prior: prior(x).sum())(value)
            second[layout.slices[name]] = -np.diag(np.reshape(hessian, (value.size, -1)))
        return second * self.unknowns.slopes(u) ** 2
