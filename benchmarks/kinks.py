"""Models with kinks, beside the same ones with each kink written out as a complementarity pair."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import vimodel as vi
from harness import Entry, Outcome, print_table, race


def markets(size: int, by_hand: bool) -> vi.Problem:
    """Supply starts at a threshold, and neighbouring markets trade."""
    rng, price = np.random.default_rng(0), cp.Variable(size, nonneg=True)
    threshold, gain = rng.uniform(10, 200, size), rng.uniform(5, 15, size)
    trade = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    rest = trade @ price - rng.uniform(200, 500, size)
    if not by_hand:
        return vi.Problem({price: cp.multiply(gain, cp.pos(price - threshold)) + rest})
    margin = cp.Variable(size, nonneg=True)
    slack = cp.multiply(gain, margin - price + threshold)
    return vi.Problem({price: cp.multiply(gain, margin) + rest, margin: slack})


def banks(size: int, by_hand: bool) -> vi.Problem:
    """Each owes its four neighbours, and pays the lesser of its debts and its means."""
    rng, paid = np.random.default_rng(0), cp.Variable(size)
    offsets = [-2, -1, 1, 2]
    debts = 1e6 * sp.diags_array([rng.random(size - abs(k)) for k in offsets], offsets=offsets)
    owed = debts.sum(axis=1) + 5e5
    means = 1e6 * rng.random(size) + (sp.diags_array(1 / owed) @ debts).T @ paid
    if not by_hand:
        return vi.Problem({paid: paid - cp.minimum(owed, means)})
    short = cp.Variable(size, nonneg=True)
    return vi.Problem({paid: paid - owed + short, short: short - owed + means})


def plants(size: int, by_hand: bool) -> vi.Problem:
    """Each has a table of marginal costs with one slope and one step, and all meet one demand."""
    rng, made, price = np.random.default_rng(0), cp.Variable(size // 2, nonneg=True), cp.Variable()
    margin = rng.uniform(0, 60, made.size) + made / 100 - price
    clearing = cp.sum(made) / made.size - (300 - 3 * price)
    if not by_hand:
        cost = vi.interp(made, [0, 100, 100], [0, 10, 30])
        return vi.Problem({made: margin + cost, price: made.size * clearing})
    slope, step = (cp.Variable(made.size, bounds=[0, top]) for top in (10, 20))
    rows = {slope: 10 * slope - made, step: 100 - made}
    return vi.Problem({made: margin + slope + step, price: made.size * clearing, **rows})


def solved(model: Callable[[int, bool], vi.Problem], size: int, by_hand: bool) -> Outcome:
    result = model(size, by_hand).solve()
    return Outcome(result.x, f"{result.subproblem_solves} {result.status}")


def table(repeats: int, sizes: tuple[int, ...] = (100, 1000, 10_000, 100_000)) -> None:
    """Building the model counts."""
    rows = []
    for model in (markets, banks, plants):
        before = np.nan
        for size in sizes:
            entries = [Entry(str(k), partial(solved, model, size, k)) for k in (False, True)]
            race(entries, repeats)
            kinked, by_hand = (entry.median for entry in entries)
            remarks = [entry.outcome.remark for entry in entries if entry.outcome]
            ratios = f"{kinked / by_hand:.2f}", f"{kinked / before:.1f}"
            rows.append([model.__name__, size, f"{kinked:.3g}", *ratios, *remarks])
            before = kinked
    heading = ["model", "kinks", "seconds", "over by hand", "growth", "solves", "by hand"]
    print_table("Kinks", heading, rows)
