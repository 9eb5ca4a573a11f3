"""Bodies that must not overlap: cars at a crossing, and contacts with Coulomb friction."""

import itertools
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

import vimodel as vi
from harness import print_table

HORIZON, TICK, MOST = 15, 0.25, 1.5


def rolled_out(first: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The states (x, y, heading, speed) of a car that turns and accelerates so."""
    states = [first]
    for control in controls.reshape(-1, 2):
        _, _, heading, speed = last = states[-1]
        states.append(last + TICK * np.append(speed * np.cos(heading - [0, np.pi / 2]), control))
    return np.array(states)


class Crossing:
    """Cars come from all sides, each wants the far side, and they keep a distance of 1."""

    def __init__(self, cars: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        sides = 2 * np.pi / cars * np.arange(cars) + rng.uniform(-0.4, 0.4, cars)
        self.goals = -rng.uniform(2.5, 3.5, (cars, 1)) * np.cos(sides[:, None] - [0, np.pi / 2])
        motions = np.column_stack([sides + np.pi, np.full(cars, 1.25)])
        firsts = np.hstack([-self.goals, motions + rng.uniform(-0.2, 0.2, (cars, 2))])
        self.firsts = [cp.Parameter(4, value=first) for first in firsts]
        self.controls = [cp.Variable((HORIZON, 2), bounds=[-MOST, MOST]) for _ in firsts]
        self.states = [
            cp.Variable((HORIZON + 1, 4), value=rolled_out(first, np.zeros(2 * HORIZON)))
            for first in firsts
        ]
        pairs = itertools.combinations([state[1:, :2] for state in self.states], 2)
        apart = [cp.sum((a - b) ** 2, axis=1) >= 1 for a, b in pairs]
        self.game = vi.Game(map(self._driver, range(cars)), apart, nlp=True)

    def advance(self) -> None:
        """Take the first step of the plan, and keep the rest as the next start."""
        for first, state, control in zip(self.firsts, self.states, self.controls, strict=True):
            first.value, control.value = state.value[1], np.vstack([control.value[1:], [0, 0]])
            state.value = rolled_out(first.value, control.value)

    def is_local_equilibrium(self) -> bool:
        """Whether the paths keep apart, and SciPy finds no car a better plan close to its own."""
        return all(map(self._is_best, range(len(self.goals))))

    def _driver(self, car: int) -> vi.Player:
        state, control = self.states[car], self.controls[car]
        ways = cp.vstack([cp.nlp.cos(state[:-1, 2]), cp.nlp.sin(state[:-1, 2])]).T
        rates = cp.hstack([cp.multiply(state[:-1, 3:], ways), control])
        cost = cp.sum_squares(state[-1, :2] - self.goals[car]) + cp.sum_squares(control) / 2
        motion = [state[0] == self.firsts[car], state[1:] == state[:-1] + TICK * rates]
        return vi.Player([state, control], cost, motion)

    def _is_best(self, car: int) -> bool:
        plans = [control.value.ravel() for control in self.controls]
        paths = [rolled_out(s.value, u)[1:, :2] for s, u in zip(self.firsts, plans, strict=True)]
        others, plan, first = np.delete(paths, car, axis=0), plans[car], self.firsts[car].value

        def cost(plan: np.ndarray) -> float:
            return (
                np.sum((rolled_out(first, plan)[-1, :2] - self.goals[car]) ** 2) + plan @ plan / 2
            )

        def room(plan: np.ndarray) -> np.ndarray:
            return ((others - rolled_out(first, plan)[1:, :2]) ** 2).sum(axis=2).ravel() - 1

        near = np.clip(plan[:, None] + [-0.02, 0.02], -MOST, MOST)
        start = np.random.default_rng(0).uniform(*near.T)
        best = minimize(cost, start, bounds=near, constraints={"type": "ineq", "fun": room})
        better = room(best.x).min() > -1e-8 and best.fun < cost(plan) - 1e-5
        return bool(room(plan).min() > -1e-6 and not better)


def crossings(seeds: int = 20) -> None:
    rows = []
    for cars in (3, 4):
        reached, cold, warm = 0, [], []
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore"):
                crossing = Crossing(cars, seed)
                cold.append(result := crossing.game.solve())
                reached += result.success and crossing.is_local_equilibrium()
                for _ in range(3):
                    crossing.advance()
                    warm.append(crossing.game.solve())
        rows.append([cars, f"{reached} of {seeds}"])
        for runs in (cold, warm):
            figures = [(run.stats.total_seconds, run.subproblem_solves) for run in runs]
            rows[-1] += [f"{figure:.3g}" for figure in np.median(figures, axis=0)]
        rows[-1].append(f"{sum(run.success for run in warm)} of {len(warm)}")
    heading = ["cars", "local equilibria", "cold, s", "solves", "warm, s", "solves", "warm solved"]
    print_table("Cars at a crossing, medians", heading, rows)


def rubbing(
    contacts: int, friction: float, seed: int = 0, **options: object
) -> tuple[vi.Result, float]:
    """A random sparse compliance. The result, and the worst relative breach of Coulomb's law."""
    rng = np.random.default_rng(seed)
    near = sp.diags_array(
        [1.0, 1.0, 1.0], offsets=[0, 1, int(contacts**0.5)], shape=(contacts,) * 2
    )
    root = sp.csr_array(sp.kron(near, np.ones((3, 3))))
    root.data = rng.normal(size=root.nnz) / 3
    W, q = root @ root.T + sp.eye_array(3 * contacts) / 2, rng.normal(size=3 * contacts)
    force = cp.Variable((contacts, 3))
    speed = cp.reshape(W @ cp.vec(force, order="C") + q, force.shape, order="C")
    law = [force[:, 0] >= 0, cp.norm(force[:, 1:], axis=1) <= friction * vi.given(force[:, 0])]
    result = vi.Problem({force: speed}, law).solve(**options)
    r, u = force.value, speed.value
    trial, radius = r[:, 1:] - u[:, 1:], friction * r[:, :1]
    length = np.linalg.norm(trial, axis=1, keepdims=True)
    sliding = r[:, 1:] - trial * np.minimum(1, radius / length)
    breach = max(np.abs(np.minimum(r[:, 0], u[:, 0])).max(), np.abs(sliding).max())
    return result, breach / np.abs(q).max()


def friction() -> None:
    rows = []
    for coefficient in (0.1, 0.3, 0.6):
        started = time.perf_counter()
        result, breach = rubbing(1000, coefficient)
        seconds = f"{time.perf_counter() - started:.2g}"
        rows.append(
            [coefficient, result.status, seconds, result.subproblem_solves, f"{breach:.0e}"]
        )
    print_table("Friction, 1,000 contacts", ["μ", "status", "seconds", "solves", "breach"], rows)
