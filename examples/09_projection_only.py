# %% [markdown]
# # 9. What if all you can do is project?
#
# Some sets are awkward to write as constraints and easy to project on. A square with rounded
# corners is one: it holds the points within 0.5 of a smaller square. Given only a projection,
# vimodel solves its subproblems with Tseng's method.

# %%
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save


def project(x):
    core = np.clip(x, -1, 1)
    return core + (x - core) / max(1, np.linalg.norm(x - core) / 0.5)


# Plant the answer on a rounded corner, with −F along the outward normal there.
outward = np.array([0.8, 0.6])
planted = 1 + 0.5 * outward


def F(x):
    step = x - planted
    return np.sinh(step) + 1.5 * np.array([step[1], -step[0]]) - outward


rounded_square = vi.sets.Projection(project)
result = vi.solve(F, [-1.2, -1.0], over=rounded_square)
print(result)

# %% [markdown]
# A point solves the problem exactly when a step along −F, projected back, leads nowhere.

# %%
np.testing.assert_allclose(result.x, planted, atol=1e-7)
np.testing.assert_allclose(project(result.x - F(result.x)), result.x, atol=1e-7)

# %%
ax = vi.plot.field(F, rounded_square, result, limits=[(-2, 2), (-2, 2)])
ax.set_title("Every iterate is a projection, so it lies in C")
save(plt.gcf(), "09_projection_only")
