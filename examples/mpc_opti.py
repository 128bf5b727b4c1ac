"""Closed-loop model predictive control in Opti: bring a pendulum to rest with a weak motor."""

import casadi as ca
import numpy as np

import casadi_tr

casadi_tr.install()
HORIZON, DT = 20, 0.1


def advance(state, torque):
    speed = state[1] + DT * (torque - ca.sin(state[0]))
    return ca.vertcat(state[0] + DT * speed, speed)


opti = ca.Opti()
states, torques, now = opti.variable(2, HORIZON + 1), opti.variable(1, HORIZON), opti.parameter(2)
opti.minimize(ca.sumsqr(states) + 0.1 * ca.sumsqr(torques))
opti.subject_to(states[:, 0] == now)
for k in range(HORIZON):
    opti.subject_to(states[:, k + 1] == advance(states[:, k], torques[k]))
opti.subject_to(opti.bounded(-0.5, torques, 0.5))
opti.solver("adaptive_tr", {"expand": True}, {"print_level": 0})

state, steps = np.array([1.0, 0.0]), []
for _ in range(80):
    opti.set_value(now, state)
    solution = opti.solve()
    steps.append(solution.stats()["iter_count"])
    opti.set_initial(solution.value_variables())
    opti.set_initial(opti.lam_g, solution.value(opti.lam_g))
    state = advance(state, solution.value(torques[0])).full().ravel()
print(
    f"Final angle {state[0]:.4f}; {steps[0]} steps at first, then {np.mean(steps[1:]):.1f} a solve."
)
