# %% [markdown]
# # 16. Is it monotone?
#
# F is *monotone* if ⟨F(x) − F(y), x − y⟩ ≥ 0 for all x and y. It is to variational inequalities
# what convexity is to optimisation: the answers form a convex set, and HIPNEX finds one. If the
# inequality is strict, there is at most one answer.
#
# Two kinds of traffic share a road, and each slows the other. Lorries slow cars by the factor
# `spill`. A kind of traffic grows until its cost meets its willingness to pay.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

flow, spill = cp.Variable(2, nonneg=True, name="flow"), cp.Parameter(value=0.5)
cars, lorries = flow
linear = cp.hstack([cars + spill * lorries - 4, lorries + cars - 3])
road = vi.Problem({flow: linear})
road.solve()
print(road.check())

# %% [markdown]
# For F(x) = Mx + q, all depends on the symmetric part of M, here [[1, s], [s, 1]] with
# s = (1 + spill) / 2. It is semidefinite up to spill = 1, and `check` decides that exactly. Beyond
# it, `check` gives a *witness*: a direction along which F falls.

# %%
spill.value = 2.0
road.solve()
print(road.check())

# %% [markdown]
# The road still solves, but the promise is gone: there are now three equilibria, and the start
# decides which one you get.

# %%
answers = []
for start in ([4, 0], [0, 3], [2, 1]):
    flow.value = np.array(start) + 0.01
    answers.append(road.solve().x)
print(np.round(answers, 6))
np.testing.assert_allclose(answers, [[4, 0], [0, 3], [2, 1]], atol=1e-9)

# %% [markdown]
# A nonlinear F is proved monotone by rules, as CVXPY proves convexity. A rising function of one
# sum, such as the delay on a shared road, is monotone. So is a sum of monotone terms. The bounds
# matter: a square rises only because the flows are nonnegative.

# %%
spill.value = 0.5
congested = vi.Problem({flow: linear + 0.1 * (cars + lorries) ** 2})
free = cp.Variable(2)
unbounded = vi.Problem({free: free + 0.1 * cp.sum(free) ** 2})
print(congested.check().monotone, unbounded.check().monotone)
assert congested.check().monotone is True and unbounded.check().monotone is False

# %% [markdown]
# Rules cannot prove all that is true. Logit shares are the gradient of a convex function, and so
# monotone, but no rule sees that. The answer is then `None`, with the term that stopped the proof.
# Written as that gradient, by way of a penalty, the same operator is proved.

# %%
shares = vi.Problem({flow: linear + cp.exp(flow) / cp.sum(cp.exp(flow))})
gradient = vi.Problem({flow: linear}, penalty=cp.log_sum_exp(flow))
shares.solve()
print(shares.check())
assert shares.check().monotone is None and gradient.check().monotone is True

# %% [markdown]
# The picture shows ⟨F(x + d) − F(x), d⟩ for each direction d, and the equilibria.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4))
angles = np.linspace(0, np.pi, 181)
directions = np.array([np.cos(angles), np.sin(angles)])
for value in (0.5, 1.0, 2.0):
    spill.value, M = value, np.array([[1, value], [1, 1]])
    label = f"spill {value:g}: monotone is {road.check().monotone}"
    left.plot(np.degrees(angles), (directions * (M @ directions)).sum(axis=0), label=label)
left.axhline(0, color="black", linewidth=0.8)
left.set(xlabel="direction of d, in degrees", title="The rise of F along a direction")
left.legend()
vi.plot.field(vi.Affine(M, [-4, -3]), vi.sets.Orthant(), limits=[(-0.5, 5), (-0.5, 4)], ax=right)
right.plot(*np.transpose(answers), "o", color="black", zorder=5)
right.set(xlabel="cars", ylabel="lorries", title="Three equilibria at spill 2")
save(figure, "16_is_it_monotone")
