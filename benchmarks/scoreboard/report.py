"""Printing a comparison, in Markdown."""

from collections import Counter

from harness import print_table

from .case import Score, Verdict
from .comparison import Comparison

SLOWEST = 8


def print_groups(comparison: Comparison) -> None:
    """Each group's totals, before and after, over the cases that ran."""
    groups: dict[str, list[str]] = {}
    for name in sorted(comparison.after):
        groups.setdefault(name.partition("/")[0], []).append(name)
    groups["all"] = list(comparison.after)
    rows = []
    for group, names in groups.items():
        before = _totals([comparison.before[name] for name in names if name in comparison.before])
        after = _totals([comparison.after[name] for name in names])
        changes = [f"{old} -> {new}" for old, new in zip(before, after, strict=True)]
        rows.append([group, len(names), *changes])
    print_table("Scores, before -> after", ["group", "cases", "right", "false", "solves"], rows)
    if comparison.new:
        print(f"\n{len(comparison.new)} cases have no earlier score.")


def print_changes(comparison: Comparison) -> None:
    """A table for each kind of change that occurred."""
    kinds = {
        "Won": comparison.won,
        "Lost": comparison.lost,
        "Turned false": comparison.turned_false,
        "Still false": comparison.still_false,
        "Far fewer solves": comparison.fewer_solves,
        "Far more solves": comparison.more_solves,
    }
    for title, names in kinds.items():
        rows = [
            [name, _describe(comparison.before.get(name)), _describe(comparison.after[name])]
            for name in names
        ]
        if rows:
            print_table(f"{title}: {len(rows)}", ["case", "before", "after"], rows)
    if not any(kinds.values()):
        print("\nNothing is won, lost or false.")


def print_times(seconds: dict[str, float], elapsed: float) -> None:
    rows = [[name, f"{time:.1f}"] for name, time in Counter(seconds).most_common(SLOWEST)]
    print_table(f"Slowest, in a run of {elapsed:.0f} s", ["case", "seconds"], rows)


def _totals(scores: list[Score]) -> tuple[int, int, int]:
    verdicts = Counter(score.verdict for score in scores)
    return verdicts[Verdict.RIGHT], verdicts[Verdict.FALSE], sum(score.solves for score in scores)


def _describe(score: Score | None) -> str:
    if score is None:
        return "not recorded"
    return f"{score.verdict}: {score.status} after {score.solves} solves"
