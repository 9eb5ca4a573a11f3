import numpy as np
import pytest

import vimodel as vi
from planted import boundary_case, monotone_matrix
from problems import Cubic
from vimodel.backends import Linear
from vimodel.methods import GO2, NPE, Hipnex, ergodic_bound, pointwise_bound

L = Cubic.lipschitz


@pytest.fixture(scope="module")
def cubic():
    return Cubic(200)


@pytest.mark.parametrize(
    ("method", "solver", "published"),
    [
        (Hipnex(L, adaptive=False), "lu", 16),
        (Hipnex(L, adaptive=False), "minres", 16),
        (NPE(L), "minres", 23),
        (NPE(L), "lu", 37),
        (GO2(), "lu", 11),
    ],
)
def test_the_papers_table(cubic, method, solver, published):
    options = {"method": method, "backend": Linear(solver), "tol": 1e-6}
    result = vi.solve(cubic.operator, cubic.start, jac=cubic.jacobian, **options)
    assert np.linalg.norm(cubic.operator(result.x)) <= 1e-6
    assert abs(result.subproblem_solves - published) <= (1 if published == 16 else 0.2 * published)


def test_the_default_needs_no_constant_and_few_solves(cubic):
    result = vi.solve(cubic.operator, cubic.start, jac=cubic.jacobian)
    np.testing.assert_allclose(result.x, cubic.solution(), atol=1e-8)
    assert result.subproblem_solves <= 6


def test_matrix_free_takes_few_products(cubic):
    result = vi.solve(cubic.operator, cubic.start, jac=cubic.products)
    np.testing.assert_allclose(result.x, cubic.solution(), atol=1e-7)
    assert 0 < result.stats.jacobian_products <= 600


class Smooth:
    """F(x) = Mx + sin(x)/2 + x/2 + q, whose Jacobian has the Lipschitz constant 1/2."""

    lipschitz = 0.5

    def __init__(self, constrained, seed=0):
        rng = np.random.default_rng(seed)
        self.M, free = monotone_matrix(rng, 10, modulus=0), 2 * rng.normal(size=10)
        self.solution = np.maximum(free, 0) if constrained else free
        self.q = 0
        self.q = self.solution - free - self.F(self.solution)
        self.start = 3 * rng.random(10)
        self.over = vi.sets.Orthant() if constrained else None

    def F(self, x):
        return self.M @ x + (np.sin(x) + x) / 2 + self.q

    def solve(self, method, **options):
        passes = []
        options |= {"method": method, "callback": passes.append}
        jac = lambda x: self.M + np.diag(np.cos(x) + 1) / 2  # noqa: E731
        return vi.solve(self.F, self.start, self.over, jac, **options), passes


@pytest.mark.parametrize(
    ("constrained", "backend", "sigma_hat"),
    [
        (False, "linear", 0.0),
        (False, Linear("gmres"), 0.3),
        (True, "interior", 0.0),
        (True, "tseng", 0.15),
    ],
)
def test_both_invariants_and_the_update_rules_hold_at_every_pass(constrained, backend, sigma_hat):
    problem = Smooth(constrained)
    lipschitz, theta = problem.lipschitz, (1 - sigma_hat) * (1 - 2 * sigma_hat) / 2
    theta_hat = theta * (sigma_hat / (1 - sigma_hat) + theta / (1 - sigma_hat) ** 2)
    eta = 2 * theta_hat / (0.95 * lipschitz)
    tau = min(np.roots([theta, -2 * theta - eta * lipschitz / 2, theta - theta_hat]))
    method = Hipnex(lipschitz, adaptive=False, sigma_hat=sigma_hat)
    result, passes = problem.solve(method, backend=backend, tol=1e-7)

    def distance(y, normal, x, step):
        return step * lipschitz / 2 * np.linalg.norm(step * (problem.F(y) + normal) + y - x)

    y, normal, x, solves = problem.start, np.zeros(10), problem.start, 0
    step = np.sqrt(2 * theta / (lipschitz * np.linalg.norm(problem.F(y))))
    for now in passes:
        assert now.step_size == pytest.approx(step, rel=1e-9)
        np.testing.assert_allclose(now.anchor, x, atol=1e-9)
        before = distance(y, normal, x, step)
        assert before <= theta * (1 + 1e-9)
        assert now.iteration == solves + (before > theta_hat)
        y, normal, solves = now.point, now.normal, now.iteration
        assert distance(y, normal, x, step) <= theta_hat * (1 + 1e-9)
        assert (normal <= 0).all() and not (normal * y).any()
        large = step * np.linalg.norm(y - x) >= eta
        assert now.kind == ("large" if large else "null")
        x = x - large * tau * step * (problem.F(y) + normal)
        step = step * (1 - tau) if large else step / (1 - tau)
    assert {now.kind for now in passes} == {"large", "null"}
    np.testing.assert_allclose(result.x, problem.solution, atol=1e-5)


@pytest.mark.parametrize("constrained", [False, True])
def test_runs_stay_under_the_bounds_and_report_the_ergodic_certificate(constrained):
    problem = Smooth(constrained)
    method = Hipnex(problem.lipschitz, adaptive=False)
    result, passes = problem.solve(method, tol=1e-6)
    distance = np.linalg.norm(problem.start - problem.solution)
    first = np.linalg.norm(problem.F(problem.start))
    for tol in (1, 1e-2, 1e-6):
        needed = 1 + next(k for k, now in enumerate(passes) if now.residual <= tol)
        # A pair is an ergodic triple with ε = 0.
        assert needed <= ergodic_bound(method, distance, tol, first)
        assert needed <= pointwise_bound(method, distance, tol, first)

    large = [now for now in passes if now.kind == "large"]
    weights = np.array([now.step_size for now in large])
    points = np.array([now.point for now in large])
    forces = np.array([problem.F(now.point) + now.normal for now in large])
    y, v = (np.average(rows, 0, weights) for rows in (points, forces))
    epsilon = np.average(((points - y) * (forces - v)).sum(axis=1), weights=weights)
    ergodic = result.ergodic
    np.testing.assert_allclose(
        [*ergodic.y, *ergodic.v, ergodic.epsilon], [*y, *v, epsilon], 0, 1e-10
    )
    for other in 5 * np.random.default_rng(0).random((200, 10)):
        assert (v - problem.F(other)) @ (y - other) >= -epsilon
    eta = 0.5 / (0.95 * problem.lipschitz)
    tau = min(np.roots([0.5, -1 - eta * problem.lipschitz / 2, 0.25]))
    rate = 2 * distance**2 / (eta * (tau * len(large)) ** 1.5)
    assert np.linalg.norm(v) <= rate / np.sqrt(1 - 0.95**2)
    assert epsilon <= rate * distance / (1 - 0.95**2)


def test_the_bounds_are_within_the_papers_closed_forms():
    method = Hipnex(2.0, adaptive=False, sigma=0.25)  # η = 4θ/L
    logarithm = np.ceil(4 * np.log(2.5 * 3 / 1e-3))  # λ₁²L = 1/3
    pointwise = np.ceil(16 * 2 * 25 / 1e-3) + logarithm
    ergodic = np.ceil(32 * (2 / 9) ** (1 / 3) * (2 * 125 / 1e-3) ** (2 / 3)) + logarithm
    assert 0.5 * pointwise < pointwise_bound(method, 5, 1e-3, 3) <= pointwise
    assert 0.5 * ergodic < ergodic_bound(method, 5, 1e-3, 3) <= ergodic


@pytest.mark.parametrize("method", ["npe", "go2", NPE(2.0), Hipnex(2.0), Hipnex(2.0, False)])
@pytest.mark.parametrize("kind", ["all of Rⁿ", "polyhedron", "PSD cone", "projection"])
def test_every_method_solves_over_sets(method, kind):
    planted, over, _ = boundary_case(kind)
    np.testing.assert_allclose(planted.solve(over, method=method).x, planted.solution, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "slope", "skew", "far", "most"),
    [(np.arctan, lambda x: 1 / (1 + x * x), 0.01, 100, 120), (np.exp, np.exp, 1, 15, 100)],
)
@pytest.mark.parametrize("over", [None, vi.sets.Box(-500, 500)])
def test_far_starts_where_newton_fails(function, slope, skew, far, most, over):
    rng = np.random.default_rng(1)
    K, solution = rng.normal(size=(30, 30)) / 5, rng.normal(size=30)
    K = skew * (K - K.T)
    result = vi.solve(
        lambda x: function(x) - function(solution) + K @ (x - solution),
        far * rng.normal(size=30),
        over,
        lambda x: np.diag(slope(x)) + K,
    )
    np.testing.assert_allclose(result.x, solution, atol=1e-6)
    assert result.subproblem_solves <= most


@pytest.mark.parametrize(
    ("settings", "culprit"),
    [
        ({"adaptive": False}, "lipschitz"),
        ({"lipschitz": -1}, "lipschitz"),
        ({"sigma_hat": 0.5}, "sigma_hat"),
        ({"sigma_hat": 0.25, "theta": 0.375}, "theta"),
        ({"theta": 0}, "theta"),
        ({"sigma": 1}, "sigma"),
    ],
)
def test_parameter_ranges_are_checked(settings, culprit):
    with pytest.raises(vi.ModelError, match=culprit):
        Hipnex(**settings)
