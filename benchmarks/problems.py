"""The benchmark problems, as plain data. The tests use them too."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import LinearOperator

# Public test problems: the folders tntp, maros_meszaros and lcp. See docs/benchmarks.md.
DATA = Path(os.environ.get("VIMODEL_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Cubic:
    """The paper's problem: min over x, max over y of (L/6)‖x‖³ + yᵀ(Ax − b)."""

    lipschitz = 1e-3

    def __init__(self, n: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
        self.n, self.A = n, left * 20.0 ** (-np.arange(1, n + 1) / n) @ right.T
        self.b = rng.normal(size=n) / np.sqrt(n)
        self.start = rng.normal(size=2 * n) / np.sqrt(n)

    def solution(self) -> np.ndarray:
        x = np.linalg.solve(self.A, self.b)
        return np.append(x, -self.lipschitz / 2 * np.linalg.norm(x) * np.linalg.solve(self.A.T, x))

    def operator(self, z: np.ndarray) -> np.ndarray:
        x, y = z[: self.n], z[self.n :]
        gradient = self.lipschitz / 2 * np.linalg.norm(x) * x
        return np.append(gradient + y @ self.A, self.b - self.A @ x)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        x, size = z[: self.n], np.linalg.norm(z[: self.n])
        hessian = self.lipschitz / 2 * (size * np.eye(self.n) + np.outer(x, x / size))
        return np.block([[hessian, self.A.T], [-self.A, np.zeros_like(self.A)]])

    def products(self, z: np.ndarray) -> LinearOperator:
        x, size = z[: self.n], np.linalg.norm(z[: self.n])

        def product(v: np.ndarray) -> np.ndarray:
            dx, dy = v[: self.n], v[self.n :]
            curvature = self.lipschitz / 2 * (size * dx + x * (x @ dx) / size)
            return np.append(curvature + dy @ self.A, -(self.A @ dx))

        return LinearOperator((z.size, z.size), product, dtype=float)


def dense_lcp(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """M = BBᵀ + S − Sᵀ + 0.01 I, q, and the planted solution, half of which is zero."""
    rng = np.random.default_rng(seed)
    B, S = rng.normal(size=(n, n // 4)) / np.sqrt(n), rng.normal(size=(n, n)) / np.sqrt(n)
    M = B @ B.T + S - S.T + 0.01 * np.eye(n)
    zero = rng.permutation(n) < n // 2
    solution, slack = np.where(zero, 0, rng.random(n)), np.where(zero, rng.random(n), 0)
    return M, slack - M @ solution, solution


def obstacle(side: int, dimensions: int = 2) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """−Δu + 10 ∂ₓu + 5 on the unit square or cube, upwind and times h²: M, q, the lower bound."""
    h = 1 / (side + 1)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    upwind = sp.diags_array([-10 * h, 10 * h], offsets=[-1, 0], shape=(side, side))
    squares = (h * np.arange(1, side + 1) - 0.5) ** 2
    M, distance = second + upwind, squares
    for _ in range(dimensions - 1):
        M, distance = sp.kronsum(M, second), np.add.outer(squares, distance).ravel()
    return sp.csr_array(M), np.full(distance.size, 5 * h * h), 0.3 - 3 * distance


def box_residual(x: np.ndarray, value: np.ndarray, lower: object, upper: object = np.inf) -> float:
    """The natural residual over a box."""
    return float(np.linalg.norm(np.clip(value, x - upper, x - lower)))


@dataclass
class QP:
    """Minimise ½xᵀPx + qᵀx over low ≤ Ax ≤ high and lower ≤ x ≤ upper; 1e20 is infinite."""

    name: str
    P: sp.csr_array
    q: np.ndarray
    A: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    objective: float

    def polyhedron(self) -> dict[str, object]:
        """The arguments of ``vi.sets.Polyhedron``."""
        equal = self.low == self.high
        return {
            "A_ub": sp.vstack([self.A[~equal], -self.A[~equal]]),
            "b_ub": np.append(self.high[~equal], -self.low[~equal]),
            "A_eq": self.A[equal],
            "b_eq": self.low[equal],
            "lower": self.lower,
            "upper": self.upper,
        }

    def error(self, x: np.ndarray) -> float:
        """The larger of the relative errors in the objective and in feasibility."""
        objective = x @ (self.P @ x) / 2 + self.q @ x
        rows = np.append(self.A @ x, x)
        low, high = np.append(self.low, self.lower), np.append(self.high, self.upper)
        sizes = np.maximum(np.append(abs(self.A) @ np.abs(x), np.abs(x)), 1.0)
        violation = (np.maximum(low - rows, rows - high) / sizes).max()
        return max(abs(objective - self.objective) / max(abs(self.objective), 1.0), violation)


def maros_meszaros() -> list[QP]:
    """The convex quadratic programs of Maros and Mészáros that the data folder holds."""
    folder, programs = DATA / "maros_meszaros", []
    for name, objective in json.loads(
        (folder / "objectives.json").read_text(encoding="utf-8")
    ).items():
        data = scipy.io.loadmat(folder / f"{name}.mat")
        P, A = (sp.csr_array(data[key], dtype=float) for key in "PA")
        q, low, high = (data[key].astype(float).ravel() for key in "qlu")
        rows = A.shape[0] - q.size
        sides = low[:rows], high[:rows], low[rows:], high[rows:]
        programs.append(QP(name, P, q, A[:rows], *sides, objective))
    return programs


def published_flows(name: str) -> np.ndarray:
    """The best known equilibrium link flows of a TNTP network."""
    return np.loadtxt(DATA / "tntp" / f"{name}_flow.tntp", skiprows=1, usecols=2)


def excess_time(network: object, flows: np.ndarray, times: np.ndarray) -> float:
    """The share of all travel time that the shortest routes would save. All nodes are open."""
    graph = sp.csr_array((times, (network.tail, network.head)), shape=network.trips.shape)
    return abs(1 - (network.trips * dijkstra(graph)).sum() / (flows @ times))
