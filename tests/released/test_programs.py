"""The examples and the manual's code of each release run unchanged."""

import re
import subprocess

import pytest

import vimodel as vi
from scripts import ROOT, run

RELEASES = ["8907657", "f9069de"]


def git(*arguments):
    return subprocess.check_output(["git", "-C", ROOT, *arguments], encoding="utf-8")


def code_of(name, text):
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    return text if name.endswith(".py") else "\n".join(blocks)


@pytest.mark.parametrize("release", RELEASES)
def test_released_programs_run(release, tmp_path):
    try:
        names = git("ls-tree", "-r", "--name-only", release).split()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the repository's history")
    wanted = [name for name in names if re.fullmatch(r"examples/\w+\.py|.*\.md", name)]
    programs = {name: code_of(name, git("show", f"{release}:{name}")) for name in wanted}
    assert len(programs) > 20
    for name, code in programs.items():
        (tmp_path / name.rpartition("/")[2]).write_text(code, encoding="utf-8")
    for name, code in programs.items():
        today = ROOT / name
        # test_docs.py runs those that are the same today.
        same = today.exists() and code == code_of(name, today.read_text(encoding="utf-8"))
        if '"ecos"' in code and "ecos" not in vi.backends.available():
            continue
        if code and not same and re.search(r"\.md$|/\d|demo", name):
            run(tmp_path, name.rpartition("/")[2])
