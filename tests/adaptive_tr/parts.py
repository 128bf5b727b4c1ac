"""Sets up the constrained method's parts on an unscaled model, beside dense derivatives."""

import casadi as ca
import numpy as np
import pytest

from adaptive_tr.certificate.conditions import Certificate
from adaptive_tr.constrained.interior_point.attempt import Attempt
from adaptive_tr.constrained.interior_point.method import InteriorPoint
from adaptive_tr.kkt.inertia_correction import InertiaCorrection
from adaptive_tr.nlp.lagrangian_hessian import LagrangianHessian
from adaptive_tr.nlp.scaled import ScaledNlp, ScaledPoint
from adaptive_tr.parameters import Parameters
from adaptive_tr.presolve.bounds import Presolve
from adaptive_tr.presolve.reduction import Reduction
from adaptive_tr.primal_dual.directions import NewtonSystem
from adaptive_tr.primal_dual.iterate import BarrierIterate
from adaptive_tr.primal_dual.problem import Barrier, BarrierProblem
from adaptive_tr.problem.evaluation import Evaluator
from adaptive_tr.radius import AdaptiveRadius
from adaptive_tr.reporting.monitor import Monitor
from adaptive_tr.settings.options import parse_options
from casadi_tr.studies import CasadiCase

# The parts expect what `solve` arranges: that NumPy is silent about infinities.
AS_IN_A_SOLVE = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.exact_start]


def start_of(nlp, **arguments):
    with CasadiCase(nlp, arguments).problem() as problem:
        evaluator = Evaluator(problem.functions)
        presolve = Presolve(problem, evaluator)
    point = evaluator.start_at(presolve.start())
    return ScaledPoint(ScaledNlp(Reduction(presolve, point.x)), point)


def attempt_at(nlp, **arguments):
    """At its first iterate. The start must lie inside its bounds."""
    start, options = start_of(nlp, **arguments), parse_options({})
    certificate = Certificate(start.nlp.presolve, options)
    monitor, hessian = Monitor(options, 1.0, [], {}), LagrangianHessian(start.nlp)
    method = InteriorPoint(options.barrier, options.globalization, AdaptiveRadius(), Parameters())
    attempt = Attempt(method, start, hessian, certificate, monitor)
    attempt.begin()
    return attempt


class RandomIterate:
    """A sparse nonconvex model with equations and inequalities, and a point inside its bounds."""

    def __init__(self, seed, n=6, m=4, convexity=0.0):
        random, x = np.random.default_rng(seed), ca.SX.sym("x", n)
        self.n, self.m, self.random = n, m, random
        f = ca.dot(random.normal(size=n), x * ca.vertcat(x[1:], x[0])) + convexity * ca.sumsqr(x)
        g = ca.vcat([x[i] + ca.sin(x[i + 1]) * x[int(random.integers(n))] for i in range(m)])
        is_equation = np.arange(m) % 2 == 0
        self.lower = np.r_[np.where(random.random(n) < 0.6, -2.0, -np.inf), np.zeros(m)]
        self.upper = np.r_[
            np.where(random.random(n) < 0.4, 3.0, np.inf), np.where(is_equation, 0, np.inf)
        ]
        self.w = np.r_[random.uniform(-1, 1, n), np.where(is_equation, 0, 0.1 + random.random(m))]
        self.y = random.normal(size=m)
        self.is_free = self.lower < self.upper
        bounds = {"lbx": self.lower[:n], "ubx": self.upper[:n], "lbg": 0, "ubg": self.upper[n:]}
        self.point = start_of({"x": x, "f": f, "g": g}, x0=self.w[:n], **bounds)
        self.nlp = self.point.nlp

        hessian, _ = ca.hessian(f + ca.dot(self.y, g), x)
        dense = ca.Function("dense", [x], [f, g, ca.gradient(f, x), ca.jacobian(g, x), hessian])
        f, g, gradient, self.J, self.W = (each.full() for each in dense(self.w[:n]))
        self.f, self.residual = f.item(), g.ravel() - self.w[n:]
        self.A = np.c_[self.J, -np.eye(m)]
        self.lagrangian_gradient = np.r_[gradient.ravel(), np.zeros(m)] + self.A.T @ self.y

        # ∂d/∂w, with the lower bounds first.
        has_lower, has_upper = (np.isfinite(b) & self.is_free for b in (self.lower, self.upper))
        self.E = np.r_[np.eye(n + m)[has_lower], -np.eye(n + m)[has_upper]]
        self.d = np.r_[(self.w - self.lower)[has_lower], (self.upper - self.w)[has_upper]]
        self.z = 0.1 + random.random(self.d.size)
        self.is_one_sided = abs(self.E) @ (has_lower != has_upper)
        problem = BarrierProblem(self.nlp, Barrier(self.nlp, np.zeros(m), Parameters()))
        self.iterate = BarrierIterate(problem, self.w, self.point, self.y, self.z)
        self.hessian = LagrangianHessian(self.nlp).matrix(self.point, self.y)

    def system(self, mu=0.1):
        """Not yet factored."""
        return NewtonSystem(
            self.iterate, lambda _: self.hessian, InertiaCorrection(Parameters()), mu, 1e-12
        )

    def kkt_matrix(self, delta_w, delta_c):
        """In the entries of w that are not fixed, and y."""
        n, free = self.n, self.is_free
        block = self.E.T @ np.diag(self.z / self.d) @ self.E
        block[:n, :n] += self.W + delta_w * np.eye(n)
        A = self.A[:, free]
        return np.block([[block[np.ix_(free, free)], A.T], [A, -delta_c * np.eye(self.m)]])
