"""Newton's method with the active constraints as equations.

It finishes every solve, so that active constraints hold to rounding and inactive multipliers are
exactly zero; and from a warm start it is the whole solve. It gives up unless it converges fast.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.arrays import Vector, largest
from adaptive_tr.constrained.curvature import Curvature
from adaptive_tr.constrained.formulation import Values
from adaptive_tr.constrained.kkt import Kkt, forget_pivoting
from adaptive_tr.constrained.optimality import Errors, PrimalDual, excesses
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

    def converge(
        self, state: PrimalDual, sides: Vector, reach: float, changes: int
    ) -> list[PrimalDual] | None:
        """The iterates to a solution, or None.

        `sides` guesses each variable's bound: −1 lower, +1 upper, 0 neither; each step may revise
        it `changes` times. No variable may move by more than `reach` in the first step.
        """
        form, path, self.level = self.form, [], 0
        for _ in range(_MOST_STEPS):
            hessian = self.curvature.matrix(state.values, state.multipliers)
            if not (step := self._step(state, hessian, sides, changes)):
                return None
            length = largest((step.w - state.w)[: form.n])
            if not length <= reach or not (values := form.at(step.w)).is_defined:
                return None
            self.curvature.update(state.values, values, step.multipliers)
            sides, reach = (
                step.sides,
                max(_CONTRACTION * length, 1e-9 * largest(step.w[: form.n]), 1e-14),
            )
            path.append(state := self._with_bound_multipliers(step, values))
            dual, primal = excesses(state, hessian)
            if self.errors.relative(state, dual, primal) <= self.errors.tol:
                self.is_loose = bool(primal.any())
                if self._hides_saddle(state, hessian, sides):
                    return None
                return path
        return None

    @property
    def needed_shift(self) -> bool:
        return self.level > 0

    def tightened(self, state: PrimalDual) -> PrimalDual:
        """Remove what is left of the violation, with the last factorization and no derivatives."""
        form, residual = self.form, state.residual
        if not self.is_loose or not (
            solved := self.system.solve(np.zeros(state.w.size), -residual)
        ):
            return state
        values = form.at(w := state.w + solved[0])
        is_better = values.has_values and largest(values.constraints - w[form.n :]) < largest(
            residual
        )
        if not (
            is_better
            and self.errors.is_feasible(values)
            and largest(solved[0]) < 1e-6 * max(1.0, largest(w))
        ):
            return state
        return PrimalDual(w, values, state.multipliers, state.bound_multipliers)

    def _hides_saddle(self, state: PrimalDual, hessian: SparseMatrix, sides: Vector) -> bool:
        """A bound without a multiplier holds nothing, so the curvature off it counts too."""
        form = self.form
        is_weak = (sides != 0) & (np.abs(state.bound_multipliers) <= self.errors.tol * form.unit)
        if not is_weak.any():
            return False
        held = form.fixed | ((sides != 0) & ~is_weak)
        return (
            Kkt(form, hessian, self.system.jacobian, np.zeros(held.size), held).factor(
                *_REGULARISATIONS[-1]
            )
            != 0
        )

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
        for _ in range(changes + 1):
            held = form.fixed | (sides != 0)
            jump = np.where(sides < 0, box.lower, np.where(sides > 0, box.upper, state.w)) - state.w
            multipliers = np.where(held[n:], state.multipliers, 0.0)
            dual = -values.lagrangian_gradient(multipliers)
            dual[:n] -= hessian.dot(jump[:n])
            primal = jump[n:] - state.residual - values.jacobian.dot(jump[:n])
            if not (
                solved := self._solve(
                    Kkt(form, hessian, values.jacobian, np.zeros(held.size), held), dual, primal
                )
            ):
                return None
            w, multipliers = state.w + jump + solved[0], multipliers + solved[1]
            pressure = -values.lagrangian_gradient(multipliers)
            pressure[:n] -= hessian.dot((w - state.w)[:n])
            revised = np.where(sides * pressure < -1e-3 * self.errors.tol * form.unit, 0, sides)
            revised[(w < box.lower - slack) & ~held], revised[(w > box.upper + slack) & ~held] = (
                -1,
                1,
            )
            if np.array_equal(revised, sides):
                w = np.where(sides < 0, box.lower, np.where(sides > 0, box.upper, box.project(w)))
                return _Step(w, multipliers, sides)
            sides = revised
        return None

    def _solve(self, system: Kkt, dual: Vector, primal: Vector) -> tuple[Vector, Vector] | None:
        """None unless the curvature along the active constraints is that of a minimum."""
        if system.is_overdetermined:
            return None
        # A wrong guess is often singular, and pivoting on that can take minutes.
        forget_pivoting(self.form)
        system.may_start_pivoting = False
        for level in range(self.level, len(_REGULARISATIONS)):
            self.level, self.system = level, system
            if system.factor(*_REGULARISATIONS[level]) == 0 and (
                solved := system.solve(dual, primal)
            ):
                return solved
        return None
