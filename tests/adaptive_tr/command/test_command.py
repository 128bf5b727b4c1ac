"""The command, called as a user does, and by Pyomo's three interfaces to Ipopt's executable."""

import io
import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from pyomo.contrib import appsi
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.contrib.solver.solvers.ipopt import Ipopt

import adaptive_tr
from adaptive_tr.command.main import main
from adaptive_tr.command.nl_file import read_nl
from adaptive_tr.command.sol_file import Solution, sol_text
from pyomo_tr.solvers.base import command_path
from tests.adaptive_tr.command.files import as_binary, by_hand, written

COMMAND = command_path()


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def m():
    """At x = 1 and y = 4, the area costs 2y/x = 8, and the bound on x saves 8y − 2x = 30."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5, bounds=(0, 1)), pyo.Var(initialize=3)
    m.area = pyo.Constraint(expr=m.x * m.y == 4)
    m.f = pyo.Objective(expr=m.x**2 + m.y**2)
    return m


def save(model, name="model.nl"):
    model.write(name, io_options={"symbolic_solver_labels": True})
    return name


def answer(name="model.sol"):
    with open(name, encoding="utf-8") as file:
        return parse_asl_sol_file(file)


@pytest.mark.parametrize("sign", [1, -1])
def test_classic(m, sign):
    m.f.expr, m.f.sense = sign * m.f.expr, sign
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    results = pyo.SolverFactory("ipopt", executable=COMMAND).solve(m, options={"OF_mu_init": 1})
    assert pyo.check_optimal_termination(results) and (m.x(), m.y()) == pytest.approx((1, 4))
    found = m.dual[m.area], m.ipopt_zL_out[m.x], m.ipopt_zU_out[m.x]
    assert found == pytest.approx((8 * sign, 0, -30 * sign))


def test_the_newer_interface(m, caplog):
    results = Ipopt(executable=COMMAND).solve(m, solver_options={"mu_strategy": "adaptive"})
    assert results.extra_info.iteration_log[-1]["objective"] == pytest.approx(17)
    assert results.solution_loader.get_reduced_costs()[m.x] == pytest.approx(-30)
    assert results.solver_version and not caplog.records


@pytest.mark.skipif(not appsi.cmodel.cmodel_available, reason="Pyomo lacks its compiled extension")
def test_appsi(m):
    (solver := appsi.solvers.Ipopt()).config.executable = Executable(COMMAND)
    assert solver.solve(m).best_feasible_objective == pytest.approx(17)
    assert solver.get_duals()[m.area] == pytest.approx(8)
    assert solver.get_reduced_costs()[m.x] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("change", "arguments", "code", "words"),
    [
        (lambda m: m.y.setub(2), [], 200, "area by 2"),
        (lambda m: m.f.set_value(-m.y), [], 300, "y = "),
        (lambda m: None, ["max_iter=1"], 400, "Maximum Number of Iterations"),
        (lambda m: None, ["max_cpu_time=0"], 401, "Maximum CPU Time"),
        (lambda m: m.f.set_value(pyo.log(m.y - 50)), [], 550, "f: log(-47) at y = 3"),
    ],
)
def test_a_verdict_has_ipopts_code_and_the_models_names(m, change, arguments, code, words):
    change(m)
    assert main([save(m), "-AMPL", *arguments]) == 0
    assert answer().solve_code == code and words in answer().message


def read_by_ampl(solver):
    """Minimise x + 3y under x + y ≥ 2 and x ≤ 1.5: y = 0.5, and the constraint costs 3."""
    nlwpy = pytest.importorskip("nlwpy")
    model = nlwpy.NLModel("mix")
    model.SetCols([0, 0], [1.5, math.inf], [0, 0])
    model.SetRows([2], [math.inf], nlwpy.MatrixFormat.Rowwise, [0], [0, 1], [1, 1])
    model.SetLinearObjective(nlwpy.ObjSense.Minimize, 0, [1, 3])
    reader = nlwpy.NLSolver()
    reader.SetFileStub("mix")
    found = reader.Solve(model, solver, "print_level=0")
    assert not reader.GetErrorMessage()
    return found


def test_ampls_own_reader_accepts_the_answer():
    found = read_by_ampl(COMMAND)
    assert found.solve_result_ == 0 and "Optimal Solution Found" in found.solve_message_
    assert [*found.x_, *found.y_] == pytest.approx([1.5, 0.5, 3])


@pytest.mark.skipif(os.name == "nt", reason="`true` stands in for a solver that has written")
@pytest.mark.parametrize("length", [510, 511, 512, 1022])
def test_ampls_own_reader_accepts_a_message_of_any_length(length):
    x, y = np.array([1.5, 0.5]), np.array([3.0])
    solution = Solution("m" * length, 0, x, y, 0 * x, x < 0)
    Path("mix.sol").write_text(sol_text(read_nl(by_hand("v0")), solution))
    assert read_by_ampl("true").x_ == [1.5, 0.5]


@pytest.mark.parametrize("flags", [["-o", "out.sol"], ["-oout.sol"]])
def test_the_answer_goes_to_the_named_file(m, flags):
    assert main([*flags, save(m), "-AMPL"]) == 0
    assert answer("out.sol").primals == pytest.approx([1, 4])


def test_all_output_can_be_suppressed(m, capsys):
    assert main([save(m), "-AMPL", "suppress_all_output=yes"]) == 0
    assert capsys.readouterr().out == "" and answer().solve_code == 0


def test_a_name_that_the_console_cannot_show_is_escaped(m, monkeypatch):
    m.y.setub(2)
    save(m)
    Path("model.row").write_text("Δp\ncost\n", encoding="utf-8")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    assert main(["model", "wantsol=5"]) == 0
    assert "Δp by 2" in answer().message and rb"\u0394p by 2" in shown.getvalue()


@pytest.mark.parametrize("keywords", [{}, {"executable": COMMAND}])
def test_a_negative_scaling_factor_is_an_error_only_where_it_is_used(m, keywords):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.area] = -0.5
    solver = pyo.SolverFactory("ipopt" if keywords else "adaptive_tr", **keywords)
    with pytest.raises(ValueError, match=r"scaling_factor of area is -0\.5"):
        pyo.SolverFactory("adaptive_tr").solve(m)
    solver.solve(m, options={"nlp_scaling_method": "none"})
    assert m.y() == pytest.approx(4)


def test_a_binary_file_by_its_stub(m, capsys):
    Path("model.nl").write_bytes(as_binary(written(m)[0]))
    assert main(["-of", "other.sol", "model", "wantsol=3", "print_level=0"]) == 0
    assert answer("other.sol").primals == pytest.approx([1, 4]) and not Path("model.sol").exists()
    assert capsys.readouterr().out.split()[:4] == ["variable", "value", "x[0]", "1.0"]


def test_the_file_beats_the_arguments_which_beat_the_environment(m, monkeypatch, capsys):
    def steps(*arguments):
        assert main([save(m), *arguments]) == 0
        return int(capsys.readouterr().out.partition("Iterations....:")[2].split()[0])

    monkeypatch.setenv("ipopt_options", "max_iter 1 mu_strategy = 'adaptive'")
    assert steps() == 1
    assert steps("max_iter=2") == steps("max_iter", "2") == steps("max_iter", "=", "2") == 2
    assert steps("MAX_ITER=2") == steps("max_iter 2") == steps("tol=1e-7 max_iter=2") == 2
    Path("my options").write_text("max_iter # a comment\n3\n")
    assert steps("max_iter=2", "option_file_name=my options") == 3
    assert steps("max_iter=2", 'option_file_name="my options"') == 3
    Path("ipopt.opt").write_text("max_iter 0\n")
    assert steps("max_iter=2") == 0


def test_an_unknown_option_in_the_file_is_named_in_ipopts_words(m, capsys):
    Path("ipopt.opt").write_text("bogus 5\n")
    assert main([save(m)]) == 1
    assert 'Read Option: "bogus". It is not a valid option.' in capsys.readouterr().err


@pytest.mark.exact_start
def test_multipliers_in_the_file_start_the_solve(m):
    m.dual, m.ipopt_zU_in = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.x, m.y, m.dual[m.area], m.ipopt_zU_in[m.x] = 1, 4, 8, -30
    assert main([save(m), "max_iter=0"]) == 0 and answer().duals == [8]
    assert answer().var_suffixes["ipopt_zU_out"] == {0: -30}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "Name an .nl file"),
        (["missing.nl"], "missing.nl: No such file"),
        (["model.nl", "--fast"], "no flag --fast"),
        (["model.nl", "tolerance=1"], "did you mean"),
        (["model.nl", "tol=-1"], "'tol' cannot be '-1'"),
        (["model.nl", "tol"], "lacks a value"),
        (["model.nl", "linear_solver=mump"], "mumps"),
        (["cut.nl"], "cut.nl: The file is truncated"),
        (["integer.nl"], "y must be integer"),
        (["calls.nl"], "Set AMPLFUNC"),
        (["two.nl"], "has 2 objectives"),
    ],
)
def test_an_error_names_its_cause_and_writes_nothing(m, arguments, cause, capsys, monkeypatch):
    monkeypatch.delenv("AMPLFUNC", raising=False)
    Path("cut.nl").write_bytes(Path(save(m)).read_bytes()[:-9])
    calls = by_hand("f0,1 v0").replace(b",", b" ").replace(b"0 0 0 1\n", b"0 1 0 1\n")
    Path("calls.nl").write_bytes(calls.replace(b"O0", b"F0 1 -1 steam\nO0"))
    Path("two.nl").write_bytes(by_hand("v0", sizes="0 2 0 0") + b"O1 1\nv0\n")
    m.y.domain = pyo.Integers
    save(m, "integer.nl")
    assert main(arguments) == 1 and cause in capsys.readouterr().err
    assert not list(Path().glob("*.sol"))


def test_its_version_and_its_help():
    def said(flag):
        return subprocess.run([COMMAND, flag], capture_output=True, text=True, check=True).stdout

    assert said("-v") == f"adaptive-tr {adaptive_tr.__version__}\n"
    assert "-AMPL" in said("--help") and {"tol", "radius", "mu_init"} <= set(said("-=").split())


@pytest.mark.skipif(not shutil.which("gcc"), reason="no C compiler")
@pytest.mark.parametrize(
    ("form", "source_of_names"),
    [(bytes, "AMPLFUNC"), (as_binary, "ampl_funclibs"), (bytes, "-i")],
)
def test_external_functions_with_strings_and_within_each_other(
    form, source_of_names, tmp_path, monkeypatch
):
    source, library = Path(__file__).parents[2] / "pyomo_tr/exports.c", tmp_path / "exports.so"
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source, "-lm"], check=True)
    m = pyo.ConcreteModel()
    m.log, m.distance = (
        pyo.ExternalFunction(library=str(library), function=name) for name in ("log2", "distance")
    )
    m.x, m.y = pyo.Var(initialize=5), pyo.Var(initialize=9)
    m.f = pyo.Objective(expr=m.distance(m.x, "1", "3 # 4", "2") + m.y)
    m.c = pyo.Constraint(expr=m.log(m.log(m.y)) >= 0)
    text, info = written(m)
    Path("model.nl").write_bytes(form(text))
    monkeypatch.setenv("AMPLFUNC", "overruled.so")
    flags = ["-i", f"'{library}' \"{library}\""] if source_of_names == "-i" else []
    if not flags:
        monkeypatch.setenv(source_of_names, f"\n{library}\n")
    subprocess.run([COMMAND, *flags, "model.nl"], check=True, capture_output=True)
    found = dict(zip((each.name for each in info.variables), answer().primals, strict=True))
    assert found == pytest.approx({"x": 3, "y": math.e})
