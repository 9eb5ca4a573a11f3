"""Ctrl-C, forks and threads leave a model, and the process, as they were."""

import contextlib
import multiprocessing
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import vimodel as vi
from planted import monotone_matrix
from vimodel_backends.forks import has_lost_threads
from vimodel_backends.linalg import superlu, supernodal

BACKENDS = ["linear", "interior", "clarabel", "osqp", "scs", "tseng"]


def planted(backend):
    """A model whose answer is p times a known vector."""
    M, answer = sp.csr_array(monotone_matrix(np.random.default_rng(0), 6, 1.0)), np.arange(1.0, 7)
    x, p = cp.Variable(6, nonneg=backend != "linear"), cp.Parameter(value=1.0)
    return vi.Problem({x: M @ x - p * (M @ answer)}), x, p, answer


def interrupt(call, after):
    """Raise KeyboardInterrupt as vimodel enters its so-manyth function, and count those."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        # Python ignores what a generator raises as it is collected.
        if frame.f_globals.get("__name__", "").startswith("vimodel") and not (
            frame.f_code.co_flags & 0x20
        ):
            count += 1
            if count == after:
                raise KeyboardInterrupt

    earlier = sys.gettrace()
    with contextlib.suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
        sys.settrace(trace)
        try:
            call()
        finally:
            sys.settrace(earlier)
    return count


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("what", ["solve", "sweep", "derivative"])
def test_the_call_after_an_interrupt_is_as_good_as_new(backend, what):
    def prepared():
        problem, x, p, answer = planted(backend)
        if what == "derivative":
            problem.solve(backend=backend)
        calls = {
            "solve": lambda: problem.solve(backend=backend).x,
            "sweep": lambda: problem.sweep({p: [3.0, 2.0]}, backend=backend)[1].x / 2,
            "derivative": lambda: problem.sensitivity(x, p),
        }
        return calls[what], p, answer

    total, handler = interrupt(prepared()[0], 0), signal.getsignal(signal.SIGINT)
    for moment in np.random.default_rng(BACKENDS.index(backend)).integers(1, total, 5):
        call, p, answer = prepared()
        interrupt(call, moment)
        assert p.value == 1 and signal.getsignal(signal.SIGINT) is handler
        assert call() == pytest.approx(answer, rel=1e-6)


def test_ctrl_c_stops_a_sweep_and_a_callback_only_its_scenario():
    x, p, once = cp.Variable(nonneg=True), cp.Parameter(value=1.0), [True, True]
    problem = vi.Problem({x: x + cp.exp(x) - 3 * p})

    def press(_):
        if once and once.pop():
            raise KeyboardInterrupt

    for callback, solved in ((lambda _: len(once) == 2 and once.pop(), 2), (press, 0)):
        with pytest.warns(vi.ConvergenceWarning):
            results = problem.sweep({p: [1, 2, 3]}, callback=callback)
        assert sum(result.success for result in results) == solved


def test_ctrl_c_still_works_after_osqp_has_run_on_threads():
    code = """
import signal, time, cvxpy as cp, numpy as np, vimodel as vi
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
x, p, G = cp.Variable(50, nonneg=True), cp.Parameter(), np.random.default_rng(1).random((50, 50))
problem = vi.Problem({x: (G @ G.T + G - G.T) @ x - p * G[0]}, [cp.sum(x) <= 3])
with ThreadPoolExecutor(2) as pool:
    problem.sweep({p: range(1, 9)}, pool, backend="osqp")
try:
    signal.raise_signal(signal.SIGINT), time.sleep(1)
except KeyboardInterrupt:
    print("stopped")
"""
    assert b"stopped" in subprocess.check_output([sys.executable, "-c", code])


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_leaves_inherited_thread_pools_alone():
    pytest.importorskip("rslab")
    assert supernodal.is_usable() and not has_lost_threads("clarabel")
    problem, _, p, answer = planted("clarabel")
    problem.solve(backend="clarabel")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert not pool.submit(supernodal.is_usable).result()
        assert problem.sweep({p: [2]}, pool, backend="clarabel")[0].x == pytest.approx(2 * answer)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("CLARABEL", {"canon_backend": "SCIPY", "ignore_dpp": True}),
        ("HIGHS", {"highs_options": {"time_limit": 9.0}}),
    ],
)
def test_options_of_cvxpy_itself(solver, options):
    problem, _, _, answer = planted(solver)
    backend = vi.backends.Cvxpy(solver, options)
    assert problem.solve(backend=backend, time_limit=20).x == pytest.approx(answer)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS", "HIGHS"])
def test_a_misspelt_option_is_named(solver):
    with pytest.raises((TypeError, ValueError), match="max_itr"):
        planted(solver)[0].solve(backend=vi.backends.Cvxpy(solver, {"max_itr": 3}))


def test_a_singular_matrix_never_reaches_the_lu_that_it_can_crash(monkeypatch):
    singular = []

    def watched(name, routine):
        def run(*arguments, **keywords):
            try:
                return routine(*arguments, **keywords)
            except RuntimeError:
                singular.append(name)
                raise

        return run

    for name in ("splu", "spilu"):
        monkeypatch.setattr(superlu, name, watched(name, getattr(superlu, name)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A = sp.csr_array(rng.choice([-1.0, 1.0], (80, 300)) * (rng.random((80, 300)) < 0.02))
        A, skew = sp.vstack([A, A[:40]]), sp.eye_array(300, k=7) * (rng.random(300) < 0.2)
        M, x = sp.csr_array(skew - skew.T), rng.random(300)
        F = vi.Affine(M, A.T @ rng.normal(size=120) - M @ x)
        result = vi.solve(F, 0 * x, vi.sets.Polyhedron(A_eq=A, b_eq=A @ x))
        assert result.success and np.allclose(A @ result.x, A @ x)
    assert set(singular) == {"spilu"}
