# %% [markdown]
# # 19. Can you write a faster method?
#
# A method is a generator: it gets the operator F, the set C and a start, and yields its points.
# vimodel keeps the history, stops the method, and checks its answer.
#
# Here 1,500 people each choose an effort between 0 and 1. Everyone is influenced a little by
# everyone else, so the Jacobian is dense. It is also close to the identity.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

rng, people = np.random.default_rng(0), 1500
influence = 0.3 * rng.normal(size=(people, people)) / np.sqrt(people)
F = vi.Affine(np.eye(people) + influence, -rng.uniform(-0.5, 1.5, people))
C, start = vi.sets.Box(0, 1), np.zeros(people)

# %% [markdown]
# The simplest method steps against F, and projects back on C.


# %%
def cautious(F, C, x):
    while True:
        x = C.project(x - 0.1 * F(x))
        yield x


# %% [markdown]
# Your turn: choose the step size from what the last step has shown. Barzilai and Borwein (1988)
# take the t that best fits t ΔF ≈ Δx. Change the rule, and see if you can beat theirs.


# %%
def secant(F, C, x):
    t, value = 0.1, F(x)
    while True:
        new = C.project(x - t * value)
        yield new
        new_value = F(new)
        step, change = new - x, new_value - value
        t = (step @ change) / (change @ change)
        x, value = new, new_value


methods = {"cautious": cautious, "secant": secant, "extragradient": "extragradient", "hipnex": None}
results = {name: vi.solve(F, start, C, method=method, tol=1e-8) for name, method in methods.items()}
for name, result in results.items():
    seconds, factorisations = result.stats.total_seconds, result.stats.factorisations
    steps = len(result.history) - 1
    print(f"{name:14} {steps:4} steps, {factorisations} factorisations, {seconds:.2f} s")
    np.testing.assert_allclose(result.x, np.clip(result.x - F(result.x), 0, 1), atol=1e-7)

# %% [markdown]
# A first-order method wins here. A step costs n² operations and a factorisation n³, and the problem
# is so well conditioned that few steps are needed. The [last lesson](18_racing_methods.py) ends
# with the opposite case.
#
# The secant rule has no proof for a general monotone F. On a rotation ⟨ΔF, Δx⟩ is zero, and so is
# its step. vimodel does not take the method's word for an answer.

# %%
rotation = vi.Affine([[0, 1], [-1, 0]])
with warnings.catch_warnings(action="ignore", category=vi.ConvergenceWarning):
    print("on a rotation:", vi.solve(rotation, [1, 0], method=secant).status)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4))
vi.plot.compare(results, ax=left, against="evaluations").set_title("HIPNEX needs few evaluations")
vi.plot.compare(results, ax=right, against="seconds").set_title("but each of its steps is dear")
save(figure, "19_write_a_method")
