"""The file of scores: sorted, one case a line, and without times, so that its diff is readable."""

import csv
from dataclasses import astuple
from pathlib import Path

from .case import Score, Verdict

COMMITTED = Path(__file__).with_name("scores.csv")
HEADING = ("name", "status", "verdict", "solves", "factorisations")


def read(path: Path) -> dict[str, Score]:
    with path.open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    return {
        name: Score(status, Verdict(verdict), int(solves), int(factorisations))
        for name, status, verdict, solves, factorisations in rows
    }


def write(path: Path, scores: dict[str, Score]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(HEADING)
        writer.writerows((name, *astuple(scores[name])) for name in sorted(scores))
