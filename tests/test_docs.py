"""The manual and the examples run, and say what the code does."""

import re
import shutil
from importlib.util import find_spec

import numpy as np
import pytest

import vimodel as vi
from planted import boundary_case, marked, solve_model
from scripts import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BUILT_LESSONS = sorted(ROOT.glob("build/site-source/examples/[0-9]*.md"))


def skip_without_frameworks(code):
    if any(f"import {name}" in code and not find_spec(name) for name in ("torch", "jax")):
        pytest.skip("it needs the extras torch and jax")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    skip_without_frameworks(code)
    printed = run(tmp_path, "-c", code)
    for shown in blocks(page, "text"):
        assert re.search(".*".join(map(re.escape, shown.split("..."))), printed), printed


def test_shell_blocks_are_run_by_ci():
    commands = (ROOT / ".ci" / "run").read_text(encoding="utf-8").splitlines()
    for page in PAGES:
        # The one TOML block is installed by test_packaging.py.
        assert set(re.findall(r"```(\w+)", page.read_text(encoding="utf-8"))) <= {
            "python",
            "sh",
            "text",
            "toml",
        }
        for line in "".join(blocks(page, "sh")).splitlines():
            assert line.split("#")[0].strip() in commands


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")([^)#"]+)#?([^)"]*)', page.read_text(encoding="utf-8")
    ):
        path = page.parent / target
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (vi, vi.sets, vi.methods, vi.backends, vi.plot):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("examples/[0-9]*.py")))
def test_the_course_runs_and_saves_its_pictures(script, tmp_path):
    skip_without_frameworks((ROOT / "examples" / script).read_text(encoding="utf-8"))
    for name in (script, "figures.py"):
        shutil.copy(ROOT / "examples" / name, tmp_path)
    run(tmp_path, script)
    assert (tmp_path / "pictures" / script).with_suffix(".png").stat().st_size > 0


@pytest.mark.skipif(not BUILT_LESSONS, reason="it reads what make docs has built")
def test_the_site_has_each_lesson_with_its_picture_and_plain_output():
    for page in BUILT_LESSONS:
        assert (page.parent / "pictures" / page.name).with_suffix(".png").stat().st_size > 0
        assert "".join(blocks(page, "text")).isascii(), page.name


def test_the_demo_solves_twice():
    output = run(ROOT, "examples/demo.py")
    assert output.count("status: solved") == 2
    assert "backend: interior" in output and "backend: tseng" in output


def backend_table():
    parts = (ROOT / "docs" / "backends.md").read_text(encoding="utf-8").split("\n\n")
    lines = next(part for part in parts if part.startswith("| set |")).splitlines()
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(heading[1:], row[1:], strict=True)) for row in rows}


@pytest.mark.parametrize("backend", marked(backend_table()["box"]))
@pytest.mark.parametrize("kind", backend_table())
def test_the_table_of_sets_against_backends(kind, backend):
    row, (planted, over, constraints) = backend_table()[kind], boundary_case(kind, seed=7)
    routes = [(planted.solve, over), (lambda c, **o: solve_model(planted, c, **o), constraints)]
    for solve, argument in (route for route in routes if route[1]):
        if row[backend] == "no":
            with pytest.raises(vi.ModelError) as caught:
                solve(argument, backend=backend, callback=pytest.fail)
            listed = str(caught.value).split("These can: ")[1].rstrip(".").split(", ")
            assert (
                set(listed)
                == {name for name, cell in row.items() if cell == "yes"}
                & vi.backends.available().keys()
            )
        else:
            result = solve(argument, backend=backend)
            assert result.backend == (row["auto"] if backend == "auto" else backend)
            np.testing.assert_allclose(result.x, planted.solution, rtol=0, atol=1e-6)
