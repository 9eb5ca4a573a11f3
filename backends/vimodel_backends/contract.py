"""What a method asks of a backend."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .linalg.matrices import EPS, Matrix, Product, Vector, norm, probe, times
from .linalg.system import NewtonSystem
from .region import Region
from .work import Work

# An error within this many roundings of the subproblem's own terms counts as zero.
ROUNDINGS = 64.0


@dataclass(frozen=True)
class Structure:
    """What stays the same over all subproblems of a run.

    ``units`` relates the backend's coordinates to the user's: u = units · z, and the backend's
    operator is ``gain · units · F``. Only a backend that takes data from the user needs them.
    The last ``multipliers`` unknowns are those of a lifting.

    >>> region = vi.backends.Region(np.zeros(1), np.ones(1))
    >>> vi.backends.Linear().refusal(vi.backends.Structure(region))
    'it does not handle box sets'
    """

    region: Region
    matrix_free: bool = False
    affine: bool = False
    units: Vector | None = None
    gain: float = 1.0
    multipliers: int = 0


@dataclass(frozen=True)
class Subproblem:
    """Find z, and ν normal to the region at z, with ``error(z, ν) ≤ allowed(z)``.

    That is the paper's ‖λ(F(y) + F′(y)(z − y) + ν) + z − x‖ ≤ σ̂‖z − y‖, divided by λ, for
    ``point`` y, ``value`` F(y), ``jacobian`` F′(y), ``anchor`` x and ``step_size`` λ.
    ``normal`` is the normal that came with y, as a hint.

    The adaptive method relaxes this in two ways. An error below ``accuracy`` is always enough.
    With ``early``, a backend may answer with an interior point and its gap. ``warm`` says that y
    solved a nearby problem.

    >>> one = np.ones(1)
    >>> posed = vi.backends.Subproblem(0 * one, -one, np.eye(1), 0 * one, 0 * one, 1.0, 0.0)
    >>> posed.error(one / 2, 0 * one)
    0.0
    """

    point: Vector
    value: Vector
    jacobian: Matrix
    normal: Vector
    anchor: Vector
    step_size: float
    sigma_hat: float
    accuracy: float = 0.0
    early: bool = False
    warm: bool = False

    def operator(self, z: Vector) -> Vector:
        """F(y) + F′(y)(z − y) + (z − x)/λ."""
        pull = self.value + (z - self.anchor) / self.step_size
        return pull if z is self.point else pull + times(self.jacobian, z - self.point)

    def error(self, z: Vector, normal: Vector) -> float:
        """‖operator(z) + ν‖."""
        return norm(self.operator(z) + normal)

    def allowed(self, distance: float) -> float:
        """The error allowed to an answer at this distance from y."""
        return max(self.sigma_hat * distance / self.step_size, self.accuracy)

    def noise(self, z: Vector) -> float:
        """The error that rounding alone can cause at z."""
        size = np.abs(z) + np.abs(self.point)
        terms = norm(self.value) + norm(times(self.jacobian, size * probe(z.size)))
        return ROUNDINGS * EPS * (terms + (norm(size) + norm(self.anchor)) / self.step_size)

    def accepts(self, z: Vector, error: float) -> bool:
        """Whether a complementary point z with this error answers the subproblem."""
        return error <= self.allowed(norm(z - self.point)) or error <= self.noise(z)


@dataclass(frozen=True)
class Answer:
    """A point z of the region and a vector ν with ⟨ν, w − z⟩ ≤ ``gap`` for every w in it.

    The gap is zero except where the method relaxes the subproblem. After a single barrier step,
    ``shorten(t)`` withdraws the answer and gives the one a fraction t of the way to it.
    ``accurate`` is False for a point without a gap whose error is more than was allowed.

    >>> vi.backends.Answer(point=np.zeros(1), normal=-np.ones(1)).accurate
    True
    """

    point: Vector
    normal: Vector
    accurate: bool = True
    gap: float = 0.0
    shorten: Callable[[float], "Answer"] | None = None


class Solver:
    """A backend at work on one problem. It may keep any state between subproblems.

    >>> one = np.ones(1)
    >>> posed = vi.backends.Subproblem(0 * one, -one, np.eye(1), 0 * one, 0 * one, 1.0, 0.0)
    >>> region = vi.backends.Region(np.zeros(1), np.ones(1))
    >>> solver = vi.backends.Interior().start(vi.backends.Structure(region), vi.backends.Work())
    >>> solver.solve(posed).point.round(6)
    array([0.5])
    """

    #: Whether answers are exact up to rounding, so that the method may take σ̂ = 0.
    exact: bool = False
    #: Whether it answers after a single barrier step when allowed to.
    early: bool = False
    # What the refinement of an answer may share: a built-in backend's factors or, if it was chosen
    # to make none, its preconditioner.
    _newton_system: NewtonSystem | None = None
    _krylov_preconditioner: Product | None = None

    def solve(self, subproblem: Subproblem) -> Answer:
        """Answer the subproblem, or raise ``SubproblemError``."""
        raise NotImplementedError


class Backend:
    """A way to solve subproblems, with its settings. It holds no state of any run.

    >>> class Boxes(vi.backends.Backend):
    ...     name, kinds = "boxes", frozenset({"box"})
    ...     start = vi.backends.Interior().start
    >>> vi.solve(np.exp, 1.0, vi.sets.Orthant(), backend=Boxes()).backend
    'boxes'
    """

    name: str = "unnamed"
    #: ``"auto"`` takes the highest priority among the backends that serve a problem.
    priority: float = 0.0
    #: The kinds of set it serves, from those of ``Region.kinds``. All of Rⁿ is always served.
    kinds: frozenset[str] = frozenset({"box"})
    #: Whether products with the Jacobian are enough.
    matrix_free: bool = False

    def refusal(self, structure: Structure) -> str | None:
        """Why the backend cannot serve this problem, or None if it can."""
        if unserved := structure.region.kinds - self.kinds:
            return f"it does not handle {' or '.join(sorted(unserved))} sets"
        if structure.matrix_free and not self.matrix_free:
            return (
                "it needs the Jacobian as a matrix, and this one is matrix-free (a LinearOperator, "
                "or finite differences beyond dense_limit)"
            )
        return None

    def _linear_algebra(self, structure: Structure, jacobian: Matrix) -> str:
        """How it would solve linear systems and why, for ``explain``."""
        return ""

    def start(self, structure: Structure, work: Work) -> Solver:
        """Set up for one problem."""
        raise NotImplementedError
