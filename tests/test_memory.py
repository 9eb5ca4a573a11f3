"""What does not fit is refused with its size, before it is asked for."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi
from vimodel_backends import memory
from vimodel_backends.linalg import supernodal
from vimodel_backends.linalg.fill import factor_entries


@pytest.fixture
def scarce(monkeypatch):
    monkeypatch.setattr(memory, "TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: 2.0**23)


@pytest.mark.parametrize("seed", range(12))
def test_the_count_of_fill_is_that_of_elimination(seed):
    rng = np.random.default_rng(seed)
    order = rng.integers(1, 60)
    pattern = rng.random((order, order)) < rng.choice([0.0, 0.01, 0.05, 0.2])
    filled = pattern | pattern.T | np.eye(order, dtype=bool)
    for k in range(order):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert factor_entries(sp.csc_array(1.0 * pattern)) == filled.sum()


@pytest.mark.parametrize("fast", [False, True])
def test_factors_that_do_not_fit(fast, scarce, monkeypatch):
    monkeypatch.setattr(supernodal, "is_usable", lambda: fast and pytest.importorskip("rslab"))
    line = sp.diags_array([-1.1, 2, -0.9], offsets=[-1, 0, 1], shape=(25, 25))
    K = sp.kronsum(sp.kronsum(line, line), line)
    F, start = vi.Affine(K, -K @ np.ones(25**3)), np.zeros(25**3)
    with pytest.raises(vi.ModelError, match=r"factors .* about [\d.]+ GiB"):
        vi.solve(F, start, backend=vi.backends.Linear("lu"))
    assert vi.solve(F, start).x == pytest.approx(1.0)


def test_a_wide_graph_without_fill_is_still_factorised(scarce):
    nodes = np.arange(1, 20_000)
    tree = sp.csr_array((-np.ones(nodes.size), (nodes, (nodes - 1) // 3)), (20_000, 20_000))
    K = tree + tree.T + 5 * sp.eye_array(20_000)
    F = vi.Affine(K, -K @ np.ones(20_000))
    assert vi.solve(F, np.zeros(20_000), backend=vi.backends.Linear("lu")).x == pytest.approx(1.0)


@pytest.mark.parametrize(
    "pairs",
    [
        lambda x, p: cp.exp(x[:, None] - x[None, :]),
        lambda x, p: cp.outer(x, x),
        lambda x, p: p[:, None] + p[None, :],
    ],
)
def test_pairs_of_all_entries(pairs, scarce):
    for size, cause in ((40_000, "dense_limit"), (2_000, "of memory")):
        x, p = cp.Variable(size), cp.Parameter(size, value=np.ones(size))
        with pytest.raises(vi.ModelError, match=rf"shape \({size}, {size}\).*GiB.*{cause}"):
            vi.Problem({x: x + cp.sum(pairs(x, p), axis=1)}).solve()


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_ulimit_counts():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from vimodel_backends.memory import available
assert 2**29 < available() < 2**30
"""
    subprocess.run([sys.executable, "-c", code], check=True)
