import numpy as np
import pytest
import scipy.sparse as sp

from planted import monotone_matrix
from vimodel_backends.linalg import sparse
from vimodel_backends.linalg.curvature import Curvature
from vimodel_backends.linalg.matrices import LowRank, skew_coupling
from vimodel_backends.linalg.sparse import SparseFactoriser
from vimodel_backends.linalg.system import NewtonSystem
from vimodel_backends.work import Work


def sparse_skew(n, seed):
    matrix = sp.random_array((n, n), density=3 / n, rng=seed, format="csr")
    return sp.csr_array(matrix - matrix.T)


def test_low_rank_blocks_spikes_and_frozen_unknowns_match_a_dense_solve():
    rng, n = np.random.default_rng(0), 400
    base, factor = sparse_skew(n, 0), sp.csr_array(rng.normal(size=(n, 2)))
    diagonal, spike, rhs = rng.random(n), rng.normal(size=(1, 50)), rng.normal(size=n)
    block = monotone_matrix(rng, 3)
    dense = base.toarray() + (factor @ factor.T).toarray() + np.diag(diagonal + 1e-3)
    dense[:3, :3] += block
    dense[10:60, 10:60] += spike.T @ spike
    diagonal[-20:] = np.inf
    blocks, spikes = (
        [(np.arange(3)[None], block[None])],
        [(np.arange(10, 60)[None], spike, np.ones(1))],
    )
    system = NewtonSystem(Work())
    system.factor(
        LowRank(base, factor, factor.T.tocsr()), 1e-3, Curvature(diagonal, blocks, spikes)
    )
    expected = np.append(np.linalg.solve(dense[:-20, :-20], rhs[:-20]), np.zeros(20))
    np.testing.assert_allclose(system.solve(rhs), expected, atol=1e-9)


def test_a_pattern_is_ordered_once_even_if_entries_come_and_go(monkeypatch):
    orderings, order = [], sparse._minimum_degree
    monkeypatch.setattr(sparse, "_minimum_degree", lambda *a: orderings.append(1) or order(*a))
    system, full = NewtonSystem(Work()), sparse_skew(300, 1)
    thinned = sp.csr_array(full * (abs(full) > 0.5))
    for matrix, expected in ((full, 1), (thinned, 1), (2 * full, 1), (sparse_skew(300, 2), 2)):
        system.factor(matrix, 1.0)
        solution = system.solve(np.ones(300))
        np.testing.assert_allclose(matrix @ solution + solution, 1, atol=1e-12)
        assert len(orderings) == expected


@pytest.mark.parametrize("condition", [1e2, 1e12])
def test_single_precision_never_costs_accuracy(condition):
    rng, n = np.random.default_rng(0), 400
    frame = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = frame * np.geomspace(1, 1 / condition, n) @ frame.T
    rhs, system = matrix @ rng.normal(size=n), NewtonSystem(Work())
    system.factor(matrix, 0.0)
    assert np.linalg.norm(matrix @ system.solve(rhs) - rhs) < 1e-12 * np.linalg.norm(rhs)


def test_a_skew_matrix_with_a_tiny_shift_is_solved():
    matrix = sp.csr_array(sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(500, 500)))
    system = NewtonSystem(Work())
    system.factor(matrix, 1e-30)
    np.testing.assert_allclose(matrix @ system.solve(np.ones(500)), 1, atol=1e-9)


def test_one_matrix_that_needs_pivoting_does_not_make_the_next_ones_pivot(monkeypatch):
    pivoted, factor = [], SparseFactoriser.factor
    monkeypatch.setattr(
        SparseFactoriser, "factor", lambda *given: pivoted.append(given[3]) or factor(*given)
    )
    rows = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(150, 200), format="csr")
    jacobian, system = skew_coupling(rows, 200), NewtonSystem(Work(), multipliers=150)
    system.factor(jacobian, 1e-15)
    system.solve(np.cos(np.arange(350)), tolerable=-1.0)  # nothing is good enough
    assert pivoted == [True]
    system.factor(jacobian, 1.0)
    solution = system.solve(np.ones(350), 1e-10, 1e-8)
    np.testing.assert_allclose(jacobian @ solution + solution, 1, atol=1e-9)
    assert pivoted == [True]
