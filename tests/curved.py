"""Answers planted on curved boundaries, in any units. Gradients are written out by hand."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import vimodel as vi
from planted import monotone_matrix

N = 4
ROOT = np.array([[1.0, 0.3, 0, -0.2], [0, 0.8, 0.4, 0], [0.1, 0, 1.2, 0.3], [0, -0.3, 0, 0.7]])
MIX = np.array([[1.0, 0.2, 0, 0.1], [0, 1, 0.3, 0], [0.2, 0, 1, 0.2], [0, 0.1, 0.4, 1]])
SHARES = np.array([0.1234, 0.2, 0.3, 0.3766])
times = cp.multiply


def ones(y):
    return np.ones(N)


def matrix(y):
    return cp.bmat([[y[0] + y[2], y[2] - y[3]], [y[2] - y[3], y[1] + y[3] + 2]]) + np.diag([1, 0])


def determinant(y):
    return matrix(y)[0, 0] * matrix(y)[1, 1] - matrix(y)[0, 1] ** 2


def adjugate_slope(y):
    (a, b), d = (matrix(y)[0, 0], matrix(y)[0, 1]), matrix(y)[1, 1]
    return cp.hstack([d, a, d - 2 * b, a + 2 * b])


def inverse_trace_slope(y):
    trace = matrix(y)[0, 0] + matrix(y)[1, 1]
    return ones(y) / determinant(y) - trace * adjugate_slope(y) / determinant(y) ** 2


# A convex function, its gradient, and whether it is only defined for positive y.
ATOMS = {
    "sum_squares": (lambda y: cp.sum_squares(y), lambda y: 2 * y, False),
    "quad_form": (lambda y: cp.quad_form(y, ROOT.T @ ROOT), lambda y: 2 * ROOT.T @ ROOT @ y, False),
    "fourth power": (lambda y: cp.sum(y**4), lambda y: 4 * y**3, False),
    "power": (lambda y: cp.sum(y**1.7321), lambda y: 1.7321 * y**0.7321, True),
    "cube": (lambda y: cp.sum(y**3), lambda y: 3 * y**2, True),
    "sqrt": (lambda y: -cp.sum(cp.sqrt(y)), lambda y: -0.5 * y**-0.5, True),
    "root": (lambda y: -cp.sum(y**0.3333), lambda y: -0.3333 * y**-0.6667, True),
    "inv_pos": (lambda y: cp.sum(cp.inv_pos(y)), lambda y: -(y**-2), True),
    "log": (lambda y: -SHARES @ cp.log(y), lambda y: -SHARES / y, True),
    "log of sums": (lambda y: -cp.sum(cp.log(MIX @ y)), lambda y: -MIX.T @ (1 / (MIX @ y)), True),
    "log1p": (lambda y: -cp.sum(cp.log1p(y)), lambda y: -1 / (1 + y), True),
    "entr": (lambda y: -cp.sum(cp.entr(y)), lambda y: cp.log(y) + 1, True),
    "kl_div": (lambda y: cp.sum(cp.kl_div(y, SHARES)), lambda y: cp.log(y / SHARES), True),
    "rel_entr": (
        lambda y: cp.sum(cp.rel_entr(y[:2], y[2:])),
        lambda y: cp.hstack([cp.log(y[:2] / y[2:]) + 1, -y[:2] / y[2:]]),
        True,
    ),
    "exp": (lambda y: cp.sum(cp.exp(y)), cp.exp, False),
    "logistic": (lambda y: cp.sum(cp.logistic(y)), lambda y: 1 / (1 + cp.exp(-y)), False),
    "log_sum_exp": (cp.log_sum_exp, lambda y: cp.exp(y) / cp.sum(cp.exp(y)), False),
    "huber": (
        lambda y: cp.sum(cp.huber(y, 3)),
        lambda y: 2 * y,
        False,
    ),
    "one-sided square": (lambda y: cp.sum_squares(cp.pos(y + 2)), lambda y: 2 * (y + 2), False),
    "norm": (cp.norm, lambda y: y / cp.norm(y), False),
    "3-norm": (lambda y: cp.pnorm(y, 3), lambda y: y**2 / cp.pnorm(y, 3) ** 2, True),
    "p-norm": (lambda y: cp.pnorm(y, 2.3457), lambda y: (y / cp.pnorm(y, 2.3457)) ** 1.3457, True),
    "geo_mean": (
        lambda y: -cp.geo_mean(y, SHARES),
        lambda y: -cp.exp(SHARES @ cp.log(y)) * (SHARES / y),
        True,
    ),
    "harmonic_mean": (
        lambda y: -cp.harmonic_mean(y),
        lambda y: -N * y**-2 / cp.sum(1 / y) ** 2,
        True,
    ),
    "quad_over_lin": (
        lambda y: cp.quad_over_lin(y[1:], y[0]),
        lambda y: cp.hstack([-cp.sum_squares(y[1:]) / y[0] ** 2, 2 * y[1:] / y[0]]),
        True,
    ),
    "log_det": (
        lambda y: -cp.log_det(matrix(y)),
        lambda y: -adjugate_slope(y) / determinant(y),
        True,
    ),
    "tr_inv": (lambda y: cp.tr_inv(matrix(y)), inverse_trace_slope, True),
}
# These are written in the unknowns' own units too, as sum_squares(x) <= 1e12 is.
UNIT_FREE = ["sum_squares", "quad_form", "fourth power", "power", "cube", "sqrt", "root", "inv_pos"]
UNIT_FREE += ["log", "log of sums", "entr", "norm", "3-norm", "geo_mean", "quad_over_lin"]
# With these, a constant operator has a unique answer.
STRICT = [*UNIT_FREE[:11], "exp", "log1p", "kl_div"]
FORMS = ["constraint", "penalty", "cost", "by hand"]


@dataclass
class Case:
    """A model, its variable and its answer. ``price`` gives the multiplier over the true one."""

    label: str
    problem: vi.Problem
    x: cp.Variable
    answer: np.ndarray
    price: object = None

    def is_right(self, rtol=1e-5):
        priced = self.price is None or abs(self.price() - 1) <= 10 * rtol
        return bool(priced and np.allclose(self.x.value, self.answer, rtol=rtol, atol=0))


def curved_case(seed):
    rng = np.random.default_rng(seed)
    name, form = list(ATOMS)[seed % len(ATOMS)], FORMS[seed // len(ATOMS) % len(FORMS)]
    function, gradient, positive = ATOMS[name]
    mixed = rng.random() < 0.5
    units = 10.0 ** rng.uniform(-6, 9, N if mixed else 1) * np.ones(N)
    raw = not mixed and name in UNIT_FREE and rng.random() < 0.5
    inner = np.ones(N) if raw else units
    signs = 1 if positive else rng.choice([-1, 1], N)
    answer = units * rng.uniform(0.4, 1.6, N) * signs
    slope = np.ravel(gradient(cp.Constant(answer / inner)).value) / inner
    work = 10.0 ** rng.uniform(-6, 6) * np.exp(np.log(units).mean())  # F times x
    row = 1.0 if raw else 10.0 ** rng.uniform(-3, 3)
    price = work * rng.uniform(0.3, 3) / np.abs(slope * units).max() / row
    x = cp.Variable(
        N, name="x", nonneg=bool(positive and (form == "by hand" or rng.random() < 0.5))
    )
    y, kind = x / inner, rng.choice(["affine", "nonlinear", "constant"][: 2 + (name in STRICT)])
    gap = (x - answer) / units
    pull = monotone_matrix(rng, N) @ gap + (gap**3 / 3 if kind == "nonlinear" else 0)
    if form == "cost" and kind == "nonlinear":
        pull = None
    F = (
        0 if kind == "constant" or pull is None else times(work / units, pull)
    ) - price * row * slope
    g, limit = row * function(y), row * float(function(cp.Constant(answer / inner)).value)
    if name in ("geo_mean", "p-norm"):  # CVXPY's own value has rounded exponents
        point = answer / inner
        limit = row * (
            -np.prod(point**SHARES) if name == "geo_mean" else np.linalg.norm(point, 2.3457)
        )
        if name == "p-norm":
            exact = (point / (limit / row)) ** 1.3457 / inner
            F, slope = F + price * row * (slope - exact), exact
    label = f"{seed}: {name}, {form}, {kind}, {'mixed' if mixed else 'raw' if raw else 'alike'}"
    if form == "constraint":
        bound = g <= limit
        return Case(label, vi.Problem({x: F}, [bound]), x, answer, lambda: bound.dual_value / price)
    if form == "penalty":
        return Case(label, vi.Problem({x: F}, penalty=price * g), x, answer)
    if form == "cost":
        rival = cp.Variable(name="rival")
        own = 0 if kind == "constant" else work * (cp.sum_squares(gap) / 2 + rival * cp.sum(gap))
        players = [
            vi.Player(x, own - price * row * slope @ x + price * g),
            vi.Player(rival, work * (rival**2 / 2 - (kind != "constant") * rival * cp.sum(gap))),
        ]
        return Case(label, vi.Game(players), x, answer)
    dual = cp.Variable(name="dual", nonneg=True)
    operators = {x: F + dual * times(row / inner, gradient(y)), dual: limit - g}
    return Case(label, vi.Problem(operators), x, answer, lambda: dual.value / price)
