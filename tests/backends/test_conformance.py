from dataclasses import replace

import pytest

from planted import marked
from vimodel.backends import Answer, Cvxpy, Interior, Linear, Solver, Tseng, check_conformance

BACKENDS = {
    "lu": (Linear("lu"), 20),
    "gmres": (Linear("gmres"), 24),
    "minres": (Linear("minres"), 20),
    "lsqr": (Linear("lsqr"), 24),
    "interior": (Interior(), 104),
    "clarabel": (Cvxpy(), 164),
    "ecos": (Cvxpy("ECOS"), 124),
    "osqp": (Cvxpy("OSQP"), 72),
    "scs": (Cvxpy("SCS"), 164),
    "tseng": (Tseng(), 144),
}


@pytest.mark.parametrize("name", marked(BACKENDS))
def test_every_backend_conforms(name):
    backend, cases = BACKENDS[name]
    assert check_conformance(backend) == cases


def spoilt(change):
    """An interior backend whose subproblems and answers pass through ``change``."""

    class Spoilt(Interior):
        def start(self, structure, work):
            honest, solver = super().start(structure, work), Solver()
            solver.solve = lambda subproblem: change(honest.solve, subproblem)
            return solver

    return Spoilt()


def test_dropping_the_skew_part_is_caught():
    def symmetrise(solve, subproblem):
        jacobian = subproblem.jacobian
        return solve(replace(subproblem, jacobian=(jacobian + jacobian.T) / 2))

    with pytest.raises(AssertionError, match="sigma_hat rule"):
        check_conformance(spoilt(symmetrise), [1.0])


def test_treating_a_nearly_symmetric_jacobian_as_symmetric_is_caught():
    def symmetrise(solve, subproblem):
        jacobian = subproblem.jacobian
        nearly = abs(jacobian - jacobian.T).max() < 1e-5
        return solve(
            replace(subproblem, jacobian=(jacobian + jacobian.T) / 2) if nearly else subproblem
        )

    with pytest.raises(AssertionError, match="nearly symmetric.*sigma_hat rule"):
        check_conformance(spoilt(symmetrise))


def test_a_false_normal_is_caught():
    def cancel(solve, subproblem):
        point = solve(subproblem).point + 0.1
        return Answer(point, -subproblem.operator(point))

    with pytest.raises(AssertionError, match="normal is wrong"):
        check_conformance(spoilt(cancel))
