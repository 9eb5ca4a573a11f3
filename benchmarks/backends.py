"""Every backend on the same real problems, beside Clarabel on the equivalent convex program."""

import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import conic
import peers
import problems
import tntp
import vimodel as vi
from harness import print_table

BACKENDS = ("auto", "clarabel", "ecos", "osqp", "scs", "tseng")
# The QPs with at most so many unknowns count as the smaller ones.
SMALL_QP = 500
# The share of the opposite flow that delays half of the links in the nonsymmetric network.
OPPOSITE = 0.2


@dataclass
class Task:
    """``solve(**options)`` gives a result and its error, and ``peer()`` solves with Clarabel."""

    name: str
    solve: Callable[..., tuple[vi.Result, float]]
    peer: Callable[[], object]
    right: float = 1e-6


def two_way_times(network: tntp.Network, flows: object) -> object:
    """Travel times when each link towards a higher node also feels the opposite flow."""
    felt = (network.tail[:, None] == network.head) & (network.head[:, None] == network.tail)
    mixing = sp.csr_array(
        np.eye(felt.shape[0]) + OPPOSITE * felt * (network.tail < network.head)[:, None]
    )
    load = cp.multiply(mixing @ flows, 1 / network.capacity)
    return cp.multiply(network.free_time, 1 + cp.multiply(network.b, load ** network.power[0]))


def sioux_falls(symmetric: bool) -> list[Task]:
    network = tntp.read_network(peers.require_data("tntp") / "SiouxFalls_net.tntp")
    published = problems.published_flows("SiouxFalls")

    def published_network(**options: object) -> tuple[vi.Result, float]:
        flows, result = tntp.equilibrium(network, by_origin=True, **options)
        return result, np.max(np.abs(flows / published - 1))

    def two_way_network(**options: object) -> tuple[vi.Result, float]:
        flow, totals, conservation = tntp.flow_model(network)
        times = two_way_times(network, totals @ flow)
        result = vi.Problem({flow: totals.T @ times}, [conservation]).solve(**options)
        return result, problems.excess_time(network, totals @ flow.value, times.value)

    solve = published_network if symmetric else two_way_network
    return [Task("Sioux Falls", solve, partial(peers.beckmann, network))]


def quadratic_programs() -> list[Task]:
    def solve(qp: problems.QP, **options: object) -> tuple[vi.Result, float]:
        result = vi.solve(
            vi.Affine(qp.P, qp.q), 0 * qp.q, vi.sets.Polyhedron(**qp.polyhedron()), **options
        )
        return result, qp.error(result.x)

    def peer(qp: problems.QP) -> None:
        x, parts = cp.Variable(qp.q.size), qp.polyhedron()
        rows = sp.vstack([parts["A_ub"], sp.eye_array(x.size), -sp.eye_array(x.size)], "csr")
        limits = np.concatenate([parts["b_ub"], qp.upper, -qp.lower])
        constraints = [rows[limits < 9e19] @ x <= limits[limits < 9e19]]
        constraints += [parts["A_eq"] @ x == parts["b_eq"]] if parts["b_eq"].size else []
        objective = cp.quad_form(x, qp.P, assume_PSD=True) / 2 + qp.q @ x
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")

    peers.require_data("maros_meszaros")
    small = [qp for qp in problems.maros_meszaros() if qp.q.size <= SMALL_QP]
    return [Task(qp.name, partial(solve, qp), partial(peer, qp)) for qp in small]


def conic_programs(symmetric: bool) -> list[Task]:
    def solve(program: conic.ConicProgram, **options: object) -> tuple[vi.Result, float]:
        x, constraints = program.model()
        result = vi.Problem({x: program.cost}, constraints).solve(**options)
        return result, program.error(result.x)

    def peer(program: conic.ConicProgram) -> None:
        x, constraints = program.model()
        cp.Problem(cp.Minimize(program.cost @ x), constraints).solve("CLARABEL")

    peers.require_data("conic")
    chosen = [program for program in conic.conic_programs() if program.symmetric == symmetric]
    return [Task(p.name, partial(solve, p), partial(peer, p), 1e-5) for p in chosen]


FAMILIES = {
    "Sioux Falls": partial(sioux_falls, True),
    "two-way Sioux Falls": partial(sioux_falls, False),
    "small QPs": quadratic_programs,
    "second-order and PSD": partial(conic_programs, True),
    "exponential and power": partial(conic_programs, False),
}


def timed(run: Callable[[], object], repeats: int) -> tuple[float, object]:
    """The median time, over fewer runs if they are long, and the last outcome."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < 0.5:
        started = time.perf_counter()
        outcome = run()
        times.append(time.perf_counter() - started)
    return statistics.median(times), outcome


def cell(
    tasks: list[Task], peer_times: list[float], backend: str, limit: float, repeats: int
) -> str:
    """How many are solved and right, and the geometric mean of their time over the peer's."""
    ratios, served, most = [], 0, 0
    for task, peer_time in zip(tasks, peer_times, strict=True):
        seconds = max(limit, 10 * peer_time) if backend == "auto" or len(tasks) == 1 else limit
        try:
            spent, (result, error) = timed(
                partial(
                    task.solve, backend=backend, time_limit=seconds * (10 if len(tasks) == 1 else 1)
                ),
                repeats,
            )
        except vi.ModelError:
            continue
        served += 1
        if result.success and error <= task.right:
            ratios.append(spent / peer_time)
            most = max(most, result.stats.factorisations)
        elif result.success:
            print(f"{task.name} is called solved by {backend}, with an error of {error:.0e}")
    if not served:
        return "not served"
    mean = f", {statistics.geometric_mean(ratios):.3g}" if ratios else ""
    return f"{len(ratios)} of {served}{mean}" + f", at most {most} factorisations" * (
        backend == "auto"
    )


def table(
    repeats: int, limit: float, backends: tuple[str, ...] = BACKENDS, families: tuple[str, ...] = ()
) -> None:
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for name in families or FAMILIES:
            tasks = FAMILIES[name]()
            peer_times = [timed(task.peer, repeats)[0] for task in tasks]
            cells = [cell(tasks, peer_times, backend, limit, repeats) for backend in backends]
            rows.append([name, f"{statistics.geometric_mean(peer_times):.2g}", *cells])
    print_table(
        "Backends: solved, and time over Clarabel's", ["problems", "Clarabel, s", *backends], rows
    )
