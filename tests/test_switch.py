"""Standing in for Ipopt. Each program gets a process, since the switch cannot be undone."""

import os
import subprocess
import sys
import textwrap

import pytest

CASADI = """
x = SX.sym("x", 2)
solver = nlpsol("s", "ipopt", {"x": x, "f": sumsqr(x - 1), "g": x[0] * x[1]}, {"ipopt.mu_init": 1})
solver(x0=1, lbg=4, ubg=4)
"""
PYOMO = """
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=1)
m.c = pyo.Constraint(expr=m.x**2 == 4)
"""
FINDER_AHEAD = "import sys, importlib.machinery as m; sys.meta_path.insert(0, m.PathFinder)"
OURS = "adaptive-tr in place of Ipopt"


@pytest.fixture
def run(tmp_path):
    def run(*parts, switch="1"):
        (script := tmp_path / "program.py").write_text("".join(map(textwrap.dedent, parts)))
        environment = os.environ | {"ADAPTIVE_TR_AS_IPOPT": switch}
        done = subprocess.run(
            [sys.executable, "-W", "error::UserWarning", script],
            capture_output=True,
            text=True,
            env=environment,
            cwd=tmp_path,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("switch", ["", "0"])
def test_without_the_switch_ipopt_stays_ipopt(run, switch):
    start = "import casadi_tr; casadi_tr.install()\nfrom casadi import *"
    log = run(start, CASADI, PYOMO, "print(type(pyo.SolverFactory('ipopt')))", switch=switch)
    assert "This is Ipopt" in log and "IPOPT.IPOPT" in log and "adaptive-tr" not in log


@pytest.mark.parametrize(
    ("start", "switch"),
    [
        ("from casadi import *", "1"),
        ("import casadi_tr.solver\nfrom casadi import *", "1"),
        (f"{FINDER_AHEAD}\nfrom casadi import *", "1"),
        ("from casadi import *\nimport casadi_tr\ncasadi_tr.register_as_ipopt()", ""),
    ],
)
def test_nlpsol_however_it_is_imported(run, start, switch):
    log = run(start, CASADI, switch=switch)
    assert OURS in log and "This is Ipopt" not in log
    assert log.count("Options without effect here: mu_init.") == 1


def test_the_stats_have_ipopts_keys(run):
    show = "stats = solver.stats()\nprint(*stats, *stats['iterations'], stats['return_status'])"
    ours, theirs = (
        set(run("from casadi import *", CASADI, show, switch=switch).splitlines()[-1].split())
        for switch in ("1", "")
    )
    assert "Solve_Succeeded" in theirs and theirs <= ours


def test_a_subclass_of_opti_its_errors_and_its_option_file(run, tmp_path):
    (tmp_path / "ipopt.opt").write_text("print_level 1\n")
    program = """
        import casadi, pytest
        class Mine(casadi.Opti):
            def solve(self, **options):
                self.solver("ipopt", {"expand": True}, options)
                return super().solve()
        opti = Mine()
        x, p = opti.variable(), opti.parameter()
        opti.minimize(casadi.cosh(x - p))
        opti.set_value(p, 3)
        assert opti.solve().value(x) == pytest.approx(3)
        with pytest.raises(RuntimeError, match="Maximum_CpuTime_Exceeded"):
            opti.solve(max_cpu_time=1e-9)
        with pytest.raises(RuntimeError, match="mu_strategy"):
            opti.solve(mu_stratgy="adaptive")
    """
    log = run(program)
    assert OURS in log and "inf_pr" not in log


def test_pyomos_names_in_both_factories_and_in_a_worker(run):
    program = """
        import multiprocessing
        from pyomo.contrib.solver.common.factory import SolverFactory
        def solve(is_new, name):
            (SolverFactory if is_new else pyo.SolverFactory)(name).solve(m, tee=True)
            return m.x()
        if __name__ == "__main__":
            jobs = [(is_new, name) for is_new in (0, 1) for name in ("ipopt", "ipopt_v2")]
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                assert all(abs(x - 2) < 1e-8 for x in pool.starmap(solve, jobs))
    """
    assert run(PYOMO, program).count(OURS) == 4


def test_the_reduced_hessian_of_a_linear_fit(run):
    program = """
        import numpy as np, pyomo.environ as pyo
        from pyomo.contrib.interior_point.inverse_reduced_hessian import inv_reduced_hessian_barrier
        m, t = pyo.ConcreteModel(), np.arange(5.0)
        m.line, m.y = pyo.Var([0, 1], bounds=(-9, 9)), pyo.Var(range(5))
        m.c = pyo.Constraint(range(5), rule=lambda m, k: m.y[k] == m.line[0] + m.line[1] * k)
        m.f = pyo.Objective(expr=sum((m.y[k] - k % 2) ** 2 for k in range(5)))
        design = np.c_[np.ones(5), t]
        found = inv_reduced_hessian_barrier(m, [m.line])[1]
        print(np.allclose(found, np.linalg.inv(2 * design.T @ design)))
    """
    assert run(program) == "True\n"


def test_what_asks_pyomo_for_ipopts_executable_gets_the_command(run):
    program = """
        from pathlib import Path
        from pyomo.contrib.solver.solvers.ipopt import Ipopt
        print(Path(pyo.SolverFactory("ipopt").executable()).stem)
        print(Ipopt().solve(m).solver_log)
        if (appsi := pyo.SolverFactory("appsi_ipopt")).available(exception_flag=False):
            m.x, m.f = -1, pyo.Objective(expr=m.x)
            appsi.solve(m)
            assert abs(m.x() + 2) < 1e-8
    """
    assert run(PYOMO, program).startswith(f"adaptive-tr\n{OURS}")


def test_pynumero_evaluates_a_model_without_its_compiled_library(run):
    """At (2, 3), with the multiplier 5: f = x·y², and c = x²·y."""
    program = """
        import numpy as np, pyomo.environ as pyo
        from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(initialize=2), pyo.Var(initialize=3, bounds=(1, None))
        m.f, m.c = pyo.Objective(expr=m.x * m.y**2), pyo.Constraint(expr=m.x**2 * m.y <= 20)
        nlp, both = PyomoNLP(m), [m.x, m.y]
        nlp.set_duals(np.array([5.0]))
        print(nlp.evaluate_objective(), nlp.evaluate_constraints(), nlp.primals_lb())
        print(nlp.extract_subvector_grad_objective(both))
        print(nlp.extract_submatrix_jacobian(both, [m.c]).toarray())
        print(nlp.extract_submatrix_hessian_lag(both, both).toarray().ravel())
    """
    expected = ["18.0 [12.] [-inf   1.]", "[ 9. 12.]", "[[12.  4.]]", "[30. 26. 26.  4.]"]
    assert run(program).splitlines() == expected


def test_pynumero_has_the_derivatives_of_a_power_of_zero_and_the_hessians_own_pattern(run):
    """One square of 300 terms has 300·301/2 entries in a triangle."""
    program = """
        import pyomo.environ as pyo
        from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=2)
        m.z = pyo.Var(range(600), initialize=1)
        m.f = pyo.Objective(expr=sum(m.z[k] for k in range(300)) ** 2)
        m.c = pyo.Constraint(expr=m.x**m.y + sum(m.z.values()) == 1)
        nlp = PyomoNLP(m)
        print(nlp.extract_submatrix_jacobian([m.x, m.y, m.z[0]], [m.c]).toarray())
        hessian = nlp.evaluate_hessian_lag()
        print(hessian.nnz <= 300**2 + 4, hessian.sum())
    """
    assert run(program).splitlines() == ["[[0. 0. 1.]]", f"True {2.0 * 300**2}"]


def test_a_first_solve_does_not_wait_for_scipys_statistics(run):
    """Pyomo loads them after any import of SciPy. They must still be there when it needs them."""
    program = """
        import sys
        pyo.assert_optimal_termination(pyo.SolverFactory("adaptive_tr").solve(m))
        print("scipy.sparse" in sys.modules, "scipy.stats" in sys.modules)
        from pyomo.common.dependencies import scipy
        print(scipy.stats.norm.cdf(0))
    """
    assert run(PYOMO, program, switch="").splitlines() == ["True False", "0.5"]


def test_loading_the_libraries_leaves_the_process_as_it_was(run):
    program = """
        import gc, os, weakref
        class Cycle: pass
        cycle = Cycle()
        cycle.itself, watched = cycle, weakref.ref(cycle)
        before = dict(os.environ), gc.isenabled(), gc.get_freeze_count()
        pyo.SolverFactory("adaptive_tr").solve(m)
        print(before == (dict(os.environ), gc.isenabled(), gc.get_freeze_count()))
        del cycle
        gc.collect()
        print(watched())
    """
    assert run(PYOMO, program, switch="").splitlines() == ["True", "None"]


def test_the_commands_version_loads_no_library(run):
    program = """
        import sys
        from adaptive_tr.command.main import main
        main(["-v"])
        print({"numpy", "scipy", "casadi"} & set(sys.modules))
    """
    assert run(program, switch="").splitlines()[-1] == "set()"
