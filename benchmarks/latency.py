"""One small problem solved many times, and batches of it. Each call is timed by itself."""

import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import vimodel as vi
from harness import Skipped, print_table

SIZE, CALLS = 10, 600
HEADING = ["case", "median, µs", "99th percentile", "peer", "its median", "ratio", "difference"]
Solve = Callable[[Any], np.ndarray]


class Case(NamedTuple):
    """Two ways to the same answers."""

    name: str
    ours: Solve
    peer_name: str
    peer: Solve
    inputs: Sequence[Any]


def _row(case: Case) -> list[str]:
    """The two take turns in blocks, so that both meet the same load on the machine."""
    seconds, answers = ([], []), ([], [])
    block = max(len(case.inputs) // 10, 1)
    for first in range(0, len(case.inputs), block):
        for side, solve in enumerate((case.ours, case.peer)):
            for item in case.inputs[first : first + block]:
                started = time.perf_counter()
                answer = solve(item)
                seconds[side].append(time.perf_counter() - started)
                answers[side].append(np.array(answer))
    ours, theirs = 1e6 * np.array(seconds)[:, 1:]  # the first call compiles
    middle, tail, unit = np.median(ours), np.percentile(ours, 99), np.median(theirs)
    difference = np.abs(np.subtract(*answers)).max()
    figures = [
        f"{middle:.0f}",
        f"{tail:.0f}",
        case.peer_name,
        f"{unit:.0f}",
        f"{middle / unit:.2f}",
    ]
    return [case.name, *figures, f"{difference:.0e}"]


def _slopes(size: int) -> np.ndarray:
    root, turn = np.random.default_rng(size).normal(size=(2, size, size)) / size**0.5
    return root.T @ root + (turn - turn.T) + np.eye(size) / 2


def _signal(size: int, calls: int = CALLS) -> np.ndarray:
    """Constants that wander slowly, as a plant's state does."""
    rng = np.random.default_rng(0)
    periods, phases = rng.uniform(200, 1200, size), rng.uniform(0, 1, size)
    return np.cos(2 * np.pi * (np.arange(calls)[:, None] / periods + phases))


class ByHand:
    """Semismooth Newton steps for 0 ≤ x ⊥ M x + q + bend · x³ ≥ 0, with no safeguard."""

    def __init__(self, bend: float = 0.0, is_warm: bool = True) -> None:
        self._bend, self._is_warm, self._x = bend, is_warm, np.zeros(SIZE)
        self._unit = np.eye(SIZE)

    def __call__(self, matrix: np.ndarray, constants: np.ndarray) -> np.ndarray:
        x, bend = self._x * self._is_warm, self._bend
        for _ in range(50):
            force = matrix @ x + constants + bend * x**3
            misfit = np.minimum(x, force)
            if np.abs(misfit).max() <= 1e-13:
                break
            slopes = matrix + np.diag(3 * bend * x * x)
            x = x - np.linalg.solve(np.where((x > force)[:, None], slopes, self._unit), misfit)
        self._x = x
        return x


def _declared(matrix: Any, bend: float = 0.0, shape: Any = SIZE) -> tuple[vi.Problem, Any, Any]:
    x, constants = cp.Variable(shape, nonneg=True), cp.Parameter(shape)
    force = x @ matrix.T + constants
    return vi.Problem({x: force + bend * x**3 if bend else force}), constants, x


def _by_solve(
    problem: vi.Problem, parameter: Any, x: Any, shifts: bool = False, **options
) -> Solve:
    def solve(value: np.ndarray) -> np.ndarray:
        if shifts and x.value is not None:
            x.value = np.roll(x.value, -1)
        parameter.value = value
        return problem.solve(**options)[x]

    return solve


def _by_layer(problem: vi.Problem, parameter: Any, x: Any) -> Solve:
    layer = vi.Layer(problem, [parameter], [x])
    return lambda value: layer(value)[0]


def _beside_newton() -> list[Case]:
    M, signal, cases = _slopes(SIZE), _signal(SIZE), []
    for name, bend in (("new constants", 0.0), ("a nonlinear F", 0.1)):
        for way, ours in (("`Layer`", _by_layer), ("`solve()`", _by_solve)):
            peer = partial(ByHand(bend), M)
            cases.append(Case(f"{name}, {way}", ours(*_declared(M, bend)), "Newton", peer, signal))
    problem, constants, x = _declared(matrix := cp.Parameter((SIZE, SIZE)))
    layer, warm, cold = vi.Layer(problem, [matrix, constants], [x]), ByHand(), ByHand(is_warm=False)
    pairs = [(M + np.diag(np.abs(q) / 5), q) for q in signal]

    def from_nothing(q: np.ndarray) -> np.ndarray:
        return vi.solve(vi.Affine(M, q), np.zeros(SIZE), vi.sets.Orthant()).x

    return [
        *cases,
        Case("a new matrix, `Layer`", lambda p: layer(*p)[0], "Newton", lambda p: warm(*p), pairs),
        Case("a cold `vi.solve`", from_nothing, "cold Newton", lambda q: cold(M, q), signal),
    ]


def _tank(has_copies: bool, horizon: int = 15) -> tuple[vi.Problem, Any, Any]:
    """Two players fill one leaking tank, and want different levels."""
    level, flows = cp.Parameter(), [cp.Variable(horizon, bounds=[-1, 1]) for _ in range(2)]
    inflow, kept, players = (flows[0] + flows[1]) / 2, 0.85, []
    leak = np.eye(horizon) - kept * np.eye(horizon, k=-1)
    arriving = inflow + kept * level * np.eye(horizon)[0]
    for wanted, flow in enumerate(flows):
        levels = cp.Variable(horizon) if has_copies else np.linalg.inv(leak) @ arriving
        cost = 2 * cp.sum_squares(levels - wanted) + cp.sum_squares(flow)
        own, law = ([flow, levels], [leak @ levels == arriving]) if has_copies else (flow, [])
        players.append(vi.Player(own, cost, law))
    return vi.Game(players), level, flows[0]


def _habits() -> list[Case]:
    """What users do to a loop, beside the plain loop."""
    M, signal = _slopes(SIZE), _signal(SIZE)
    plain = [_by_solve(*_declared(M)) for _ in range(2)]
    return [
        Case("a shifted start", _by_solve(*_declared(M), shifts=True), "none", plain[0], signal),
        Case("a `tol`", _by_solve(*_declared(M), tol=1e-9), "none", plain[1], signal),
        Case(
            "states as private variables",
            _by_solve(*_tank(has_copies=True)),
            "eliminated",
            _by_solve(*_tank(has_copies=False)),
            2 * signal[:, 0],
        ),
    ]


def _friction() -> list[Case]:
    """Three contacts in their friction cones."""

    def declared() -> tuple[vi.Problem, Any, Any]:
        force, push = cp.Variable(9), cp.Parameter(9)
        cones = [cp.norm(force[k + 1 : k + 3]) <= force[k] / 2 for k in (0, 3, 6)]
        return vi.Problem({force: _slopes(9) @ force + push}, cones), push, force

    method = _by_solve(*declared(), backend="interior")
    return [Case("cones", _by_solve(*declared()), "a warm method", method, 3 * _signal(9, 200))]


def control_game(jump: float, players: int = 3, horizon: int = 15, step: float = 0.2) -> list[Case]:
    """Each player drives a cart towards a moving mark and its neighbour. They share one motor."""
    from daqp import solve

    times = step * np.arange(1, horizon + 1)
    reach = step * np.tril(np.subtract.outer(times, times) + step / 2)
    state, pushes = cp.Parameter((players, 2)), [cp.Variable(horizon) for _ in range(players)]
    places = [state[k, 0] + state[k, 1] * times + reach @ own for k, own in enumerate(pushes)]
    costs = [
        (2 + k) * cp.sum_squares(place) + cp.sum_squares(place - places[k - 1]) / 2
        for k, place in enumerate(places)
    ]
    drivers = [
        vi.Player(own, cost + cp.sum_squares(own), [own >= -1, own <= 1])
        for own, cost in zip(pushes, costs, strict=True)
    ]
    game = vi.Game(drivers, [sum(pushes) <= 1.5, sum(pushes) >= -1.5])
    layer = vi.Layer(game, [state], pushes)
    # The same game as DAQP takes it.
    ties = np.diag(5.0 + 2 * np.arange(players)) - np.roll(np.eye(players), -1, 1)
    matrix = np.kron(ties, reach.T @ reach) + 2 * np.eye(players * horizon)
    drift = np.kron(ties, reach.T @ np.column_stack([np.ones(horizon), times]))
    shared = np.tile(np.eye(horizon), players)
    limits = np.append(np.ones(players * horizon), np.full(horizon, 1.5))

    def cold(now: np.ndarray) -> np.ndarray:
        return solve(matrix, drift @ now.ravel(), shared, limits, -limits, is_avi=True)[0]

    states, rng = [np.zeros((players, 2))], np.random.default_rng(0)
    for call in range(CALLS):  # a closed loop, in which the marks jump now and then
        now, push = states[-1].copy(), cold(states[-1])[::horizon]
        now[:, 0] += step * now[:, 1] + step**2 / 2 * push + rng.normal(0, 0.01, players)
        now[:, 1] += step * push
        now[:, 0] += rng.normal(0, jump, players) * (call % 15 == 0)
        states.append(now)
    plans = np.abs([np.append(plan, shared @ plan) for plan in map(cold, states)])
    name = f"predictive control, {np.median((plans > limits - 1e-9).sum(1)):.0f} limits bind"
    by_solve = _by_solve(game, state, cp.hstack(pushes))
    return [
        Case(f"{name}, `Layer`", lambda s: np.concatenate(layer(s)), "cold DAQP", cold, states[1:]),
        Case(f"{name}, `solve()`", by_solve, "cold DAQP", cold, states[1:]),
    ]


def _gradient(bend: float, shape: Any) -> Solve:
    import torch

    import vimodel.torch

    problem, constants, x = _declared(_slopes(SIZE), bend, shape)
    layer = vimodel.torch.Layer(problem, [constants], [x])

    def gradient(values: np.ndarray) -> np.ndarray:
        tensor = torch.tensor(values, requires_grad=True)
        layer(tensor)[0].square().sum().backward()
        return tensor.grad.numpy()

    return gradient


def batches(members: int = 256) -> list[Case]:
    """Forwards and backwards, beside the batch declared as one model."""
    values = np.random.default_rng(0).normal(size=(101, members, SIZE))
    return [
        Case(name, _gradient(bend, SIZE), "one model", _gradient(bend, (members, SIZE)), values)
        for name, bend in ((f"a batch of {members}", 0.0), ("the same, nonlinear", 0.1))
    ]


def table() -> None:
    """Every kind of loop."""
    cases = _beside_newton() + _habits() + _friction()
    for needs_a_peer in (partial(control_game, 4.0), partial(control_game, 0.5), batches):
        try:
            cases += needs_a_peer()
        except ImportError as error:
            print(f"Skipped a case: {error}")
    print_table("Small problems, solved many times", HEADING, [_row(case) for case in cases])


def growth() -> None:
    """The time and the peak memory of a batch, forwards and backwards, as it grows."""
    rows, rng = [], np.random.default_rng(0)
    for name, bend in (("affine", 0.0), ("nonlinear", 0.1)):
        try:
            gradient, last = _gradient(bend, SIZE), None
        except ImportError as error:
            raise Skipped(str(error)) from error
        for members in (100, 1000, 10_000, 100_000):
            seconds = []
            for values in rng.normal(size=(6, members, SIZE)):
                started = time.perf_counter()
                gradient(values)
                seconds.append(time.perf_counter() - started)
            tracemalloc.start()
            gradient(rng.normal(size=(members, SIZE)))
            now = np.array([np.median(seconds[1:]), tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
            factors = ["", ""] if last is None else [f"{factor:.1f}" for factor in now / last]
            rows.append([name, members, f"{1e3 * now[0]:.3g}", f"{now[1] / 1e6:.3g}", *factors])
            last = now
    print_table("Growing batches", ["F", "members", "ms", "MB", "× time", "× memory"], rows)
