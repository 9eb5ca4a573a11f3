# %% [markdown]
# # 10. What does vimodel do with a constraint?
#
# Projecting on {g(x) ≤ 0} can be as hard as the problem itself. So the constraint becomes a price
# ξ ≥ 0, set by an extra player who raises it while g(x) > 0:
#
#     F̃(x, ξ) = (F(x) + ξ ∇g(x), −g(x))   over   x free, ξ ≥ 0.
#
# This *KKT lifting* is monotone again, and its set is a box. Here it is by hand, for a disc.

# %%
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

F = vi.Affine([[1, 1], [-1, 1]], [-2.6, -1.8])


def g(x):
    return x @ x - 1


def lifted(unknowns):
    x, price = unknowns[:2], unknowns[2]
    return np.append(F(x) + price * 2 * x, -g(x))


by_hand = vi.solve(lifted, [-1, -1, 0], over=vi.sets.Box([None, None, 0]))
disc = vi.sets.Inequalities(g, jac=lambda x: 2 * x)
automatic = vi.solve(F, [-1, -1], over=disc)
print("by hand:  ", by_hand.x)
print("automatic:", automatic.x, automatic.multipliers)

# %% [markdown]
# At x = (0.6, 0.8), F is (−1.2, −1.6) and ∇g is (1.2, 1.6), so the price is 1.

# %%
np.testing.assert_allclose(by_hand.x, [0.6, 0.8, 1], atol=1e-7)
np.testing.assert_allclose([*automatic.x, *automatic.multipliers], by_hand.x, atol=1e-7)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6))
vi.plot.field(F, disc, automatic, limits=[(-2, 2.4), (-1.6, 2.8)], ax=left)
left.set_title("A lifted constraint holds only in the end")
left.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
vi.plot.compare({"by hand": by_hand, "automatic": automatic}, ax=right)
right.set_title("Both liftings converge alike")
save(figure, "10_kkt_lifting")
