"""The `casadi.Function` that `nlpsol` returns."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca

from adaptive_tr.hessian import GaussNewton
from casadi_tr.arguments import DEFAULTS
from casadi_tr.implicit import ImplicitDerivatives, with_active_set
from casadi_tr.nlp import OUTPUTS, Nlp, nonzeros, shaped
from casadi_tr.plugin import OUTCOMES
from casadi_tr.realtime.gauss_newton import GaussNewtonModel
from casadi_tr.realtime.method import solve
from casadi_tr.realtime.model import Model
from casadi_tr.realtime.options import check_model, check_settings, radius_rule
from casadi_tr.realtime.problem import Problem, Status
from casadi_tr.runner import integers
from casadi_tr.settings import Settings

OUTCOME = tuple(OUTCOMES)
_SOLVE = "realtime_solve"
_ITERATION = "a_loaded_solver_so_differentiate_before_saving"  # CasADi's error quotes it


class _Solver(ca.Function):
    """A plain Function, but that a batch keeps the default inputs.

    CasADi's own `map` drops them when it limits the threads, and every absent bound becomes 0.
    """

    def map(self, *arguments: Any) -> Any:
        batch = super().map(*arguments)
        inputs, options = batch.mx_in(), {"default_in": list(DEFAULTS.values())}
        names = batch.name_in(), batch.name_out()
        return ca.Function(batch.name(), inputs, batch.call(inputs), *names, options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """As CasADi's own class, so that it loads without our packages."""
        return ca.Function.deserialize, (self.serialize(),)


def realtime_solver(name: str, nlp: Nlp, settings: Settings) -> Any:
    """With nlpsol's inputs and outputs, and then those of `OUTCOME`."""
    check_settings(settings)
    check_model(nlp.oracle)
    integers(nlp, settings)
    if not nlp.x_shape.nnz():
        raise ValueError("The nlp has no variables.")
    inputs = [ca.MX.sym(key, shape) for key, shape in nlp.input_shapes.items()]
    found = _differentiable(nlp, settings)(**dict(zip(DEFAULTS, inputs, strict=True)))
    found["success"] = found["status"] == Status.SOLVED
    outputs = [found[key] for key in (*OUTPUTS, *OUTCOME)]
    if settings.error_on_fail:
        outputs = [each.attachAssert(found["success"], "nlpsol process failed") for each in outputs]
    options = {"default_in": list(DEFAULTS.values()), **settings.jit}
    return _Solver(name, inputs, outputs, list(DEFAULTS), [*OUTPUTS, *OUTCOME], options)


def _differentiable(nlp: Nlp, settings: Settings) -> Any:
    """Its derivatives are the solution's, and not the iteration's."""
    options, (x, p, f, g, _, graph, _) = settings.options, nlp.columns
    rule, is_fit = (
        radius_rule(options.method.radius),
        isinstance(options.method.hessian, GaussNewton),
    )
    model = (GaussNewtonModel if is_fit else Model)(graph or ca.Function("nlp", [x, p], [f, g]))
    inputs = {key: ca.MX.sym(key, shape) for key, shape in nlp.input_shapes.items()}
    x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0 = map(nonzeros, inputs.values())
    problem = Problem(model.data(p), ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg))
    lam = ca.vertcat(lam_x0, lam_g0) if options.warm_start else ca.MX.zeros(model.n + model.m)
    ending = solve(model, options, rule, x0, lam, problem)

    point, ends = ending.point, [0, model.n, model.n + model.m]
    (x, g), (lam_x, lam_g) = ca.vertsplit(point.w, ends), ca.vertsplit(point.lam, ends)
    lam_p = ca.MX.zeros(p.numel())
    if settings.calc_lam_p and p.numel():
        lam_p = -model.parameter_gradient(x, p, lam_g)
    pushed = point.w + point.lam
    at_upper = ca.logic_or(pushed > problem.upper, problem.lower == problem.upper)
    active = at_upper - (1 - at_upper) * (pushed < problem.lower)
    shapes = with_active_set(nlp) | dict.fromkeys(OUTCOME[1:], ca.Sparsity.scalar())
    columns = x, point.f, g, lam_x, lam_g, lam_p, active, ending.status, ending.steps
    outputs = list(map(shaped, columns, shapes.values()))
    # A saved Function loses its cache. The iteration's own derivatives would then be wrong.
    opaque = dict.fromkeys(("enable_forward", "enable_reverse", "enable_jacobian"), False)
    symbols = list(inputs.values())
    iteration = ca.Function(_ITERATION, symbols, outputs, opaque | {"never_inline": True})
    own = {
        "cache": _derivatives(nlp, model, shapes),
        "max_num_dir": 1,  # those in the cache
        "jac_penalty": -1,
        "ad_weight_sp": -1,  # any output may depend on any input
        "never_inline": True,
    }
    return ca.Function(_SOLVE, symbols, iteration.call(symbols), list(inputs), list(shapes), own)


def _derivatives(nlp: Nlp, model: Model, shapes: dict[str, Any]) -> dict[str, Any]:
    """Under the names by which CasADi looks for them."""

    def matrices(x: Any, p: Any, y: Any) -> tuple[Any, Any]:
        found = model.exact(x, model.data(p), 1, y)
        lower = model.hessian.matrix(found.hessian)
        return lower + ca.tril(lower, False).T, model.jacobian.matrix(found.jacobian)

    x, p = ca.MX.sym("x", nlp.x_shape), ca.MX.sym("p", nlp.p_shape)
    oracle = ca.Function("nlp", [x, p], list(model.values(nonzeros(x), model.data(nonzeros(p)))))
    implicit = ImplicitDerivatives(nlp, shapes, oracle, matrices)
    nominal, found = [*DEFAULTS, *(f"out_{key}" for key in shapes)], {}
    for kind, build, seeds, results in (
        ("fwd", implicit.forward, DEFAULTS, shapes),
        ("adj", implicit.reverse, shapes, DEFAULTS),
    ):
        names = partial(map, f"{kind}_{{}}".format)
        name = f"{kind}1_{_SOLVE}"
        found[name] = build(1, name, [*nominal, *names(seeds)], [*names(results)], {})
    return found
