from dataclasses import replace

import pytest

from planted import marked
from vimodel.backends import Answer, Cvxpy, Interior, Linear, Solver, Tseng, check_conformance

BACKENDS = {
    "lu": (Linear("lu"), 8),
    "gmres": (Linear("gmres"), 12),
    "minres": (Linear("minres"), 12),
    "lsqr": (Linear("lsqr"), 12),
    "interior": (Interior(), 40),
    "clarabel": (Cvxpy(), 56),
    "ecos": (Cvxpy("ECOS"), 40),
    "osqp": (Cvxpy("OSQP"), 24),
    "scs": (Cvxpy("SCS"), 56),
    "tseng": (Tseng(), 96),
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


def test_a_false_normal_is_caught():
    def cancel(solve, subproblem):
        point = solve(subproblem).point + 0.1
        return Answer(point, -subproblem.operator(point))

    with pytest.raises(AssertionError, match="normal is wrong"):
        check_conformance(spoilt(cancel))
