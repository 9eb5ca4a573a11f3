"""One constrained model, solved by the dispatcher's backend and then by another."""

import cvxpy as cp
import numpy as np

import vimodel as vi

M = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])  # not symmetric: no objective has this gradient
x = cp.Variable(3, nonneg=True, name="x")
budget = cp.sum(x) <= 1
problem = vi.Problem({x: M @ x + cp.exp(x) - np.array([5, 4, 1])}, [budget])

print(problem.explain())
for backend in ("auto", "tseng"):
    x.value = None  # otherwise the second solve would start at the answer
    result = problem.solve(backend=backend)
    print(f"\n{result}\n     budget price: {budget.dual_value:.6f}")
