"""Option `jit`: compiled once, when the solver is made; never a reason to fail."""

import shutil

import casadi as ca
import pytest

from tests.helpers import flat, nlpsol

needs_compiler = pytest.mark.skipif(not shutil.which("gcc"), reason="no C compiler")


def circle(kind=ca.MX):
    x, p = kind.sym("x", 2), kind.sym("p")
    return {"x": x, "p": p, "f": -p * x[0] - x[1], "g": ca.sumsqr(x)}


def check(solver):
    found = solver(x0=[1, 0], p=0.75, lbg=1, ubg=1)
    assert flat(found["x"]) == pytest.approx([0.6, 0.8])
    assert float(found["lam_p"]) == pytest.approx(0.6)


@needs_compiler
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_the_users_compiler_builds_every_function_before_the_solve(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls, compiler = tmp_path / "calls", tmp_path / "cc.sh"
    compiler.write_text(f'echo "$@" >> {calls}\ngcc "$@"\n')
    options = {"jit": True, "compiler": "shell", "jit_name": "mine", "jit_temp_suffix": False}
    options["jit_options"] = {"compiler": f"sh {compiler}", "flags": ["-O1"]}
    solver = nlpsol(circle(kind), outer=options)
    compiled = calls.read_text()
    for name in ("values", "derivatives", "hessian", "parameter_gradient"):
        assert f"mine_{name}" in compiled
    check(solver)
    assert calls.read_text() == compiled


def test_without_a_compiler_the_model_is_solved_after_one_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"jit": True, "compiler": "shell", "jit_options": {"compiler": "false"}}
    with pytest.warns(UserWarning, match="'jit' failed") as caught:
        check(nlpsol(circle(), outer=options))
    assert len(caught) == 1
