"""How the cost of reading a model grows with its size."""

import time

import cvxpy as cp
import numpy as np

import problems
import vimodel as vi
from harness import print_table


def pyomo_chain(size: int) -> tuple[float, float]:
    """The seconds that Pyomo takes to build so many conditions, and vimodel to translate them."""
    import pyomo.environ as pyo
    from pyomo.mpec import Complementarity, complements

    from vimodel.pyomo.system import translate

    def rule(m: object, i: int) -> object:
        flow = 3 * m.x[i] - m.x[(i + 1) % size] - m.x[(i - 1) % size]
        return complements(m.x[i] >= 0, flow + pyo.exp(m.x[i] / 10) >= i % 4)

    started = time.perf_counter()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size))
    model.pairs = Complementarity(range(size), rule=rule)
    built = time.perf_counter()
    translate(model, np.inf, np.inf).model()
    return built - started, time.perf_counter() - built


def pyomo() -> None:
    pyomo_chain(10)
    rows = []
    for size in (10_000, 100_000):
        built, translated = pyomo_chain(size)
        rows.append([f"{size:,}", f"{built:.3g}", f"{translated:.3g}", f"{translated / built:.2f}"])
    print_table("Pyomo models", ["conditions", "Pyomo builds", "vimodel translates", "ratio"], rows)


def cournot(size: int) -> vi.Problem:
    outputs = [cp.Variable(nonneg=True) for _ in range(size)]
    price = 100 - cp.sum(cp.hstack(outputs))
    costs = [(1 + k / size - price) * q + q**2 for k, q in enumerate(outputs)]
    return vi.Game([vi.Player(q, cost, [q <= 5]) for q, cost in zip(outputs, costs, strict=True)])


def ring(size: int) -> vi.Problem:
    x = [cp.Variable(nonneg=True) for _ in range(size)]
    F = {x[k]: 2 * x[k] + x[k - 1] / 2 + cp.exp(x[k]) - 2 - k % 3 for k in range(size)}
    return vi.Problem(F, [x[k] + x[k - 1] <= 1 for k in range(size)])


def players() -> None:
    """Building and solving, at the best of three runs."""

    def seconds(make: object, size: int) -> float:
        started = time.perf_counter()
        assert make(size).solve().success
        return time.perf_counter() - started

    rows = []
    for name, make in (("players", cournot), ("variables and constraints", ring)):
        small, large = (min(seconds(make, size) for _ in range(3)) for size in (100, 1000))
        rows.append([name, f"{small:.3g}", f"{large:.3g}", f"{large / small:.1f}"])
    print_table("Scalar models", ["of", "100", "1,000", "growth"], rows)


def differences() -> None:
    """Bratu's five-point problem on a grid of 100², with no Jacobian."""
    M, rows = problems.obstacle(100)[0], []
    for name, pattern in (("learnt", None), ("jac_sparsity", M)):
        result = vi.solve(
            lambda u: M @ u - 6 * np.exp(u) / 101**2,
            np.zeros(10_000),
            vi.sets.Box(0, 0.2),
            jac_sparsity=pattern,
        )
        stats = result.stats
        rows.append([name, result.status, stats.operator_evaluations, f"{stats.total_seconds:.2f}"])
    print_table("Finite differences", ["pattern", "status", "evaluations", "seconds"], rows)
