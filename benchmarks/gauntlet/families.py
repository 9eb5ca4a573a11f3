"""Seeded problems with one answer, many or none, each in its natural units."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .case import INFEASIBLE, MANY, NO_SOLUTION, ONE, Case


def _monotone(rng: Generator, n: int) -> np.ndarray:
    root, skew = rng.normal(size=(2, n, n)) / np.sqrt(n)
    return root @ root.T + (skew - skew.T) * rng.integers(2) + 0.1 * np.eye(n)


def _planted(rng: Generator, M: np.ndarray, bounds: float, rows: int, weak: float = 0.0) -> Case:
    """An answer on this share of its bounds and on some rows. A ``weak`` share has no force."""
    n = len(M)
    x, pressed = rng.normal(size=n), rng.random(n) < bounds
    pressed[: rows + 1] = False
    side = rng.choice([-1.0, 1.0], n)
    room = np.where(pressed, 0.0, rng.choice([0.5, 3.0, np.inf], n) if bounds else np.inf)
    lower, upper = np.where(side < 0, x - room, -np.inf), np.where(side > 0, x + room, np.inf)
    A, equal, tight = rng.normal(size=(rows, n)), rng.random(rows) < 0.3, rng.random(rows) < 0.6
    tight |= equal
    forces = rng.uniform(0.5, 2, n + rows) * (rng.random(n + rows) >= weak)
    q = -M @ x - side * pressed * forces[:n] - (tight * forces[n:]) @ A
    given = {"A": A, "b": A @ x + ~tight, "equal": equal, "tight": tight, "degenerate": weak > 0}
    return Case.of(ONE, M, q, x, lower=lower, upper=upper, **given)


def box(rng: Generator) -> Case:
    return _planted(rng, _monotone(rng, rng.integers(2, 25)), 0.4, 0)


def polyhedron(rng: Generator) -> Case:
    return _planted(rng, _monotone(rng, rng.integers(6, 20)), 0.3, rng.integers(1, 5))


def degenerate(rng: Generator) -> Case:
    return _planted(rng, _monotone(rng, rng.integers(6, 20)), 0.5, rng.integers(4), weak=0.5)


def curved(rng: Generator) -> Case:
    case = _planted(rng, _monotone(rng, rng.integers(4, 12)), 0.3, rng.integers(3))
    cubic, bend = rng.uniform(0, 2, case.x.size), rng.normal(size=case.x.size)
    return replace(case, q=case.q - cubic * (case.x - bend) ** 3, cubic=cubic, bend=bend)


def ball(rng: Generator) -> Case:
    case = _planted(rng, _monotone(rng, rng.integers(4, 10)), 0.0, rng.integers(3))
    outward, pressure = rng.normal(size=case.x.size), rng.uniform(0.5, 2) * (rng.random() < 0.8)
    outward *= (1.0 if pressure else 0.5) / np.linalg.norm(outward)
    ones, q = np.ones(outward.size), case.q - pressure * outward
    return replace(case, q=q, reach=ones, centre=case.x - outward, pressure=pressure)


def vertex(rng: Generator) -> Case:
    """A linear program with one optimal vertex."""
    n, rows = rng.integers(4, 14), rng.integers(1, 4)
    A, x = rng.uniform(0.1, 2, (rows, n)), np.append(rng.uniform(1, 3, rows), np.zeros(n - rows))
    A[:, :rows] += 3 * np.eye(rows)
    q = (x == 0) * rng.uniform(0.1, 2, n) - rng.uniform(0.5, 2, rows) @ A
    given = {"A": A, "b": A @ x, "equal": rng.random(rows) < 0.5, "tight": np.ones(rows, bool)}
    return Case.of(ONE, np.zeros((n, n)), q, x, lower=np.zeros(n), **given)


def beam(rng: Generator) -> Case:
    """A simply supported beam, which may rest on a prop."""
    n = int(10 ** rng.uniform(1.2, 2.7))
    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    load, prop = np.full(n, rng.uniform(0.5, 2)), np.arange(n) == rng.integers(n // 4, n // 2)
    prop &= rng.random() < 0.5
    x = np.linalg.solve(second, np.linalg.solve(second, load - 0.2 * load.sum() * prop))
    upper = np.where(prop, x, rng.choice([1.0, np.inf]))
    return Case.of(ONE, second @ second, -load, x, upper=upper)


def springs(rng: Generator) -> Case:
    """Equations enforced by a stiff penalty."""
    n, stiffness = rng.integers(4, 12), 10 ** rng.uniform(4, 12)
    A = rng.normal(size=(rng.integers(1, n - 1), n))
    x, M = rng.normal(size=n), np.eye(n) + stiffness * A.T @ A
    return Case.of(ONE, M, -M @ x, x, lower=np.full(n, rng.choice([-100, -np.inf])))


def regression(rng: Generator) -> Case:
    """Normal equations of raw features: a constant, years, areas, counts and a trend's square."""
    years, count = rng.integers(1950, 2020, 60), rng.integers(3, 6)
    table = np.c_[np.ones(60), years, rng.uniform(50, 300, 60), rng.integers(1, 6, 60), years**2]
    table = table[:, :count]
    scale = 1e5 / np.abs(table).max(axis=0)
    x, M = scale * rng.normal(size=count), table.T @ table
    return Case.of(ONE, M, -M @ x, x, scale=scale)


def _laplacian(rng: Generator) -> np.ndarray:
    n = rng.integers(3, 25)
    weights = np.triu(rng.uniform(1, 10, (n, n)) * (rng.random((n, n)) < 0.3), 1)
    weights += np.diag(rng.uniform(1, 10, n - 1), 1)
    return np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T


def network(rng: Generator) -> Case:
    """Potentials under balanced loads."""
    M = _laplacian(rng)
    x = rng.normal(size=len(M))
    return Case.of(MANY, M, -M @ x, x, shared=M)


def low_rank(rng: Generator) -> Case:
    """Least squares with fewer observations than unknowns, in a box."""
    n = rng.integers(4, 14)
    table, x = rng.normal(size=(rng.integers(1, n - 1), n)), rng.uniform(0.2, 0.8, n)
    M, bounds = table.T @ table, {"lower": np.zeros(n), "upper": np.ones(n)}
    return Case.of(MANY, M, -M @ x, x, shared=table, **bounds)


def _transport(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    sources, sinks = rng.integers(2, 5, 2)
    A = np.vstack([np.kron(np.eye(sources), np.ones(sinks)), np.tile(np.eye(sinks), sources)])
    x = rng.uniform(1, 5, (sources, sinks)) * (rng.random((sources, sinks)) < 0.7)
    x[0], x[:, 0] = rng.uniform(1, 5, sinks), rng.uniform(1, 5, sources)
    return A, x.ravel()


def transport(rng: Generator) -> Case:
    """Shipments with tied costs, under balances of which one is implied."""
    A, x = _transport(rng)
    q, every = rng.integers(1, 9, len(A)) @ A + (x == 0), np.ones(len(A), bool)
    given = {"A": A, "b": A @ x, "equal": every, "lower": 0 * x, "shared": q[None]}
    return Case.of(MANY, np.zeros((x.size,) * 2), q, x, **given)


def unbalanced(rng: Generator) -> Case:
    case, margin = network(rng), 10 ** rng.uniform(-7, 0)
    q = case.q - margin * np.abs(case.M).sum() * (np.arange(case.x.size) == 0)
    lower = np.full(q.size, rng.choice([-5, -np.inf]))
    return replace(case, truth=NO_SOLUTION, q=q, lower=lower, margin=margin)


def contradictory(rng: Generator) -> Case:
    """A monotone singular system whose constants are outside its range."""
    n, margin = rng.integers(2, 10), 10 ** rng.uniform(-7, 0)
    null, x = rng.normal(size=(2, n))
    across = np.eye(n) - np.outer(null, null) / (null @ null)
    M = across @ _monotone(rng, n) @ across
    return Case.of(NO_SOLUTION, M, margin * n * null - M @ x, x, margin=margin)


def unbounded(rng: Generator) -> Case:
    """A linear program with a free activity that gains a little."""
    case, margin = vertex(rng), 10 ** rng.uniform(-6, 0)
    A, q = case.A.copy(), case.q.copy()
    A[:, -1], q[-1] = -A[:, 0], -q[0] - margin * abs(q[0])
    return replace(case, truth=NO_SOLUTION, A=A, q=q, margin=margin)


def shortage(rng: Generator) -> Case:
    """Demand a little above all capacity."""
    n, margin = rng.integers(2, 10), 10 ** rng.uniform(-9, 0)
    x, M = rng.uniform(1, 5, n), _monotone(rng, n) * rng.integers(2)
    given = {"A": -np.ones((1, n)), "b": -x.sum(keepdims=True) * (1 + margin), "margin": margin}
    return Case.of(INFEASIBLE, M, rng.random(n), x, lower=0 * x, upper=x, **given)


def lopsided(rng: Generator) -> Case:
    """Shipments whose supplies and demands have different totals."""
    case, margin = transport(rng), 10 ** rng.uniform(-8, 0)
    b = case.b + margin * case.b.sum() * (np.arange(case.b.size) == 0)
    return replace(case, truth=INFEASIBLE, b=b, margin=margin)


def apart(rng: Generator) -> Case:
    """A ball, and a half-space that just misses it."""
    n, margin = rng.integers(2, 8), 10 ** rng.uniform(-5, 0)
    x, row = rng.normal(size=(2, n))
    given = {"A": row[None], "b": np.array([row @ x - np.linalg.norm(row) * (1 + margin)])}
    given |= {"reach": np.ones(n), "centre": x, "margin": margin}
    return Case.of(INFEASIBLE, _monotone(rng, n), rng.normal(size=n), x, **given)


FAMILIES = (
    *(box, polyhedron, degenerate, curved, ball, vertex, beam, springs, regression),
    *(network, low_rank, transport),
    *(unbalanced, contradictory, unbounded, shortage, lopsided, apart),
)
