# %% [markdown]
# # 8. What if the set is a cone?
#
# **Friction.** A unit mass hits the ground with the velocity v. The ground answers with an
# impulse r in Coulomb's cone, ‖r_tangential‖ ≤ μ r_normal. In the convex form of the contact law,
# F(r) is the velocity afterwards, v + r. A steep impact sticks; a shallow one slides.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

mu = 0.5
impulse, velocity = cp.Variable(3), cp.Parameter(3)
impact = vi.Problem({impulse: velocity + impulse}, [cp.norm(impulse[1:]) <= mu * impulse[0]])

sideways = np.linspace(0, 1.5, 31)
results = impact.sweep({velocity: [[-1, 0.6 * speed, 0.8 * speed] for speed in sideways]})
after = np.array([[-1, 0.6 * s, 0.8 * s] + r.x for s, r in zip(sideways, results, strict=True)])
sliding = np.linalg.norm(after[:, 1:], axis=1)

# The convex form differs from Coulomb's law in one way: a sliding body lifts off at μ times
# its sliding speed.
np.testing.assert_allclose(sliding, np.maximum(sideways - mu, 0) / (1 + mu**2), atol=1e-6)
np.testing.assert_allclose(after[:, 0], mu * sliding, atol=1e-6)

# %% [markdown]
# **Matrices.** Correlations estimated pair by pair need not fit together: the table below has a
# negative eigenvalue. The nearest true correlation matrix solves a variational inequality with
# F(X) = X − table, over positive semidefinite X with a unit diagonal.

# %%
table = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
X = cp.Variable((3, 3), PSD=True)
vi.Problem({X: X - table}, [cp.diag(X) == 1]).solve()
print(X.value.round(4))
found = X.value
# This F is a gradient, so convex optimisation can check the answer.
cp.Problem(cp.Minimize(cp.sum_squares(X - table)), [cp.diag(X) == 1]).solve()
np.testing.assert_allclose(found, X.value, atol=1e-4)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(sideways, sliding, "ko-", ms=4, label="sliding")
left.plot(sideways, after[:, 0], "C0s--", ms=4, fillstyle="none", label="lifting off")
left.set(xlabel="sideways speed before the impact", ylabel="speed after the impact")
left.set_title("The mass sticks up to the speed μ = 0.5")
left.legend()
for shift, matrix, label, hatch in (
    (-0.2, table, "table", "//"),
    (0.2, found, "nearest PSD", ""),
):
    values = np.linalg.eigvalsh(matrix).round(2) + 0
    bars = right.bar(np.arange(1, 4) + shift, values, 0.4, label=label, hatch=hatch, edgecolor="k")
    right.bar_label(bars, fmt="%.2f", padding=4)
right.axhline(0, color="black", linewidth=0.8)
right.set(xticks=[1, 2, 3], xlabel="eigenvalue, smallest first", ylabel="value", ylim=(-0.7, 2.7))
right.set_title("The negative eigenvalue becomes zero")
right.legend()
save(figure, "08_cones")
