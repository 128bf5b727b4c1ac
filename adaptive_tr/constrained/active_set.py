"""Newton's method with the active constraints as equations.

It finishes every solve that it can, so that active constraints hold to rounding and inactive
multipliers are exactly zero; and from a warm start it is the whole solve. It gives up unless it
converges fast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptive_tr.certificate.better_point import has_contracted
from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.kkt.active_set import USABLE, ActiveSetKkt
from adaptive_tr.kkt.system import KktSolution
from adaptive_tr.linalg.arrays import (
    EPSILON,
    NOISE,
    ROUNDING,
    Vector,
    all_of,
    any_of,
    clip,
    inf_norm,
    is_finite,
    norm,
)
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import SparseMatrix
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import PrimalDual, ScaledPoint
from adaptive_tr.problem.candidate import Ending
from adaptive_tr.reporting.monitor import Monitor

# All our own.
_MOST_STEPS = 8  # quadratic convergence needs no more
_CONTRACTION = 0.5  # each step's length over the last's; slower is left to the barrier method
# δ_w and δ_c: none; just enough for a face of minimisers; enough for dependent active constraints.
_REGULARIZATIONS = ((0.0, 0.0), (1e-9, 1e-10), (1e-7, 1e-7))
_ENOUGH = 1e-8  # a solve's relative error, where refining counts; the next step corrects it
_ENOUGH_IF_CURVED = 1e-6  # likewise, in a warm solve whose rows need a next step anyway
_NEGLIGIBLE = 1e-9  # a relative step
_SHORT = 1e-4  # likewise; after it, only the certificate can tell what is rounding
_LONG, _ROUGH = 0.01, 1e-3  # likewise, and an error over the tolerance
_PROMISING = 30.0  # residuals, as a multiple of the tolerance, that are worth a certificate
_DEFINITE = 1e-7  # a scaled curvature that is positive beyond doubt
_WRONG_SIGN = 1e-3  # of the tolerance, for a multiplier


class ActiveSetIterate(PrimalDual):
    """`signs` has the active bound of each entry of w: −1 lower, +1 upper, 0 neither."""

    def __init__(self, w: Vector, point: ScaledPoint, y: Vector, signs: Vector) -> None:
        super().__init__(w, point, y, point.residual(w))
        self.signs = signs
        self.has_active = any_of(signs)
        self.step_norm = 0.0  # of the step in x that has led here

    @property
    def z(self) -> Vector:
        """The active bounds' multipliers, which are positive at a solution; 0 elsewhere."""
        return -self.signs * self.lagrangian_gradient

    @cached_property
    def dual_error(self) -> float:
        gradient = self.lagrangian_gradient
        return inf_norm(gradient[~(self.z > 0.0)] if self.has_active else gradient)


class _QpSolution(NamedTuple):
    """Of the local quadratic program."""

    w: Vector
    y: Vector
    signs: Vector


class ActiveSetNewton:
    """One attempt, from one guess of the active set."""

    def __init__(
        self, hessian: LagrangianHessian, certificate: Certificate, is_warm: bool = False
    ) -> None:
        """A warm solve is one of many, so it stops at the tolerance and not at rounding."""
        self.hessian, self.certificate, self.is_warm = hessian, certificate, is_warm
        self.nlp = nlp = hessian.nlp
        self.dual_tolerance = certificate.tol * min(1.0, nlp.objective_weight)
        self.has_inequalities = not all_of(nlp.is_fixed[nlp.n :])
        self.level = 0  # into _REGULARIZATIONS
        self.kkt: ActiveSetKkt | None = None  # the last one that was factored

    @property
    def was_regularized(self) -> bool:
        return self.level > 0

    def converge(
        self, iterate: ActiveSetIterate, reach: float, changes: int
    ) -> list[ActiveSetIterate] | None:
        """The iterates to a solution, or None.

        Each step may revise the active set `changes` times. No variable may move by more than
        `reach` in the first step.
        """
        nlp, n = self.nlp, self.nlp.n
        path: list[ActiveSetIterate] = []
        reuses_factors = False
        for _ in range(_MOST_STEPS):
            if not reuses_factors:
                hessian = self.hessian.matrix(iterate.point, iterate.y)
            solution = self._solve_qp(iterate, hessian, changes, reuses_factors)
            if not solution:
                return None
            dx = (solution.w - iterate.w)[:n]
            length = inf_norm(dx)
            size = inf_norm(solution.w[:n])
            if not length <= reach:
                return None
            point = nlp.at(solution.w)
            if not point.is_defined:
                return None
            self.hessian.update(iterate.point, point, solution.y)
            previous = iterate
            iterate = self._iterate_at(point, solution)

            primal_error = inf_norm(iterate.residual) / self.certificate.tol
            error = max(primal_error, iterate.dual_error / self.dual_tolerance)
            if error <= _PROMISING or length <= _SHORT * max(1.0, size):
                if not self.is_warm:
                    iterate = self._without_violation(iterate)
                candidate = iterate.candidate
                error = self.certificate.errors(candidate.point, candidate.multipliers).worst
            iterate.step_norm = norm(dx)
            path.append(iterate)
            # After a long step, the tolerance alone says little of the digits in x.
            is_rough = error > _ROUGH and length > _LONG * size and not self.is_warm
            if error <= 1 and not is_rough:
                if self._hides_saddle(iterate, hessian):
                    return None
                is_strict = self._is_strict(previous, iterate, hessian)
                iterate.candidate.is_minimiser = is_strict
                iterate.candidate.is_on_active_set = iterate.dual_error <= self.dual_tolerance
                return path if is_strict or self._has_right_inertia() else None
            # After a short step the same factorization gains enough digits to finish.
            reuses_factors = error * length <= max(1.0, size) and not reuses_factors
            reach = max(_CONTRACTION * length, _NEGLIGIBLE * size, 100 * EPSILON)
        return None

    def finish(
        self, path: list[ActiveSetIterate] | None, monitor: Monitor, radius: float
    ) -> Ending | None:
        """The verdict on a path, whose steps count only now that it has succeeded."""
        if not path:
            return None
        answer = path[-1].candidate
        outcome = self.certificate.grant(answer.point, answer.multipliers)
        if not outcome:
            return None
        monitor.event("Newton's method on the active constraints.")
        for iterate in path:
            monitor.before_step()
            dual_error = iterate.dual_error / self.nlp.objective_weight
            figures = dual_error, radius, iterate.step_norm
            monitor.record(iterate.candidate, *figures, phase="active set")
        return outcome, answer

    def _iterate_at(self, point: ScaledPoint, solution: _QpSolution) -> ActiveSetIterate:
        w, y, signs = solution
        if self.has_inequalities:
            # A multiplier with the wrong sign becomes zero, so that it shows in the dual error.
            n = self.nlp.n
            y = np.where(self.nlp.is_fixed[n:] | (signs[n:] * y > 0.0), y, 0.0)
        w = np.where(signs, w, point.w) if any_of(signs) else point.w
        return ActiveSetIterate(w, point, y, signs)

    def _without_violation(self, iterate: ActiveSetIterate) -> ActiveSetIterate:
        """Remove what is left of it, with the last factorization."""
        assert self.kkt
        residual = iterate.residual
        if inf_norm(residual) <= ROUNDING:
            return iterate
        if all_of(abs(residual) <= ROUNDING * abs(iterate.point.constraints)):
            return iterate
        w = iterate.w + self.kkt.solve(np.zeros(iterate.w.size), -residual).dw
        if not is_finite(w):
            return iterate
        new = ActiveSetIterate(w, self.nlp.at(w), iterate.y, iterate.signs)
        is_better = inf_norm(new.residual) < inf_norm(residual) and new.point.is_defined
        return new if is_better else iterate

    def _is_strict(
        self, previous: ActiveSetIterate, iterate: ActiveSetIterate, hessian: SparseMatrix
    ) -> bool:
        """Whether this is a regular minimiser: Newton's method has converged fast, and the Hessian
        is positive definite along the constraints that a multiplier holds."""
        assert self.kkt
        n = self.nlp.n
        point = iterate.point
        x = iterate.w[: self.nlp.n]
        is_held = self.nlp.is_fixed | (iterate.z > self.dual_tolerance)
        is_free = ~is_held[:n]
        terms = abs(point.gradient) + abs(hessian.diagonal() * x)
        terms += abs(point.jacobian).transposed_dot(abs(iterate.y))
        before = previous.lagrangian_gradient[:n]
        after = iterate.lagrangian_gradient[:n]
        if not has_contracted(before[is_free], after[is_free], terms[is_free]):
            # After a change of the data it is the rows that drive the step, so compare the steps.
            next_step = self.kkt.solve(-iterate.lagrangian_gradient, -iterate.residual).dw
            if not has_contracted(x - previous.w[:n], next_step[:n], abs(x)):
                return False
        if all_of(hessian.dominance[:n][is_free] > _DEFINITE) and not hessian.border_negatives:
            return True
        _, delta_c = _REGULARIZATIONS[1]
        return ActiveSetKkt(point, hessian, is_held).factor(-_DEFINITE, delta_c) == 0

    def _has_right_inertia(self) -> bool:
        """Of the last system. Only a warm solve may not have counted it."""
        assert self.kkt
        return not self.is_warm or self.kkt.factor(*_REGULARIZATIONS[self.level]) == 0

    def _hides_saddle(self, iterate: ActiveSetIterate, hessian: SparseMatrix) -> bool:
        """A bound without a multiplier holds nothing, so the curvature off it counts too."""
        if not iterate.has_active:
            return False
        are_all_held = all_of((iterate.z > self.dual_tolerance) == (iterate.signs != 0))
        return not are_all_held and self.is_saddle(iterate, hessian)

    def is_saddle(self, iterate: ActiveSetIterate, hessian: SparseMatrix) -> bool:
        """Whether there is negative curvature along the constraints that a multiplier holds."""
        is_held = self.nlp.is_fixed | (iterate.z > self.dual_tolerance)
        kkt = ActiveSetKkt(iterate.point, hessian, is_held)
        negatives = kkt.factor(*_REGULARIZATIONS[-1])
        if negatives is None and kkt.may_pivot:  # a zero pivot says nothing of the curvature
            kkt.start_pivoting()
            negatives = kkt.factor(*_REGULARIZATIONS[-1])
        return negatives != 0

    def _solve_qp(
        self, iterate: ActiveSetIterate, hessian: SparseMatrix, changes: int, reuses_factors: bool
    ) -> _QpSolution | None:
        """The local quadratic program, by the primal-dual active-set method."""
        n, box, signs = self.nlp.n, self.nlp.box, iterate.signs
        for revision in range(changes + 1):
            found = self._solve_on_face(iterate, hessian, signs, reuses_factors and not revision)
            if not found:
                return None
            w, y, _ = found
            inside = clip(w, box.lower, box.upper)
            is_violated = inside != w
            if any_of(is_violated):
                is_violated = abs(w - inside) > NOISE * np.maximum(1.0, abs(iterate.w))
                is_violated &= ~self.nlp.is_fixed & (signs == 0.0)
            elif not any_of(signs):
                return found
            has_wrong_sign = np.zeros(w.size, bool)
            if any_of(signs):
                gradient = iterate.point.lagrangian_gradient(y)
                gradient[:n] += hessian.dot(w[:n] - iterate.w[:n])
                has_wrong_sign = signs * gradient > _WRONG_SIGN * self.dual_tolerance
            if not (any_of(is_violated) or any_of(has_wrong_sign)):
                return _QpSolution(inside, y, signs)
            # Releasing bounds and adding others at once can cycle; on a chain of states it does.
            signs = np.where(has_wrong_sign, 0, signs)
            if not (any_of(has_wrong_sign) and revision):
                signs = np.where(is_violated, np.sign(w - inside), signs)
        return None

    def _solve_on_face(
        self, iterate: ActiveSetIterate, hessian: SparseMatrix, signs: Vector, reuses_factors: bool
    ) -> _QpSolution | None:
        """With the bounds in `signs` as equations, and without the others."""
        nlp, n, point = self.nlp, self.nlp.n, iterate.point
        is_held, w, y = nlp.is_fixed, iterate.w, iterate.y
        gradient = iterate.lagrangian_gradient
        if any_of(signs):
            is_held = is_held | (signs != 0.0)
            w = np.where(signs != 0.0, np.where(signs < 0.0, nlp.box.lower, nlp.box.upper), w)
        if self.has_inequalities and any_of(y[~is_held[n:]]):
            y = np.where(is_held[n:], y, 0.0)
            gradient = point.lagrangian_gradient(y)
        sides = -gradient, -iterate.residual, w - iterate.w
        if self.kkt and reuses_factors:
            step: KktSolution | None = self.kkt.step(*sides)
        else:
            step = self._factor_and_step(ActiveSetKkt(point, hessian, is_held), *sides)
        return step and _QpSolution(np.where(is_held, w, w + step.dw), y + step.dy, signs)

    def _factor_and_step(self, kkt: ActiveSetKkt, *sides: Vector) -> KktSolution | None:
        """None unless the curvature along the active constraints is that of a minimum."""
        self.kkt = kkt
        if self.is_warm and not self.nlp.presolve.is_linear:
            kkt.accuracy = _ENOUGH_IF_CURVED
        elif self.is_warm or not kkt.is_small:
            kkt.accuracy = _ENOUGH
        # Counting costs more than factoring, so a warm solve does it only at its answer.
        is_convex = not kkt.pattern.pivots and (self.is_warm or kkt.hessian.is_dominant)
        for level in range(self.level, len(_REGULARIZATIONS)):
            self.level = level
            if kkt.factor(*_REGULARIZATIONS[level], is_convex) == 0:
                solution = kkt.step(*sides)
                if solution.error.relative <= USABLE:
                    return solution
        return None
