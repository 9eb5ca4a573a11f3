"""``vi.solve`` as a function of its start and its arguments, with slopes by the value of F."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator

from vimodel_backends.linalg.matrices import Matrix, Product, Vector, norm, probe

from ..diagnosis.messages import listed
from ..driver.session import Session
from ..errors import ModelError
from ..functional import Posed
from ..operators import Operator
from ..options import Options
from ..reduction.lifting import Lifted
from ..studies.linearised import Linearised
from .batches import Arrays, Batched, Shape, require_solved, unpacked

# With more unknowns than this, a framework gives products with the Jacobian and not the matrix.
LARGEST_MATRIX = 4000
DETACHED = (
    "The slopes that autograd gives for fun disagree with its values, so this gradient is wrong. "
    "Does fun detach x, or take a gradient without create_graph=True?"
)


class Differentiable(Protocol):
    """A framework's function, on NumPy arrays."""

    def value(self, x: Vector) -> Any:
        """F(x), in the precision that it was computed in."""

    def matrix(self, x: Vector) -> Matrix:
        """The Jacobian."""

    def products(self, x: Vector) -> tuple[Product, Product]:
        """Those of the Jacobian and of its transpose with flat vectors, as they are now."""


def require_function(fun: Any) -> None:
    """Refuses what cannot be called."""
    if not callable(fun):
        raise ModelError(f"fun must be a function, not {type(fun).__name__}.")


def operator_of(function: Differentiable, largest: float = LARGEST_MATRIX) -> Operator:
    """An operator with the framework's own derivatives."""
    return Operator(function.value, partial(_jacobian, function, largest))


def _jacobian(function: Differentiable, largest: float, x: Vector) -> Matrix:
    """A matrix for up to ``largest`` unknowns, and products beyond."""
    if x.size <= largest:
        return np.reshape(function.matrix(x), (x.size, x.size))
    return LinearOperator((x.size, x.size), *function.products(x), dtype=float)


class _Tangent:
    """The value and the slopes that a function has at x."""

    def __init__(self, function: Differentiable, x: Vector, largest: float) -> None:
        self._x, self._value = x.ravel().copy(), np.array(function.value(x))
        self._jacobian = _jacobian(function, largest, x)
        self.doubts = [DETACHED] if self._is_contradicted(function, x.shape) else []

    def _is_contradicted(self, function: Differentiable, shape: Shape) -> bool:
        """Whether a difference to each side shows one slope, and that is not the Jacobian's.

        The two have unequal steps, so a kink, curvature or rounding makes them disagree.
        """
        sizes = np.abs(self._x) + (np.abs(self._x).mean() or 1.0)
        along = sizes * probe(sizes.size)
        step = np.finfo(np.result_type(self._value, np.float32)).eps ** (1 / 3)
        try:
            ahead, behind = (
                np.ravel(function.value((self._x + t * along).reshape(shape)) - self._value) / t
                for t in (step, -step / 2)
            )
        except (ArithmeticError, RuntimeError, ValueError):  # outside the function's domain
            return False
        noise = max(10 * norm(ahead - behind), norm(ahead) / 100)
        return bool(ahead.any() and norm(ahead - self._jacobian @ along) > noise)

    def operator(self) -> Operator:
        """The linearisation, which never calls the function."""
        return Operator(self._linearised_value, lambda _: self._jacobian)

    def _linearised_value(self, x: Vector) -> Any:
        change = np.reshape(self._jacobian @ (x.ravel() - self._x), self._value.shape)
        return (self._value + change).astype(np.result_type(self._value, np.float32))


class FunctionBatches(Batched):
    """It reads x0 and the arguments, which ``bind`` joins to the function. What moves is F."""

    def __init__(
        self,
        bind: Callable[[Arrays], Differentiable],
        given: list[Shape],
        over: Any,
        options: Mapping[str, Any],
    ) -> None:
        self._bind, self._over, self._options = bind, over, Options.parse(options)
        self.given, self.moved, self.found = given, given[:1], given[:1]
        self._largest = min(LARGEST_MATRIX, (self._options.dense_limit / 8) ** 0.5)
        self._last: tuple[bytes, Posed, Linearised] | None = None
        self._tangents: dict[bytes, _Tangent] = {}
        model = Posed(Operator(np.copy), np.zeros(given[0]), over, self._options).model
        super().__init__(Lifted(model).size)

    def keep_slopes(self, *arrays: Vector) -> Arrays:
        """Reads the Jacobian at each answer now. It takes the values, the states and the answers.

        Derivatives then no longer call the function, which may have changed by their time.
        """

        def keep(own: Arrays) -> Arrays:
            function = self._bind(own[1:-2])
            self._tangents[_key(own[:-1])] = _Tangent(function, own[-1], self._largest)
            return []

        return self._each(keep, arrays, [*self.given, self.state, *self.found], [])

    def _posed(self, values: Arrays, kept: _Tangent | None = None) -> Posed:
        if kept:
            operator = kept.operator()
        else:
            operator = operator_of(self._bind(values[1 : len(self.given)]), self._largest)
        return Posed(operator, values[0], self._over, self._options)

    def _solve(self, values: Arrays) -> Arrays:
        posed = self._posed(values)
        outcome = Session().solve(replace(posed.model, projected=None), self._options, posed.shaped)
        require_solved(outcome.result)
        return [outcome.result.x, self._packed(outcome)]

    def _pull(self, arrays: Arrays) -> Arrays:
        posed, linearised = self._linearised(arrays[:-1])
        adjoint, arbitrary = linearised.reverse(posed.padded(arrays[-1]))
        self._doubts += linearised.doubts()
        if arbitrary.any():
            self._doubts.append("The answer is not unique, and so neither is its gradient.")
        return [posed.shaped(adjoint[: posed.model.start.size])]

    def _push(self, arrays: Arrays) -> Arrays:
        posed, linearised = self._linearised(arrays[:-1])
        response, exists = linearised.forward(posed.padded(arrays[-1]))
        self._doubts += ["The answer jumps, or is lost, in this direction."] * (not exists)
        self._doubts += linearised.doubts()
        return [posed.shaped(response[: posed.model.start.size])]

    def _linearised(self, arrays: Arrays) -> tuple[Posed, Linearised]:
        key, limit = _key(arrays), self._options.dense_limit
        if not (self._last and self._last[0] == key):
            posed = self._posed(arrays, self._tangents.get(key))
            lifted = Lifted(posed.model)
            if "projection" in lifted.region.kinds:
                raise ModelError("A set that is only a projection has no derivative.")
            self._last = key, posed, Linearised(unpacked(arrays[-1], lifted, {}), limit)
        _, posed, linearised = self._last
        if key in self._tangents:
            self._doubts += self._tangents[key].doubts
        if kinks := linearised.kinks(np.zeros(posed.model.rows.offset.size, bool)):
            self._doubts.append(
                f"There is a kink at {listed(kinks)}, so this holds on one side only."
            )
        return posed, linearised


def _key(arrays: Arrays) -> bytes:
    return b"".join(array.tobytes() for array in arrays)
