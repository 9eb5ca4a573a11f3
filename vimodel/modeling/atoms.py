"""The rule that turns each CVXPY atom into forms. Entries are in row-major order."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from vimodel_backends.linalg.matrices import Indices

from ..autodiff.forms import Form, stack, total
from ..autodiff.graph import Graph
from ..autodiff.primitives import filled


class Operands(Protocol):
    """What a rule may ask about the arguments of its atom. ``translate.Translator`` answers."""

    graph: Graph

    def form(self, node: Any) -> Form: ...
    def is_fixed(self, node: Any) -> bool: ...
    def fixed(self, node: Any) -> Any: ...
    def spread(self, node: Any, shape: tuple[int, ...]) -> Form: ...
    def broadcast(self, atom: Any) -> list[Form]: ...
    def numbers(self, first: int, count: int) -> Indices: ...


Rule = Callable[[Operands, Any], Form]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the CVXPY classes of these names and their subclasses."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def rule_for(atom: Any) -> Rule | None:
    """The rule for an atom, if it has one."""
    names = (base.__name__ for base in type(atom).__mro__)
    return next((RULES[name] for name in names if name in RULES), None)


def _places(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


def _groups(atom: Any) -> Indices:
    """For each entry of a reduction, the entries that it reduces, in CVXPY's order."""
    places = _places(atom.args[0].shape)
    if atom.axis is None:
        return places.ravel(order="F")[None]
    axes = normalize_axis_tuple(atom.axis, places.ndim)
    return np.moveaxis(places, axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)


def _sums(form: Form, groups: Indices) -> Form:
    targets = np.arange(len(groups)).repeat(groups.shape[1])
    return form.take(groups.ravel()).summed_into(targets, len(groups))


def _fold(t: Operands, kind: str, form: Form, groups: Indices) -> Form:
    """Combine each group with a binary primitive, as a balanced tree."""
    while (count := groups.shape[1]) > 1:
        half = count // 2
        pairs = groups[:, :half], groups[:, half : 2 * half]
        joined = t.graph.apply(kind, *(form.take(side.ravel()) for side in pairs))
        groups = np.hstack([form.size + _places(pairs[0].shape), groups[:, 2 * half :]])
        form = stack([form, joined])
    return form.take(groups.ravel())


def _power(t: Operands, form: Form, exponent: float, kind: str = "power") -> Form:
    return t.graph.apply(kind, form, filled(form, exponent))


@rule(
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack"),
    *("Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "Wrap", "real", "conj", "imag"),
)
def _rearrange(t: Operands, atom: Any) -> Form:
    """Run the atom on the numbers of the entries; a zero in its output stays a zero."""
    numbers, first = [], 1
    for argument in atom.args:
        numbers.append(t.numbers(first, argument.size).reshape(argument.shape))
        first += argument.size
    entries = np.asarray(atom.numeric(numbers)).astype(np.intp).ravel() - 1
    return t.graph.take(stack([t.form(argument) for argument in atom.args]), entries)


@rule("AddExpression")
def _add(t: Operands, atom: Any) -> Form:
    return total(t.broadcast(atom))


@rule("NegExpression")
def _negate(t: Operands, atom: Any) -> Form:
    return -t.form(atom.args[0])


@rule("Sum")
def _sum(t: Operands, atom: Any) -> Form:
    return _sums(t.form(atom.args[0]), _groups(atom))


@rule("Trace")
def _trace(t: Operands, atom: Any) -> Form:
    diagonals = _places(atom.args[0].shape).diagonal(axis1=-2, axis2=-1)
    return _sums(t.form(atom.args[0]), diagonals.reshape(atom.size, -1))


@rule("cumsum", "cumprod")
def _cumulate(t: Operands, atom: Any) -> Form:
    """Hillis and Steele's scan: each round doubles the stretch that an entry covers."""
    form, places = t.form(atom.args[0]), _places(atom.args[0].shape)
    lines = places.reshape(1, -1) if atom.axis is None else np.moveaxis(places, atom.axis, -1)
    t.graph.check_size(lines.size * lines.shape[-1] / 2, type(atom).__name__)
    reach = 1
    while reach < lines.shape[-1]:
        late, early = lines[..., reach:].ravel(), lines[..., :-reach].ravel()
        if type(atom).__name__ == "cumsum":
            joined = form.take(late) + form.take(early)
        else:
            joined = t.graph.apply("multiply", form.take(late), form.take(early))
        entries = np.arange(form.size)
        entries[late] = form.size + np.arange(late.size)
        form, reach = stack([form, joined]).take(entries), 2 * reach
    return form


def _bilinear(t: Operands, atom: Any, left: Any, right: Any, target: Any) -> Form:
    """The sums of products ``args[0][left] · args[1][right]``, each added to entry ``target``."""
    t.graph.check_size(np.broadcast(left, right, target).size, type(atom).__name__)
    left, right, target = (part.ravel() for part in np.broadcast_arrays(left, right, target))
    factors = t.graph.take(t.form(atom.args[0]), left), t.graph.take(t.form(atom.args[1]), right)
    return t.graph.apply("multiply", *factors).summed_into(target, atom.size)


@rule("MulExpression")
def _matmul(t: Operands, atom: Any) -> Form:
    left, right = atom.args
    if not left.shape or not right.shape:
        return t.graph.apply("multiply", *t.broadcast(atom))
    left_shape = left.shape if left.ndim > 1 else (1, left.size)
    right_shape = right.shape if right.ndim > 1 else (right.size, 1)
    if max(left.ndim, right.ndim) <= 2:
        if t.is_fixed(left):
            matrix = sp.csr_array(t.fixed(left).reshape(left_shape))
            copies = right_shape[1]
            matrix = sp.kron(matrix, sp.eye_array(copies), "csr") if copies > 1 else matrix
            return t.graph.times(matrix, t.form(right))
        if t.is_fixed(right):
            matrix = sp.csr_array(t.fixed(right).reshape(right_shape).T)
            copies = left_shape[0]
            matrix = sp.kron(sp.eye_array(copies), matrix, "csr") if copies > 1 else matrix
            return t.graph.times(matrix, t.form(left))
    rows, columns = _places(left_shape)[..., None], _places(right_shape)[..., None, :, :]
    *batch, height, _, width = np.broadcast_shapes(rows.shape, columns.shape)
    return _bilinear(t, atom, rows, columns, _places((*batch, height, 1, width)))


@rule("kron")
def _kron(t: Operands, atom: Any) -> Form:
    left, right = (_places(argument.shape) for argument in atom.args)
    t.graph.check_size(atom.size, "kron")
    entries = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    return _bilinear(t, atom, *entries, _places(entries[0].shape))


@rule("conv", "convolve")
def _convolve(t: Operands, atom: Any) -> Form:
    left, right = np.ogrid[: atom.args[0].size, : atom.args[1].size]
    return _bilinear(t, atom, left, right, left + right)


@rule("multiply")
def _multiply(t: Operands, atom: Any) -> Form:
    return t.graph.apply("multiply", *t.broadcast(atom))


@rule("DivExpression")
def _divide(t: Operands, atom: Any) -> Form:
    return t.graph.apply("divide", *t.broadcast(atom))


@rule(
    *("exp", "log", "log1p", "entr", "rel_entr", "logistic", "normcdf"),
    *("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh"),
)
def _elementwise(t: Operands, atom: Any) -> Form:
    return t.graph.apply(type(atom).__name__, *t.broadcast(atom))


@rule("xexp")
def _xexp(t: Operands, atom: Any) -> Form:
    form = t.form(atom.args[0])
    return t.graph.apply("multiply", form, t.graph.apply("exp", form))


@rule("kl_div")
def _kl_div(t: Operands, atom: Any) -> Form:
    first, second = t.broadcast(atom)
    return total([t.graph.apply("rel_entr", first, second), -first, second])


@rule("huber")
def _huber(t: Operands, atom: Any) -> Form:
    form, limit = t.form(atom.args[0]), t.spread(atom.M, atom.shape)
    above, below = (t.graph.apply("positive", side - limit) for side in (form, -form))
    clipped = total([form, -above, below])
    return t.graph.apply("multiply", clipped, form * 2.0 - clipped)


def smoothed_kink(atom: Any) -> Any:
    """The u in |u|^p or max(u, 0)^p with p > 1, which have derivatives. Otherwise None."""
    if rule_for(atom) is not _raise or atom.p.parameters() or atom.p.value <= 1:
        return None
    base, name = atom.args[0], type(atom.args[0]).__name__
    if name == "abs":
        return base.args[0]
    others = [argument for argument in base.args if not argument.is_zero()]
    return others[0] if name == "maximum" and len(others) == 1 else None


@rule("Power")
def _raise(t: Operands, atom: Any) -> Form:
    if (inner := smoothed_kink(atom)) is None:
        base = t.form(atom.args[0])
    elif type(atom.args[0]).__name__ == "maximum":
        base = t.graph.apply("positive", t.spread(inner, atom.shape))
    else:
        base = t.form(inner) if atom.p.value == 2 else t.graph.apply("abs", t.form(inner))
    return t.graph.apply("power", base, t.spread(atom.p, atom.shape))


@rule("Pnorm")
def _norm(t: Operands, atom: Any) -> Form:
    form, exponent = t.form(atom.args[0]), float(atom.p)
    if exponent > 1 and exponent != 2:
        form = t.graph.apply("abs", form)
    sums = _sums(_power(t, form, exponent), _groups(atom))
    return _power(t, sums, 1 / exponent, "root" if exponent > 1 else "power")


@rule("quad_over_lin")
def _quad_over_lin(t: Operands, atom: Any) -> Form:
    squares = _sums(_power(t, t.form(atom.args[0]), 2), _groups(atom))
    return t.graph.apply("divide", squares, t.spread(atom.args[1], (atom.size,)))


@rule("QuadForm")
def _quad_form(t: Operands, atom: Any) -> Form:
    form, matrix = t.form(atom.args[0]), atom.args[1]
    if t.is_fixed(matrix):
        image = t.graph.times(t.fixed(matrix), form)
    else:
        repeated = t.graph.take(form, np.tile(np.arange(form.size), form.size))
        products = t.graph.apply("multiply", t.form(matrix), repeated)
        image = _sums(products, _places((form.size, form.size)))
    return _sums(t.graph.apply("multiply", form, image), _places((1, form.size)))


@rule("log_sum_exp")
def _log_sum_exp(t: Operands, atom: Any) -> Form:
    """The value does not depend on the shift that keeps it from overflowing, nor do derivatives."""
    form, groups = t.form(atom.args[0]), _groups(atom)
    if groups.shape[1] == 1:
        return form.take(groups.ravel())
    shift = _fold(t, "shift", form, groups)
    spread = shift.take(np.arange(len(groups)).repeat(groups.shape[1]))
    powers = t.graph.apply("exp", form.take(groups.ravel()) - spread)
    return t.graph.apply("log", _sums(powers, _places(groups.shape))) + shift


@rule("Prod")
def _product(t: Operands, atom: Any) -> Form:
    return _fold(t, "multiply", t.form(atom.args[0]), _groups(atom))


@rule("GeoMean")
def _geometric_mean(t: Operands, atom: Any) -> Form:
    groups = _groups(atom)[:, getattr(atom, "_keep", slice(None))]
    weights = Form.constant(np.tile(np.array(atom.w, float), len(groups)))
    powers = t.graph.apply("power", t.form(atom.args[0]).take(groups.ravel()), weights)
    return _fold(t, "multiply", powers, _places(groups.shape))


def _eliminate(t: Operands, form: Form, side: int, steps: int) -> tuple[Form, Form]:
    """Gaussian elimination without pivoting: the first pivots, and the Schur complement."""
    t.graph.check_size(side**3 * side**2 / 6, "The derivative of a matrix function")
    pivots = []
    for size in range(side, side - steps, -1):
        pivots.append(form.take(np.zeros(1, np.intp)))
        rows, columns = 1 + np.indices((size - 1, size - 1)).reshape(2, -1)
        ratios = t.graph.apply("divide", form.take(rows * size), form.take(0 * rows))
        update = t.graph.apply("multiply", ratios, form.take(columns))
        form = form.take(rows * size + columns) - update
    return stack(pivots), form


@rule("log_det")
def _log_det(t: Operands, atom: Any) -> Form:
    form, side = t.form(atom.args[0]), atom.args[0].shape[0]
    symmetric = (form + form.take(_places((side, side)).T.ravel())) * 0.5
    pivots, _ = _eliminate(t, symmetric, side, side)
    return _sums(t.graph.apply("log", pivots), _places((1, side)))


@rule("MatrixFrac", "tr_inv")
def _matrix_fraction(t: Operands, atom: Any) -> Form:
    """tr(XᵀP⁻¹X) is minus the trace of the Schur complement of P in [[P, X], [Xᵀ, 0]]."""
    matrix, side = t.form(atom.args[-1]), atom.args[-1].shape[0]
    border = t.form(atom.args[0]) if len(atom.args) == 2 else Form.constant(np.eye(side))
    width = border.size // side
    places = matrix.size + _places((side, width))
    layout = np.block([[_places((side, side)), places], [places.T, np.full((width, width), -1)]])
    _, rest = _eliminate(t, stack([matrix, border]).take(layout.ravel()), side + width, side)
    return -_sums(rest, _places((width, width)).diagonal()[None])
