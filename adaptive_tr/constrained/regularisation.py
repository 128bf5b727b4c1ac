"""Chooses the shift, the damping and the floors of each step's KKT system."""

from __future__ import annotations

from adaptive_tr.constrained.kkt import Floors, Kkt, Step
from adaptive_tr.linalg.arrays import Vector, largest, one_norm

# The shift's schedule is Wächter and Biegler's (2006, algorithm IC).
_FIRST_SHIFT, _LEAST_SHIFT = 1e-4, 1e-20
_FIRST_GROWTH, _GROWTH, _DECAY = 100.0, 8.0, 3.0
_MOST_FACTORIZATIONS = 60

_DAMPING = 1e-6  # times μ: a proximal term on the multipliers, which vanishes with the barrier
_HELD_BACK, _HELD_BACK_STEPS = 0.5, 2  # the share of the violation that it may leave, and how often
_CHAIN = 0.1  # damping times rows squared, from which it can hide a chain's violation
_THIN = 0.01  # the unmet share of the largest violation, below which it counts as spread
_THWARTED, _THWARTED_STEPS = 0.999, 3
_NEGLIGIBLE, _ROUNDING = 1e-9, 1e-14  # violations

_INACCURATE = 1e-6  # a refined solve's relative error
_UNSTABLE = 1e-3  # an unrefined one's, floors apart
_FLOOR_STEP, _LOWEST_FLOOR, _HIGHEST_FLOOR = 100.0, 1e-30, 1e-6
_FLOORED = 0.1  # the share of the dual side that the primal floor may leave


def _is_smeared(system: Kkt, multiplier_step: Vector, primal: Vector) -> bool:
    """Whether the damping only spreads a violation along a chain of rows, as in a discretisation.

    A chain of m rows has a singular value near 1/m, whose square the damping must stay below.
    """
    if system.damping * primal.size**2 < _CHAIN:
        return False
    unmet = system.damping * multiplier_step
    is_thin = largest(unmet) < _THIN * largest(primal)
    return is_thin and one_norm(unmet) > _HELD_BACK * one_norm(primal) > _NEGLIGIBLE


class Regularisation:
    def __init__(self) -> None:
        self.last_shift, self.damping = 0.0, _DAMPING
        self.floors: Floors | None = None
        self.pivots, self.held_back, self.thwarted = False, 0, 0

    @property
    def is_thwarted(self) -> bool:
        """Whether the linearised rows contradict each other, so that no step can mend them."""
        return self.thwarted >= _THWARTED_STEPS

    def solve(
        self, system: Kkt, mu: float, dual: Vector, primal: Vector, elasticity: float
    ) -> Step | None:
        """Leaves the system factored with the inertia of a minimisation, or returns None."""
        if self.pivots:
            system.start_pivoting()
        system.floors = self.floors = self.floors or system.floors
        shift, damping, may_lower = 0.0, elasticity or self.damping * min(1.0, mu), True
        for _ in range(_MOST_FACTORIZATIONS):
            surplus = system.factor(shift, damping)
            step = system.solve(dual, primal) if surplus == 0 else None
            if surplus and surplus > 0:
                shift = self._larger(shift)
            elif step and not elasticity and _is_smeared(system, step[1], primal):
                self.damping, damping = self.damping / _FLOOR_STEP, damping / _FLOOR_STEP
                system.floors.dual = min(system.floors.dual, damping / 10)
            elif step and system.error <= _INACCURATE:
                break
            elif system.may_pivot:
                system.start_pivoting()
                self.pivots, self.floors = True, system.floors
            elif step and system.instability() <= _UNSTABLE:
                if not (may_lower and self._lower_primal_floor(system, dual)):
                    break
            elif self._raise_floors(system, is_singular=surplus is None and not shift):
                may_lower = False
            else:
                shift = self._larger(shift)
        else:
            return None
        self.last_shift = shift or self.last_shift
        self._relax(system, step[1], largest(primal))
        return step

    def _larger(self, shift: float) -> float:
        if shift:
            return shift * (_GROWTH if self.last_shift else _FIRST_GROWTH)
        return max(self.last_shift / _DECAY, _LEAST_SHIFT) if self.last_shift else _FIRST_SHIFT

    def _lower_primal_floor(self, system: Kkt, dual: Vector) -> bool:
        """It shortens the step where the curvature is smaller still."""
        is_felt = largest(system.leftover[: system.n]) > _FLOORED * largest(dual) > 0
        if not (is_felt and system.floors.primal > _LOWEST_FLOOR):
            return False
        system.floors.primal /= _FLOOR_STEP
        return True

    def _raise_floors(self, system: Kkt, is_singular: bool) -> bool:
        floors = system.floors
        # With pivoting there is no primal floor, and a singular matrix needs a shift in its place.
        if floors.dual >= _HIGHEST_FLOOR or (is_singular and system.pattern.pivots):
            return False
        floors.primal = min(_FLOOR_STEP * floors.primal, _HIGHEST_FLOOR)
        floors.dual *= _FLOOR_STEP
        return True

    def _relax(self, system: Kkt, multiplier_step: Vector, violation: float) -> None:
        """As an augmented Lagrangian raises its penalty: when the violation falls too little."""
        by_floor = system.leftover[system.first :]
        if largest(by_floor) > _HELD_BACK * violation and violation > _ROUNDING:
            system.floors.dual = max(system.floors.dual / 10, _LOWEST_FLOOR)
        unmet = largest(by_floor - system.damping * multiplier_step)
        share = unmet / violation if violation > _NEGLIGIBLE else 0.0
        self.held_back = self.held_back + 1 if share > _HELD_BACK else 0
        self.thwarted = self.thwarted + 1 if share > _THWARTED else 0
        if self.held_back >= _HELD_BACK_STEPS:
            self.damping /= 10
