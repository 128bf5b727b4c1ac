"""The solver as a node in an MX graph, with derivatives and a lifetime of its own."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.derivatives import GRAPH_LOCK
from adaptive_tr.linalg.caching import cached_property
from casadi_tr.arguments import DEFAULTS
from casadi_tr.implicit import ImplicitDerivatives, with_active_set
from casadi_tr.nlp import OUTPUTS
from casadi_tr.runner import Runner

# CasADi's graphs do not keep a Python callback alive, so we do, for as long as one may call it.
_nodes: list[tuple[list[Any], _Node]] = []


def release_unused() -> None:
    with GRAPH_LOCK:
        _nodes[:] = [(users, node) for users, node in _nodes if any(ref.alive() for ref in users)]


def wrap(runner: Runner) -> Any:
    """A function with nlpsol's inputs, outputs and defaults, which calls `runner`."""
    release_unused()
    node = _Node(runner)
    inputs = [ca.MX.sym(name, shape) for name, shape in runner.nlp.input_shapes.items()]
    # `factory` and derivatives copy the call out of the wrapper. They copy this along with it,
    # which is how we know that they still exist.
    anchor = ca.Function("anchor", inputs[:1], inputs[:1], {"never_inline": True})
    outputs = node.call([anchor(inputs[0]), *inputs[1:]])[: len(OUTPUTS)]
    options = {"default_in": list(DEFAULTS.values()), "never_inline": True}
    wrapper = ca.Function(runner.name, inputs, outputs, list(DEFAULTS), list(OUTPUTS), options)
    _nodes.append(([ca.WeakRef(wrapper), ca.WeakRef(anchor)], node))
    return wrapper


class _Node(ca.Callback):
    """The callback through which CasADi calls a solve."""

    def __init__(self, runner: Runner) -> None:
        super().__init__()
        self.runner, self.shapes = runner, with_active_set(runner.nlp)
        # CasADi quotes this name when it cannot serialise a graph or generate code for it.
        self.construct("adaptive_tr_is_Python_and_has_no_C_code_or_serialisation", {})

    def get_n_in(self) -> int:
        return len(DEFAULTS)

    def get_n_out(self) -> int:
        return len(self.shapes)

    def get_name_in(self, index: int) -> str:
        return list(DEFAULTS)[index]

    def get_name_out(self, index: int) -> str:
        return list(self.shapes)[index]

    def get_sparsity_in(self, index: int) -> Any:
        return self.runner.nlp.input_shapes[self.get_name_in(index)]

    def get_sparsity_out(self, index: int) -> Any:
        return self.shapes[self.get_name_out(index)]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        # CasADi passes no buffer for an input that is all zeros, or an output that is not needed.
        shapes = self.runner.nlp.input_shapes
        inputs = {
            name: np.frombuffer(buffer).copy() if buffer else np.zeros(shape.nnz())
            for (name, shape), buffer in zip(shapes.items(), arguments, strict=True)
        }
        outputs, _ = self.runner(inputs, with_active_set=True)
        for buffer, name in zip(results, self.shapes, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = outputs.get(name, 0.0)
        return 0

    def has_forward(self, directions: int) -> bool:
        return True

    def has_reverse(self, directions: int) -> bool:
        return True

    def get_forward(
        self, directions: int, name: str, inputs: list[str], outputs: list[str], options: Any
    ) -> Any:
        return self._derivatives.forward(directions, name, inputs, outputs, options)

    def get_reverse(
        self, directions: int, name: str, inputs: list[str], outputs: list[str], options: Any
    ) -> Any:
        return self._derivatives.reverse(directions, name, inputs, outputs, options)

    @cached_property
    def _derivatives(self) -> ImplicitDerivatives:
        return ImplicitDerivatives(self.runner.nlp, self.shapes, self.runner.nlp.oracle)
