"""The examples and the code in the docs run, and the docs list what exists."""

import re
import runpy
from pathlib import Path

import pytest

import adaptive_tr
import casadi_tr
import pyomo_tr
from adaptive_tr import METHODS
from adaptive_tr.problem.result import Status
from adaptive_tr.settings import ipopt_options, parts
from adaptive_tr.settings.options import Options
from adaptive_tr.settings.values import parsers
from tests import public_surface

ROOT = Path(__file__).parent.parent
PRINTED = {
    "optimal_control": "1.0128",  # COPS gives 1.01284
    "parameter_fit": "[2.00",
    "pooling": "profit 400",  # Haverly's global optimum
    "mpc_opti": "0.00",
    "dae_estimation": "k1 = 5.0000, k2 = 1.0000",
    "sweep": "return 11%: Infeasible: the linear constraints",
    "own_radius_rule": "parabola",
    "own_barrier_rule": "loqo",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert PRINTED[path.stem] in "".join(capsys.readouterr().out.splitlines()[-6:])


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if code_blocks(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    exec(compile(code, page.name, "exec"), {"__name__": "page"})
    printed, promised = capsys.readouterr().out, re.findall(r"print\(.*\)  # (.*)", code)
    assert promised and all(text in printed for text in promised)


def test_the_options_page_matches_the_options_table():
    page = (ROOT / "docs/options.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", page.partition("\n## ")[0], re.MULTILINE))
    assert list(listed) == list(parsers(Options))
    for name in ("tol", "constr_viol_tol", "stopping", "warm_start", "print_level"):
        assert eval(listed[name].strip("`")) == getattr(Options(), name)
    assert all(
        f"`{name}`" in page
        for name in [*ipopt_options.EQUIVALENT, *parsers(ipopt_options.IpoptOptions)]
    )


def test_the_reference_has_every_public_name():
    pages = [ROOT / "docs/reference.md", ROOT / "docs/after-a-solve.md"]
    reference, with_report = (page.read_text(encoding="utf-8") for page in pages)
    names = [
        f"{package.__name__}.{name}"
        for package in (adaptive_tr, casadi_tr, pyomo_tr)
        for name in package.__all__
    ]
    assert [name for name in names if f"`{name}" not in reference] == []
    returned = [line for line in public_surface.surface() if line.startswith("returned")]
    members = [public_surface.name_of(line).partition(".")[2] for line in returned]
    assert [name for name in members if f"`{name}" not in reference + with_report] == []


def test_the_tutorial_shows_what_is_printed(capsys):
    """Lines with rounding errors or step sizes in them are left out."""
    page = ROOT / "docs/tutorial.md"
    exec("\n".join(code_blocks(page)), {})
    shown = "".join(re.findall(r"```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    lines = [line for line in shown.splitlines() if "e+0" not in line]
    assert len(lines) > 10 and set(lines) <= set(capsys.readouterr().out.splitlines())


def test_every_method_part_and_outcome_is_documented():
    pages = ROOT / "docs/methods.md", ROOT / "docs/algorithm.md"
    page = "".join(each.read_text(encoding="utf-8") for each in pages)
    tables = (table for kind, table in parts.NAMED.items() if kind != "parameters")  # see its file
    named = [part for table in tables for part in table.items()]
    expected = [
        *METHODS,
        *dict(named),
        *(word for _, part in named for word in parts.parameters(part)),
    ]
    assert [word for word in expected if f"`{word}`" not in page] == []
    page = (ROOT / "docs/outcomes.md").read_text(encoding="utf-8")
    assert all(status.value in page for status in Status)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.stem
)
def test_every_link_leads_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
