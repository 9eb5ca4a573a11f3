# %% [markdown]
# # 12. Which tolls cut congestion most?
#
# In lesson 6 a shortcut made everyone slower. Tolls can undo that, but drivers respond to them,
# so total travel time is a function of the tolls *through the equilibrium*. A city that sets
# tolls is a leader, and the drivers are its followers.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

links = ["S-A", "S-B", "A-T", "B-T", "A-B"]
uses = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])
free_time, slope = np.array([1, 20, 24, 2, 3]), np.array([1.0, 0.3, 0.2, 1.2, 0.4])

routes, tolls = cp.Variable(3, nonneg=True), cp.Parameter(5, nonneg=True, value=np.zeros(5))
flows = uses @ routes
times = free_time + cp.multiply(slope, flows**2)
traffic = vi.Problem({routes: uses.T @ (times + tolls)}, [cp.sum(routes) == 6])
total_time = flows @ times
traffic.solve()
print(f"with no tolls, the drivers spend {total_time.value:.1f} minutes")

# %% [markdown]
# The drivers' model stays as it is. The city chooses its parameter. Many tolls give the same
# flows, so a tiny cost on them picks the lowest.

# %%
vi.Leader(tolls, total_time + 1e-4 * cp.sum(tolls), traffic).solve()
best_time, best_tolls = total_time.value, tolls.value
print(
    f"with the best tolls, {best_time:.1f}:",
    dict(zip(links, best_tolls.round(1).tolist(), strict=True)),
)

# %% [markdown]
# A check: no tolls can beat a planner who routes every driver, and the best tolls match one.

# %%
planned = uses @ (shares := cp.Variable(3, nonneg=True))
planner = cp.Problem(cp.Minimize(free_time @ planned + slope @ planned**3), [cp.sum(shares) == 6])
np.testing.assert_allclose(best_time, planner.solve(), rtol=1e-5)

# %% [markdown]
# Suppose that only the link S-A may be tolled. A constraint says so. The curve of total time has
# a kink, where a route falls out of use.

# %%
city = vi.Leader(tolls, total_time, traffic, [tolls[1:] == 0, tolls <= 40])
print(city.solve().message)
trials = np.linspace(0, 40, 81)
curve = [result[total_time] for result in traffic.sweep({tolls: np.outer(trials, np.eye(5)[0])})]
assert city.value <= min(curve)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.bar(links, best_tolls)
left.set(xlabel="link", ylabel="toll, in minutes", title="The best tolls on all links")
right.plot(trials, curve, "k", label="equilibrium under the toll")
right.plot(tolls.value[0], city.value, "o", label="the leader's choice")
right.axhline(planner.value, linestyle="--", label="a planner's optimum")
right.set(xlabel="toll on S-A", ylabel="total travel time", title="One toll does less")
right.legend()
save(figure, "12_choosing_tolls")
