"""Whether this process was forked from one in which a library may have started its threads.

A fork copies a thread pool without its threads, so work that is handed to it waits for ever.
"""

import os
import sys
from typing import Any

_inherited: set[str] = set()


def has_lost_threads(package: str) -> bool:
    """Whether a package was loaded before this process was forked."""
    return package in _inherited


def hold_during_forks(*locks: Any) -> None:
    """A lock that another thread held at a fork would never be released in the child."""
    for lock in locks if hasattr(os, "register_at_fork") else ():
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.update(sys.modules))
