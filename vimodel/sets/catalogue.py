"""The sets, each of which checks its data and describes itself on a block of x."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from vimodel_backends.cones import PSD, SecondOrder
from vimodel_backends.linalg.congruence import unpacking
from vimodel_backends.linalg.matrices import Matrix, Vector, is_matrix_free, norm

from ..data import inputs, labels
from ..data.storing import Stored
from ..display.showing import Shown, called, some
from ..display.showing import numbers as written
from ..errors import ModelError
from ..reduction.domain_errors import Undefined
from .blocks import Assembly
from .inequalities import InequalityRows

Shape = tuple[int, ...]


class Set(Shown, Stored):
    """The common base of the sets in this module.

    >>> isinstance(vi.sets.Ball(), vi.sets.Set)
    True
    """

    _absent: ClassVar = {"_labels": []}
    # The package sets it, since a projection may take a solve.
    _projection: ClassVar[Callable[["Set", Shape], Callable[[Vector], Vector]]]

    def project(self, x: Any) -> Vector:
        """The nearest point of the set, in the shape of x. One that is not finite has none: NaN.

        >>> vi.sets.Simplex().project([2, 0.5, 1.5])
        array([0.75, 0.  , 0.25])
        """
        point = inputs.real_array(x, "x")
        if not np.isfinite(point).all():
            return point * np.nan
        # Taken out while it runs, so that threads and interrupts leave none half made.
        key = point.shape, [np.asarray(part).tobytes() for part in self._settings()]
        known, projection = vars(self).pop("_projecting", (None, None))
        if known != key:
            projection = self._projection(point.shape)
        nearest = projection(point)
        self._projecting = key, projection
        return nearest

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: part for name, part in super().__getstate__().items() if name != "_projecting"
        }

    def _settings(self) -> list[Any]:
        """The numbers that a user can change afterwards."""
        return []

    def _conditions(self) -> list[str]:
        return []

    def _lines(self) -> list[str]:
        return [f"{type(self).__name__} {{x: {', '.join(self._conditions()) or 'any'}}}"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        """Describe the set on the next block of x, which has this shape."""
        raise NotImplementedError


class Box(Set):
    """lower ≤ x ≤ upper. Bounds broadcast to x, and may be infinite, None or equal.

    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), vi.sets.Box(0, 1)).x.round(6) + 0
    array([1., 0.])
    """

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = inputs.bound_array(lower, "lower", -np.inf)
        self.upper = inputs.bound_array(upper, "upper", np.inf)
        self._labels = labels.agreeing(
            labels.of_array(lower, "lower") + labels.of_array(upper, "upper")
        )
        if self.lower.size == self.upper.size:
            self._bounds(self.lower.shape)
        elif 1 in (self.lower.size, self.upper.size):
            self._bounds(np.broadcast_shapes(self.lower.shape, self.upper.shape))

    def project(self, x: Any) -> Vector:
        point = inputs.real_array(x, "x")
        if self.lower.size == self.upper.size == 1:
            return np.clip(point, self.lower.item(), self.upper.item(), out=point)
        sides = (
            inputs.spread(getattr(self, name), point.shape, name) for name in ("lower", "upper")
        )
        return np.clip(point.ravel(), *sides).reshape(point.shape)

    def _settings(self) -> list[Any]:
        return [self.lower, self.upper]

    def _bounds(self, shape: Shape) -> tuple[Vector, Vector]:
        lower = inputs.spread(self.lower, shape, "lower")
        upper = inputs.spread(self.upper, shape, "upper")
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            entry = int(np.argmax(crossed))
            raise ModelError(
                f"The bounds of {inputs.subscript('x', entry, shape)} are crossed: "
                f"lower is {lower[entry]:g} and upper is {upper[entry]:g}."
            )
        return lower, upper

    def _conditions(self) -> list[str]:
        low, high = np.isfinite(self.lower).any(), np.isfinite(self.upper).any()
        if not high:
            return [f"x >= {written(self.lower)}"] * bool(low)
        return [f"{written(self.lower)} <= " * bool(low) + f"x <= {written(self.upper)}"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        assembly.add_labels(self._labels)
        assembly.add_block(shape, *self._bounds(shape))


class Reals(Box):
    """All of Rⁿ.

    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), vi.sets.Reals()).x.round(6) + 0
    array([ 2., -1.])
    """

    def __init__(self) -> None:
        super().__init__()


class Orthant(Box):
    """x ≥ 0.

    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), vi.sets.Orthant()).x.round(6) + 0
    array([2., 0.])
    """

    def __init__(self) -> None:
        super().__init__(0.0)


class Simplex(Set):
    """x ≥ 0, with entries that sum to ``total``.

    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), vi.sets.Simplex()).x.round(6) + 0
    array([1., 0.])
    """

    def __init__(self, total: float = 1) -> None:
        self.total = _size(total, "total")

    def _settings(self) -> list[Any]:
        return [self.total]

    def _conditions(self) -> list[str]:
        return ["x >= 0", f"sum(x) == {self.total:g}"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        block = assembly.add_block(shape, 0.0, np.inf if self.total else 0.0)
        if self.total and assembly.offer_projection(block, self._project):
            assembly.projected_simplices.append(block)
        elif self.total:
            row = np.ones((1, block.size))
            assembly.add_rows(block, row, [self.total], "the simplex's total", equal=True)

    def _project(self, x: Vector) -> Vector:
        x = x - x.max()  # leaves the projection unchanged, and keeps the total from rounding away
        ordered = np.sort(x)[::-1]
        levels = (np.cumsum(ordered) - self.total) / np.arange(1, x.size + 1)
        return np.maximum(x - levels.max(), 0.0)


class Ball(Set):
    """‖x − center‖₂ ≤ radius.

    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), vi.sets.Ball([2, 1], 1)).x.round(6) + 0
    array([2., 0.])
    """

    def __init__(self, center: Any = 0, radius: float = 1) -> None:
        self.center = inputs.finite_array(center, "center")
        self._labels = labels.of_array(center, "center")
        self.radius = _size(radius, "radius")

    def _settings(self) -> list[Any]:
        return [self.center, self.radius]

    def _conditions(self) -> list[str]:
        centre = f" - {written(self.center)}" * bool(self.center.any())
        return [f"norm(x{centre}) <= {self.radius:g}"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        assembly.add_labels(self._labels)
        center = inputs.spread(self.center, shape, "center")
        if not self.radius:
            assembly.add_block(shape, center, center)
            return

        def project(x: Vector) -> Vector:
            distance = norm(x - center)
            return x if distance <= self.radius else center + self.radius / distance * (x - center)

        block = assembly.add_block(shape)
        if not assembly.offer_projection(block, project):
            matrix = sp.eye_array(block.size + 1, block.size, k=-1)
            offset = np.append(self.radius, center)
            assembly.add_rows(block, matrix, offset, "the ball", cone=SecondOrder)


class Polyhedron(Set):
    """A_ub x ≤ b_ub, A_eq x = b_eq and lower ≤ x ≤ upper. Every part is optional.

    >>> vi.sets.Polyhedron(A_ub=[[1, 2]], b_ub=[4], lower=0)
    Polyhedron {x: [[1, 2]] @ x <= [4], x >= 0}
    """

    _absent: ClassVar = {"_labels": [], "_row_labels": {}}

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        self._box = Box(lower, upper)
        self._rows = {
            kind: _checked_rows(matrix, offset, kind)
            for kind, matrix, offset in (("ub", A_ub, b_ub), ("eq", A_eq, b_eq))
            if matrix is not None or offset is not None
        }
        columns = labels.of_matrix(A_ub, "A_ub")[1] + labels.of_matrix(A_eq, "A_eq")[1]
        self._labels = labels.agreeing(self._box._labels + columns)
        self._row_labels = {"ub": labels.of_rows(A_ub, b_ub), "eq": labels.of_rows(A_eq, b_eq)}

    def _conditions(self) -> list[str]:
        rows = [
            f"{written(matrix)} @ x {'==' if kind == 'eq' else '<='} {written(offset)}"
            for kind, (matrix, offset) in self._rows.items()
        ]
        return rows + self._box._conditions()

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        assembly.add_labels(self._labels)
        block = assembly.add_block(shape, *self._box._bounds(shape))
        for kind, (matrix, offset) in self._rows.items():
            if not offset.size:
                continue
            if matrix.shape[1] != block.size:
                raise ModelError(
                    f"A_{kind} has {matrix.shape[1]} columns, but x has {block.size} entries."
                )
            label = f"row {{}} of A_{kind}"
            names = self._row_labels.get(kind)
            assembly.add_rows(block, matrix, offset, label, kind == "eq", None, True, names)


class SecondOrderCone(Set):
    """x[0] ≥ ‖x[1:]‖₂.

    >>> vi.solve(lambda x: x - [0, 2], np.zeros(2), vi.sets.SecondOrderCone()).x.round(6)
    array([1., 1.])
    """

    def _conditions(self) -> list[str]:
        return ["norm(x[1:]) <= x[0]"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        if math.prod(shape) == 1:
            assembly.add_block(shape, 0.0)
        else:
            assembly.add_cone(SecondOrder(assembly.add_block(shape)[None]))


class PSDCone(Set):
    """Symmetric positive semidefinite matrices. In a ``Product``, k² entries in row-major order.

    >>> vi.solve(lambda X: X - [[0, 2], [2, 0]], np.eye(2), vi.sets.PSDCone()).x.round(6)
    array([[1., 1.],
           [1., 1.]])
    """

    def _conditions(self) -> list[str]:
        return ["x is positive semidefinite"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        side = math.isqrt(math.prod(shape))
        if shape not in ((side, side), (side * side,), ()):
            raise ModelError(f"PSDCone needs a square matrix, but x has shape {shape}.")
        start = assembly.next_start(shape).reshape(side, side)
        if np.abs(start - start.T).max() > 1e-6 * np.abs(start).max():
            raise ModelError("PSDCone needs a symmetric x0.")
        assembly.add_cone(PSD(assembly.add_block(shape, basis=unpacking(side))[None]))


class Inequalities(Set):
    """g(x) ≤ 0 for smooth convex g, with one row of ``jac(x)`` per inequality.

    ``hess(x, w)`` is the Hessian of wᵀg. Missing derivatives come from finite differences. The
    multipliers are reported in ``result.multipliers``.

    >>> disc = vi.sets.Inequalities(lambda x: x @ x - 1)
    >>> vi.solve(lambda x: x - [3, 4], np.zeros(2), disc).x.round(6)
    array([0.6, 0.8])
    """

    def __init__(
        self,
        g: Callable[..., Any],
        jac: Callable[..., Any] | None = None,
        hess: Callable[..., Any] | None = None,
    ) -> None:
        self.g = inputs.function(g, "g")
        self.jac = None if jac is None else inputs.function(jac, "jac")
        self.hess = None if hess is None else inputs.function(hess, "hess")

    def _conditions(self) -> list[str]:
        return [f"{called(self.g)}(x) <= 0"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        assembly.add_smooth(InequalityRows(self.g, self.jac, self.hess, assembly, shape))


class Projection(Set):
    """A closed convex set known only through its Euclidean projection ``project(x)``.

    >>> over = vi.sets.Projection(lambda x: np.clip(x, 0, 1))
    >>> vi.solve(lambda x: x - [2, -1], np.zeros(2), over).x.round(6)
    array([1., 0.])
    """

    def __init__(self, project: Callable[..., Any]) -> None:
        self.project = inputs.function(project, "project")  # type: ignore[method-assign]

    def _conditions(self) -> list[str]:
        return [f"{called(self.project)}(x) == x"]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        agree = assembly.label_check()

        def project(x: Vector) -> Vector:
            given = assembly.errors.call("project(x)", self.project, x.reshape(shape).copy())
            if given is Undefined:
                return np.full(x.size, np.nan)
            agree(labels.of_array(given, "project(x)"))
            result = inputs.real_array(given, "project(x)")
            if not inputs.same_layout(result.shape, shape):
                raise ModelError(f"project(x) has shape {result.shape}, but x has shape {shape}.")
            return result.ravel()

        assembly.add_projection(assembly.add_block(shape), project)


class Product(Set):
    """One set for each consecutive block of x: ``[(set, size), ...]``. A size may be a shape.

    >>> vi.sets.Product([(vi.sets.Simplex(), 3), (vi.sets.Ball(), 2)])
    Product of
      3 entries in Simplex {x: x >= 0, sum(x) == 1}
      2 entries in Ball {x: norm(x) <= 1}
    """

    def __init__(self, blocks: Iterable[tuple[Set, Any]]) -> None:
        self._blocks = []
        for position, block in enumerate(blocks):
            part, size = block if isinstance(block, tuple | list) and len(block) == 2 else (0, 0)
            shape = tuple(size) if isinstance(size, tuple | list) else (size,)
            counts = all(isinstance(side, numbers.Integral) and int(side) > 0 for side in shape)
            if not isinstance(part, Set) or not counts:
                raise ModelError(
                    f"Block {position} of the Product must be a pair of a set and a positive "
                    f"size, not {block!r}."
                )
            self._blocks.append((part, shape))

    def _settings(self) -> list[Any]:
        return [setting for part, _ in self._blocks for setting in part._settings()]

    def _lines(self) -> list[str]:
        def block(pair: tuple[Set, Shape]) -> list[str]:
            first, *rest = pair[0]._lines()
            return [f"{'x'.join(map(str, pair[1]))} entries in {first}", *rest]

        return ["Product of", *some(self._blocks, block)]

    def _add_to(self, assembly: Assembly, shape: Shape) -> None:
        total = sum(math.prod(block_shape) for _, block_shape in self._blocks)
        if total != math.prod(shape):
            raise ModelError(
                f"The sizes in the Product sum to {total}, but x has {math.prod(shape)} entries."
            )
        for position, (part, block_shape) in enumerate(self._blocks):
            assembly.place = f" in block {position}"
            part._add_to(assembly, block_shape)


def _size(value: Any, name: str) -> float:
    array = inputs.finite_array(value, name)
    if array.size != 1:
        raise ModelError(f"{name} must be one number, but has shape {array.shape}.")
    return inputs.positive_number(array.item(), name, zero=True)


def _checked_rows(matrix: Any, offset: Any, kind: str) -> tuple[Matrix, Vector]:
    if matrix is None or offset is None:
        raise ModelError(f"A_{kind} and b_{kind} must be given together.")
    labels.agreeing(labels.of_matrix(matrix, f"A_{kind}")[0] + labels.of_array(offset, f"b_{kind}"))
    matrix = inputs.finite_matrix(matrix, f"A_{kind}")
    if is_matrix_free(matrix):
        raise ModelError(f"A_{kind} must be an array or a sparse matrix, not a LinearOperator.")
    offset = inputs.bound_array(offset, f"b_{kind}", np.inf).ravel()
    if kind == "eq":
        inputs.finite_array(offset, "b_eq")
    for row in np.flatnonzero(offset == -np.inf)[:1]:
        raise ModelError(f"b_ub[{row}] is -inf, which no point can meet.")
    rows = matrix.shape[0] if matrix.shape[1] else 0
    if offset.size not in (1, rows):
        raise ModelError(f"b_{kind} has {offset.size} entries, but A_{kind} has {rows} rows.")
    return matrix, np.broadcast_to(offset, rows)
