"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import os
import platform
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import backends
import building
import checking
import classics
import contacts
import derivatives
import gauntlet
import kinks
import latency
import layers
import leaders
import methods
import mpecs
import nash
import neighbours
import paper
import peers
import promise
import scale
import several
from harness import Skipped


def main() -> None:
    benchmarks = {
        "paper": lambda: [paper.table(n, given.repeats) for n in given.n],
        "cubic": lambda: peers.cubic(given.repeats),
        "lcp": lambda: peers.lcp(given.repeats),
        "obstacle": lambda: peers.obstacle(given.repeats),
        "cube": lambda: peers.obstacle(given.repeats, 40, 3),
        "siouxfalls": lambda: peers.traffic("SiouxFalls", given.repeats),
        "anaheim": lambda: peers.traffic("Anaheim", given.repeats),
        "maros": lambda: peers.maros_meszaros(given.repeats),
        "resolve": lambda: peers.resolve(given.repeats),
        "import": lambda: peers.import_time(given.repeats),
        "backends": lambda: backends.table(given.repeats, given.limit),
        "defined": lambda: neighbours.defined_variables(given.repeats),
        "option": lambda: neighbours.american_option(given.repeats),
        "elasticity": neighbours.elasticity,
        "classics": lambda: (classics.table(), nash.table()),
        "crossings": contacts.crossings,
        "friction": contacts.friction,
        "gauntlet": lambda: gauntlet.table(given.runs, given.first),
        "promise": lambda: promise.table(1000, given.first),
        "pyomo": building.pyomo,
        "derivatives": lambda: derivatives.table(given.repeats),
        "check": lambda: checking.table(given.repeats),
        "kinks": lambda: kinks.table(given.repeats),
        "methods": lambda: (methods.table(given.repeats), methods.step_cost(given.repeats)),
        "latency": lambda: (latency.table(), latency.growth()),
        "layers": lambda: [layers.programs(size, given.repeats) for size in (10, 50, 200)],
        "several": lambda: (several.matrix_games(given.repeats), several.bratu(given.repeats)),
        "leaders": lambda: (leaders.tolls(given.repeats), leaders.bids(given.repeats)),
        "mpecs": lambda: mpecs.table(given.repeats),
        "players": building.players,
        "differences": building.differences,
        "scale": scale.growth,
        "barcelona": scale.barcelona,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)}; all by default")
    parser.add_argument("--repeats", type=int, default=5, help="runs behind each median")
    parser.add_argument(
        "--n", type=int, nargs="+", default=[1000], help="sizes of the paper's table"
    )
    parser.add_argument("--limit", type=float, default=2.0, help="seconds for a named backend")
    parser.add_argument("--runs", type=int, default=5400, help="seeded runs of the gauntlet")
    parser.add_argument("--first", type=int, default=0, help="the first seed of seeded runs")
    given = parser.parse_args()
    if unknown := set(given.names) - set(benchmarks):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    for name in given.names or benchmarks:
        try:
            benchmarks[name]()
        except Skipped as reason:
            print(f"\n{name} is skipped: {reason}")


if __name__ == "__main__":
    main()
