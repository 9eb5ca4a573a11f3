"""Run the scoreboard, and print what has been won and lost since it was recorded."""

import argparse
import os
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import vimodel as vi
from scoreboard import corpus, public, records, report, workers
from scoreboard.comparison import Comparison


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("fragments", nargs="*", help="run the cases whose names hold any of these; all by default")
    add("--quick", action="store_true", help="run only the part that the tests run")
    add("--record", action="store_true", help="rewrite the committed rows of the cases that ran")
    add("--against", type=Path, default=records.COMMITTED, metavar="FILE", help="earlier scores")
    add("--to", type=Path, metavar="FILE", help="write this run's scores there")
    add("--jobs", type=int, default=os.cpu_count(), metavar="N", help="worker processes")
    return parser


def main() -> int:
    command = parser()
    given = command.parse_args()
    cases = corpus.select(given.fragments, given.quick)
    for reason in public.skipped():
        print(f"Skipped: {reason}")
    if not cases:
        command.error("no case has such a name")
    if not given.against.exists():
        command.error(f"{given.against} does not exist")
    before = records.read(given.against)

    print(f"Running {len(cases)} cases with {Path(vi.__file__).parent}", flush=True)
    started = time.perf_counter()
    after, seconds = workers.run(cases, given.jobs)
    elapsed = time.perf_counter() - started

    if given.to:
        records.write(given.to, after)
    if given.record:
        records.write(records.COMMITTED, records.read(records.COMMITTED) | after)
    comparison = Comparison(before, after)
    report.print_groups(comparison)
    report.print_changes(comparison)
    report.print_times(seconds, elapsed)
    return 0 if comparison.passes else 1


if __name__ == "__main__":
    sys.exit(main())
