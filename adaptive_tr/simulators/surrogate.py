"""A quadratic model of each result of a simulator: slopes by differences, curvature by secants."""

from __future__ import annotations

import numpy as np

from adaptive_tr.linalg.arrays import (
    EPSILON,
    Mask,
    Vector,
    any_of,
    are_equal,
    finite,
    generic_vector,
    indices,
    is_finite,
)
from adaptive_tr.problem.calls import Call
from adaptive_tr.simulators.noise import Line, along_line

_NOISY = 1e4 * EPSILON  # of a result's terms; less is the rounding of ordinary arithmetic
_NOISIEST = 1e-4  # with more, a difference would span most of an argument's size
_SPAN, _CLEAN_STEP = 1e-4, 1e-5  # of a line, and of a difference without noise, over the scale
_SHORTER = 4.0  # the factor by which the curvature must shorten a step, to repeat a difference
_REPEATS = 4
_CLEAR = 10.0  # times the estimated noise: a difference that is none of it
_SR1 = 0.01  # the least cosine for the symmetric rank-one update; below it, Powell's symmetric one


class Surrogate(Call):
    """v + G·s + ½·sᵀ·B·s for s = u − `centre`, with a row of v and G, and a B, for each result."""

    def __init__(self, call: Call, at: Vector, is_live: Mask) -> None:
        super().__init__(call.name, call.results, call.arguments)
        self.call, self.is_live, self.bounds = call, is_live, call.limits()
        self.live = indices(is_live & (self.bounds[0] < self.bounds[1]))
        self.centre, self.value = at, call.run(at)
        self.typical = np.where(at == 0, 1.0, abs(at))  # the start is the user's word on each scale
        self.answer = at  # the arguments at the latest iterate
        self.is_simulator = False
        self.is_too_long = False  # whether the differences have erred by more than their noise
        call.lacks.add("first")
        self.slopes = np.zeros((self.results, self.arguments))
        self.curvature = np.zeros((self.results, self.arguments, self.arguments))
        self.scatter = np.zeros(self.results)  # as it was measured
        self.line = Line(self.scatter, 0 * at, self.scatter)
        self.steps = np.zeros(self.arguments)  # of the latest differences

    def values(self, at: Vector) -> Vector:
        step = at - self.centre
        return np.asarray(self.value + (self.slopes + self.curvature @ step / 2) @ step)

    def own_jacobian(self, at: Vector, is_live: Mask) -> Vector:
        return np.ravel(self.slopes + self.curvature @ (at - self.centre))

    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> Vector:
        return np.asarray(np.tensordot(weights, self.curvature, 1)[self.hessian_places(at)])

    def covers(self, at: Vector, is_live: Mask) -> bool:
        """Whether it has these slopes."""
        return are_equal(at, self.answer) and not any_of(is_live & ~self.is_live)

    def forget(self) -> None:
        """It has no memory of a solve."""

    def limits(self) -> tuple[Vector, Vector]:
        return self.bounds

    @property
    def sizes(self) -> Vector:
        """Of the arguments."""
        return np.maximum(abs(self.centre), np.clip(self.bounds[1] - self.bounds[0], 1e-300, 1.0))

    @property
    def is_noisy(self) -> Mask:
        return np.asarray(self.scatter > _NOISY * self._terms(self.sizes))

    @property
    def noise(self) -> Vector:
        rounding = EPSILON * self._terms(abs(self.centre) + self.steps)
        return np.where(self.is_noisy, self.scatter, rounding)

    def uncertainty(self, at: Vector) -> Vector:
        """Of the change from the centre that the slopes predict, through the noise."""
        live = self.live
        return np.asarray(self.noise * (abs(at - self.centre)[live] / self.steps[live]).sum())

    def _terms(self, sizes: Vector) -> Vector:
        return np.asarray(
            abs(self.value) + (abs(self.slopes) + abs(self._diagonal) * sizes) @ sizes
        )

    @property
    def _diagonal(self) -> Vector:
        """A view."""
        return np.asarray(np.einsum("kjj->kj", self.curvature))

    def measure_noise(self) -> None:
        """Its line also shows curvature between the arguments, which no difference does."""
        own = np.maximum(abs(self.centre), np.minimum(self.typical, self.sizes))
        if any_of(self.steps) and not self.has_noise:
            own = np.minimum(own, self.steps / _CLEAN_STEP)
        spans = [_SPAN * own, 100 * _SPAN * own]
        spans += [100 * _SPAN * self.sizes] * any_of(own[self.live] < self.sizes[self.live] / 10)
        self.line = along_line(self.call.run, self.centre, map(self._generic_step, spans))
        is_alike = self.line.noise > self.scatter / _CLEAR**2  # else the noise is relative
        self.scatter = np.maximum(
            self.line.noise, self.scatter * (is_alike | (self.line.noise == 0))
        )

    def _generic_step(self, lengths: Vector) -> Vector:
        """Within the bounds."""
        below, above = self.centre - self.bounds[0], self.bounds[1] - self.centre
        generic = generic_vector(self.arguments)
        step = self.is_live * lengths * (np.tanh(generic) + np.sign(generic)) / 2
        has_room = np.where(step > 0, above, below) >= abs(step)
        return np.clip(np.where(has_room, step, -step), -below, above)

    def learn_from_line(self) -> None:
        """Once the diagonal is known."""
        step, pull = self.line.step, self.line.step / self.sizes**2
        across = np.outer(pull, pull) - np.diag(pull**2)
        misfit = self.line.curvature - self.curvature @ step @ step
        misfit *= abs(misfit) > _CLEAR**2 * np.maximum(self.noise, self.line.noise)
        if weight := step @ across @ step:
            self.curvature += misfit[:, None, None] * across / weight

    def learn_from_value(self, at: Vector) -> None:
        """After a rejected step, the least change that explains the value there. Over less than
        the differences' own step, it is the slopes that are wrong."""
        step = at - self.centre
        misfit, pull = self.call.run(at) - self.values(at), step / self.sizes**2
        if not (is_finite(misfit) and (length := pull @ step) > 0):
            return
        misfit *= abs(misfit) > _CLEAR * self.noise
        if self.is_resolved(step):
            self.curvature += 2 * misfit[:, None, None] * np.outer(pull, pull) / length**2
        else:
            self.slopes += np.outer(misfit, pull) / length
            self.is_too_long |= any_of(abs(misfit) > _CLEAR * self.uncertainty(at))

    def is_resolved(self, step: Vector) -> bool:
        """Whether it is longer than the differences, which follow the function's own scale."""
        return any_of(abs(step) > self.steps)

    def move(self, at: Vector, is_central: bool) -> None:
        """To a new centre, with a secant update."""
        step, expected = at - self.centre, self.slopes + self.curvature @ (at - self.centre)
        self.centre, self.value, self.slopes = at, self.call.run(at), expected.copy()
        measured = self._difference(is_central)
        expected += finite(measured - self._diagonal) * step / 2
        sizes, live = self.sizes, self.live
        unit = step / sizes
        for k, miss in enumerate((self.slopes - expected) * sizes):
            # What the differences' own error can explain is no curvature.
            error = _CLEAR * self.noise[k] * np.linalg.norm(sizes[live] / self.steps[live])
            if (size := np.linalg.norm(miss)) > error and self.is_resolved(step):
                square = unit @ unit
                if abs(along := miss @ unit) > _SR1 * size * np.sqrt(square):
                    change = np.outer(miss, miss) / along
                else:
                    change = np.outer(miss - along / square / 2 * unit, unit) / square
                    change = change + change.T
                self.curvature[k] += change / np.outer(sizes, sizes)
        self._keep(measured)

    def measure(self) -> None:
        """Central differences, which give B's diagonal too."""
        self._keep(self._difference(is_central=True))

    def _keep(self, measured: Vector) -> None:
        self._diagonal[:] = np.where(np.isnan(measured), self._diagonal, measured)

    def _difference(self, is_central: bool) -> Vector:
        """Sets the slopes. Returns the second differences, where there are any."""
        measured = np.full(self.slopes.shape, np.nan)
        for j in self.live:
            self.steps[j] = self._step(j, self._diagonal[:, j])
            for _ in range(_REPEATS):
                self.slopes[:, j], measured[:, j] = self._along(j, self.steps[j], is_central)
                shorter = self._step(j, measured[:, j])
                if not (is_central and shorter < self.steps[j]):
                    break
                self.steps[j] = shorter
        return measured

    def _step(self, j: int, curvature: Vector) -> float:
        """∛ε of the argument's size, for the relative noise ε. It is less where the second
        difference would be needlessly far above the noise (Moré and Wild 2012). Steps come from a
        short list, so that calls which share a simulator share their runs."""
        relative = self.scatter / (self._terms(self.sizes) + 1e-300)
        relative = np.clip(np.where(self.is_noisy, relative, 0.0), EPSILON, _NOISIEST)
        usual = self.sizes[j] * 10.0 ** np.ceil(np.log10(relative.max()) / 3)
        excess = finite(abs(curvature) * usual**2 / self.noise * np.sqrt(relative)).max()
        shortenings = np.floor(np.log(max(excess, 1.0)) / np.log(_SHORTER**2))
        room = max(self.bounds[1][j] - self.centre[j], self.centre[j] - self.bounds[0][j])
        return float(min(usual / _SHORTER ** max(shortenings, 2 * self.is_too_long), room / 2))

    def _along(self, j: int, length: float, is_central: bool) -> tuple[Vector, Vector]:
        """The parabola through the centre and two more points, or one and the known curvature."""
        points: list[tuple[float, Vector]] = []
        for multiple in (1, -1, 2, -2):
            at = self.centre.copy()
            at[j] += multiple * length
            if self.bounds[0][j] <= at[j] <= self.bounds[1][j] and is_finite(
                found := self.call.run(at)
            ):
                step = at[j] - self.centre[j]
                points.append((step, (found - self.value) / step))
            if len(points) > is_central:
                break
        unknown = np.full(self.results, np.nan)
        if not points:
            return unknown, unknown
        if len(points) == 1:
            [(a, first)] = points
            return first - self._diagonal[:, j] * a / 2, unknown
        (a, first), (b, second) = points
        curvature = 2 * (first - second) / (a - b)
        is_seen = abs(curvature) * length**2 > _CLEAR * self.noise
        known = self._diagonal[:, j]
        is_plausible = abs(known) * length**2 <= _CLEAR * self.noise
        return first - curvature * a / 2, np.where(is_seen, curvature, known * is_plausible)

    @property
    def has_noise(self) -> bool:
        return any_of(self.is_noisy)
