"""Capacity under uncertain demand, by progressive hedging in mpi-sppy, with us as its solver.

    pip install mpi-sppy mpi4py mpich
    mpiexec -n 2 python mpisppy_capacity.py

Each rank builds and solves only its own scenarios.
"""

import pyomo.environ as pyo
from mpisppy.opt.ph import PH
from mpisppy.utils import sputils

DEMANDS = {f"scenario{k}": 6.0 + 2 * k for k in range(4)}


def scenario(name):
    """Capacity is chosen first; what it cannot make is bought at a rising price."""
    m = pyo.ConcreteModel(name)
    m.capacity, m.made = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, None))
    m.limit = pyo.Constraint(expr=m.made <= m.capacity)
    m.cost = pyo.Objective(expr=2 * m.capacity + (DEMANDS[name] - m.made) ** 2)
    sputils.attach_root_node(m, 2 * m.capacity, [m.capacity])
    m._mpisppy_probability = 1 / len(DEMANDS)
    return m


options = {
    "solver_name": "adaptive_tr",
    "PHIterLimit": 200,
    "defaultPHrho": 1.0,
    "convthresh": 1e-6,
    "verbose": False,
    "display_progress": False,
    "display_timing": False,
    "iter0_solver_options": {},
    "iterk_solver_options": {},
}
hedging = PH(options, list(DEMANDS), scenario)
_, cost, _ = hedging.ph_main()
if hedging.cylinder_rank == 0:
    first = next(iter(hedging.local_scenarios.values()))
    print(f"capacity {first.capacity():.2f}, cost {cost:.2f}, on {hedging.n_proc} ranks")
