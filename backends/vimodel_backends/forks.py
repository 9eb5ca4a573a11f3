"""Whether this process was forked from one in which a library may have started its threads.

A fork copies a thread pool without its threads, so work that is handed to it waits for ever.
"""

import os
import sys

_inherited: set[str] = set()


def has_lost_threads(package: str) -> bool:
    """Whether a package was loaded before this process was forked."""
    return package in _inherited


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.update(sys.modules))
