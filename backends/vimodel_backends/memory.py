"""Whether there is room for something, asked before it is made.

Some libraries abort when an allocation fails, and Linux kills a process that touches too much.
"""

import contextlib
import math
from pathlib import Path

from .errors import TooDense

# Less than so many bytes is not worth asking about.
TRIFLE = 2**26
CONTAINER = Path("/sys/fs/cgroup")


def available() -> float:
    """The bytes that this process can still have: of the machine, a container or a ``ulimit``."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        room.append(math.inf if limit == psutil.RLIM_INFINITY else limit - used.vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # there is no container, or no limit
            room.append(int((CONTAINER / name).read_text()) - used.rss)
    return float(min(room))


def fits(size: float) -> bool:
    """Whether there is room for so many more bytes."""
    return size <= TRIFLE or size <= available()


def check_memory(size: float, what: str, advice: str) -> None:
    """Refuse something of so many bytes if there is no room for it."""
    if not fits(size):
        raise TooDense(
            f"{what} would take about {size / 2**30:.3g} GiB of memory, and "
            f"{available() / 2**30:.3g} GiB is free. {advice}."
        )
