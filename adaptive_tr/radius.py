"""The fourth part of a method: how far the model is trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from adaptive_tr.linalg.arrays import Vector, norm
from adaptive_tr.linalg.krylov import lowest_eigenpair
from adaptive_tr.model import Model, Trial
from adaptive_tr.subproblem.steihaug import conjugate_gradients

_LARGEST_RADIUS = 1e100


class RadiusRule:
    """Each solve works on its own shallow copy, so `start` may set any state."""

    reads_model: ClassVar[bool] = False  # whether it needs the model's gradient or matrix
    trusts_newton: ClassVar[bool] = False  # under constraints, it binds only after a rejection
    look_ahead = 0  # how many longer steps to try after a good one
    initial = 1.0

    def start(self, model: Model) -> float:
        """The first radius."""
        return self.initial

    def update(self, trial: Trial, model: Model) -> float:
        """The radius after any trial. `model` is the one that the next step will minimise."""
        raise NotImplementedError


def checked_radius(radius: float) -> float:
    if not radius >= 0:
        raise ValueError(f"The radius rule returned {radius}; a radius must be a positive number.")
    return min(max(float(radius), 1e-300), _LARGEST_RADIUS)


@dataclass
class AdaptiveRadius(RadiusRule):
    """The default: the radius follows the length of the steps, as in Hamad and Hinder's CAT.

    The first step is Newton's if the model is convex; else the radius starts at their 10‖g‖/‖B‖.
    """

    trusts_newton = True
    grow: float = 4.0
    shrink: float = 0.4
    poor: float = 0.25
    look_ahead: int = 3
    nonconvex_reach: float = 20.0

    def start(self, model: Model) -> float:
        if model.inverse:
            radius = norm(model.inverse(model.gradient))
        else:
            size = norm(model.matrix.dot(model.gradient / (model.gradient_norm or 1.0)))
            radius = 10 * model.gradient_norm / size if size else 0.0
        return radius if radius > 0 else self.initial  # it is NaN if the norms overflow

    def update(self, trial: Trial, model: Model) -> float:
        if not trial.accepted:
            return (self.shrink if trial.ratio > -10 else self.shrink**2) * trial.step_norm
        if trial.ratio < self.poor:
            return trial.step_norm / 2
        radius = max(trial.radius, self.grow * trial.step_norm)
        if not model.inverse and model.shifted_inverse:
            # Negative curvature fills any radius, and would carry a step out of this basin.
            radius = min(radius, self.nonconvex_reach * norm(model.shifted_inverse(model.gradient)))
        return radius


@dataclass
class FactorRule(RadiusRule):
    """Δ ← factor(ratio)·Δ."""

    initial: float = 1.0
    cap: float = math.inf

    def factor(self, ratio: float) -> float:
        raise NotImplementedError

    def update(self, trial: Trial, model: Model) -> float:
        return min(self.factor(trial.ratio) * trial.radius, self.cap)


@dataclass
class StepFunction(FactorRule):
    """`shrink` below the ratio `poor`, 1 below `good`, else `grow`."""

    shrink: float = 0.5
    grow: float = 2.0
    poor: float = 0.25
    good: float = 0.75

    def factor(self, ratio: float) -> float:
        return self.shrink if ratio < self.poor else 1.0 if ratio < self.good else self.grow


@dataclass
class LFunction(FactorRule):
    """Lu et al. 2014, equation 15. A ratio far above 1 shrinks the radius."""

    c1: float = 0.12
    c2: float = 0.14
    beta1: float = 0.5
    beta2: float = 2.0
    beta3: float = 0.7
    eta2: float = 0.75

    def factor(self, ratio: float) -> float:
        if ratio <= 0:
            return self.c1 + (self.c2 - self.c1) * np.exp(ratio)
        if ratio < self.eta2:
            return self.beta1 + (1 - self.beta1) * np.expm1(ratio) / np.expm1(self.eta2)
        beyond = max(ratio / (2 - self.eta2) - 1, 0.0)
        return self.beta3 + (self.beta2 - self.beta3) * np.exp(-beyond * beyond)


@dataclass
class RFunction(FactorRule):
    """Hei's function; Lu et al. 2014, equation 12, with its bracket where Zhao prints it."""

    alpha1: float = 0.01
    alpha2: float = 0.01
    beta: float = 0.1
    largest: float = 5.0
    eta1: float = 0.25

    def factor(self, ratio: float) -> float:
        if ratio < self.eta1:
            return (1 - self.alpha2 - self.beta) * np.exp(ratio - self.eta1) + self.beta
        rise = 2 / math.pi * np.arctan(ratio - self.eta1)
        return (self.largest - 1 - self.alpha1) * rise + 1 + self.alpha1


@dataclass
class LambdaFunction(FactorRule):
    """Walmag and Delhez's function; Lu et al. 2014, equation 13."""

    beta1: float = 0.5
    beta2: float = 2.0
    beta3: float = 1.01
    eta1: float = 0.95

    def factor(self, ratio: float) -> float:
        if ratio < self.eta1:
            return self.beta1 + (1 - self.beta1) * (max(ratio, 0.0) / self.eta1) ** 2
        distance = (ratio - 1) / (self.eta1 - 1)
        return self.beta3 + (self.beta2 - self.beta3) * np.exp(-distance * distance)


@dataclass
class ZhaoRadius(RadiusRule):
    """`accepted` after a good step; rejections in a row multiply Δ by shrink, shrink², ..."""

    accepted: Callable[[float], float] = RFunction().factor
    initial: float = 1.5
    cap: float = 15_000.0
    shrink: float = 0.25

    def start(self, model: Model) -> float:
        self.penalty = 1.0
        return self.initial

    def update(self, trial: Trial, model: Model) -> float:
        self.penalty = 1.0 if trial.accepted else self.penalty * self.shrink
        factor = self.accepted(trial.ratio) if trial.accepted else self.penalty
        return min(factor * trial.radius, self.cap)


@dataclass
class ClassicRadius(RadiusRule):
    """Conn, Gould and Toint's: shrink·‖d‖ after a rejection, max(Δ, grow·‖d‖) from ratio `good`."""

    initial: float = 1.0
    shrink: float = 0.25
    grow: float = 2.5
    good: float = 0.9

    def update(self, trial: Trial, model: Model) -> float:
        if not trial.accepted:
            return self.shrink * trial.step_norm
        return max(trial.radius, self.grow * trial.step_norm * (trial.ratio >= self.good))


@dataclass
class DoublingRadius(RadiusRule):
    """shrink·‖d‖ below the ratio `poor`; grow·Δ above `good`, if the step was on the boundary."""

    initial: float = 50.0
    cap: float = 100.0
    shrink: float = 0.25
    grow: float = 2.0
    poor: float = 0.25
    good: float = 0.75

    def update(self, trial: Trial, model: Model) -> float:
        if trial.ratio < self.poor or not trial.accepted:
            return self.shrink * trial.step_norm
        if trial.ratio > self.good and trial.on_boundary:
            return min(self.grow * trial.radius, self.cap)
        return trial.radius


@dataclass
class SaeidianRadius(RadiusRule):
    """Δ = min(ν‖g‖/γ, cap), with γ the curvature along g (Saeidian and Peyghami 2015)."""

    reads_model = True
    cap: float = 100.0
    first_share: float = 0.25
    initial_nu: float = 1.0
    largest_nu: float = 256.0
    shrink: float = 0.5
    nu_shrink: float = 0.5
    nu_grow: float = 4.0
    poor: float = 0.25
    good: float = 0.75

    def start(self, model: Model) -> float:
        self.nu = self.initial_nu
        return min(self.first_share * _length_along(model, -model.gradient), self.cap)

    def update(self, trial: Trial, model: Model) -> float:
        if not trial.accepted:
            return self.shrink * trial.radius
        if trial.ratio < self.poor:
            self.nu *= self.nu_shrink
        elif trial.ratio > self.good:
            self.nu = min(self.nu_grow * self.nu, self.largest_nu)
        return min(self.nu * _length_along(model, -model.gradient), self.cap)


@dataclass
class KamandiRadius(RadiusRule):
    """Shi and Guo's radius along the last step, but at least grow·Δ (Kamandi et al. 2016)."""

    reads_model = True
    shrink: float = 0.35
    grow: float = 1.7
    cap: float = 100.0
    least_cosine: float = 0.01

    def start(self, model: Model) -> float:
        return min(_length_along(model, -model.gradient), self.cap)

    def update(self, trial: Trial, model: Model) -> float:
        if not trial.accepted:
            return self.shrink * trial.radius
        direction = model.restrict(trial.step)
        if -model.gradient @ direction <= self.least_cosine * model.gradient_norm * norm(direction):
            direction = -model.gradient
        return min(max(_length_along(model, direction), self.grow * trial.radius), self.cap)


def steepest_descent(model: Model) -> Vector:
    return -model.gradient


def newton_direction(model: Model) -> Vector:
    """−(B + iI)⁻¹g, with the least integer i ≥ 0 that makes that matrix positive definite."""
    inverse = model.inverse
    if not inverse:
        shift = _least_integer_shift(lowest_eigenpair(model.matrix)[0])
        inverse = model.matrix.inverse(shift) if model.matrix.can_factor else None
    if inverse:
        return -inverse(model.gradient)
    shifted = Model(model.gradient, model.matrix.shifted(shift))
    return conjugate_gradients(shifted, 1e-8 * model.gradient_norm, 1e20)


@dataclass
class ShiGuoRadius(RadiusRule):
    """Starts afresh at each point from −gᵀq·‖q‖/qᵀB̂q, for a descent `direction` q(model)."""

    reads_model = True
    direction: Callable[[Model], Vector] = steepest_descent
    shrink: float = 0.75

    def start(self, model: Model) -> float:
        direction = np.asarray(self.direction(model), float)
        if model.gradient_norm and not model.gradient @ direction < 0:
            direction = -model.gradient
        return _length_along(model, direction)

    def update(self, trial: Trial, model: Model) -> float:
        return self.start(model) if trial.accepted else self.shrink * trial.radius


@dataclass
class ZhangRadius(RadiusRule):
    """Starts afresh at each point from ‖g‖·‖B̂⁻¹‖."""

    reads_model = True
    shrink: float = 0.75

    def start(self, model: Model) -> float:
        lowest = lowest_eigenpair(model.matrix, inverse=model.shifted_inverse)[0]
        return model.gradient_norm / (lowest + _least_integer_shift(lowest))

    def update(self, trial: Trial, model: Model) -> float:
        return self.start(model) if trial.accepted else self.shrink * trial.radius


def _length_along(model: Model, direction: Vector) -> float:
    """The distance to the minimiser along `direction` of the model with B + iI, i an integer."""
    length = norm(direction)
    if not length:
        return 1.0
    unit = direction / length
    curvature = model.curvature(unit)
    return -float(model.gradient @ unit) / (curvature + _least_integer_shift(curvature))


def _least_integer_shift(curvature: float) -> float:
    if curvature > 0:
        return 0.0
    # Past 2⁵³ adding 1 changes nothing.
    return max(np.floor(-curvature) + 1.0, -curvature * (1 + 1e-15))
