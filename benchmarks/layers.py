"""Batches of quadratic programs as PyTorch layers, forwards and backwards."""

from functools import partial

import cvxpy as cp
import numpy as np

import vimodel as vi
from harness import Entry, Outcome, Skipped, compare

BATCH = 32


def _exact_gradient(P: np.ndarray, G: np.ndarray, h: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of the sum of x by the linear term, from the equations of the active rows."""
    tight = G[G @ x > h - 1e-9]
    matrix = np.block([[P, tight.T], [tight, np.zeros((len(tight),) * 2)]])
    return -np.linalg.solve(matrix, np.arange(len(matrix)) < x.size)[: x.size]


def programs(size: int, repeats: int) -> None:
    """Minimise x'Px / 2 + q'x with Gx ≤ h. Each member has a q and an h of its own."""
    try:
        import torch

        import vimodel.torch
    except ImportError as error:
        raise Skipped(str(error)) from error
    rng = np.random.default_rng(size)
    root, G = rng.normal(size=(2, size, size)) / size**0.5
    P, values = root @ root.T + np.eye(size), rng.normal(size=(2, BATCH, size))
    values[1] = np.abs(values[1]) / 2
    x, q, h = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    ours = vimodel.torch.Layer(vi.Problem({x: P @ x + q}, [G @ x <= h]), [q, h], [x])
    program = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h])
    peers = {}

    def run(layer: object) -> Outcome:
        tensors = [torch.tensor(value, requires_grad=True) for value in values]
        layer(*tensors)[0].sum().backward()
        return Outcome(tensors[0].grad.numpy())

    def peer(solver: str | None) -> Outcome:
        from cvxpylayers.torch import CvxpyLayer

        if solver not in peers:  # built in the first run, which the median leaves out
            if solver and solver not in cp.installed_solvers():
                raise Skipped(f"no {solver}")
            peers[solver] = CvxpyLayer(program, [q, h], [x], solver=solver)
        return run(peers[solver])

    answers = ours(*values)[0].numpy()
    true = np.array(list(map(partial(_exact_gradient, P, G), values[1], answers)))
    entries = [
        Entry("vimodel", partial(run, ours)),
        Entry("cvxpylayers", partial(peer, None)),
        Entry("cvxpylayers with Moreau", partial(peer, "MOREAU")),
    ]
    title = f"A layer of {BATCH} QPs in {size} variables"
    compare(title, entries, lambda found: np.abs(found - true).max() / np.abs(true).max(), repeats)
