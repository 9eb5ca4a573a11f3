# %% [markdown]
# # 3. What happens inside HIPNEX?
#
# The method keeps an anchor x, a step size λ, and a point y close to the implicit step
# y = x − λF(y). When y has drifted too far from it, one Newton solve brings it back. Then:
#
# - if λ‖y − x‖ ≥ η, a **large step** moves the anchor and shrinks λ;
# - otherwise a **null step** keeps the anchor and grows λ.
#
# Far from the answer the two kinds alternate. Near it null steps prevail, λ grows
# geometrically, and the residual falls like 1/λ.

# %%
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

swirl, solution = 0.2 * np.array([[0, 1], [-1, 0]]), np.array([1.0, -2.0])
start = np.array([9.0, 6.0])


def F(x):
    return np.arctan(x - solution) + swirl @ (x - solution)


# The second derivative of arctan is at most 0.65, so that is a Lipschitz constant of F′.
method = vi.methods.Hipnex(lipschitz=0.65, adaptive=False)
result = vi.solve(F, start, method=method, tol=1e-6)
np.testing.assert_allclose(result.x, solution, atol=1e-5)
passes = result.history[1:]
print(f"{len(passes)} passes, of which {result.subproblem_solves} solved a linear system")

# %% [markdown]
# The paper bounds the passes needed to reach any residual. The bound covers the worst monotone
# problem, so a typical run stays far under it.

# %%
levels = np.geomspace(4, 1e-6, 40)
distance, first = np.linalg.norm(start - solution), np.linalg.norm(F(start))
bounds = [vi.methods.pointwise_bound(method, distance, level, first) for level in levels]
for level, bound in zip(levels, bounds, strict=True):
    assert any(row.residual <= level for row in passes[:bound])

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
for kind, style in (("large", "ks"), ("null", "C0o")):
    chosen = [(k, row.step_size) for k, row in enumerate(passes, 1) if row.kind == kind]
    fill = "full" if kind == "large" else "none"
    left.semilogy(*np.transpose(chosen), style, ms=4, fillstyle=fill, label=f"{kind} step")
left.set(xlabel="pass", ylabel="step size λ", title="Large steps hold λ down, null steps raise it")
right.loglog(range(1, len(passes) + 1), [row.residual for row in passes], label="this run")
right.loglog(bounds, levels, "k--", label="the paper's bound")
right.set(xlabel="pass", ylabel="residual ‖F(y)‖", title="The run stays under the bound")
left.legend()
right.legend()
save(figure, "03_inside_hipnex")
