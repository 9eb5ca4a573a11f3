"""``vi.Problem``: a variational inequality declared with CVXPY."""

import contextlib
import copy
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from vimodel_backends import cvxpy_internals as internals
from vimodel_backends.convex import Cvxpy
from vimodel_backends.errors import TooDense
from vimodel_backends.linalg.matrices import Vector
from vimodel_backends.work import DEFAULT_DENSE_LIMIT

from ..driver.session import Session
from ..errors import ModelError
from ..iterate import Iterate
from ..operators import Operator
from ..options import Keywords, Options
from ..reduction.model import Model
from ..result import Result, Status, join_runs, warn_unless_solved
from ..verdict.diagnosis import limit
from . import declaring
from .compiled import Compiled, Declaration
from .sweep import Client, run_sweep
from .terms import Cost
from .walking import MissingValue, quoted

# Statuses that a missing derivative can cause.
UNDECIDED = (Status.STALLED, Status.NOT_MONOTONE, Status.ITERATION_LIMIT)
# Nearly every run that needs no cones is over after so many solves.
BRIEF = 100


class Attempt(NamedTuple):
    """One run, with its lifted pair and the multipliers of the model's constraints."""

    compiled: Compiled
    model: Model
    result: Result
    pair: Iterate
    multipliers: Vector


class Problem:
    """Find values of the variables with 0 ∈ F + ∂(penalty) + N, N the constraints' normal cone.

    ``operators`` pairs each variable with its part of F: an expression of its shape, a constant,
    or a ``vi.Operator``. An expression means what NumPy would compute, and need not be DCP. The
    constraints must be DCP, and so must the convex ``penalty``.
    """

    def __init__(
        self, operators: Mapping[Any, Any], constraints: Iterable[Any] = (), penalty: Any = None
    ) -> None:
        if not isinstance(operators, Mapping) or not operators:
            raise ModelError("The first argument must be a dict such as {x: M @ x + q}.")
        variables = declaring.variable_list(list(operators), "The keys")
        declaration = Declaration(variables)
        for variable, given in operators.items():
            declaration.operators.append((variable, declaring.operator_for(variable, given)))
        expressions = [part for _, part in declaration.operators if not isinstance(part, Operator)]
        if names := declaring.strangers(expressions, variables):
            raise ModelError(
                f"The operator uses {names}, which is not a key. Give it an operator of its own "
                "(0 if it has none), or make it a cp.Parameter."
            )
        declaration.constraints = declaring.constraint_list(constraints, "constraints")
        if penalty is not None:
            penalty = declaring.scalar_expression(penalty, "The penalty")
            if not penalty.is_convex():
                raise ModelError(f"The penalty {quoted(penalty)} is not convex by the DCP rules.")
            declaration.costs.append(Cost([], "the penalty", convex=[penalty]))
        self._declare(declaration)

    def solve(self, **options: Unpack[Keywords]) -> Result:
        """Solve from the variables' current values, and set ``.value`` and ``.dual_value``.

        The options are those of ``vi.solve``. ``result.x`` is the value of the only variable, or
        the entries of all declared ones in one flat array.
        """
        result = self._solve(Options.parse(options))
        warn_unless_solved(result)
        return result

    def explain(self, **options: Unpack[Keywords]) -> str:
        """The sizes, the lifting, the backend and why it was chosen. Solves nothing."""
        settings = Options.parse(options)
        return self._session.explain(self._compile(settings).model(), settings)

    def sweep(
        self,
        values: Mapping[Any, Any],
        executor: Executor | Client | None = None,
        **options: Unpack[Keywords],
    ) -> list[Result]:
        """Solve once for each position in the equally long lists of parameter values.

        Without an executor each scenario starts from the last answer. A scenario that raises
        gives a ``stalled`` result that quotes the error. The model itself is left as it was.
        """
        return run_sweep(self, values, executor, Options.parse(options))

    def _declare(self, declaration: Declaration) -> None:
        self._declaration, self._session = declaration, Session()
        self._compiled: Compiled | None = None
        # Compiling now reports mistakes early. These two may be put right before the solve.
        with contextlib.suppress(MissingValue, TooDense):
            self._compiled = _compiled(declaration, DEFAULT_DENSE_LIMIT)

    def _forget(self) -> None:
        """Drop the last answer, so that the next solve starts from the variables' values alone."""
        self._session = Session()
        if self._compiled:
            self._compiled.flat = np.full_like(self._compiled.flat, np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None, "_session": Session()}

    def _compile(self, options: Options) -> Compiled:
        compiled = self._compiled
        if not (compiled and compiled.dense_limit == options.dense_limit and compiled.is_current()):
            self._compiled = compiled = _compiled(self._declaration, options.dense_limit)
        return compiled

    def _attempt(
        self, compiled: Compiled, session: Session, options: Options, start: Vector | None = None
    ) -> Attempt:
        model = compiled.model()
        if start is not None:
            model = replace(model, start=start[: model.start.size])
        blocks = [compiled.variables[variable] for variable in self._declaration.variables]

        def shaped(flat: Vector) -> Vector:
            values = [block.value(flat) for block in blocks]
            return values[0] if len(values) == 1 else np.concatenate(values, axis=None)

        return Attempt(compiled, model, *session.solve(model, options, shaped))

    def _attempts(self, options: Options) -> Attempt:
        """Where atoms have edges, a slow run gives way to one with cones, and is then taken up."""
        compiled = self._compile(options)
        if not (compiled.has_edge and options.method.adapts):
            return self._attempt(compiled, self._session, options)
        best = self._attempt(compiled, self._session, _after(None, options, BRIEF))
        cut_short = best.result.status is Status.ITERATION_LIMIT
        if best.result.status not in UNDECIDED or best.result.subproblem_solves >= options.max_iter:
            return best
        with contextlib.suppress(ModelError):  # the backend may take no such cones
            kinds = (options.backend or Cvxpy()).kinds
            conic = _compiled(self._declaration, options.dense_limit, kinds)
            second = self._attempt(conic, Session(), _after(best.result, options, 2 * BRIEF))
            best = _joined(
                best, second, second.result.status not in (*UNDECIDED, Status.TIME_LIMIT)
            )
        if best.pair.gap and best.result.success:  # the smooth form may add digits
            start = compiled.start_at(best.pair.point)
            last = self._attempt(compiled, Session(), _after(best.result, options, BRIEF), start)
            return _joined(best, last, last.result.success)
        if best.compiled is not compiled or not cut_short:
            return best
        last = self._attempt(compiled, Session(), _after(best.result, options), best.pair.point)
        if last.result.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            last.result.message = limit(last.result.status, options).message
        return _joined(best, last, True)

    def _solve(self, options: Options) -> Result:
        compiled, model, result, pair, multipliers = self._attempts(options)
        compiled.flat = pair.point[: compiled.variables.size]
        for variable in compiled.own:
            block = compiled.variables[variable]
            internals.store(variable, block.value(compiled.flat))
            result._keep(variable, block.value(compiled.flat))
            result._names[variable.id] = variable.name()
        compiled.save_duals(multipliers)
        for constraint, _ in self._declaration.constraints:
            dual = constraint.dual_value
            result._keep(constraint, copy.deepcopy(dual))
        if result.status is Status.SOLVED:
            self._review(result, compiled, model)
        return result

    def _review(self, result: Result, compiled: Compiled, model: Model) -> None:
        """Add any caveat to a solved result."""


def _compiled(
    declaration: Declaration, dense_limit: float, edge_cones: frozenset[str] | None = None
) -> Compiled:
    with internals.LOCK:
        return Compiled(declaration, dense_limit, edge_cones)


def _after(spent: Result | None, options: Options, most: float = math.inf) -> Options:
    """The options with the limits that are left, and at most so many solves."""
    solves, seconds = (spent.subproblem_solves, spent.stats.total_seconds) if spent else (0, 0.0)
    left = int(min(options.max_iter - solves, most))
    return replace(options, max_iter=left, time_limit=options.time_limit - seconds)


def _joined(first: Attempt, second: Attempt, second_counts: bool) -> Attempt:
    kept = second if second_counts else first
    join_runs(first.result, second.result, into=kept.result)
    return kept
