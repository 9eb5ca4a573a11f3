# %% [markdown]
# # 2. Why do gradient steps circle on a min-max problem?
#
# In min over u, max over v of u·v + u⁴/40, one player descends and the other ascends:
# F = (∂f/∂u, −∂f/∂v). This field mostly turns around the saddle point at 0. A straight step
# along a circle's tangent lands outside the circle, so gradient steps never arrive.

# %%
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save


def F(x):
    return np.array([x[1] + x[0] ** 3 / 10, -x[0]])


start = np.array([1.0, 0.0])
steps = [start]
for _ in range(55):
    steps.append(steps[-1] - 0.25 * F(steps[-1]))

# %% [markdown]
# HIPNEX approximates the *implicit* step y = x − λF(y), which uses the force where it lands.
# For a monotone F, that step never moves away from the answer, however large λ is.

# %%
result = vi.solve(F, start, method=vi.methods.Hipnex(lipschitz=1, adaptive=False), tol=1e-8)
np.testing.assert_allclose(result.x, 0, atol=1e-7)
assert np.linalg.norm(steps[-1]) > np.linalg.norm(start)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8))
for ax, run, title in ((left, None, "Gradient steps circle"), (right, result, "HIPNEX arrives")):
    vi.plot.field(F, result=run, limits=[(-2.4, 2.4), (-2.4, 2.4)], ax=ax)
    ax.plot(*start, "ks", label="start")
    ax.set(title=title, xlabel="u (minimises)", ylabel="v (maximises)")
left.plot(*np.transpose(steps), ".-", color="C3", label="gradient steps")
for ax in (left, right):
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
save(figure, "02_why_gradients_circle")
