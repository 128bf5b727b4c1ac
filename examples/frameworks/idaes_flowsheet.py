"""An IDAES flowsheet heats benzene and toluene and flashes them. Needs `pip install idaes-pse`.

It finds the least heat that sends 40 % of the feed overhead.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash, Heater
from pyomo.network import Arc

import pyomo_tr

pyomo_tr.register_as_ipopt()  # IDAES asks for "ipopt" by name

m = pyo.ConcreteModel()
m.fs = fs = FlowsheetBlock(dynamic=False)
fs.mixture = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
fs.heater, fs.flash = Heater(property_package=fs.mixture), Flash(property_package=fs.mixture)
fs.pipe = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
pyo.TransformationFactory("network.expand_arcs").apply_to(m)

fs.heater.inlet.flow_mol.fix(1)
fs.heater.inlet.mole_frac_comp.fix(0.5)
fs.heater.inlet.temperature.fix(350)
fs.heater.inlet.pressure.fix(101325)
fs.heater.heat_duty.fix(10_000)
fs.flash.heat_duty.fix(0)
fs.flash.deltaP.fix(0)
fs.heater.initialize()
propagate_state(fs.pipe)
fs.flash.initialize()

fs.heater.heat_duty.unfix()
m.overhead = pyo.Constraint(expr=fs.flash.vap_outlet.flow_mol[0] >= 0.4)
m.heat = pyo.Objective(expr=fs.heater.heat_duty[0])
pyo.assert_optimal_termination(get_solver().solve(m))
print(f"{m.heat() / 1000:.2f} kW, at {fs.flash.vap_outlet.temperature[0].value:.1f} K")
