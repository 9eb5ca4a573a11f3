# %% [markdown]
# # 12. Which tolls cut congestion most?
#
# In lesson 6 a shortcut made everyone slower. Tolls can undo that, but drivers respond to them,
# so total travel time is a function of the tolls *through the equilibrium*. `backward` gives its
# gradient by all tolls for the price of one linear solve, and SciPy does the rest.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import vimodel as vi
from figures import save

links = ["S-A", "S-B", "A-T", "B-T", "A-B"]
uses = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])
free_time, slope = np.array([1, 20, 24, 2, 3]), np.array([1.0, 0.3, 0.2, 1.2, 0.4])

routes, tolls = cp.Variable(3, nonneg=True), cp.Parameter(5, value=np.zeros(5))
times = free_time + cp.multiply(slope, (uses @ routes) ** 2)
traffic = vi.Problem({routes: uses.T @ (times + tolls)}, [cp.sum(routes) == 6])
traffic.solve()
print("drivers gained by each route, per minute of toll on each link:")
print(traffic.sensitivity(routes, tolls).round(3))

# %% [markdown]
# As in CVXPY, we set the gradient of our objective by the variables, and read the gradient by the
# parameters. A link's share of the total is flow × time, whose slope is free + 3 · slope · flow².

# %%
totals = []


def total_time(values):
    tolls.value = values
    traffic.solve()
    flows = uses @ routes.value
    routes.gradient = uses.T @ (free_time + 3 * slope * flows**2)
    traffic.backward()
    totals.append(flows @ times.value)
    return totals[-1], tolls.gradient


best = minimize(total_time, np.zeros(5), jac=True, bounds=[(0, None)] * 5)
print("tolls:", dict(zip(links, best.x.round(1).tolist(), strict=True)))

# %% [markdown]
# A check: no tolls can beat a planner who routes every driver, and the best tolls match one.

# %%
planned = uses @ (shares := cp.Variable(3, nonneg=True))
planner = cp.Problem(cp.Minimize(free_time @ planned + slope @ planned**3), [cp.sum(shares) == 6])
np.testing.assert_allclose(best.fun, planner.solve(), rtol=1e-5)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(totals, "ko-", label="equilibrium under the tolls")
left.axhline(planner.value, linestyle="--", label="a planner's optimum")
left.set(xlabel="evaluation", ylabel="total travel time", title="Gradients find the best tolls")
left.legend()
right.bar(links, best.x)
right.set(xlabel="link", ylabel="toll, in minutes", title="The tolls")
save(figure, "12_choosing_tolls")
