"""The conformance suite: random subproblems, judged without the backends' own code."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .cones import PSD, Cone, Exponential, Oracle, Power, SecondOrder
from .contract import Backend, Structure, Subproblem
from .convex import Cvxpy
from .errors import ModelError
from .linalg.matrices import LowRank, Matrix, Vector
from .region import Region
from .work import Work

STEP_SIZES = (1e-3, 1.0, 1e3, 1e6)
SIGMA_HAT = 0.15
SIZE = 12
MULTIPLIERS = 3
FORMS: dict[str, Callable[[Vector], Matrix]] = {
    "dense": np.array,
    "sparse": sp.csr_array,
    "matrix-free": lambda m: LinearOperator(m.shape, m.__matmul__, m.T.__matmul__, dtype=float),
}
# Symmetric Jacobians, and one whose skew part is tiny. At a large λ that part still matters.
SKEWS = {"symmetric": 0.0, "low-rank": 0.0, "nearly symmetric": 3e-7}
# Slack for rounding in the membership and normality tests, relative to the vectors' sizes.
ROUNDING = 1e-9


def check_conformance(backend: Backend, step_sizes: Iterable[float] = STEP_SIZES) -> int:
    """Check a backend on every kind of set and Jacobian that it serves, for each λ given.

    Each answer must satisfy the σ̂ rule, lie in the set and carry a true normal. Raises
    ``AssertionError`` at the first that does not, and returns the number of answers checked.

    >>> vi.backends.check_conformance(vi.backends.Interior())
    104
    """
    checked, step_sizes = 0, tuple(step_sizes)
    cases = list(itertools.product(_regions(), FORMS))
    cases += itertools.product(itertools.islice(_regions(), 4), SKEWS)
    if isinstance(backend, Cvxpy):  # which has a program for them
        cases += itertools.product(_lifted_regions(), SKEWS)
    for seed, ((label, region), form) in enumerate(cases):
        multipliers = MULTIPLIERS * label.startswith("lifted")
        structure = Structure(region, form == "matrix-free", multipliers=multipliers)
        if backend.refusal(structure) is not None:
            continue
        solver, rng = backend.start(structure, Work()), np.random.default_rng(seed)
        for step_size in step_sizes:
            if form in FORMS:
                given = FORMS[form](matrix := _saddle_matrix(rng))
            else:
                matrix, given = _symmetric_matrix(
                    rng, form, multipliers, isinstance(backend, Cvxpy)
                )
            point = region.project(rng.normal(size=SIZE))
            value, anchor = rng.normal(size=(2, SIZE))
            data = point, value, given, np.zeros(SIZE), anchor
            copies = [vector.copy() for vector in (point, value, anchor)]
            try:
                with np.errstate(all="ignore"):  # as in a run
                    answer = solver.solve(Subproblem(*data, step_size, SIGMA_HAT))
            except ModelError:
                if form != "nearly symmetric":  # which a method for symmetric ones may refuse
                    raise
                break
            z, normal = answer.point, answer.normal
            error = step_size * (value + matrix @ (z - point) + normal) + z - anchor
            faults = {
                "it changed its input": not np.array_equal(copies, [point, value, anchor]),
                "it gave up": not answer.accurate or answer.gap != 0,
                "the sigma_hat rule fails": not (
                    np.linalg.norm(error) <= SIGMA_HAT * np.linalg.norm(z - point)
                ),
                "the point or its normal is wrong": not _is_pair(region, z, normal),
            }
            for fault in (text for text, found in faults.items() if found):
                raise AssertionError(
                    f"{backend.name} on {label}, {form}, step_size={step_size:g}: {fault}"
                )
            checked += 1
    return checked


def _saddle_matrix(rng: np.random.Generator) -> Vector:
    """A monotone matrix with a large skew part, symmetric once its last rows are negated."""
    half = SIZE // 2
    first, second, coupling = rng.normal(size=(3, half, half))
    blocks = [[first @ first.T, 3 * coupling], [-3 * coupling.T, second @ second.T]]
    return np.block(blocks) / half + 0.1 * np.eye(SIZE)


def _symmetric_matrix(
    rng: np.random.Generator, form: str, multipliers: int, factors: bool = True
) -> tuple[Vector, Matrix]:
    """[[H, Aᵀ], [−A, 0]] for a symmetric H, as an array and as it is given to a backend."""
    primal = SIZE - multipliers
    totals, skew = rng.normal(size=(2, primal)) / 2, rng.normal(size=(primal, primal))
    rows = 2 * np.eye(multipliers, primal) + rng.normal(size=(multipliers, primal)) / 4
    totals, coupling = (
        np.pad(totals, ((0, 0), (0, multipliers))),
        np.pad(rows, ((primal, 0), (0, multipliers))),
    )
    base = (
        coupling.T
        - coupling
        + np.pad(np.eye(primal) + SKEWS[form] * (skew - skew.T), (0, multipliers))
    )
    matrix = base + totals.T @ totals
    if form == "low-rank" and factors:
        return matrix, LowRank(*map(sp.csr_array, (base, totals.T, totals)))
    return matrix, sp.csr_array(matrix)


def _lifted_regions() -> Iterator[tuple[str, Region]]:
    """Sets whose last entries are multipliers."""
    free, triples = np.full(SIZE, np.inf), np.arange(SIZE).reshape(-1, 3)
    lower = np.array([*-free[:3], 0, 0, -1, -np.inf, 0.3, -np.inf, 0, 0, -np.inf])
    yield "lifted polyhedra", Region(lower, np.array([*free[:4], 1, 1, 2, 0.3, *free[8:]]))
    for cones in (
        (SecondOrder(triples[1::2]),),
        (PSD(triples[1::2]),),
        (Exponential(triples[1:2]), Exponential(triples[3:]).dual()),
        (Power(triples[3:], np.array([0.3])).dual(),),
    ):
        yield f"lifted {cones[0].kind} sets", Region(-free, free, cones)


def _regions() -> Iterator[tuple[str, Region]]:
    free, triples = np.full(SIZE, np.inf), np.arange(SIZE).reshape(-1, 3)
    yield "R^n", Region(-free, free)
    yield "an orthant", Region(np.zeros(SIZE), free)
    lower = np.resize([0.0, -np.inf, -0.5, 0.3, -np.inf], SIZE)
    yield "a box", Region(lower, np.resize([np.inf, 0.2, 0.5, 0.3, np.inf], SIZE))
    exponential, power = Exponential(triples[:2]), Power(triples[:2], np.array([0.3, 0.6]))
    for cones in (
        (SecondOrder(triples[:2]), SecondOrder(np.arange(6, 11)[None])),
        (PSD(triples[:1]), PSD(np.arange(3, 9)[None])),
        (exponential, exponential.moved(triples[2:]).dual()),
        (power, power.moved(triples[2:]).dual()),
        (Oracle(np.arange(SIZE)[None], lambda x: x / max(1.0, float(np.linalg.norm(x)))),),
    ):
        yield f"{cones[0].kind} sets", Region(-free, free, cones)


def _is_pair(region: Region, z: Vector, normal: Vector) -> bool:
    """Whether z is in the region and ``normal`` is in its normal cone, from the definitions."""
    slack = ROUNDING * (1 + np.abs(z).max() + np.abs(normal).max())
    plain = np.ones(SIZE, bool)
    for cone in region.cones:
        plain[cone.indices] = False
        for k, indices in enumerate(cone.indices):
            point, force = z[indices], normal[indices]
            if cone.kind == "projection":  # the unit ball
                excess = max(np.linalg.norm(point) - 1, np.linalg.norm(force) - force @ point)
            else:
                outside = _excess(cone, k, point, slack), _excess(cone.dual(), k, -force, slack)
                excess = max(*outside, abs(point @ force))
            if not excess <= slack:
                return False
    inside = (region.lower <= z) & (z <= region.upper)
    blocked = np.where(normal > 0, z >= region.upper - slack, z <= region.lower + slack)
    return bool((inside & (blocked | (np.abs(normal) <= slack)))[plain].all())


def _excess(cone: Cone, k: int, point: Vector, slack: float) -> float:
    """Positive if ``point`` is outside the k-th cone of the batch by more than ``slack``."""
    if cone.kind == "second-order":
        return float(np.linalg.norm(point[1:]) - point[0])
    if cone.kind == "PSD":
        side = int(np.sqrt(2 * point.size))
        upper = np.zeros((side, side))
        upper[np.triu_indices(side)] = point
        upper /= np.where(np.eye(side), 1.0, np.sqrt(2))
        return float(-np.linalg.eigvalsh(upper, UPLO="U")[0])
    primal, (x, y, z) = getattr(cone, "primal", cone), point
    if isinstance(primal, Power):
        alpha = primal.exponents[k]
        x, y = (x, y) if primal is cone else (x / alpha, y / (1 - alpha))
        x, y = x + slack, y + slack
        return float(abs(z) - x**alpha * y ** (1 - alpha)) if min(x, y) > 0 else np.inf
    x, y, z = (x, y, z) if primal is cone else (-y, -x, np.e * z)
    y, z = y + slack, z + slack
    return float(x - slack - y * np.log(z / y)) if min(y, z) > 0 else np.inf
