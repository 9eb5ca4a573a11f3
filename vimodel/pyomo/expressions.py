"""From Pyomo's scalar expressions to rows of weighted variables and operations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from ..data.inputs import INFINITY
from ..errors import ModelError
from .recording import Recording

FUNCTIONS = {"exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"}
FUNCTIONS |= {"asin", "acos", "atan", "asinh", "acosh", "atanh"}
# An expression, its coefficient, and the row that it is added to.
Term = tuple[Any, float, int]


def is_variable(node: Any) -> bool:
    """Whether it is one variable, fixed or not."""
    return hasattr(node, "is_variable_type") and node.is_variable_type()


def is_number(node: Any) -> bool:
    """Whether it is a number, an expression of parameters, or a fixed variable."""
    if node.__class__ in native_numeric_types or not hasattr(node, "is_potentially_variable"):
        return True
    return bool(node.fixed if node.is_variable_type() else not node.is_potentially_variable())


def constant(node: Any, owner: Any) -> float:
    """The value of an expression that has no unknowns."""
    try:
        value = float(node() if callable(node) else node)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ModelError(f"In {owner.name}, {node} has no value as a number: {error}") from error
    if math.isnan(value):
        raise ModelError(f"In {owner.name}, {node} is NaN.")
    return value


class Recorder:
    """Writes each row as a constant plus multiples of variables and of operations on other rows.

    A column is a variable's position or, if it is negative, the complement of an operation's.
    A variable with an entry in ``definitions``, by its id, is read as that expression.
    ``branches`` has the component, the test and the test's row of each ``Expr_if``.
    ``tick`` raises when time is up.
    """

    def __init__(self, tick: Callable[[], object]) -> None:
        self._tick = tick
        self.variables: list[Any] = []
        self.columns: dict[int, int] = {}
        self.definitions: dict[int, Any] = {}
        self.owners: list[Any] = []
        self._offsets: list[float] = []
        self._entries: list[float] = []  # row, column and weight, in turn
        self._operations: list[tuple[str, int, int]] = []
        self._seen: set[int] = set()
        self._own_nodes: list[Any] = []
        self.branches: list[tuple[Any, Any, int]] = []
        self._pending: list[Term] = []

    def row(self, owner: Any, added: Any, subtracted: Any = None) -> int:
        """Record the difference of two expressions, and return its row."""
        self._owner, pending, entries, known = owner, self._pending, self._entries, self.columns
        self._tick()
        row = self._new_row(added)
        if subtracted is not None:
            pending.append((subtracted, -1.0, row))
        while pending:
            node, weight, target = pending.pop()
            if node.__class__ is nodes.MonomialTermExpression:  # the commonest node by far
                factor, node = node.args
                weight *= factor if factor.__class__ in (int, float) else constant(factor, owner)
            if (column := known.get(id(node))) is not None:
                entries += target, column, weight
            elif is_number(node):
                self._offsets[target] += weight and weight * constant(node, owner)
            elif id(node) in self.definitions:
                pending.append((self.definitions[id(node)], weight, target))
            elif node.is_variable_type():
                entries += target, self._column(node), weight
            elif weight:
                self._expand(node, weight, target)
        return row

    def recording(self) -> Recording:
        """All rows so far."""
        count, size = len(self.variables), len(self._operations)
        rows, columns, weights = np.array(self._entries).reshape(-1, 3).T
        columns = np.where(columns < 0, count - 1 - columns, columns)
        entries = weights, (rows.astype(np.intp), columns.astype(np.intp))
        matrix = sp.csr_array(entries, shape=(len(self._offsets), count + size))
        matrix.eliminate_zeros()
        offset = np.array(self._offsets)
        for row in np.flatnonzero(~np.isfinite(offset + matrix @ np.ones(count + size)))[:1]:
            raise ModelError(f"There is an infinite constant in {self.owners[row].name}.")
        return Recording(matrix, offset, self._operations, self.owners, self._tick)

    def _new_row(self, node: Any) -> int:
        self._offsets.append(0.0)
        self.owners.append(self._owner)
        self._pending.append((node, 1.0, len(self.owners) - 1))
        return len(self.owners) - 1

    def _column(self, variable: Any) -> int:
        if not variable.is_continuous():
            raise ModelError(
                f"The variable {variable.name} is integer or binary, but an equilibrium needs "
                "continuous variables. Fix it, or give it a continuous domain."
            )
        self.columns[id(variable)] = len(self.variables)
        self.variables.append(variable)
        return len(self.variables) - 1

    def _operation(self, kind: str, *arguments: Any) -> int:
        rows = [self._new_row(argument) for argument in arguments]
        self._operations.append((kind, rows[0], rows[-1]))
        return -len(self._operations)

    def _expand(self, node: Any, weight: float, row: int) -> None:
        args, pending, owner = node.args, self._pending, self._owner
        if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            if id(node) in self._seen:  # a shared sum is not copied into each of its users
                self.columns[id(node)] = self._operation("identity", 0.0)
                self._entries += row, self.columns[id(node)], weight
                weight, row = 1.0, len(self.owners) - 1
            self._seen.add(id(node))
            pending += [(part, weight, row) for part in args]
        elif isinstance(node, nodes.NegationExpression):
            pending.append((args[0], -weight, row))
        elif isinstance(node, nodes.ProductExpression) and any(map(is_number, args)):
            factor, other = args if is_number(args[0]) else args[::-1]
            pending.append((other, weight * constant(factor, owner), row))
        elif isinstance(node, nodes.DivisionExpression) and is_number(args[1]):
            if not (divisor := constant(args[1], owner)):
                raise ModelError(f"{owner.name} divides by {args[1]}, which is zero.")
            pending.append((args[0], weight / divisor, row))
        elif (
            isinstance(node, nodes.PowExpression)
            and is_number(args[1])
            and constant(args[1], owner) == 1
        ):
            pending.append((args[0], weight, row))
        else:
            self._nonlinear(node, weight, row)

    def _nonlinear(self, node: Any, weight: float, row: int) -> None:
        name = node.getname()
        if isinstance(node, nodes.UnaryFunctionExpression) and name == "log10":
            self._entries += row, self._operation("log", *node.args), weight / math.log(10)
            return
        if isinstance(node, nodes.ProductExpression):
            column = self._operation("multiply", *node.args)
        elif isinstance(node, nodes.DivisionExpression):
            column = self._operation("divide", *node.args)
        elif isinstance(node, nodes.PowExpression):
            column = self._operation("power", *node.args)
        elif isinstance(node, nodes.UnaryFunctionExpression) and name == "sqrt":
            column = self._operation("power", *node.args, 0.5)
        elif isinstance(node, nodes.UnaryFunctionExpression) and name in FUNCTIONS:
            column = self._operation(name, *node.args)
        elif node.is_fixed():
            self._offsets[row] += weight * constant(node, self._owner)
            return
        elif name == "abs":
            column = self._operation("magnitude", *node.args)
        elif isinstance(node, MaxExpression | MinExpression):
            self._extreme(node, weight, row)
            return
        elif isinstance(node, nodes.Expr_ifExpression):
            self._branch(node, weight, row)
            return
        else:
            raise ModelError(
                f"{self._owner.name} uses {name}, which is neither a smooth function that vimodel "
                "knows, nor abs, max, min or Expr_if."
            )
        self.columns[id(node)] = column
        self._entries += row, column, weight

    def _extreme(self, node: Any, weight: float, row: int) -> None:
        """The greater of two halves. The least is minus the greatest of the negatives."""
        sense = 1.0 if isinstance(node, MaxExpression) else -1.0
        args = [part for part in node.args if not self._is_absent(part, sense)] or node.args
        if not (half := len(args) // 2):
            self._pending.append((args[0], weight, row))
            return
        halves = [self._made(type(node)(tuple(part))) for part in (args[:half], args[half:])]
        column = self._operation("maximum", 0.0, 0.0)
        self._pending += [(part, sense, len(self.owners) - 2 + k) for k, part in enumerate(halves)]
        self._entries += row, column, sense * weight

    def _is_absent(self, limit: Any, sense: float) -> bool:
        return is_number(limit) and sense * constant(limit, self._owner) <= -INFINITY

    def _branch(self, node: Any, weight: float, row: int) -> None:
        test, then, otherwise = node.args
        while getattr(test, "is_named_expression_type", bool)():
            test = test.expr
        if isinstance(test, bool | np.bool_) or is_number(test) or test.is_fixed():
            self._pending.append((then if constant(test, self._owner) else otherwise, weight, row))
        elif isinstance(test, nodes.InequalityExpression):
            less, more = test.args
            above, below = (more, less), (then, otherwise)
            if test.strict:  # which is false where the opposite holds
                above, below = above[::-1], below[::-1]
            column = self._operation("branch", above[0], *below)
            self._pending.append((above[1], -1.0, len(self.owners) - 3))
            self.branches.append((self._owner, test, len(self.owners) - 3))
            self.columns[id(node)] = column
            self._entries += row, column, weight
        elif isinstance(test, nodes.RangedExpression | nodes.EqualityExpression):
            sides = test.args if len(test.args) == 3 else (*test.args, test.args[0])
            for k, is_strict in enumerate(getattr(test, "strict", (False, False))):
                part = self._made(nodes.InequalityExpression(sides[k : k + 2], is_strict))
                then = self._made(nodes.Expr_ifExpression((part, then, otherwise)))
            self._pending.append((then, weight, row))
        else:
            raise ModelError(
                f"In {self._owner.name}, Expr_if tests {test}, which is no comparison."
            )

    def _made(self, node: Any) -> Any:
        """Nodes are known by their ids, so one that is made here must outlive the recording."""
        self._own_nodes.append(node)
        return node
