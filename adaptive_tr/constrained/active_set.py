"""Newton's method with the active constraints as equations.

It finishes every solve, so that active constraints hold to rounding and inactive multipliers are
exactly zero; and from a warm start it is the whole solve. It gives up unless it converges fast.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import Kkt, forget_pivoting
from adaptive_tr.constrained.optimality import Errors, PrimalDual, excesses
from adaptive_tr.linalg.arrays import Vector, largest
from adaptive_tr.linalg.matrices import SparseMatrix

_MOST_STEPS = 8
_CONTRACTION = 0.5
# Just enough for a face of minimisers, and for dependent active constraints.
_REGULARISATIONS = ((0.0, 0.0), (1e-9, 1e-10), (1e-7, 1e-7))


@dataclass
class _Step:
    w: Vector
    multipliers: Vector
    sides: Vector


class ActiveSetNewton:
    def __init__(self, errors: Errors, curvature: Curvature) -> None:
        self.form, self.errors, self.curvature = errors.form, errors, curvature
        self.is_loose = self.is_reused = False

    def converge(
        self, state: PrimalDual, sides: Vector, reach: float, changes: int
    ) -> list[PrimalDual] | None:
        """The iterates to a solution, or None.

        `sides` guesses each variable's bound: −1 lower, +1 upper, 0 neither; each step may revise
        it `changes` times. No variable may move by more than `reach` in the first step.
        """
        form, path, self.level = self.form, [], 0
        self.system: Kkt | None = None
        for _ in range(_MOST_STEPS):
            if not self.system:
                hessian = self.curvature.matrix(state.values, state.multipliers)
            if not (step := self._step(state, hessian, sides, changes)):
                return None
            length, size = largest((step.w - state.w)[: form.n]), largest(step.w[: form.n])
            if not length <= reach or not (values := form.at(step.w)).is_defined:
                return None
            self.curvature.update(state.values, values, step.multipliers)
            sides, reach = step.sides, max(_CONTRACTION * length, 1e-9 * size, 1e-14)
            path.append(state := self._with_bound_multipliers(step, values))
            dual, primal = excesses(state, hessian)
            if (error := self.errors.relative(state, dual, primal)) <= self.errors.tol:
                self.is_loose = bool(primal.any())
                return None if self._hides_saddle(state, hessian, sides) else path
            # After a short step the same factorization gains enough digits to finish.
            if error * length > self.errors.tol * max(1.0, size) or self.is_reused:
                self.system = None
        return None

    @property
    def needed_shift(self) -> bool:
        return self.level > 0

    def tightened(self, state: PrimalDual) -> PrimalDual:
        """Remove what is left of the violation, with the last factorization and no derivatives."""
        form, residual = self.form, state.residual
        if not (self.is_loose and self.system):
            return state
        solved = self.system.solve(np.zeros(state.w.size), -residual)
        if not solved or largest(solved[0]) > 1e-6 * max(1.0, largest(state.w)):
            return state
        values = form.at(w := state.w + solved[0])
        is_better = largest(values.constraints - w[form.n :]) < largest(residual)
        if not (is_better and values.has_values and self.errors.is_feasible(values)):
            return state
        return PrimalDual(w, values, state.multipliers, state.bound_multipliers)

    def _hides_saddle(self, state: PrimalDual, hessian: SparseMatrix, sides: Vector) -> bool:
        """A bound without a multiplier holds nothing, so the curvature off it counts too."""
        form = self.form
        is_weak = (sides != 0) & (np.abs(state.bound_multipliers) <= self.errors.tol * form.unit)
        if not is_weak.any():
            return False
        held = form.fixed | ((sides != 0) & ~is_weak)
        assert self.system
        released = Kkt(form, hessian, self.system.jacobian, np.zeros(held.size), held)
        released.may_start_pivoting = False
        return released.factor(*_REGULARISATIONS[-1]) != 0

    def _with_bound_multipliers(self, step: _Step, values: Values) -> PrimalDual:
        """A multiplier with the wrong sign is zero, so that it shows as an imbalance instead."""
        form, n, sides = self.form, self.form.n, step.sides
        w = np.where(
            sides == 0, form.box.project(np.concatenate([step.w[:n], values.constraints])), step.w
        )
        multipliers = np.where(
            form.fixed[n:] | (sides[n:] * step.multipliers > 0), step.multipliers, 0.0
        )
        pressure = -values.lagrangian_gradient(multipliers)
        return PrimalDual(w, values, multipliers, np.where(sides * pressure > 0, pressure, 0.0))

    def _step(
        self, state: PrimalDual, hessian: SparseMatrix, sides: Vector, changes: int
    ) -> _Step | None:
        """Solve the local quadratic program by the primal-dual active-set method."""
        form, n, box, values = self.form, self.form.n, self.form.box, state.values
        slack = 1e-13 * np.maximum(1.0, np.abs(state.w))
        for revision in range(changes + 1):
            held = form.fixed | (sides != 0)
            jump = np.where(sides < 0, box.lower, np.where(sides > 0, box.upper, state.w)) - state.w
            multipliers = np.where(held[n:], state.multipliers, 0.0)
            dual, primal = -values.lagrangian_gradient(multipliers), jump[n:] - state.residual
            if jump[:n].any():
                dual[:n] -= hessian.dot(jump[:n])
                primal -= values.jacobian.dot(jump[:n])
            self.is_reused = bool(self.system) and not revision
            if self.system and self.is_reused:
                solved = self.system.solve(dual, primal)
            else:
                system = Kkt(form, hessian, values.jacobian, np.zeros(held.size), held)
                solved = self._solve(system, dual, primal)
            if not solved:
                return None
            w, multipliers = state.w + jump + solved[0], multipliers + solved[1]
            beyond = np.where(held, 0.0, w - (inside := box.project(w)))
            crosses, pulls_away = np.abs(beyond) > slack, np.zeros(held.size, bool)
            if sides.any():
                pressure = -values.lagrangian_gradient(multipliers)
                pressure[:n] -= hessian.dot((w - state.w)[:n])
                pulls_away = sides * pressure < -1e-3 * self.errors.tol * form.unit
            if not (crosses.any() or pulls_away.any()):
                w = np.where(sides < 0, box.lower, np.where(sides > 0, box.upper, inside))
                return _Step(w, multipliers, sides)
            # Releasing bounds and adding others at once can cycle; on a chain of states it does.
            sides = (
                np.where(pulls_away, 0, sides)
                if pulls_away.any() and revision
                else np.where(crosses, np.sign(beyond), np.where(pulls_away, 0, sides))
            )
        return None

    def _solve(self, system: Kkt, dual: Vector, primal: Vector) -> tuple[Vector, Vector] | None:
        """None unless the curvature along the active constraints is that of a minimum."""
        if system.is_overdetermined:
            return None
        # A wrong guess is often singular, and pivoting on that can take minutes.
        forget_pivoting(self.form)
        system.may_start_pivoting, self.system = False, system
        for level in range(self.level, len(_REGULARISATIONS)):
            self.level = level
            if system.factor(*_REGULARISATIONS[level]) != 0:
                continue
            if solved := system.solve(dual, primal):
                return solved
        return None
