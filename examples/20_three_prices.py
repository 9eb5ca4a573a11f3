# %% [markdown]
# # 20. Can a small gift crash a price?
#
# A farmer owns nearly all the grain, and a weaver nearly all the cloth. Each likes their own
# good best, and substitutes poorly. When grain is dear the farmer is rich, and wants yet more. Such
# income effects make the economy nonmonotone, so it can have several equilibria.
#
# Cloth is the numeraire, and the price of grain is paired with its excess supply.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import vimodel as vi
from figures import save

price = cp.Variable(nonneg=True, name="price of grain", value=1.0)
harvest = cp.Parameter(value=10.0, name="the farmer's harvest")
EASE = 0.15  # the elasticity of substitution


def excess_supply(price, harvest):
    incomes, tastes = (harvest * price + 1, price + 10), (3, 1 / 3)
    demands = [
        taste * income / (taste * price + price**EASE)
        for income, taste in zip(incomes, tastes, strict=True)
    ]
    return harvest + 1 - sum(demands)


economy = vi.Problem({price: excess_supply(price, harvest)})
found = economy.solutions()
print(found)

# %% [markdown]
# The two are mirror images, so a price of 1 clears the market. But so do a high price and its
# reciprocal. Now let the harvest grow, and follow the equilibrium from a poor year to a rich one.

# %%
harvest.value = 9.0
path = economy.trace(harvest, 11.5)
print(path)

# %% [markdown]
# A check: the harvest that makes a price clear the market is a function of that price, and the
# folds are its turning points.

# %%
prices = np.geomspace(0.05, 20, 2001)
harvests = np.array([brentq(lambda size, p=p: excess_supply(p, size), 1, 100) for p in prices])
turns = np.flatnonzero(np.diff(np.sign(np.diff(harvests)))) + 1
np.testing.assert_allclose(np.sort(path.folds), np.sort(harvests[turns]), rtol=1e-5)
np.testing.assert_allclose([result.x for result in found][1], 1)

# %% [markdown]
# At the first fold the high price ceases to exist. One more sack of grain then leaves only the low
# price, and the farmer is far poorer for it.

# %%
figure, ax = plt.subplots(figsize=(7, 4))
path.plot(price, ax)
ax.plot([10] * len(found), [result.x for result in found], "C1*", label="all equilibria at 10")
ax.set(yscale="log", title="Three prices clear one market")
ax.legend()
save(figure, "20_three_prices")
