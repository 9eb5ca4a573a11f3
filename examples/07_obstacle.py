# %% [markdown]
# # 7. Where does a string leave an obstacle?
#
# A string with fixed ends is stretched over a hill ψ. Where it is free it is straight, u″ = 0.
# Where it touches, the hill pushes up, −u″ ≥ 0. Nobody knows the point of lift-off in advance:
# it is a *free boundary*. As a variational inequality, F(u) = −u″ over u ≥ ψ.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

position, h = np.linspace(-1, 1, 1001, retstep=True)
position = position[1:-1]
hill = 0.5 - 2 * position**2

u = cp.Variable(position.size, name="u")
contact = u >= hill
bending = cp.diff(cp.hstack([0, u, 0]), 2) / h**2
print(vi.Problem({u: -bending}, [contact]).solve())

# %% [markdown]
# The exact string leaves along the tangent that passes through the fixed end, at ±(1 − √3/2).
# The dual value of the constraint is the hill's pressure, −ψ″ = 4.

# %%
lift_off = 1 - np.sqrt(3) / 2
exact = np.where(abs(position) < lift_off, hill, 4 * lift_off * (1 - abs(position)))
np.testing.assert_allclose(u.value, exact, atol=1e-5)
np.testing.assert_allclose(contact.dual_value[abs(position) < lift_off - h], 4, atol=1e-6)
touching = position[contact.dual_value > 0]

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1])
top.fill_between(position, hill, -1, color="0.85", label="obstacle")
top.plot(position, u.value, "k", label="string")
top.plot(touching[[0, -1]], u.value[contact.dual_value > 0][[0, -1]], "o", label="free boundary")
top.set(ylim=(0, 0.6), ylabel="height", title="The obstacle pushes only where the string touches")
top.legend()
bottom.plot(position, contact.dual_value, "k")
bottom.set(xlabel="position", ylabel="pressure")
save(figure, "07_obstacle")
