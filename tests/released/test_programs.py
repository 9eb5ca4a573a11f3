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


def programs_of(release):
    try:
        names = git("ls-tree", "-r", "--name-only", release).split()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the repository's history")
    wanted = [name for name in names if re.fullmatch(r"examples/\w+\.py|.*\.md", name)]
    return {name: code_of(name, git("show", f"{release}:{name}")) for name in wanted}


@pytest.mark.parametrize("release", RELEASES)
def test_released_programs_run(release, tmp_path):
    programs = programs_of(release)
    later = [programs_of(other) for other in RELEASES[RELEASES.index(release) + 1 :]]
    assert len(programs) > 20
    for name, code in programs.items():
        (tmp_path / name.rpartition("/")[2]).write_text(code, encoding="utf-8")
    for name, code in programs.items():
        today = ROOT / name
        # test_docs.py runs those that are the same today.
        same_today = today.exists() and code == code_of(name, today.read_text(encoding="utf-8"))
        same_later = any(code == other.get(name) for other in later)
        if '"ecos"' in code and "ecos" not in vi.backends.available():
            continue
        if code and not (same_today or same_later) and re.search(r"\.md$|/\d|demo", name):
            run(tmp_path, name.rpartition("/")[2])
