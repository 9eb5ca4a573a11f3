# %% [markdown]
# # 11. Who pays a tax on capital?
#
# This is the economy of Shoven and Whalley (1984). Two sectors make goods from labour and capital.
# The rich own the capital, the poor work, and both share the revenue of a tax on the capital in
# manufacturing. Income effects make the model not monotone, so we start it sensibly.
#
# Each unknown has a condition: no sector makes a profit, no market runs short, and the revenue
# is what the tax raises. Only relative prices matter, so the wage is fixed at 1.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import vimodel as vi
import vimodel.pyomo
from figures import save

scale, labour, ease = np.array([1.5, 2.0]), np.array([0.6, 0.7]), np.array([2.0, 0.5])
tastes, swap = np.array([[0.5, 0.5], [0.3, 0.7]]), np.array([1.5, 0.75])  # the rich, the poor

tax = cp.Parameter(value=0.5)
rent, revenue = cp.Variable(nonneg=True, value=1.0), cp.Variable(value=0.0)
price = cp.Variable(2, nonneg=True, value=np.ones(2))
output = cp.Variable(2, nonneg=True, value=np.array([25.0, 55.0]))

paid = cp.hstack([(1 + tax) * rent, rent])
mix = labour**ease + cp.multiply((1 - labour) ** ease, vi.power(paid, 1 - ease))
cost = vi.power(mix, 1 / (1 - ease)) / scale
capital = cp.multiply(
    output / scale, vi.power(cp.multiply(scale * (1 - labour), cost) / paid, ease)
)
incomes = [25 * rent + 0.4 * revenue, 60 + 0.6 * revenue]
demand = sum(
    income * cp.multiply(taste, vi.power(price, -s)) / (taste @ vi.power(price, 1 - s))
    for income, taste, s in zip(incomes, tastes, swap, strict=True)
)
economy = vi.Problem(
    {
        output: cost - price,
        price: output - demand,
        rent: 25 - cp.sum(capital),
        revenue: revenue - tax * rent * capital[0],
    }
)
print(economy.solve())
np.testing.assert_allclose(
    [*price.value, rent.value], [1.467, 1.006, 1.128], atol=1e-3
)  # as published

# %% [markdown]
# The same model in Pyomo, one scalar at a time. Here the revenue has a plain equation, which
# vimodel matches with the one variable that has no condition.

# %%
m = pyo.ConcreteModel()
m.rent, m.revenue = pyo.Var(initialize=1), pyo.Var(initialize=0)
m.price, m.output = pyo.Var([0, 1], initialize=1), pyo.Var([0, 1], initialize={0: 25, 1: 55})
m.paid = pyo.Expression([0, 1], rule=lambda m, j: (1.5, 1)[j] * m.rent)


@m.Expression([0, 1])
def unit_cost(m, j):
    mix = labour[j] ** ease[j] + (1 - labour[j]) ** ease[j] * m.paid[j] ** (1 - ease[j])
    return mix ** (1 / (1 - ease[j])) / scale[j]


@m.Expression([0, 1])
def used(m, j):
    return (
        m.output[j]
        / scale[j]
        * (scale[j] * (1 - labour[j]) * m.unit_cost[j] / m.paid[j]) ** ease[j]
    )


@m.Expression([0, 1], [0, 1])
def bought(m, h, j):
    income = (25 * m.rent + 0.4 * m.revenue, 60 + 0.6 * m.revenue)[h]
    index = sum(tastes[h, k] * m.price[k] ** (1 - swap[h]) for k in (0, 1))
    return income * tastes[h, j] / m.price[j] ** swap[h] / index


m.profit = Complementarity(
    [0, 1], rule=lambda m, j: complements(m.output[j] >= 0, m.unit_cost[j] >= m.price[j])
)
m.goods = Complementarity(
    [0, 1], rule=lambda m, j: complements(m.price[j] >= 0, m.output[j] >= sum(m.bought[:, j]))
)
m.capital = Complementarity(expr=complements(m.rent >= 0, m.used[0] + m.used[1] <= 25))
m.budget = pyo.Constraint(expr=m.revenue == 0.5 * m.rent * m.used[0])
pyo.assert_optimal_termination(pyo.SolverFactory("vimodel").solve(m))
np.testing.assert_allclose([m.rent.value, m.revenue.value], [rent.value, revenue.value], rtol=1e-6)

# %% [markdown]
# The tax falls on one sector's capital, but capital moves, so all of it earns less.

# %%
taxes = np.linspace(0, 1, 21)
results = economy.sweep({tax: taxes})
figure, axes = plt.subplots(figsize=(6, 4))
axes.plot(taxes, [result[rent] for result in results], "ko-", label="rent of capital")
axes.plot(taxes, [result[price][0] for result in results], "s--", label="manufactures")
axes.plot(taxes, [result[price][1] for result in results], "^:", label="other goods")
axes.set(xlabel="tax rate", ylabel="price, in wages", title="All owners of capital pay the tax")
axes.legend()
save(figure, "11_tax_equilibrium")
