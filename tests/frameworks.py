"""Real models of the frameworks that ask for Ipopt by name. `make test-frameworks` runs these."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples" / "frameworks"


def last_line(program, switch):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)],
        capture_output=True,
        text=True,
        env=os.environ | {"ADAPTIVE_TR_AS_IPOPT": switch},
        cwd=EXAMPLES,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


def test_an_idaes_flowsheet():
    # Ipopt 3.14.19 prints the same.
    assert last_line("import idaes_flowsheet", "") == "15.70 kW, at 368.0 K"


def test_idaess_own_initializer():
    program = """
        import pyomo.environ as pyo
        from idaes.core import FlowsheetBlock
        from idaes.models.properties.examples.saponification_thermo import *
        from idaes.models.unit_models import Heater
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        m.fs.water = SaponificationParameterBlock()
        m.fs.heater = heater = Heater(property_package=m.fs.water)
        heater.inlet.fix()
        heater.inlet.conc_mol_comp[0, "H2O"].fix(m.fs.water.dens_mol())
        heater.heat_duty.fix(1e6)
        heater.default_initializer().initialize(heater)
        rise = heater.outlet.temperature[0]() - heater.inlet.temperature[0]()
        print(rise * heater.inlet.flow_vol[0]() * m.fs.water.dens_mol() * m.fs.water.cp_mol())
    """
    assert float(last_line(program, "1")) == pytest.approx(1e6)


def test_idaess_homotopy_reads_the_log():
    """y³ + y = 30 has the root 3."""
    program = """
        import pyomo.environ as pyo
        from idaes.core.solvers.homotopy import homotopy
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var(initialize=1)
        m.cubic = pyo.Constraint(expr=m.y**3 + m.y == m.x)
        m.x.fix(2)
        _, progress, _ = homotopy(m, [m.x], [30])
        print(progress * m.y())
    """
    assert float(last_line(program, "1")) == pytest.approx(3)


def test_watertaps_reverse_osmosis_design():
    program = """
        from watertap.flowsheets.RO_with_energy_recovery import RO_with_energy_recovery as plant
        print(plant.main().fs.costing.LCOW())
    """
    assert float(last_line(program, "1")) == pytest.approx(0.4155, rel=1e-3)  # WaterTAP's own test


PROGRAMS = {
    "do-mpc": "import do_mpc_controller as tank; print(*tank.closed_loop().ravel())",
    "AeroSandbox": """
        import aerosandbox as asb
        opti = asb.Opti()
        span, chord, alpha = (opti.variable(init_guess=g, lower_bound=0.1) for g in (5, 1, 4))
        tip = asb.WingXSec([0, span / 2, 0], chord, airfoil=asb.Airfoil("naca0012"))
        root = asb.WingXSec([0, 0, 0], chord, airfoil=tip.airfoil)
        plane = asb.Airplane(wings=[asb.Wing(symmetric=True, xsecs=[root, tip])])
        flight = asb.OperatingPoint(velocity=20, alpha=alpha)
        forces = asb.VortexLatticeMethod(plane, flight, chordwise_resolution=1).run()
        opti.subject_to([forces["L"] == 500, alpha <= 8])
        opti.minimize(forces["D"] + 2 * span * chord + 0.1 * span**2)
        solution = opti.solve(verbose=False)
        print(*solution([span, chord, alpha]))
    """,
    "RTC-Tools": """
        import pathlib, tempfile
        import numpy as np
        from rtctools.optimization.collocated_integrated_optimization_problem import (
            CollocatedIntegratedOptimizationProblem,
        )
        from rtctools.optimization.modelica_mixin import ModelicaMixin

        class Reservoir(ModelicaMixin, CollocatedIntegratedOptimizationProblem):
            def times(self, variable=None):
                return np.linspace(0, 6, 13)

            def path_objective(self, ensemble_member):
                return (self.state("level") - 1.5) ** 2 + self.state("release") ** 2 / 10

            def path_constraints(self, ensemble_member):
                return [(self.state("outflow"), 0.8, 3.0)]

        with tempfile.TemporaryDirectory() as folder:
            pathlib.Path(folder, "Reservoir.mo").write_text('''
                model Reservoir
                  Real level(start = 3, fixed = true, min = 0.1);
                  Real seepage;
                  output Real outflow;
                  input Real release(fixed = false, min = 0, max = 2);
                equation
                  der(level) = 1 - outflow;
                  seepage = 0.1 * level ^ 2;
                  outflow = release + seepage;
                end Reservoir;
            ''')
            problem = Reservoir(model_folder=folder, model_name="Reservoir")
            assert problem.optimize()
            print(*problem.extract_results()["level"])
    """,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_answers_are_ipopts(name):
    ours, theirs = (
        np.array(last_line(PROGRAMS[name], switch).split(), float) for switch in ("1", "")
    )
    assert ours == pytest.approx(theirs, rel=1e-5)
    assert not np.array_equal(ours, theirs)  # else the same solver ran twice


def test_nosnoc_finds_a_switch():
    """x′ is 3 below 0 and 1 above it, so from −1 it reaches 2/3 at time 1."""
    program = """
        import casadi as ca, nosnoc, numpy as np
        x = ca.SX.sym("x")
        model = nosnoc.NosnocModel(
            x=x, x0=np.array([-1.0]), F=[ca.SX([[3, 1]])], c=[x], S=[np.array([[-1], [1]])]
        )
        options = nosnoc.NosnocOpts(terminal_time=1.0, N_finite_elements=2, n_s=2)
        solver = nosnoc.NosnocSolver(options, model)
        end = solver.solve()["x_list"][-1][0]
        assert solver.solver.stats()["method"] == "auto"
        print(end)
    """
    assert float(last_line(program, "1")) == pytest.approx(2 / 3, rel=1e-6)


def nine_buses():
    """The Western System Coordinating Council's network (Chow 1982), as MATPOWER's case9 has it."""
    loads = {5: "90 30", 7: "100 35", 9: "125 50"}
    buses = [
        f"{k} {3 if k == 1 else 2 if k < 4 else 1} {loads.get(k, '0 0')} 0 0 1 1 0 345 1 1.1 0.9"
        for k in range(1, 10)
    ]
    generators = [
        f"{k} 0 0 300 -300 1 100 1 {most} 10" for k, most in enumerate((250, 300, 270), 1)
    ]
    lines = ["1 4 0 0.0576 0 250", "4 5 0.017 0.092 0.158 250", "5 6 0.039 0.17 0.358 150"]
    lines += ["3 6 0 0.0586 0 300", "6 7 0.0119 0.1008 0.209 150", "7 8 0.0085 0.072 0.149 250"]
    lines += ["8 2 0 0.0625 0 250", "8 9 0.032 0.161 0.306 250", "9 4 0.01 0.085 0.176 250"]
    tables = {
        "bus": buses,
        "gen": generators,
        "branch": [f"{line} 0 0 0 0 1 -60 60" for line in lines],
        "gencost": [f"2 0 0 3 {cost}" for cost in ("0.11 5 150", "0.085 1.2 600", "0.1225 1 335")],
    }
    text = "function mpc = nine\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        text += f"mpc.{name} = [\n" + "".join(f"{row};\n" for row in rows) + "];\n"
    return text


@pytest.mark.parametrize("form", ["psv", "rsv", "riv"])
def test_egrets_power_flow_has_the_published_cost(form, tmp_path):
    (case := tmp_path / "nine.m").write_text(nine_buses())
    program = f"""
        from egret.models import acopf
        from egret.parsers.matpower_parser import create_ModelData
        solved = acopf.solve_acopf(
            create_ModelData({str(case)!r}),
            "ipopt",
            acopf_model_generator=acopf.create_{form}_acopf_model,
        )
        print(solved.data["system"]["total_cost"])
    """
    assert float(last_line(program, "1")) == pytest.approx(5296.69, abs=0.01)


def test_progressive_hedging_on_two_ranks():
    # Demands 10 and 12 exceed the capacity c, so 2 = (10 − c) / 2 + (12 − c) / 2.
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", "2", sys.executable, "mpisppy_capacity.py"]
    printed = subprocess.check_output(command, cwd=EXAMPLES, text=True)
    assert "capacity 9.00, cost 20.50, on 2 ranks" in printed


def test_idaes_propagates_uncertainty(tmp_path):
    # The cost is 3/4 of the demand's square, so its variance is (1.5·4)² times the demand's.
    program = f"""
        import os
        import numpy as np, pyomo.environ as pyo
        from idaes.apps.uncertainty_propagation.uncertainties import propagate_uncertainty

        os.chdir({str(tmp_path)!r})
        m = pyo.ConcreteModel()
        m.demand, m.x, m.y = (pyo.Var(initialize=4) for _ in range(3))
        m.cost = pyo.Objective(expr=m.x**2 + 3 * m.y**2)
        m.meet = pyo.Constraint(expr=m.x + m.y == m.demand)
        found = propagate_uncertainty(m, {{"demand": 4}}, np.array([[0.01]]), ["demand"])
        print(round(found.propagation_f, 6))
    """
    assert last_line(program, "1") == "0.36"
