"""MPECs of economics and design, under their MacMPEC names and with the best values it lists."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise, product
from typing import Any

import pyomo.environ as pyo

from .parts import (
    Statement,
    blank,
    maximize,
    minimize,
    multipliers,
    pair,
    require,
    variable,
    variables,
)


def _stackelberg(elasticity: float, capacity: float) -> pyo.ConcreteModel:
    """One firm leads four Cournot followers, whose marginal costs are linear as in MacMPEC."""
    m = blank()
    leader, followers = variable(m, 0, capacity, 75), variables(m, 4, None)
    total = leader + sum(followers)
    price = 5000 ** (1 / elasticity) * total ** (-1 / elasticity)
    for output, cost, beta in zip(followers, (8, 6, 4, 2), (1.1, 1.0, 0.9, 0.8), strict=True):
        floor, ceiling = multipliers(m, output, capacity - output)
        marginal_revenue = price - output * price / (elasticity * total)
        require(m, cost + 5 ** (-1 / beta) * output - marginal_revenue == floor - ceiling)
    cost = 10 * leader + 1.2 / 2.2 * 5 ** (-1 / 1.2) * leader ** (2.2 / 1.2)
    return minimize(m, cost - leader * price)


def gnash11() -> Statement:
    """An oligopoly with capacity to spare (Facchinei, Jiang and Qi 1999, problem 8)."""
    return _stackelberg(1.1, 150), -129.912


def gnash14() -> Statement:
    """An oligopoly whose leader is nearly priced out (Facchinei, Jiang and Qi 1999, problem 8)."""
    return _stackelberg(1.7, 150), -0.179046


def gnash15() -> Statement:
    """An oligopoly short of capacity (Facchinei, Jiang and Qi 1999, problem 8)."""
    return _stackelberg(1.0, 50), -354.699


def gnash19() -> Statement:
    """Little capacity, and elastic demand (Facchinei, Jiang and Qi 1999, problem 8)."""
    return _stackelberg(1.7, 20), -6.11671


def hakonsen() -> Statement:
    """Raise a revenue by taxes on two goods, at least loss of utility (Håkonsen 1998)."""
    m = blank()
    goods, leisure = variables(m, 2, start=1), variable(m, start=1)
    spending = revenue = 0
    for good, price, tax in zip(goods, variables(m, 2), variables(m, 2), strict=True):
        pair(m, good, 1 - price)
        pair(m, price, 3 * good * price * (1 + tax) - 100)
        spending += price * good
        revenue += tax * price * good
    require(m, spending + leisure + 25 == 100, revenue >= 25)
    return maximize(m, (math.prod(goods) * leisure) ** (1 / 3)), 24.3668


def design_cent_1() -> Statement:
    """The largest disc between a parabola and two lines (Stein and Still 2003)."""
    m = blank()
    (u, v), radius = variables(m, 2, None), variable(m, None, start=1)
    # Each wall g ≤ 0 comes with its gradient, and its worst point on the unit disc as a start.
    walls = (
        (lambda x, y: (-x - y**2, -1, -2 * y), (-1, 0)),
        (lambda x, y: (x / 4 + y - 0.75, 0.25, 1), (17**-0.5, 4 * 17**-0.5)),
        (lambda x, y: (-y - 1, 0, -1), (0, -1)),
    )
    for wall, start in walls:
        x, y = (variable(m, None, start=place) for place in start)
        price = variable(m, start=math.hypot(*wall(*start)[1:]) / 2)
        height, along_x, along_y = wall(x, y)
        require(m, height <= 0, 2 * price * (x - u) == along_x, 2 * price * (y - v) == along_y)
        pair(m, price, radius**2 - (x - u) ** 2 - (y - v) ** 2)
    return maximize(m, math.pi * radius**2), 1.86065


def _packaging(
    obstacle: Callable[[Any, float], Any], compliance: float, cells: int
) -> pyo.ConcreteModel:
    """The least membrane that touches an obstacle all over [1/4, 1/2] × [1/4, 3/4].

    Its right edge is the design, and the right half of a mesh of linear triangles moves with it.
    """
    m, step = blank(), 1 / cells
    widths = variables(m, cells + 1, 0.6, 1, 1)
    xs = {
        (i, j): i * step if 2 * i <= cells else 0.5 + (i * step - 0.5) * (2 * widths[j] - 1)
        for i, j in product(range(cells + 1), repeat=2)
    }
    heights = {node: variable(m, None) for node in product(range(1, cells), repeat=2)}
    forces = defaultdict(list)
    for i, j in product(range(cells), repeat=2):
        lower, upper = ((i, j), (i + 1, j), (i, j + 1)), ((i + 1, j + 1), (i, j + 1), (i + 1, j))
        for sign, (a, b, c) in ((1, lower), (-1, upper)):
            twice_area = sign * step * (xs[b] - xs[a])
            edges = {
                node: (xs[head] - xs[tail], (head[1] - tail[1]) * step)
                for node, tail, head in ((a, b, c), (b, c, a), (c, a, b))
                if node in heights
            }
            for node, (dx, dy) in edges.items():
                pull = sum((dx * ex + dy * ey) * heights[k] for k, (ex, ey) in edges.items())
                forces[node].append(pull / (2 * twice_area) + twice_area / 6)
    for (i, j), height in heights.items():
        reaction, force = variable(m), sum(forces[i, j])
        gap = height - obstacle(xs[i, j], j * step) + compliance * force
        require(m, reaction == force)
        pair(m, reaction, gap)
        if 0.25 <= i * step <= 0.5 and 0.25 <= j * step <= 0.75:
            require(m, gap <= 0)
    require(m, *(pyo.inequality(-3 * step, a - b, 3 * step) for a, b in pairwise(widths)))
    return minimize(m, step / 2 * sum(a + b for a, b in pairwise(widths)))


def _curved(x: Any, y: float) -> Any:
    return -0.04 * (x**2 + (y**2 - 0.25) ** 2)


def _flat(x: Any, y: float) -> Any:
    return -0.05 * x


def pack_comp1_8() -> Statement:
    """Packaging over a curved, compliant obstacle (Outrata, Kočvara and Zowe 1998, 9.3)."""
    return _packaging(_curved, 2, 8), 0.6


def pack_comp2_8() -> Statement:
    """Packaging over a flat, compliant obstacle (after Outrata, Kočvara and Zowe 1998, 9.3)."""
    return _packaging(_flat, 2, 8), 0.673117


def pack_rig1_8() -> Statement:
    """Packaging over a flat, rigid obstacle (Outrata, Kočvara and Zowe 1998, 9.1)."""
    return _packaging(_flat, 0, 8), 0.787932


def pack_comp1_16() -> Statement:
    """The curved, compliant obstacle on a finer mesh (Outrata, Kočvara and Zowe 1998, 9.3)."""
    return _packaging(_curved, 2, 16), 0.616951


def pack_rig1_16() -> Statement:
    """The flat, rigid obstacle on a finer mesh (Outrata, Kočvara and Zowe 1998, 9.1)."""
    return _packaging(_flat, 0, 16), 0.826013
