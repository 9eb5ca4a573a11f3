# %% [markdown]
# # 15. What are the firms' costs?
#
# Three firms compete in one market. We see how much each sells on forty days of different demand,
# with errors of measurement, but not their costs. A *layer* is the market's equilibrium as a
# PyTorch function of its parameters, so we can fit the costs by gradient descent.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import vimodel as vi
import vimodel.torch
from figures import save

demand, costs = cp.Parameter(), cp.Parameter(3)
sales = [cp.Variable(nonneg=True) for _ in range(3)]
price = demand - sum(sales)
firms = [vi.Player(q, cp.Maximize((price - costs[k]) * q)) for k, q in enumerate(sales)]
layer = vimodel.torch.Layer(vi.Game(firms), [demand, costs], sales)

torch.manual_seed(0)
days, true = torch.linspace(4, 20, 40), torch.tensor([1.0, 2.5, 5.0])
seen = torch.stack(layer(days, true)) + 0.15 * torch.randn(3, 40)

# %% [markdown]
# The days are a batch, and they share the costs. Each backward pass differentiates forty
# equilibria. On slack days the dearest firm stays out, and then its cost has no gradient.

# %%
guess = torch.tensor([2.1, 2.2, 2.3], requires_grad=True)
optimiser = torch.optim.LBFGS([guess], max_iter=12, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = (torch.stack(layer(days, guess)) - seen).square().mean()
    loss.backward()
    return loss


optimiser.step(misfit)
print("true:", true.numpy(), "learnt:", guess.detach().numpy().round(2))
assert (guess - true).abs().max() < 0.15

figure, axes = plt.subplots(figsize=(6, 4))
for firm, fitted in enumerate(layer(days, guess.detach())):
    axes.plot(days, seen[firm], "o^s"[firm], color=f"C{firm}", markersize=3)
    axes.plot(
        days, fitted, color=f"C{firm}", label=f"cost {true[firm]:.1f}, learnt {guess[firm]:.2f}"
    )
axes.set(xlabel="demand", ylabel="sales", title="Equilibria fitted to noisy sales")
axes.legend()
save(figure, "15_learning_costs")
