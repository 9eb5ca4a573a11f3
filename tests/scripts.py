"""Running Python programs as users do, in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(folder, *arguments):
    command = [sys.executable, "-W", "error::UserWarning", *arguments]
    console = os.environ | {"PYTHONIOENCODING": "ascii"}  # the poorest that a user may have
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="ascii", env=console)
    assert done.returncode == 0, done.stderr
    return done.stdout
