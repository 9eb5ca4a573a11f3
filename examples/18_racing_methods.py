# %% [markdown]
# # 18. Which method wins?
#
# Two firms choose their outputs, and share a capacity. Their costs rise steeply, so F is nonlinear.
# We declare the market once, and race nine methods on it.

# %%
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

q = cp.Variable(2, nonneg=True, name="q")
price = 10 - cp.sum(q)
marginal_cost = np.array([1, 2]) + cp.multiply([0.1, 0.4], q**3)
market = vi.Problem({q: marginal_cost - price + q}, [cp.sum(q) <= 6])

first_order = ["projection", "extragradient", "popov", "fbf", "golden_ratio"]
second_order = ["proximal_point", "josephy", "semismooth", "hipnex"]
results = {}
for name in first_order + second_order:
    q.value = np.array([0.5, 5.0])  # the same start for all
    results[name] = result = market.solve(method=name)
    steps, evaluations = len(result.history) - 1, result.history[-1].evaluations
    print(f"{name:15} {result.status}, {steps:3} steps, {evaluations:3} evaluations of F")

# %% [markdown]
# All agree. The capacity is not reached, so each firm's marginal cost is its marginal revenue.

# %%
for result in results.values():
    x = result.x
    np.testing.assert_allclose([1, 2] + [0.1, 0.4] * x**3, 10 - x.sum() - x)

# %% [markdown]
# A first-order method gains digits at a steady rate, so its residual is a straight line in the
# picture. Newton's methods double their digits at each step near the answer. But each of their
# steps takes a Jacobian and a linear system, which the count of evaluations does not show.
# The [next lesson](19_write_a_method.py) has a problem where that decides the race.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6))
paths = {name: results[name] for name in ["extragradient", "golden_ratio", "josephy"]}
vi.plot.field(market, result=paths, ax=left).set_title("Three paths to the answer")
vi.plot.compare(results, ax=right, against="evaluations").set_title("What each method pays")
save(figure, "18_racing_methods")

# %% [markdown]
# Now measure the second firm's output in units a hundred times as small. The market is the same,
# but a first-order method has one step size for both firms, and no step size suits both.

# %%
F, C, _ = market.standard_form()
unit = np.array([1, 0.01])
rescaled = vi.sets.Polyhedron([unit], [6], lower=0)
for name in ["extragradient", "hipnex"]:
    with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
        result = vi.solve(lambda y: unit * F(unit * y), [0.5, 500], rescaled, method=name)
    print(f"{name:15} {result.status}, {len(result.history) - 1} steps")
