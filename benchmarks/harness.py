"""Interleaved timing of several solvers on one problem."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

# Idle BLAS threads spin for a moment, and would slow whichever solver came next.
PAUSE = 0.3


class Skipped(Exception):
    """A peer or its data is not installed."""


@dataclass
class Outcome:
    """An answer with a remark. A solver in another process reports its own ``seconds``."""

    answer: Any
    remark: str = ""
    seconds: float | None = None


@dataclass
class Entry:
    """A solver. ``run`` builds the model and solves it; both count."""

    name: str
    run: Callable[[], Outcome]
    times: list[float] = field(default_factory=list)
    outcome: Outcome | None = None
    skipped: str = ""

    @property
    def median(self) -> float:
        return statistics.median(self.times)


def race(entries: Sequence[Entry], repeats: int) -> None:
    """Run each entry in turn, ``repeats`` times over."""
    for _ in range(repeats):
        for entry in (entry for entry in entries if not entry.skipped):
            time.sleep(PAUSE)
            started = time.perf_counter()
            try:
                entry.outcome = entry.run()
            except (ImportError, Skipped) as error:
                entry.skipped = str(error)
            else:
                entry.times.append(entry.outcome.seconds or time.perf_counter() - started)


def compare(
    title: str, entries: Sequence[Entry], error: Callable[[Any], float] | None, repeats: int
) -> None:
    """Race the entries and print them beside the first, with each answer's error."""
    race(entries, repeats)
    rows = []
    for entry in entries:
        if entry.outcome is None:
            rows.append([entry.name, "skipped", "", "", entry.skipped])
            continue
        accuracy = f"{error(entry.outcome.answer):.0e}" if error else ""
        ratio = f"{entry.median / entries[0].median:.2f}"
        rows.append([entry.name, f"{entry.median:.3g}", ratio, accuracy, entry.outcome.remark])
    print_table(title, ["solver", "seconds", "ratio", "error", "remark"], rows)


def print_table(title: str, heading: list[str], rows: list[list[Any]]) -> None:
    """A Markdown table."""
    print(f"\n### {title}\n")
    for row in (heading, ["---"] * len(heading), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
