"""The classical methods whose steps are variational inequalities on the same set."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import scipy.sparse as sp

from vimodel_backends.linalg.matrices import Matrix, Vector, times
from vimodel_backends.memo import Memo

from ..reduction.jacobian_sums import corner_sum
from ..reduction.model import PlainField
from .base import LARGEST_STEP_SIZE
from .points import Feasible, Field, PointMethod, Stepped, first_step_size

# Without a step size, each proximal step is so many times as long as the last.
LENGTHENING = 4.0


@dataclass(frozen=True)
class ProximalPoint(Stepped):
    """The proximal point method of Martinet (1970) and Rockafellar (1976), for a monotone F.

        x ← the answer z of the variational inequality of F(z) + (z − x)/t on C

    It converges for any t. Without a step size t grows fourfold at each step, since Rockafellar
    shows that a step size which tends to infinity makes convergence superlinear.

    >>> vi.solve(np.arctan, [5.0], method=vi.methods.ProximalPoint(step_size=10.0)).success
    True
    """

    name, poses_subproblems = "proximal_point", True

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        t = self.step_size or first_step_size(F, C, x)
        while t < LARGEST_STEP_SIZE:
            x = C.solve(_regularised(F, x, t), x)
            yield x
            t = self.step_size or LENGTHENING * t


@dataclass(frozen=True)
class Josephy(PointMethod):
    """Newton's method for variational inequalities (Josephy, 1979). It converges from near starts.

        x ← the answer z of the variational inequality of F(x) + F′(x)(z − x) on C

    >>> vi.solve(np.arctan, [1.0], method=vi.methods.Josephy()).success
    True
    """

    name, poses_subproblems = "josephy", True

    def points(self, F: Field, C: Feasible, x: Vector) -> Iterator[Vector]:
        while True:
            x = C.solve(_linearised(F(x), F.jacobian(x), x), x)
            yield x


def _regularised(F: Field, anchor: Vector, t: float) -> PlainField:
    pull, sums = sp.eye_array(anchor.size, format="csr") / t, Memo()

    def jacobian(z: Vector) -> Matrix:
        own = F.jacobian(z)
        return sums.get(partial(corner_sum, pull, own), own)

    return PlainField(F.affine, lambda z: F(z) + (z - anchor) / t, jacobian, curved=not F.affine)


def _linearised(value: Vector, jacobian: Matrix, x: Vector) -> PlainField:
    return PlainField(True, lambda z: value + times(jacobian, z - x), lambda _: jacobian)
