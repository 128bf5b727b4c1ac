"""do-mpc's controller and estimator hold a stirred tank steady. Needs `pip install do-mpc`.

Two reactions A → B → C compete. The feed rate is the input, and only B is measured.
"""

import casadi as ca
import do_mpc
import numpy as np

import casadi_tr

STEP = 0.005  # hours


def tank():
    model = do_mpc.model.Model("continuous")
    a, b = model.set_variable("_x", "a"), model.set_variable("_x", "b")
    feed = model.set_variable("_u", "feed")
    model.set_rhs("a", feed * (10 - a) - 50 * a - 10 * a**2)
    model.set_rhs("b", 50 * a - (100 + feed) * b)
    model.set_meas("b_measured", b)
    model.set_meas("feed_measured", feed, meas_noise=False)
    model.setup()
    return model


def controller(model):
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 20, STEP
    mpc.settings.supress_ipopt_output()
    cost = (model.x["b"] - 1.0) ** 2
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(feed=1e-4)
    mpc.bounds["lower", "_u", "feed"], mpc.bounds["upper", "_u", "feed"] = 5, 35
    mpc.bounds["lower", "_x", "a"] = mpc.bounds["lower", "_x", "b"] = 0
    mpc.setup()
    return mpc


def estimator(model):
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = 10, STEP, True
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(P_x=ca.DM.eye(2), P_v=100 * ca.DM.eye(1))
    mhe.bounds["lower", "_x", "a"] = mhe.bounds["lower", "_x", "b"] = 0
    mhe.setup()
    return mhe


def closed_loop(steps=60):
    """The feed rate and the two concentrations, at each step."""
    model, noise = tank(), np.random.default_rng(0)
    mpc, mhe, plant = controller(model), estimator(model), do_mpc.simulator.Simulator(model)
    plant.settings.t_step = STEP
    plant.setup()
    plant.x0 = np.array([1.0, 0.3])
    mpc.x0 = mhe.x0 = estimate = np.array([1.5, 0.3])
    mpc.set_initial_guess()
    mhe.set_initial_guess()
    for _ in range(steps):
        measured = plant.make_step(mpc.make_step(estimate), v0=0.005 * noise.normal(size=(1, 1)))
        estimate = mhe.make_step(measured)
    assert mpc.data["success"].all() and mhe.data["success"].all()
    return np.hstack([plant.data["_u"], plant.data["_x"]])


if __name__ == "__main__":
    casadi_tr.register_as_ipopt()  # do-mpc asks for "ipopt" by name
    print("feed {:.1f}, A {:.2f}, B {:.2f}".format(*closed_loop()[-1]))
