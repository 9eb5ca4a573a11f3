"""Models for the layers of both frameworks. None is symmetric or linear."""

import cvxpy as cp
import numpy as np

import vimodel as vi

TURN = np.array([[2.0, 1, 0, -1], [-1, 2, 1, 0], [0, -1, 2, 1], [1, 0, -1, 2]])
PUSH = np.array([3.0, -4, -2, 1])


def constrained(kind):
    """A problem, its parameters, its outputs, and values at which its constraints are active."""
    x, M, q, level = cp.Variable(4), cp.Parameter((4, 4)), cp.Parameter(4), cp.Parameter()
    limit = {
        "bounds": lambda: x >= level - 0.5,
        "equation": lambda: cp.sum(x) == level,
        "ball": lambda: cp.norm(x) <= level,
        "cone": lambda: cp.SOC(level + x[0], x[1:]),
        "matrix": lambda: cp.bmat([[level + x[0], x[1]], [x[1], 1 + x[3]]]) >> 0,
        "curved": lambda: cp.exp(x) <= 1 + level,
        "moving": lambda: x[1] <= level * vi.given(x[2]),
    }[kind]()
    problem = vi.Problem({x: M @ x + q + x**3 / 5}, [limit])
    return problem, [M, q, level], [x, limit], (TURN, PUSH, np.array(0.5))


KINDS = ("bounds", "equation", "ball", "cone", "matrix", "curved", "moving")


def supply():
    """x is half of the price, but at least 0 and at most the capacity."""
    x, price, capacity = cp.Variable(nonneg=True), cp.Parameter(name="price"), cp.Parameter()
    return vi.Problem({x: 2 * x - price}, [x <= capacity]), [price, capacity], [x]
