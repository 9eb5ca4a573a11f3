"""Pickle one object of every public class, before and after use, with the vimodel on the path.

Run it with a release on the path: ``python write_pickles.py pickles/<commit>``.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import vimodel as vi
from vimodel import backends, methods, sets

TARGET = np.array([2.0, 1.5])


def pull(x):
    return x - TARGET


def unit_slope(x):
    return np.eye(2)


def disc(x):
    return np.array([x @ x - 1])


def clipped(x):
    return np.clip(x, 0, 1)


def models():
    """Each with the variables and the parameter that a user would store beside it."""
    x, y, p = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(name="p", value=3.0)
    z, cap = cp.Variable(2, name="z", nonneg=True), x + y <= 1
    one = vi.Player(x, (x - p) ** 2 + cp.abs(x), name="one")
    two = vi.Player(y, cp.Maximize(-((y - 2) ** 2)), [y >= -5])
    penalty = cp.norm1(z) + cp.sum_squares(z) / 2 - cp.log(x)
    named = {"x": x, "y": y, "z": z, "p": p, "cap": cap}
    return {
        "Problem": named | {"model": vi.Problem({x: x - p, y: y - 2}, [cap])},
        "penalty": named | {"model": vi.Problem({z: z - p, x: 1}, penalty=penalty)},
        "function": named | {"model": vi.Problem({z: vi.Operator(pull)}, [cp.sum(z) <= p - 2])},
        "Game": named | {"model": vi.Game([one, two], [cap])},
        "Saddle": named | {"model": vi.Saddle((x - p) ** 2 - y**2 + 2 * x * y, x, y)},
    }


def arguments():
    """Each as the keyword of ``vi.solve`` that takes it."""
    over = [
        sets.Reals(),
        sets.Orthant(),
        sets.Box(0, [1, 3]),
        sets.Simplex(1),
        sets.Ball(0, 1),
        sets.Polyhedron([[1, 1]], [1], lower=0),
        sets.SecondOrderCone(),
        sets.PSDCone(),
        sets.Inequalities(disc),
        sets.Projection(clipped),
        sets.Product([(sets.Box(0, 1), 1), (sets.Reals(), 1)]),
    ]
    kinds = {
        "F": [vi.Affine(np.eye(2), -TARGET), vi.Operator(pull, unit_slope)],
        "over": over,
        "method": [methods.Hipnex(1.0, False), methods.NPE(1.0), methods.GO2()],
        "backend": [
            backends.Linear("gmres"),
            backends.Interior(),
            backends.Cvxpy("CLARABEL", {"max_iter": 150}),
            backends.Tseng(0.5),
        ],
    }
    return {type(item).__name__: {key: item} for key, items in kinds.items() for item in items}


def labelled():
    """A model with labels, its result, and an expression whose value there is 6."""
    price, p = vi.variable(["DE", "FR"], name="price"), cp.Parameter(name="p", value=3.0)
    cap = price[1] <= 1
    model = vi.Problem({price: price - p}, [cap])
    parts = {"model": model, "report": model.check(), "result": model.solve()}
    return parts | {"price": price, "rent": p * vi.dual(cap)}


def use(given):
    if "model" in given:
        return given["model"].solve()
    if isinstance(given.get("over"), sets.PSDCone):
        return vi.solve(lambda X: X - np.diag([1, -1]), np.zeros((2, 2)), **given)
    others = {key: item for key, item in given.items() if key != "F"}
    return vi.solve(given.get("F", pull), np.zeros(2), **others)


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name in [*models(), *arguments()]:
        given = (models() | arguments())[name]
        unused, result = pickle.dumps(given), use(given)
        stored = {"unused": unused, "used": pickle.dumps(given), "result": pickle.dumps(result)}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stored))
    if hasattr(vi, "variable"):  # from format 4 on
        (folder / "labelled.pickle").write_bytes(pickle.dumps(labelled()))
    others = [vi.Status.STALLED, vi.ModelError("bad"), vi.ConvergenceWarning("slow")]
    others += [backends.SubproblemError("lost"), backends.Answer(TARGET, -TARGET)]
    (folder / "others.pickle").write_bytes(pickle.dumps(others))


if __name__ == "__main__":
    import write_pickles  # so that its functions are stored under a name that tests can import

    write_pickles.write(Path(sys.argv[1]))
