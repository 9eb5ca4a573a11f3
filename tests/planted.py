"""Problems with a known answer, built without the solver."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from problems import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"no public test data in {DATA}")


needs_ecos = pytest.mark.skipif("ecos" not in vi.backends.available(), reason="needs ECOS")


def marked(names):
    """Backend names as test parameters, with ECOS skipped where it is absent."""
    return [pytest.param(name, marks=needs_ecos) if name == "ecos" else name for name in names]


def monotone_matrix(rng, n, modulus=0.2):
    root, skew = rng.normal(size=(2, n, n)) / np.sqrt(n)
    return root @ root.T / 2 + skew - skew.T + modulus * np.eye(n)


@dataclass
class Planted:
    """F(x) = Mx + exp(x/2) + q on flat x, with −F = ``normal`` at ``solution``."""

    solution: np.ndarray
    normal: np.ndarray
    seed: int = 0

    def __post_init__(self):
        x = self.solution.ravel()
        self.M = monotone_matrix(np.random.default_rng(self.seed), x.size)
        self.q = -self.normal.ravel() - self.M @ x - np.exp(x / 2)

    def F(self, x):
        return (self.M @ x.ravel() + np.exp(x.ravel() / 2) + self.q).reshape(x.shape)

    def jac(self, x):
        return self.M + np.diag(np.exp(x.ravel() / 2) / 2)

    def expression(self, x):
        flat = cp.vec(x, order="C")
        return cp.reshape(self.M @ flat + cp.exp(flat / 2) + self.q, x.shape, order="C")

    def solve(self, over, **options):
        return vi.solve(self.F, np.zeros_like(self.solution), over, self.jac, **options)


def unit(vector):
    return vector / np.linalg.norm(vector)


def boundary_case(kind, seed=0):
    """A planted problem, its set from ``vi.sets`` (or None), and its CVXPY constraints."""
    rng, sets, n = np.random.default_rng(seed), vi.sets, 8
    x, force = rng.uniform(0.1, 0.9, n), rng.uniform(0.2, 2, n)
    if kind == "all of Rⁿ":
        return Planted(x, 0 * x, seed), sets.Reals(), lambda v: []
    if kind == "equalities":
        A = rng.normal(size=(2, n))
        A = np.vstack([A, A.sum(axis=0)])
        over = sets.Polyhedron(A_eq=A, b_eq=A @ x)
        return Planted(x, force[:3] @ A, seed), over, lambda v: [A @ v == A @ x]
    if kind == "box":
        x[:2], x[2:4] = 0, 1
        normal = force * [-1, -1, 1, 1, 0, 0, 0, 0]
        return Planted(x, normal, seed), sets.Box(0, 1), lambda v: [v >= 0, v <= 1]
    if kind == "simplex":
        x[:3] = 0
        x /= x.sum()
        planted = Planted(x, 0.7 - force * (x == 0), seed)
        return planted, sets.Simplex(), lambda v: [v >= 0, cp.sum(v) == 1]
    if kind == "polyhedron":
        A, E = rng.normal(size=(6, n)), rng.normal(size=(1, n))
        A, E = np.vstack([A, A[0], A[0] + A[1]]), np.vstack([E, 2 * E])
        x[0] = 0
        b = A @ x + [0, 0, 0, 1, 1, 1, 0, 0]
        normal = force[:3] @ A[:3] - E[0] - (x == 0)
        over = sets.Polyhedron(A, b, E, E @ x, lower=0)
        return Planted(x, normal, seed), over, lambda v: [A @ v <= b, E @ v == E @ x, v >= 0]
    if kind in ("ball", "projection", "smooth inequalities"):
        center, outward = x, unit(rng.normal(size=n))
        over = {
            "ball": sets.Ball(center, 2),
            "projection": sets.Projection(
                lambda z: center + (z - center) / max(1, np.linalg.norm(z - center) / 2)
            ),
            "smooth inequalities": sets.Inequalities(
                lambda z: (z - center) @ (z - center) - 4, lambda z: 2 * (z - center)
            ),
        }[kind]
        constraints = (lambda v: [cp.norm(v - center) <= 2]) if kind == "ball" else None
        return Planted(center + 2 * outward, force[0] * outward, seed), over, constraints
    if kind == "second-order cone":
        axis = unit(rng.normal(size=n - 1))
        planted = Planted(np.append(1, axis), force[0] * np.append(-1, axis), seed)
        return planted, sets.SecondOrderCone(), lambda v: [cp.norm(v[1:]) <= v[0]]
    if kind == "PSD cone":
        frame = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        inside, outside = frame[:, :2] * force[:2], frame[:, 2:] * force[2:4]
        planted = Planted(inside @ inside.T, -outside @ outside.T, seed)
        return planted, sets.PSDCone(), lambda v: [v >> 0]
    if kind == "exponential cone":
        ratio = x[0] / x[1]
        x[2] = x[1] * np.exp(ratio)
        normal = np.append([1, 1 - ratio, -np.exp(-ratio)], np.zeros(n - 3))
        return Planted(x, normal, seed), None, lambda v: [cp.ExpCone(v[0], v[1], v[2])]
    assert kind == "power cone"
    x[2] = x[0] ** 0.3 * x[1] ** 0.7
    normal = np.append([-0.3 * x[2] / x[0], -0.7 * x[2] / x[1], 1], np.zeros(n - 3))
    return Planted(x, normal, seed), None, lambda v: [cp.PowCone3D(v[0], v[1], v[2], 0.3)]


def solve_model(planted, constraints, **options):
    shape = planted.solution.shape
    x = cp.Variable(shape, symmetric=len(shape) == 2)
    return vi.Problem({x: planted.expression(x)}, constraints(x)).solve(**options)


def unsolved(status, solve, *arguments, **options):
    """The result of a solve that must end with this status and its warning."""
    with pytest.warns(vi.ConvergenceWarning, match=status):
        result = solve(*arguments, **options)
    assert result.status == status
    assert not result.success
    return result
