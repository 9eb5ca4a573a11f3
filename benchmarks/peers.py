"""vimodel with default options beside other solvers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

import problems
import tntp
import vimodel as vi
from harness import Entry, Outcome, Skipped, compare

SYSTEM_PYTHON = "/usr/bin/python3"
TOL = 1e-6


def ours(result: vi.Result) -> Outcome:
    stats = result.stats
    work = f"{stats.factorisations} factorisations"
    work = f"{stats.jacobian_products} Jacobian products" if stats.jacobian_products else work
    work = f"{stats.inner_iterations} inner iterations" if work == "0 factorisations" else work
    return Outcome(result.x, f"{result.status}, {work}")


def system_peer(name: str, solver: str, **arrays: np.ndarray) -> Entry:
    def run() -> Outcome:
        if not Path(SYSTEM_PYTHON).exists():
            raise Skipped(f"no {SYSTEM_PYTHON}")
        builds = sorted(Path("/usr/lib/petscdir").glob("*/*-real"))
        environment = ({"PETSC_DIR": str(builds[-1])} if builds else {}) | dict(os.environ)
        with tempfile.TemporaryDirectory() as folder:
            problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
            np.savez(problem, **arrays)
            script = Path(__file__).with_name("system_peer.py")
            command = [SYSTEM_PYTHON, script, solver, problem, answer]
            done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
            if done.returncode:
                raise Skipped(done.stderr.strip().rpartition("\n")[2])
            with np.load(answer) as saved:
                return Outcome(saved["x"], seconds=float(saved["seconds"]))

    return Entry(name, run)


def require_data(folder: str) -> Path:
    if not (problems.DATA / folder).is_dir():
        raise Skipped(f"no {folder} data; set VIMODEL_DATA")
    return problems.DATA / folder


def cubic(repeats: int) -> None:
    problem = problems.Cubic(1000)
    F, start = problem.operator, problem.start

    def krylov() -> Outcome:
        options = {"fatol": TOL, "tol_norm": np.linalg.norm}
        return Outcome(scipy.optimize.root(F, start, method="krylov", options=options).x)

    def newton() -> Outcome:
        z, steps = start, 0
        while np.linalg.norm(value := F(z)) > TOL and steps < 50:
            z, steps = z - np.linalg.solve(problem.jacobian(z), value), steps + 1
        return Outcome(z, f"{steps} factorisations")

    entries = [
        Entry("vimodel, matrix-free", lambda: ours(vi.solve(F, start, jac=problem.products))),
        Entry("vimodel, dense", lambda: ours(vi.solve(F, start, jac=problem.jacobian))),
        Entry(
            "vimodel, matrix-free, tol=1e-6",
            lambda: ours(vi.solve(F, start, jac=problem.products, tol=TOL)),
        ),
        Entry("SciPy Newton-Krylov", krylov),
        Entry("plain Newton, dense", newton),
    ]
    compare("Cubic min-max, 2,000 unknowns", entries, lambda z: np.linalg.norm(F(z)), repeats)


def lcp(repeats: int) -> None:
    M, q, _ = problems.dense_lcp(1000)

    def daqp() -> Outcome:
        from daqp import solve

        bounds = np.full(q.size, 1e30), np.zeros(q.size)
        return Outcome(solve(M, q, np.zeros((0, q.size)), *bounds, is_avi=True)[0])

    entries = [
        Entry("vimodel", lambda: ours(vi.solve(vi.Affine(M, q), 0 * q, vi.sets.Orthant()))),
        system_peer("Siconos Fischer-Burmeister", "siconos:NEWTON_FB_FBLSA", M=M, q=q),
        system_peer("Siconos min-FB", "siconos:NEWTON_MIN_FBLSA", M=M, q=q),
        system_peer("Siconos Newton-min", "siconos:NEWTONMIN", M=M, q=q),
        system_peer("Siconos Lemke", "siconos:LEMKE", M=M, q=q),
        Entry("DAQP", daqp),
        Entry("one LU, for scale", lambda: scipy.linalg.lu_factor(M) and Outcome(None)),
    ]

    def error(x: np.ndarray | None) -> float:
        return np.nan if x is None else problems.box_residual(x, M @ x + q, 0)

    compare("Dense LCP, 1,000 unknowns", entries, error, repeats)


def obstacle(repeats: int, side: int = 256, dimensions: int = 2) -> None:
    M, q, lower = problems.obstacle(side, dimensions)
    arrays = {"data": M.data, "indices": M.indices, "indptr": M.indptr, "q": q, "lower": lower}
    entries = [
        Entry("vimodel", lambda: ours(vi.solve(vi.Affine(M, q), 0 * q, vi.sets.Box(lower)))),
        system_peer("PETSc with GAMG", "petsc:gamg", **arrays),
        system_peer("PETSc with hypre", "petsc:hypre", **arrays),
    ]
    entries += [system_peer("PETSc with LU", "petsc:lu", **arrays)] * (dimensions == 2)
    compare(
        f"Obstacle, {side}^{dimensions}",
        entries,
        lambda x: problems.box_residual(x, M @ x + q, lower),
        repeats,
    )


def beckmann(network: tntp.Network) -> Outcome:
    """The equivalent convex program, in the thousands of vehicles that Clarabel needs."""
    small = tntp.Network(**vars(network) | {"trips": network.trips / 1e3})
    flow, totals, conservation = tntp.flow_model(small)
    capacity, power = network.capacity / 1e3, network.power[0] + 1
    load = cp.Variable(capacity.size)
    delay = (network.free_time * network.b * capacity / power) @ load**power
    objective = cp.Minimize(network.free_time * capacity @ load + delay)
    program = cp.Problem(objective, [conservation, totals @ flow == cp.multiply(capacity, load)])
    program.solve("CLARABEL")
    remark = f"{program.status}, {program.solver_stats.num_iters} iterations"
    return Outcome(1e3 * totals @ flow.value, remark)


def traffic(name: str, repeats: int) -> None:
    network = tntp.read_network(require_data("tntp") / f"{name}_net.tntp")
    published = problems.published_flows(name)

    def vimodel() -> Outcome:
        flows, result = tntp.equilibrium(network, by_origin=True)
        return Outcome(flows, ours(result).remark)

    def error(flows: np.ndarray) -> float:
        return np.max(np.abs(flows - published) / np.maximum(published, 1))

    entries = [Entry("vimodel", vimodel), Entry("CVXPY with Clarabel", lambda: beckmann(network))]
    compare(f"Traffic, {name}", entries, error, repeats)


def maros_meszaros(repeats: int) -> None:
    require_data("maros_meszaros")
    programs = problems.maros_meszaros()

    def summary(answers: list[np.ndarray]) -> Outcome:
        errors = [program.error(x) for program, x in zip(programs, answers, strict=True)]
        return Outcome(
            max(errors), f"{sum(e <= TOL for e in errors)} of {len(errors)} right to 1e-6"
        )

    def vimodel(qp: problems.QP) -> np.ndarray:
        over = vi.sets.Polyhedron(**qp.polyhedron())
        return vi.solve(vi.Affine(qp.P, qp.q), 0 * qp.q, over).x

    def piqp(qp: problems.QP) -> np.ndarray:
        from piqp import SparseSolver

        equal, solver = qp.low == qp.high, SparseSolver()
        sides = qp.low[~equal], qp.high[~equal], qp.lower, qp.upper
        sides = [np.where(abs(side) > 9e19, np.copysign(np.inf, side), side) for side in sides]
        P, A, G = map(sp.csc_matrix, (qp.P, qp.A[equal], qp.A[~equal]))
        solver.setup(P, qp.q, A, qp.low[equal], G, *sides)
        solver.solve()
        return np.array(solver.result.x)

    entries = [
        Entry("vimodel", lambda: summary(list(map(vimodel, programs)))),
        Entry("PIQP", lambda: summary(list(map(piqp, programs)))),
    ]
    compare(f"Maros-Meszaros, {len(programs)} problems in all", entries, float, repeats)


def resolve(repeats: int) -> None:
    """Two players with ten variables each and a shared budget, beside a QP of the same size."""
    rng = np.random.default_rng(0)
    root, coupling = rng.normal(size=(20, 20)) / 5, rng.normal(size=(10, 10)) / 5
    P, base = root @ root.T + np.eye(20), rng.normal(size=20) - 0.5
    price, x, y, z = cp.Parameter(20, value=base), cp.Variable(10), cp.Variable(10), cp.Variable(20)
    first = cp.quad_form(x, P[:10, :10]) / 2 + x @ coupling @ y + price[:10] @ x
    second = cp.quad_form(y, P[10:, 10:]) / 2 - x @ coupling @ y + price[10:] @ y
    players = [vi.Player(x, first, [x >= 0]), vi.Player(y, second, [y >= 0])]
    game = vi.Game(players, [cp.sum(x) + cp.sum(y) <= 3])
    program = cp.Problem(cp.Minimize(cp.quad_form(z, P) / 2 + price @ z), [z >= 0, cp.sum(z) <= 3])
    M = np.block([[P[:10, :10], coupling], [-coupling.T, P[10:, 10:]]])

    def repeated(model: object, matrix: np.ndarray, variables: list) -> Outcome:
        times = []
        for _ in range(300):
            price.value = base * (1 + 0.01 * rng.uniform(-1, 1, 20))
            started = time.perf_counter()
            model.solve()
            times.append(time.perf_counter() - started)
        point = np.concatenate([variable.value for variable in variables])
        value = matrix @ point + price.value
        gap = value @ point - 3 * min(value.min(), 0)
        return Outcome(abs(gap), "median of 300 solves", statistics.median(times))

    entries = [
        Entry("vimodel, game", lambda: repeated(game, M, [x, y])),
        Entry("CVXPY, QP", lambda: repeated(program, P, [z])),
    ]
    compare("Solving again after a 1% change, 20 unknowns", entries, float, repeats)


def import_time(repeats: int) -> None:
    def timed(module: str) -> Entry:
        code = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        command = [sys.executable, "-c", code]
        return Entry(module, lambda: Outcome(None, seconds=float(subprocess.check_output(command))))

    compare("Import", [timed("vimodel"), timed("scipy.sparse.linalg")], None, repeats)
