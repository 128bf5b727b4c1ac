"""A file's expressions, evaluated node by node as they stand, for the second opinion."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from adaptive_tr.derivatives.tape.graph import Tape
from adaptive_tr.derivatives.tape.operations import CALL, NUMERIC, VARIADIC
from adaptive_tr.linalg.arrays import EPSILON, Index, Vector, generic_vector, indices, ragged
from adaptive_tr.linalg.caching import cached_property
from adaptive_tr.problem.calls import Call
from adaptive_tr.problem.statement import Original

_TRIALS = 3
_MARGIN = 8.0  # on the change that random roundings cause


class TapeOriginal(Original):
    """All nodes with the same height and operation are evaluated together."""

    def __init__(self, tape: Tape, calls: Sequence[Call]) -> None:
        self.tape, self.calls = tape, calls

    def values(self, x: Vector) -> Vector:
        return self._outputs(x, None)

    def closer_look(self, x: Vector, outputs: Index) -> tuple[Vector, Vector]:
        """Rounding is measured by changing the last digit of every node's value."""
        values, size = self.values(x)[outputs], self.tape.op.size
        trials = [
            self._outputs(x, 1 + EPSILON * generic_vector(size, seed).round())[outputs]
            for seed in range(_TRIALS)
        ]
        changes = np.nan_to_num(abs(np.array(trials) - values), posinf=0.0)
        return values, _MARGIN * changes.max(axis=0)

    def _outputs(self, x: Vector, roundings: Vector | None) -> Vector:
        tape = self.tape
        values, inputs = tape.value.copy(), indices(tape.op == ca.OP_INPUT)
        values[inputs] = x[tape.value[inputs].astype(np.int64)]
        for op, nodes, operands, firsts in self._groups:
            if op == CALL:
                sites = tape.value[nodes].astype(np.int64)
                given = zip(sites, np.split(values[operands], firsts[1:]), strict=True)
                values[nodes] = [self._called(site, at) for site, at in given]
            elif op in VARIADIC:
                values[nodes] = NUMERIC[op].reduceat(values[operands], firsts)  # type: ignore[attr-defined]
            else:
                values[nodes] = NUMERIC[op](*values[operands].reshape(nodes.size, -1).T)
            if roundings is not None and op != ca.OP_ASSIGN:
                found = values[nodes]
                is_exact = found == found.round()  # as truth values are
                values[nodes] = np.where(is_exact, found, found * roundings[nodes])
        return np.asarray(values[tape.outputs])

    def _called(self, site: int, at: Vector) -> float:
        return float(self.calls[site].values(at)[0]) if np.isfinite(at).all() else np.nan

    @cached_property
    def _groups(self) -> list[tuple[int, Index, Index, Index]]:
        """An operation, its nodes, their operands, and where each node's operands begin."""
        tape, groups = self.tape, []
        starts, parents = tape.parents
        waiting = np.diff(tape.starts)
        ready = indices(waiting == 0)
        while ready.size:
            above = parents[ragged(starts, ready)[0]]
            np.subtract.at(waiting, above, 1)
            ready = np.unique(above[waiting[above] == 0])
            for op in np.unique(tape.op[ready]).tolist():
                nodes = ready[tape.op[ready] == op]
                edges, owners = ragged(tape.starts, nodes)
                firsts = owners.searchsorted(np.arange(nodes.size))
                groups.append((op, nodes, tape.arguments[edges], firsts))
        return groups
