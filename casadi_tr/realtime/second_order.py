"""Tells a minimiser from the other points that meet the KKT conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from adaptive_tr.linalg.arrays import generic_vector
from casadi_tr.realtime.control_flow import Subroutine, repeat, when
from casadi_tr.realtime.kkt import Kkt, Matrix
from casadi_tr.realtime.model import Derivatives
from casadi_tr.realtime.problem import ROUNDING, Problem

_FLAT = 1e-5  # curvature, over the objective's size, whose sign the factorization cannot tell
_CURVED = 1e-3  # more than an inflection has, where the gradient is within tol
_PROBE = 1e-3  # relative length of a step at which a third or fourth power outweighs rounding
_DOUBLINGS, _INVERSE_ITERATIONS = 128, 16


@dataclass(frozen=True)
class Verdict:
    """`step` is a short one in w, which leaves a saddle."""

    is_indefinite: Any
    is_saddle: Any
    step: Any


class SecondOrder:
    """The inertia must be that of a minimisation. W may still be singular, as at an inflection, so
    the Lagrangian is also tried along a tangent of least curvature, from inverse iteration."""

    def __init__(self, kkt: Kkt) -> None:
        self.kkt, self.model = kkt, kkt.model
        self.verdict = Subroutine(self._verdict)

    def is_minimiser(
        self, matrix: Matrix, point: Derivatives, x: Any, y: Any, problem: Problem
    ) -> Any:
        """A Lagrangian that is plainly convex needs no more tests."""

        def by_verdict(_: Any, *arguments: Any) -> Any:
            return 1 - self.verdict(*arguments).is_saddle

        is_plain = self.kkt.is_dominant(replace(matrix, delta_w=-_CURVED / ca.fmin(1, matrix.unit)))
        return when(1 - is_plain, by_verdict, 1, matrix, point, x, y, problem)

    def _verdict(
        self, matrix: Matrix, point: Derivatives, x: Any, y: Any, problem: Problem
    ) -> Verdict:
        model, jacobian = self.model, self.model.jacobian
        is_indefinite, u = self._least_curvature(matrix)
        step = _PROBE * ca.fmax(1, ca.norm_inf(u * x)) * u
        change = ca.vertcat(step, jacobian.times(point.jacobian, step))
        slope = ca.dot(ca.vertcat(point.gradient, y), change)
        # Where it leaves an active constraint, the objective rises at the multiplier's rate.
        gradient = point.gradient + jacobian.transposed_times(point.jacobian, y)
        leaving = ca.norm_1(ca.vertcat(gradient, y) * change)
        terms = ca.fabs(point.g) + jacobian.times(ca.fabs(point.jacobian), ca.fabs(x))
        noise = ca.fabs(point.f) + ca.dot(ca.fabs(point.gradient), ca.fabs(x))
        noise = ROUNDING * (noise + ca.dot(ca.fabs(y), terms))
        falls = []
        for sign in (1, -1):
            f, g = model.values(x + sign * step, problem.data)
            rise = f - point.f + ca.dot(y, g - point.g) - sign * slope + leaving
            w = ca.vertcat(x, point.g) + sign * change
            beyond = ca.mmax(ca.fmax(w - problem.upper, problem.lower - w))
            falls.append((beyond < _PROBE * ca.norm_inf(step)) * (rise < -noise))
        is_saddle = ca.logic_or(is_indefinite, ca.logic_or(*falls))
        return Verdict(is_indefinite, is_saddle, (1 - 2 * falls[1]) * change)

    def _least_curvature(self, matrix: Matrix) -> tuple[Any, Any]:
        """Whether it is negative, and its direction."""
        n = self.model.n

        def shift(state: tuple[Any, Any], matrix: Matrix) -> tuple[Any, Any]:
            delta_w = 2 * state[1]
            return 1 - self.kkt.is_convex(replace(matrix, delta_w=delta_w)), delta_w

        def iterate(state: tuple[Any, Any], matrix: Matrix) -> tuple[Any, Any]:
            u = self.kkt.solve(matrix, ca.vertcat(state[1], ca.MX.zeros(self.model.m)))[:n]
            return matrix.delta_w > _FLAT, u / ca.fmax(ca.norm_inf(u), 1e-300)

        is_wrong = 1 - self.kkt.is_convex(replace(matrix, delta_w=_FLAT))
        _, delta_w = repeat(shift, (is_wrong, _FLAT), matrix, most=_DOUBLINGS)
        shifted = replace(matrix, delta_w=delta_w)
        first = iterate((1, ca.DM(generic_vector(n))), shifted)
        return is_wrong, repeat(iterate, first, shifted, most=_INVERSE_ITERATIONS)[1]
