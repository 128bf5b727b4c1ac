"""A CasADi model whose callbacks without derivatives are calls, like external functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.evaluators.base import ModelFunctions
from adaptive_tr.derivatives.mx.simulators import Cut
from adaptive_tr.linalg.arrays import Mask, Vector, any_of
from adaptive_tr.problem.calls import Call
from adaptive_tr.problem.chained import Chained, Link, Wiring


class _Callback(Call):
    """On the nonzeros of its inputs."""

    def __init__(self, cut: Cut, x: Any, p: Any) -> None:
        super().__init__(cut.function.name(), cut.results.numel(), cut.arguments.numel())
        self.function, self.used = cut.function, cut.used
        self.has_parameter = np.array(ca.which_depends(cut.arguments, p, 1, True), bool)
        self.variables = _plain_variables(cut.arguments, x)
        self.bounds = np.full(x.numel(), -np.inf), np.full(x.numel(), np.inf)

    def values(self, at: Vector) -> Vector:
        shapes = list(map(self.function.sparsity_in, range(self.function.n_in())))
        parts = np.split(at, np.cumsum([shape.nnz() for shape in shapes])[:-1])
        outputs = self.function.call(
            [ca.DM(shape, ca.DM(part)) for shape, part in zip(shapes, parts, strict=True)]
        )
        return np.concatenate([outputs[k].nonzeros() for k in self.used])

    def own_jacobian(self, at: Vector, is_live: Mask) -> None:
        return None

    def own_hessian(self, at: Vector, is_live: Mask, weights: Vector) -> None:
        return None

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.bounds
        return np.append(lower, -np.inf)[self.variables], np.append(upper, np.inf)[self.variables]


def _plain_variables(arguments: Any, x: Any) -> Any:
    """For each argument, the entry of x that it is, or −1."""
    others = [each for each in ca.symvar(arguments) if not ca.is_equal(each, x)]
    select = ca.Function("select", [x, *others], [arguments])
    if select.find_functions():
        return np.full(arguments.numel(), -1)
    symbols = select.sx_in()
    places = {each.element_hash(): k for k, each in enumerate(symbols[0].nonzeros())}
    return np.array(
        [places.get(each.element_hash(), -1) for each in select.call(symbols)[0].nonzeros()]
    )


class Simulated(Chained, ModelFunctions):
    """`build` makes the evaluator of the model between the calls."""

    inner: ModelFunctions

    def __init__(
        self, model: list[Any], cuts: list[Cut], build: Callable[..., ModelFunctions]
    ) -> None:
        x, p, f, g = model
        links, slot, row, runs = [], x.numel(), 1 + g.numel(), dict[Any, Any]()
        self.callbacks = [_Callback(cut, x, p) for cut in cuts]
        for call in self.callbacks:
            call.runs = runs.setdefault((hash(call.function), *call.used), call.runs)
            slots = np.arange(slot, slot := slot + call.results)
            links.append(Link(call, slots, np.arange(row, row := row + call.arguments)))
        variables = ca.vertcat(x, *(cut.results for cut in cuts))
        inner = build(variables, p, f, ca.vertcat(g, *(cut.arguments for cut in cuts)))
        super().__init__(inner, Wiring(links, g.numel(), np.zeros(0, np.int64)))

    @property
    def parameters(self) -> Vector:
        return self.inner.parameters

    @parameters.setter
    def parameters(self, values: Vector) -> None:
        self.inner.parameters = values
        self.forget()

    def keep_within(self, lower: Vector, upper: Vector) -> None:
        for call in self.callbacks:
            call.bounds = lower, upper

    @property
    def tape(self) -> None:
        return None

    def plain(self) -> Simulated:
        return self

    def prepare(self, with_hessian: bool) -> None:
        self.inner.prepare(with_hessian)

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector:
        slopes = self._linearised(x)
        weights = direct = self.selection.T @ np.append(1.0, multipliers)
        for _ in range(self._depth):
            on_results = slopes.inner.T @ weights
            weights = direct + slopes.calls.T @ on_results
            parts = zip(
                self.callbacks, self.links, self.arguments_at(x), self._is_live, strict=True
            )
            for call, link, at, is_live in parts:
                if any_of(is_datum := call.has_parameter & ~is_live):
                    by_data = call.jacobian(at, is_datum).reshape(call.results, -1) * is_datum
                    weights[link.outputs] += on_results[link.slots] @ by_data
        return self.inner.parameter_gradient(self.z, weights[1:])
