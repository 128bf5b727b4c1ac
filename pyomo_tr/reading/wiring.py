"""Joins a model's external functions and grey boxes to its tape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptive_tr.problem.chained import Link, Wiring
from pyomo_tr.external.functions import ExternalCall, call_of
from pyomo_tr.external.grey_boxes import GreyBox, Row
from pyomo_tr.reading.reader import Reading


def hidden_rows(boxes: Sequence[GreyBox]) -> list[Row]:
    """On the tape these follow the model's rows, and precede the external functions' arguments."""
    return [row for box in boxes for row in (*box.arguments, *box.summands)]


def wire(reading: Reading, boxes: Sequence[GreyBox], rows: int) -> tuple[list[Any], Wiring | None]:
    """The model's own variables, and the wiring if it has calls."""
    if not (boxes or reading.calls):
        return reading.variables, None
    places = {id(variable): k for k, variable in enumerate(reading.variables)}
    links, first = [], 1 + rows
    summands: list[int] = []
    for box in boxes:
        outputs = np.arange(first, first := first + len(box.arguments))
        summands += range(first, first := first + len(box.summands))
        for call in box.calls:
            links.append(
                Link(call, np.array([places.pop(id(u)) for u in call.placeholders]), outputs)
            )
    runs: dict[Any, Any] = {}
    for node in reading.calls:
        external = call_of(node)
        if isinstance(external, ExternalCall):
            external.runs = runs.setdefault(external.identity, external.runs)
        outputs = np.arange(first, first := first + external.arguments)
        if id(node) in places:  # else it has been read twice
            links.append(Link(external, np.array([places.pop(id(node))]), outputs))
    variables = [reading.variables[k] for k in places.values()]
    return variables, Wiring(links, rows, np.array(summands, np.int64))
