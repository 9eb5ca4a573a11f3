# %% [markdown]
# # 6. Can a new road slow everyone down?
#
# Drivers go from S to T. In equilibrium no driver has a faster route (Wardrop's principle).
# That is a variational inequality: F is the travel time of each route, and C holds the ways
# of splitting the demand among the routes.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

# Links: S→A, S→B, A→T, B→T and the shortcut A→B. Routes: S-A-T, S-B-T and S-A-B-T.
uses = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [0, 0, 1]])
free_time, congestion = np.array([0, 50, 50, 0, 10]), np.diag([10, 1, 1, 10, 1])

routes = cp.Variable(3, nonneg=True)
demand, shortcut, yielding = cp.Parameter(value=6), cp.Parameter(), cp.Parameter(value=0)
flows = uses @ routes
# For the second part: at B, drivers from the shortcut yield to those from S, but not vice versa.
times = free_time + congestion @ flows + yielding * flows[1] * np.array([0, 0, 0, 0, 1])
served = demand == cp.sum(routes)  # its dual value is the time of every route in use
traffic = vi.Problem({routes: uses.T @ times}, [served, routes[2] <= shortcut])

closed, opened = traffic.sweep({shortcut: [0, 100]})
print(f"{closed[served]:.0f} minutes without the shortcut, {opened[served]:.0f} with it")
np.testing.assert_allclose([closed[served], opened[served]], [83, 92])

demands = np.linspace(0.5, 11, 43)
curves = [traffic.sweep({demand: demands, shortcut: [size] * 43}) for size in (0, 100)]

# %% [markdown]
# So far each link's time depended on its own flow alone, and the equilibrium also minimises a
# potential. With yielding, one link delays another but not the reverse. The Jacobian is no longer
# symmetric, so F is the gradient of no objective. The variational inequality does not mind. (Long
# delays even make F non-monotone. Convergence is then not promised, but answers are checked.)

# %%
shortcut.value = 100
delays = np.linspace(0, 6, 25)
results = traffic.sweep({yielding: delays})
# Equal times on the three routes give the flow on the shortcut by hand.
by_hand = np.maximum(26 - 6 * delays, 0) / (13 - delays)
np.testing.assert_allclose([result[routes][2] for result in results], by_hand, atol=1e-6)

# %%
figure, (sketch, left, right) = plt.subplots(1, 3, figsize=(13, 4), width_ratios=[3, 4, 4])
nodes = {"S": (0, 0), "A": (1, 1), "B": (1, -1), "T": (2, 0)}
links = {
    "SA": (0.3, 0.65),
    "SB": (0.2, -0.65),
    "AT": (1.8, 0.65),
    "BT": (1.7, -0.65),
    "AB": (1.3, 0),
}
for (link, place), label in zip(
    links.items(), ("10v", "50 + v", "50 + v", "10v", "10 + v"), strict=True
):
    arrow = {"arrowstyle": "-|>", "shrinkA": 12, "shrinkB": 12, "color": "black"}
    sketch.annotate("", nodes[link[1]], nodes[link[0]], arrowprops=arrow)
    sketch.text(*place, label, ha="center", va="center")
for node, place in nodes.items():
    sketch.text(*place, node, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "0.9"})
sketch.set(xlim=(-0.2, 2.2), ylim=(-1.2, 1.2), title="Minutes on a link with flow v")
sketch.axis("off")
for curve, style, label in zip(curves, ("k--", "C0-"), ("closed", "open"), strict=True):
    left.plot(demands, [result[served] for result in curve], style, label=f"shortcut {label}")
left.set(xlabel="demand", ylabel="minutes from S to T", title="At medium demand the shortcut hurts")
left.legend()
right.plot(delays, [result[routes][2] for result in results], "ko-", ms=4)
right.set(
    xlabel="delay per car yielded to", ylabel="flow on the shortcut", title="Yielding empties it"
)
save(figure, "06_braess_traffic")
