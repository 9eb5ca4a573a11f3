"""The checks of ``make lint`` catch what they are there for."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from scripts import ROOT

PROGRAM = """
import cvxpy as cp
from dask.distributed import Client

import vimodel as vi

x, p = cp.Variable(), cp.Parameter()
vi.solve(abs, [1.0], max_iter=3, backend="tseng", callback=lambda now: now.residual < 1)
vi.Problem({x: x - p}).sweep({p: [1]}, Client(), tol=1e-6)
vi.solve(abs, [1.0], max_itr=3)
vi.Problem({x: x}).solve(tol="small")
vi.Problm({x: x})
"""


def test_a_type_checker_finds_misspelt_names_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout
    errors = [line for line in output.splitlines() if ": error:" in line]
    assert len(errors) == 3, output
    assert "max_itr" in errors[0] and "tol" in errors[1] and "Problm" in errors[2]


@pytest.mark.parametrize(
    ("file", "line"),
    [
        ("vimodel/reduction/layout.py", "from ..verdict import checks"),
        ("vimodel/diagnosis/rays.py", "from ..methods import base"),
        ("vimodel/modeling/solving/remote.py", "def late():\n    from . import sweep"),
        ("vimodel_backends/work.py", "from vimodel import inputs"),
    ],
)
def test_an_import_that_points_the_wrong_way_fails(file, line, tmp_path):
    for folder in (ROOT / "vimodel", ROOT / "backends" / "vimodel_backends"):
        shutil.copytree(folder, tmp_path / folder.name)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with open(tmp_path / file, "a", encoding="utf-8") as source:
        source.write(line)
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 1
    # A circle may be reported by either of its imports.
    named = (form.format(Path(file).stem).encode() for form in (".{} ->", "-> .{} "))
    assert b"BROKEN" in done.stdout and any(name in done.stdout for name in named)


@pytest.mark.parametrize(("branches", "passes"), [(11, True), (12, False)])
def test_a_function_may_have_a_complexity_of_twelve(branches, passes, tmp_path):
    body = "".join(f"    if x == {k}:\n        return {k}\n" for k in range(branches))
    (tmp_path / "plan.py").write_text(f"def choose(x):\n{body}")
    command = [sys.executable, ROOT / ".ci" / "complexity.py", tmp_path]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert (done.returncode == 0) == passes and ("choose" in done.stderr) != passes
