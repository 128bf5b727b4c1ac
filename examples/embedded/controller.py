"""A predictive controller in Opti, as C: it swings a pendulum up with a motor too weak to lift it.

python controller.py && cc -O2 main.c controller.c -lm -o closed_loop && ./closed_loop
"""

import casadi as ca

import casadi_tr

casadi_tr.install()
HORIZON, DT, MOST_TORQUE = 60, 0.15, 0.5

# The angle is from upright.
state, torque = ca.MX.sym("state", 2), ca.MX.sym("torque")
speed = state[1] + DT * (ca.sin(state[0]) + torque)
plant = ca.Function("plant", [state, torque], [ca.vertcat(state[0] + DT * speed, speed)])

opti = ca.Opti()
states, torques, now = opti.variable(2, HORIZON + 1), opti.variable(1, HORIZON), opti.parameter(2)
opti.minimize(ca.sumsqr(states) + 0.1 * ca.sumsqr(torques) + 100 * ca.sumsqr(states[:, -1]))
opti.subject_to(states[:, 0] == now)
opti.subject_to(states[:, 1:] == plant.map(HORIZON)(states[:, :-1], torques))
opti.subject_to(opti.bounded(-MOST_TORQUE, torques, MOST_TORQUE))
opti.solver("adaptive_tr.realtime", {}, {"max_iter": 200})

# The solution and its multipliers come back as the next guess.
controller = opti.to_function(
    "controller",
    [now, opti.x, opti.lam_g],
    [torques[0], opti.x, opti.lam_g, casadi_tr.outcome("success")],
)

code = ca.CodeGenerator("controller.c", {"with_header": True})
code.add(controller)
code.add(plant)
code.generate()
with open("sizes.h", "w", encoding="ascii") as header:
    header.write(f"enum {{ VARIABLES = {opti.nx}, CONSTRAINTS = {opti.ng} }};\n")
