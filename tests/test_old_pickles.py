"""What a release has pickled still loads. The releases come from the repository's history."""

import os
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest

from benchmarks.regressions import CHECKOUT, RELEASES, export

STORE = """
import pickle, sys
from concurrent.futures import ThreadPoolExecutor
import casadi as ca, pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
import adaptive_tr, casadi_tr, pyomo_tr

m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=1)
m.f = pyo.Objective(expr=(m.x - 3) ** 2)
x, iterates = ca.SX.sym("x"), []
nlp = {"x": x, "f": (x - 3) ** 2}
stored = {
    "version": adaptive_tr.__version__,
    "classic": pyo.SolverFactory("adaptive_tr.latr"),
    "comparison": casadi_tr.compare({"square": (nlp, {"x0": 1})}, ["ttr"], progress=False),
    "iterates": iterates,
}
pyo.SolverFactory("adaptive_tr").solve(m, options={"callback": iterates.append})
stored["multistart"] = casadi_tr.multistart(
    nlp, {"x0": 1}, 2, executor=ThreadPoolExecutor(1), progress=False
)
if adaptive_tr.__version__ != "0.1.0":  # which could not pickle these
    stored["loader"] = SolverFactory("adaptive_tr").solve(m).solution_loader
    stored["nlpsol"] = casadi_tr.nlpsol("solver", "adaptive_tr", nlp)
    disk = {"x": x, "f": (x - 3) ** 2, "g": x**2}
    stored["methods"] = [adaptive_tr.METHODS[name] for name in ("auto", "latr")]
    options = {"adaptive_tr": {"method": adaptive_tr.METHODS["auto"]}}
    stored["constrained"] = casadi_tr.nlpsol("solver", "adaptive_tr", disk, options)
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
"""


@pytest.mark.parametrize("release", RELEASES)
def test_the_pickles_of_a_release_load_and_work(release, tmp_path):
    if subprocess.run(["git", "cat-file", "-e", RELEASES[release]], cwd=CHECKOUT).returncode:
        pytest.skip("this copy lacks the repository's history")
    export(RELEASES[release], tmp_path)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", STORE, "stored"], cwd=tmp_path, env=environment, check=True
    )
    stored = pickle.loads((tmp_path / "stored").read_bytes())

    assert stored["version"] == release
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.f = pyo.Objective(expr=(m.x - 5) ** 2)
    stored["classic"].solve(m)
    assert m.x.value == pytest.approx(5)
    assert [(row.method, row.solved) for row in stored["comparison"].rows] == [("ttr", True)]
    assert stored["iterates"][-1].x == pytest.approx([3])
    assert stored["multistart"].minima[0].count == 2
    if release != "0.1.0":
        assert list(stored["loader"].get_primals().values()) == pytest.approx([3])
        assert [method.is_plain for method in stored["methods"]] == [False, True]
        assert float(stored["nlpsol"](x0=0)["x"]) == pytest.approx(3)
        assert float(stored["constrained"](x0=0, ubg=4)["x"]) == pytest.approx(2)
