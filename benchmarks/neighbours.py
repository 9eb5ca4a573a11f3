"""Models that are as easy as the other benchmarks, but are written or solved another way."""

import time
from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, spsolve

import problems
import tntp
import tntp_routes
import vimodel as vi
from harness import Entry, Outcome, compare, print_table
from peers import ours, require_data
from scale import apart


def defined_variables(repeats: int) -> None:
    """Barcelona's choice between its quickest routes in equilibrium and on empty roads."""
    network = tntp.read_network(require_data("tntp") / "Barcelona_net.tntp")
    roads, routes = tntp_routes.Roads(network), []
    for volumes in (problems.published_flows("Barcelona"), np.zeros(network.tail.size)):
        roads.search(tntp.link_times(network, volumes).value)
        routes.append(roads.routes(np.arange(roads.demand.size)))
    chosen = np.flatnonzero(abs(routes[1] - routes[0]).sum(axis=0))[::3]
    detours, base = (routes[1] - routes[0])[:, chosen], (1 + 1e-14) * routes[0] @ roads.demand

    def solve(defined: bool) -> Outcome:
        moved = cp.Variable(chosen.size, bounds=[np.zeros(chosen.size), roads.demand[chosen]])
        volumes, totals = base + detours @ moved, cp.Variable(base.size, nonneg=True)
        if defined:
            model = vi.Problem(
                {moved: 0, totals: tntp.link_times(network, totals)}, [totals == volumes]
            )
        else:
            model = vi.Problem({moved: detours.T @ tntp.link_times(network, volumes)})
        remark = ours(model.solve()).remark
        slopes = detours.T @ tntp.link_times(network, np.maximum(volumes.value, 0)).value
        return Outcome(problems.box_residual(moved.value, slopes, 0, roads.demand[chosen]), remark)

    entries = [
        Entry("totals as an expression", lambda: solve(False)),
        Entry("totals as variables", lambda: solve(True)),
    ]
    compare(f"Route choice, {chosen.size} detours", entries, float, repeats)


def elastic_cube(cells: int) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """Trilinear elasticity with Poisson's ratio 0.3. The cube hangs by one face over a bump."""
    ends = np.abs(np.linspace(-1, 1, cells + 1)) == 1
    ones, offsets = np.ones(cells), {"offsets": [-1, 0, 1]}
    mass = sp.diags_array([ones / 6, (2 - ends) / 3, ones / 6], **offsets)
    slope = sp.diags_array(
        [ones / 2, ends * np.linspace(-0.5, 0.5, cells + 1), -ones / 2], **offsets
    )
    stiffness = sp.diags_array([-ones, 2.0 - ends, -ones], **offsets)
    factor = [[mass, slope.T], [slope, stiffness]]

    def integral(i: int, j: int) -> sp.csr_array:
        """Of the slope of one hat along axis i, times that of another along axis j."""
        axes = [sp.csr_array(factor[axis == i][axis == j]) for axis in range(3)]
        return reduce(lambda a, b: sp.kron(a, b, "csr"), [axes[0][1:, 1:], *axes[1:]])

    shear = sum(integral(axis, axis) for axis in range(3))
    blocks = [
        [1.5 * integral(i, j) + integral(j, i) + shear * (i == j) for j in range(3)]
        for i in range(3)
    ]
    K = sp.block_array(blocks, format="csr")
    K.eliminate_zeros()
    depth, x, y = np.indices((cells, cells + 1, cells + 1)).reshape(3, -1) / cells
    floor = np.where(depth == depth.max(), 0.1 * ((x - 0.5) ** 2 + (y - 0.5) ** 2), np.inf)
    weight, upper = np.zeros((3, x.size)), np.full((3, x.size), np.inf)
    weight[0], upper[0] = -0.2 / cells**2, floor
    return K, weight.ravel(), upper.ravel()


def _pressed(cells: int) -> tuple[int, float, float, str]:
    K, q, upper = elastic_cube(cells)
    started = time.perf_counter()
    cg(K, -q, rtol=1e-10, M=sp.diags_array(1 / K.diagonal()))
    plain, started = time.perf_counter() - started, time.perf_counter()
    result = vi.solve(vi.Affine(K, q), 0 * q, vi.sets.Box(None, upper))
    seconds = time.perf_counter() - started
    error = problems.box_residual(result.x, K @ result.x + q, -np.inf, upper)
    return q.size, seconds, seconds / plain, f"{ours(result).remark}, error {error:.0e}"


def elasticity() -> None:
    rows = []
    for cells in (32, 69):
        size, seconds, ratio, remark, peak = apart(_pressed, cells)
        rows.append([size, *(f"{figure:.3g}" for figure in (seconds, ratio, peak)), remark])
    print_table("Elastic contact", ["unknowns", "seconds", "CG solves", "GiB peak", "remark"], rows)


def american_option(repeats: int, nodes: int = 2000, steps: int = 200) -> None:
    """A put with strike 1, by implicit steps of a year's Black-Scholes equation in log price."""
    logs, width = np.linspace(-2, 2, nodes, retstep=True)
    payoff, spread, drift = np.maximum(-np.expm1(logs), 0), 0.045 / width**2, 0.005 / (2 * width)
    rates = [drift - spread, 2 * spread + 0.05 + steps, -drift - spread]
    K = sp.diags_array(rates, offsets=[-1, 0, 1], shape=(nodes, nodes), format="csr") / steps

    def modelled() -> Outcome:
        worth, later = cp.Variable(nodes, value=payoff), cp.Parameter(nodes, value=payoff)
        problem = vi.Problem({worth: K @ worth - later}, [worth >= payoff])
        for _ in range(steps):
            later.value = problem.solve().x
        return Outcome(later.value)

    def active_sets() -> Outcome:
        worth, kept = payoff, payoff == 0
        for _ in range(steps):
            later, before = worth, None
            while not np.array_equal(kept, before):
                worth, before = payoff.copy(), kept
                worth[kept] += spsolve(K[kept][:, kept], (later - K @ payoff)[kept])
                kept = worth - payoff >= K @ worth - later - 1e-13
        return Outcome(worth)

    true = active_sets().answer
    entries = [Entry("vimodel", modelled), Entry("active sets in SciPy", active_sets)]
    compare(f"American put, {steps} steps", entries, lambda v: np.abs(v - true).max(), repeats)
