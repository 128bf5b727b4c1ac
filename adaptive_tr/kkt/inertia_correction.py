"""Regularizes each step's KKT system, and only as far as the matrix at hand needs."""

from __future__ import annotations

import math

from adaptive_tr.kkt.system import KktSolution, KktSystem, StaticRegularization
from adaptive_tr.linalg.arrays import EPSILON, NOISE, Vector, inf_norm
from adaptive_tr.parameters import Parameters

_LEAST_DELTA_W = 1e-20
_MOST_FACTORIZATIONS = 100  # for one step; enough for δ_w to cross its whole range
_MOST_UNMET = 0.01  # the part of the violation that the static regularization may leave
_INACCURATE = 1e-6  # a refined solve's relative error
_UNSTABLE = 1e-3  # an unrefined one's
_STATIC_STEP = 100.0  # the factor by which the static regularization moves,
_LEAST_DUAL, _MOST_STATIC = 1e-20, 1e-6  # and its range
_MANY_REFINEMENTS = 3  # in one solve; the next step then gets less static regularization


class InertiaCorrection:
    """It remembers what the last steps needed, and starts from there."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.last_delta_w = parameters, 0.0
        self.decay = self.parameters.decay
        self.static: StaticRegularization | None = None
        self.pivots = False

    def solve(
        self, system: KktSystem, dual_rhs: Vector, primal_rhs: Vector, delta_c: float = 0.0
    ) -> KktSolution | None:
        """Leaves the system factored with the inertia of a minimisation, or returns None.

        A problem may have a δ_c of its own, as restoration's has.
        """
        if self.pivots:
            system.start_pivoting()
        system.static = self.static = self.static or system.static
        solution = self._with_right_inertia(system, dual_rhs, primal_rhs, delta_c)
        if not (solution and solution.error.relative <= _INACCURATE) and system.may_pivot:
            system.start_pivoting()
            self.pivots, self.static = True, system.static
            solution = self._with_right_inertia(system, dual_rhs, primal_rhs, delta_c)
        if not solution:
            return None
        if solution.error.refinements >= _MANY_REFINEMENTS and not system.is_small:
            self.static = _balanced(system.static, solution, dual_rhs, primal_rhs)
        if system.delta_w:
            is_first_try = system.delta_w == self._larger(0.0) and self.last_delta_w
            faster = min(self.parameters.decay * self.decay, self.parameters.most_decay)
            self.decay = faster if is_first_try else self.parameters.decay
            self.last_delta_w = system.delta_w
        return solution

    def _with_right_inertia(
        self, system: KktSystem, dual_rhs: Vector, primal_rhs: Vector, delta_c: float
    ) -> KktSolution | None:
        delta_w = 0.0
        has_raised_static = False
        for _ in range(_MOST_FACTORIZATIONS):
            surplus = system.factor(delta_w, delta_c)
            solution = system.solve(dual_rhs, primal_rhs) if surplus == 0 else None
            if surplus is not None and surplus > 0:
                delta_w = self._larger(delta_w)
            elif solution and _is_stable(solution):
                if has_raised_static:
                    return solution
                return _with_less_dual_static(system, solution, dual_rhs, primal_rhs)
            elif system.may_pivot and system.is_small:
                break
            elif _raise_static(system, is_singular=surplus is None and not delta_w):
                has_raised_static = True
            elif system.may_pivot:
                break
            else:
                delta_w = self._larger(delta_w)
        return None

    def _larger(self, delta_w: float) -> float:
        return larger_delta_w(delta_w, self.last_delta_w, self.decay, self.parameters)


def larger_delta_w(delta_w: float, last: float, decay: float, parameters: Parameters) -> float:
    """The next to try after `delta_w`, where `last` is the latest that was needed, or 0."""
    if delta_w:
        return delta_w * (parameters.growth if last else parameters.first_growth)
    return max(last / decay, _LEAST_DELTA_W) if last else parameters.first_delta_w


def _balanced(
    static: StaticRegularization, solution: KktSolution, dual_rhs: Vector, primal_rhs: Vector
) -> StaticRegularization:
    """Lower the rows' regularization δ until it causes no more error than rounding does.

    Its own error is proportional to δ, and the factorization's rounding error at worst to 1/δ.
    """
    rhs_size = max(inf_norm(dual_rhs), inf_norm(primal_rhs))
    by_static = static.dual * inf_norm(solution.dy) / rhs_size
    by_rounding = max(solution.error.unrefined, EPSILON)
    factor = min(max(math.sqrt(by_static / by_rounding), 1.0), _STATIC_STEP**2)
    return StaticRegularization(static.primal, max(static.dual / factor, _LEAST_DUAL))


def _is_stable(solution: KktSolution) -> bool:
    """Whether any error that is left is the static regularization's, and not rounding."""
    return solution.error.relative <= _INACCURATE or solution.error.unrefined <= _UNSTABLE


def _unmet(system: KktSystem, solution: KktSolution, primal_rhs: Vector) -> float:
    violation = inf_norm(primal_rhs)
    if not violation > NOISE:
        return 0.0
    return min(1.0, system.row_error(solution.error.residual) / violation)


def _with_less_dual_static(
    system: KktSystem, solution: KktSolution, dual_rhs: Vector, primal_rhs: Vector
) -> KktSolution:
    """Less of it lets ill-conditioned rows be met. It does not help dependent ones."""
    static = system.static
    kept = static.dual
    if 2 * static.dual * inf_norm(solution.dy) < system.row_error(solution.error.residual):
        return solution  # what is left is rounding
    while static.dual > _LEAST_DUAL and _unmet(system, solution, primal_rhs) > _MOST_UNMET:
        static.dual /= _STATIC_STEP**2
        if system.factor(system.delta_w, system.delta_c) != 0:
            break
        other = system.solve(dual_rhs, primal_rhs)
        has_halved = _unmet(system, other, primal_rhs) < _unmet(system, solution, primal_rhs) / 2
        if has_halved and _is_stable(other):
            solution, kept = other, static.dual
    if static.dual != kept:
        static.dual = kept
        system.factor(system.delta_w, system.delta_c)
    return solution


def _raise_static(system: KktSystem, is_singular: bool) -> bool:
    """For a factorization that is unstable. Returns whether it was raised."""
    static = system.static
    # With pivoting there is none on the primal block, and a singular matrix needs δ_w in its place.
    if static.dual >= _MOST_STATIC or (is_singular and system.pattern.pivots):
        return False
    static.primal = min(_STATIC_STEP * static.primal, _MOST_STATIC)
    static.dual *= _STATIC_STEP
    return True
