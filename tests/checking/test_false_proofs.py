"""Random operators: a proof must survive a search for a falling pair, made with NumPy alone."""

import collections

import cvxpy as cp
import numpy as np
import pytest
from scipy import special

import vimodel as vi
from vimodel.checking import reporting
from vimodel.checking.monotone import verdict as monotone_verdict

SIZE = 3
UNARY = [
    (cp.exp, np.exp),
    (cp.log, np.log),
    (cp.log1p, np.log1p),
    (cp.sqrt, np.sqrt),
    (cp.entr, lambda a: np.where(a < 0, np.nan, special.entr(a))),
    (cp.logistic, lambda a: np.logaddexp(0, a)),
    (cp.huber, lambda a: 2 * special.huber(1, a)),
    (cp.nlp.tanh, np.tanh),
    (cp.nlp.sin, np.sin),
    (cp.nlp.cos, np.cos),
    (cp.nlp.tan, np.tan),
    (cp.nlp.sinh, np.sinh),
    (cp.nlp.asinh, np.arcsinh),
    (lambda a: cp.pos(a) ** 2, lambda a: np.maximum(a, 0) ** 2),
    (lambda a: cp.abs(a) ** 1.5, lambda a: np.abs(a) ** 1.5),
    (lambda a: vi.power(0.5, a), lambda a: 0.5**a),
    (lambda a: -1 / a, lambda a: -1 / a),
    (lambda a: a / (1 + a), lambda a: a / (1 + a)),
    *((lambda a, p=p: a**p, lambda a, p=p: a**p) for p in (2, 3, 4, -1, -2, 1.5, -0.5)),
]
BOUNDS = [(-np.inf, np.inf), (0, np.inf), (0, np.inf), (-np.inf, 0), (0.2, 1.2), (-1, 0.5), (1, 9)]


def entrywise(rng, depth):
    """A random function of each entry, for CVXPY and for NumPy."""
    if not depth:
        return (lambda a: a,) * 2
    inner, choice = entrywise(rng, depth - 1), rng.random()
    gain, shift = rng.choice([1.0, 1.0, 2.0, 0.5, -1.0]), rng.choice([0.0, 0.0, 1.0, -0.5])
    if choice < 0.7:
        outer = UNARY[rng.integers(len(UNARY))]
        return tuple(lambda a, k=k: outer[k](gain * inner[k](a) + shift) for k in range(2))
    other = entrywise(rng, rng.integers(depth))
    joins = [(cp.multiply, np.multiply), (lambda a, b: a / b,) * 2, (lambda a, b: a + b,) * 2]
    join = joins[rng.integers(3)]
    return tuple(lambda a, k=k: join[k](inner[k](a), gain * other[k](a) + shift) for k in range(2))


def random_operator(rng):
    B, K = rng.normal(size=(2, SIZE, SIZE))
    M = rng.choice([0, 0, 0.3, 3]) * B @ B.T + rng.choice([0, 1]) * (K - K.T)
    M = M + rng.choice([0, 0, 0.7, 2, -0.2]) * np.eye(SIZE)
    terms = []
    for _ in range(rng.integers(1, 3)):
        inner = [np.eye(SIZE), rng.random((2, SIZE)), rng.normal(size=(2, SIZE))][rng.integers(3)]
        outer = inner.T if rng.random() < 0.8 else 0.3 * rng.normal(size=inner.T.shape)
        terms.append((rng.choice([1, 1, -1]) * outer, entrywise(rng, rng.integers(1, 4)), inner))

    def operator(x, language):
        return M @ x + sum(outer @ g[language](inner @ x) for outer, g, inner in terms)

    return operator


def steepest_fall(operator, lower, upper, rng):
    """The least of ⟨F(y) − F(x), y − x⟩ over many pairs, as a share of its terms."""
    shape = SIZE, 3000
    x = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape[1])
    y = x + rng.normal(size=shape) * 10 ** rng.uniform(-3, 1, shape[1]) * (rng.random(shape) < 0.7)
    x, y = (np.clip(np.where(lower >= 0, np.abs(p), p), lower, upper) for p in (x, y))
    with np.errstate(all="ignore"):
        first, second = operator(x, 1), operator(y, 1)
        terms = (np.abs(first) + np.abs(second) + np.abs(x) + 1) * np.abs(y - x)
        shares = ((second - first) * (y - x)).sum(axis=0) / terms.sum(axis=0)
    return np.min(shares[np.isfinite(shares)], initial=0.0)


def verdicts_of(seeds):
    """How often each verdict of ``check`` came with a falling pair, and how often without."""
    verdicts = collections.Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        operator = random_operator(rng)
        lower, upper = np.array(BOUNDS)[rng.integers(len(BOUNDS), size=rng.choice([1, SIZE]))].T
        x = cp.Variable(SIZE, bounds=[lower + np.zeros(SIZE), upper + np.zeros(SIZE)])
        verdict = vi.Problem({x: operator(x, 0)}).check().monotone
        falls = steepest_fall(operator, lower[:, None], upper[:, None], rng) < -1e-9
        assert not (verdict is True and falls), seed
        verdicts[verdict, falls] += 1
    return verdicts


def test_most_operators_are_decided_and_no_proof_is_false():
    verdicts = verdicts_of(range(250))
    assert verdicts[True, False] > 25
    assert verdicts[False, True] > 5 * verdicts[None, True]


@pytest.mark.parametrize("first", [250, 500, 750])
def test_no_proof_is_false(first, monkeypatch):
    """The witness and the findings take half of a check's time, and come after the proof."""
    monkeypatch.setattr(monotone_verdict, "find_witness", lambda *_: None)
    monkeypatch.setattr(reporting._Checks, "_dependences", lambda _: [])
    monkeypatch.setattr(reporting._Checks, "_at_the_point", lambda _: [])
    verdicts = verdicts_of(range(first, first + 250))
    assert verdicts[True, False] > 25
    assert verdicts[None, True] > 25  # so the search could fail a proof
