import cvxpy as cp
import numpy as np
import pytest

from vimodel_backends.cones import PSD, Exponential, Power, SecondOrder
from vimodel_backends.linalg.congruence import pack, unpack
from vimodel_backends.linalg.curvature import Curvature

TRIPLES = np.arange(120).reshape(-1, 3)
ALPHA = np.linspace(0.05, 0.95, len(TRIPLES))
CONES = {
    "second-order": (SecondOrder(TRIPLES), lambda p: cp.SOC(p[:, 0], p[:, 1:], axis=1)),
    "exponential": (Exponential(TRIPLES), lambda p: cp.ExpCone(p[:, 0], p[:, 1], p[:, 2])),
    "power": (Power(TRIPLES, ALPHA), lambda p: cp.PowCone3D(p[:, 0], p[:, 1], p[:, 2], ALPHA)),
}


@pytest.mark.parametrize("name", CONES)
def test_projection_matches_cvxpy(name):
    cone, membership = CONES[name]
    points, nearest = np.random.default_rng(0).normal(size=TRIPLES.shape), cp.Variable((40, 3))
    points[:8] = np.round(points[:8])
    cp.Problem(cp.Minimize(cp.sum_squares(nearest - points)), [membership(nearest)]).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(cone.project(points), nearest.value, atol=1e-3)


@pytest.mark.parametrize("name", CONES)
def test_projection_is_exact_over_many_magnitudes(name):
    cone, rng = CONES[name][0], np.random.default_rng(1)
    for _ in range(30):
        points = rng.normal(size=TRIPLES.shape) * 10 ** rng.uniform(-6, 6, TRIPLES.shape)
        size = np.abs(points).max(axis=1, keepdims=True)
        projected = cone.project(points)
        assert np.abs((cone.project(projected) - projected) / size).max() < 1e-11
        assert np.abs(cone.project(points - projected) / size).max() < 1e-11
        assert np.abs((projected * (points - projected) / size**2).sum(axis=1)).max() < 1e-11


def interior_pair(cone, rng):
    def inside():
        return cone.project(rng.normal(size=cone.indices.shape)) + 0.3 * cone.identity()

    return inside(), inside()


SYMMETRIC = [
    SecondOrder(np.arange(8).reshape(2, 4)),
    SecondOrder(np.arange(40)[None]),
    PSD(np.arange(12).reshape(2, 6)),
]


@pytest.mark.parametrize("cone", SYMMETRIC)
def test_nesterov_todd_scaling_maps_the_slack_to_the_dual(cone):
    slack, dual = interior_pair(cone, np.random.default_rng(0))
    scaling, curvature = cone.scaling(slack, dual), Curvature(np.zeros(slack.size))
    scaling.add_to(curvature)
    product = curvature.diagonal * slack.ravel()
    curvature.add_coupling(slack.ravel(), product)
    np.testing.assert_allclose(product, dual.ravel(), atol=1e-10)
    np.testing.assert_allclose(scaling.apply(slack), dual, atol=1e-10)


@pytest.mark.parametrize("cone", SYMMETRIC)
def test_longest_step_ends_on_the_boundary(cone):
    rng = np.random.default_rng(0)
    values, step = interior_pair(cone, rng)[0], rng.normal(size=cone.indices.shape)
    length = cone.longest_step(values, step, False, np.inf)
    for factor, inside in ((0.999, True), (1.001, False)):
        point = values + factor * length * step
        assert np.array_equal(cone.project(point), point) == inside


def test_packing_preserves_inner_products():
    first, second = (m + m.T for m in np.random.default_rng(0).normal(size=(2, 5, 5)))
    assert pack(first) @ pack(second) == pytest.approx(np.trace(first @ second))
    np.testing.assert_allclose(unpack(pack(first)), first)
