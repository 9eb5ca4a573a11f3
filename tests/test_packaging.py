"""Installed outside the checkout, the package and a plug-in work."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def install(requirement, target):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, requirement], check=True)


def run(code, site):
    environment = os.environ | {"PYTHONPATH": str(site)}
    return subprocess.check_output(
        [sys.executable, "-c", code], cwd=site, env=environment, encoding="utf-8"
    )


def first_block(page, language):
    return re.search(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )[1]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_first_example_runs_from_an_installed_copy(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("vimodel", "backends"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)
        install(next(source.glob("dist/*.whl")), site)
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for command in (
            ["init"],
            ["add", "."],
            ["commit", "--no-gpg-sign", "-m", "Add the source"],
        ):
            subprocess.run([*git, *command], check=True)
        install(f"git+{source.as_uri()}", site)
    shutil.rmtree(source)
    where = "import vimodel_backends\nprint(vi.__file__, vimodel_backends.__file__)"
    answer, files = run(first_block("README.md", "python") + where, site).splitlines()
    assert answer.startswith("solved [0.5 0.5] 1.85")
    assert all(Path(file).is_relative_to(site) for file in files.split())


def test_a_plug_in_in_its_own_distribution_is_found_by_name(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    (source / "my_package").mkdir(parents=True)
    code = (ROOT / "examples" / "plugin_backend.py").read_text(encoding="utf-8")
    code = code.replace("ProjectedGradient", "Counting").replace('"gradient"', '"counting"')
    (source / "my_package" / "__init__.py").write_text(code, encoding="utf-8")
    (source / "pyproject.toml").write_text(
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n'
        '[project]\nname = "my-package"\nversion = "1"\n' + first_block("docs/backends.md", "toml")
    )
    install(source, site)
    code = (
        "import vimodel as vi\n"
        "result = vi.solve(lambda x: x - 2, [0], vi.sets.Box(0, 1), backend='counting')\n"
        "print(result.status, result.backend, result.x)"
    )
    assert run(code, site).strip() == "solved counting [1.]"
