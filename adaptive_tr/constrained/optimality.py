"""The test for a solution under constraints. docs/outcomes.md has the reasons."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptive_tr.constrained.formulation import Formulation, Values
from adaptive_tr.linalg.arrays import Vector, largest
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.linalg.matrices import Matrix
from adaptive_tr.settings.options import Options

_ROUNDING = 2e-15


@dataclass
class PrimalDual:
    """A point with multipliers: ∇f + Aᵀ·multipliers + bound_multipliers is zero at a solution."""

    w: Vector
    values: Values
    multipliers: Vector
    bound_multipliers: Vector

    @cached_property
    def residual(self) -> Vector:
        return self.values.residual(self.w, self.multipliers)

    @cached_property
    def imbalance(self) -> Vector:
        total = self.values.lagrangian_gradient(self.multipliers) + self.bound_multipliers
        return np.where(self.values.form.fixed, 0.0, total)


def excesses(state: PrimalDual, hessian: Matrix) -> tuple[Vector, Vector]:
    """The magnitudes of the dual and primal residuals beyond rounding."""
    values, x = state.values, state.w[: state.values.form.n]
    sizes = abs(values.jacobian)
    # Multipliers that have run away must excuse nothing.
    multipliers = np.minimum(
        np.abs(state.multipliers), 1e8 * max(values.form.unit, largest(values.gradient))
    )
    dual_noise = np.abs(values.gradient) + sizes.transposed_dot(multipliers)
    dual_noise += np.abs(hessian.diagonal() * x)
    dual = np.abs(state.imbalance) - 10 * _ROUNDING * np.concatenate([dual_noise, multipliers])
    primal = np.abs(state.residual) - _ROUNDING * (
        sizes.dot(np.abs(x)) + np.abs(values.constraints)
    )
    return np.maximum(dual, 0.0), np.maximum(primal, 0.0)


class Errors:
    """Residuals, less what rounding explains, each relative to the size that it is judged by."""

    def __init__(self, form: Formulation, options: Options) -> None:
        self.form, self.tol = form, options.tol
        ends = np.abs([form.row_box.lower, form.row_box.upper])
        nearest = np.where(np.isfinite(ends), ends, np.inf).min(axis=0, initial=np.inf)
        allowed = np.minimum(np.maximum(1.0, nearest), options.constr_viol_tol / options.tol)
        # A row must hold in the user's units, and in ours where those are the stricter.
        self.row_sizes = np.minimum(
            form.row_weights * allowed, np.maximum(1.0, form.row_weights * nearest)
        )

    def is_feasible(self, values: Values) -> bool:
        return largest(self.form.row_weights * values.violations / self.row_sizes) <= self.tol

    def relative(self, state: PrimalDual, dual: Vector, primal: Vector) -> float:
        """What `tol` bounds, complementarity apart."""
        form, values = self.form, state.values
        # On a large variable even a small slope is worth a step, as on −log(x).
        unit = form.unit / np.maximum(1.0, np.abs(state.w) / 100)
        unit[form.n :] /= np.maximum(values.jacobian.row_sizes(), 1e-2)
        sizes = np.maximum(unit, np.abs(np.concatenate([values.gradient, state.multipliers])))
        return max(largest(dual / sizes), largest(primal / self.row_sizes))
