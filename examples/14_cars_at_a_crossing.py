# %% [markdown]
# # 14. Who gives way at a crossing?
#
# Three cars head for the far side of a square. Each wants to end near its goal with little
# steering and braking, and all must stay two metres apart. "Apart" is not a convex set: the
# average of passing on the left and passing on the right is a crash. So we set `nlp=True`, and get
# a *local* equilibrium, in which no driver gains by a small change of plan.

# %%
import itertools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

steps, tick, clearance = 20, 0.2, 2.0
starts = np.array([[-8.0, 0.4], [3.5, -7.0], [4.5, 6.5]])

drivers, paths = [], []
for start in starts:
    path = cp.Variable((steps + 1, 2), value=np.linspace(start, -start, steps + 1))
    acceleration = cp.diff(path, 2) / tick**2
    cost = cp.sum_squares(path[-1] + start) + tick * cp.sum_squares(acceleration)
    arriving = [path[0] == start, path[1] == start * (1 - 2 / steps)]
    drivers.append(vi.Player(path, cost, arriving))
    paths.append(path)

gaps = [cp.sum((a - b) ** 2, axis=1) for a, b in itertools.combinations(paths, 2)]
result = vi.Game(drivers, [gap >= clearance**2 for gap in gaps], nlp=True).solve()
closest = np.sqrt(min(gap.value.min() for gap in gaps))
print(f"{result.status}: the cars pass within {closest:.3f} m")
assert result.success and np.isclose(closest, clearance)

# %% [markdown]
# The circles show the cars halfway through. Other starts can lead to another order of passing.

# %%
figure, axes = plt.subplots(figsize=(5, 5))
for number, path in enumerate(paths):
    colour = f"C{number}"
    axes.plot(*path.value.T, ".-", color=colour, label=f"car {number + 1}")
    axes.plot(*path.value[0], "s", color=colour)
    axes.add_patch(plt.Circle(path.value[steps // 2], clearance / 2, color=colour, alpha=0.3))
axes.set(aspect="equal", xlabel="metres", ylabel="metres", title="Each car swerves just enough")
axes.legend()
save(figure, "14_cars_at_a_crossing")
