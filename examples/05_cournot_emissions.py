# %% [markdown]
# # 5. What is a permit to pollute worth?
#
# Three firms sell at the price 100 − Q, where Q is their total output. The cheapest firm is the
# dirtiest. A cap on total emissions binds them all, and its dual value is the permit price.
# We write down profits; vimodel derives the operator.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

names = ["coal", "gas", "wind"]
costs, rates = np.array([10, 20, 30]), np.array([1.0, 0.5, 0.0])
outputs = [cp.Variable(nonneg=True, name=name) for name in names]
cap = cp.Parameter(nonneg=True, value=20)

price = 100 - sum(outputs)
firms = [vi.Player(q, cp.Maximize((price - c) * q)) for q, c in zip(outputs, costs, strict=True)]
emissions = rates @ cp.hstack(outputs) <= cap
market = vi.Game(firms, shared=[emissions])

print(market.solve())
print("permit price:", emissions.dual_value, " profits:", [round(firm.value) for firm in firms])

# %% [markdown]
# By hand: a firm that pays t per unit of emissions has the marginal cost c + t·rate. In
# Cournot's equilibrium the outputs are then 30 − 5t/8, 20 − t/8 and 10 + 3t/8, so emissions are
# 40 − 11t/16. Set that equal to the cap.

# %%
caps = np.linspace(8, 48, 21)
results = market.sweep({cap: caps})
permits = [result[emissions] for result in results]
np.testing.assert_allclose(permits, np.maximum(40 - caps, 0) * 16 / 11, atol=1e-6)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(caps, permits, "ko-")
left.set(xlabel="emissions cap", ylabel="permit price", title="A cap has a price only if it binds")
for output, style in zip(outputs, ("s-", "^--", "o:"), strict=True):
    right.plot(caps, [result[output] for result in results], style, label=output.name())
right.set(xlabel="emissions cap", ylabel="output", title="A tight cap moves output to wind")
right.legend()
save(figure, "05_cournot_emissions")
