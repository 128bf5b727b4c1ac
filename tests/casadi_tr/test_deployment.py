"""Compiled models and stored controllers, with the default method."""

import pickle
import subprocess

import casadi as ca
import pytest

import casadi_tr
from tests.helpers import flat, nlpsol


@pytest.mark.parametrize("suffix", ["so", "c"])
def test_a_model_that_was_generated_for_ipopt(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}
    ca.nlpsol("source", "ipopt", nlp).generate_dependencies("model.c")
    subprocess.run("cc -fPIC -shared model.c -o model.so -lm".split(), check=True)
    solver = nlpsol(tmp_path / f"model.{suffix}")
    found = solver(p=[3, 4], ubg=1)
    assert flat(found["x"]) == pytest.approx([0.6, 0.8]) and solver.stats()["n_call_nlp_hess_l"]
    assert flat(found["lam_p"]) == pytest.approx([-4.8, -6.4])
    if suffix == "so":
        copy = pickle.loads(pickle.dumps(solver))
        assert flat(copy(p=[4, 3], ubg=1)["x"]) == pytest.approx([0.8, 0.6])


def test_a_missing_library_is_named():
    with pytest.raises(ValueError, match=r"absent.so"):
        nlpsol("absent.so")


def test_to_function_survives_pickle_and_refuses_to_be_saved(tmp_path):
    casadi_tr.install()
    opti = ca.Opti()
    x, target = opti.variable(2), opti.parameter(2)
    opti.minimize(ca.sumsqr(x - target))
    opti.subject_to(ca.sumsqr(x) <= 1)
    opti.solver("adaptive_tr", {}, {"print_level": 0})
    function = opti.to_function("project", [target], [x], ["target"], ["nearest"])
    copy = pickle.loads(pickle.dumps(function))
    assert flat(copy(target=[3, 4])["nearest"]) == pytest.approx([0.6, 0.8])
    assert copy.stats()["success"]
    with pytest.raises(RuntimeError, match=r"adaptive_tr.realtime"):
        function.save(str(path := tmp_path / "project.casadi"))
    assert not path.exists()
