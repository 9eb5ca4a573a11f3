# %% [markdown]
# # 17. How far does a default spread?
#
# Banks owe one another money. Each pays the lesser of what it owes and what it has, and what it has
# depends on what the others pay (Eisenberg and Noe, 2001):
#
#     paid = min(owed, cash + received).
#
# That minimum is a kink, and can be written as it stands.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

banks = ["Alder", "Birch", "Cedar", "Dogwood", "Elm"]
debts = np.array(  # in millions, from the row's bank to the column's
    [[0, 60, 20, 0, 0], [0, 0, 50, 20, 0], [10, 0, 0, 40, 20], [0, 10, 0, 0, 40], [20, 0, 0, 0, 0]]
)
owed = debts.sum(axis=1) + 10  # each also owes its depositors
shares = debts / owed[:, None]

paid, loss = vi.variable(banks, name="paid"), cp.Parameter(value=0.0)
cash = np.array([70, 18, 22, 12, 0]) - loss * np.array([1, 0, 0, 0, 0])
clearing = vi.Problem({paid: paid - cp.minimum(owed, cash + shares.T @ paid)})

# %% [markdown]
# Alder makes a loss. At first its own equity bears that. Then it defaults, and passes each further
# million on to its creditors, who default in turn.

# %%
losses = np.linspace(0, 70, 71)
results = clearing.sweep({loss: losses})
unpaid = np.array([result[owed - paid] for result in results])
for bank, shortfall in zip(banks, unpaid.T, strict=True):
    fails = losses[shortfall > 1e-9]
    print(f"{bank} defaults from a loss of {fails[0]:.0f}" if fails.size else f"{bank} survives")

# %% [markdown]
# Paying in rounds, from full payment downwards, comes to the same answer in the end.

# %%
loss.value, rounds = 60.0, owed
for _ in range(200):
    rounds = np.minimum(owed, cash.value + shares.T @ rounds)
np.testing.assert_allclose(clearing.solve().x, rounds)

# %% [markdown]
# The derivative says how much the network multiplies a loss: one more million at Alder leaves more
# than a million of debts unpaid, since each bank in default passes it on.

# %%
multiplier = clearing.sensitivity(cp.sum(owed - paid), loss)
print(f"at a loss of 60, a million more leaves {multiplier:.2f} million more unpaid")
np.testing.assert_allclose(multiplier, unpaid[61].sum() - unpaid[60].sum())

# %%
figure, axes = plt.subplots(figsize=(7, 4.4))
axes.stackplot(losses, unpaid.T, labels=banks)
axes.set(xlabel="Alder's loss, in millions", ylabel="debts unpaid", title="Each kink is a default")
axes.legend(loc="upper left")
save(figure, "17_defaults")
