"""Contradictions that the method's own iterates do not show."""

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.certificate.review import Review
from adaptive_tr.problem.candidate import Candidate
from adaptive_tr.problem.result import Outcome, Status
from adaptive_tr.settings.options import parse_options
from tests.adaptive_tr.parts import AS_IN_A_SOLVE, start_of

pytestmark = AS_IN_A_SOLVE


@pytest.mark.parametrize("status", [Status.OPTIMAL, Status.STALLED, Status.INFEASIBLE])
@pytest.mark.parametrize("far", [1e17, 1e30])
@pytest.mark.parametrize("gap", [1, 0, -1])
def test_a_contradiction_that_rounding_covers_is_proven(status, far, gap):
    """The rows add up to 0 ≤ −gap. The last one is slack, and has ordinary terms."""
    x = ca.SX.sym("x", 4)
    rows = ca.vertcat(x[0] - x[1] + x[2], x[1] - x[0] + x[3], -x[2] - x[3])
    nlp = {"x": x, "f": ca.sumsqr(x[2:] - 1), "g": rows}
    start = start_of(nlp, x0=[far, far, 1, 1], ubg=[0, -gap, 0])
    review = Review(start.nlp.presolve, start.unscaled, parse_options({}))
    answer = Candidate(start.unscaled, 1.0, lambda: np.zeros(3))

    outcome = review.corrected(Outcome(status, ""), answer)

    assert outcome.is_proven == (gap > 0)
    assert outcome.status is (Status.INFEASIBLE if gap > 0 else status)
