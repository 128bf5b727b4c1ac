"""A Jacobian, without CasADi's colouring where that would take long and gain nothing.

Colouring compares all pairs of entries in each row, in one call that nothing can interrupt: six
seconds for a dense matrix of order 1,500.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from adaptive_tr.problem.limits import check_set_up

_SLOW_COLOURING = 3e7  # pairs of entries, which take about a tenth of a second
_DIRECTIONS = 16  # between two looks at the clock
_REVERSE_COST = 4  # of a direction, over that of a forward one


def jacobian(g: Any, x: Any, p: Any) -> Any:
    m, n = g.numel(), x.numel()
    if isinstance(x, ca.SX) or m * n * max(m, n) < _SLOW_COLOURING:
        return ca.jacobian(g, x)
    function = ca.Function("rows", [x, p], [g])
    pattern = function.jac_sparsity(0, 0)
    check_set_up()
    in_rows, in_columns = np.diff(pattern.T.colind()), np.diff(pattern.colind())
    is_slow = in_rows @ in_rows + in_columns @ in_columns > _SLOW_COLOURING
    fewest_colours = min(in_rows.max(), in_columns.max())
    if not (is_slow and 2 * fewest_colours > min(m, n)):
        return ca.jacobian(g, x)
    is_reverse = _REVERSE_COST * m < n
    seeds, blocks = ca.DM.eye(m if is_reverse else n), []
    for some in ca.horzsplit(seeds, _DIRECTIONS):
        check_set_up()
        blocks.append(ca.jtimes(g, x, some, is_reverse))
    return ca.project(ca.hcat(blocks).T if is_reverse else ca.hcat(blocks), pattern)
