# %% [markdown]
# # 1. What is a variational inequality?
#
# A particle lives in a convex set C and is pushed by the force −F(x). Where does it rest?
# Either the force vanishes, or the walls take all of it: −F(x) lies in the *normal cone*, the
# directions that point straight out of C at x. In symbols, ⟨F(x), y − x⟩ ≥ 0 for all y in C.

# %%
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

# A pull towards (3, 3), with a swirl. Because of the swirl, F is the gradient of nothing.
M = np.array([[1, 0.15], [-0.15, 1]])
F = vi.Affine(M, -M @ [3, 3])
A, b = np.array([[1, 2], [2, 1]]), np.array([4, 4])
polygon = vi.sets.Polyhedron(A_ub=A, b_ub=b, lower=0)

result = vi.solve(F, [0.2, 0.2], over=polygon)
print(result)

# %% [markdown]
# The answer is the corner where both slanted walls meet. There −F is a nonnegative mix of the
# walls' outward normals, the rows of A. The weights are the multipliers.

# %%
np.testing.assert_allclose(result.x, np.linalg.solve(A, b))
np.testing.assert_allclose(result.multipliers @ A, -F(result.x))
for corner in ([0, 0], [2, 0], [0, 2]):
    assert F(result.x) @ (corner - result.x) >= 0

# %%
ax = vi.plot.field(F, polygon, limits=[(-0.3, 3.3), (-0.3, 3.3)])
cone = result.x + 3 * np.array([[0, 0], *A])
ax.fill(*cone.T, facecolor="none", edgecolor="C0", hatch="..", label="normal cone")
push = -0.55 * F(result.x)
ax.arrow(*result.x, *push, width=0.03, color="black", zorder=3, label="−F at the answer")
ax.plot(*result.x, "*", color="white", markeredgecolor="black", ms=20, zorder=4, label="answer")
ax.set_title("At the answer, −F points into the normal cone")
ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
save(plt.gcf(), "01_what_is_a_vi")
