"""How the time to translate a model grows with its size."""

import time

import numpy as np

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
    translate(model, np.inf).model()
    return built - started, time.perf_counter() - built


def pyomo() -> None:
    pyomo_chain(10)
    rows = []
    for size in (10_000, 100_000):
        built, translated = pyomo_chain(size)
        rows.append([f"{size:,}", f"{built:.3g}", f"{translated:.3g}", f"{translated / built:.2f}"])
    print_table("Pyomo models", ["conditions", "Pyomo builds", "vimodel translates", "ratio"], rows)
