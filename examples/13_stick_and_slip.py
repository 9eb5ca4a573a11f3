# %% [markdown]
# # 13. When does a block start to slide?
#
# A block rests on a floor, and we pull it by a rope that points upwards at an angle. The floor
# pushes back with a normal force and with friction. Coulomb's law limits the friction to μ times
# the normal force, but the floor does not *choose* its normal force in order to get more friction.
# `vi.given` says so: the limit uses the normal force as it turns out.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import vimodel as vi
from figures import save

mass, weight, mu, angle = 2.0, 19.6, 0.5, np.radians(30)
pull = cp.Parameter(value=0.0)
normal, friction = cp.Variable(nonneg=True), cp.Variable()

upwards = (normal - weight + pull * np.sin(angle)) / mass  # the block's acceleration
forwards = (friction + pull * np.cos(angle)) / mass
block = vi.Problem(
    {normal: upwards, friction: forwards}, [cp.abs(friction) <= mu * vi.given(normal)]
)

pulls = np.linspace(0, 50, 101)
results = block.sweep({pull: pulls})
pushed, rubbed = (np.array([result[force] for result in results]) for force in (normal, friction))

# %% [markdown]
# By hand: the floor carries what the rope does not, and friction matches the pull until it can't.

# %%
carried = np.maximum(weight - pulls * np.sin(angle), 0)
np.testing.assert_allclose(pushed, carried, atol=1e-7)
np.testing.assert_allclose(-rubbed, np.minimum(pulls * np.cos(angle), mu * carried), atol=1e-7)

slips, lifts = mu * weight / (np.cos(angle) + mu * np.sin(angle)), weight / np.sin(angle)
figure, axes = plt.subplots(figsize=(6, 4))
axes.plot(pulls, pushed, "k--", label="normal force")
axes.plot(pulls, -rubbed, "C0", label="friction")
for left, right, word in ((0, slips, "sticks"), (slips, lifts, "slips"), (lifts, 50, "flies")):
    axes.axvline(right, color="0.8", zorder=0)
    axes.text((left + right) / 2, 21, word, ha="center")
axes.set(xlabel="pull, N", ylabel="force, N", xlim=(0, 50), ylim=(-1, 23))
axes.set_title("Friction grows until the block slips")
axes.legend(loc="center right")
save(figure, "13_stick_and_slip")
