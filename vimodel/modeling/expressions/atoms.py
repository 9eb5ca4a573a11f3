"""The rule that turns each CVXPY atom into forms. Entries are in row-major order."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.linalg.matrices import Indices

from ...autodiff import kinks
from ...autodiff.forms import Form, stack, total
from ...autodiff.graph import Graph
from ...autodiff.primitives import filled
from ...reduction.domain_errors import DomainErrors
from .calls import Call


class Operands(Protocol):
    """What a rule may ask about the arguments of its atom. ``translate.Translator`` answers."""

    graph: Graph
    errors: DomainErrors

    def form(self, node: Any) -> Form: ...
    def is_fixed(self, node: Any) -> bool: ...
    def fixed(self, node: Any) -> Any: ...
    def spread(self, node: Any, shape: tuple[int, ...]) -> Form: ...
    def broadcast(self, atom: Any) -> list[Form]: ...
    def numbers(self, first: int, count: int) -> Indices: ...


Rule = Callable[[Operands, Any], Form]
Join = Callable[[Form, Form], Form]
RULES: dict[str, Rule] = {}


def rule(*names: str, among: dict[str, Rule] = RULES) -> Callable[[Rule], Rule]:
    """Register a rule for the CVXPY classes of these names and their subclasses."""

    def register(function: Rule) -> Rule:
        among.update(dict.fromkeys(names, function))
        return function

    return register


def rule_for(atom: Any) -> Rule | None:
    """The rule for an atom, if it has one."""
    return next((RULES[name] for name in internals.kinds(atom) if name in RULES), None)


def _places(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


def reduced_entries(atom: Any) -> Indices:
    """For each entry of a reduction, the entries that it reduces, in CVXPY's order."""
    places = _places(atom.args[0].shape)
    if atom.axis is None:
        return places.ravel(order="F")[None]
    axes = normalize_axis_tuple(atom.axis, places.ndim)
    return np.moveaxis(places, axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)


def sums(form: Form, groups: Indices) -> Form:
    """The sum of each group of entries."""
    targets = np.arange(len(groups)).repeat(groups.shape[1])
    return form.take(groups.ravel()).summed_into(targets, len(groups))


def fold(join: Join, form: Form, groups: Indices) -> Form:
    """Combine each group of entries, as a balanced tree."""
    while (count := groups.shape[1]) > 1:
        half = count // 2
        pairs = groups[:, :half], groups[:, half : 2 * half]
        joined = join(*(form.take(side.ravel()) for side in pairs))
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
    entries = np.asarray(internals.evaluate(atom, numbers)).astype(np.intp).ravel() - 1
    return t.graph.take(stack([t.form(argument) for argument in atom.args]), entries)


@rule("AddExpression")
def _add(t: Operands, atom: Any) -> Form:
    added = total(t.broadcast(atom))
    return kinks.merged(t.graph, added) if t.graph.has_kinks else added


@rule("NegExpression")
def _negate(t: Operands, atom: Any) -> Form:
    return -t.form(atom.args[0])


@rule("Sum")
def _sum(t: Operands, atom: Any) -> Form:
    return sums(t.form(atom.args[0]), reduced_entries(atom))


@rule("Trace")
def _trace(t: Operands, atom: Any) -> Form:
    diagonals = _places(atom.args[0].shape).diagonal(axis1=-2, axis2=-1)
    return sums(t.form(atom.args[0]), diagonals.reshape(atom.size, -1))


@rule("cumsum", "cumprod")
def _cumulate(t: Operands, atom: Any) -> Form:
    is_sum = internals.is_kind(atom, "cumsum")
    return scan(t, atom, Form.__add__ if is_sum else partial(t.graph.apply, "multiply"))


def scan(t: Operands, atom: Any, join: Join) -> Form:
    """Hillis and Steele's scan: each round doubles the stretch that an entry covers."""
    form, places = t.form(atom.args[0]), _places(atom.args[0].shape)
    lines = places.reshape(1, -1) if atom.axis is None else np.moveaxis(places, atom.axis, -1)
    t.graph.check_size(lines.size * lines.shape[-1] / 2, type(atom).__name__)
    reach = 1
    while reach < lines.shape[-1]:
        late, early = lines[..., reach:].ravel(), lines[..., :-reach].ravel()
        joined = join(form.take(late), form.take(early))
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
    return t.graph.apply(internals.kinds(atom)[0], *t.broadcast(atom))


@rule("Applied")
def _call(t: Operands, atom: Any) -> Form:
    argument = atom.args[0]
    shapes = argument.shape, atom.shape
    limits = (0.0 if argument.is_nonneg() else -np.inf, 0.0 if argument.is_nonpos() else np.inf)
    call = Call(atom.function_name, atom.fun, atom.jac, shapes, limits, t.errors)
    return t.graph.call(call, t.form(argument), atom.size)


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
    return t.graph.apply(
        "huber", t.form(atom.args[0]), t.spread(internals.huber_limit(atom), atom.shape)
    )


def _kink(node: Any) -> tuple[list[Any], float] | None:
    """For |u|, ±max(u, 0) or ±min(u, 0): the nodes down to u, and the side of u that counts."""
    path = [node, node.args[0]] if internals.is_kind(node, "NegExpression") else [node]
    if internals.is_kind(path[-1], "abs"):
        return [*path, path[-1].args[0]], 0.0
    if not internals.is_kind(path[-1], "maximum", "minimum"):
        return None
    others = [argument for argument in path[-1].args if not argument.is_zero()]
    side = 1.0 if internals.is_kind(path[-1], "maximum") else -1.0
    return ([*path, others[0]], side) if len(others) == 1 else None


def _smoothed(atom: Any) -> list[Any]:
    """The nodes from an atom's first argument down through the norm and the kink that it smooths.

    A power above 1 smooths both, and a sum of squares smooths a kink.
    """
    rule, path, even = rule_for(atom), [], True
    if rule is not _raise and rule is not _quad_over_lin:
        return []
    base = atom.args[0]
    if rule is _raise:
        power = internals.exponent(atom)
        if power.parameters() or power.value <= 1:
            return []
        if internals.is_kind(base, "Pnorm") and internals.exponent(base) > 1:
            path, base = [base], base.args[0]
        else:
            even = power.value % 2 == 0
    kink = _kink(base)
    if kink and (even or base.is_nonneg()):
        return path + kink[0]
    return [*path, base] if path else []


def differentiated_arguments(node: Any) -> list[Any]:
    """The arguments whose forms the rule for a node asks for."""
    path = _smoothed(node)
    return [path[-1], *node.args[1:]] if path else internals.arguments(node)


def with_arguments(node: Any, args: list[Any]) -> Any:
    """A node like this one, with other ``differentiated_arguments``."""
    first = args[0]
    for inner, outer in itertools.pairwise(_smoothed(node)[::-1]):
        first = internals.rebuilt(outer, [first if old is inner else old for old in outer.args])
    return internals.rebuilt(node, [first, *args[1:]])


def _magnitude_power(t: Operands, base: Any, exponent: float, smoothed: bool) -> Form:
    """|base| to a power, through a kink in the base if that is ``smoothed``."""
    if not smoothed or (kink := _kink(base)) is None:
        return _absolute_power(t, t.form(base), exponent)
    form = t.spread(kink[0][-1], base.shape)
    if not kink[1]:
        return _absolute_power(t, form, exponent)
    return _power(t, t.graph.apply("positive", form * kink[1]), exponent, "root")


def _absolute_power(t: Operands, form: Form, exponent: float) -> Form:
    if exponent % 2 == 0 or exponent < 1:
        return _power(t, form, exponent)
    return _power(t, t.graph.apply("abs", form), exponent, "root")


def _norm_to(t: Operands, norm: Any, power: float) -> Form:
    exponent = internals.exponent(norm)
    powers = sums(_magnitude_power(t, norm.args[0], exponent, power > 1), reduced_entries(norm))
    kind = "root" if exponent > 1 and power != exponent else "power"
    return _power(t, powers, power / exponent, kind)


@rule("Power")
def _raise(t: Operands, atom: Any) -> Form:
    base, power = atom.args[0], internals.exponent(atom)
    if not _smoothed(atom):
        return t.graph.apply("power", t.form(base), t.spread(power, atom.shape))
    if internals.is_kind(base, "Pnorm"):
        return _norm_to(t, base, float(power.value))
    return _magnitude_power(t, base, float(power.value), smoothed=True)


@rule("EntrywisePower")
def _raise_entrywise(t: Operands, atom: Any) -> Form:
    return t.graph.apply("power", *t.broadcast(atom))


@rule("Pnorm")
def _norm(t: Operands, atom: Any) -> Form:
    return _norm_to(t, atom, 1.0)


@rule("quad_over_lin")
def _quad_over_lin(t: Operands, atom: Any) -> Form:
    squares = sums(_magnitude_power(t, atom.args[0], 2.0, smoothed=True), reduced_entries(atom))
    return t.graph.apply("divide", squares, t.spread(atom.args[1], (atom.size,)))


@rule("QuadForm")
def _quad_form(t: Operands, atom: Any) -> Form:
    form, matrix = t.form(atom.args[0]), atom.args[1]
    if t.is_fixed(matrix):
        image = t.graph.times(t.fixed(matrix), form)
    else:
        repeated = t.graph.take(form, np.tile(np.arange(form.size), form.size))
        products = t.graph.apply("multiply", t.form(matrix), repeated)
        image = sums(products, _places((form.size, form.size)))
    return sums(t.graph.apply("multiply", form, image), _places((1, form.size)))


@rule("log_sum_exp")
def _log_sum_exp(t: Operands, atom: Any) -> Form:
    """The value does not depend on the shift that keeps it from overflowing, nor do derivatives."""
    form, groups = t.form(atom.args[0]), reduced_entries(atom)
    if groups.shape[1] == 1:
        return form.take(groups.ravel())
    shift = fold(partial(t.graph.apply, "shift"), form, groups)
    spread = shift.take(np.arange(len(groups)).repeat(groups.shape[1]))
    powers = t.graph.apply("exp", form.take(groups.ravel()) - spread)
    return t.graph.apply("log", sums(powers, _places(groups.shape))) + shift


@rule("Prod")
def _product(t: Operands, atom: Any) -> Form:
    return fold(partial(t.graph.apply, "multiply"), t.form(atom.args[0]), reduced_entries(atom))


@rule("GeoMean")
def _geometric_mean(t: Operands, atom: Any) -> Form:
    kept, shares = internals.mean_weights(atom)
    groups = reduced_entries(atom)[:, kept]
    weights = Form.constant(np.tile(shares, len(groups)))
    powers = t.graph.apply("power", t.form(atom.args[0]).take(groups.ravel()), weights)
    return fold(partial(t.graph.apply, "multiply"), powers, _places(groups.shape))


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
    return sums(t.graph.apply("log", pivots), _places((1, side)))


@rule("MatrixFrac", "tr_inv")
def _matrix_fraction(t: Operands, atom: Any) -> Form:
    """tr(XᵀP⁻¹X) is minus the trace of the Schur complement of P in [[P, X], [Xᵀ, 0]]."""
    matrix, side = t.form(atom.args[-1]), atom.args[-1].shape[0]
    border = t.form(atom.args[0]) if len(atom.args) == 2 else Form.constant(np.eye(side))
    width = border.size // side
    places = matrix.size + _places((side, width))
    layout = np.block([[_places((side, side)), places], [places.T, np.full((width, width), -1)]])
    _, rest = _eliminate(t, stack([matrix, border]).take(layout.ravel()), side + width, side)
    return -sums(rest, _places((width, width)).diagonal()[None])
