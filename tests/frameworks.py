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
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_answers_are_ipopts(name):
    ours, theirs = (
        np.array(last_line(PROGRAMS[name], switch).split(), float) for switch in ("1", "")
    )
    assert ours == pytest.approx(theirs, rel=1e-5)
    assert not np.array_equal(ours, theirs)  # else the same solver ran twice
