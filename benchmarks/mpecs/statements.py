"""Small MPECs, under their names in S. Leyffer's MacMPEC and with the best values it lists.

"Floudas et al." is the Handbook of Test Problems in Local and Global Optimization (1999).
"""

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


def bard1() -> Statement:
    """A convex bilevel program with a local minimum at 25 (Bard 1988)."""
    m = blank()
    x, y = variables(m, 2)
    a, b, c = multipliers(m, 3 * x - y - 3, 4 - x + y / 2, 7 - x - y)
    require(m, 2 * (y - 1) - 1.5 * x + a - b / 2 + c == 0)
    return minimize(m, (x - 5) ** 2 + (2 * y + 1) ** 2), 17.0


def bard2() -> Statement:
    """A centre shares resources between two divisions (Aiyoshi and Shimizu 1981; Bard 1988)."""
    m = blank()
    shares, outputs = [], []
    for limits, capacity, wishes in (((10, 5), 20, (4, 13)), ((15, 20), 40, (35, 2))):
        r, s = (variable(m, 0, limit) for limit in limits)
        y, z = variables(m, 2, 0, capacity)
        a, b = multipliers(m, r - 0.4 * y - 0.7 * z, s - 0.6 * y - 0.3 * z)
        require(m, 2 * (y - wishes[0]) + 0.4 * a + 0.6 * b == 0)
        require(m, 2 * (z - wishes[1]) + 0.7 * a + 0.3 * b == 0)
        shares += [r, s]
        outputs.append((y, z))
    require(m, sum(shares) <= 40)
    first, second = map(sum, zip(*outputs, strict=True))
    return maximize(m, (200 - first) * first + (160 - second) * second), 6598.0


def bard3() -> Statement:
    """A concave leader, and a nonlinear constraint on the follower (Bard 1988)."""
    m = blank()
    u, v, y, z = variables(m, 4)
    a, b = multipliers(m, u**2 - 2 * u + v**2 - 2 * y + z + 3, v + 3 * y - 4 * z - 4)
    require(m, u**2 + 2 * v <= 4, 2 * y + 2 * a - 3 * b == 0, 4 * b - a == 5)
    return minimize(m, z**2 - u**2 - 3 * v - 4 * y), -12.6787


def bilin() -> Statement:
    """A linear bilevel program (Hansen, Jaumard and Savard 1992)."""
    m = blank()
    u, v, x, y, z, a, b, c = variables(m, 8, start=1)
    require(m, u + 2 * v - z <= 1.3)
    pair(m, x, 2 - a - 2 * b + 4 * c)
    pair(m, y, 1 + a + 4 * b - 2 * c)
    pair(m, z, 2 + a - b - c)
    pair(m, a, 1 + x - y - z)
    pair(m, b, 2 - 4 * u + 2 * x - 4 * y + z)
    pair(m, c, 2 - 4 * v - 4 * x + 2 * y + z)
    return maximize(m, 8 * u + 4 * v - 4 * x + 40 * y + 4 * z), 18.4


def dempe() -> Statement:
    """The infimum is approached only as the multiplier grows without bound (Dempe 1992)."""
    m = blank()
    x, z = variable(m, None, start=0.183193), variable(m, None, start=0.428106)
    price = variable(m, start=3.00379)
    require(m, z - 3 + 2 * z * price == 0)
    pair(m, price, x - z**2)
    return minimize(m, (x - 3.5) ** 2 + (z + 4) ** 2), 28.25


def desilva() -> Statement:
    """A follower with quadratic constraints (de Silva 1978; Facchinei, Jiang and Qi 1999)."""
    m = blank()
    cost = 0
    for x, y in zip(variables(m, 2, 0, 2), variables(m, 2, None), strict=True):
        (price,) = multipliers(m, 0.25 - (y - 1) ** 2)
        require(m, 2 * (y - x) + 2 * (y - 1) * price == 0)
        cost += x**2 - 2 * x + y**2
    return minimize(m, cost), -1.0


def ex9_1_1() -> Statement:
    """A linear bilevel program (Clark and Westerberg 1990; Floudas et al.)."""
    m = blank()
    x, (y, z) = variable(m), variables(m, 2, None)
    margins = 16 + 2 * x - y - 4 * z, 48 - 8 * x - 3 * y + 2 * z, 2 * x - y + 3 * z - 12, y, 4 - y
    a, b, c, d, e = multipliers(m, *margins, has_slacks=True)
    # MacMPEC's second equation is kept, though the follower's own would be 4a - 2b = 3c.
    require(m, a + 3 * b + c - d + e == 1, 2 * b == 3 * c)
    return minimize(m, 2 * z - x - 3 * y), -13.0


def ex9_1_4() -> Statement:
    """A linear bilevel program (Clark and Westerberg 1988; Floudas et al.)."""
    m = blank()
    x, y = variables(m, 2)
    margins = 2 * x - y, 108 - 2 * x - 5 * y, 3 * y - 2 * x - 4, y
    a, b, c, d = multipliers(m, *margins, has_slacks=True)
    require(m, 1 + a + 5 * b - 3 * c - d == 0)
    return minimize(m, x - 4 * y), -37.0


def ex9_1_6() -> Statement:
    """A linear bilevel program (Bialas and Karwan 1982; Floudas et al.)."""
    m = blank()
    x, y = variables(m, 2)
    margins = x + 2 * y - 10, 6 - x + 2 * y, 21 - 2 * x + y, 38 - x - 2 * y, 18 + x - 2 * y, y
    a, b, c, d, e, f = multipliers(m, *margins, has_slacks=True)
    require(m, 3 - 2 * a - 2 * b - c + 2 * d + 2 * e - f == 0)
    return minimize(m, -x - 3 * y), -49.0


def ex9_2_2() -> Statement:
    """No strongly stationary minimum (Shimizu and Aiyoshi 1981; Floudas et al.)."""
    m = blank()
    x, y = variable(m, 0, 15), variable(m)
    a, b, c = multipliers(m, 20 - x - y, y, 20 - y, has_slacks=True)
    require(m, y <= x, 2 * (x + 2 * y - 30) + a - b + c == 0)
    return minimize(m, x**2 + (y - 10) ** 2), 100.0


def ex9_2_4() -> Statement:
    """A follower who splits what the leader gives (Yezza 1996; Floudas et al.)."""
    m = blank()
    (x, y, z), price = variables(m, 3), variable(m, None)
    a, b = multipliers(m, y, z, has_slacks=True)
    require(m, y + z == x, y + price == a, 1 + price == b)
    return minimize(m, ((y - 2) ** 2 + (z - 2) ** 2) / 2), 0.5


def flp2() -> Statement:
    """A linear complementarity constraint (Fukushima, Luo and Pang 1998, problem 2)."""
    m = blank()
    (u, v), (y, z) = variables(m, 2, 0, 10), variables(m, 2)
    pair(m, y, 8 / 3 * u + 2 * v + 2 * y + 8 / 3 * z - 36)
    pair(m, z, 2 * u + 1.25 * v + 1.25 * y + 2 * z - 25)
    return minimize(m, ((u + v + y - 15) ** 2 + (u + v + z - 15) ** 2) / 2), 0.0


def gauvin() -> Statement:
    """A follower whose upper bound moves with the leader (Gauvin and Savard 1992)."""
    m = blank()
    x, y, price = variable(m, 0, 15, 7.5), variable(m), variable(m, start=1)
    pair(m, y, 4 * (x + 2 * y - 30) + price)
    pair(m, price, 20 - x - y)
    return minimize(m, x**2 + (y - 10) ** 2), 20.0


def jr1() -> Statement:
    """The nearest point of two rays (Jiang and Ralph 1997)."""
    m = blank()
    x, y = variable(m, None), variable(m)
    pair(m, y, y - x)
    return minimize(m, (x - 1) ** 2 + y**2), 0.5


def kth3() -> Statement:
    """Two local minima of different values (Leyffer, MacMPEC)."""
    m = blank()
    x, y = variables(m, 2, start=1)
    pair(m, x, y)
    return minimize(m, (x - 1) ** 2 / 2 + (y - 1) ** 2), 0.5


def _outrata() -> tuple[pyo.ConcreteModel, list[pyo.Var]]:
    """The nonlinear complementarity problem of Outrata's examples, and its parameter."""
    m = blank()
    (x, y, a, b), t = variables(m, 4), variable(m, 0, 10)
    pair(m, x, (1 + 0.2 * t) * x - 3 - 1.333 * t - 0.333 * a + 2 * x * b)
    pair(m, y, (1 + 0.1 * t) * y - t + a + 2 * y * b)
    pair(m, a, 0.333 * x - y + 1 - 0.1 * t)
    pair(m, b, 9 + 0.1 * t - x**2 - y**2)
    return m, [x, y, a, b, t]


def outrata31() -> Statement:
    """Steer the answer of a convex program towards a point (Outrata 1994)."""
    m, (x, y, *_) = _outrata()
    return minimize(m, ((x - 3) ** 2 + (y - 4) ** 2) / 2), 3.2077


def outrata34() -> Statement:
    """Steer its multipliers too, and pay for the steering (Outrata 1994)."""
    m, point = _outrata()
    gaps = (x - target for x, target in zip(point, (3, 4, 1, 1, 0), strict=True))
    return minimize(m, sum(gap**2 for gap in gaps) / 2), 6.59268


def _qpec(x_target: float, y_target: float) -> pyo.ConcreteModel:
    m = blank()
    xs, ys = variables(m, 10, None, start=1), variables(m, 20, start=1)
    for k, y in enumerate(ys):
        pair(m, y, y - xs[k] if k < len(xs) else y)
    return minimize(m, sum((x - x_target) ** 2 for x in xs) + sum((y - y_target) ** 2 for y in ys))


def qpec1() -> Statement:
    """Twenty pairs, ten of them of a variable with itself (Jiang and Ralph 1997)."""
    return _qpec(-1, -2), 80.0


def qpec2() -> Statement:
    """The same pairs, with an objective that pulls against them (Jiang and Ralph 1997)."""
    return _qpec(1, 2), 45.0


def ralph2() -> Statement:
    """Every penalty of small weight is unbounded (Ralph, in MacMPEC)."""
    m = blank()
    x, y = variables(m, 2, start=1)
    pair(m, x, y)
    return minimize(m, x**2 + y**2 - 4 * x * y), 0.0


def scale1() -> Statement:
    """A badly scaled pair (Leyffer, MacMPEC)."""
    m = blank()
    x, y = variables(m, 2)
    pair(m, x, y)
    return minimize(m, (100 * x - 1) ** 2 + (y - 1) ** 2), 1.0


def scholtes2() -> Statement:
    """An exponential pair, both of whose sides vanish at the minimum (Scholtes 1997)."""
    m = blank()
    x, (y, z) = variable(m, start=1), variables(m, 2, None, start=1)
    require(m, z >= 0)
    pair(m, x, y - pyo.exp(x) - pyo.exp(z))
    return minimize(m, (x + 1) ** 2 + y**2 + 10 * (z + 1) ** 2), 15.0


def scholtes3() -> Statement:
    """A start beside a C-stationary point that is no minimum (Scholtes, in MacMPEC)."""
    m = blank()
    x, y = variables(m, 2, start=1e-4)
    pair(m, x, y)
    return minimize(m, ((x - 1) ** 2 + (y - 1) ** 2) / 2), 0.5


def scholtes4() -> Statement:
    """A minimum that is B-stationary but not strongly stationary (Scheel and Scholtes 2000)."""
    m = blank()
    x, y, z = variable(m), variable(m, start=1), variable(m, None)
    require(m, z <= 4 * x, z <= 4 * y)
    pair(m, x, y)
    return minimize(m, x + y - z), -3.07336e-7


def sl1() -> Statement:
    """Choose the right-hand sides of Hock and Schittkowski's problem 21 (Leyffer, MacMPEC)."""
    m = blank()
    x, y = variables(m, 2, None)
    r, s, t = variable(m, 10, 1e10), variable(m, 0.01, 10), variable(m, 0, 1)
    a, b, c = multipliers(m, 10 * x + y - 10 - r, x - 2 - s, y - 50 * t)
    require(m, 0.02 * x == 10 * a + b, 2 * y == a + c)
    return minimize(m, (x - 2) ** 2 + y**2), 1e-4
