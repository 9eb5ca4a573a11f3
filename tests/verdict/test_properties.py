"""Drawn operators, sets, scalings and starts, judged by a separately computed natural residual."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import vimodel as vi
from planted import monotone_matrix
from vimodel import sets

CURVES = [np.zeros_like, np.tanh, np.arctan, lambda x: x**3, lambda x: np.exp(x / 3)]


def draw_set(kind, rng, n):
    """A set, and a projection on it that shares no code with the package."""
    if kind == "free":
        return None, lambda x: x
    if kind == "box":
        lower = rng.choice([-np.inf, -1, 0, 1], n)
        upper = rng.choice([1, 3, np.inf], n)
        return sets.Box(lower, upper), lambda x: np.clip(x, lower, upper)
    if kind in ("ball", "oracle"):
        center = rng.normal(size=n)
        project = lambda x: center + (x - center) / max(1, np.linalg.norm(x - center))  # noqa: E731
        return sets.Ball(center, 1) if kind == "ball" else sets.Projection(project), project
    if kind == "cone":

        def project(x):
            radius = np.linalg.norm(x[1:])
            if radius <= abs(x[0]):
                return x * (x[0] > 0)
            return (x[0] + radius) / 2 * np.append(1, x[1:] / radius)

        return sets.SecondOrderCone(), project
    if kind == "simplex":
        A, b = np.vstack([-np.eye(n), np.ones(n), -np.ones(n)]), np.append(np.zeros(n), [1, -1])
        over = sets.Simplex()
    else:
        A = rng.normal(size=(n + 2, n))
        A[-1] = A[0]
        b = A @ rng.normal(size=n) + rng.choice([0.0, 1.0], n + 2)
        factors = 10.0 ** rng.choice([-6, 0, 6], n + 2)
        over = sets.Polyhedron(factors[:, None] * A, factors * b)

    def project(x):  # Lawson and Hanson's least-distance programming
        system, last = np.vstack([-A.T, A @ x - b - 1e-12]), np.eye(n + 1)[-1]
        residual = system @ nnls(system, last)[0] - last
        return x - residual[:-1] / residual[-1]

    return over, project


@st.composite
def problems(draw, modulus):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 8))
    kinds = ["free", "box", "ball", "oracle", "cone", "simplex", "polyhedron"]
    over, project = draw_set(draw(st.sampled_from(kinds)), rng, n)
    modulus, curve = draw(modulus), draw(st.sampled_from(CURVES))
    M, q = monotone_matrix(rng, n, modulus), 2 * rng.normal(size=n)
    if modulus == 0:
        keep = rng.random(n) < 0.6
        M = M * np.outer(keep, keep)
    factor = 10.0 ** draw(st.sampled_from([-9, 0, 9]))
    start = draw(st.sampled_from([0, 1, 100])) * rng.normal(size=n)

    def F(x):
        return M @ x + curve(x) + q

    affine = curve is CURVES[0] and draw(st.booleans())
    operator = vi.Affine(factor * M, factor * q) if affine else lambda x: factor * F(x)
    return operator, start, over, lambda x: np.linalg.norm(x - project(x - F(x)))


@settings(max_examples=150)
@given(problems(st.sampled_from([0.05, 1.0])))
def test_every_strongly_monotone_problem_is_solved(problem):
    *arguments, natural_residual = problem
    result = vi.solve(*arguments)
    assert result.success
    assert natural_residual(result.x) <= 1e-6


@settings(max_examples=80)
@given(problems(st.sampled_from([0.0, -1.0])))
def test_whatever_is_called_solved_is(problem):
    *arguments, natural_residual = problem
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.solve(*arguments, max_iter=60)
    assert not result.success or natural_residual(result.x) <= 1e-6 * (
        1 + np.abs(result.x).max() / 1e3
    )
    assert result.status != "infeasible"
