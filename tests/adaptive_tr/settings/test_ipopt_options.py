"""Ipopt's options: each is accepted, and those that change the answer change it as Ipopt's do."""

import re
import subprocess
import sys

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from adaptive_tr.constrained import driver
from adaptive_tr.settings import ipopt_options
from adaptive_tr.settings.options import is_option, parse_options
from tests.helpers import HS71, QUIET_IPOPT, build_pyomo, flat, nlpsol, solve_casadi, solve_pyomo

BOTH = pytest.mark.parametrize("solve", [solve_casadi, solve_pyomo])


def test_every_option_of_the_bundled_ipopt_is_known():
    options = {"ipopt": {"print_options_documentation": "yes", "print_advanced_options": "yes"}}
    program = f"from casadi import *; x = SX.sym('x'); nlpsol('s', 'ipopt', dict(x=x), {options})()"
    listed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    names = re.findall(r"^([a-z]\w+) *(?:\(\"|\S+ <=? +\()", listed, re.MULTILINE)
    assert len(names) > 200
    assert [name for name in names if not (is_option(name) or ipopt_options.only_tunes(name))] == []


def test_every_option_of_casadis_interface_is_known():
    x, unknown = ca.SX.sym("x"), []
    for name in ca.nlpsol_options("ipopt"):
        try:
            nlpsol({"x": x}, outer={name: {}})
        except ValueError as error:
            unknown += [name] * str(error).startswith("Unknown")
    assert unknown == []


def test_those_without_effect_are_listed_once_in_the_log(capsys, recwarn):
    solve_casadi(*HS71, print_level=1, mu_init=1, **{"resto.tol": 1, "OF_ma57_pivtol": 1})
    assert capsys.readouterr().out.count("effect here: mu_init, resto.tol, ma57_pivtol.") == 1
    assert not recwarn


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu_stratgy": 1}, "did you mean 'mu_strategy'"),
        ({"resto.tole": 1}, "Unknown option 'resto.tole'"),
        ({"mu_target": -1}, "'mu_target'.*0 or more"),
        ({"obj_scaling_factor": 0}, "'obj_scaling_factor'.*other than 0"),
        ({"nlp_scaling_method": "gradient"}, "did you mean 'gradient_based'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        parse_options(options)


def test_a_negative_factor_maximises_with_ipopts_signs():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": p * x[0] + x[1] + x[2], "g": ca.sumsqr(x)}
    given = {"p": 2, "x0": 0.3, "ubx": [9, 9, 0.1], "ubg": 1}
    peer = ca.nlpsol("s", "ipopt", nlp, QUIET_IPOPT | {"ipopt.obj_scaling_factor": -3})(**given)
    found = nlpsol(nlp, obj_scaling_factor=-3)(**given)
    for key in found:
        assert flat(found[key]) == pytest.approx(flat(peer[key]), abs=1e-7), key


def test_in_pyomo_it_is_the_same_as_the_other_sense():
    found = []
    for sense, factor in ((pyo.maximize, 1), (pyo.minimize, -1)):
        m = build_pyomo(
            lambda x, _: (x[0] + 2 * x[1], [(None, x[0] ** 2 + x[1] ** 2, 1)]), [0, 0], upper=0.8
        )
        m.f.sense = sense
        m.dual, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
        results = pyo.SolverFactory("adaptive_tr").solve(m, options={"obj_scaling_factor": factor})
        found.append(
            [m.x[0](), m.dual[m.g[0]], m.ipopt_zU_out[m.x[1]], results.problem.lower_bound]
        )
    assert found[0] == pytest.approx([0.6, 5 / 6, 2 / 3, 2.2])
    assert found[1] == pytest.approx(found[0])


def quartic(x, _):
    return 1e6 * x[0] ** 4


@BOTH
def test_the_unscaled_and_the_acceptable_tolerances(solve):
    def slope(**options):
        found = solve(quartic, [1], method="btr", **options)
        return 4e6 * abs(found.x[0]) ** 3, found.return_status

    assert slope(tol=1e-3)[0] > 1e-9 >= slope(tol=1e-3, dual_inf_tol=1e-9)[0]
    loose, status = slope(acceptable_tol=1e-2, acceptable_iter=2)
    assert 1e-5 < loose <= 1e-2 and status == "Solved_To_Acceptable_Level"
    assert slope(acceptable_tol=1e-2, acceptable_iter=0)[1] == "Solve_Succeeded"


@BOTH
def test_an_acceptable_point_is_still_feasible(solve):
    found = solve(*HS71, acceptable_tol=1e3, acceptable_iter=1)
    assert found.success and abs(found.g[1] - 40) <= 1e-6


@BOTH
def test_the_limits_on_bounds_and_iterates(solve):
    def rising(x, _):
        return -x[0]

    assert solve(rising, [0], upper=1e6).success
    found = solve(rising, [0], upper=1e6, nlp_upper_bound_inf=1e5, diverging_iterates_tol=1e7)
    assert found.return_status == "Diverging_Iterates" and 1e7 < found.x[0] < 1e12


@BOTH
def test_the_output_file_has_a_level_of_its_own(solve, tmp_path, capsys):
    for _ in range(2):
        solve(*HS71, output_file=tmp_path / "log", file_append="yes")
    text = (tmp_path / "log").read_text()
    assert text.count("inf_pr") == text.count("Optimal") == 2
    assert capsys.readouterr().out == ""


def test_an_option_file_in_utf_16_is_refused_by_name(tmp_path):
    (path := tmp_path / "my.opt").write_bytes("# limits\nmax_iter 2".encode("utf-16"))
    with pytest.raises(ValueError, match=r"my\.opt is not in UTF-8"):
        parse_options({"option_file_name": str(path)})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_the_option_file_wins(encoding, tmp_path):
    text = '# limits on µ\r\n\r\nMAX_ITER\t2  # few\r\ntol 1d-3\r\noutput_file "my #1.log"'
    (path := tmp_path / "my.opt").write_bytes(text.encode(encoding))
    options = parse_options({"option_file_name": str(path), "max_iter": 9})
    assert (options.max_iter, options.tol, options.ipopt.output_file) == (2, 1e-3, "my #1.log")


@pytest.mark.parametrize("given", [{}, {"ipopt.max_iter": 4}])
def test_in_casadi_the_program_wins_as_it_does_with_ipopt(given, tmp_path):
    (path := tmp_path / "my.opt").write_text("max_iter 2\n")
    x, given = ca.SX.sym("x"), QUIET_IPOPT | given | {"ipopt.option_file_name": str(path)}
    nlp = {"x": x, "f": ca.exp(x) + ca.exp(-(x**3))}
    solvers = ca.nlpsol("s", "ipopt", nlp, given), nlpsol(nlp, outer=given)
    for solver in solvers:
        solver(x0=-3)
    assert solvers[1].stats()["iter_count"] == solvers[0].stats()["iter_count"] <= 4


@pytest.mark.parametrize("line", ["tol", "tol = 1e-3", "tol=1e-3"])
def test_a_bad_line_of_an_option_file_is_named(line, tmp_path):
    (path := tmp_path / "my.opt").write_text(f"max_iter 2\n{line}\n")
    with pytest.raises(ValueError, match=f"Line 2 of the option file .*{line}"):
        parse_options({"option_file_name": path})


@pytest.mark.parametrize(
    ("method", "scale_model", "units"),
    [
        ("user-scaling", False, [4, 100]),
        ("gradient-based", False, [1, 100]),
        ("none", False, [1, 1]),
        ("gradient-based", True, [4, 100]),
        ("none", True, [4, 1]),
    ],
)
def test_the_scaling_method_and_the_writers_switch(method, scale_model, units, monkeypatch):
    m = build_pyomo(lambda x, _: (x[0] ** 2 + x[1], [(1, x[0] * x[1], None)]), [1, 1280], 0)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x[0]], seen, method_class = 0.25, [], driver.Attempt
    monkeypatch.setattr(
        driver,
        "Attempt",
        lambda *a, **k: seen.append(a[1].nlp.units) or method_class(*a, **k),
    )
    options = {"nlp_scaling_method": method, "warm_start": False}
    SolverFactory("adaptive_tr").solve(
        m, solver_options=options, writer_config={"scale_model": scale_model}
    )
    assert np.sort(seen[0]) == pytest.approx(np.sort(units), rel=0.3)


@pytest.mark.parametrize("presolves", [False, True])
def test_the_writers_presolve_switch(presolves):
    m = build_pyomo(
        lambda x, _: (x[0] ** 2, [(0, x[0] - x[1], 0), (1, x[1] * x[2], 2)]), [3, 5, 1], 0, 9
    )
    seen = []
    solver = pyo.SolverFactory("adaptive_tr_v2", writer_config={"linear_presolve": presolves})
    solver.solve(m, options={"callback": lambda iterate: seen.append(iterate.constraints[0])})
    assert (seen[0] == 0) == presolves


def test_the_options_that_only_the_executable_lists_are_known():
    names = ("chi_cup", "min_alpha_primal", "pen_theta_max_fact", "theta_min", "vartheta")
    assert parse_options(dict.fromkeys(names, 1)).ipopt.ignored == names


@pytest.mark.parametrize("target", [1e-9, 0.1])
def test_any_mu_target_gives_the_solution_itself(target):
    found = solve_casadi(lambda x, _: (x[0] + 1) ** 2, [1], lower=0, mu_target=target)
    assert found.success and found.x[0] == 0
    assert ("mu_target = 0.1 has no effect" in found.message) == (target == 0.1)


def test_of_a_repeated_option_in_a_file_the_first_counts(tmp_path):
    (path := tmp_path / "my.opt").write_text("max_iter 100\nmax_iter 1\n")
    options = parse_options({"option_file_name": path})
    assert options.max_iter == 100 and options.ipopt.ignored[0].startswith("max_iter 1 ")


@BOTH
def test_a_huge_right_side_is_a_number(solve):
    for row in ((1.2044e24, 1.2044e24), (1.2044e24, None)):
        low, high = row[0], row[1] or np.inf
        found = solve(lambda x, _, a=low, b=high: (x[0], [(a, 6.022e23 * x[0], b)]), [1])
        assert found.success and found.x[0] == pytest.approx(2) and "none" not in found.message


@BOTH
def test_a_huge_bound_is_kept_on_request_and_else_mentioned(solve):
    problem = (lambda x, _: (x[0] / 1e19 - 30) ** 2, [2e19], 1e15, 1e20)
    kept, dropped = solve(*problem, nlp_upper_bound_inf=1e30), solve(*problem)
    assert kept.success and kept.x[0] == 1e20 and "none" not in kept.message
    assert "count as none: x[0] <= 1e+20" in dropped.message
