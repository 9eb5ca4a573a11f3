# %% [markdown]
# # 4. Does the backend change the answer?
#
# HIPNEX asks for one linearised subproblem after another. A *backend* answers them: by an
# interior-point method, by a convex solver, or by projections. The keyword changes the cost of
# a solve, and never its answer.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

rng, n = np.random.default_rng(0), 40
skew = rng.normal(size=(n, n)) / np.sqrt(n)
M = skew - skew.T
# Plant an answer: choose x, then q so that F is 1 where x is 0, and 0 elsewhere.
planted = np.maximum(rng.normal(size=n), 0)
q = (planted == 0) - M @ planted - np.exp(planted)

x = cp.Variable(n, nonneg=True)
problem = vi.Problem({x: M @ x + cp.exp(x) + q}, [cp.sum(x) == planted.sum()])
print(problem.explain())

# %%
results = {}
print(f"\n{'backend':10}{'solves':>7}{'inner':>7}{'seconds':>9}{'error':>9}")
for backend in ("interior", "clarabel", "ecos", "osqp", "scs", "tseng"):
    if backend not in vi.backends.available():  # ECOS is optional on some platforms
        continue
    x.value = None
    result = results[backend] = problem.solve(backend=backend)
    error, stats = np.abs(x.value - planted).max(), result.stats
    assert error < 1e-6
    counts = f"{result.subproblem_solves:7}{stats.inner_iterations:7}"
    print(f"{backend:10}{counts}{stats.total_seconds:9.3f}{error:9.0e}")

# %% [markdown]
# The convex solvers return the same exact answers, so their curves coincide. `interior`
# counts each barrier step as a solve: it takes more of them, and each is much cheaper.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
vi.plot.compare(results, ax=left).set_title("The convex solvers take the same steps")
vi.plot.compare(results, ax=right, against="seconds").set_title("but not the same time")
right.get_legend().remove()
save(figure, "04_every_backend")
