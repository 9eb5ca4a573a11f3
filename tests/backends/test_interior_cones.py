"""The interior-point backend on cones: public problems, large matrices and many small cones."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import conic
import vimodel as vi
from planted import needs_data
from vimodel_backends.cones import Exponential, Power
from vimodel_backends.cones.nonsymmetric import SmoothBarrier
from vimodel_backends.linalg.congruence import Congruence
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.work import Work

TRIPLES = np.arange(60).reshape(-1, 3)
CONES = [Exponential(TRIPLES), Power(TRIPLES, np.linspace(0.02, 0.98, 20))]


@needs_data
def test_the_public_conic_problems():
    counts = []
    for program in conic.conic_programs():
        x, constraints = program.model()
        # Polishing qap5 to rounding takes longer than solving all the others.
        tol = 1e-6 if program.name.startswith("qap5") else None
        result = vi.Problem({x: program.cost}, constraints).solve(tol=tol)
        assert program.error(result.x) <= 1e-5, program.name
        counts.append(result.stats.factorisations)
    assert sorted(counts)[-2] <= 60  # varun's count depends on how the processor's BLAS rounds


@pytest.mark.parametrize("cone", [*CONES, *(cone.dual() for cone in CONES)])
@pytest.mark.parametrize("margin", [1.0, 1e-4])
def test_the_scaling_of_a_nonsymmetric_cone(cone, margin):
    rng, barrier = np.random.default_rng(0), SmoothBarrier(cone)
    slack, dual = (
        side.project(rng.normal(size=(20, 3))) + margin * barrier.identity()
        for side in (cone, cone.dual())
    )
    scaling = barrier.scaling(slack, dual)
    np.testing.assert_allclose(scaling.apply(slack), dual, atol=1e-7)
    assert (np.linalg.eigvalsh(scaling.matrix) > 0).all()
    step = rng.normal(size=(20, 3)) * 3
    length = barrier.longest_step(slack, step, False, np.inf)
    inside, outside = (slack + share * length * step for share in (1, 1.01))
    assert np.allclose(cone.project(inside), inside, rtol=0, atol=1e-12)
    assert not np.allclose(cone.project(outside), outside, rtol=0, atol=1e-12)


@pytest.mark.parametrize("cone", CONES)
def test_the_derivatives_of_a_barrier(cone):
    points = cone.project(np.random.default_rng(0).normal(size=(20, 3))) + 0.3 * cone.centre()
    slope, hessian = cone.derivatives(points)
    np.testing.assert_allclose(cone.derivatives(cone.centre())[0], cone.centre(), atol=1e-9)
    np.testing.assert_allclose(cone.conjugate(slope), points, atol=1e-10)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        change = cone.derivatives(points - step)[0] - cone.derivatives(points + step)[0]
        np.testing.assert_allclose(change / 2e-6, hessian[:, axis], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_an_eliminated_cone_gives_the_dense_solution(level):
    rng, m, d = np.random.default_rng(0), 9, 78
    rows = sp.random_array((2 * d, m), density=0.05, rng=0).toarray()
    matrix = np.block([[np.eye(m), rows.T], [-rows, level * np.eye(2 * d)]])
    frames = np.linalg.qr(rng.normal(size=(2, 12, 12)))[0]
    part = Congruence(m + np.arange(2 * d).reshape(2, d), frames, 10 ** rng.uniform(-3, 3, (2, d)))
    system, rhs = NewtonSystem(Work(dense_limit=8 * d * d - 1)), rng.normal(size=m + 2 * d)
    system.factor(sp.csr_array(matrix), 1e-3, Curvature(np.zeros(m + 2 * d), congruences=[part]))
    matrix += sp.block_diag([np.zeros((m, m)), *part.blocks()]) + 1e-3 * np.eye(m + 2 * d)
    np.testing.assert_allclose(system.solve(rhs), np.linalg.solve(matrix, rhs), atol=1e-7)


def test_a_large_matrix_inequality_needs_no_dense_block():
    root, t = np.random.default_rng(0).normal(size=(200, 200)), cp.Variable()
    vi.Problem({t: 1}, [t * np.eye(200) >> root + root.T]).solve(dense_limit=1e7)
    assert t.value == pytest.approx(np.linalg.eigvalsh(root + root.T)[-1], rel=1e-7)


def test_memory_grows_with_the_number_of_exponential_cones():
    peaks = []
    for count in (300, 300, 3000):  # the first pays for imports
        x, t = cp.Variable(count), cp.Variable(count)
        target = np.linspace(-1, 1, count)
        tracemalloc.start()
        vi.Problem(
            {x: x - target - np.exp(target), t: 1}, [cp.ExpCone(x, np.ones(count), t)]
        ).solve()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(x.value, target, atol=1e-6)
    assert peaks[2] <= 12 * peaks[1]
