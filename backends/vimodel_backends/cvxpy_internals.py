"""All that is assumed of CVXPY beyond its documented interface.

No other module imports from CVXPY's submodules or touches what it keeps private.
tests/backends/test_cvxpy_internals.py has a test for each assumption.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.reductions import Dcp2Cone
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_QP
from scipy import special

from .forks import hold_during_forks
from .linalg.matrices import Mask, Vector

# Attributes of a node that hold its arguments again, or its dual values.
NOT_SETTINGS = frozenset({"args", "dual_variables", "_expr", "_eta"})
# An exponent that moves by less than this was a fraction already.
EXACT = 1e-15
# CVXPY compiles with global state, and copies a node by changing it for a moment. Two threads that
# do either at once can crash the process.
LOCK = threading.RLock()
# These solvers keep the old handler of Ctrl-C in one global, so they must take turns.
HANDLE_SIGINT, _SIGNAL_LOCK = ("OSQP", "ECOS", "SCS"), threading.RLock()
# Keywords of ``Problem.solve`` that no solver sees.
COMPILING = ("canon_backend", "enforce_dpp", "ignore_dpp")
CVXPYS_OWN = (*COMPILING, "verbose", "warm_start", "bibtex")
_watchers: list[Callable[[Any], Any]] = []
hold_during_forks(_SIGNAL_LOCK, LOCK)


class EntrywisePower(Elementwise):
    """A base to an exponent of the same shape. Constant exponents have ``cp.power``'s rules."""

    KIND = "EntrywisePower"

    def numeric(self, values: list[Any]) -> Any:
        return np.power(*(value.toarray() if sp.issparse(value) else value for value in values))

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg() or self._all(lambda p: p != 1), False

    def is_atom_convex(self) -> bool:
        base = self.args[0]
        exponential = base.is_constant() and base.is_nonneg()
        return exponential or self._all(lambda p: (p <= 0) | (p >= 1))

    def is_atom_concave(self) -> bool:
        return self._all(lambda p: (p >= 0) & (p <= 1))

    def is_incr(self, position: int) -> bool:
        rising = self._all(lambda p: (p >= 0) & ((p % 2 != 0) | self.args[0].is_nonneg()))
        return position == 0 and rising

    def is_decr(self, position: int) -> bool:
        return position == 0 and self._all(lambda p: p <= 0)

    def name(self) -> str:
        return f"power({self.args[0].name()}, {self.args[1].name()})"

    def _all(self, test: Callable[[Vector], Mask]) -> bool:
        given = self.args[1]
        while is_kind(given, "broadcast_to", "Promote"):
            given = given.args[0]
        return isinstance(given, cp.Constant) and bool(np.all(test(given.value)))

    def _grad(self, values: list[Any]) -> list[Any]:
        base, power = values
        slopes = power * base ** (power - 1), special.xlogy(base**power, base)
        return [self.elemwise_grad_to_diag(slope, self.size, self.size) for slope in slopes]


class Uncurved(Atom):
    """A base for atoms of which the DCP rules know nothing. Each names its ``KIND``."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, position: int) -> bool:
        return False

    def is_decr(self, position: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)


@functools.cache
def _kinds(cls: Any) -> tuple[str, ...]:
    own = [base for base in cls.__mro__ if vars(base).get("KIND") == base.__name__]
    own += [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "cvxpy"]
    redefined = any("numeric" in vars(base) for base in cls.__mro__ if base not in own)
    return () if redefined else tuple(base.__name__ for base in own)


@functools.cache
def _kind_set(cls: Any) -> frozenset[str]:
    return frozenset(_kinds(cls))


def kinds(node: Any) -> tuple[str, ...]:
    """The names of CVXPY's classes that a node is of, or none if its value is defined elsewhere."""
    return _kinds(node.__class__)


def is_kind(node: Any, *names: str) -> bool:
    """Whether a node is of one of CVXPY's classes with these names."""
    return not _kind_set(node.__class__).isdisjoint(names)


def is_affine_atom(node: Any) -> bool:
    """Whether it is an atom that is linear in each argument."""
    return is_kind(node, "AffAtom")


def is_plain_atom(node: Any) -> bool:
    """Whether its value is what ``evaluate`` makes of the values of its arguments."""
    return isinstance(node, Atom) and type(node)._value_impl is Atom._value_impl and node.size > 0


def arguments(node: Any) -> list[Any]:
    """The expressions or constraints that a node is a function of."""
    if type(node).__name__ == "PartialProblem":
        return node.dont_opt_vars
    return getattr(node, "args", [])


def settings(node: Any) -> list[Any]:
    """What a node holds beside its arguments, such as an exponent or a perspective's function."""
    if not getattr(node, "args", None) or is_affine_atom(node):
        return []
    if is_kind(node, "PartialProblem"):
        return node.parameters()
    held = (value for name, value in vars(node).items() if name not in NOT_SETTINGS)
    return [item for item in _nodes(held) if not any(item is own for own in node.args)]


def _nodes(values: Any) -> Iterator[Any]:
    for value in values:
        if isinstance(value, cp.Expression | cp.Constraint):
            yield value
        elif isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
            yield from _nodes(value)


def inner_problem(node: Any) -> tuple[Any, list[Any]] | None:
    """The objective and the constraints of ``partial_optimize`` or ``indicator``, else None."""
    if is_kind(node, "PartialProblem"):
        return node.args[0].objective.expr, node.args[0].constraints
    return (cp.Constant(0.0), node.args) if is_kind(node, "indicator") else None


def perspective_function(node: Any) -> Any:
    """The f of a perspective s · f(x / s), whose first argument is s."""
    return node.f


def exponent(node: Any) -> Any:
    """The exponent of a power, as an expression, or of a norm, as the number that was given."""
    if isinstance(node, EntrywisePower):
        return node.args[1]
    return node.p if isinstance(node, Power) else float(node.original_p)


def index_key(node: Any) -> Any:
    """What stood between the brackets of an indexed expression."""
    return node._orig_key if is_kind(node, "index") else node.key


def shown_settings(node: Any) -> list[Any]:
    """The numbers or expressions that follow an atom's arguments in its call."""
    if is_kind(node, "GeoMean"):
        return [np.array(node.p, float)] * (len(set(node.p)) > 1)
    return [vars(node)[name] for name in ("M", "k") if name in vars(node)]


def huber_limit(node: Any) -> Any:
    """The M of a Huber function, as an expression."""
    return node.M


def largest_count(node: Any) -> float:
    """The k of ``sum_largest``. A fraction counts that share of one more entry."""
    return float(node.k)


def mean_weights(node: Any) -> tuple[Mask, Vector]:
    """Which entries a geometric mean reads, and their weights, which are not rounded."""
    weights = np.array(node.p, float)
    return node._keep, weights / weights.sum()


def is_rounded(node: Any) -> bool:
    """Whether CVXPY's cones for this atom would have other exponents than the atom."""
    return bool(getattr(node, "approx_error", 0.0) > EXACT)


def unrounded(node: Any) -> Any:
    """The same atom, with exact exponents in its value and power cones in its reduction."""
    if isinstance(node, Power):
        return Power(node.args[0], node.p)
    if isinstance(node, Pnorm):
        return Pnorm(node.args[0], node.original_p, node.axis, node.keepdims)
    if isinstance(node, GeoMean):
        weights = np.zeros(node._keep.size)
        weights[node._keep] = mean_weights(node)[1]
        return GeoMean(node.args[0], weights, axis=node.axis, keepdims=node.keepdims)
    return node


def evaluate(node: Any, values: list[Any]) -> Any:
    """An atom's value for these values of its arguments."""
    return node.numeric(values)


def rebuilt(node: Any, args: list[Any]) -> Any:
    """A node like this one, of other arguments."""
    return memorised(node.copy(args))


def memorised(node: Any) -> Any:
    """CVXPY finds these by recursion and remembers them, so a deep tree is asked from below."""
    if isinstance(node, cp.Expression):
        node.is_constant(), node.is_nonneg(), node.is_nonpos()
        node.is_convex(), node.is_concave(), node.is_affine()
    return node


def has_cones(node: Any) -> bool:
    """Whether CVXPY can state this atom with cones."""
    return type(node) in Dcp2Cone().cone_canon_methods


def atom_as_cones(node: Any, args: list[Any]) -> tuple[Any, list[Any]]:
    """An affine bound on an atom of the affine ``args``, and the constraints that make it one."""
    return Dcp2Cone().canonicalize_expr(node, args, False)


def forget_compiled(node: Any) -> None:
    """Drop what compiling left on a node. In a copy it has the original's ids, and is fatal."""
    for name in [name for name in vars(node) if name.endswith("canonical_form")]:
        delattr(node, name)


def tree_as_cones(expression: Any) -> tuple[Any, list[Any]]:
    """``atom_as_cones`` for a whole DCP expression."""
    return Dcp2Cone().canonicalize_tree(expression, False)


def quadrature_as_cones(constraint: Any) -> list[Any]:
    """The constraints that stand for a relative entropy cone given by quadrature."""
    first, others = ApproxCone2Cone().canonicalize_tree(constraint)
    return [first, *others]


def stored_value(leaf: Any) -> Any:
    """The value of an expression. That of a leaf with a sparsity pattern is kept apart."""
    return leaf.value if sparsity(leaf) is None else leaf.value_sparse


def sparsity(leaf: Any) -> Any:
    """The indices of a leaf's sparsity pattern, or None."""
    return getattr(leaf, "sparse_idx", None)


def store(leaf: Any, value: Any, as_stored: bool = False) -> None:
    """Set a value with no check. ``as_stored`` says that it came from ``stored_value``."""
    leaf.save_value(value, sparse_path=as_stored and sparsity(leaf) is not None)


def set_note(leaf: Any, name: str, value: Any) -> None:
    """Leave something on a leaf, which CVXPY ignores, and which pickles and deep copies keep."""
    vars(leaf).setdefault("_vimodel", {})[name] = value


def note(node: Any, name: str) -> Any:
    """What ``set_note`` has left under this name, or None."""
    return vars(node).get("_vimodel", {}).get(name)


@contextlib.contextmanager
def on_read(action: Callable[[Any], Any]) -> Iterator[None]:
    """Call ``action`` whenever any parameter's value is read, directly or by an expression.

    The reader gets what it returns, unless that is None. No parameter is changed, and several
    threads may watch at once.
    """
    try:
        with LOCK:
            _watchers.append(action)
            cp.Parameter.__getattribute__ = _watched_read
        yield
    finally:
        with LOCK:
            _watchers[:] = [other for other in _watchers if other is not action]
            if not _watchers and "__getattribute__" in vars(cp.Parameter):
                del cp.Parameter.__getattribute__


def _watched_read(parameter: Any, name: str) -> Any:
    for action in _watchers[::-1] if name in ("value", "value_sparse") else ():  # inner ones first
        if (given := action(parameter)) is not None:
            return given if name == "value" else sp.coo_array(given)
    return object.__getattribute__(parameter, name)


def as_if(parameter: Any, value: Vector) -> contextlib.AbstractContextManager[None]:
    """Shows this thread another value. Nothing is written, so other threads see the real one."""
    return as_if_all(lambda other: value if other is parameter else None)


def as_if_all(value_of: Callable[[Any], Vector | None]) -> contextlib.AbstractContextManager[None]:
    """``as_if``, for each parameter that ``value_of`` has a value for."""
    thread = threading.get_ident()

    def shown(parameter: Any) -> Any:
        value = value_of(parameter) if threading.get_ident() == thread else None
        return value if value is None or value.ndim else value[()]

    return on_read(shown)


def parameters_read(call: Callable[[], Any]) -> list[Any]:
    """The parameters whose values a call reads."""
    thread, read = threading.get_ident(), {}

    def record(parameter: Any) -> None:
        if threading.get_ident() == thread:
            read[id(parameter)] = parameter

    with on_read(record):
        call()
    return list(read.values())


def parts(node: Any) -> list[Any]:
    """Every expression or constraint that a node refers to, for copying."""
    held = vars(node).values()
    inner = inner_problem(node)
    return [*_nodes(held), *(_nodes(inner) if inner else ())]


def dual_leaves(constraint: Any) -> list[Any]:
    """The variables that hold a constraint's dual values."""
    return constraint.dual_variables


def store_dual(constraint: Any, value: Any) -> None:
    """Set a dual value, laid out as CVXPY's solvers return it."""
    constraint.save_dual_value(value)


def solver_cones(solver: str) -> tuple[set[str], bool]:
    """The names of the cones that a solver takes, and whether it takes quadratic programs."""
    supported = getattr(SOLVER_MAP_CONIC.get(solver), "SUPPORTED_CONSTRAINTS", [])
    return {cone.__name__ for cone in supported}, solver in SOLVER_MAP_QP


def solve(
    problem: Any,
    solver: str,
    options: Callable[[], dict[str, Any]],
    memory: dict[str, Any],
    unit: float = 1.0,
) -> None:
    """``problem.solve``, but safe in threads, silent on accuracy, and open to Ctrl-C.

    ``options`` is asked again once the problem is compiled. OSQP and SCS start from zero, with the
    duals that the last problem left in ``memory``, converted from that problem's ``unit``.
    """
    given, memory["unit"], ratio = options(), unit, memory.get("unit", 1) / unit
    compiling = {name: given[name] for name in COMPILING if name in given}
    with LOCK:
        data, chain, inverse = problem.get_problem_data(
            solver, solver_opts=_for_the_solver(given), **compiling
        )
    warm, verbose = _recentred(solver, data, memory, ratio), given.get("verbose", False)
    with _SIGNAL_LOCK if solver in HANDLE_SIGINT else contextlib.nullcontext():
        raw = chain.solver.solve_via_data(data, warm, verbose, _for_the_solver(options()), memory)
    if _was_interrupted(solver, raw):
        raise KeyboardInterrupt
    if solver == "SCS":  # CVXPY keeps only an accurate answer
        memory[solver] = raw
    with LOCK, warnings.catch_warnings():  # the filters are global too
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.unpack_results(raw, chain, inverse)


def _for_the_solver(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in CVXPYS_OWN}


def _recentred(solver: str, data: dict[str, Any], memory: dict[str, Any], ratio: float) -> bool:
    """Turn CVXPY's record of the last solve into a start for this one, and say if it is one."""
    last = memory.pop(solver, None)
    if (
        last
        and solver == "SCS"
        and last["y"].size == data["b"].size
        and np.isfinite(last["y"]).all()
    ):
        memory[solver] = {"x": np.zeros(data["c"].size), "y": ratio * last["y"], "s": data["b"]}
    elif last and solver == "OSQP" and np.isfinite(duals := np.array(last[2].y, float)).all():
        patterns = [[sp.csc_array(part[name]) for name in "PAF"] for part in (data, last[1])]
        if all(map(_same_pattern, *patterns)):  # it updates the values in place
            solved = SimpleNamespace(status_val=1)
            start = SimpleNamespace(x=np.zeros(data["q"].size), y=ratio * duals, info=solved)
            memory[solver] = *last[:2], start
    return solver in memory


def _same_pattern(first: Any, second: Any) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    )


def _was_interrupted(solver: str, raw: Any) -> bool:
    """Whether the solver caught a Ctrl-C itself, which CVXPY would report as a failure."""
    if solver == "OSQP":
        return bool(raw.info.status == "interrupted")
    key, code = {"ECOS": ("exitFlag", -4), "SCS": ("status_val", -5)}.get(solver, ("", 0))
    return bool(key and raw["info"][key] == code)
